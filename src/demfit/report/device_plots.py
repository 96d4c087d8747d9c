"""Plots of detection events in space and time. Each draws one table of a diagnosis."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter

from demfit.diagnostics.diagnosis import Diagnosis
from demfit.diagnostics.phrases import plural
from demfit.report.columns import columns_of
from demfit.report.style import BLUE, COLOURS, GREY, ORANGE, finish, new_axes, power_of_ten, short_labels
from demfit.support.arrays import Floats
from demfit.support.errors import InputError

_MOST_LABELS = 26  # On one axis.
_MOST_CHIP_LABELS = 50


def _stabilizers(diagnosis: Diagnosis) -> list[str]:
    return list(dict.fromkeys(columns_of(diagnosis, "detection")["stabilizer"].tolist()))


def _ticks(names: list[str]) -> tuple[range, list[str]]:
    step = math.ceil(len(names) / _MOST_LABELS)
    labels = short_labels(names)
    return range(0, len(names), step), [labels[name] for name in names[::step]]


def detection(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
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


def covariance(diagnosis: Diagnosis, ax: Axes | None = None, *, separation: float = 0.0) -> Axes:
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


def chip(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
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


def decay(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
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


def drift(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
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


def event_counts(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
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
