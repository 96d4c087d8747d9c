"""Logical error rates and decoder comparisons, with 95% intervals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from demfit.support.arrays import Bools, Floats, Ints
from demfit.support.errors import InputError

# --- Logical error rates and decoder comparisons, with 95% intervals.


Z95 = 1.959964  # A normal value is within this many standard errors of its mean 95% of the time.

_TINY = 1e-300  # Stands in for zero under a logarithm or a division.


@dataclass(frozen=True)
class Interval:
    """A value and its 95% confidence interval. A format such as `f"{interval:.3f}"` applies to all three.

    Attributes:
        value: The estimate.
        low: The lower end of the interval.
        high: The upper end.
    """

    value: float
    low: float
    high: float

    @staticmethod
    def around(value: float, stderr: float) -> Interval:
        """The interval of a normally distributed value.

        Args:
            value: The estimate.
            stderr: Its standard error.

        Returns:
            The value, give or take 1.96 standard errors.
        """
        return Interval(float(value), float(value - Z95 * stderr), float(value + Z95 * stderr))

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} [{self.low:{spec}}, {self.high:{spec}}]"


def fidelity(errors: int, shots: int) -> Interval:
    """The share of shots decoded right, with Wilson's interval.

    Args:
        errors: The number of shots with a logical error.
        shots: The number of all shots.

    Returns:
        1 - errors / shots, with its 95% interval.

    >>> f"{fidelity(10, 100):.3f}"
    '0.900 [0.826, 0.945]'
    """
    from scipy.stats import binomtest

    if not 0 <= errors <= shots or shots < 1:
        raise InputError(f"Expected at least 1 shot and no more errors than shots, but got {errors} of {shots}.")
    value = 1 - errors / shots
    # scipy takes whole counts. Any others, such as a mean over runs, are rounded for the interval alone.
    right, total = np.rint([shots - errors, shots]).astype(np.int64).tolist()
    wilson = binomtest(right, total).proportion_ci(0.95, method="wilson")
    return Interval(value, min(float(wilson.low), value), max(float(wilson.high), value))


def error_rate(errors: int, shots: int) -> Interval:
    right = fidelity(errors, shots)
    return Interval(errors / shots, min(1 - right.high, errors / shots), max(1 - right.low, errors / shots))


def with_interval(name: str, interval: Interval) -> dict[str, Any]:
    """The three columns of a figure."""
    return {name: interval.value, f"{name}_low": interval.low, f"{name}_high": interval.high}


@dataclass(frozen=True)
class PairedScore:
    """Two decoders on the same shots. Only the shots on which they differ add noise to a comparison.

    Attributes:
        shots: The number of shots.
        errors: The logical errors of the decoder under test.
        baseline_errors: Those of the decoder that it is compared with.
        disagreements: The shots on which exactly one of them is right.
    """

    shots: int
    errors: int
    baseline_errors: int
    disagreements: int

    def __add__(self, other: PairedScore) -> PairedScore:
        """The score on both sets of shots together."""
        return PairedScore(*(ours + theirs for ours, theirs in zip(astuple(self), astuple(other))))

    @property
    def _gain(self) -> float:
        """The mean over the shots of +1 if only this decoder is right, -1 if only the baseline is, and else 0."""
        return (self.baseline_errors - self.errors) / self.shots

    @property
    def _gain_stderr(self) -> float:
        mean_square = max(self.disagreements, 1) / self.shots  # Seeing no disagreement is no proof of none.
        return float(np.sqrt((mean_square - self._gain**2) / self.shots))

    @property
    def fidelity_gain(self) -> Interval:
        """F - F_baseline, with its 95% interval. It is positive if the decoder under test is the better one."""
        return Interval.around(self._gain, self._gain_stderr)

    @property
    def relative_improvement(self) -> Interval:
        """The gain over the mean of the two fidelities, as in Remm et al., fig:both_matrix, with its 95% interval."""
        mean_fidelity = max(1 - (self.errors + self.baseline_errors) / (2 * self.shots), _TINY)
        return Interval.around(self._gain / mean_fidelity, self._gain_stderr / mean_fidelity)


def _as_flips(bits: ArrayLike) -> Bools:
    """Shape (shots, observables). A flat array is one observable."""
    flips = np.asarray(bits, bool)
    if flips.ndim == 1:
        return flips[:, None]
    return flips


def failures(predicted: ArrayLike, actual: ArrayLike) -> Bools:
    """Shape (shots,): whether any observable of each shot is predicted wrong."""
    guess = _as_flips(predicted)
    truth = _as_flips(actual)
    if guess.shape != truth.shape:
        raise InputError(
            f"The predictions have shape {guess.shape}, and the true flips {truth.shape}. They must agree."
        )
    return np.asarray((guess != truth).any(axis=1))


def paired_score(predicted: ArrayLike, baseline: ArrayLike, actual: ArrayLike) -> PairedScore:
    """Compares two decoders' predictions for the same shots.

    Args:
        predicted: Shape (shots, observables), from the decoder under test. With one observable, (shots,) will do.
        baseline: The same shape, from the decoder to compare with.
        actual: The same shape, the true flips.

    Returns:
        The counts of logical errors. A shot has one if any of its observables is predicted wrong.

    >>> paired_score([0, 1, 1], [0, 0, 0], [0, 1, 1])
    PairedScore(shots=3, errors=0, baseline_errors=2, disagreements=2)
    """
    ours = failures(predicted, actual)
    theirs = failures(baseline, actual)
    if not len(ours):
        raise InputError("There are no shots to score.")
    return PairedScore(
        shots=len(ours),
        errors=int(ours.sum()),
        baseline_errors=int(theirs.sum()),
        disagreements=int((ours != theirs).sum()),
    )


# --- Which of several decoders is best, and by how much, with 95% confidence.
#
# A decoder is *ruled out* if another makes significantly fewer errors. Each comparison is one-sided, at the level
# 5% / (decoders - 1), so the truly best one is ruled out at most 5% of the time. That is the subset selection of Gupta,
# Technometrics 7, 225 (1965), with Bonferroni's correction.
#
# On the same shots, the variance of a difference of two error counts is the number of shots on which exactly one of the
# two is wrong, as in McNemar's test. On separate shots it is about the sum of the counts, which is far more.


_ALPHA = 0.05
_UNSEEN = 0.5  # Added to a count under a logarithm.


@dataclass(frozen=True)
class Contest:
    """The errors of some decoders.

    Attributes:
        errors, shots: Shape (decoders,).
        disagreements: Shape (decoders, decoders), or None if each decoder had its own shots.
        design_effect: The factor on all variances, if the shots are not independent.
    """

    errors: Ints
    shots: Ints
    disagreements: Ints | None = None
    design_effect: float = 1.0

    @property
    def rates(self) -> Floats:
        return self.errors / self.shots

    @property
    def _variance_of_differences(self) -> Floats:
        """Shape (decoders, decoders), of two rates. Seeing no error, or no disagreement, is no proof of none."""
        if self.disagreements is not None:
            return np.asarray(self.design_effect * np.maximum(self.disagreements, 1) / np.outer(self.shots, self.shots))
        rate = (self.errors + 1) / (self.shots + 2)  # Agresti and Caffo, The American Statistician 54, 280 (2000).
        variance = self.design_effect * rate * (1 - rate) / (self.shots + 2)
        return np.asarray(variance[:, None] + variance)

    @property
    def sigmas_of_gain(self) -> Floats:
        """Shape (decoders,): by how many standard errors each beats the first."""
        return np.asarray((self.rates[0] - self.rates) / np.sqrt(self._variance_of_differences[0]))

    def among(self, chosen: Sequence[int]) -> Contest:
        """The contest of some of the decoders."""
        rows = np.array(chosen)
        pairs = None if self.disagreements is None else self.disagreements[np.ix_(rows, rows)]
        return Contest(self.errors[rows], self.shots[rows], pairs, self.design_effect)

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


def paper_gamma(gammas: Sequence[float], contests: Sequence[Contest]) -> Interval:
    """The rule of Remm et al.: the largest gamma that improves on plain matching at every number of rounds, or else 0.

    The gammas ascend from 0, and there is a contest of them for each number of rounds. One in which no gamma changes
    any shot, as with a single round, is left out. With few shots the rule gives a small gamma by chance, so the range
    is for its result on infinitely many. It reaches from the largest gamma that is significantly better everywhere, to
    just beyond the largest that is significantly worse nowhere. Both are one-sided tests with Bonferroni's correction.

    >>> errors = np.array([[900, 800, 700, 690], [900, 800, 890, 1000]])
    >>> paper_gamma([0, 0.2, 0.5, 1], [Contest(row, np.full(4, 10_000), np.full((4, 4), 300)) for row in errors])
    Interval(value=0.5, low=0.2, high=1.0)
    """
    telling = [each for each in contests if each.disagreements is None or each.disagreements[0].any()]
    if not telling:
        return Interval(0.0, 0.0, 1.0)
    sigmas = np.array([each.sigmas_of_gain for each in telling]).min(axis=0)

    def largest(limit: float) -> int:
        return int(np.flatnonzero(sigmas > limit).max(initial=0))

    surely = largest(-special.ndtri(_ALPHA / 2 / max(len(gammas) - 1, 1)))
    perhaps = largest(special.ndtri(_ALPHA / 2 / len(telling)))
    return Interval(float(gammas[largest(0.0)]), float(gammas[surely]), float([*gammas, 1.0][perhaps + 1]))


def pooled(contests: Sequence[Contest]) -> Contest:
    """The same decoders on the shots of all the contests together."""
    pairs = [each.disagreements for each in contests if each.disagreements is not None]
    errors = np.sum([each.errors for each in contests], axis=0)
    shots = np.sum([each.shots for each in contests], axis=0)
    effect = max(each.design_effect for each in contests)
    if len(pairs) == len(contests):
        return Contest(errors, shots, np.sum(pairs, axis=0), effect)
    # Each decoder had its own shots, so each is weighted as if all had the fewest.
    common = [each.shots.min() for each in contests]
    errors = np.rint(np.dot(common, [each.rates for each in contests])).astype(np.int64)
    return Contest(errors, np.full(len(errors), sum(common)), None, effect)


UNDEFINED = Interval(math.nan, math.nan, math.nan)
