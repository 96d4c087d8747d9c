"""Logical error rates and decoder comparisons, with 95% intervals."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from demfit.support.arrays import Bools, Floats
from demfit.support.errors import InputError

Z95 = 1.959964


@dataclass(frozen=True)
class Interval:
    """A value and its 95% confidence interval."""

    value: float
    low: float
    high: float

    @staticmethod
    def around(value: float, stderr: float) -> "Interval":
        """The interval of a normally distributed value."""
        return Interval(float(value), float(value - Z95 * stderr), float(value + Z95 * stderr))

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} [{self.low:{spec}}, {self.high:{spec}}]"


def fidelity(errors: int, shots: int) -> Interval:
    """The share of shots decoded right, with Wilson's interval.

    >>> f"{fidelity(10, 100):.3f}"
    '0.900 [0.826, 0.945]'
    """
    if not 0 <= errors <= shots or shots < 1:
        raise InputError(f"Expected at least 1 shot and no more errors than shots, but got {errors} of {shots}.")
    value, shift = 1 - errors / shots, Z95**2 / shots
    centre = (value + shift / 2) / (1 + shift)
    half = (value * (1 - value) * shift + shift**2 / 4) ** 0.5 / (1 + shift)
    return Interval(value, min(max(centre - half, 0.0), value), max(min(centre + half, 1.0), value))


def error_per_cycle(cycles: Sequence[int], errors: Sequence[int], shots: Sequence[int]) -> Interval:
    """The epsilon of the binomial best fit of fidelity = (1 + A (1 - 2 epsilon)^cycles) / 2.

    A allows for preparation and readout. It is 1 if only one number of cycles is given.
    """
    from scipy.optimize import brentq, minimize_scalar
    from scipy.special import xlogy

    n, wrong, total = (np.asarray(values, float) for values in (cycles, errors, shots))
    if not (len(n) == len(wrong) == len(total) > 0 and n.min() > 0 and np.all((wrong >= 0) & (wrong <= total))):
        raise InputError("Expected equally many cycles, error counts and shot counts, with no more errors than shots.")

    def deviance(epsilon: float, amplitude: float) -> float:
        p = np.clip((1 - amplitude * (1 - 2 * epsilon) ** n) / 2, 1e-300, 0.5)
        return float(-2 * np.sum(xlogy(wrong, p) + xlogy(total - wrong, 1 - p)))

    def best(function: Any, top: float) -> Any:
        return minimize_scalar(function, bounds=(0, top), method="bounded", options={"xatol": 1e-13})

    def profile(epsilon: float) -> float:
        if np.ptp(n) == 0:
            return deviance(epsilon, 1.0)
        return float(
            best(lambda amplitude: deviance(epsilon, amplitude), max(1 - 2 * epsilon, 1e-9) ** -min(n.min(), 8)).fun
        )

    # Far too large a rate gives a flat profile, so a coarse search comes first.
    grid: Floats = np.geomspace(1e-10, 0.5, 60)
    top = grid[min(int(np.argmin([profile(epsilon) for epsilon in grid])) + 1, len(grid) - 1)]
    fit = best(profile, top)

    def excess(epsilon: float) -> float:
        return float(profile(epsilon) - fit.fun - Z95**2)

    low, high = (end if excess(end) <= 0 else brentq(excess, *sorted((end, fit.x)), xtol=1e-14) for end in (0.0, 0.5))
    return Interval(float(fit.x), float(low), float(high))


@dataclass(frozen=True)
class PairedScore:
    """Two decoders on the same shots. Only the shots on which they differ add noise to a comparison.

    Attributes:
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
        return PairedScore(*(a + b for a, b in zip(astuple(self), astuple(other))))

    @property
    def _gain(self) -> tuple[float, float]:
        gain = (self.baseline_errors - self.errors) / self.shots
        return gain, ((max(self.disagreements, 1) / self.shots - gain**2) / self.shots) ** 0.5

    @property
    def fidelity_gain(self) -> Interval:
        """F - F_baseline."""
        return Interval.around(*self._gain)

    @property
    def relative_improvement(self) -> Interval:
        """The gain over the mean of the two fidelities, as in Remm et al., fig:both_matrix."""
        mean = max(1 - (self.errors + self.baseline_errors) / (2 * self.shots), 1e-300)
        return Interval.around(self._gain[0] / mean, self._gain[1] / mean)


def failures(predicted: ArrayLike, actual: ArrayLike) -> Bools:
    """Whether any observable of each shot is predicted wrong."""
    guess, truth = (np.asarray(bits, bool) for bits in (predicted, actual))
    guess, truth = (bits[:, None] if bits.ndim == 1 else bits for bits in (guess, truth))
    if guess.shape != truth.shape:
        raise InputError(
            f"The predictions have shape {guess.shape}, and the true flips {truth.shape}. They must agree."
        )
    return np.asarray((guess != truth).any(axis=1))


def paired_score(predicted: ArrayLike, baseline: ArrayLike, actual: ArrayLike) -> PairedScore:
    """Compares two decoders' predictions for the same shots. Each array is (shots, observables)."""
    ours, theirs = failures(predicted, actual), failures(baseline, actual)
    if not len(ours):
        raise InputError("There are no shots to score.")
    return PairedScore(len(ours), int(ours.sum()), int(theirs.sum()), int((ours != theirs).sum()))
