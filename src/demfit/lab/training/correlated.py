"""The `correlated` decoder with trained weights.

Its first matching finds edges e of the type without the observable. Its second gives each deciding edge f

    theta(f) = the largest of start(f), and of updated(f | e) for each matched e that is linked to f.

Training moves start and updated from their values in decoding/one_way.py. Matching has no useful derivative, so a
sharpened trellis stands in for the second matching while training. The result is again a model for PyMatching.
"""

from __future__ import annotations

import threading
from dataclasses import replace

import numpy as np
import stim
from scipy.special import expit

from demfit.decoding.compiled import CompiledDecoder, OnAllCores
from demfit.decoding.matching import BatchMatcher, MatchingGraph, conditional_edges, rewritten
from demfit.dem import signatures as sig
from demfit.lab.decoding.groups import GROUP
from demfit.lab.decoding.trellis import Trellis
from demfit.lab.training.event_terms import CONSTANT, end_terms, offset_terms
from demfit.lab.training.lattice import Lattice
from demfit.lab.training.log_odds import GapSolver, Linearized, TrellisSolver
from demfit.lab.training.terms import Terms, WeightFamily
from demfit.lab.training.trainable import Trainable, Weights, log_odds_of
from demfit.support.arrays import Floats, Ints, Keys

SHARPNESS = 2.0
_THETA_RANGE = (-25.0, -0.01)  # PyMatching's correlated mode takes no probability above 1/2.

# Multiplying all weights of a type leaves its matching as it is. The first factor keeps the sum of an edge's updates
# below 1, as a model needs, and the second makes the links too unlikely to add to the deciding edges.
_DECIDING_FACTOR = 4
_OTHER_FACTOR = 12
_SMALLEST_LOG_ODDS = -250.0  # The product of two such odds is still a number.


class TrainableCorrelated(Trainable):
    """Its terms act on a table with a row for each deciding edge's start, and then one for each link's update."""

    # No model for PyMatching could hold a bias, and with a free scale the weights would shrink to undo the sharpness.
    trains_output = False

    def __init__(self, lattice: Lattice, graph: MatchingGraph, trellis: Trellis | None) -> None:
        import pymatching

        self.template = graph.template
        self._lattice = lattice
        self._graph = graph
        self._deciding = np.flatnonzero(graph.deciding)
        self._edges = graph.edges.take(self._deciding)
        self.solver = GapSolver(self._edges, self.template) if trellis is None else TrellisSolver(trellis, SHARPNESS)

        conditional = conditional_edges(graph)
        self._matched_edge = conditional.matched
        self._updated_edge = np.searchsorted(self._deciding, conditional.affected)
        start = conditional.start[self._deciding]
        self._untrained = log_odds_of(np.concatenate([start, conditional.updated]))
        self._constant = np.ones((1, GROUP), np.float32)

        # Each deciding edge's rows of the table. Its start comes first, and also fills up the row.
        num_edges = len(self._deciding)
        rows = num_edges + np.arange(len(self._updated_edge))
        links = sig.from_members(self._updated_edge, rows, num_edges)
        own = np.arange(num_edges)[:, None]
        self._rows = np.hstack([own, np.where(links >= 0, links, own)])

        self._other = np.flatnonzero(~graph.deciding)
        other = graph.edges.take(self._other)
        checks = sig.incidence(other.detectors, self.template.num_detectors).T.tocsr().astype(np.uint8)
        self._other_detectors = np.flatnonzero(checks.getnnz(axis=1))
        self._first_pass = None
        if len(rows):
            self._first_pass = pymatching.Matching(
                checks[self._other_detectors], np.log((1 - other.p) / other.p), use_virtual_boundary_node=True
            )
        self._one_at_a_time = threading.Lock()

    def terms(self) -> Terms:
        lattice = self._lattice
        offsets = offset_terms(lattice, self._edges, WeightFamily.EDGE_KIND, WeightFamily.EDGE_SHAPE)
        on_starts = [*offsets, end_terms(lattice, self._edges)]

        matched = self._graph.edges.take(self._matched_edge)
        updated = self._edges.take(self._updated_edge)
        rows = len(self._edges) + np.arange(len(updated))
        delay = lattice.geometry.round_span(updated.detectors)[0] - lattice.geometry.round_span(matched.detectors)[0]
        kinds = (lattice.kinds(matched), lattice.kinds(updated), lattice.periods(updated))
        on_links = [
            Terms.of(WeightFamily.LINK_KIND, rows, CONSTANT, *kinds),
            Terms.of(WeightFamily.LINK_SHAPE, rows, CONSTANT, lattice.shapes(matched), lattice.shapes(updated), delay),
        ]
        return Terms.joined([*on_starts, *on_links])

    def number_weights(self, names: Keys) -> None:
        self._correction = self.terms().numbered(names)

    def _table(self, weights: Floats) -> Floats:
        """Shape (deciding edges + links,), the log-odds of each start and each update."""
        return np.clip(self._correction.applied(self._untrained, weights, self._constant)[:, 0], *_THETA_RANGE)

    def _chosen_rows(self, table: Floats, events: Floats) -> Ints:
        """Shape (deciding edges, GROUP): the row of the table that the second matching uses."""
        applies = np.ones((len(table), GROUP), np.bool_)
        if self._first_pass is not None:
            with self._one_at_a_time:
                matched = self._first_pass.decode_batch(events[self._other_detectors].T.astype(np.uint8))
            applies[len(self._edges) :] = matched.T[np.searchsorted(self._other, self._matched_edge)]
        choice = np.where(applies, table[:, None], -np.inf)[self._rows].argmax(axis=1)
        return np.take_along_axis(self._rows, choice, axis=1)

    def log_odds(self, weights: Floats, events: Floats) -> Floats:
        table = self._table(weights)
        return self.solver.log_odds(table[self._chosen_rows(table, events)], events)

    def linearized(self, weights: Floats, events: Floats) -> Linearized:
        table = self._table(weights)
        chosen = self._chosen_rows(table, events)
        verdict = self.solver.with_slopes(table[chosen], events)
        by_row = np.zeros((len(table), GROUP), np.float32)
        np.put_along_axis(by_row, chosen, verdict.slopes, axis=0)
        by_row[(table <= _THETA_RANGE[0]) | (table >= _THETA_RANGE[1])] = 0
        total = np.zeros((len(weights), GROUP), np.float32)
        self._correction.add_weight_slopes(total, by_row, self._constant)
        return Linearized(verdict.log_odds, total)

    def model(self, weights: Weights) -> stim.DetectorErrorModel:
        """The model with which PyMatching's correlated mode is this decoder."""
        graph = self._graph
        table = _DECIDING_FACTOR * self._table(weights.values).astype(np.float64)
        theta = _OTHER_FACTOR * np.log(graph.edges.p / (1 - graph.edges.p))
        theta[self._deciding] = table[: len(self._edges)]
        p = expit(np.maximum(theta, _SMALLEST_LOG_ODDS))
        links = np.column_stack([self._matched_edge, self._deciding[self._updated_edge]])
        joint = expit(table[len(self._edges) :]) * p[self._matched_edge]  # PyMatching divides this by P(e) again.
        return rewritten(replace(graph, edges=replace(graph.edges, p=p), links=links, joint=joint), gamma=1.0)

    def predictor(self, weights: Weights) -> CompiledDecoder:
        return OnAllCores(BatchMatcher(self.model(weights), correlations=True))
