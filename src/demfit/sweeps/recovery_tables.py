"""The tables of a recovery sweep: each point's error, bias and coverage, in all and by class."""

import math
from collections import Counter
from collections.abc import Mapping
from fractions import Fraction

import numpy as np
import sinter
from scipy import special

from demfit.circuits.classes import CLASSES
from demfit.decoding.error_rates import Interval, fidelity, with_interval
from demfit.sweeps.points import Points, Row, interval_in, settings_of
from demfit.sweeps.spec import LIMIT, Grid
from demfit.validation.comparison import ALL

# --- Means over repeats, in sinter's custom counts.
#
# Those are positive integers that add up over workers and nodes. So a figure is counted in whole units, with a count
# each for its repeats, its positive values, its negative values and its squares. The sums are exact, in any order.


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


# --- The tables of a recovery sweep: each point's error, bias and coverage, in all and by class.


NO_BIAS = 1e-9
"""An RMS error of the limit that is below this is rounding."""


def _settings(stats: sinter.TaskStats, grid: Grid) -> Row:
    settings = settings_of(stats, grid)
    return settings | {"calibration_shots": math.inf} if settings["calibration_shots"] == LIMIT else settings


def _root(square: Interval) -> Interval:
    return Interval(*np.sqrt(np.maximum([square.value, square.low, square.high], 0)).tolist())


def _coverage(counts: Counter[str], group: str, repeats: int) -> Interval:
    """Repeats that all cover every value don't scatter. So the interval is at least that of independent error bars."""
    share = mean(counts, group, "coverage")
    if math.isnan(share.low):
        return share
    bars = round(mean(counts, group, "error_bars").value * repeats)
    binomial = fidelity(round((1 - share.value) * bars), bars)
    return Interval(share.value, max(min(share.low, binomial.low), 0), min(max(share.high, binomial.high), 1))


def _figures(stats: sinter.TaskStats, group: str) -> Row:
    counts = stats.custom_counts
    figures = {
        "rms_error": _root(mean(counts, group, "square_error")),
        "relative_bias": mean(counts, group, "relative_bias"),
        "pull_spread": _root(mean(counts, group, "square_pull")),
        "coverage": _coverage(counts, group, stats.shots),
        "rms_error_of_zeros": _root(mean(counts, group, "square_error_of_zeros")),
        "total_of_zeros": mean(counts, group, "total_of_zeros"),
        "error_over_bound": _root(mean(counts, group, "square_over_bound")),
    }
    is_exact = stats.json_metadata["calibration_shots"] == LIMIT
    row: Row = {"repeats": stats.shots}
    for name, figure in figures.items():
        row |= with_interval(name, Interval(figure.value, figure.value, figure.value) if is_exact else figure)
    row |= {name: mean(counts, group, name).value for name in ("undefined", "negative")}
    return row | {"fit_seconds": mean(counts, ALL, "fit_seconds").value} if group == ALL else row


def _overtaking_shots(limit: Row, finite: list[Row]) -> Interval | None:
    """The shots N* at which the sampling noise has fallen to the bias b, which is the RMS error of the limit.

    The mean squared error at N shots is b^2 (1 + N* / N). That is solved for N* at the point that is nearest to it,
    of those at which the noise is significant.
    """
    bias = limit["rms_error"]
    if not bias >= NO_BIAS:
        return None
    solutions = []
    for row in finite:
        error = interval_in(row, "rms_error")
        if error.low > bias:
            ratios = (np.array([error.value, error.low, error.high]) / bias) ** 2 - 1
            solutions.append((abs(math.log(ratios[0])), Interval(*(row["calibration_shots"] * ratios).tolist())))
    return min(solutions, key=lambda solution: solution[0])[1] if solutions else None


def _class_order(name: str) -> tuple[int, int, str]:
    return CLASSES.index(name) if name in CLASSES else len(CLASSES), len(name), name


def recovery_tables(stats: list[sinter.TaskStats], grid: Grid) -> dict[str, Points]:
    """The tables that have rows, by name."""
    points = Points.of([(_settings(task, grid), _figures(task, ALL)) for task in stats], grid.tied)
    for rows in points.grouped("calibration_shots").values():
        finite = [row for row in rows if row["calibration_shots"] != math.inf]
        for limit in (row for row in rows if row["calibration_shots"] == math.inf):
            if shots := _overtaking_shots(limit, finite):
                limit.update(with_interval("bias_overtakes_at", shots))

    classes = []
    for task in stats:
        names = sorted(set(groups_in(task.custom_counts)) - {ALL}, key=_class_order)
        classes += [(_settings(task, grid) | {"class": name}, _figures(task, name)) for name in names]
    return {"recovery": points, "classes": Points.of(classes, grid.tied)} if stats else {}
