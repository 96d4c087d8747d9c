"""The main plots of those results that have no page of their own."""

from collections import Counter

import numpy as np
from matplotlib.axes import Axes

from demfit.decoding.predictions import Predictions
from demfit.diagnostics.catalogue import Catalogue
from demfit.inference.estimate import Estimate
from demfit.report.style import BLUE, GREY, finish, power_of_ten
from demfit.simulation.batches import Sample

_MOST_POINTS = 2000


def probabilities(estimate: Estimate, ax: Axes) -> None:
    """The fitted probabilities from the largest, and the formula's values that are positive."""
    order = np.argsort(-estimate.p_fit)[: np.count_nonzero(estimate.p_fit > 0)]
    rank = np.arange(0, len(order), len(order) // _MOST_POINTS + 1)
    shown = order[rank]
    formula = np.where(estimate.p_raw[shown] > 0, estimate.p_raw[shown], np.nan)
    ax.plot(rank + 1, formula, ".", ms=2.5, color=GREY, label="formula, where positive")
    ax.plot(rank + 1, estimate.p_fit[shown], color=BLUE, label="fitted")
    if len(shown):
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter(power_of_ten)
        ax.tick_params(axis="y", which="minor", labelleft=False)
    finish(ax, "Signatures, from the likeliest", "Probability")


def event_counts(sample: Sample, ax: Axes) -> None:
    counts = np.bincount(sample.detectors.sum(axis=1))
    ax.stairs(counts, np.arange(len(counts) + 1) - 0.5, fill=True, color=BLUE)
    ax.locator_params(axis="x", integer=True)
    finish(ax, "Detection events in a shot", "Shots")


def doubts(predictions: Predictions, ax: Axes) -> None:
    ax.hist(predictions.p_wrong, bins=50, color=BLUE)
    ax.set_yscale("symlog", linthresh=1, linscale=0.3)
    finish(ax, "Stated probability of being wrong", "Shots")


def class_counts(catalogue: Catalogue, ax: Axes) -> None:
    names, counts = zip(*Counter(catalogue.classes.tolist()).most_common())
    ax.bar(names, counts, color=BLUE)
    ax.tick_params(axis="x", labelsize="small")
    finish(ax, "Class", "Signatures")
