"""What the figures share."""

import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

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


def panels(
    title: str, count: int = 1, size: tuple[float, float] = (5.6, 4.0), lines: int = 1
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes in `lines` lines, each of `size` inches."""
    per_line = math.ceil(count / lines)
    figure = Figure(figsize=(size[0] * per_line, size[1] * lines + 0.3), layout="constrained")
    figure.suptitle(title, fontsize="medium")
    return figure, [figure.add_subplot(lines, per_line, number + 1) for number in range(count)]


def intervals(ax: Axes, rows: list[Row], x: str, y: str, scale: float = 1.0, **style: Any) -> None:
    """Points with the rows' `low` and `high` as error bars."""
    rows = sorted(rows, key=lambda row: row[x])
    value, low, high = (scale * column(rows, key) for key in (y, "low", "high"))
    ax.errorbar(column(rows, x), value, (value - low, high - value), fmt="o-", ms=4, lw=1, **style)
