"""The logical error per round of a memory, from experiments of several lengths, and how it falls with the distance.

Each of the k observables flips with probability e in each round. After n rounds it is wrong with probability

    q = (1 - A (1 - 2 e)^n) / 2,

where A allows for preparation and readout. A shot fails with probability P = 1 - (1 - q)^k, and the error per round is
epsilon = 1 - (1 - e)^k, as in sinter. e and A maximize the binomial likelihood. One round has no bulk, so such
experiments are left out if there are longer ones. If only one number of rounds is left, A is 1.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass
from itertools import pairwise

import numpy as np

from demfit.decoding.error_rates import UNDEFINED, Z95, Interval
from demfit.support.arrays import Bools, Floats
from demfit.support.errors import InputError

# --- The logical error per round of a memory, from experiments of several lengths.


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


# --- How the logical error falls with the distance, and the noise at which it stops falling.


def _lower_end_of_ratio(top: Interval, bottom: Interval) -> float:
    """The ratio r at which the interval of top - r * bottom ends at zero, if their errors add in quadrature.

    That is the method of variance estimates recovery: Donner and Zou, Stat. Methods Med. Res. 21, 347 (2012). It needs
    no symmetric intervals, so it also serves when few errors were seen, or none.
    """
    product = top.value * bottom.value
    of_top = top.low * (2 * top.value - top.low)
    of_bottom = bottom.high * (2 * bottom.value - bottom.high)
    return of_top / (product + math.sqrt(max(product**2 - of_top * of_bottom, 0))) if of_top > 0 else 0.0


def suppression_factor(small: Interval, large: Interval, step: int) -> Interval:
    """Lambda = (epsilon(d) / epsilon(d + step))^(2 / step), from two independent errors per round.

    >>> f"{suppression_factor(Interval(0.02, 0.018, 0.022), Interval(0.005, 0.004, 0.006), 2):.2f}"
    '4.00 [3.24, 5.09]'
    """
    if not small.value and not large.value:
        return UNDEFINED
    inverse_of_high = _lower_end_of_ratio(large, small)
    value = small.value / large.value if large.value else math.inf
    high = 1 / inverse_of_high if inverse_of_high else math.inf
    return Interval(*(ratio ** (2 / step) for ratio in (value, _lower_end_of_ratio(small, large), high)))


def _zero_of_line(x: Floats, y: Floats, first: int) -> float:
    """Where the straight line through point `first` and the next has y = 0. NaN if it is level."""
    rise = y[first + 1] - y[first]
    return float(x[first] - y[first] * (x[first + 1] - x[first]) / rise) if rise else math.nan


def _zeros(x: Floats, y: Floats, segments: range) -> dict[int, float]:
    """The zero in each of these segments of a polygon that has one."""
    return {k: _zero_of_line(x, y, k) for k in segments if y[k] * y[k + 1] <= 0 and y[k] != y[k + 1]}


def _reach_of_bend(x: Floats, y: Floats, segment: int) -> tuple[float, float]:
    """How far below and above its chord's zero the zero of a curve may be.

    A curve that bends one way lies between its chord and the continuation of a neighbouring chord. Without a
    neighbour, it may be anywhere in the segment.
    """
    zero = _zero_of_line(x, y, segment)
    others = [_zero_of_line(x, y, k) for k in (segment - 1, segment + 1) if 0 <= k < len(x) - 1]
    shifts = [float(np.clip(other, x[segment], x[segment + 1])) - zero for other in others if not math.isnan(other)]
    if not shifts:
        return x[segment] - zero, x[segment + 1] - zero
    shift = min(shifts, key=abs)
    return min(shift, 0), max(shift, 0)


def crossings(settings: Sequence[float], factors: Sequence[Interval]) -> Iterator[Interval]:
    """The values of a setting at which two distances have the same error per round. `settings` ascend.

    A crossing needs a point with Lambda significantly above 1, and another significantly below. Between the points,
    ln Lambda is taken to be a straight line in the logarithm of the setting, or in the setting if that may be 0. The
    interval is where the band of Lambda's intervals holds 1, widened for the bend of the curve.

    >>> factors = [Interval(4, 3.8, 4.2), Interval(2, 1.9, 2.1), Interval(0.5, 0.45, 0.55)]
    >>> [f"{crossing:.2f}" for crossing in crossings([0.5, 1, 4], factors)]
    ['2.00 [1.85, 2.15]']
    """
    known = [k for k, factor in enumerate(factors) if not math.isnan(factor.value)]
    if len(known) < 2:
        return
    is_logarithmic = min(settings) > 0
    x = np.array([math.log(settings[k]) if is_logarithmic else settings[k] for k in known])
    value, low, high = np.log(np.clip([astuple(factors[k]) for k in known], 1e-9, 1e9)).T
    for first, last in pairwise(np.flatnonzero((low > 0) | (high < 0)).tolist()):
        if (low[first] > 0) == (low[last] > 0):
            continue
        between = range(first, last)
        zeros = list(_zeros(x, value, between).items())
        segment, zero = zeros[len(zeros) // 2]
        below, above = _reach_of_bend(x, value, segment)
        ends = [*_zeros(x, low, between).values(), *_zeros(x, high, between).values()]
        found = np.clip([zero, min(ends) + below, max(ends) + above], x[first], x[last])
        yield Interval(*(np.exp(found) if is_logarithmic else found).tolist())
