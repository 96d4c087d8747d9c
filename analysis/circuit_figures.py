"""The layout, example signatures, the circuit diagram and the decoding graphs."""

import numpy as np
from matplotlib.axes import Axes

from analysis.canvas import BLUE, ORANGE, PURPLE, QUBIT_COLOUR, RED, Drawn, panels
from analysis.tables import Data, Row, column, device_label, where

_STABILIZERS = [f"{kind}{number}" for kind in "ZX" for number in range(1, 5)]


def _signature(ax: Axes, rows: list[Row], title: str, cycles: int = 2) -> None:
    """A grid of stabilizers and cycles, with the flipped detectors filled."""
    rows = [row for row in rows if row["stabilizer"]]
    start = min((row["cycle"] // 1 for row in rows), default=0)
    for y, name in enumerate(_STABILIZERS):
        offset = 0.5 if name[0] == "X" else 0.0  # X stabilizers are read half a cycle later.
        times = np.arange(cycles + 1) + offset
        ax.plot(times, [y] * len(times), "o", ms=4, color="#cccccc")
        flipped = column(where(rows, stabilizer=name), "cycle") - start
        ax.plot(flipped, [y] * len(flipped), "o", ms=8, color=QUBIT_COLOUR[name[0]])
    ax.set_yticks(range(8), _STABILIZERS, fontsize="x-small")
    ax.set_xticks(range(cycles + 1), ["m", *(f"m+{k}" for k in range(1, cycles + 1))], fontsize="x-small")
    ax.set(ylim=(7.7, -0.7), xlim=(-0.3, cycles + 0.8))
    ax.set_title(title, fontsize="small")


def layout(data: Data) -> Drawn:
    figure, [ax] = panels("The 17-qubit code and its logical operators", size=(5.2, 4.8))
    at = {row["qubit"]: np.array([row["x"], row["y"]]) for row in data["layout"]}
    gates = {(row["first"], row["last"]) for row in data["operations"] if row["gate"] == "CZ"}
    for name in _STABILIZERS:
        corners = [at[qubit] for auxiliary, qubit in gates if auxiliary == name]
        if len(corners) == 2:  # A stabilizer on the boundary is drawn as a triangle.
            corners.append(at[name])
        centre = np.mean(corners, axis=0)
        corners.sort(key=lambda point: float(np.arctan2(*(point - centre))))
        ax.fill(*np.transpose(corners), color=QUBIT_COLOUR[name[0]], alpha=0.2, lw=0)
    for label, end, offset in (("$Z_L$", "D3", (0.45, 0.1)), ("$X_L$", "D7", (-0.2, 0.75))):
        ax.plot(*np.transpose([at["D1"], at[end]]), "k", lw=2.5)
        ax.annotate(label, at[end] + offset)
    for name, (x, y) in at.items():
        ax.plot(x, y, "o", ms=23, color=QUBIT_COLOUR[name[0]])
        ax.text(x, y, name, color="white", ha="center", va="center", fontsize="small")
    ax.set(aspect="equal", xlim=(-0.6, 6.6), ylim=(6.6, -0.6))
    ax.axis("off")
    return figure, data["layout"]


def class_examples(data: Data) -> Drawn:
    names = list(dict.fromkeys(column(data["examples"], "class")))
    figure, axes = panels("A signature of each Pauli class", len(names), (1.9, 2.1), lines=2)
    for ax, name in zip(axes, names):
        _signature(ax, where(data["examples"], **{"class": name}), name)
    return figure, data["examples"]


def all_examples(data: Data) -> Drawn:
    faults = sorted(dict.fromkeys(column(data["faults"], "fault")), key=lambda fault: fault[0])
    figure, axes = panels("X and Z errors at every place in a Z parity map", len(faults), (2.4, 2.1), lines=4)
    for ax, fault in zip(axes, faults):
        rows = where(data["faults"], fault=fault)
        _signature(ax, rows, f"{fault}: {rows[0]['class']}")
    return figure, data["faults"]


def windows(data: Data) -> Drawn:
    figure, axes = panels("The C class: any subset of the filled detectors", 2, (5, 2.8))
    for ax, name in zip(axes, dict.fromkeys(column(data["windows"], "window"))):
        _signature(ax, where(data["windows"], window=name), f"Around {name}", 8)
    return figure, data["windows"]


def operations(data: Data) -> Drawn:
    figure, [ax] = panels("Four cycles on the logical + state", size=(15, 4.8))
    names = column(data["layout"], "qubit").tolist()
    ax.hlines(range(len(names)), -1, 60, color="#bbbbbb", lw=0.6, zorder=0)
    ax.set_yticks(range(len(names)), names)
    colours = {"R": "#999999", "H": QUBIT_COLOUR["Z"], "Y": ORANGE, "M": RED}
    for row in data["operations"]:
        first = names.index(row["first"])
        last = names.index(row["last"])
        if row["gate"] == "CZ":
            x = row["tick"] + 0.2 * (int(row["first"][1]) - 2.5)
            ax.plot([x, x], [first, last], ".-", color=PURPLE, lw=0.8, ms=5)
        else:
            box = {"boxstyle": "square,pad=0.15", "fc": colours[row["gate"]], "lw": 0}
            ax.text(
                row["tick"], first, row["gate"], color="white", fontsize="x-small", ha="center", va="center", bbox=box
            )
    ax.set(xlim=(-1, column(data["operations"], "tick").max() + 1), ylim=(len(names), -1))
    ax.set_xlabel("Layer. Y is the echo, and vertical lines are CZ gates.")
    return figure, data["operations"]


def graphs(data: Data) -> Drawn:
    figure, (left, right) = panels(
        f"One shot of eight cycles, X stabilizers ({device_label(data['nodes'])})", 2, (4.2, 5.4)
    )
    at = {row["detector"]: np.array([row["position"], row["cycle"]], float) for row in data["nodes"]}

    def line(row: Row, reach: float) -> np.ndarray:
        """Shape (2, points): an edge, or a stub of length `reach` towards one of the two boundaries."""
        start = at[row["first"]]
        if row["second"] >= 0:
            end = at[row["second"]]
        else:
            side = 1 if row["second"] == -1 else -1
            end = start + side * reach * np.array([1, 0.7])
        step = end - start
        t = np.linspace(0, 1, 12)[:, None]
        points = start + t * step
        if np.abs(step).max() > 1:  # A long edge bends around the nodes on its way.
            normal = step[::-1] * [1, -1]
            points += 0.3 * t * (1 - t) * normal
        return np.asarray(points.T)

    for row in data["matching_graph"]:
        left.plot(*line(row, 0.3), color="#444444", lw=0.2 + 70 * row["p"], solid_capstyle="butt")
    for row in data["syndrome_graph"]:
        if row["matched"] or row["weight"] < 12:
            style = {"color": RED, "zorder": 2} if row["matched"] else {"color": "#444444", "alpha": 0.3, "zorder": 1}
            right.plot(*line(row, 0.4), lw=0.6 * row["weight"], **style)  # type: ignore[arg-type]
    for row in data["nodes"]:
        for ax in (left, right) if row["fired"] else (left,):
            ax.plot(*at[row["detector"]], "o", ms=9, color=RED if row["fired"] else BLUE, mec="white", zorder=3)
    for ax, title in (
        (left, "Matching graph: thick is probable"),
        (right, "Syndrome graph: thin is probable; red is matched"),
    ):
        ax.set(xlim=(-0.7, 3.7), ylim=(0.4, 8.6), ylabel="Cycle", xlabel="Stubs lead to the two boundaries")
        ax.set_xticks(range(4), _STABILIZERS[4:])
        ax.set_title(title, fontsize="small")
    return figure, [
        {"graph": name} | row for name in ("nodes", "matching_graph", "syndrome_graph") for row in data[name]
    ]
