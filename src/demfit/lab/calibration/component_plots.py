"""Plots of the components of a calibration: their sizes, and what mending them would gain."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from demfit.report.style import COLOURS, GREY, finish, literal
from demfit.support.arrays import Floats, sum_by

Columns = dict[str, list[Any]]
_SHOWN_REPAIRS = 10
_KINDS = {
    "gate": "Two-qubit gates",
    "readout": "Auxiliary qubits",
    "idle": "Data qubits idling",
    "preparation": "Data reset and readout",
    "leakage": "Leakage",
    "episode": "Episodes",
    "crosstalk": "Crosstalk",
    "erasure": "Erasures",
    "drift": "Drift",
}


def _colour(kind: str) -> str:
    return (*COLOURS[:6], "#882255", "#44AA99", GREY)[list(_KINDS).index(kind)]


def _bars(ax: Axes, labels: list[str], values: Floats, errors: Floats, colours: list[str], title: str) -> None:
    ax.barh(np.arange(len(labels)), 100 * values, xerr=100 * errors, color=colours, error_kw={"linewidth": 1})
    ax.set_yticks(np.arange(len(labels)), labels, fontsize="small")
    ax.invert_yaxis()
    finish(ax, title, "")


def budget(components: Columns, ax: Axes) -> None:
    """The shares of the kinds of component, scaled to add up to the whole."""
    kinds = [kind for kind in _KINDS if kind in components["kind"]]  # Drift, which has no share, is the last.
    number = np.array([kinds.index(kind) for kind in components["kind"]])
    share = sum_by(number, np.array(components["share"]))
    stderr = np.sqrt(sum_by(number, np.array(components["share_stderr"]) ** 2))
    shown = [kind for kind in kinds if kind != "drift"]
    share, stderr = (own[: len(shown)] / abs(share.sum()) for own in (share, stderr))
    _bars(
        ax, [_KINDS[kind] for kind in shown], share, stderr, list(map(_colour, shown)), "Part of the logical error (%)"
    )


def repairs(components: Columns, ax: Axes) -> None:
    """The largest gains, coloured as in the budget."""
    kinds = components["kind"][:_SHOWN_REPAIRS]
    names = components["name"][:_SHOWN_REPAIRS]
    labels = [f"{kind} {literal(name[:24])}" for kind, name in zip(kinds, names)]
    gain, stderr = (np.array(components[key][:_SHOWN_REPAIRS]) for key in ("gain", "gain_stderr"))
    _bars(ax, labels, gain, stderr, list(map(_colour, kinds)), "Fewer logical errors (%)")
    for bar, kind, significant in zip(ax.patches, kinds, components["significant"]):
        bar.set(edgecolor=_colour(kind), fill=significant)
    for row in np.flatnonzero(np.isnan(gain)).tolist():
        ax.text(0, row, " gain not known", va="center", fontsize="small", color=GREY)


def largest(components: Columns, ax: Axes) -> None:
    """The worst two-qubit gates, for a device whose logical errors are unknown."""
    gates = [row for row, kind in enumerate(components["kind"]) if kind == "gate"]
    rows = sorted(gates, key=lambda row: -components["size"][row])[:_SHOWN_REPAIRS]
    size, stderr = (np.array(components[key])[rows] for key in ("size", "stderr"))
    labels = [literal(components["name"][row][:24]) for row in rows]
    _bars(ax, labels, size, stderr, [_colour("gate")], "Error of the worst gates (%)")
