"""Means over repeats, in sinter's custom counts.

Those are positive integers that add up over workers and nodes. So a figure is counted in whole units, with a count
each for its repeats, its positive values, its negative values and its squares. The sums are exact, in any order.
"""

import math
from collections import Counter
from collections.abc import Mapping
from fractions import Fraction

from scipy import special

from demfit.evaluation.scores import Interval

_UNITS = 10**20  # In one. The smallest figure is a squared error, and this resolves an error of 1e-9 to 1%.


def counts_of(figures: Mapping[str, Mapping[str, float]]) -> Counter[str]:
    """The counts of one repeat, from its figures by group and name."""
    counts: Counter[str] = Counter()
    for group, values in figures.items():
        for name, value in values.items():
            units = round(value * _UNITS)
            counts[f"{group}/{name}/n"] = 1
            counts[f"{group}/{name}/{'+' if units > 0 else '-'}"] = abs(units)
            counts[f"{group}/{name}/squares"] = units**2
    return +counts


def groups_in(counts: Counter[str]) -> list[str]:
    return list(dict.fromkeys(key.split("/")[0] for key in counts))


def mean(counts: Counter[str], group: str, name: str) -> Interval:
    """A figure's mean over the repeats, with the 95% interval of Student's t. NaN where there are too few.

    >>> counts = counts_of({"T": {"bias": -0.1}}) + counts_of({"T": {"bias": 0.3}})
    >>> f"{mean(counts, 'T', 'bias'):.2f}"
    '0.10 [-2.44, 2.64]'
    """
    repeats, positive, negative, squares = (counts[f"{group}/{name}/{part}"] for part in ("n", "+", "-", "squares"))
    if not repeats:
        return Interval(math.nan, math.nan, math.nan)
    total = positive - negative
    value = total / (repeats * _UNITS)
    if repeats == 1:
        return Interval(value, math.nan, math.nan)
    variance = (squares - Fraction(total**2, repeats)) / (repeats - 1) / _UNITS**2
    half_width = float(special.stdtrit(repeats - 1, 0.975)) * math.sqrt(variance / repeats)
    return Interval(value, value - half_width, value + half_width)
