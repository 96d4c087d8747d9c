"""The correlated decoder of Remm et al., step by step. docs/methods/decoding.md lists where it departs from them.

1. Match each stabilizer type on its own, with path sums as weights: see path_sums.py.
2. For each matched edge e, give each edge f of another type that shares an error with it the probability

       P'(f) = P(f)^(1-gamma) (J(e,f) / P(e))^gamma,

   where J is their joint probability. That is eq:update_example, with the interpolation that follows it.
3. Match the type that carries the observables again, with P'.

With `iterate`, all types take turns at steps 2 and 3, until no matching changes. A `Reading` says which errors make
up J, and what holds if several matched edges update one f.

A match stands for its likeliest path under the first weights, and each edge on that path causes an update. Boundaries
are told apart by their logical effect. If the path sum of the model diverges, the decoder refuses. If that of an
updated shot does, the shot gets no update, with a warning.
"""

import warnings
from typing import NamedTuple

import numpy as np

from demfit.circuits.template import Template
from demfit.decoding.matching import MatchingGraph
from demfit.decoding.path_sums import PathSums, connected_parts
from demfit.decoding.reading import FLOOR, Reading
from demfit.dem import signatures as sig
from demfit.support.arrays import Bools, Floats, Ints, Packed, pack, sum_by, unpack
from demfit.support.errors import DemfitWarning
from demfit.support.kernels import kernel

MAX_ITERATIONS = 10  # The paper asks for a limit, and names none.
_MOST_PAIRS = 8_000_000  # Of nodes, in all shots of a batch.
_LARGEST_BATCH = 2048
_LARGEST, _LAST, _PRODUCT = range(3)
_RULES = {"largest": _LARGEST, "last": _LAST, "product": _PRODUCT}


class _Updates(NamedTuple):
    """Those of one part: if the edge `cause` of the graph is matched, the part's edge `affected` gets `p`.

    The updates of the k-th of `causes` are those from `bounds[k]` to `bounds[k + 1]`. The causes are in time order.
    """

    causes: Ints
    bounds: Ints
    affected: Ints
    p: Floats
    rule: int


@kernel
def _updated_probabilities(model_p: Floats, updates: _Updates, matched: Bools, p: Floats) -> None:
    """Fills `p`, of shape (shots, the part's edges), with P' where a matched edge gives one, and else with P."""
    updated_in = np.full(len(model_p), -1)
    for shot in range(len(p)):
        for edge in range(len(model_p)):
            p[shot, edge] = model_p[edge]
        for k in range(len(updates.causes)):
            if not matched[shot, updates.causes[k]]:
                continue
            for update in range(updates.bounds[k], updates.bounds[k + 1]):
                edge, new = updates.affected[update], updates.p[update]
                if updated_in[edge] == shot and updates.rule == _LARGEST:
                    new = max(new, p[shot, edge])
                elif updated_in[edge] == shot and updates.rule == _PRODUCT:
                    new = min(new * p[shot, edge] / model_p[edge], 1.0)
                p[shot, edge] = new
                updated_in[edge] = shot


def _links(graph: MatchingGraph, reading: Reading) -> tuple[Ints, Floats]:
    """(The pairs of edges that update each other, their joint probabilities).

    The joint estimate of a pair is the sum of the estimates of the errors that flip both.
    """
    if reading.correlate == "all" and not reading.estimates:
        return graph.links, graph.joint
    errors = graph.template.table.mechanisms
    owner, pairs = sig.pairs_within(graph.parts)
    link = sig.find(sig.keys(graph.links), sig.keys(pairs))
    keys = errors.detector_keys[owner]
    counted = np.isin(keys, reading.y_keys) | (reading.correlate == "all")
    link, keys, p = link[counted], keys[counted], errors.p[owner[counted]]

    joint = sig.merge_probabilities(link, p, len(graph.links))
    estimates = np.array([reading.estimates.get(key, np.nan) for key in keys.tolist()])
    is_negative = sum_by(link, np.where(np.isnan(estimates), p, estimates), len(joint)) <= 0
    kept = (joint > 0) & ~(is_negative & (reading.negative == "skip"))
    return graph.links[kept], np.where(is_negative, FLOOR, joint)[kept]


def _updates_of(part: PathSums, graph: MatchingGraph, links: Ints, joint: Floats, gamma: float, rule: int) -> _Updates:
    e, f = np.concatenate([links, links[:, ::-1]]).T
    enters = np.isin(f, part.edges) & ~np.isin(e, part.edges)
    e, f, joint = e[enters], f[enters], np.tile(joint, 2)[enters]
    p = graph.edges.p
    updated = p[f] ** (1 - gamma) * np.minimum(joint / p[e], 1) ** gamma

    order = np.lexsort(graph.edges.detectors[e].T[::-1])
    starts = np.flatnonzero(np.diff(e[order], prepend=-1))
    affected = np.searchsorted(part.edges, f[order])
    return _Updates(e[order][starts], np.append(starts, len(e)), affected, updated[order], rule)


class PaperDecoder:
    """The module's three steps, for a batch of shots."""

    method = "the correlated matching of Remm et al."

    def __init__(self, graph: MatchingGraph, gamma: float, iterate: bool, reading: Reading | None = None) -> None:
        self._graph = graph
        self._gamma = gamma
        self._iterate = iterate
        self._parts = connected_parts(graph)
        reading = reading or Reading()
        links, joint = _links(graph, reading)
        rule = _RULES[reading.combine]
        self._updates = {part: _updates_of(part, graph, links, joint, gamma, rule) for part in self._parts}
        largest = max((len(part.detectors) for part in self._parts), default=1)
        self.batch = int(np.clip(_MOST_PAIRS // largest**2, 1, _LARGEST_BATCH))
        self._flipping = np.flatnonzero(graph.edges.observables[:, 0] >= 0)
        self._flips = sig.incidence(graph.edges.observables[self._flipping], graph.template.num_observables)

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = unpack(bit_packed_detection_event_data, self._graph.template.num_detectors)
        return pack((self.matched_edges(events).take(self._flipping, axis=1) @ self._flips) % 2)

    def matched_edges(self, events: Bools) -> Bools:
        """Shape (shots, edges): the last matching of each type, from events of shape (shots, detectors)."""
        matched = np.zeros((len(events), len(self._graph.edges)), np.bool_)
        deciding = [part for part in self._parts if part.has_observables]
        for part in self._parts:
            if self._gamma == 0 or self._iterate or deciding != [part]:  # Otherwise nothing would read it.
                part.enter(part.pair_up(events), matched)
        if self._gamma == 0:
            return matched
        if not self._iterate:
            for part in deciding[::-1]:
                self._match_again(part, events, matched)
            return matched

        changing = np.arange(len(events))
        for _ in range(MAX_ITERATIONS):
            before, after = matched[changing], matched[changing]
            for part in self._parts[::-1]:  # Those with observables first.
                self._match_again(part, events[changing], after)
            matched[changing] = after
            changing = changing[(after != before).any(axis=1)]
            if not len(changing):
                break
        return matched

    def _match_again(self, part: PathSums, events: Bools, matched: Bools) -> None:
        """Replaces the part's matching with that after the update from the other parts' matched edges."""
        p = np.empty((len(events), len(part.edges)))
        _updated_probabilities(part.p, self._updates[part], matched, p)
        matches = part.pair_up(events, p)
        if matches.diverged:
            message = f"The path sum diverges in some shots at gamma {self._gamma}; they get no update."
            warnings.warn(message, DemfitWarning, stacklevel=1)
        part.enter(matches, matched)


def paper_decoder(template: Template, gamma: float, iterate: bool, reading: Reading | None) -> PaperDecoder:
    """The decoder for a model with no probability above 1/2."""
    return PaperDecoder(MatchingGraph.of(template, "paper"), gamma, iterate, reading)
