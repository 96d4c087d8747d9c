"""Colours that stay apart for colour-blind readers (Okabe and Ito), and shared axis details."""

from __future__ import annotations

import math
from collections.abc import Iterable
from os.path import commonprefix
from typing import TYPE_CHECKING

import numpy as np

from demfit.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#777777"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, "#000000", GREY)
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LONGEST_LABEL = 7  # Characters. Four such labels fit side by side in a legend.


def new_axes() -> Axes:
    """Those of a new figure, which a notebook shows, as does `matplotlib.pyplot.show`."""
    from matplotlib import pyplot  # It chooses a window system, which the pages do without.

    return pyplot.figure(layout="constrained").add_subplot()


def literal(text: str) -> str:
    """A user's text as a label, with matplotlib's maths switched off."""
    return text.replace("$", r"\$")


def _shared_start(names: list[str]) -> int:
    """How many characters all of several names start with."""
    if len(names) < 2:
        return 0
    return len(commonprefix(names))  # noqa: RUF071 (these are not paths)


def short_labels(names: Iterable[str]) -> dict[str, str]:
    """A distinct label for each name. Long names lose the start and end that they share, and then their middle.

    >>> list(short_labels(["D1", "fridge=left;line=7;owner=lab", "fridge=left;line=8 (spare);owner=lab"]).values())
    ['D1', '…7', '…8 …re)']
    """
    labels = {str(name): str(name) for name in names}
    long_names = [name for name in labels if len(name) > _LONGEST_LABEL and not name.startswith("(")]
    start = _shared_start(long_names)
    end = _shared_start([name[start:][::-1] for name in long_names])
    half = _LONGEST_LABEL // 2
    for number, name in enumerate(long_names, 1):
        label = name[start : len(name) - end]
        if start:
            label = "…" + label
        if len(label) > _LONGEST_LABEL:
            label = label[:half] + "…" + label[-half:]
        if not label or label in labels.values():
            label += f"#{number}"
        labels[name] = label
    return {name: literal(label) for name, label in labels.items()}


def power_of_ten(value: float, _position: float | None = None) -> str:
    """The label of a tick on a logarithmic axis. matplotlib's own labels need its maths, which loads slowly.

    >>> [power_of_ten(value) for value in (0.001, -10, 0)]
    ['10⁻³', '\N{MINUS SIGN}10¹', '0']
    """
    if not value:
        return "0"
    exponent = str(round(math.log10(abs(value)))).translate(_SUPERSCRIPTS)
    return f"10{exponent}" if value > 0 else f"\N{MINUS SIGN}10{exponent}"


def finish(ax: Axes, x: str, y: str, *, legend: bool = True, columns: int = 0) -> None:
    """Labels the axes, opens the frame, and adds a legend if anything has a label. With `columns`, it is on top."""
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    if legend and ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", frameon=False, ncols=columns or 1, loc="upper center" if columns else "best")


def diagonal(ax: Axes) -> None:
    """Draws y = x without changing the view."""
    x0, x1 = ax.get_xlim()
    y0, y1 = ax.get_ylim()
    ends = [max(x0, y0), min(x1, y1)]
    ax.plot(ends, ends, color=GREY, linewidth=0.8, zorder=0, scalex=False, scaley=False)


def pull_histogram(values: Floats, ax: Axes, *, bins: int) -> None:
    reach = float(np.clip(np.abs(values).max(initial=0), 4, 30))
    label = f"mean {values.mean():+.2f}, spread {values.std():.2f}" if len(values) else "no estimates"
    ax.hist(np.clip(values, -reach, reach), bins=bins, range=(-reach, reach), color=BLUE, alpha=0.6, label=label)
    x = np.linspace(-reach, reach, 400)
    bin_width = 2 * reach / bins
    density = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    ax.plot(x, len(values) * bin_width * density, "k", lw=1, label="standard normal")
    ax.margins(y=0.2)
    finish(ax, "Pull: (recovered - true) / standard error", "Estimates")
