"""The logical error per round of a memory, from experiments of several lengths.

Each of the k observables flips with probability e in each round. After n rounds it is wrong with probability

    q = (1 - A (1 - 2 e)^n) / 2,

where A allows for preparation and readout. A shot fails with probability P = 1 - (1 - q)^k, and the error per round is
epsilon = 1 - (1 - e)^k, as in sinter. e and A maximize the binomial likelihood. One round has no bulk, so such
experiments are left out if there are longer ones. If only one number of rounds is left, A is 1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from demfit.evaluation.scores import Z95, Interval
from demfit.support.arrays import Bools, Floats
from demfit.support.errors import InputError

_TINY = 1e-300  # Stands in for zero under a logarithm.
_COARSE_RATES = np.geomspace(1e-10, 0.5, 21)  # Each is about 3 times the one before.


@dataclass(frozen=True)
class PerRound:
    """The fit.

    Attributes:
        interval: Gives the range of epsilon in which -2 ln L, at the best A, is within 1.96^2 of its least.
        gradient: Shape (experiments,), of epsilon by each one's error rate.
        intercept: ln A.
        used: Shape (experiments,).
        free_intercept: Whether A was fitted.
        chi_squared: Per degree of freedom. NaN if there is none.
    """

    epsilon: float
    interval: Callable[[], Interval]
    gradient: Floats
    intercept: float
    used: Bools
    free_intercept: bool
    chi_squared: float


def _minimum_at(function: Callable[[float], float], top: float) -> float:
    """Where the function is least, between 0 and `top`."""
    from scipy.optimize import minimize_scalar

    return float(minimize_scalar(function, bounds=(0, top), method="bounded", options={"xatol": 1e-13}).x)


def fit_per_round(rounds: Sequence[int], errors: Sequence[int], shots: Sequence[float], k: int) -> PerRound:
    """From the rounds, the logical errors and the shots of each experiment, and the number of observables."""
    from scipy.optimize import brentq
    from scipy.special import xlogy

    used = (np.asarray(rounds) > 1) | (max(rounds) <= 1)
    n, wrong, total = (np.asarray(column, float)[used] for column in (rounds, errors, shots))
    free_intercept = bool(np.ptp(n))

    def failure(e: float, amplitude: float) -> Floats:
        q = np.clip((1 - amplitude * (1 - 2 * e) ** n) / 2, _TINY, 0.5)
        return np.asarray(np.minimum(-np.expm1(k * np.log1p(-q)), 1 - 1e-16))

    def deviance(e: float, amplitude: float) -> float:
        """-2 ln L, up to a constant."""
        p = failure(e, amplitude)
        return float(-2 * np.sum(xlogy(wrong, p) + xlogy(total - wrong, 1 - p)))

    def best_amplitude(e: float) -> float:
        # At the largest, the shortest experiment would have no errors. The two caps keep it finite.
        largest = max(1 - 2 * e, 1e-9) ** -min(n.min(), 8)
        return _minimum_at(lambda amplitude: deviance(e, amplitude), largest) if free_intercept else 1.0

    def profile(e: float) -> float:
        return deviance(e, best_amplitude(e))

    # Far too large a rate gives a flat profile, so a coarse search comes first.
    coarse = int(np.argmin([profile(e) for e in _COARSE_RATES]))
    best = _minimum_at(profile, _COARSE_RATES[min(coarse + 1, len(_COARSE_RATES) - 1)]) if wrong.any() else 0.0
    limit = profile(best) + Z95**2

    def end_towards(end: float) -> float:
        return end if profile(end) <= limit else brentq(lambda e: profile(e) - limit, *sorted([end, best]), xtol=1e-14)

    # Near the maximum, the fit is the weighted least-squares line through y = ln(1 - 2q) against n.
    amplitude = best_amplitude(best)
    p = failure(best, amplitude)
    sigma = np.sqrt(np.maximum(p * (1 - p), 0.5 / total) / total)  # Seeing no error is no proof of none.
    right = (1 - p) ** (1 / k)
    rate_by_y = k * right ** (k - 1) * (0.5 - right)
    design = np.column_stack([n, np.ones(len(n))] if free_intercept else [n]) * (rate_by_y / sigma)[:, None]
    gradient = np.zeros(len(used))
    gradient[used] = k * (1 - best) ** (k - 1) * (best - 0.5) * np.linalg.pinv(design)[0] / sigma

    freedom = len(n) - design.shape[1]
    chi_squared = float(np.sum(((wrong / total - p) / sigma) ** 2)) / freedom if freedom else math.nan

    def of_any(e: float) -> float:
        return 0.0 - math.expm1(k * math.log1p(-e))

    def interval() -> Interval:
        return Interval(*map(of_any, (best, end_towards(0.0), end_towards(0.5))))

    return PerRound(
        of_any(best), interval, gradient, math.log(max(amplitude, _TINY)), used, free_intercept, chi_squared
    )


def error_per_cycle(
    cycles: Sequence[int], errors: Sequence[int], shots: Sequence[int], *, observables: int = 1
) -> Interval:
    """The epsilon of the binomial best fit of fidelity = (1 + A (1 - 2 epsilon)^cycles) / 2.

    A allows for preparation and readout. Experiments of one cycle are left out if there are longer ones, and A is 1
    if only one number of cycles is left. `score`, `calibrate` and sweeps use this same fit.

    Args:
        cycles: The number of cycles of each experiment.
        errors: The logical errors of each.
        shots: The shots of each.
        observables: How many there are. Each is taken to fail by itself, and epsilon is the chance that any does.

    Returns:
        Epsilon with its 95% profile-likelihood interval.

    >>> round(error_per_cycle([2], [18_000], [100_000]).value, 6)
    0.1
    """
    same_lengths = len(cycles) == len(errors) == len(shots) > 0
    if not (same_lengths and min(*cycles, observables) > 0 and all(0 <= e <= n for e, n in zip(errors, shots))):
        raise InputError("Expected equally many cycles, error counts and shot counts, with no more errors than shots.")
    return fit_per_round(cycles, errors, [max(count, 1e-9) for count in shots], observables).interval()
