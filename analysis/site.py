"""Writes every figure that the data allows, the claims, and the index page."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jinja2
import stim

import demfit
from analysis import circuit_figures, claims, decoding_figures, device_figures, formula_figures, leakage_figures, tables
from analysis.canvas import Drawn


@dataclass(frozen=True)
class Entry:
    """A figure, by its label in the paper's source."""

    label: str
    experiment: str
    draw: Callable[[tables.Data], Drawn]

    @property
    def name(self) -> str:
        return self.label.replace(":", "_").replace(" ", "_")


FIGURES = (
    Entry("fig:1 a", "structure", circuit_figures.layout),
    Entry("fig:1 f", "structure", circuit_figures.class_examples),
    Entry("fig:2", "graphs", circuit_figures.graphs),
    Entry("fig:3 a", "correlations", device_figures.covariances),
    Entry("fig:3 b", "correlations", device_figures.classes),
    Entry("fig:3 c", "structure", circuit_figures.windows),
    Entry("fig:4 a", "correlations", device_figures.against_nu),
    Entry("fig:4 b", "correlations", device_figures.x_against_y),
    Entry("fig:5 a", "correlations", device_figures.decay),
    Entry("fig:5 b", "misclassification", device_figures.t_prime_by_cycle),
    Entry("fig:5 c", "misclassification", device_figures.t_prime_by_qubit),
    Entry("fig:syndrome-all-examples", "structure", circuit_figures.all_examples),
    Entry("fig:syndrome-element-vs-cycle", "correlations", device_figures.detection),
    Entry("fig:fidelity", "gamma_device", decoding_figures.fidelity),
    Entry("fig:both_matrix a", "gamma_device", decoding_figures.gamma_device),
    Entry("fig:both_matrix b", "gamma_depolarizing", decoding_figures.gamma_depolarizing),
    Entry("fig:hetero_matrix", "gamma_heterogeneous", decoding_figures.gamma_heterogeneous),
    Entry("fig:method-numerical-verif", "formula", formula_figures.channels),
    Entry("tab:correlation-expectations", "formula", formula_figures.three_node_moments),
    Entry("tab:inferred-probs", "formula", formula_figures.three_node_pairwise),
    Entry("fig:operations", "structure", circuit_figures.operations),
    Entry("sec:sup-time-drift-example", "formula", formula_figures.drift),
    Entry("study:small-gamma", "small_gamma", decoding_figures.small_gamma),
    Entry("study:large-gamma", "large_gamma", decoding_figures.large_gamma),
    Entry("study:distance", "distance", decoding_figures.distance),
    Entry("study:accuracy", "accuracy", formula_figures.accuracy),
    Entry("study:leakage-classes", "leakage", leakage_figures.classes),
    Entry("study:leakage-parameters", "leakage", leakage_figures.recovered),
)


def draw(out: Path) -> None:
    data, records = tables.load(out / "data")
    complete = {
        name
        for name in {entry.experiment for entry in FIGURES}
        if all(f"{name}-{part}" in records for part in importlib.import_module(f"experiments.{name}").PARTS)
    }
    if not complete:
        raise demfit.InputError(f"{out} has no finished experiment to draw. Run without --redraw first.")
    entries = [entry for entry in FIGURES if entry.experiment in complete]
    with demfit.staged_folder(out / "figures") as stage:
        for count, entry in enumerate(entries, 1):
            print(f"[{count}/{len(entries)}] drawing {entry.label}", flush=True)
            figure, rows = entry.draw(data)
            figure.savefig(stage / f"{entry.name}.png", dpi=130)
            figure.savefig(stage / f"{entry.name}.pdf")
            demfit.write_csv(stage / f"{entry.name}.csv", tables.columns(rows))
        if "structure" in complete:
            diagram = stim.Circuit(data["circuit"][0]["text"]).diagram("timeline-svg")
            (stage / "fig_operations.svg").write_text(str(diagram), encoding="utf-8")
    checked = [claim for name, check in claims.BY_EXPERIMENT.items() if name in complete for claim in check(data)]
    source = Path(__file__).with_name("index.html").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True).from_string(source)
    with demfit.staged_folder(out) as stage:
        demfit.write_csv(stage / "claims.csv", tables.columns([claim.row() for claim in checked]))
        html = page.render(entries=entries, claims=checked, record=next(iter(records.values())))
        (stage / "index.html").write_text(html, encoding="utf-8")
