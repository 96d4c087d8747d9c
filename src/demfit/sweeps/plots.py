"""Curves and maps of a figure in a sweep's table."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import cycle, product
from os.path import commonprefix
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from demfit.report.style import COLOURS, GREY, finish, literal
from demfit.sweeps.points import Points, Row, in_order, interval_in, is_number

_MOST_CURVES = 32
_MOST_MAPS = 12
_MOST_TICKS = 14
_MOST_LABELLED_CELLS = 66
_TICK_WIDTH = 18  # Characters in a line.
_LEGEND_WIDTH = 56  # Characters.
_HANDLE_WIDTH = 8
_DODGE = 0.6  # Of the distance between two names.


@dataclass(frozen=True)
class Quantity:
    """A column to plot, times `factor`. `ideal` is its value, so scaled, where there is nothing to see."""

    key: str
    label: str
    factor: float = 1.0
    ideal: float | None = None


ERROR_RATE = Quantity("error_rate", "Logical error rate per kept shot")
IMPROVEMENT = Quantity("relative_improvement", "Relative improvement (%)", 100, 0)


def _spans_decades(values: Iterable[Any]) -> bool:
    """Whether the values call for a logarithmic scale."""
    values = list(values)
    return bool(values) and all(map(is_number, values)) and 0 < 10 * min(values) <= max(values)


def _tick(value: Any) -> str:
    if is_number(value):
        return "\N{INFINITY}" if value == math.inf else f"{value:g}"
    return literal(fill(str(value), _TICK_WIDTH, max_lines=3, placeholder="…"))


def _name_ticks(axis: Any, values: list[Any]) -> None:
    """Names the places 0, 1, 2 ... after the values."""
    step = math.ceil(len(values) / _MOST_TICKS)
    axis.set_ticks(range(0, len(values), step), [_tick(value) for value in values[::step]], fontsize="small")


def _labels(rows: list[Row], keys: list[str]) -> list[str]:
    """The values of the keys, which the legend's title names once. Files go without the folders that they share.

    >>> _labels([{"noise": "lab/a.toml", "flags": True}, {"noise": "lab/b.toml", "flags": False}], ["noise", "flags"])
    ['a.toml, flags', 'b.toml, no flags']
    """
    columns = []
    for key in keys:
        texts = [_word(key, row[key]) if key in row else "\N{EN DASH}" for row in rows]
        shared = re.sub(r"[^/\\]*$", "", commonprefix(texts))  # noqa: RUF071 (they need not be paths)
        columns.append([text.removeprefix(shared) for text in texts])
    return [literal(fill(", ".join(column[k] for column in columns), _LEGEND_WIDTH)) for k in range(len(rows))]


def _word(key: str, value: Any) -> str:
    if isinstance(value, bool):
        return key if value else f"no {key}"
    return _tick(value) if is_number(value) and not isinstance(value, int) else str(value)


def _legend_style(keys: list[str], note: str = "") -> dict[str, Any]:
    title = literal(fill(", ".join(keys), _LEGEND_WIDTH)) + note
    return {"title": title, "fontsize": "small", "title_fontsize": "small", "alignment": "left", "frameon": False}


def draw_curves(
    ax: Axes, groups: list[list[Row]], x: str, quantity: Quantity, keys: list[str], *, legend: bool = True
) -> None:
    """A curve with 95% intervals for each group, named by its `keys`. Text or infinity gets evenly spaced places."""
    labels = _labels([rows[0] for rows in groups], keys)
    given = [row[x] for rows in groups for row in rows if x in row]
    xs = in_order(given) if any(map(is_number, given)) else list(dict.fromkeys(given))
    is_numeric = all(is_number(value) and math.isfinite(value) for value in xs)
    place_of = {value: value if is_numeric else place for place, value in enumerate(xs)}
    heights = []
    styles = cycle(product(("o-", "s--", "^:", "d-."), COLOURS))
    for number, (label, rows, (line, colour)) in enumerate(zip(labels, groups, styles)):
        if x not in rows[0]:  # Plain matching has no gamma.
            ax.axhline(rows[0][quantity.key] * quantity.factor, color=colour, linestyle="--", label=label)
            continue
        rows = sorted(rows, key=lambda row: place_of[row[x]])
        figures = [interval_in(row, quantity.key) for row in rows]
        value, low, high = quantity.factor * np.array([(each.value, each.low, each.high) for each in figures]).T
        value[np.isinf(value)] = np.nan
        bars = np.nan_to_num([value - low, high - value], nan=0, posinf=0).clip(0)
        places = [place_of[row[x]] for row in rows]
        style = line
        if not all(map(is_number, xs)):  # Names have no order, so their points stand side by side without lines.
            places = [place + _DODGE * ((number + 0.5) / len(groups) - 0.5) for place in places]
            style = line[0]
        ax.errorbar(places, value, bars, fmt=style, ms=4, lw=1, color=colour, label=label)
        heights += [height for height in value.tolist() if height == height and height != 0]

    if not is_numeric:
        _name_ticks(ax.xaxis, xs)
        ax.set_xlim(-0.5, len(xs) - 0.5)
    elif _spans_decades(xs) and x != "gamma":
        ax.set_xscale("log")
    elif len(xs) <= _MOST_TICKS and all(isinstance(value, int) for value in xs):
        ax.set_xticks(xs)
    if quantity.ideal is not None:
        ax.axhline(quantity.ideal, color=GREY, linewidth=0.8, zorder=0)
        if quantity.key == "error_over_bound" and _spans_decades(heights):
            ax.set_yscale("log", nonpositive="clip")
    elif quantity.key == "best_gamma":  # Its interval may reach down to 0, which a logarithmic axis lacks.
        ax.set_ylim(-0.03, 1.03)
    elif _spans_decades(heights) or (ax.get_xscale() == "log" and heights):
        ax.set_yscale("log", nonpositive="clip")  # A bar that reaches 0 runs to the lower edge.
        ax.xaxis.set_minor_formatter(NullFormatter())
    finish(ax, literal(x), quantity.label, legend=False)
    if legend and keys:
        columns = max(min(_LEGEND_WIDTH // (max(map(len, labels)) + _HANDLE_WIDTH), 3), 1)
        ax.legend(ncols=columns, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, **_legend_style(keys))


def colour_scale(rows: list[Row], quantity: Quantity) -> Normalize:
    """One scale for all the maps of these rows."""
    values = [row[quantity.key] * quantity.factor for row in rows if math.isfinite(row[quantity.key])]
    if quantity.ideal is not None:
        return CenteredNorm(quantity.ideal, max((abs(value - quantity.ideal) for value in values), default=0) or 1)
    positive = [value for value in values if value > 0]
    if _spans_decades(positive):
        return LogNorm(max(min(positive), max(positive) * 1e-4), max(positive), clip=True)
    return Normalize(min(values, default=0), max(values, default=1))


def draw_map(ax: Axes, rows: list[Row], x: str, y: str, quantity: Quantity, scale: Normalize) -> None:
    """A coloured cell for each row."""
    xs, ys = (in_order(row[key] for row in rows) for key in (x, y))
    cells = np.full((len(ys), len(xs)), np.nan)
    for row in rows:
        cells[ys.index(row[y]), xs.index(row[x])] = row[quantity.key] * quantity.factor
    colours = "viridis" if quantity.ideal is None else "RdBu"
    image = ax.imshow(cells, origin="lower", aspect="auto", norm=scale, cmap=colours)
    ax.figure.colorbar(image, ax=ax, label=quantity.label)
    for (line, column), value in np.ndenumerate(cells if cells.size <= _MOST_LABELLED_CELLS else np.zeros((0, 0))):
        if np.isfinite(value):
            is_dark = np.dot(image.to_rgba(np.array([value]))[0, :3], (0.3, 0.6, 0.1)) < 0.5
            text = f"{round(value, 9):.2g}" if not 10 <= abs(value) < 1e4 else f"{value:.0f}"
            ax.text(column, line, text, ha="center", va="center", fontsize=6.5, color="w" if is_dark else "k")
    _name_ticks(ax.xaxis, xs)
    _name_ticks(ax.yaxis, ys)
    ax.set(xlabel=literal(x), ylabel=literal(y))


def map_groups(points: Points, x: str, y: str) -> dict[str, list[Row]]:
    """The rows of each map over two axes."""
    return {label: rows for label, rows in points.grouped(x, y).items() if x in rows[0] and y in rows[0]}


def curves(points: Points, quantity: Quantity) -> Figure:
    """The quantity against the first axis, with a curve for each value of the others."""
    x = points.axes[0] if points.axes else "circuit"
    groups = list(points.grouped(x).values())
    shown, keys = groups[:_MOST_CURVES], points.axes[1:]
    lines = sum(label.count("\n") + 1 for label in _labels([rows[0] for rows in shown], keys))
    figure = Figure(figsize=(9.5, max(5, 1 + 0.19 * lines)), layout="constrained")
    draw_curves(figure.add_subplot(), shown, x, quantity, keys, legend=False)
    if keys:
        note = f"\n(the first {_MOST_CURVES} of {len(groups)} curves)" if len(groups) > _MOST_CURVES else ""
        figure.legend(loc="outside right upper", **_legend_style(keys, note))
    return figure


def heat_maps(points: Points, quantity: Quantity, axes: list[str]) -> Figure | None:
    """The quantity over the first two of `axes`, with a map for each value of the others."""
    if len(axes) < 2:
        return None
    x, y = axes[:2]
    groups = list(map_groups(points, x, y).items())[:_MOST_MAPS]
    if not groups:
        return None
    columns = 2 if len(groups) == 4 else min(len(groups), 3)
    lines = math.ceil(len(groups) / columns)
    figure = Figure(figsize=(5.4 * columns, 4 * lines), layout="constrained")
    scale = colour_scale([row for _, rows in groups for row in rows], quantity)
    for number, (label, rows) in enumerate(groups, 1):
        ax = figure.add_subplot(lines, columns, number)
        draw_map(ax, rows, x, y, quantity, scale)
        ax.set_title(literal(label), fontsize="small", wrap=True)
    return figure
