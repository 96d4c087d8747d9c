"""Fidelity, gamma, and the studies of correlated decoding."""

from dataclasses import asdict
from functools import reduce
from itertools import product
from operator import add
from typing import Any

import numpy as np
from matplotlib import colormaps

import demfit
from analysis.canvas import BLUE, GREEN, ORANGE, PURPLE, RED, SKY, Drawn, intervals, legend_below, panels
from analysis.tables import (
    Data,
    Row,
    column,
    device_label,
    device_scores,
    error_change,
    paper_gamma,
    scans,
    score,
    where,
    with_interval,
)
from experiments.readings import TITLES


def improvements(rows: list[Row]) -> list[Row]:
    return [with_interval(row, "relative_improvement", score(row).relative_improvement) for row in rows]


def fidelity(data: Data) -> Drawn:
    rows = [row for row in data["device_paper"] if row["gamma"] in (0, 0.09)]
    curves = [with_interval(row, "fidelity", demfit.fidelity(row["errors"], row["shots"])) for row in rows]
    gains = [with_interval(row, "gain", score(row).fidelity_gain) for row in where(rows, gamma=0.09)]
    figure, [left] = panels(f"The paper's decoder on logical 0 ({device_label(rows)})", size=(6.2, 4.6))
    right = left.inset_axes((0.6, 0.62, 0.38, 0.36))
    for gamma, colour, name in ((0.0, "k", "standard"), (0.09, RED, "gamma 0.09")):
        own = where(curves, gamma=gamma)
        fit = demfit.error_per_cycle(*(column(own, key).tolist() for key in ("rounds", "errors", "shots")))
        intervals(left, own, "rounds", "fidelity", color=colour, label=f"{name}: {fit:.4f} a cycle")
    left.set(xlabel="Cycles", ylabel="Logical fidelity")
    left.legend(frameon=False, fontsize="small", loc="lower left")
    intervals(right, gains, "rounds", "gain", color=RED)
    right.axhline(0, color="k", lw=0.8)
    right.set(xlabel="Cycles", ylabel="Gain in fidelity")
    left.locator_params(axis="x", integer=True)
    right.locator_params(axis="x", integer=True)
    right.tick_params(labelsize="small")
    for row in curves:
        gain = score(row).fidelity_gain
        row |= {"gain": gain.value, "gain_low": gain.low, "gain_high": gain.high}
    return figure, curves


def _heat_map(rows: list[Row], key: str, label: str, title: str) -> Drawn:
    """Over the rounds, a line marks the largest gamma that improves at each."""
    rows = improvements(rows)
    gammas, values = (np.unique(column(rows, name)).tolist() for name in ("gamma", key))
    grid = np.full((len(values), len(gammas)), np.nan)
    for row in rows:
        grid[values.index(row[key]), gammas.index(row["gamma"])] = 100 * row["relative_improvement"]
    decoders = " and ".join(sorted({row.get("decoder", "correlated") for row in rows}))
    figure, [ax] = panels(f"{title}\nDecoder: {decoders}", size=(6.8, 4.6))
    top = max(np.nanmax(np.abs(grid)), 1e-9)
    image = ax.imshow(grid, origin="lower", aspect="auto", cmap="RdBu", vmin=-top, vmax=top)
    figure.colorbar(image, ax=ax, label="Relative improvement in fidelity (%)")
    helped = np.flatnonzero(np.nanmax(grid, axis=1) > 0)
    ax.plot(np.nanargmax(grid, axis=1)[helped], helped, "o", color="white", mec="k", ms=4, label="best of its row")
    ax.plot(*np.nonzero(grid.T < 0), "x", color=RED, ms=4, label="worse than plain matching")
    if key == "rounds":
        ax.axvline(gammas.index(paper_gamma(rows).value), color="k", lw=1, ls="--", label="the paper's rule")
    ax.set_xticks(range(len(gammas)), [f"{gamma:g}" for gamma in gammas], rotation=90 * (len(gammas) > 11))
    ax.set_yticks(range(len(values)), [f"{value:g}" for value in values])
    ax.set(xlabel="Update strength gamma", ylabel=label)
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower left", bbox_to_anchor=(-0.1, 1), columnspacing=1)
    return figure, rows


def gamma_device(data: Data) -> Drawn:
    rows = device_scores(data)
    return _heat_map(rows, "rounds", "Cycles", f"Gamma by cycles ({device_label(rows)})")


def gamma_depolarizing(data: Data) -> Drawn:
    return _heat_map(data["depolarizing"], "rounds", "Cycles", "Gamma by cycles, depolarizing noise at p = 0.001")


def gamma_heterogeneous(data: Data) -> Drawn:
    return _heat_map(data["heterogeneous"], "delta", "Delta", "Gamma by the spread of the gates' rates, 16 cycles")


def readings(data: Data) -> Drawn:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    keys = ("device", "times_the_shots", "negative", "combine", "correlate")
    for row in sorted(data["readings"], key=lambda row: list(TITLES.values()).index(row["device"])):
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    rows = []
    for settings, own in groups.items():
        together = reduce(add, scans(own))
        rule, pooled = paper_gamma(own), together.best
        figures = {"paper_gamma": rule, "pooled_gamma": pooled}
        figures["change_at_0.09"] = error_change(asdict(together[0.09]))
        figures["change_at_pooled"] = error_change(asdict(together[pooled.value]))
        rows.append(dict(zip(keys, settings)))
        for name, interval in figures.items():
            rows[-1] |= {name: interval.value, f"{name}_low": interval.low, f"{name}_high": interval.high}

    figure, (left, right) = panels("What lowers gamma? (simulated devices)", 2, (5.8, 1.2 + 0.24 * len(rows)))
    for ax, name, factor, shift, colour, label in (
        (left, "paper_gamma", 1, -0.15, "k", "the paper's rule"),
        (left, "pooled_gamma", 1, 0.15, BLUE, "fewest errors"),
        (right, "change_at_0.09", 100, -0.15, RED, "at gamma 0.09"),
        (right, "change_at_pooled", 100, 0.15, BLUE, "at the gamma with the fewest"),
    ):
        value, low, high = (factor * column(rows, name + end) for end in ("", "_low", "_high"))
        places = np.arange(len(rows)) + shift
        ax.errorbar(value, places, xerr=(value - low, high - value), fmt="o", ms=4, lw=1, color=colour, label=label)
        ax.set_ylim(len(rows) - 0.5, -0.5)
        ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    labels = ["{device}, {times_the_shots}x shots: {negative}, {combine}, {correlate}".format(**row) for row in rows]
    left.set_yticks(range(len(rows)), labels, fontsize="small")
    left.axvline(0.09, color=RED, lw=0.8, zorder=0)
    left.set(xlabel="Gamma. The line is the paper's 0.09.")
    right.axvline(0, color="grey", lw=0.8)
    right.set(xlabel="Change in logical errors (%)", yticks=[])
    return figure, rows


def small_gamma(data: Data) -> Drawn:
    rows = [with_interval(row, "error_change", error_change(row)) for row in data["small_gamma"]]
    devices = list(dict.fromkeys(row["device"] for row in rows))
    sources = list(dict.fromkeys(row["source"] for row in rows))
    colours = dict(zip(dict.fromkeys(row["condition"] for row in rows), ("k", PURPLE, GREEN, ORANGE, BLUE, SKY)))
    figure, axes = panels(
        "Logical errors against plain matching", len(devices) * len(sources), (3.6, 3.2), len(sources)
    )
    for ax, (source, device) in zip(axes, product(sources, devices)):
        ax.sharey(axes[len(devices) * sources.index(source)])
        for condition, colour in colours.items():
            own = where(rows, device=device, source=source, condition=condition)
            if own:
                intervals(ax, own, "gamma", "error_change", 100, color=colour, label=condition)
        ax.axhline(0, color="grey", lw=0.8)
        ax.set(xlabel="Update strength gamma", ylabel="More errors (%)", title=f"{device}, {source}")
    legend_below(figure, axes[-1], 3)
    return figure, rows


def large_gamma(data: Data) -> Drawn:
    rows = [with_interval(row, "error_change", error_change(row)) for row in data["large_gamma"]]
    figure, axes = panels("Logical errors relative to gamma 0.8, by the shots of the calibration", 2)
    sizes = sorted(set(column(rows, "calibration")), key=lambda size: float(size.replace("exact", "inf")))
    for ax, noise in zip(axes, ("uniform", "depolarizing")):
        for size, colour in zip(sizes, colormaps["viridis"](np.linspace(0.9, 0, len(sizes)))):
            label = f"{int(size):,}" if size.isdigit() else size
            intervals(
                ax, where(rows, noise=noise, calibration=size), "gamma", "error_change", 100, color=colour, label=label
            )
        ax.axhline(0, color="grey", lw=0.8)
        ax.set(xlabel="Update strength gamma", ylabel="More errors (%)", title=f"{noise} noise")
    axes[0].legend(frameon=False)
    return figure, rows


def distance(data: Data) -> Drawn:
    rows = [with_interval(row, "error_change", error_change(row)) for row in data["distance"]]
    figure, axes = panels("Correlated against plain matching, by distance", 2, (4.8, 3.8))
    for ax, noise in zip(axes, ("uniform", "depolarizing")):
        for gamma, colour in ((0.09, BLUE), (0.8, RED)):
            intervals(
                ax,
                where(rows, noise=noise, gamma=gamma),
                "distance",
                "error_change",
                100,
                color=colour,
                label=f"gamma {gamma}",
            )
        ax.axhline(0, color="grey", lw=0.8)
        ax.set(xlabel="Distance", ylabel="Change in logical errors (%)", xticks=[3, 5, 7], title=f"{noise} noise")
    axes[0].legend(frameon=False)
    return figure, rows
