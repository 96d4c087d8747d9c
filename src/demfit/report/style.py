"""Colours that stay apart for colour-blind readers (Okabe and Ito), and shared axis details."""

from matplotlib.axes import Axes

BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#777777",
)
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, "#000000", GREY)


def literal(text: str) -> str:
    """A user's text as a label, with matplotlib's maths switched off."""
    return text.replace("$", r"\$")


def finish(ax: Axes, x: str, y: str, *, legend: bool = True) -> None:
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    if legend and ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", frameon=False)


def diagonal(ax: Axes) -> None:
    """Draws y = x without changing the view."""
    (x0, x1), (y0, y1) = ax.get_xlim(), ax.get_ylim()
    ends = [max(x0, y0), min(x1, y1)]
    ax.plot(ends, ends, color=GREY, linewidth=0.8, zorder=0, scalex=False, scaley=False)
