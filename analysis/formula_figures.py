"""Tests of the formula itself, and what its accuracy costs."""

import numpy as np

from analysis.canvas import BLUE, GREEN, RED, Drawn, panels
from analysis.tables import Data, Row, averaged, column, where


def channels(data: Data) -> Drawn:
    rows = data["channels"]
    figure, [ax] = panels("83 random channels on 12 nodes, 100,000 shots", size=(5.4, 4.4))
    true = column(rows, "p_true")
    found = column(rows, "p")
    ax.errorbar(true, found, column(rows, "stderr"), fmt="none", color="grey", lw=0.6)
    figure.colorbar(ax.scatter(true, found, c=column(rows, "weight"), s=16, zorder=3), ax=ax, label="Weight")
    ax.axline((0, 0), slope=1, color="k", lw=0.8)
    ax.locator_params(nbins=5)
    ax.set(xlabel="True probability", ylabel="Recovered probability")
    return figure, rows


def _table(rows: list[Row], title: str, headings: list[str]) -> Drawn:
    figure, [ax] = panels(title, size=(4.8, 2.2))
    cells = [[f"{value:.4f}" if isinstance(value, float) else value for value in row.values()] for row in rows]
    ax.table(cells, colLabels=headings, loc="center", edges="horizontal", cellLoc="center").scale(1, 1.2)
    ax.axis("off")
    return figure, rows


def three_node_moments(data: Data) -> Drawn:
    return _table(data["three_node_moments"], "Correlations of the three-node example", ["Nodes", "Correlation"])


def three_node_pairwise(data: Data) -> Drawn:
    return _table(
        data["three_node_pairwise"], "What the pairwise formulas infer from them", ["Nodes", "Inferred", "Error"]
    )


def drift(data: Data) -> Drawn:
    rows = where(data["drift"], p=0.05)
    figure, [ax] = panels("The false pair probability of a step in two rates, p = 0.05")
    square = column(rows, "epsilon") ** 2
    ax.plot(square, column(rows, "exact"), color=BLUE, label="exact moments")
    ax.errorbar(square, column(rows, "sampled"), column(rows, "stderr"), fmt="o", color=BLUE, label="sampled")
    ax.errorbar(
        square, column(rows, "corrected"), column(rows, "stderr"), fmt="s", color=GREEN, label="fitted within blocks"
    )
    ax.plot(square, square * 0.05**2, "k:", label=r"$\epsilon^2 p^2$, the limit of small p")
    ax.set(xlabel=r"$\epsilon^2$", ylabel="Probability of the pair")
    ax.legend(frameon=False)
    return figure, data["drift"]


def accuracy(data: Data) -> Drawn:
    rows = averaged(data["accuracy"], "method", "pool", "signatures", "shots")
    rows = [
        {key: value for key, value in row.items() if key != "repeat"}
        for row in sorted(rows, key=lambda row: row["shots"])
    ]
    figure, (left, right) = panels("The error of the Pauli signatures, under heterogeneous noise", 2)
    for (method, pool), colour in zip(dict.fromkeys((row["method"], row["pool"]) for row in rows), (RED, BLUE, GREEN)):
        pauli, with_c = (where(rows, method=method, pool=pool, signatures=name) for name in ("template", "correlated"))
        label = f"{method}, pooled" if pool == "cycles" else method
        shots = column(pauli, "shots")
        left.loglog(shots, column(pauli, "rms_error"), "o-", color=colour, label=label)
        right.semilogx(shots, column(with_c, "rms_error") / column(pauli, "rms_error"), "o-", color=colour)
        if method == "formula":  # Only its error falls as 1 / sqrt(shots).
            for row in pauli + with_c:
                row["shots_for_rms_1e-4"] = float(np.round(row["shots"] * (row["rms_error"] / 1e-4) ** 2, -3))
    left.set(xlabel="Shots", ylabel="RMS error")
    left.legend(frameon=False)
    right.axhline(1, color="grey", lw=0.8)
    right.set(xlabel="Shots", ylabel="RMS error with the C class over without")
    return figure, rows
