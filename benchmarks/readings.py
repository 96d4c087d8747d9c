"""What it changes to give the `paper` decoder the same weights in all cycles, as the paper does."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import demfit
from benchmarks.stored import Cells
from demfit.circuits.template import Template
from demfit.decoding.compiled import predict
from demfit.decoding.matching import MatchingGraph
from demfit.decoding.paper import PaperDecoder
from demfit.support.arrays import Bools, Floats, Ints, pack, unpack

SHOTS = 40_000
CASES = (("simulated_device", 54_000, 0.09), ("depolarizing", 1_000_000, 0.8), ("depolarizing", 1_000_000, 1.0))


def _same_in_all_cycles(graph: MatchingGraph) -> MatchingGraph:
    """Each edge and link takes the probability of its copy that is nearest to the middle of the experiment."""
    points = np.array([graph.template.coordinates[detector] for detector in range(graph.template.num_detectors)])

    def of_middle(rows: Ints, p: Floats) -> Floats:
        copies = defaultdict(list)
        for number, row in enumerate(rows):
            own = points[row[row >= 0]]
            start = own[:, 2].min()
            copies[frozenset(map(tuple, own - [0, 0, start]))].append((abs(start - points[:, 2].mean()), number))
        result = p.copy()
        for group in copies.values():
            result[[number for _, number in group]] = p[min(group)[1]]
        return result

    edges = replace(graph.edges, p=of_middle(graph.edges.detectors, graph.edges.p))
    joint = of_middle(graph.edges.detectors[graph.links].reshape(len(graph.links), -1), graph.joint)
    return replace(graph, edges=edges, joint=joint)


def _predictions(decoder: PaperDecoder, events: Bools) -> Bools:
    batches = (pack(events[start : start + decoder.batch]) for start in range(0, len(events), decoder.batch))
    return unpack(np.concatenate([predict(decoder, batch) for batch in batches]), 1)


def _column(noise: str, fitted_shots: int, gamma: float) -> Cells:
    device = demfit.Simulation(noise=noise)
    estimate = demfit.fit(device.circuit, device.sample(fitted_shots, seed=1).detectors, method="formula")
    graph = MatchingGraph.of(Template.load(estimate.to_dem()), "paper")
    fresh = device.sample(SHOTS, seed=2)
    ours = _predictions(PaperDecoder(graph, gamma, False), fresh.detectors)
    readings = {
        "The same weights in all cycles": PaperDecoder(_same_in_all_cycles(graph), gamma, False),
        "For comparison, no update": PaperDecoder(graph, 0, False),
    }
    column = {}
    for name, decoder in readings.items():
        score = demfit.paired_score(_predictions(decoder, fresh.detectors), ours, fresh.observables)
        change = 100 * (score.errors / score.baseline_errors - 1)
        half_width = 100 * 1.96 * np.sqrt(score.disagreements) / score.baseline_errors
        column[name] = f"{change:+.1f} ± {half_width:.1f}"
    return column


def run() -> Iterator[Cells]:
    with warnings.catch_warnings(action="ignore", category=demfit.DemfitWarning):
        columns = {f"`{noise}`, gamma {gamma:g}": _column(noise, shots, gamma) for noise, shots, gamma in CASES}
    for reading in next(iter(columns.values())):
        yield {"Reading": reading} | {title: column[reading] for title, column in columns.items()}
