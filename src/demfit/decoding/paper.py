"""The correlated decoder of Remm et al., as the paper describes it. Faithful, and slow."""

import warnings

import numpy as np

from demfit.decoding.graph import MatchingGraph
from demfit.decoding.path_sums import PathSums
from demfit.dem.detector_types import components
from demfit.support.arrays import Bools, Floats, Packed, pack, run_offsets, unpack
from demfit.support.errors import DemfitWarning

MAX_ITERATIONS = 10


class PaperDecoder:
    """Matches one type, updates the other's edges by gamma, and matches that.

    With `iterate`, the types then take turns until no matching changes.
    """

    def __init__(self, graph: MatchingGraph, gamma: float, iterate: bool) -> None:
        self._graph, self._gamma, self._iterate = graph, gamma, iterate
        ends = graph.edges.detectors
        label = components(graph.template.num_detectors, *ends[ends[:, 1] >= 0].T)
        self.parts = [PathSums(graph, np.flatnonzero(label == root)) for root in np.unique(label[ends[:, 0]])]
        self.parts.sort(key=lambda part: part.has_observables)
        self.batch = int(np.clip(2_000_000 // max((len(p.detectors) ** 2 for p in self.parts), default=1), 1, 256))
        cause, effect = np.concatenate([graph.links, graph.links[:, ::-1]]).T
        p, joint = graph.edges.p, np.tile(graph.joint, 2)
        updated = p[effect] ** (1 - gamma) * np.minimum(joint / p[cause], 1) ** gamma  # eq:update_example
        order = np.flatnonzero(label[ends[cause, 0]] != label[ends[effect, 0]])
        order = order[np.argsort(cause[order], kind="stable")]
        self._effect, self._updated = effect[order], updated[order]
        self._bounds = np.searchsorted(cause[order], np.arange(len(p) + 1))

    def _probabilities(self, used: Bools) -> Floats:
        """Each shot's edge probabilities, given its matched edges. Of several updates, the largest holds."""
        shot, cause = np.nonzero(used)
        count = np.diff(self._bounds)[cause]
        link = np.repeat(self._bounds[cause], count) + run_offsets(count)
        p = np.zeros(used.shape)
        np.maximum.at(p, (np.repeat(shot, count), self._effect[link]), self._updated[link])
        return np.where(p > 0, p, self._graph.edges.p)

    def matched_edges(self, events: Bools) -> Bools:
        """Shape (shots, edges)."""
        used = np.zeros((len(events), len(self._graph.edges)), np.bool_)
        for part in self.parts:
            used[:, part.edges] = part.decode(events)[0]
        active = np.arange(len(events) if self._gamma else 0)
        for _ in range(MAX_ITERATIONS if self._iterate else 1):
            previous = used[active]
            for part in reversed(self.parts) if len(active) else ():
                if self._iterate or part.has_observables:
                    edges, diverged = part.decode(events[active], self._probabilities(used[active])[:, part.edges])
                    used[np.ix_(active, part.edges)] = edges
                    if diverged:
                        message = f"The path sum diverges in some shots at gamma {self._gamma}; they get no update."
                        warnings.warn(message, DemfitWarning, stacklevel=1)
            active = active[(used[active] != previous).any(axis=1)]
        return used

    def predict(self, packed: Packed) -> Packed:
        template = self._graph.template
        events = unpack(packed, template.num_detectors)
        shot, edge = np.nonzero(self.matched_edges(events))
        flips = np.zeros((len(events), template.num_observables + 1), np.uint8)
        np.bitwise_xor.at(flips, (shot[:, None], self._graph.edges.observables[edge]), 1)
        return pack(flips[:, :-1])
