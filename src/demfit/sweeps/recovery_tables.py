"""The tables of a recovery sweep: each point's error, bias and coverage, in all and by class."""

import math
from collections import Counter

import numpy as np
import sinter

from demfit.circuits.classes import CLASSES
from demfit.evaluation.recovery import ALL
from demfit.evaluation.scores import Interval, fidelity, with_interval
from demfit.sweeps import tallies
from demfit.sweeps.grid import LIMIT
from demfit.sweeps.points import Points, Row, interval_in, settings_of

NO_BIAS = 1e-9
"""An RMS error of the limit that is below this is rounding."""


def _settings(stats: sinter.TaskStats) -> Row:
    settings = settings_of(stats)
    return settings | {"calibration_shots": math.inf} if settings["calibration_shots"] == LIMIT else settings


def _root(square: Interval) -> Interval:
    return Interval(*np.sqrt(np.maximum([square.value, square.low, square.high], 0)).tolist())


def _coverage(counts: Counter[str], group: str, repeats: int) -> Interval:
    """Repeats that all cover every value don't scatter. So the interval is at least that of independent error bars."""
    share = tallies.mean(counts, group, "coverage")
    if math.isnan(share.low):
        return share
    bars = round(tallies.mean(counts, group, "error_bars").value * repeats)
    binomial = fidelity(round((1 - share.value) * bars), bars)
    return Interval(share.value, max(min(share.low, binomial.low), 0), min(max(share.high, binomial.high), 1))


def _figures(stats: sinter.TaskStats, group: str) -> Row:
    counts = stats.custom_counts
    figures = {
        "rms_error": _root(tallies.mean(counts, group, "square_error")),
        "relative_bias": tallies.mean(counts, group, "relative_bias"),
        "pull_spread": _root(tallies.mean(counts, group, "square_pull")),
        "coverage": _coverage(counts, group, stats.shots),
        "rms_error_of_zeros": _root(tallies.mean(counts, group, "square_error_of_zeros")),
        "total_of_zeros": tallies.mean(counts, group, "total_of_zeros"),
    }
    is_exact = stats.json_metadata["calibration_shots"] == LIMIT
    row: Row = {"repeats": stats.shots}
    for name, figure in figures.items():
        row |= with_interval(name, Interval(figure.value, figure.value, figure.value) if is_exact else figure)
    return row | {"undefined": tallies.mean(counts, group, "undefined").value}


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


def recovery_tables(stats: list[sinter.TaskStats]) -> dict[str, Points]:
    """The tables that have rows, by name."""
    points = Points.of((_settings(task), _figures(task, ALL)) for task in stats)
    for rows in points.grouped("calibration_shots").values():
        finite = [row for row in rows if row["calibration_shots"] != math.inf]
        for limit in (row for row in rows if row["calibration_shots"] == math.inf):
            if shots := _overtaking_shots(limit, finite):
                limit.update(with_interval("bias_overtakes_at", shots))

    classes = []
    for task in stats:
        names = sorted(set(tallies.groups_in(task.custom_counts)) - {ALL}, key=_class_order)
        classes += [(_settings(task) | {"class": name}, _figures(task, name)) for name in names]
    return {"recovery": points, "classes": Points.of(classes)} if stats else {}
