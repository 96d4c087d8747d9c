"""What leakage does to the formula, and what a calibration recovers."""

import numpy as np

from analysis.canvas import BLUE, GREEN, ORANGE, PURPLE, Drawn, intervals, legend_below, panels
from analysis.tables import Data, column, where

_REJECTIONS = {"none": "no rejection", "both": "leaked runs rejected"}
_METHODS = {"formula": "#999999", "formula with C": PURPLE, "calibration": GREEN}
_KINDS = {
    "p2_by_gate": ("gate error", BLUE),
    "leak_by_qubit": ("leak rate", ORANGE),
    "seep_by_qubit": ("seepage", GREEN),
}
_USES_OF_FLAGS = {
    "rejection": ("reject every run with a flag", ORANGE),
    "no flags": ("ignore the flags, and discard the most doubtful", "#999999"),
    "flags": ("decode with flags, and discard the most doubtful", BLUE),
}
_BAR = 0.27


def classes(data: Data) -> Drawn:
    rows = data["leakage_classes"]
    figure, axes = panels("Classes under leakage, by method (simulated device)", 2, (4.6, 3.8))
    for ax, (reject, title) in zip(axes, _REJECTIONS.items()):
        for place, (method, colour) in enumerate(_METHODS.items()):
            own = where(rows, reject=reject, method=method)
            middles = np.arange(len(own))
            bars = ax.bar(middles + (place - 1) * _BAR, column(own, "ratio"), _BAR, color=colour, label=method)
            ax.bar_label(bars, fmt="%.2f", fontsize="small", padding=2)
        ax.axhline(1, color="k", lw=0.8, zorder=0)
        ax.set_xticks(middles, column(own, "class"))
        ax.set(title=title, xlabel="Class", ylabel="Total probability over the true one")
        ax.margins(y=0.1)
    legend_below(figure, axes[0], 3)
    return figure, rows


def recovered(data: Data) -> Drawn:
    rows = data["leakage_parameters"]
    figure, axes = panels("Calibrated against true parameters (simulated device)", 2, (4.6, 4.2))
    for ax, (reject, title) in zip(axes, _REJECTIONS.items()):
        for key, (label, colour) in _KINDS.items():
            own = where(rows, reject=reject, key=key)
            if own:
                true, value, stderr = (column(own, name) for name in ("true", "value", "stderr"))
                ax.errorbar(true, value, stderr, fmt=".", elinewidth=0.6, color=colour, label=label)
        limits = (column(rows, "true").min() / 3, column(rows, "true").max() * 3)
        ax.plot(limits, limits, color="grey", lw=0.8, zorder=0)
        ax.set(title=title, xlabel="True", ylabel="Calibrated", xscale="log", yscale="log", xlim=limits, ylim=limits)
        ax.legend(frameon=False)
    return figure, rows


def kept_runs(data: Data) -> Drawn:
    rows = data["flags"]
    figure, [ax] = panels("What to do with runs that leaked (simulated device)")
    for method, (label, colour) in _USES_OF_FLAGS.items():
        intervals(ax, where(rows, method=method), "kept", "error_per_round", 100, color=colour, label=label)
    ax.set(xlabel="Share of the runs that is kept", ylabel="Logical error per round, %", xlim=(0, 1.03))
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return figure, rows
