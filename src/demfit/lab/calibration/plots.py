"""Plots of a calibration."""

from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke

from demfit.lab.calibration.component_plots import (
    Columns,
)
from demfit.noise.places import parts_of_entry
from demfit.report.style import BLUE, COLOURS, GREY, ORANGE, diagonal, finish, literal, pull_histogram, short_labels
from demfit.support.arrays import Bools, Floats

_MOST_LABELLED_QUBITS = 60
_NAMED_GATES = 3
_UNCERTAIN = 0.25  # A standard error of more than this share of the value.
_COLOUR_MAP = "YlOrRd"
_OUTLINE = [withStroke(linewidth=2.5, foreground="white")]


@dataclass(frozen=True)
class Chip:
    """Where each used qubit is, and the two ends of each gate."""

    names: list[str]
    position: Floats
    auxiliary: Bools
    gates: dict[str, list[int]]

    @staticmethod
    def of(qubits: Columns, gates: Columns) -> "Chip":
        index = {name: number for number, name in enumerate(qubits["name"])}
        ends = {name: [index[one], index[other]] for name, one, other in zip(*gates.values())}
        return Chip(qubits["name"], np.column_stack([qubits["x"], qubits["y"]]), np.array(qubits["auxiliary"]), ends)

    @property
    def scale(self) -> float:
        return min(1.0, (17 / len(self.names)) ** 0.5)


def _sizes(components: Columns, kind: str) -> dict[str, float]:
    rows = zip(components["kind"], components["name"], components["size"])
    return {name: 100 * size for row_kind, name, size in rows if row_kind == kind}


def _uncertain(components: Columns, kind: str) -> set[str]:
    rows = zip(components["kind"], components["name"], components["size"], components["stderr"])
    return {name for row_kind, name, size, stderr in rows if row_kind == kind and stderr > _UNCERTAIN * size}


def _draw_qubits(
    chip: Chip, ax: Axes, values: Floats, norm: Normalize | None = None, uncertain: Container[str] = ()
) -> Any:
    """A qubit without a value is white. Returns what a colour bar needs."""
    style = {"s": 420 * chip.scale**2, "edgecolors": GREY, "linewidths": 0.8, "clip_on": False}
    for marker, chosen in (("o", ~chip.auxiliary), ("s", chip.auxiliary)):
        x, y = chip.position[chosen].T
        ax.scatter(x, y, marker=marker, color="white", zorder=2, **style)  # type: ignore[arg-type]
        drawn = ax.scatter(x, y, marker=marker, c=values[chosen], cmap=_COLOUR_MAP, norm=norm, zorder=3, **style)  # type: ignore[arg-type]
        x, y = chip.position[chosen & [name in uncertain for name in chip.names]].T
        ax.scatter(x, y, marker=marker, facecolors="none", hatch="/////", zorder=3, **style)  # type: ignore[arg-type]
    if len(chip.names) <= _MOST_LABELLED_QUBITS:
        labels = short_labels(chip.names)
        for name, (x, y) in zip(chip.names, chip.position.tolist()):
            size = 3 + 5 * chip.scale
            ax.text(
                x, y, literal(labels[name]), ha="center", va="center", fontsize=size, path_effects=_OUTLINE, zorder=4
            )
    ax.margins(0.08)
    ax.set_aspect("equal", "datalim")
    ax.invert_yaxis()
    ax.set_axis_off()
    return drawn


def _segments(chip: Chip, names: list[str]) -> list[Floats]:
    return [chip.position[chip.gates[name]] for name in names]


def gate_map(chip: Chip, components: Columns, ax: Axes) -> None:
    """The error of each two-qubit gate."""
    errors = _sizes(components, "gate")
    norm = Normalize(0, max(errors.values(), default=1))
    segments = _segments(chip, list(errors))
    uncertain = _uncertain(components, "gate")
    widths = [(3 if name in uncertain else 9) * chip.scale for name in errors]
    ax.add_collection(LineCollection(segments, colors=GREY, linewidths=[width + 1 for width in widths]))
    lines = LineCollection(segments, array=list(errors.values()), cmap=_COLOUR_MAP, norm=norm, linewidths=widths)
    ax.add_collection(lines)
    arc = {"arrowstyle": "-", "connectionstyle": "arc3,rad=0.25", "linestyle": ":", "color": BLUE, "linewidth": 2}
    for kind, name, significant in zip(components["kind"], components["name"], components["significant"]):
        if kind == "crosstalk" and significant and (pair := parts_of_entry(name, chip.names)):
            first, second = (tuple(chip.position[chip.names.index(qubit)]) for qubit in pair)
            ax.annotate("", first, second, arrowprops=arc, zorder=1)
    for name in sorted(errors, key=errors.__getitem__, reverse=True)[:_NAMED_GATES]:
        x, y = chip.position[chip.gates[name]].mean(axis=0)
        ax.text(
            x,
            y,
            f"{errors[name]:.1f}",
            ha="center",
            va="center",
            fontsize=8,
            weight="bold",
            path_effects=_OUTLINE,
            zorder=5,
        )
    _draw_qubits(chip, ax, np.full(len(chip.names), np.nan))
    ax.figure.colorbar(lines, ax=ax, label="Gate error (%)")


def leak_map(chip: Chip, components: Columns, ax: Axes) -> None:
    """The leak rate of each qubit."""
    leaks = _sizes(components, "leakage")
    ax.add_collection(LineCollection(_segments(chip, list(chip.gates)), colors="#cccccc", linewidths=1))
    values = np.array([leaks.get(name, np.nan) for name in chip.names])
    drawn = _draw_qubits(chip, ax, values, Normalize(0, max(*leaks.values(), 1e-6)), _uncertain(components, "leakage"))
    ax.figure.colorbar(drawn, ax=ax, label="Leaks per cycle (%)")


def _both(ax: Axes, table: Columns, x: str, *, positive: bool = False) -> None:
    real, simulated = (np.array(table[key], float) for key in ("real", "simulated"))
    if positive:
        real[real <= 0], simulated[simulated <= 0] = np.nan, np.nan
    ax.plot(table[x], real, "o", ms=3.5, color=BLUE, label="real")
    ax.plot(table[x], simulated, color=ORANGE, label="simulated")
    ax.locator_params(axis="x", integer=True)


def event_counts(table: Columns, ax: Axes) -> None:
    _both(ax, table, "events", positive=True)
    ax.set_yscale("log")
    finish(ax, "Detection events in a shot", "Share of shots")


def by_cycle(table: Columns, ax: Axes) -> None:
    _both(ax, table, "cycle")
    finish(ax, "Cycle", "Mean detection")


def memory(table: Columns, ax: Axes) -> None:
    _both(ax, table, "separation")
    ax.set_yscale("symlog", linthresh=1e-4, linscale=0.5)
    ax.set_ylim(1.5 * np.min(table["real"], initial=0), 2 * np.max(table["real"], initial=1e-4))
    finish(ax, "Cycles apart", "Covariance on one stabilizer")


def detectors(table: Columns, ax: Axes) -> None:
    ax.plot(table["real"], table["simulated"], ".", ms=3, alpha=0.6, color=BLUE)
    diagonal(ax)
    finish(ax, "Real detection rate", "Simulated detection rate")


def recovered(table: Columns, ax: Axes) -> None:
    """Each parameter against its true value, on axes that are linear near zero."""
    keys = np.array([name.partition(".")[0] for name in table["name"]])
    for key, colour in zip(dict.fromkeys(keys.tolist()), COLOURS):
        true, value, stderr = (np.array(table[name])[keys == key] for name in ("true", "value", "stderr"))
        ax.errorbar(true, value, stderr, fmt=".", elinewidth=0.6, color=colour, label=key)
    ax.set_xscale("symlog", linthresh=1e-3, linscale=0.5)
    ax.set_yscale("symlog", linthresh=1e-3, linscale=0.5)
    ax.set_ylim(bottom=0)  # No rate is negative, though its error bar may reach there.
    diagonal(ax)
    finish(ax, "True value", "Recovered value")


def pulls(table: Columns, ax: Axes) -> None:
    pull_histogram(np.array(table["pull"]), ax, bins=24)
