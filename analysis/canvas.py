"""What the figures share."""

import math
from contextvars import ContextVar
from typing import Any, cast

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import demfit
from analysis.tables import Row, column

Drawn = tuple[Figure, list[Row]]
"""A figure and its numbers."""

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
QUBIT_COLOUR = {"D": RED, "X": BLUE, "Z": GREEN}

USERS_AXES: ContextVar[list[Axes] | None] = ContextVar("users_axes", default=None)


def panels(
    title: str, count: int = 1, size: tuple[float, float] = (5.6, 4.0), lines: int = 1
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes in `lines` lines, each of `size` inches. Or else the user's axes."""
    if (given := USERS_AXES.get()) is not None:
        if len(given) != count:
            raise demfit.InputError(f"This figure takes {count} axes, but got {len(given)}.")
        return cast(Figure, given[0].figure), given
    per_line = math.ceil(count / lines)
    figure = Figure(figsize=(size[0] * per_line, size[1] * lines + 0.3), layout="constrained")
    figure.suptitle(title, fontsize="medium")
    return figure, [figure.add_subplot(lines, per_line, number + 1) for number in range(count)]


def intervals(ax: Axes, rows: list[Row], x: str, y: str, scale: float = 1.0, **style: Any) -> None:
    """Points with the rows' `low` and `high` as error bars."""
    rows = sorted(rows, key=lambda row: row[x])
    value, low, high = (scale * column(rows, key) for key in (y, "low", "high"))
    ax.errorbar(column(rows, x), value, (value - low, high - value), fmt="o-", ms=4, lw=1, **style)


def legend_below(figure: Figure, ax: Axes, columns: int) -> None:
    """One legend for all panels. On a user's figure it stays with its own axes."""
    if USERS_AXES.get() is None:
        figure.legend(*ax.get_legend_handles_labels(), frameon=False, ncols=columns, loc="outside lower center")
    else:
        ax.legend(frameon=False, fontsize="small")
