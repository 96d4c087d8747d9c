"""Curves and heat maps of a sweep."""

import math
from itertools import cycle, product
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from demfit.report.style import COLOURS, finish, literal
from demfit.sweeps.points import Points, is_number

_MOST_CURVES = 32
_MOST_MAPS = 12


def _spans_decades(values: list[Any]) -> bool:
    """Whether the values call for a logarithmic scale."""
    return bool(values) and all(map(is_number, values)) and 0 < 30 * min(values) < max(values)


def curves(points: Points) -> Figure:
    """The error rate against the first axis, with a curve for each value of the others."""
    x = points.axes[0] if points.axes else "decoder"
    figure = Figure(figsize=(9.5, 5), layout="constrained")
    ax = figure.add_subplot()
    groups = points.grouped(x)
    styles = cycle(product(("o-", "s--", "^:", "d-."), COLOURS))
    for (label, rows), (line, colour) in zip(list(groups.items())[:_MOST_CURVES], styles):
        if x not in rows[0]:  # Plain matching has no gamma.
            ax.axhline(rows[0]["error_rate"], color=colour, linestyle=line[1:], label=literal(label))
            continue
        rows = sorted(rows, key=lambda row: row[x])
        rate, low, high = (np.array([row[key] for row in rows]) for key in ("error_rate", "low", "high"))
        places = [row[x] if is_number(row[x]) else literal(str(row[x])) for row in rows]
        ax.errorbar(places, rate, (rate - low, high - rate), fmt=line, ms=4, lw=1, color=colour, label=literal(label))
    if _spans_decades([row[x] for row in points.rows if x in row]):
        ax.set_xscale("log")
    if _spans_decades([row["error_rate"] for row in points.rows if row["errors"]]):
        ax.set_yscale("log")
    finish(ax, x, "Logical error rate per kept shot, with 95% intervals", legend=False)
    if len(groups) > 1:
        title = f"The first {_MOST_CURVES} of {len(groups)} curves" if len(groups) > _MOST_CURVES else None
        figure.legend(loc="outside right upper", fontsize="x-small", frameon=False, title=title)
    return figure


def heat_maps(points: Points) -> Figure | None:
    """The error rate over the first two axes, with a map for each value of the others."""
    if len(points.axes) < 2:
        return None
    x, y = points.axes[:2]
    groups = [(label, rows) for label, rows in points.grouped(x, y).items() if x in rows[0] and y in rows[0]]
    groups = groups[:_MOST_MAPS]
    if not groups:
        return None
    columns = min(len(groups), 3)
    lines = math.ceil(len(groups) / columns)
    figure = Figure(figsize=(5.4 * columns, 4 * lines), layout="constrained")
    for number, (label, rows) in enumerate(groups, 1):
        xs, ys = (sorted({row[key] for row in rows if key in row}) for key in (x, y))
        grid = np.full((len(ys), len(xs)), np.nan)
        for row in rows:
            grid[ys.index(row[y]), xs.index(row[x])] = row["error_rate"]
        ax = figure.add_subplot(lines, columns, number)
        norm = LogNorm() if _spans_decades([row["error_rate"] for row in rows]) else Normalize()
        figure.colorbar(ax.imshow(grid, origin="lower", aspect="auto", norm=norm), label="Logical error rate")
        ax.set_xticks(range(len(xs)), [literal(str(value)) for value in xs])
        ax.set_yticks(range(len(ys)), [literal(str(value)) for value in ys])
        ax.set(xlabel=x, ylabel=y)
        ax.set_title(literal(label), fontsize="small", wrap=True)
    return figure
