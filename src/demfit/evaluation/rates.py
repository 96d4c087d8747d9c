"""Values derived from the error rates of several decoders on the same shots, with paired intervals.

The rates E(x, k) of experiment x and decoder k are independent between experiments, and correlated between
decoders. Any smooth function f of them has, to first order (the delta method),

    var f = sum over x of  g(x)^T C(x) g(x),     g(x, k) = df / dE(x, k)

where C(x) is the covariance of experiment x's rates. So what two decoders get wrong together cancels in their ratio.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from demfit.evaluation.scores import Interval
from demfit.support.arrays import Bools, Floats, Ints

UNDEFINED = Interval(math.nan, math.nan, math.nan)
_UNSEEN_ERRORS = 0.5  # Jeffreys' prior count. Seeing no error, or no disagreement, is no proof of none.


@dataclass(frozen=True)
class Derived:
    """A function of the rates: its value, and its gradient of shape (experiments, decoders). NaN if undefined."""

    value: float
    gradient: Floats

    @staticmethod
    def mean(terms: Sequence[Derived]) -> Derived:
        value = float(np.mean([term.value for term in terms]))
        return Derived(value, np.mean([term.gradient for term in terms], axis=0))


@dataclass(frozen=True)
class PerRound:
    """The line ln(1 - 2E) = intercept + rounds * ln(1 - 2 epsilon).

    Attributes:
        used: The experiments that it was fitted to.
        free_intercept: False if they have only one number of rounds, so that the intercept is held at 0.
        chi_squared: Per degree of freedom. NaN if there is none.
    """

    epsilon: Derived
    intercept: float
    used: list[int]
    free_intercept: bool
    chi_squared: float


class Rates:
    """The logical error rates of some decoders on some experiments.

    Args:
        wrong: For each experiment, shape (decoders, shots): whether each prediction is wrong.

    Attributes:
        shots: Shape (experiments,).
        errors, rate: Shape (experiments, decoders).
    """

    def __init__(self, wrong: Sequence[Bools]) -> None:
        self.shots: Ints = np.array([part.shape[1] for part in wrong])
        self.errors: Ints = np.array([part.sum(axis=1) for part in wrong])
        self.rate: Floats = self.errors / self.shots[:, None]
        self._covariance = np.array([_covariance_of_means(part) for part in wrong])

    def _stderr(self, gradient: Floats) -> float:
        return math.sqrt(max(np.einsum("xk,xkl,xl->", gradient, self._covariance, gradient), 0.0))

    def interval(self, derived: Derived) -> Interval:
        return Interval.around(derived.value, self._stderr(derived.gradient))

    def ratio(self, top: Derived, bottom: Derived, power: float = 1.0) -> Interval:
        """(top / bottom)^power, with an interval that is symmetric in its logarithm."""
        if not (top.value > 0 and bottom.value > 0):
            return UNDEFINED
        stderr = self._stderr(top.gradient / top.value - bottom.gradient / bottom.value)
        logarithm = Interval.around(power * math.log(top.value / bottom.value), power * stderr)
        with np.errstate(over="ignore"):
            return Interval(*np.exp([logarithm.value, logarithm.low, logarithm.high]).tolist())

    def total(self, experiments: Sequence[int], decoder: int) -> Derived:
        """A decoder's logical errors in some experiments."""
        rows = list(experiments)
        gradient = np.zeros_like(self.rate)
        gradient[rows, decoder] = self.shots[rows]
        return Derived(float(self.errors[rows, decoder].sum()), gradient)

    def per_round(self, rounds: dict[int, int], decoder: int) -> PerRound:
        """The weighted least-squares line through some experiments, which `rounds` maps to their rounds.

        One round has no bulk, so such experiments are left out if there are longer ones. So is an experiment
        with E >= 1/2, which has no logarithm: its weight falls to zero as E nears 1/2.
        """
        chosen = [experiment for experiment in rounds if rounds[experiment] > 1] or list(rounds)
        free_intercept = len({rounds[experiment] for experiment in chosen}) > 1
        used = [experiment for experiment in chosen if self.rate[experiment, decoder] < 0.5]
        n = np.array([rounds[experiment] for experiment in used], float)
        design = np.column_stack([n, np.ones(len(n))]) if free_intercept else n[:, None]
        gradient = np.zeros_like(self.rate)
        if len(set(n)) < design.shape[1]:
            return PerRound(Derived(math.nan, gradient), math.nan, used, free_intercept, math.nan)

        rate = self.rate[used, decoder]
        y = np.log1p(-2 * rate)
        dy_by_rate = -2 / (1 - 2 * rate)
        root_weight = 1 / np.sqrt(dy_by_rate**2 * self._covariance[used, decoder, decoder])
        solver = np.linalg.pinv(design * root_weight[:, None]) * root_weight  # Takes y to (slope, intercept).
        line = solver @ y
        slope = line[0]
        epsilon = -math.expm1(slope) / 2 + 0.0  # Adding zero turns -0.0 into 0.0.
        gradient[used, decoder] = -math.exp(slope) / 2 * solver[0] * dy_by_rate

        freedom = len(used) - len(line)
        misfit = float(np.sum((root_weight * (y - design @ line)) ** 2))
        intercept = float(line[1]) if free_intercept else 0.0
        chi_squared = misfit / freedom if freedom else math.nan
        return PerRound(Derived(epsilon, gradient), intercept, used, free_intercept, chi_squared)


def _covariance_of_means(wrong: Bools) -> Floats:
    """Shape (decoders, decoders), from shape (decoders, shots)."""
    shots = wrong.shape[1]
    together = np.array([np.count_nonzero(wrong & row, axis=1) for row in wrong]) / shots
    rate = np.diag(together)
    unseen = np.eye(len(wrong)) * _UNSEEN_ERRORS / shots
    return np.asarray((together - np.outer(rate, rate) + unseen) / shots)
