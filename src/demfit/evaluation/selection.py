"""Which of several decoders is best, and by how much, with 95% confidence.

A decoder is *ruled out* if another makes significantly fewer errors. Each comparison is one-sided, at the level
5% / (decoders - 1), so the truly best one is ruled out at most 5% of the time. That is the subset selection of Gupta,
Technometrics 7, 225 (1965), with Bonferroni's correction.

On the same shots, the variance of a difference of two error counts is the number of shots on which exactly one of the
two is wrong, as in McNemar's test. On separate shots it is about the sum of the counts, which is far more.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from demfit.evaluation.rates import UNDEFINED
from demfit.evaluation.scores import Interval
from demfit.support.arrays import Bools, Floats, Ints

_ALPHA = 0.05
_UNSEEN = 0.5  # Added to a count under a logarithm.


@dataclass(frozen=True)
class Contest:
    """The errors of some decoders.

    Attributes:
        errors, shots: Shape (decoders,).
        disagreements: Shape (decoders, decoders), or None if each decoder had its own shots.
    """

    errors: Ints
    shots: Ints
    disagreements: Ints | None = None

    @property
    def rates(self) -> Floats:
        return self.errors / self.shots

    @property
    def _variance_of_differences(self) -> Floats:
        """Shape (decoders, decoders), of two rates. Seeing no error, or no disagreement, is no proof of none."""
        if self.disagreements is not None:
            return np.asarray(np.maximum(self.disagreements, 1) / np.outer(self.shots, self.shots))
        rate = (self.errors + 1) / (self.shots + 2)  # Agresti and Caffo, The American Statistician 54, 280 (2000).
        variance = rate * (1 - rate) / (self.shots + 2)
        return np.asarray(variance[:, None] + variance)

    def among(self, chosen: Sequence[int]) -> Contest:
        """The contest of some of the decoders."""
        rows = np.array(chosen)
        pairs = None if self.disagreements is None else self.disagreements[np.ix_(rows, rows)]
        return Contest(self.errors[rows], self.shots[rows], pairs)

    def not_ruled_out(self) -> Bools:
        """Shape (decoders,)."""
        sigmas = -special.ndtri(_ALPHA / max(len(self.errors) - 1, 1))
        excess = self.rates[:, None] - self.rates - 1 / self.shots[:, None]  # Less one error, since counts are whole.
        return np.asarray(np.all(excess <= sigmas * np.sqrt(self._variance_of_differences), axis=1))

    def improvement(self, decoder: int, baseline: int) -> Interval:
        """The gain in fidelity over the mean of the two fidelities, as in Remm et al., fig:both_matrix."""
        if decoder == baseline:
            return Interval(0.0, 0.0, 0.0)
        mean_fidelity = max(1 - (self.rates[decoder] + self.rates[baseline]) / 2, 1 / self.shots[decoder])
        gain = self.rates[baseline] - self.rates[decoder]
        stderr = np.sqrt(self._variance_of_differences[decoder, baseline])
        return Interval.around(gain / mean_fidelity, stderr / mean_fidelity)

    def best_gain(self, decoders: Sequence[int], baseline: int) -> Interval:
        """The share of the baseline's errors that the best of the decoders avoids: 1 - E / E(baseline).

        The decoder that did best was also lucky. So each gets an interval at the level 5% / decoders, normal in
        ln(E / E(baseline)). They hold together, and the best gain lies between the largest low and high ends.
        """
        if not self.errors[baseline]:
            return UNDEFINED
        rows = np.array(decoders)
        rate = (self.errors + _UNSEEN) / self.shots
        stderr = np.sqrt(self._variance_of_differences[rows, baseline] / (rate[rows] * rate[baseline]))
        stderr[rows == baseline] = 0
        factor = np.exp(-special.ndtri(_ALPHA / (2 * len(rows))) * stderr)
        ratio = rate[rows] / rate[baseline]
        value = float(1 - self.rates[rows].min() / self.rates[baseline])
        return Interval(
            value, min(float(np.max(1 - ratio * factor)), value), max(float(np.max(1 - ratio / factor)), value)
        )


def best_gamma(gammas: Sequence[float], contest: Contest) -> Interval:
    """The gamma with the fewest errors, of these ascending ones, and the range that holds the optimum.

    The optimum may lie between two gammas that were tried. So the range reaches to the nearest ones that are ruled out
    on either side, or else to 0 and 1. That takes the errors to have a single minimum. Of equals, the least is named.

    >>> errors = np.array([900, 700, 610, 600, 800])
    >>> best_gamma([0, 0.25, 0.5, 0.75, 1], Contest(errors, np.full(5, 10_000), np.full((5, 5), 300)))
    Interval(value=0.75, low=0.25, high=1.0)
    """
    kept = np.flatnonzero(contest.not_ruled_out())
    bounds = [0.0, *gammas, 1.0]
    return Interval(float(gammas[int(np.argmin(contest.rates))]), float(bounds[kept[0]]), float(bounds[kept[-1] + 2]))
