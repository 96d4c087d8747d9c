"""What goes on the page of a fit or a validation."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from demfit.diagnostics.diagnosis import Diagnosis
from demfit.diagnostics.findings import FindingKind
from demfit.diagnostics.plots import (
    chip,
    classes,
    columns_of,
    covariance,
    decay,
    detection,
    drift,
    event_counts,
    has_template_rates,
    nu,
    rate_history,
    t_prime,
    x_against_y,
)
from demfit.drift.record import DriftRecord
from demfit.report.page import Panel, Section, Table, render
from demfit.support.errors import plural

_MOST_MATRICES = 6
_MOST_INPUTS_NAMED = 4
_BUDGET = "Error budget"


class _Plot(NamedTuple):
    """A panel, which is drawn if the diagnosis has its table."""

    table: str
    draw: Callable[[Diagnosis, Axes], object]
    title: str
    caption: str


_SECTIONS = {
    "The chip": [
        _Plot(
            "detection",
            detection,
            "Mean detection",
            "The first and last cycles see fewer errors. A rise between them suggests leakage.",
        ),
        _Plot(
            "chip",
            chip,
            "Edges",
            "Lines join stabilizers that errors flip together. A dot is the edge from one cycle to the next.",
        ),
    ],
    _BUDGET: [
        _Plot(
            "classes",
            classes,
            "Totals per class",
            "B: boundary. T: time. T': misread. S: space. ST: space and time. H: hook. M: two-qubit. C: no single "
            "fault. A final X or Y is the Pauli. Numbers count the signatures.",
        ),
        _Plot("nu", nu, "Probability against nu", "Even noise on the two-qubit gates gives a straight line."),
        _Plot("xy", x_against_y, "X against Y", "Relaxation and dephasing put every point on the diagonal."),
        _Plot(
            "t_prime",
            t_prime,
            "T' by cycle",
            "If the two curves differ, longer correlations are passing for readout errors.",
        ),
    ],
    "Stability and goodness of fit": [
        _Plot(
            "decay",
            decay,
            "Long-time covariance",
            "Beyond two cycles it should vanish. Leakage and relaxation raise the dots; drift the crosses too.",
        ),
        _Plot(
            "blocks",
            drift,
            "Drift",
            "Each point is one block of consecutive shots. The lines are noisier than the points.",
        ),
        _Plot(
            "event_counts",
            event_counts,
            "Events per shot",
            "An observed tail above the model's means correlated errors that it lacks.",
        ),
    ],
}
_TABLES = {
    "unmodelled": ("Unmodelled correlations", "Sets of detectors that fire together more than the model explains."),
    "deviations": (
        "Signatures",
        "The {order} first; signatures.csv has all. A row stands for as many shifts in time as "
        "it has cycles. Causes are the gates that can give it, each with the Paulis after it, named as for a CZ.",
    ),
}
_HEADINGS = {"p_raw": "Formula", "stderr": "Error", "p_fit": "Fit", "p_template": "Template", "p": "Probability"}


def _table(diagnosis: Diagnosis, name: str) -> Table:
    """A table with three significant digits, and without the columns that say nothing."""
    table = columns_of(diagnosis, name)
    compares = has_template_rates(table)
    hidden = {"placeholder"} if compares else {"placeholder", "p_template", "sigma"}
    columns = {}
    for key, column in table.items():
        values = [float(f"{value:.3g}") for value in column] if column.dtype.kind == "f" else column.tolist()
        if key not in hidden and any(value not in ("", "ok") for value in values):
            columns[_HEADINGS.get(key, key.capitalize())] = values
    title, caption = _TABLES[name]
    return Table(title, caption.format(order="furthest from the template" if compares else "likeliest"), columns)


def sections_of(diagnosis: Diagnosis) -> list[Section]:
    leaks = any(finding.kind == FindingKind.LONG_TIME_CORRELATION for finding in diagnosis.findings)
    sections = []
    for title, plots in _SECTIONS.items():
        drawn = [plot for plot in plots if plot.table in diagnosis.tables]
        panels = [
            Panel(plot.title, plot.caption, partial(plot.draw, diagnosis), diagnosis.tables[plot.table])
            for plot in drawn
        ]
        notes = []
        if title == _BUDGET and panels and leaks:
            notes.append("Leakage biases this budget: the fit takes it for Pauli and readout errors. See the findings.")
        sections.append(Section(title, panels, notes))
    if "covariance" in diagnosis.tables:
        sections.append(_covariance_section(diagnosis))
    return sections


def _covariance_section(diagnosis: Diagnosis) -> Section:
    panels = []
    table = columns_of(diagnosis, "covariance")
    for gap in np.unique(table["separation"]).tolist()[:_MOST_MATRICES]:
        draw = partial(covariance, diagnosis, separation=gap)
        numbers = {key: column[table["separation"] == gap] for key, column in table.items()}
        panels.append(Panel(f"Covariance {gap:g} {plural('cycle', gap)} apart", "", draw, numbers))
    return Section("Covariance by time separation", panels, ["Grey cells have no pair of detectors."])


_HISTORIES = {
    "history": (
        "Rates over the acquisition",
        "The drift that the fit has removed, in blocks of consecutive shots. Part of the scatter is noise.",
    ),
    "close_up": (
        "Rates over the first shots",
        "The drift is too fast for the blocks of the whole acquisition, so these are shorter.",
    ),
}


def drift_panels(tables: dict[str, dict[str, list[Any]]]) -> list[Panel]:
    return [Panel(*_HISTORIES[name], partial(rate_history, table), table) for name, table in tables.items()]


def _drift_section(record: DriftRecord | None) -> Section:
    panels = drift_panels(record.tables if record else {})
    return Section("Removed drift", panels, record.notes if record and panels else [])


def page(
    run: str,
    summary: dict[str, Any],
    diagnosis: Diagnosis,
    drift: DriftRecord | None,
    truth: tuple[str, Section] | None = None,
) -> str:
    """The HTML for a result. `summary` is its `summary.json`. A validation adds what was simulated, and its section."""
    settings = summary["settings"]
    sections = [_drift_section(drift), *sections_of(diagnosis)]
    if truth:
        source = truth[0]
        sections.insert(0, truth[1])
    else:
        names = [Path(entry["path"]).name for entry in summary["inputs"][:_MOST_INPUTS_NAMED]]
        source = f"{', '.join(names) or settings['circuit']}:"
    shown_with_plots = [note for section in sections for note in section.notes]
    return render(
        title=f"demfit {'validation' if truth else 'report'}: {run}",
        subtitle=f"{source} {summary['shots']:,} shots, {summary['detectors']:,} detectors, "
        f"{summary['signatures']:,} signatures. Method: {settings['method']}; pooling: {settings['pool']}.",
        verdict=[*summary.get("verdict", []), *summary.get("noise_notes", [])],
        outcome=summary["validation"]["outcome"] if truth else None,
        findings=summary["findings"],
        notes=[note for note in (*summary["notes"], *summary["left_out"]) if note not in shown_with_plots],
        sections=sections,
        tables=[_table(diagnosis, name) for name in _TABLES if len(diagnosis.tables[name]["detectors"])],
        provenance={key: summary[key] for key in ("settings", "versions", "inputs")},
    )
