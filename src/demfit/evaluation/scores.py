"""Logical error rates and decoder comparisons, with 95% intervals."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from demfit.support.arrays import Bools
from demfit.support.errors import InputError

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
    def around(value: float, stderr: float) -> "Interval":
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

    def __add__(self, other: "PairedScore") -> "PairedScore":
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
