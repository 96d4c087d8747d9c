"""Values derived from the error rates of several decoders on the same shots, with paired intervals.

The rates E(x, k) of experiment x and decoder k are independent between experiments, and correlated between
decoders. Any smooth function f of them has, to first order (the delta method),

    var f = sum over x of  g(x)^T C(x) g(x),     g(x, k) = df / dE(x, k)

where C(x) is the covariance of experiment x's rates. So what two decoders get wrong together cancels in their ratio.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from demfit.decoding.error_rates import UNDEFINED, Interval
from demfit.decoding.per_round import PerRound, fit_per_round
from demfit.support.arrays import Bools, Floats, Ints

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


class FailureRates:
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
        """Of a probability."""
        found = Interval.around(derived.value, self._stderr(derived.gradient))
        return replace(found, low=float(np.maximum(found.low, 0)))

    def ratio(self, top: Derived, bottom: Derived) -> Interval:
        """top / bottom, with an interval that is symmetric in its logarithm."""
        if not (top.value > 0 and bottom.value > 0):
            return UNDEFINED
        stderr = self._stderr(top.gradient / top.value - bottom.gradient / bottom.value)
        logarithm = Interval.around(math.log(top.value / bottom.value), stderr)
        with np.errstate(over="ignore"):
            return Interval(*np.exp([logarithm.value, logarithm.low, logarithm.high]).tolist())

    def total(self, experiments: Sequence[int], decoder: int) -> Derived:
        """A decoder's logical errors in some experiments."""
        rows = list(experiments)
        gradient = np.zeros_like(self.rate)
        gradient[rows, decoder] = self.shots[rows]
        return Derived(float(self.errors[rows, decoder].sum()), gradient)

    def per_round(self, rounds: dict[int, int], decoder: int, observables: int) -> tuple[PerRound, Derived]:
        """The fit to some experiments, which `rounds` maps to their rounds, and its epsilon as a function of the rates.

        Epsilon is undefined if too few of them do better than guessing.
        """
        rows = list(rounds)
        fit = fit_per_round(
            [*rounds.values()], self.errors[rows, decoder].tolist(), self.shots[rows].tolist(), observables
        )
        informative = fit.used & (self.rate[rows, decoder] < 1 - 0.5**observables)
        if len({rounds[row] for row in np.array(rows)[informative]}) < 1 + fit.free_intercept:
            fit = replace(fit, epsilon=math.nan, intercept=math.nan, chi_squared=math.nan)
        gradient = np.zeros_like(self.rate)
        gradient[rows, decoder] = fit.gradient
        return fit, Derived(fit.epsilon, gradient)


def _covariance_of_means(wrong: Bools) -> Floats:
    """Shape (decoders, decoders), from shape (decoders, shots)."""
    shots = wrong.shape[1]
    together = np.array([np.count_nonzero(wrong & row, axis=1) for row in wrong]) / shots
    rate = np.diag(together)
    unseen = np.eye(len(wrong)) * _UNSEEN_ERRORS / shots
    return np.asarray((together - np.outer(rate, rate) + unseen) / shots)
