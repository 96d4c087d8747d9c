"""The `best` decoder with trained weights.

Where the trellis can hold all errors, terms correct each error's log-odds. Otherwise offsets correct the priors
of belief propagation, and further terms correct what it passes on for each edge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from demfit.circuits.template import Template
from demfit.decoding.compiled import CompiledDecoder
from demfit.decoding.matching import MatchingGraph
from demfit.lab.decoding.beliefs import PRIOR_ODDS, Beliefs, Trace
from demfit.lab.decoding.groups import GROUP, GroupDecoder
from demfit.lab.decoding.likelihood import LARGEST_EDGE_ODDS, OutcomeDecoder
from demfit.lab.decoding.trellis import Trellis
from demfit.lab.training import belief_terms as beliefs
from demfit.lab.training.event_terms import EventInputs, end_terms, event_terms, offset_terms
from demfit.lab.training.lattice import Lattice
from demfit.lab.training.log_odds import GapSolver, Linearized, TrellisSolver
from demfit.lab.training.terms import Terms, WeightFamily
from demfit.lab.training.trainable import Trainable, Weights, log_odds_of
from demfit.support.arrays import Bools, Floats, Keys

_THETA_RANGE = (-60.0, float(np.log(LARGEST_EDGE_ODDS)))  # The odds that the trellis can hold in float32.


def _in_range(theta: Floats) -> Bools:
    return (theta > _THETA_RANGE[0]) & (theta < _THETA_RANGE[1])


class _TrainableBest(Trainable):
    def predictor(self, weights: Weights) -> CompiledDecoder:
        if isinstance(self.solver, TrellisSolver):
            return _WithProbabilities(self, weights)
        return _WithWeights(self, weights)


class TrainableExact(_TrainableBest):
    """Maximum likelihood over all errors, whose odds depend on the shot."""

    def __init__(self, lattice: Lattice, start: Template, trellis: Trellis) -> None:
        self.template = start
        self.solver = TrellisSolver(trellis)
        self._lattice = lattice
        self._inputs = EventInputs(lattice, start)
        self._prior = log_odds_of(start.table.mechanisms.p)

    def terms(self) -> Terms:
        errors = self.template.table.mechanisms
        offsets = offset_terms(self._lattice, errors, WeightFamily.ERROR_KIND, WeightFamily.ERROR_SHAPE)
        return Terms.joined([*offsets, end_terms(self._lattice, errors), *event_terms(self._lattice, errors)])

    def number_weights(self, names: Keys) -> None:
        self._correction = self.terms().numbered(names)

    def log_odds(self, weights: Floats, events: Floats) -> Floats:
        theta = self._correction.applied(self._prior, weights, self._inputs.of(events))
        return self.solver.log_odds(np.clip(theta, *_THETA_RANGE), events)

    def linearized(self, weights: Floats, events: Floats) -> Linearized:
        inputs = self._inputs.of(events)
        theta = self._correction.applied(self._prior, weights, inputs)
        verdict = self.solver.with_slopes(np.clip(theta, *_THETA_RANGE), events)
        total = np.zeros((len(weights), GROUP), np.float32)
        self._correction.add_weight_slopes(total, verdict.slopes * _in_range(theta), inputs)
        return Linearized(verdict.log_odds, total)


class _Stages(NamedTuple):
    """All that `TrainableBeliefs` computes on its way to the edges' log-odds, `theta`."""

    event_inputs: Floats
    error_odds: Floats
    trace: Trace
    signals: list[beliefs.Signal]
    belief_inputs: Floats
    theta: Floats


class TrainableBeliefs(_TrainableBest):
    """Belief propagation, then the trellis on the edges that carry the observable. Without a trellis, matching."""

    def __init__(self, lattice: Lattice, graph: MatchingGraph, trellis: Trellis | None) -> None:
        self.template = graph.template
        self._lattice = lattice
        self._deciding = np.flatnonzero(graph.deciding)
        self._edges = graph.edges.take(self._deciding)
        self._beliefs = Beliefs(graph)
        self._inputs = EventInputs(lattice, self.template)
        self._error_prior = log_odds_of(self.template.table.mechanisms.p)
        self._edge_prior = log_odds_of(self._edges.p)
        # With zero weights, the trellis gets the extrinsic odds and matching the posterior, as when untrained.
        if trellis is None:
            self.solver = GapSolver(self._edges, self.template)
            self._untrained_signals = [beliefs.LIFT, beliefs.LOG_POSTERIOR]
        else:
            self.solver = TrellisSolver(trellis)
            self._untrained_signals = [beliefs.LIFT]

    def _three_sets_of_terms(self) -> list[Terms]:
        lattice = self._lattice
        on_errors = offset_terms(
            lattice, self.template.table.mechanisms, WeightFamily.ERROR_KIND, WeightFamily.ERROR_SHAPE
        )
        offsets = offset_terms(lattice, self._edges, WeightFamily.EDGE_KIND, WeightFamily.EDGE_SHAPE)
        from_events = [*offsets, end_terms(lattice, self._edges), *event_terms(lattice, self._edges)]
        return [Terms.joined(part) for part in (on_errors, from_events, beliefs.belief_terms(lattice, self._edges))]

    def terms(self) -> Terms:
        return Terms.joined(self._three_sets_of_terms())

    def number_weights(self, names: Keys) -> None:
        numbered = [terms.numbered(names) for terms in self._three_sets_of_terms()]
        self._on_errors, self._from_events, self._from_beliefs = numbered

    def _stages(self, weights: Floats, events: Floats) -> _Stages:
        event_inputs = self._inputs.of(events)
        error_odds = np.exp(self._on_errors.applied(self._error_prior, weights, event_inputs))
        trace = self._beliefs.traced(error_odds, events)
        signals = beliefs.signals(trace.passes, self._deciding, self._edge_prior)
        belief_inputs = beliefs.stacked(signals)
        theta = self._edge_prior + np.sum([signals[number].value for number in self._untrained_signals], axis=0)
        theta = self._from_events.applied(theta, weights, event_inputs)
        theta = self._from_beliefs.applied(theta, weights, belief_inputs)
        return _Stages(event_inputs, error_odds, trace, signals, belief_inputs, theta)

    def log_odds(self, weights: Floats, events: Floats) -> Floats:
        return self.solver.log_odds(np.clip(self._stages(weights, events).theta, *_THETA_RANGE), events)

    def linearized(self, weights: Floats, events: Floats) -> Linearized:
        stages = self._stages(weights, events)
        verdict = self.solver.with_slopes(np.clip(stages.theta, *_THETA_RANGE), events)
        by_edge = verdict.slopes * _in_range(stages.theta)
        total = np.zeros((len(weights), GROUP), np.float32)
        self._from_events.add_weight_slopes(total, by_edge, stages.event_inputs)
        self._from_beliefs.add_weight_slopes(total, by_edge, stages.belief_inputs)

        by_input = self._from_beliefs.input_slopes(by_edge, weights, len(stages.belief_inputs))
        for number in self._untrained_signals:
            by_input[number * len(by_edge) : (number + 1) * len(by_edge)] += by_edge
        by_pass = beliefs.slopes_by_pass(stages.signals, by_input, stages.trace.passes, self._deciding)
        by_error = self._beliefs.slopes(stages.trace, self._deciding, by_pass)
        unclipped = (stages.error_odds > PRIOR_ODDS[0]) & (stages.error_odds < PRIOR_ODDS[1])
        self._on_errors.add_weight_slopes(total, by_error * unclipped, stages.event_inputs)
        return Linearized(verdict.log_odds, total)


class _WithWeights(GroupDecoder):
    method = "trained belief propagation, then matching"

    def __init__(self, trainable: Trainable, weights: Weights) -> None:
        super().__init__(trainable.template)
        self._trainable = trainable
        self._weights = weights

    def _log_odds(self, events: Floats) -> Floats:
        return self._weights.scale * self._trainable.log_odds(self._weights.values, events) + self._weights.bias

    def flips(self, events: Floats) -> Bools:
        return (self._log_odds(events) > 0)[:, None]


class _WithProbabilities(OutcomeDecoder, _WithWeights):
    method = "a trained trellis"

    def outcomes(self, events: Floats) -> Floats:
        log_odds = self._log_odds(events)
        return np.asarray(expit(np.array([-log_odds, log_odds], np.float64)))
