"""The plots and the part of a page that only a validation has."""

from collections.abc import Mapping
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from demfit.decoding.error_rates import Interval, PairedScore, with_interval
from demfit.report.page import Panel, Section, Table
from demfit.report.style import BLUE, GREY, ORANGE, finish, new_axes, pull_histogram
from demfit.support.arrays import as_columns
from demfit.validation.comparison import PULL_BINS, draw_recovered
from demfit.validation.verdict import Validation

# --- Plots of an estimate against the truth.


def class_bias(classes: dict[str, dict[str, float]], ax: Axes) -> None:
    """The measured and the predicted bias of each class's total, from the `classes` of a validation."""
    true, measured, stderr, predicted = (
        np.array([total[key] for total in classes.values()], float)
        for key in ("true", "recovered", "stderr", "predicted")
    )
    x = np.arange(len(classes))
    ax.plot(x, 100 * (predicted / true - 1), "_", color=ORANGE, ms=18, mew=2, label="predicted")
    ax.errorbar(x, 100 * (measured / true - 1), 100 * stderr / true, fmt="o", ms=4, color=BLUE, label="measured")
    ax.axhline(0, color=GREY, linewidth=0.8)
    by_weight = all(name.startswith("weight") for name in classes)
    ax.set_xticks(x, [name.removeprefix("weight ") for name in classes], fontsize="small")
    ax.set_xlim(-0.6, len(x) - 0.4)
    ax.margins(y=0.2)
    finish(ax, "Detectors in the signature" if by_weight else "Class", "Bias of the total (%)", columns=2)


def gamma_sweep(scores: Mapping[float, PairedScore], ax: Axes | None = None) -> Axes:
    """The paper's relative improvement in fidelity against gamma, with paired 95% intervals.

    Args:
        scores: The score at each gamma, from `sweep_gamma`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    _draw_gains({gamma: score.relative_improvement for gamma, score in scores.items()}, ax)
    return ax


def _draw_gains(gains: Mapping[float, Interval], ax: Axes) -> None:
    bars = [100 * (gain.high - gain.value) for gain in gains.values()]
    ax.errorbar(list(gains), [100 * gain.value for gain in gains.values()], bars, fmt="o-", color=BLUE, capsize=2)
    ax.axhline(0, color=GREY, linewidth=0.8)
    finish(ax, "Update strength gamma", "Fidelity gain over plain matching (%)")


# --- The parts of a page that only a validation has.


_CIRCUIT_KEYS = ("distance", "rounds", "basis")
_REFERENCES = {"truth": "Pauli truth", "prediction": "Closed forms"}


def _setting(key: str, value: object) -> str:
    return f"{key} ({len(value)} entries)" if isinstance(value, dict) else f"{key} = {value}"


def simulated(settings: dict[str, Any]) -> str:
    """The circuit and the noise, from the `settings` of a summary."""
    circuit = Path(settings["circuit"]).name
    sizes = ", ".join(f"{key} {settings[key]}" for key in _CIRCUIT_KEYS if key in settings)
    noise = " + ".join(Path(name).name for name in np.ravel(settings["noise"]).tolist()) or "the circuit's own"
    parameters = ", ".join(_setting(key, value) for key, value in settings["noise_parameters"].items())
    source = f"Source of the shots: {settings['source']}. " if "source" in settings else ""
    return (
        f"{source}Circuit: {circuit}{f' ({sizes})' if sizes else ''}. "
        f"Noise: {noise}{f', with {parameters}' if parameters else ''}."
    )


def _bias(value: float, true: float) -> str:
    return f"{value / true - 1:+.1%}" if true else ""


def _tables(validation: Validation) -> list[Table]:
    """The tests, and the bias of each class."""
    tests = validation.statistics["tests"]
    classes = validation.statistics["classes"]
    if not tests:
        return []
    totals = classes.values()
    return [
        Table(
            "Tests",
            "The spread is the root mean square of the pulls. The other values are in standard errors.",
            {
                "Against": [_REFERENCES[test["against"]] for test in tests],
                "Test": [test["test"] for test in tests],
                "Worst case": [test["where"] for test in tests],
                "Value": [f"{test['value']:.2f}" for test in tests],
                "Limit": [f"{test['limit']:.2f}" for test in tests],
                "Result": ["passes" if test["passed"] else "FAILS" for test in tests],
            },
        ),
        Table(
            "Totals by class",
            "Summed probabilities. The prediction is what the formula gives for infinitely many shots of this noise.",
            {
                "Class": list(classes),
                "True": [f"{total['true']:.4g}" for total in totals],
                "Measured": [f"{total['recovered']:.4g} ± {total['stderr']:.2g}" for total in totals],
                "Predicted": [f"{round(total['predicted'], 12):.4g}" for total in totals],
                "Measured bias": [_bias(total["recovered"], total["true"]) for total in totals],
                "Predicted bias": [_bias(round(total["predicted"], 12), round(total["true"], 12)) for total in totals],
            },
        ),
    ]


def truth_panels(signatures: Mapping[str, Any], summary: dict[str, Any]) -> list[Panel]:
    """The plots against the truth, from the columns of `signatures.csv` and from `summary.json`."""
    estimated = np.asarray(signatures["status"]) != "not_estimated"
    detectors = np.asarray(signatures["detectors"], str)[estimated]
    weight = np.char.count(detectors, " ") + 1
    numbers = {key: np.asarray(signatures[key], float)[estimated] for key in ("p_true", "p_raw", "stderr")}
    true, found, stderr = numbers.values()
    with np.errstate(divide="ignore", invalid="ignore"):
        pulls = (found - true) / stderr
    heads = np.unique(list(compress(signatures["pool"], estimated)), return_index=True)[1]
    heads = heads[np.isfinite(pulls[heads])]
    panels = [
        Panel(
            "Recovered against true",
            "Each point is one signature, with its unclipped value.",
            partial(draw_recovered, weight, true, found, stderr),
            {"detectors": detectors, "weight": weight} | numbers,
        ),
        Panel(
            "Pulls",
            "Right estimates with honest error bars follow the curve. Rare errors make the pulls narrower.",
            partial(pull_histogram, pulls[heads], bins=PULL_BINS),
            {"detectors": detectors[heads], "pull": pulls[heads]},
        ),
    ]
    totals = summary["validation"].get("classes", {})
    if classes := {name: total for name, total in totals.items() if total["true"] and "predicted" in total}:
        caption = "Points are measured, with one standard error. Dashes are predicted for infinitely many shots."
        table = as_columns([{"class": name} | total for name, total in classes.items()])
        panels.append(Panel("Bias by class", caption, partial(class_bias, classes), table))
    if gains := {row["gamma"]: Interval(**row["relative_improvement"]) for row in summary.get("gamma_sweep", [])}:
        caption = f"{summary.get('gamma', '')} The bars are paired 95% intervals."
        table = as_columns([{"gamma": g} | with_interval("relative_improvement", gain) for g, gain in gains.items()])
        panels.append(Panel("Gamma", caption, partial(_draw_gains, gains), table))
    return panels


def section(validation: Validation, signatures: Mapping[str, Any], summary: dict[str, Any]) -> Section:
    return Section("Against the truth", truth_panels(signatures, summary), tables=_tables(validation))
