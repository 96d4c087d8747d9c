"""What it changes to read the paper otherwise than the `paper` decoder does, one point at a time.

Each reading is that decoder with one step replaced, so this uses the library's inner modules.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import stim

import demfit
from benchmarks.stored import Cells
from demfit.circuits.template import Template
from demfit.decoding.compiled import predict
from demfit.decoding.matching import MatchingGraph
from demfit.decoding.paper import PaperDecoder, PathSums
from demfit.support.arrays import Bools, Floats, Ints, pack, unpack

SHOTS = 40_000
CASES = (("simulated_device", 54_000, 0.09), ("depolarizing", 1_000_000, 0.8), ("depolarizing", 1_000_000, 1.0))
LONGEST_SEPARATION = 2  # Cycles: the paper's example of Delta m_max.
_NO_PATH = 1e-30  # A path sum that matching takes only if it has no other way.


class _NearPathSums(PathSums):
    """Only events that are at most LONGEST_SEPARATION apart have an edge in the syndrome graph."""

    def __init__(self, graph: MatchingGraph, detectors: Ints) -> None:
        self._cycle = np.array([graph.template.coordinates[detector][2] for detector in detectors])
        super().__init__(graph, detectors)

    def _path_sums(self, p: Floats) -> tuple[Floats, Bools]:
        sums, converges = super()._path_sums(p)
        too_far = np.abs(self._cycle[:, None] - self._cycle) > LONGEST_SEPARATION
        sums[:, :, : len(too_far)][:, too_far] = _NO_PATH
        return sums, converges


class _Near(PaperDecoder):
    def __init__(self, graph: MatchingGraph, gamma: float, iterate: bool) -> None:
        super().__init__(graph, gamma, iterate)
        self._parts = [_NearPathSums(graph, part.detectors) for part in self._parts]


class _LastUpdate(PaperDecoder):
    """Each update replaces the one before it, so the last one holds."""

    def _updated_probabilities(self, matched: Bools) -> Floats:
        p = np.tile(self._graph.edges.p, (len(matched), 1))
        for edge in np.flatnonzero(matched.any(axis=0)):
            updates = slice(self._bounds[edge], self._bounds[edge + 1])
            p[np.ix_(matched[:, edge], self._updated_edge[updates])] = self._updated_p[updates]
        return p


class _NearAndLastUpdate(_Near, _LastUpdate):
    """Both changes."""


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


def _y_signatures(circuit: stim.Circuit) -> set[frozenset[int]]:
    """Those of a Y on any one qubit between any two layers of gates."""
    probed = stim.Circuit()
    for instruction in circuit.without_noise().flattened():
        probed.append(instruction)
        if instruction.name == "TICK":
            probed.append("Y_ERROR", range(circuit.num_qubits), 0.01)
    errors = (error.targets_copy() for error in probed.detector_error_model().flattened() if error.type == "error")
    return {frozenset(target.val for target in targets if target.is_relative_detector_id()) for targets in errors}


def _y_errors_alone(graph: MatchingGraph, circuit: stim.Circuit) -> MatchingGraph:
    signatures = _y_signatures(circuit)
    rows = graph.edges.detectors[graph.links].reshape(len(graph.links), -1)
    is_y = np.array([frozenset(row[row >= 0].tolist()) in signatures for row in rows])
    return replace(graph, links=graph.links[is_y], joint=graph.joint[is_y])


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
        "Only pairs up to 2 cycles apart": _Near(graph, gamma, False),
        "The same weights in all cycles": PaperDecoder(_same_in_all_cycles(graph), gamma, False),
        "Updates from Y errors alone": PaperDecoder(_y_errors_alone(graph, device.circuit), gamma, False),
        "The last of several updates": _LastUpdate(graph, gamma, False),
        "All four": _NearAndLastUpdate(_y_errors_alone(_same_in_all_cycles(graph), device.circuit), gamma, False),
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
