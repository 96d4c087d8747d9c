"""The parts of a page that only a validation has."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from demfit.evaluation.scores import PairedScore
from demfit.evaluation.validation import Validation
from demfit.report import validation_plots
from demfit.report.page import Panel, Section, Table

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
    return (
        f"Circuit: {circuit}{f' ({sizes})' if sizes else ''}. "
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


def section(validation: Validation, scores: dict[float, PairedScore], gamma_line: str) -> Section:
    """The plots against the truth."""
    comparison = validation.comparison
    classes = {name: total for name, total in validation.statistics["classes"].items() if total["true"]}
    panels = [
        Panel(
            "Recovered against true",
            "Each point is the formula's value for one signature.",
            partial(validation_plots.recovered, comparison),
        ),
        Panel(
            "Pulls",
            "Right estimates with honest error bars follow the curve. Rare errors make the pulls narrower.",
            partial(validation_plots.pulls, comparison),
        ),
    ]
    if classes:
        caption = "Points are measured, with one standard error. Dashes are predicted for infinitely many shots."
        panels.append(Panel("Bias by class", caption, partial(validation_plots.class_bias, classes)))
    if scores:
        caption = f"{gamma_line} The bars are paired 95% intervals."
        panels.append(Panel("Gamma", caption, partial(validation_plots.gamma_sweep, scores)))
    return Section("Against the truth", panels, tables=_tables(validation))
