"""Plots of an estimate against the truth."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from demfit.evaluation.comparison import Comparison
from demfit.evaluation.scores import PairedScore
from demfit.report.style import BLUE, COLOURS, GREY, ORANGE, diagonal, finish, new_axes
from demfit.support.arrays import Floats

_MOST_ERROR_BARS = 4000
_HEAVIEST_APART = 5  # Heavier signatures share this weight's colour.
_BINS = 48


def recovered(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Recovered against true probability, by weight. The axes are linear near zero.

    Args:
        comparison: From `compare`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    estimate = comparison.estimate
    truth = comparison.p_true
    weight = np.array([len(signature) for signature in estimate.signatures])
    top = min(int(weight.max()), _HEAVIEST_APART)
    for size, colour in zip(range(1, top + 1), COLOURS):
        chosen = np.minimum(weight, top) == size
        if chosen.any():
            label = f"weight {size}+" if weight[chosen].max() > size else f"weight {size}"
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
    ax.autoscale_view()  # The margins were those of a linear axis.
    diagonal(ax)
    finish(ax, "True probability", "Recovered probability")
    return ax


def pulls(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """The histogram of (estimate - truth) / stderr, over the standard normal that it should follow.

    Args:
        comparison: From `compare`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    pull_histogram(comparison.pulls, ax, bins=_BINS)
    return ax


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


def class_bias(classes: dict[str, dict[str, float]], ax: Axes) -> None:
    """The measured and the predicted bias of each class's total, from the `classes` of a validation."""
    true, measured, stderr, predicted = (
        np.array([total[key] for total in classes.values()]) for key in ("true", "recovered", "stderr", "predicted")
    )
    x = np.arange(len(classes))
    ax.plot(x, 100 * (predicted / true - 1), "_", color=ORANGE, ms=18, mew=2, label="predicted")
    ax.errorbar(x, 100 * (measured / true - 1), 100 * stderr / true, fmt="o", ms=4, color=BLUE, label="measured")
    ax.axhline(0, color=GREY, linewidth=0.8)
    by_weight = all(name.startswith("weight") for name in classes)
    ax.set_xticks(x, [name.removeprefix("weight ") for name in classes], fontsize="small")
    ax.set_xlim(-0.6, len(x) - 0.4)
    ax.margins(y=0.2)
    finish(ax, "Detectors in the signature" if by_weight else "Class", "Bias of the total (%)", columns=2)


def gamma_sweep(scores: Mapping[float, PairedScore], ax: Axes | None = None) -> Axes:
    """The paper's relative improvement in fidelity against gamma, with paired 95% intervals.

    Args:
        scores: The score at each gamma, from `sweep_gamma`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    gains = [score.relative_improvement for score in scores.values()]
    bars = [100 * (gain.high - gain.value) for gain in gains]
    ax.errorbar(list(scores), [100 * gain.value for gain in gains], bars, fmt="o-", color=BLUE, capsize=2)
    ax.axhline(0, color=GREY, linewidth=0.8)
    finish(ax, "Update strength gamma", "Fidelity gain over plain matching (%)")
    return ax
