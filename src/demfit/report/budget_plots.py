"""Plots of the fitted probabilities. Each draws one table of a diagnosis."""

import numpy as np
from matplotlib.axes import Axes

from demfit.diagnostics.diagnosis import Diagnosis
from demfit.report.columns import columns_of
from demfit.report.style import BLUE, GREY, PURPLE, RED, diagonal, finish, short_labels

_MOST_NAMED = 6


def classes(diagnosis: Diagnosis, ax: Axes) -> None:
    """The total probability per cycle of each class, under the number of its signatures.

    Args:
        diagnosis: From `diagnose`, with the table `classes`.
        ax: The axes to draw on.
    """
    table = columns_of(diagnosis, "classes")
    place = np.arange(len(table["class"]))
    ax.bar(place, table["p"], yerr=table["stderr"], color="#bbbbbb", label="fitted")
    ax.bar(place, table["p_template"], fill=False, edgecolor=BLUE, label="template")
    for x, count, top in zip(place, table["signatures"], np.maximum(table["p"] + table["stderr"], table["p_template"])):
        ax.annotate(str(count), (x, top), (0, 2), textcoords="offset points", ha="center", fontsize="x-small")
    ax.set_xticks(place, table["class"], fontsize="small")
    ax.margins(y=0.1)
    finish(ax, "Class", "Total probability per cycle")


def nu(diagnosis: Diagnosis, ax: Axes) -> None:
    """Each signature's probability against the number of two-qubit faults that cause it.

    Args:
        diagnosis: From `diagnose`, with the table `nu`.
        ax: The axes to draw on.
    """
    table = columns_of(diagnosis, "nu")
    ax.plot(table["nu"] + 0.15, table["p_template"], "_", color=BLUE, label="template")
    ax.errorbar(
        table["nu"] - 0.1, table["p"], table["stderr"], fmt=".", ms=4, elinewidth=0.5, color="k", label="fitted"
    )
    ax.locator_params(axis="x", integer=True)
    finish(ax, "Two-qubit faults that cause the signature, nu", "Probability")


def x_against_y(diagnosis: Diagnosis, ax: Axes) -> None:
    """X against Y errors at the places where each has its own signature. Outliers are named.

    Args:
        diagnosis: From `diagnose`, with the table `xy`.
        ax: The axes to draw on.
    """
    table = columns_of(diagnosis, "xy")
    ax.errorbar(table["p_y"], table["p_x"], table["stderr_x"], table["stderr_y"], fmt=".", elinewidth=0.6, color="k")
    outliers = sorted(np.flatnonzero(table["outlier"]), key=lambda k: -abs(table["sigma"][k]))
    ax.plot(table["p_y"][outliers], table["p_x"][outliers], "o", ms=11, mfc="none", color=RED)
    labels = short_labels(table["qubit"])
    for k in outliers[:_MOST_NAMED]:
        point = (table["p_y"][k], table["p_x"][k])
        ax.annotate(labels[table["qubit"][k]], point, (8, 3), textcoords="offset points", color=RED)
    both = np.concatenate([table["p_x"], table["p_y"], [0, 1e-9]])
    limits = (1.2 * both.min(), 1.2 * both.max())
    ax.set(xlim=limits, ylim=limits)
    diagonal(ax)
    finish(ax, "Probability of Y", "Probability of X")


def t_prime(diagnosis: Diagnosis, ax: Axes) -> None:
    """Readout misclassification, averaged over auxiliary qubits, with and without the C class.

    Args:
        diagnosis: From `diagnose`, with the table `t_prime`.
        ax: The axes to draw on.
    """
    table = columns_of(diagnosis, "t_prime")
    for key, label, style, colour in (("without_c", "without C", "o-", "k"), ("with_c", "with C", "s-", PURPLE)):
        ax.errorbar(
            table["cycle"], table[key], table[f"stderr_{key}"], fmt=style, ms=4, lw=1, color=colour, label=label
        )
    ax.axhline(0, color=GREY, lw=0.8)
    ax.locator_params(axis="x", integer=True)
    finish(ax, "Cycle", "Probability of T'")
