"""Plots of an estimate against the truth."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from demfit.evaluation.comparison import Comparison
from demfit.evaluation.scores import PairedScore
from demfit.report.style import BLUE, COLOURS, GREY, diagonal, finish

_MOST_ERROR_BARS = 4000


def recovered(comparison: Comparison, ax: Axes) -> None:
    """Recovered against true probability, by weight. The axes are linear near zero."""
    estimate, truth = comparison.estimate, comparison.p_true
    weight = np.array([len(signature) for signature in estimate.signatures])
    top = 5 if weight.max() > 5 else int(weight.max())
    for size, colour in zip(range(1, top + 1), COLOURS):
        if (chosen := np.minimum(weight, top) == size).any():
            label = f"weight {size}" + "+" * bool(size == top < weight.max())
            bars = estimate.stderr[chosen] if len(truth) <= _MOST_ERROR_BARS else None
            ax.errorbar(
                truth[chosen],
                estimate.p_raw[chosen],
                bars,
                fmt=".",
                ms=3,
                elinewidth=0.3,
                color=colour,
                label=label,
                alpha=0.7,
            )
    linear = 10 ** np.floor(np.log10(np.min(truth[truth > 0], initial=0.01)))
    if np.all(truth > 0):
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=linear)
    ax.set_yscale("symlog", linthresh=linear, linscale=0.5)
    diagonal(ax)
    finish(ax, "True probability", "Recovered probability")


def pulls(comparison: Comparison, ax: Axes) -> None:
    """The histogram of (estimate - truth) / stderr, over the standard normal that it should follow."""
    values = comparison.pulls
    reach = float(np.clip(np.abs(values).max(initial=0), 4, 30))
    label = f"mean {values.mean():+.2f}, spread {values.std():.2f}" if len(values) else "no estimates"
    ax.hist(np.clip(values, -reach, reach), bins=48, range=(-reach, reach), color=BLUE, alpha=0.6, label=label)
    x = np.linspace(-reach, reach, 400)
    ax.plot(
        x,
        len(values) * reach / 24 * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi),
        "k",
        lw=1,
        label="standard normal",
    )
    ax.margins(y=0.2)
    finish(ax, "Pull: (recovered - true) / standard error", "Estimates")


def gamma_sweep(scores: Mapping[float, PairedScore], ax: Axes) -> None:
    """The paper's relative improvement in fidelity against gamma, with paired 95% intervals."""
    gains = [score.relative_improvement for score in scores.values()]
    bars = [100 * (gain.high - gain.value) for gain in gains]
    ax.errorbar(list(scores), [100 * gain.value for gain in gains], bars, fmt="o-", color=BLUE, capsize=2)
    ax.axhline(0, color=GREY, linewidth=0.8)
    finish(ax, "Update strength gamma", "Fidelity gain over plain matching (%)")
