"""Covariances, classes and long-time correlations of the device. The two bases are averaged."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import curve_fit

import demfit
from analysis.canvas import BLUE, PURPLE, RED, Drawn, legend_below, panels
from analysis.tables import Data, Row, averaged, column, columns, device_label, where


class DecayFit(NamedTuple):
    """covariance = amplitude * per_cycle ** separation. `rows` are the covariances, with a column `fit`."""

    rows: list[Row]
    amplitude: float
    per_cycle: demfit.Interval


def _diagnosis(**tables: list[Row]) -> demfit.Diagnosis:
    return demfit.Diagnosis((), {name: columns(rows) for name, rows in tables.items()}, ())


def _bar(row: Row) -> float:
    """The paper's error bar, which is a spread. A folder without a choice of device has only standard errors."""
    return float(row["spread" if "spread" in row else "stderr"])


def _both(data: Data, name: str, *keys: str) -> tuple[list[Row], list[Row]]:
    device, uniform = (
        [row | {"model": model} for row in averaged(data[f"{model}_{name}"], *keys)] for model in ("device", "uniform")
    )
    return device, uniform


def detection(data: Data) -> Drawn:
    rows = data["device_detection"]
    bases = [basis for basis in "ZX" if where(rows, basis=basis)]
    figure, axes = panels(f"Mean detection by cycle ({device_label(rows)})", len(bases))
    for ax, basis in zip(axes, bases):
        demfit.plots.detection(
            _diagnosis(detection=sorted(where(rows, basis=basis), key=lambda row: row["stabilizer"])), ax
        )
        ax.set_title(f"{basis} basis", fontsize="small")
    return figure, rows


def covariances(data: Data) -> Drawn:
    same_order = [
        row | dict(zip(("earlier", "later"), sorted((row["earlier"], row["later"])))) if row["separation"] == 0 else row
        for row in data["device_covariance"]
    ]
    rows = averaged(same_order, "separation", "earlier", "later")
    separations = sorted({row["separation"] for row in rows if row["separation"] <= 2})
    title = f"Covariance by time separation ({device_label(rows)})"
    figure, axes = panels(title, len(separations), (4.2, 3.3), lines=2)
    for ax, separation in zip(axes, separations):
        demfit.plots.covariance(
            _diagnosis(covariance=rows, detection=data["device_detection"]), ax, separation=separation
        )
    return figure, rows


def classes(data: Data) -> Drawn:
    device, uniform = _both(data, "classes", "class")
    figure, [ax] = panels("Total probability per cycle of each class", size=(7, 4))
    ax.bar(
        column(device, "class"),
        column(device, "p"),
        yerr=[_bar(row) for row in device],
        color="#bbbbbb",
        label=device_label(device),
    )
    ax.bar(column(uniform, "class"), column(uniform, "p"), fill=False, edgecolor=BLUE, label="uniform model")
    for row in device:
        top = max(row["p"] + _bar(row), *column(where(uniform, **{"class": row["class"]}), "p"), 0)
        ax.annotate(
            str(row["signatures"]),
            (row["class"], top),
            (0, 2),
            textcoords="offset points",
            ha="center",
            fontsize="small",
        )
    ax.set(xlabel="Class, under its number of signatures", ylabel="Probability")
    ax.legend(frameon=False)
    return figure, device + uniform


def against_nu(data: Data) -> Drawn:
    device, uniform = _both(data, "nu", "signature")
    figure, [ax] = panels("Probability against the number of faults that cause it")
    for rows, shift, colour, label in (
        (device, -0.1, "k", device_label(device)),
        (uniform, 0.1, BLUE, "uniform model"),
    ):
        ax.errorbar(
            column(rows, "nu") + shift,
            column(rows, "p"),
            column(rows, "stderr"),
            fmt=".",
            elinewidth=0.5,
            color=colour,
            label=label,
        )
    nu = column(uniform, "nu")
    ax.axline((0, 0), slope=nu @ column(uniform, "p") / (nu @ nu), color=BLUE, lw=0.8)
    ax.set(xlabel="Two-qubit faults that cause the signature, nu", ylabel="Probability")
    ax.legend(frameon=False)
    return figure, device + uniform


def x_against_y(data: Data) -> Drawn:
    device, uniform = _both(data, "xy", "qubit", "place")
    figure, [ax] = panels("X against Y errors, place by place", size=(5, 4.4))
    for rows, colour, label in ((device, "k", device_label(device)), (uniform, BLUE, "uniform model")):
        x, y, x_error, y_error = (column(rows, key) for key in ("p_y", "p_x", "stderr_y", "stderr_x"))
        ax.errorbar(x, y, y_error, x_error, fmt=".", color=colour, elinewidth=0.7, label=label)
    for row in device:
        if abs(row["p_x"] - row["p_y"]) > 4 * np.hypot(row["stderr_x"], row["stderr_y"]):
            ax.plot(row["p_y"], row["p_x"], "o", ms=14, mfc="none", color=RED)
            ax.annotate(row["qubit"], (row["p_y"], row["p_x"]), (-26, 0), textcoords="offset points", color=RED)
    ax.axline((0, 0), slope=1, color="grey", lw=0.8)
    ax.set(xlabel="Probability of Y", ylabel="Probability of X")
    ax.legend(frameon=False, loc="lower right")
    return figure, device + uniform


def decay_fit(data: Data) -> DecayFit:
    """Fits the separations over two cycles, which no single Pauli error reaches."""
    rows = averaged(data["device_decay"], "separation")
    lag, covariance, stderr = (column(rows[2:], key) for key in ("separation", "covariance", "stderr"))
    best, errors = curve_fit(
        lambda n, a, r: a * r**n, lag, covariance, (0.002, 0.8), stderr, absolute_sigma=True, bounds=(0, (1, 1.5))
    )
    amplitude, per_cycle = best
    for row in rows:
        row["fit"] = amplitude * per_cycle ** row["separation"] if row["separation"] > 2 else np.nan
    return DecayFit(rows, amplitude, demfit.Interval.around(per_cycle, errors[1, 1] ** 0.5))


def decay(data: Data) -> Drawn:
    rows, _, per_cycle = decay_fit(data)
    figure, [ax] = panels(f"Covariance on one auxiliary qubit ({device_label(rows)})")
    separation = column(rows, "separation")
    ax.errorbar(separation, column(rows, "covariance"), [_bar(row) for row in rows], fmt="o", ms=4, color=BLUE)
    ax.plot(separation, column(rows, "fit"), "k", lw=1, label=f"fit: {per_cycle:.2f} a cycle")
    ax.set(xlabel="Separation in cycles", ylabel="Covariance", yscale="log")
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return figure, rows


def t_prime_by_cycle(data: Data) -> Drawn:
    rows = [row | {"cycles_to_end": 16 - row["cycle"]} for row in averaged(data["t_prime"], "reject", "cycle")]
    figure, [ax] = panels("T' by cycle", size=(6.6, 5.2))
    for reject, text in (("both", "data qubits' leakage rejected"), ("auxiliary", "not rejected")):
        for key, marker, colour, name in (("without_c", "o", "k", "without C"), ("with_c", "s", PURPLE, "with C")):
            x, y, error = (column(where(rows, reject=reject), k) for k in ("cycles_to_end", key, f"stderr_{key}"))
            ax.errorbar(
                x,
                y,
                error,
                fmt=marker,
                color=colour,
                mfc=colour if reject == "both" else "white",
                label=f"{name}, {text} ({device_label(where(rows, reject=reject))})",
            )
    ax.set(xlabel="Cycles until the final readout", ylabel="Probability of T'")
    legend_below(figure, ax, 1)
    return figure, rows


def t_prime_by_qubit(data: Data) -> Drawn:
    rows = averaged(data["t_prime_by_qubit"], "qubit")
    figure, [ax] = panels(f"T' with the C class ({device_label(rows)})", size=(5, 4.2))
    if np.isnan(column(rows, "p_mc")).all():
        ax.errorbar(column(rows, "qubit"), column(rows, "p"), column(rows, "stderr"), fmt="s", color=PURPLE)
        ax.set(xlabel="Qubit. No circuit.stim states its misclassification.", ylabel="Probability of T'")
        return figure, rows
    ax.errorbar(column(rows, "p_mc"), column(rows, "p"), column(rows, "stderr"), fmt="s", color=PURPLE)
    for row in rows:
        ax.annotate(row["qubit"], (row["p_mc"], row["p"]), (5, 0), textcoords="offset points", fontsize="small")
    ax.axline((0, 0), slope=1, color="grey", lw=0.8)
    ax.set(xlabel="Readout misclassification", ylabel="Probability of T'")
    return figure, rows
