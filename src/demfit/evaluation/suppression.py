"""How the logical error falls with the distance, and the noise at which it stops falling."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import astuple
from itertools import pairwise

import numpy as np

from demfit.evaluation.rates import UNDEFINED
from demfit.evaluation.scores import Interval
from demfit.support.arrays import Floats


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
