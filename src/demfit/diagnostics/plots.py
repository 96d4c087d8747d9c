"""The plots of a diagnosis. Each draws one of its tables."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter
from numpy.typing import NDArray

from demfit.diagnostics.findings import Diagnosed, FindingKind
from demfit.report.style import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    diagonal,
    finish,
    literal,
    new_axes,
    power_of_ten,
    short_labels,
)
from demfit.support.arrays import Floats
from demfit.support.errors import InputError, plural, suggest

# --- A diagnosis's tables, as the plots read them.


def columns_of(diagnosis: Diagnosed, name: str) -> dict[str, NDArray[Any]]:
    """One table's columns as arrays. If it was left out, the error says why."""
    if name not in diagnosis.tables:
        reasons = " ".join(diagnosis.notes)
        raise InputError(f"This diagnosis has no table {name!r}. {reasons} {suggest(name, diagnosis.tables)}")
    return {key: np.asarray(column) for key, column in diagnosis.tables[name].items()}


def has_template_rates(table: dict[str, NDArray[Any]]) -> bool:
    """Whether `p_template` is worth showing. A circuit without noise has only placeholders there."""
    return not np.any(table.get("placeholder", False))


# --- Plots of detection events in space and time. Each draws one table of a diagnosis.


_MOST_LABELS = 26  # On one axis.
_MOST_CHIP_LABELS = 50


def _stabilizers(diagnosis: Diagnosed) -> list[str]:
    return list(dict.fromkeys(columns_of(diagnosis, "detection")["stabilizer"].tolist()))


def _ticks(names: list[str]) -> tuple[range, list[str]]:
    step = math.ceil(len(names) / _MOST_LABELS)
    labels = short_labels(names)
    return range(0, len(names), step), [labels[name] for name in names[::step]]


def detection(diagnosis: Diagnosed, ax: Axes | None = None) -> Axes:
    """The mean of each detector: curves for up to eight stabilizers, and a heat map for more.

    Args:
        diagnosis: From `diagnose`, with the table `detection`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    table = columns_of(diagnosis, "detection")
    names = _stabilizers(diagnosis)
    if len(names) <= len(COLOURS):
        labels = short_labels(names)
        for name, colour in zip(names, COLOURS):
            own = table["stabilizer"] == name
            ax.plot(table["cycle"][own], table["rate"][own], ".-", ms=4, lw=1, color=colour, label=labels[name])
        ax.set_ylim(0, 1.3 * np.nanmax(table["rate"]) + 1e-9)
        finish(ax, "Cycle", "Mean detection", columns=4)
        return ax
    cycle = np.floor(table["cycle"]).astype(int)
    row = {name: k for k, name in enumerate(names)}
    grid = np.full((len(names), np.ptp(cycle) + 1), np.nan)
    grid[[row[name] for name in table["stabilizer"]], cycle - cycle.min()] = table["rate"]
    extent = (cycle.min() - 0.5, cycle.max() + 0.5, len(names) - 0.5, -0.5)
    ax.figure.colorbar(
        ax.imshow(grid, aspect="auto", extent=extent, interpolation="nearest"), ax=ax, label="Mean detection"
    )
    ax.set_yticks(*_ticks(names), fontsize="x-small")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Cycle", ylabel="Stabilizer")
    return ax


def covariance(diagnosis: Diagnosed, ax: Axes | None = None, *, separation: float = 0.0) -> Axes:
    """The covariance between stabilizers `separation` cycles apart. All separations share one scale.

    Args:
        diagnosis: From `diagnose`, with the table `covariance`.
        ax: The axes to draw on. By default those of a new figure.
        separation: In cycles, one of those in the table.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    table = columns_of(diagnosis, "covariance")
    names = _stabilizers(diagnosis)
    chosen = table["separation"] == separation
    if not chosen.any():
        raise InputError(f"No detectors are {separation} cycles apart. Choose from {np.unique(table['separation'])}.")
    index = {name: k for k, name in enumerate(names)}
    rows = [index[name] for name in table["earlier"][chosen]]
    columns = [index[name] for name in table["later"][chosen]]
    grid = np.full((len(names),) * 2, np.nan)
    grid[rows, columns] = table["covariance"][chosen]
    if separation == 0:
        grid[columns, rows] = table["covariance"][chosen]
    top = max(np.abs(table["covariance"]).max(), 1e-9)
    norm = SymLogNorm(10 ** np.floor(np.log10(top / 10)), vmin=-top, vmax=top)
    ax.set_facecolor("#dddddd")
    ax.figure.colorbar(
        ax.imshow(grid, cmap="RdBu_r", norm=norm), ax=ax, label="Covariance", format=FuncFormatter(power_of_ten)
    )
    size = "small" if len(names) <= 12 else "xx-small"
    ax.set_xticks(*_ticks(names), fontsize=size, rotation=90 if max(map(len, names)) > 2 else 0)
    ax.set_yticks(*_ticks(names), fontsize=size)
    ax.set(xlabel=f"Stabilizer, {separation:g} {plural('cycle', separation)} later", ylabel="Stabilizer")
    return ax


def _arcs(ends: Floats) -> list[Floats]:
    """Edges longer than the shortest bend, so that they don't seem to end at a stabilizer on their way."""
    step = ends[:, 1] - ends[:, 0]
    length = np.hypot(*step.T)
    is_long = length > 1.2 * length.min(initial=np.inf)
    sideways = step[:, ::-1] * [1, -1]
    bend = np.where(is_long[:, None], 0.6 * sideways, 0.0)
    t = np.linspace(0, 1, 12)[:, None]
    return list(ends[:, :1] + t * step[:, None] + t * (1 - t) * bend[:, None])


def chip(diagnosis: Diagnosed, ax: Axes | None = None) -> Axes:
    """Lines are matching edges between stabilizers, and dots are edges in time, by probability a cycle.

    Args:
        diagnosis: From `diagnose`, with the table `chip`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    table = columns_of(diagnosis, "chip")
    p = table["p"]
    in_time = table["first"] == table["second"]
    ends = np.stack([table[key] for key in ("x0", "y0", "x1", "y1")], axis=1).reshape(-1, 2, 2)
    labels = dict(zip([*table["first"], *table["second"]], [*ends[:, 0], *ends[:, 1]]))
    norm = Normalize(0, p.max())
    size = min(1, (12 / len(labels)) ** 0.5)  # Marks shrink on a chip of over twelve stabilizers.
    lines = LineCollection(
        _arcs(ends[~in_time]), array=p[~in_time], norm=norm, linewidths=size * (1 + 9 * p[~in_time] / p.max())
    )
    ax.add_collection(lines)
    x, y = np.transpose(list(labels.values()))
    ax.scatter(x, y, s=330 * size**2, color="white", edgecolors=GREY, zorder=2)
    ax.scatter(
        ends[in_time, 0, 0], ends[in_time, 0, 1], s=330 * size**2, c=p[in_time], norm=norm, edgecolors="white", zorder=3
    )
    short = short_labels([*_stabilizers(diagnosis), *labels])
    for name, place in labels.items():
        if len(labels) <= _MOST_CHIP_LABELS and not name.startswith("("):  # The axes already show coordinates.
            label = ax.annotate(short[name], place, (-11 * size, 8 * size), textcoords="offset points", ha="right")
            label.set(fontsize="small", path_effects=[withStroke(linewidth=2.5, foreground="white")])
    ax.figure.colorbar(lines, ax=ax, label="Edge probability per cycle")
    ax.margins(0.12)
    ax.set_aspect("equal", "datalim")
    ax.invert_yaxis()
    finish(ax, "x", "y")
    return ax


def decay(diagnosis: Diagnosed, ax: Axes | None = None) -> Axes:
    """Covariance on one stabilizer against separation, in the same shot and across consecutive shots.

    Args:
        diagnosis: From `diagnose`, with the table `decay`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    table = columns_of(diagnosis, "decay")
    lags = table["separation"]
    fitted = table["fit"][np.isfinite(table["fit"])]
    ax.errorbar(lags, table["covariance"], table["stderr"], fmt="o", ms=4, color=BLUE, label="same shot")
    ax.plot(lags, table["across_shots"], "x", color=ORANGE, label="next shot (drift alone)")
    if len(fitted) > 1:
        ax.plot(lags, table["fit"], "k", lw=1, label=f"fit: {fitted[1] / fitted[0]:.2f} a cycle")
    ax.axhline(0, color=GREY, lw=0.8)
    ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(max(2 * np.median(table["stderr"]), 1e-9))), linscale=0.5)
    ax.yaxis.set_major_formatter(power_of_ten)
    ax.set_ylim(top=2.5 * max(table["covariance"].max(), table["stderr"].max(), 1e-9))
    ax.locator_params(axis="x", integer=True)
    finish(ax, "Separation in cycles", "Covariance on one stabilizer")
    return ax


def drift(diagnosis: Diagnosed, ax: Axes | None = None) -> Axes:
    """Events per shot, and the formula's totals, in each block of shots, relative to their means.

    Args:
        diagnosis: From `diagnose`, with the table `blocks`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    table = columns_of(diagnosis, "blocks")
    middle = table["first_shot"] + table["shots"] / 2
    mean = max(table["events_per_shot"].mean(), 1e-300)
    for key, weight, colour in zip(("p_1", "p_2", "p_3_up"), ("1", "2", "3+"), COLOURS[1:]):
        values = table[key]
        noise = np.std(np.diff(values, prepend=values[0]))
        if np.isfinite(values).all() and values.mean() > 3 * noise:
            ax.plot(middle, values / values.mean(), lw=0.7, color=colour, alpha=0.7, label=f"total p, weight {weight}")
    ax.errorbar(
        middle, table["events_per_shot"] / mean, table["stderr"] / mean, fmt="o", ms=3, color=BLUE, label="events"
    )
    ax.margins(y=0.35)
    ax.locator_params(axis="x", nbins=5)
    finish(ax, "Shot", "Relative to the mean", columns=2)
    return ax


def event_counts(diagnosis: Diagnosed, ax: Axes | None = None) -> Axes:
    """The distribution of events per shot, observed and as the fitted model predicts it.

    Args:
        diagnosis: From `diagnose`, with the table `event_counts`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    table = columns_of(diagnosis, "event_counts")
    observed = np.where(table["observed"] > 0, table["observed"], np.nan)
    predicted = np.where(table["predicted"] > 0, table["predicted"], np.nan)
    ax.plot(table["events"], observed, ".", color=BLUE, label="observed")
    ax.plot(table["events"], predicted, color=ORANGE, label="fitted model")
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter(power_of_ten)
    finish(ax, "Detection events in a shot", "Share of shots")
    return ax


# --- Plots of the fitted probabilities. Each draws one table of a diagnosis.


_MOST_NAMED = 6


def _down_to_zero(p: Floats, stderr: Floats) -> Floats:
    """Shape (2, values): error bars that reach no negative probability."""
    return np.array([np.clip(p, 0, stderr), stderr])


def classes(diagnosis: Diagnosed, ax: Axes | None = None) -> Axes:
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


def nu(diagnosis: Diagnosed, ax: Axes | None = None) -> Axes:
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


def x_against_y(diagnosis: Diagnosed, ax: Axes | None = None) -> Axes:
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


def t_prime(diagnosis: Diagnosed, ax: Axes | None = None) -> Axes:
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


# --- The plot of the drift that a fit has removed.


def rate_history(table: dict[str, list[Any]], ax: Axes) -> None:
    """The error rates in each block of shots, as a factor on their mean."""
    places = list(dict.fromkeys(table["place"]))
    edges = np.union1d(table["first_shot"], table["end_shot"])
    for rank, (place, colour) in enumerate(zip(places, COLOURS)):
        factors = np.array(table["factor"])[np.array(table["place"]) == place]
        ax.stairs(factors, edges, baseline=None, color=colour, label=literal(place), zorder=3 - rank / 10)
    ax.axhline(1, color=GREY, linewidth=0.8)
    ax.margins(y=0.25)
    ax.locator_params(axis="x", nbins=5)
    finish(ax, "Shot", "Error rates over their mean", columns=len(places))


_PLOT_OF_FINDING = {
    FindingKind.DRIFT.value: "blocks",
    FindingKind.BURST.value: "blocks",
    FindingKind.LONG_TIME_CORRELATION.value: "decay",
    FindingKind.XY_IMBALANCE.value: "xy",
    FindingKind.OVERDISPERSION.value: "event_counts",
}
_PLOT_OF_TABLE = {
    "blocks": drift,
    "decay": decay,
    "xy": x_against_y,
    "event_counts": event_counts,
    "detection": detection,
}


def main_plot(diagnosis: Diagnosed) -> Callable[[Axes], object] | None:
    """The plot that shows the largest cause. Without one, each detector's rate."""
    wanted = [_PLOT_OF_FINDING.get(finding.kind, "") for finding in diagnosis.findings[:1]]
    tables = [name for name in (*wanted, "detection", "event_counts") if name in diagnosis.tables]
    return partial(_PLOT_OF_TABLE[tables[0]], diagnosis) if tables else None
