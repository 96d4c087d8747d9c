"""The decoders that run the trellis, and so give the probability of each logical outcome."""

from abc import abstractmethod

import numpy as np

from demfit.circuits.template import Template
from demfit.decoding.compiled import Predictions
from demfit.decoding.matching import MatchingGraph
from demfit.dem.table import Mechanisms
from demfit.lab.decoding.beliefs import Beliefs
from demfit.lab.decoding.groups import GroupDecoder, for_each_group
from demfit.lab.decoding.trellis import Trellis
from demfit.lab.decoding.trellis_steps import observable_masks
from demfit.support.arrays import Bools, Floats, Ints, Packed

_STATES_PER_DETECTOR = 150_000  # The most that a trellis may cost: about 8 microseconds a detector and shot.
LARGEST_EDGE_ODDS = 1e3  # The trellis multiplies several odds between two rescalings, in float32.


def affordable_trellis(errors: Mechanisms, template: Template, *, at_any_cost: bool = False) -> Trellis | None:
    """The trellis of these errors, or None if it would be too slow. `at_any_cost`, only if it is too wide."""
    trellis = Trellis.of(errors, template.num_detectors, template.num_observables, template.geometry)
    if trellis is None or at_any_cost:
        return trellis
    return trellis if trellis.cost <= _STATES_PER_DETECTOR * template.num_detectors else None


def _error_odds(template: Template) -> Floats:
    p = template.table.mechanisms.p
    return p / (1 - p)


class NoFlips(GroupDecoder):
    """For a model in which no error flips a detector. None is likelier than not, so nothing has flipped."""

    method = "no flips"

    def flips(self, events: Floats) -> Bools:
        return np.zeros((events.shape[1], self._template.num_observables), np.bool_)


class OutcomeDecoder(GroupDecoder):
    """Finds how likely each logical outcome is, and predicts the likeliest."""

    @abstractmethod
    def outcomes(self, events: Floats) -> Floats:
        """Shape (2^observables, GROUP): the probability of each outcome, up to a factor for each shot."""

    def _flips_of(self, outcome: Ints) -> Bools:
        bits = 1 << np.arange(self._template.num_observables)
        return np.asarray((outcome[:, None] & bits) > 0)

    def flips(self, events: Floats) -> Bools:
        return self._flips_of(self.outcomes(events).argmax(axis=0))

    def predict_with_probabilities(self, events: Packed) -> Predictions:
        """The flips of `predict`, and for each shot 1 - P(likeliest outcome | events)."""
        outcomes = np.zeros((len(events), 1 << self._template.num_observables))
        for_each_group(events, self._bits, lambda group: self.outcomes(group).T, outcomes)
        outcomes[~outcomes.any(axis=1)] = 1.0  # If no outcome explains a shot, it favours none.
        likeliest = outcomes.argmax(axis=1)
        total = outcomes.sum(axis=1)
        # Adding up the other outcomes keeps the digits of a tiny probability, which 1 - P would lose.
        outcomes[np.arange(len(outcomes)), likeliest] = 0.0
        return Predictions(self._flips_of(likeliest), outcomes.sum(axis=1) / total)


class TrellisDecoder(OutcomeDecoder):
    """Predicts the outcome that a trellis finds likeliest."""

    def __init__(self, template: Template, trellis: Trellis) -> None:
        super().__init__(template)
        self._trellis = trellis

    @abstractmethod
    def odds(self, events: Floats) -> Floats:
        """Shape (the trellis's errors, GROUP): their prior odds in each shot."""

    def outcomes(self, events: Floats) -> Floats:
        return self.outcomes_at(self.odds(events), events)

    def outcomes_at(self, odds: Floats, events: Floats) -> Floats:
        """As `Trellis.outcomes`, and with the errors that flip observables alone."""
        outcomes = self._trellis.outcomes(odds, events)
        undetectable = self._template.table.undetectable
        for p, mask in zip(undetectable.p, observable_masks(undetectable)):
            flipped = np.arange(len(outcomes)) ^ mask
            outcomes = (1 - p) * outcomes + p * outcomes[flipped]
        return outcomes


class Exact(TrellisDecoder):
    """Maximum likelihood over all errors."""

    method = "maximum likelihood"

    def odds(self, events: Floats) -> Floats:
        return np.repeat(_error_odds(self._template)[:, None], events.shape[1], axis=1)

    def odds_from(self, error_odds: Floats, _events: Floats) -> Floats:
        """As `odds`, from other odds of the model's errors."""
        return error_odds


class BeliefsThenExact(TrellisDecoder):
    """Belief propagation, then maximum likelihood over the edges of the type that carries the observables."""

    method = "belief propagation, then maximum likelihood"

    def __init__(self, graph: MatchingGraph, trellis: Trellis) -> None:
        super().__init__(graph.template, trellis)
        self._beliefs = Beliefs(graph)
        self._deciding = np.flatnonzero(graph.deciding)

    def odds(self, events: Floats) -> Floats:
        return self.odds_from(_error_odds(self._template), events)

    def odds_from(self, error_odds: Floats, events: Floats) -> Floats:
        """As `odds`, from other odds of the model's errors."""
        extrinsic = self._beliefs.edge_odds(error_odds, events).extrinsic
        return np.minimum(extrinsic[self._deciding], LARGEST_EDGE_ODDS)
