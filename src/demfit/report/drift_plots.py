"""The plot of the drift that a fit has removed."""

from matplotlib.axes import Axes

from demfit.inference.drift_record import RateHistory
from demfit.report.style import COLOURS, GREY, finish, literal


def rate_history(history: RateHistory, ax: Axes) -> None:
    """The error rates in each block of shots, as a factor on their mean."""
    for rank, ((place, factors), colour) in enumerate(zip(history.factors.items(), COLOURS)):
        ax.stairs(factors, history.edges, baseline=None, color=colour, label=literal(place), zorder=3 - rank / 10)
    ax.axhline(1, color=GREY, linewidth=0.8)
    ax.margins(y=0.25)
    ax.locator_params(axis="x", nbins=5)
    finish(ax, "Shot", "Error rates over their mean", columns=len(history.factors))
