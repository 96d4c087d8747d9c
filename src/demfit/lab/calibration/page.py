"""The page of a calibration, for someone who must decide what to mend."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from demfit.lab.calibration import plots
from demfit.lab.calibration.calibration import Calibrated
from demfit.lab.calibration.component_plots import budget, repairs
from demfit.lab.calibration.validation import Recovery
from demfit.report.page import Panel, Section, Table, render

_MOST_ROWS = 3000


def _table(title: str, caption: str, table: dict[str, list[Any]], headings: dict[str, str]) -> Table:
    columns: dict[str, Any] = {}
    for key, heading in headings.items():
        factor = 100 if heading.endswith("%") else 1
        column = table[key][:_MOST_ROWS]
        columns[heading] = [float(f"{factor * value:.3g}") if isinstance(value, float) else value for value in column]
        if key == "significant":
            columns[heading] = ["yes" if value else "" for value in column]
    return Table(title, caption, columns)


def _tables(calibrated: Calibrated) -> list[Table]:
    result = calibrated.result
    experiments = result.experiments | {"name": [Path(name).name for name in result.experiments["name"]]}
    changes = {"title": "Component", "significant": "Significant", "before": "Before, %", "after": "After, %"}
    caption = "Each component beside what it was compared with, the clearest change first."
    return [
        *([_table("Changes", caption, result.changes, changes | {"stderr": "Error, %"})] if result.changes else []),
        _table(
            "Components",
            "A repair brings a component down to its peers. Its gain and its share are of the logical error per round. "
            "Only a significant one is worth trying.",
            result.components,
            {
                "title": "Component",
                "significant": "Significant",
                "gain": "Gain, %",
                "gain_stderr": "Error of gain, %",
                "share": "Share, %",
            }
            | {"size": "Size", "stderr": "Error", "target": "Peers", "unit": "Unit", "alternatives": "Or"},
        ),
        _table(
            "Experiments",
            "Chi-squared is per observation, and is 1 for a model that explains all the correlations.",
            experiments,
            {"name": "Experiment", "rounds": "Rounds", "shots": "Shots", "mean_events": "Events"}
            | {"simulated_mean_events": "Simulated", "spread": "Spread", "simulated_spread": "Simulated spread"}
            | {"simulated_error_rate": "Simulated logical errors, %", "chi_squared": "Chi-squared"},
        ),
        _table(
            "What can be measured together",
            "Sums of parameters that the shots determine, though they can't tell the terms apart.",
            result.combinations,
            {"title": "Sum", "value": "Value", "stderr": "Error", "unit": "Unit"},
        ),
        _table(
            "Parameters",
            "The keys of device.toml. parameters.csv has them all.",
            result.parameters,
            {"name": "Name", "value": "Value", "stderr": "Error", "upper_limit": "Upper limit", "status": "Status"}
            | {"confused_with": "Confused with"},
        ),
    ]


def _sections(calibrated: Calibrated) -> list[Section]:
    components = calibrated.result.components
    chip = plots.Chip.of(calibrated)
    longest = max(calibrated.runs, key=lambda run: run.experiment.rounds)
    maps = [
        Panel(
            "Gates",
            "Each line is a two-qubit gate, and the worst have their values on them. A thin one is uncertain by "
            "more than a quarter of its value. A dotted arc joins two qubits with significant crosstalk.",
            partial(plots.gate_map, chip, components),
        ),
    ]
    if "leakage" in components["kind"]:
        caption = (
            "Squares are auxiliary qubits. A hatched qubit's rate is uncertain by more than a quarter of its value, "
            "and a white one shows no leak."
        )
        maps.append(Panel("Leaks", caption, partial(plots.leak_map, chip, components)))
    shares = []
    if np.isfinite(components["share"]).any():
        caption = "How the logical error per round divides among the kinds of component."
        shares = [
            Panel("Budget", caption, partial(budget, components)),
            Panel(
                "Repairs",
                "The gain from bringing each down to its peers. Hollow bars are not significant.",
                partial(repairs, components),
            ),
        ]
    statistics = [
        Panel("Events in a shot", "A wide tail comes from leaks and episodes.", partial(plots.event_counts, longest)),
        Panel("By cycle", "The rise over the cycles is leakage building up.", partial(plots.by_cycle, longest)),
        Panel("Memory", "From three cycles on, only leaks and episodes remain.", partial(plots.memory, longest)),
        Panel("Each detector", "Every detector of every experiment.", partial(plots.detectors, calibrated.runs)),
    ]
    shown = [
        f"The first three plots are of the experiment with the most rounds, “{Path(longest.experiment.name).name}”."
    ]
    return [
        Section("The chip", maps),
        Section("The logical error budget", shares),
        Section("Real against simulated shots", statistics, shown if len(calibrated.runs) > 1 else []),
    ]


def _against_truth(recovery: Recovery) -> Section:
    return Section(
        "Against the truth",
        [
            Panel("Recovered against true", "Each point is one parameter.", partial(plots.recovered, recovery)),
            Panel("Pulls", "Right values with honest error bars follow the curve.", partial(plots.pulls, recovery)),
        ],
    )


def calibration_page(calibrated: Calibrated, summary: dict[str, Any], recovery: Recovery | None = None) -> str:
    result = calibrated.result
    count = len(calibrated.runs)
    return render(
        title="demfit calibration",
        subtitle=f"{count} experiment{'s' if count > 1 else ''}, {sum(result.experiments['shots']):,} shots, "
        f"{len(result.parameters['name']):,} parameters. No logical outcome was used.",
        verdict=summary["verdict"],
        outcome=summary["validation"]["outcome"] if recovery else None,
        findings=[asdict(finding) for finding in result.findings] or None,
        notes=result.notes,
        sections=([_against_truth(recovery)] if recovery else []) + _sections(calibrated),
        tables=_tables(calibrated),
        provenance={key: summary[key] for key in ("settings", "versions", "inputs")},
    )
