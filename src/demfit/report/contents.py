"""What goes on the page of a fit or a validation."""

from functools import partial
from typing import Any

import numpy as np

from demfit.decoding.scores import PairedScore
from demfit.diagnostics.validation import Comparison
from demfit.inference.estimate import Estimate
from demfit.model import signatures as sig
from demfit.report import validation_plots
from demfit.report.page import Panel, Section, Table, render
from demfit.support.arrays import Floats

_MOST_ROWS = 5000


def _rounded(values: Floats) -> list[float]:
    return [float(f"{value:.3g}") for value in values.tolist()]


def _signature_table(estimate: Estimate) -> Table:
    distance = (estimate.p_raw - estimate.p_template) / estimate.stderr
    first = np.unique(estimate._pools, return_index=True)[1]
    rows = first[np.argsort(-np.nan_to_num(np.abs(distance[first]), nan=np.inf), kind="stable")][:_MOST_ROWS]
    columns = {
        "Detectors": sig.to_text(estimate._plan.signatures[rows]),
        "Formula": _rounded(estimate.p_raw[rows]),
        "Std. error": _rounded(estimate.stderr[rows]),
        "Template": _rounded(estimate.p_template[rows]),
        "Status": estimate.status[rows].tolist(),
    }
    return Table("Signatures", "The furthest from the template first; signatures.csv has all.", columns)


def page(
    estimate: Estimate, summary: dict[str, Any], comparison: Comparison | None, scores: dict[float, PairedScore]
) -> str:
    sections = []
    if comparison:
        panels = [
            Panel(
                "Recovered against true",
                "Each point is one signature.",
                partial(validation_plots.recovered, comparison),
            ),
            Panel(
                "Pulls",
                "Right estimates with honest error bars follow the curve.",
                partial(validation_plots.pulls, comparison),
            ),
        ]
        panels += [Panel("Gamma", "On fresh shots.", partial(validation_plots.gamma_sweep, scores))] * bool(scores)
        sections.append(Section("Against the truth", panels))
    return render(
        title="demfit validation" if comparison else "demfit report",
        subtitle=f"{estimate.num_shots:,} shots",
        verdict=summary.get("verdict", []),
        findings=None,
        notes=summary["notes"],
        sections=sections,
        tables=[_signature_table(estimate)],
        provenance={key: summary[key] for key in ("settings", "versions", "inputs")},
    )
