"""The page of a calibration, for someone who must decide what to mend."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from demfit.lab.calibration import plots
from demfit.lab.calibration.calibration import Calibrated
from demfit.lab.calibration.component_plots import Columns, budget, repairs
from demfit.lab.calibration.plotted import Tables
from demfit.lab.calibration.result import rows_of
from demfit.report.page import Panel, Section, Table, render
from demfit.support.arrays import as_columns, with_nan
from demfit.support.reading import read_json, without_version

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


_AGAINST_TRUTH = [
    ("recovery", plots.recovered, "Recovered against true", "Each point is one parameter."),
    ("recovery", plots.pulls, "Pulls", "Right values with honest error bars follow the curve."),
]
_AGAINST_SHOTS = [
    ("event_counts", plots.event_counts, "Events in a shot", "A wide tail comes from leaks and episodes."),
    ("by_cycle", plots.by_cycle, "By cycle", "The rise over the cycles is leakage building up."),
    ("memory", plots.memory, "Memory", "From three cycles on, only leaks, episodes and relaxation remain."),
    ("detectors", plots.detectors, "Each detector", "Every detector of every experiment."),
]


def _maps(components: Columns, tables: Tables) -> Iterator[Panel]:
    def of_kind(kind: str) -> Columns:
        return as_columns([row for row in rows_of(components) if row["kind"] == kind])

    chip = plots.Chip.of(tables["qubits"], tables["gates"])
    caption = (
        "Each line is a two-qubit gate, and the worst have their values on them. A thin one is uncertain by "
        "more than a quarter of its value. A dotted arc joins two qubits with significant crosstalk."
    )
    yield Panel("Gates", caption, partial(plots.gate_map, chip, components), of_kind("gate"))
    if "leakage" in components["kind"]:
        caption = (
            "Squares are auxiliary qubits. A hatched qubit's rate is uncertain by more than a quarter of its value, "
            "and a white one shows no leak."
        )
        yield Panel("Leaks", caption, partial(plots.leak_map, chip, components), of_kind("leakage"))


def _shares(components: Columns) -> Iterator[Panel]:
    if np.isfinite(components["share"]).any():
        caption = "How the logical error per round divides among the kinds of component."
        yield Panel("Budget", caption, partial(budget, components), components)
        caption = "The gain from bringing each down to its peers. Hollow bars are not significant."
        yield Panel("Repairs", caption, partial(repairs, components), components)


def _sections(summary: dict[str, Any], tables: Tables) -> list[Section]:
    """A calibration that was stored without `plots.json` has no `tables`."""
    components = with_nan(as_columns(summary["repairs"]))
    components.setdefault("significant", [True] * len(summary["repairs"]))
    longest = Path(max(summary["experiments"], key=lambda row: row["rounds"])["name"]).name
    shown = [f"The first three plots are of the experiment with the most rounds, “{longest}”."]
    truth, statistics = (
        [
            Panel(title, text, partial(draw, tables[key]), tables[key])
            for key, draw, title, text in listed
            if key in tables
        ]
        for listed in (_AGAINST_TRUTH, _AGAINST_SHOTS)
    )
    return [
        Section("Against the truth", truth),
        Section("The chip", list(_maps(components, tables)) if tables else []),
        Section("The logical error budget", list(_shares(components))),
        Section("Real against simulated shots", statistics, shown if len(summary["experiments"]) > 1 else []),
    ]


def stored_sections(folder: Path, summary: dict[str, Any]) -> list[Section]:
    path = folder / "plots.json"
    stored = without_version(read_json(path), path)["tables"] if path.is_file() else {}
    return _sections(summary, {name: with_nan(table) for name, table in stored.items()})


def calibration_page(run: str, calibrated: Calibrated, summary: dict[str, Any], tables: Tables) -> str:
    result = calibrated.result
    count = len(calibrated.runs)
    return render(
        title=f"demfit calibration: {run}",
        subtitle=f"{count} experiment{'s' if count > 1 else ''}, {sum(result.experiments['shots']):,} shots, "
        f"{len(result.parameters['name']):,} parameters. No logical outcome was fitted.",
        verdict=summary["verdict"],
        outcome=summary["validation"]["outcome"] if "validation" in summary else None,
        findings=[asdict(finding) for finding in result.findings] or None,
        notes=result.notes,
        sections=_sections(summary, tables),
        tables=_tables(calibrated),
        provenance={key: summary[key] for key in ("settings", "versions", "inputs")},
    )
