"""Fidelity, gamma, and the studies of correlated decoding."""

from itertools import product

import numpy as np
from matplotlib import colormaps

import demfit
from analysis.canvas import BLUE, GREEN, ORANGE, PURPLE, RED, SKY, Drawn, intervals, panels
from analysis.tables import Data, Row, column, device_label, error_change, score, where, with_interval


def improvements(rows: list[Row]) -> list[Row]:
    return [with_interval(row, "relative_improvement", score(row).relative_improvement) for row in rows]


def fidelity(data: Data) -> Drawn:
    rows = data["device_paper"]
    curves = [with_interval(row, "fidelity", demfit.fidelity(row["errors"], row["shots"])) for row in rows]
    gains = [with_interval(row, "gain", score(row).fidelity_gain) for row in where(rows, gamma=0.09)]
    figure, (left, right) = panels(f"The paper's decoder on logical 0 ({device_label(rows)})", 2)
    for gamma, colour, name in ((0.0, "k", "standard"), (0.09, RED, "gamma 0.09")):
        own = where(curves, gamma=gamma)
        fit = demfit.error_per_cycle(*(column(own, key).tolist() for key in ("rounds", "errors", "shots")))
        intervals(left, own, "rounds", "fidelity", color=colour, label=f"{name}: {fit:.4f} a cycle")
    left.set(xlabel="Cycles", ylabel="Logical fidelity")
    left.legend(frameon=False, fontsize="small")
    intervals(right, gains, "rounds", "gain", color=RED)
    right.axhline(0, color="k", lw=0.8)
    right.set(xlabel="Cycles", ylabel="Gain in fidelity, with paired 95% intervals")
    return figure, curves + gains


def _heat_map(rows: list[Row], key: str, label: str, title: str) -> Drawn:
    rows = improvements(rows)
    gammas, values = (np.unique(column(rows, name)).tolist() for name in ("gamma", key))
    grid = np.array(
        [[100 * where(rows, gamma=g, **{key: v})[0]["relative_improvement"] for g in gammas] for v in values]
    )
    figure, [ax] = panels(title, size=(6, 4.4))
    top = max(np.abs(grid).max(), 1e-9)
    image = ax.imshow(grid, origin="lower", aspect="auto", cmap="RdBu", vmin=-top, vmax=top)
    figure.colorbar(image, label="Relative improvement in fidelity (%)")
    helped = np.flatnonzero(grid.max(axis=1) > 0)
    ax.plot(grid.argmax(axis=1)[helped], helped, "o", color="white", mec="k", ms=4)
    ax.set_xticks(range(len(gammas)), [f"{gamma:g}" for gamma in gammas])
    ax.set_yticks(range(len(values)), [f"{value:g}" for value in values])
    ax.set(xlabel="Update strength gamma. A dot marks the best of each row.", ylabel=label)
    return figure, rows


def gamma_device(data: Data) -> Drawn:
    rows = data["device_correlated"]
    return _heat_map(rows, "rounds", "Cycles", f"Gamma by cycles, at the experiment's size ({device_label(rows)})")


def gamma_depolarizing(data: Data) -> Drawn:
    return _heat_map(data["depolarizing"], "rounds", "Cycles", "Gamma by cycles, depolarizing noise at p = 0.001")


def gamma_heterogeneous(data: Data) -> Drawn:
    return _heat_map(data["heterogeneous"], "delta", "Delta", "Gamma by the spread of the gates' rates, 16 cycles")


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
    figure.legend(*axes[-1].get_legend_handles_labels(), frameon=False, ncols=3, loc="outside lower center")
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
