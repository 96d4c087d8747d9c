"""Plots of the fitted probabilities. Each draws one table of a diagnosis."""

import numpy as np
from matplotlib.axes import Axes

from demfit.diagnostics.diagnosis import Diagnosis
from demfit.report.columns import columns_of, has_template_rates
from demfit.report.style import BLUE, GREY, PURPLE, RED, diagonal, finish, new_axes, short_labels
from demfit.support.arrays import Floats

_MOST_NAMED = 6


def _down_to_zero(p: Floats, stderr: Floats) -> Floats:
    """Shape (2, values): error bars that reach no negative probability."""
    return np.array([np.clip(p, 0, stderr), stderr])


def classes(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
    """The total probability per cycle of each class, under the number of its signatures.

    Args:
        diagnosis: From `diagnose`, with the table `classes`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    table = columns_of(diagnosis, "classes")
    place = np.arange(len(table["class"]))
    fitted = table.get("p_fit", table["p"])  # A diagnosis that was stored earlier has only the formula's values.
    ax.bar(place, fitted, yerr=_down_to_zero(fitted, table["stderr"]), color="#bbbbbb", label="fitted")
    tops = fitted + table["stderr"]
    if has_template_rates(table):
        ax.bar(place, table["p_template"], fill=False, edgecolor=BLUE, label="template")
        tops = np.maximum(tops, table["p_template"])
    for x, count, top in zip(place, table["signatures"], tops):
        ax.annotate(str(count), (x, top), (0, 2), textcoords="offset points", ha="center", fontsize="x-small")
    ax.set_xticks(place, table["class"], fontsize="small")
    ax.margins(y=0.1)
    finish(ax, "Class", "Total probability per cycle")
    return ax


def nu(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
    """Each signature's probability against the number of two-qubit faults that cause it.

    Args:
        diagnosis: From `diagnose`, with the table `nu`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    table = columns_of(diagnosis, "nu")
    if has_template_rates(table):
        ax.plot(table["nu"] + 0.15, table["p_template"], "_", color=BLUE, label="template")
    fitted = table.get("p_fit", table["p"])
    bars = _down_to_zero(fitted, table["stderr"])
    ax.errorbar(table["nu"] - 0.1, fitted, bars, fmt=".", ms=4, elinewidth=0.5, color="k", label="fitted")
    ax.locator_params(axis="x", integer=True)
    finish(ax, "Two-qubit faults that cause the signature, nu", "Probability")
    return ax


def x_against_y(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
    """X against Y errors at the places where each has its own signature. Outliers are named.

    Args:
        diagnosis: From `diagnose`, with the table `xy`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    table = columns_of(diagnosis, "xy")
    ax.errorbar(table["p_y"], table["p_x"], table["stderr_x"], table["stderr_y"], fmt=".", elinewidth=0.6, color="k")
    outliers = sorted(np.flatnonzero(table["outlier"]), key=lambda k: -abs(table["sigma"][k]))
    ax.plot(table["p_y"][outliers], table["p_x"][outliers], "o", ms=11, mfc="none", color=RED)
    # The outliers may lie on top of each other, so their names stand in a column at the side, in the same order.
    labels = short_labels(table["qubit"])
    named = sorted(outliers[:_MOST_NAMED], key=lambda k: -table["p_x"][k])
    leader = {"arrowstyle": "-", "color": RED, "linewidth": 0.5, "shrinkB": 6, "relpos": (0, 0.5)}
    for row, k in enumerate(named):
        point, place = (table["p_y"][k], table["p_x"][k]), (0.85, 0.62 - 0.09 * row)
        ax.annotate(labels[table["qubit"][k]], point, place, textcoords="axes fraction", color=RED, arrowprops=leader)
    both = np.concatenate([table["p_x"], table["p_y"], [0, 1e-9]])
    limits = (1.2 * both.min(), 1.3 * both.max())
    ax.set(xlim=limits, ylim=limits)
    ax.locator_params(nbins=5)
    diagonal(ax)
    finish(ax, "Probability of Y, by the formula", "Probability of X, by the formula")
    return ax


def t_prime(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
    """Readout misclassification, averaged over auxiliary qubits, with and without the C class.

    Args:
        diagnosis: From `diagnose`, with the table `t_prime`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    table = columns_of(diagnosis, "t_prime")
    for key, label, style, colour in (("without_c", "without C", "o-", "k"), ("with_c", "with C", "s-", PURPLE)):
        ax.errorbar(
            table["cycle"], table[key], table[f"stderr_{key}"], fmt=style, ms=4, lw=1, color=colour, label=label
        )
    ax.axhline(0, color=GREY, lw=0.8)
    ax.locator_params(axis="x", integer=True)
    finish(ax, "Cycle", "Probability of T'")
    return ax
