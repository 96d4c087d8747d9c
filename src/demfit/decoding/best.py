"""The most accurate decoder that the size of the model allows."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from demfit.circuits.template import Template
from demfit.decoding.beliefs import Beliefs
from demfit.decoding.graph import MatchingGraph
from demfit.decoding.matching import BatchMatcher
from demfit.decoding.trellis import GROUP, Trellis
from demfit.dem import signatures as sig
from demfit.dem.table import Mechanisms
from demfit.support.arrays import Floats, Packed, pack, unpack
from demfit.support.kernels import in_parallel, thread_count

_STATES_PER_DETECTOR = 150_000  # About 8 microseconds.
_BELIEF_ODDS = (1e-12, 0.9996)  # Inside these, belief propagation is stable in float32.


def _trellis(errors: Mechanisms, template: Template) -> Trellis | None:
    size, geometry = template.num_detectors, template.geometry
    places = (
        np.c_[geometry.cycle, geometry.position[geometry.site]]
        if geometry
        else np.c_[np.arange(size), np.zeros((size, 2))]
    )
    trellis = Trellis.of(errors, size, template.num_observables, places)
    return trellis if trellis and trellis.cost <= _STATES_PER_DETECTOR * size else None


class BestDecoder:
    """Takes the first of three methods that is fast enough.

    1. Exact maximum likelihood over all errors. It reaches distance 3, for any code.
    2. Belief propagation, then exact maximum likelihood on the graph that carries the observables.
       It reaches distance 5.
    3. Belief propagation, then matching on that graph with the posterior weights. If no error
       has two edges, as in a repetition code, that is plain matching.
    """

    def __init__(self, template: Template) -> None:
        self._template, errors = template, template.table.mechanisms
        self.batch = 256 * thread_count()
        odds = np.repeat((errors.p / (1 - errors.p))[:, None], GROUP, axis=1)
        self._odds = np.clip(odds, *_BELIEF_ODDS).astype(np.float32)
        self._decide: Callable[[Floats], Floats]
        self._plain: BatchMatcher | None = None
        if not np.any(errors.p > 0):
            self.method = "exact"
            self._decide = lambda events: np.zeros((GROUP, template.num_observables))
            return
        if whole := _trellis(errors, template):
            self.method, self._decide = "exact", lambda events: self._likeliest(whole, odds, events)
            return
        graph = MatchingGraph.of(template, "best")
        self._edges = np.flatnonzero(graph.deciding)
        self._deciding, self._beliefs = graph.edges.take(self._edges), Beliefs(graph)
        if part := _trellis(self._deciding, template):
            self.method = "beliefs, then exact"
            self._decide = lambda events: self._likeliest(part, np.minimum(self._edge_odds(events)[0], 1e3), events)
        elif not len(graph.links):  # Beliefs would have nothing to pass on.
            self.method, self._plain = "matching", BatchMatcher.plain(graph)
        else:
            self.method, self._decide = "belief matching", self._matched

    def _edge_odds(self, events: Floats) -> list[Floats]:
        return [odds[self._edges] for odds in self._beliefs.edge_odds(self._odds, events)]

    def _likeliest(self, trellis: Trellis, odds: Floats, events: Floats) -> Floats:
        outcomes = trellis.outcomes(odds, events)
        hidden = self._template.table.undetectable
        for p, observables in zip(hidden.p, sig.to_tuples(hidden.observables)):
            flipped = np.arange(len(outcomes)) ^ sum(1 << index for index in observables)
            outcomes = (1 - p) * outcomes + p * outcomes[flipped]
        outcome = outcomes.argmax(axis=0)
        return np.asarray(outcome[:, None] >> np.arange(self._template.num_observables) & 1)

    @cached_property
    def _matrices(self) -> tuple[Any, Any]:
        """The deciding edges' detectors and observables, with a column for each edge."""
        edges, template = self._deciding, self._template
        checks = sig.incidence(edges.detectors, template.num_detectors)
        faults = sig.incidence(edges.observables, template.num_observables)
        return checks.T.astype(np.uint8), faults.T.astype(np.uint8)

    def _matched(self, events: Floats) -> Floats:
        """PyMatching takes no weights per shot, so each shot gets a graph of its own."""
        import pymatching

        checks, faults = self._matrices
        syndromes = (events.T * (checks.getnnz(axis=1) > 0)).astype(np.uint8)
        # The weight is -ln of each edge's posterior probability.
        weights = np.log1p(1 / np.clip(self._edge_odds(events)[1].T.astype(np.float64), 1e-14, 1e14))
        graphs = (pymatching.Matching(checks, w, faults_matrix=faults, use_virtual_boundary_node=True) for w in weights)
        return np.array([graph.decode(syndrome) for graph, syndrome in zip(graphs, syndromes)])

    def predict(self, packed: Packed) -> Packed:
        if self._plain:
            return self._plain.predict(packed)
        groups = -(-len(packed) // GROUP)
        events = np.zeros((groups * GROUP, self._template.num_detectors), np.float32)
        events[: len(packed)] = unpack(packed, self._template.num_detectors)
        flips = np.zeros((len(events), self._template.num_observables), np.bool_)

        def work(start: int, stop: int) -> None:
            for first in range(start * GROUP, stop * GROUP, GROUP):
                flips[first : first + GROUP] = self._decide(events[first : first + GROUP].T)

        in_parallel(work, groups if self._template.num_observables else 0)
        return pack(flips[: len(packed)])
