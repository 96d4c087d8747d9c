"""Plots of a calibration."""

from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke

from demfit.lab.calibration.calibration import Calibrated
from demfit.lab.calibration.component_plots import (
    Columns,
)
from demfit.lab.calibration.forecast import Run
from demfit.lab.calibration.validation import Recovery
from demfit.noise.places import parts_of_entry
from demfit.report.style import BLUE, COLOURS, GREY, ORANGE, diagonal, finish, literal, pull_histogram, short_labels
from demfit.support.arrays import Bools, Floats, sum_by

_MOST_LABELLED_QUBITS = 60
_NAMED_GATES = 3
_UNCERTAIN = 0.25  # A standard error of more than this share of the value.
_COLOUR_MAP = "YlOrRd"
_OUTLINE = [withStroke(linewidth=2.5, foreground="white")]


@dataclass(frozen=True)
class Chip:
    """Where each used qubit is. Without coordinates in the circuit, a spring model lays out the gates."""

    names: list[str]
    position: Floats
    auxiliary: Bools
    gates: dict[str, list[int]]

    @staticmethod
    def of(calibrated: Calibrated) -> "Chip":
        model = calibrated.fit.model
        faults = model.noise_map.faults
        used = sorted({qubit for parameter in model.noise_map.parameters for qubit in parameter.qubits})
        pairs = {p.entry: p.qubits for p in model.noise_map.parameters if p.source.key == "p2_by_gate"}
        places = faults.circuit.get_final_qubit_coordinates()
        if not all(places.get(qubit) for qubit in used):
            import networkx

            graph = networkx.Graph(list(pairs.values()))
            graph.add_nodes_from(used)
            places = networkx.kamada_kawai_layout(graph)
        position = np.array([[*places[qubit], 0.0][:2] for qubit in used])
        index = {qubit: number for number, qubit in enumerate(used)}
        gates = {name: [index[qubit] for qubit in pair] for name, pair in pairs.items()}
        return Chip([faults.names[qubit] for qubit in used], position, model.auxiliary[used], gates)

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


def _both(ax: Axes, x: Floats, real: Floats, simulated: Floats) -> None:
    ax.plot(x, real, "o", ms=3.5, color=BLUE, label="real")
    ax.plot(x, simulated, color=ORANGE, label="simulated")


def event_counts(run: Run, ax: Axes) -> None:
    real, simulated = (side.histogram / side.shots for side in (run.experiment.statistics, run.statistics))
    seen = np.flatnonzero(real + simulated)
    _both(ax, seen.astype(np.float64), *(np.where(side[seen] > 0, side[seen], np.nan) for side in (real, simulated)))
    ax.set_yscale("log")
    finish(ax, "Detection events in a shot", "Share of shots")


def by_cycle(run: Run, ax: Axes) -> None:
    geometry = run.experiment.template.geometry or run.experiment.grid  # Numbered as on the page of a fit.
    cycles, cycle = np.unique(np.floor(geometry.cycle), return_inverse=True)
    means = [sum_by(cycle, side.rates) / np.bincount(cycle) for side in (run.experiment.statistics, run.statistics)]
    _both(ax, cycles.astype(np.float64), *means)
    ax.locator_params(axis="x", integer=True)
    finish(ax, "Cycle", "Mean detection")


def memory(run: Run, ax: Axes) -> None:
    real = run.experiment.statistics.covariance
    _both(ax, np.arange(1.0, len(real) + 1), real, run.statistics.covariance)
    ax.set_yscale("symlog", linthresh=1e-4, linscale=0.5)
    ax.set_ylim(min(1.5 * real.min(initial=0), 0), 2 * real.max(initial=1e-4))
    ax.locator_params(axis="x", integer=True)
    finish(ax, "Cycles apart", "Covariance on one stabilizer")


def detectors(runs: list[Run], ax: Axes) -> None:
    real = np.concatenate([run.experiment.statistics.rates for run in runs])
    ax.plot(real, np.concatenate([run.statistics.rates for run in runs]), ".", ms=3, alpha=0.6, color=BLUE)
    diagonal(ax)
    finish(ax, "Real detection rate", "Simulated detection rate")


def recovered(recovery: Recovery, ax: Axes) -> None:
    """Each parameter against its true value, on axes that are linear near zero."""
    keys = np.array([name.partition(".")[0] for name in recovery.names])
    for key, colour in zip(dict.fromkeys(keys.tolist()), COLOURS):
        own = keys == key
        ax.errorbar(
            recovery.true[own],
            recovery.value[own],
            recovery.stderr[own],
            fmt=".",
            elinewidth=0.6,
            color=colour,
            label=key,
        )
    ax.set_xscale("symlog", linthresh=1e-3, linscale=0.5)
    ax.set_yscale("symlog", linthresh=1e-3, linscale=0.5)
    ax.set_ylim(bottom=0)  # No rate is negative, though its error bar may reach there.
    diagonal(ax)
    finish(ax, "True value", "Recovered value")


def pulls(recovery: Recovery, ax: Axes) -> None:
    pull_histogram(recovery.pulls, ax, bins=24)
