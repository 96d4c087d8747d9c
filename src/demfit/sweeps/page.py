"""The page of a sweep, and the plots that it also writes as files."""

import csv
import io
import math
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from demfit.decoding.error_rates import with_interval
from demfit.report.page import Panel, Section, Table, render
from demfit.support.arrays import as_columns
from demfit.support.reading import read_csv, read_text
from demfit.sweeps.plots import (
    ERROR_RATE,
    IMPROVEMENT,
    Quantity,
    colour_scale,
    curves,
    draw_curves,
    draw_map,
    heat_maps,
    map_groups,
)
from demfit.sweeps.points import Points, Row, interval_in, is_number
from demfit.sweeps.spec import FIT_KEYS, Grid

_CURVES_IN_A_PANEL = 6
_MOST_PANELS = 6  # For each quantity.
_MOST_ROWS = 5000  # For each table.

_RMS_ERROR = Quantity("rms_error", "RMS error of the true signatures")
_OVER_BOUND = Quantity("error_over_bound", "RMS error over the bound", ideal=1)
_BIAS = Quantity("relative_bias", "Bias of the total (%)", 100, 0)
_COVERAGE = Quantity("coverage", "Coverage of the 95% intervals (%)", 100, 95)
_OVERTAKING = Quantity("bias_overtakes_at", "Shots at which bias overtakes noise")
_LAMBDA = Quantity("lambda", "Lambda", ideal=1)
_BEST_GAMMA = Quantity("best_gamma", "Best gamma")

_TABLES = {
    "best_gamma": (
        "Best gamma",
        "The gain is the share of plain matching's errors that the best gamma avoids. "
        "as_good lists the gammas that are not significantly worse.",
    ),
    "overall_gamma": (
        "One gamma for all numbers of rounds",
        "paper_gamma is the largest that improves on plain matching at each. pooled_gamma has the fewest errors.",
    ),
    "lambdas": ("Lambda", "The factor by which the error per round falls for two steps of distance."),
    "crossings": (
        "Crossings",
        "The value of the setting in the column axis at which two distances have the same error per round.",
    ),
    "per_cycle": ("Error per round", "Fitted to each curve against the rounds."),
    "points": ("Error rates", "Among the kept shots. may_be_best says that no other decoder is significantly better."),
    "recovery": ("Recovery", "Means over the repeats. True zeros are in columns of their own."),
    "classes": ("Recovery by class", "The same figures for each class of signatures."),
}


def _rest(shown: int, number: int, what: str) -> str:
    return f" Only the first {shown} of {number} {what} are drawn." if number > shown else ""


def _numbers(points: Points, rows: list[Row], quantity: Quantity) -> dict[str, list[Any]]:
    """Those of one plot: a column for each setting, and the quantity with its interval."""
    figures = (with_interval(quantity.key, interval_in(row, quantity.key)) for row in rows)
    return as_columns([points.settings_but(row) | own for row, own in zip(rows, figures)])


def _curves(points: Points, quantity: Quantity, caption: str, x: str | None = None) -> list[Panel]:
    """As many panels as the curves need."""
    points = points.where(quantity.key)
    if not points.rows:
        return []
    x = x or (points.axes[0] if points.axes else "circuit")
    groups = list(points.grouped(x).values())
    shown = groups[: _MOST_PANELS * _CURVES_IN_A_PANEL]
    size = math.ceil(len(shown) / math.ceil(len(shown) / _CURVES_IN_A_PANEL))
    caption += _rest(len(shown), len(groups), "curves")
    draw = partial(draw_curves, x=x, quantity=quantity, keys=[key for key in points.axes if key != x])
    return [
        Panel(quantity.label, caption, partial(draw, groups=some), _numbers(points, list(chain(*some)), quantity))
        for some in (shown[start : start + size] for start in range(0, len(shown), size))
    ]


def _maps(points: Points, quantity: Quantity, axes: list[str]) -> list[Panel]:
    """A map over the first two of `axes`, for each value of the other axes. They share their colours."""
    if len(axes) < 2:
        return []
    points = replace(points, rows=points.where(quantity.key).rows)
    groups = list(map_groups(points, *axes[:2]).items())
    scale = colour_scale(points.rows, quantity)
    draw = partial(draw_map, x=axes[0], y=axes[1], quantity=quantity, scale=scale)
    rest = _rest(2 * _MOST_PANELS, len(groups), "maps")
    return [
        Panel(
            f"Map: {quantity.label}",
            f"{label or 'At each point of the grid'}.{rest}",
            partial(draw, rows=rows),
            _numbers(points, rows, quantity),
        )
        for label, rows in groups[: 2 * _MOST_PANELS]
    ]


def _decoding_sections(tables: dict[str, Points]) -> list[Section]:
    points = tables["points"]
    sections = []
    if "best_gamma" in tables:
        improved = points.where(IMPROVEMENT.key)
        caption = "The gain in fidelity over gamma 0, divided by the mean fidelity, with 95% intervals."
        panels = _curves(improved, IMPROVEMENT, caption, "gamma") + _maps(improved, IMPROVEMENT, improved.axes)
        if tables["best_gamma"].axes:
            panels += _curves(tables["best_gamma"], _BEST_GAMMA, "The bars hold the optimum with 95% confidence.")
        sections.append(Section("Gamma", panels))
    if "lambdas" in tables:
        caption = "From each distance to the next, with 95% intervals. Above the line, the larger code is better."
        sections.append(Section("Distance", _curves(tables["lambdas"], _LAMBDA, caption)))
    return [*sections, Section("Error rates", _curves(points, ERROR_RATE, "The bars are 95% intervals."))]


def _noise_axes(points: Points) -> list[str]:
    """The numeric axes that are not of the fit."""
    others = [key for key in points.axes if key not in ("calibration_shots", "seed", *FIT_KEYS)]
    return [key for key in others if all(is_number(row[key]) for row in points.rows if key in row)]


def _at_most_shots(points: Points) -> Points:
    """Of the rows that differ only in their shots, the one with the most. There, bias shows best."""
    groups = points.grouped("calibration_shots").values()
    return replace(points, rows=[max(rows, key=lambda row: row["calibration_shots"]) for rows in groups])


def _recovery_sections(tables: dict[str, Points]) -> list[Section]:
    points = tables["recovery"]
    is_limit = [row["calibration_shots"] == math.inf for row in points.rows]
    sampled = Points.of((points.settings_but(row), row) for row, limit in zip(points.rows, is_limit) if not limit)
    against_shots = sampled if "calibration_shots" in sampled.axes else points
    bars = "The bars are 95% intervals over the repeats."
    error = _curves(against_shots, _RMS_ERROR, f"Sampling noise falls as 1 / sqrt(shots), and bias stays. {bars}")
    error += _curves(sampled, _OVER_BOUND, f"Only pooling, a prior or clipping can go below the line. {bars}")
    coverage = _curves(sampled, _COVERAGE, f"Right error bars are on the line. {bars}")
    bias = _curves(points, _BIAS, f"Summed over the true signatures. {bars}")
    by_class = _curves(tables["classes"], _BIAS, f"Summed over the true signatures of each class. {bars}", "class")
    maps = [
        panel
        for quantity in (_RMS_ERROR, _BIAS, _OVERTAKING)
        for panel in _maps(_at_most_shots(points), quantity, _noise_axes(points))
    ]
    return [Section("Maps", maps), Section("Error and coverage", error + coverage), Section("Bias", bias + by_class)]


def sections(tables: dict[str, Points]) -> list[Section]:
    return _recovery_sections(tables) if "recovery" in tables else _decoding_sections(tables)


_FIRST_FIGURE = {
    "points": "shots",
    "best_gamma": "best_gamma",
    "lambdas": "next_distance",
    "recovery": "repeats",
    "classes": "repeats",
}


def stored_sections(folder: Path, record: dict[str, Any]) -> list[Section]:
    """From the tables in a sweep's folder. Their settings are the columns before the first figure."""
    given = record["settings"]["grid"]
    tied = Grid(**{key: given[key] for key in ("rounds", "seed", "set") if key in given}).tied
    tables = {}
    for name, first in _FIRST_FIGURE.items():
        path = folder / f"{name}.csv"
        if not path.is_file():
            continue
        header = next(csv.reader(io.StringIO(read_text(path))), [])
        settings, figures = header[: header.index(first)], header[header.index(first) :]
        undefined = dict.fromkeys(set(figures) - {"bias_overtakes_at"}, math.nan)
        rows = [({key: row[key] for key in settings if key in row}, undefined | row) for row in read_csv(path)]
        tables[name] = Points.of(rows, tied)
    return sections(tables) if tables else []


def _rounded(value: Any) -> Any:
    if isinstance(value, float) and math.isfinite(value):
        return float(f"{value:.4g}")
    if value == "" or value != value:
        return None
    return value if is_number(value) and value != math.inf else str(value)


def _table(name: str, points: Points) -> Table:
    """Without the settings that are the same everywhere, and the figures that are nowhere defined."""
    always_shown = {"lambdas": "distance", "crossings": "distance"}.get(name)
    columns = {}
    for key, values in points.columns().items():
        cells = [_rounded(value) for value in values[:_MOST_ROWS]]
        is_shown = key in points.axes or key not in points.settings or key == always_shown
        is_shown &= key != "curve"
        if is_shown and any(cell is not None for cell in cells):
            columns[key] = cells
    title, caption = _TABLES[name]
    rest = f" {name}.csv has all {len(points.rows):,} rows." if len(points.rows) > _MOST_ROWS else ""
    return Table(title, caption + rest, dict(columns))


def page(run: str, tables: dict[str, Points], answer: list[str], size: str, provenance: dict[str, Any]) -> str:
    """The HTML. `size` is a sentence on the tasks."""
    points = tables["recovery" if "recovery" in tables else "points"]
    first = points.rows[0]
    shared = [f"{key} = {first[key]}" for key in points.settings if key not in points.axes and key in first]
    return render(
        title=f"demfit sweep: {run}",
        subtitle=f"{size} At every point: {', '.join(shared)}.",
        verdict=answer,
        sections=sections(tables),
        tables=[_table(name, tables[name]) for name in _TABLES if name in tables],
        provenance=provenance,
    )


def plot_files(tables: dict[str, Points]) -> dict[str, Figure]:
    """The plots that apply, by the name of their file."""
    plots: dict[str, Figure | None] = {}
    if "recovery" in tables:
        best = _at_most_shots(tables["recovery"])
        plots["curves.png"] = curves(tables["recovery"], _RMS_ERROR)
        plots["heatmap.png"] = heat_maps(best, _RMS_ERROR, _noise_axes(best))
        plots["bias.png"] = heat_maps(best, _BIAS, _noise_axes(best))
    else:
        points = tables["points"]
        improved = points.where(IMPROVEMENT.key)
        plots["curves.png"] = curves(points, ERROR_RATE)
        plots["heatmap.png"] = heat_maps(points, ERROR_RATE, points.axes)
        if improved.rows:
            as_map = heat_maps(improved, IMPROVEMENT, improved.axes)
            plots["improvement.png"] = as_map or curves(improved, IMPROVEMENT)
    return {name: figure for name, figure in plots.items() if figure}
