"""An ensemble of correlated matchings with perturbed weights (Shutty et al., arXiv:2401.12434).

Each member is PyMatching with weights of its own, so it decodes whole batches. Every edge is given an observable of
its own, which makes a member return its edges. Where the members disagree on the logical outcome, their edges are
combined (synthesis.py), and each outcome gets the score

    ln(the odds of its likeliest explanation) + VOTE_WEIGHT * ln(the members with that outcome).

Most shots are settled by the first few members. Only a shot with a close second outcome goes on to the next ones,
and if it is still close after all, sums over many explanations take the place of the scores (degeneracy.py).

With leakage flags, each member reads them as in flagged_matching.py, and an erased edge costs less in that shot.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from demfit.decoding.compiled import predict
from demfit.decoding.matching import LARGEST_P, BatchMatcher, MatchingGraph, rewritten
from demfit.dem import signatures as sig
from demfit.dem.table import Mechanisms
from demfit.lab.decoding.degeneracy import Degeneracy
from demfit.lab.decoding.erasures import Erasures, erased
from demfit.lab.decoding.flagged_matching import case_errors, edge_chances, with_cases
from demfit.lab.decoding.synthesis import OUTCOMES, ErrorArrays, errors_of, synthesize
from demfit.support.arrays import Bools, Floats, Packed, pack, unpack

# These were chosen on simulated surface codes.
_STAGES = (10, 24, 48)  # The members that have decoded a shot by the end of each stage.
_CLOSE = (12.0, 7.0, 5.0)  # After a stage, a second outcome is close if its score is within this of the first's.
_SPREADS = (0.8, 0.6)  # Of ln p. Wide in the first stage, which must find the doubtful shots.
_VOTE_WEIGHT = 0.4

_MOST_ERRORS = 1_200_000  # In all members together, which then take about 1 GB. A larger model gets fewer.
_MOST_BITS = 1 << 22  # Of one member's edges in a batch.
_SEED = 0


def _perturbed(graph: MatchingGraph, spread: float, random: np.random.Generator) -> MatchingGraph:
    """Multiplies each edge and link by a log-normal factor. A link also follows the geometric mean of its edges."""
    edge_factor = random.lognormal(0, spread, len(graph.edges))
    link_factor = random.lognormal(0, spread, len(graph.links)) * np.sqrt(edge_factor[graph.links].prod(axis=1))
    own_observable = np.arange(len(graph.edges), dtype=np.int32)[:, None]
    edges = Mechanisms(graph.edges.detectors, own_observable, _scaled(graph.edges.p, edge_factor))
    return replace(graph, edges=edges, joint=_scaled(graph.joint, link_factor))


def _scaled(p: Floats, factor: Floats) -> Floats:
    return np.minimum(sig.probability(factor * sig.attenuation(p)), LARGEST_P)


class Ensemble:
    """The module's decoder. With `erasures`, it takes shots of events and flags."""

    def __init__(self, graph: MatchingGraph, erasures: Erasures | None = None) -> None:
        template = graph.template
        self.graph = graph
        self._erasures = erasures
        self._chances = edge_chances(graph, erasures) if erasures else sparse.csr_array((0, len(graph.edges)))
        self._num_detectors = template.num_detectors
        self._errors = errors_of(graph)
        self._degeneracy = Degeneracy(self._errors, template.num_detectors)
        self._num_edges = len(graph.edges)
        self._edge_bytes = (len(graph.edges) + 7) // 8
        flips = sig.incidence(graph.edges.observables, template.num_observables).T
        self._edges_of_observable = pack(flips.toarray() > 0)

        links_of_cases = np.sum(np.diff(self._chances.indptr) ** 2) // 2
        size = int(np.clip(_MOST_ERRORS // (len(self._errors.cost) + links_of_cases), _STAGES[0], _STAGES[-1]))
        spreads = [0.0] + [_SPREADS[0]] * (_STAGES[0] - 1) + [_SPREADS[1]] * (size - _STAGES[0])
        random = np.random.default_rng(_SEED)
        self._members = [self._member(_perturbed(graph, spread, random)) for spread in spreads]
        self.method = f"an ensemble of {size} correlated matchings"
        self.batch = max(1, _MOST_BITS // len(graph.edges))

        # Compiles the kernels now, and not in every fork.
        self._weigh_at(self._errors, np.zeros((1, 1, self._edge_bytes), np.uint8), close=0)
        self._degeneracy.log_sums(np.arange(0), np.arange(1), np.zeros(len(graph.edges), np.bool_), self._errors.cost)

    def _member(self, graph: MatchingGraph) -> BatchMatcher:
        model = rewritten(graph, gamma=1.0)
        if self._erasures:
            model += case_errors(graph, self._erasures, self._chances)
        member = BatchMatcher(model, correlations=True)
        member.model.clear()  # PyMatching has its own copy.
        return member

    def _flips_of(self, matchings: Packed) -> Bools:
        """The parity of each observable. The last axis of bytes becomes one of observables."""
        flips = np.zeros((*matchings.shape[:-1], len(self._edges_of_observable)), np.bool_)
        for observable, edges in enumerate(self._edges_of_observable):
            flips[..., observable] = np.bitwise_count(np.bitwise_xor.reduce(matchings & edges, axis=-1)) % 2
        return flips

    def _weigh_at(self, errors: ErrorArrays, matchings: Packed, close: float) -> tuple[Bools, Floats]:
        """(Each shot's likeliest flips, their lead in score), from matchings of shape (shots, members, bytes).

        Where the lead is less than `close`, the sums decide between the first two outcomes.
        """
        found = synthesize(matchings, errors, self._num_detectors)
        costs = [errors.cost[explanation].sum() for explanation in found.explanations]
        with np.errstate(divide="ignore"):  # No votes, no chance.
            from_votes = _VOTE_WEIGHT * np.log(found.votes)
        scores = from_votes - np.reshape(costs, found.votes.shape)
        first_two = np.argsort(-scores, axis=1)[:, :2]
        shots = np.arange(len(scores))
        chosen = first_two[:, 0].copy()
        lead = scores[shots, chosen] - scores[shots, first_two[:, 1]]
        for shot in np.flatnonzero(lead < close):
            rivals = first_two[shot]
            first, second = (found.explanations[shot * OUTCOMES + outcome] for outcome in rivals)
            used_edges = unpack(np.bitwise_or.reduce(matchings[shot], keepdims=True), self._num_edges)[0]
            log_sums = self._degeneracy.log_sums(first, second, used_edges, errors.cost)
            chosen[shot] = rivals[np.argmax(log_sums)]
        return self._flips_of(matchings[shots, found.member[shots, chosen]]), lead

    def _weigh(self, shots: Packed, matchings: Packed, close: float) -> tuple[Bools, Floats]:
        """As `_weigh_at`, with the costs that the flags of these `shots` give the edges."""
        if self._erasures is None or not len(shots):
            return self._weigh_at(self._errors, matchings, close)
        p = 1 / (1 + np.exp(self._errors.cost[: self._num_edges]))
        found = []
        for shot, cases in enumerate(self._erasures.flag_model.posterior(self._erasures.split(shots)[1])):
            in_shot = np.minimum(erased(p, cases @ self._chances), LARGEST_P)
            cost = np.append(np.log((1 - in_shot) / in_shot), self._errors.cost[self._num_edges :])
            found.append(self._weigh_at(self._errors._replace(cost=cost), matchings[shot : shot + 1], close))
        flips, leads = zip(*found)
        return np.concatenate(flips), np.concatenate(leads)

    def _matchings(self, events: Packed, start: int, stop: int) -> Packed:
        """Shape (shots, members, bytes)."""
        if self._erasures:
            events = with_cases(events, self._erasures)
        return np.stack(
            [predict(member, events)[:, : self._edge_bytes] for member in self._members[start:stop]], axis=1
        )

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = bit_packed_detection_event_data
        matchings = self._matchings(events, 0, _STAGES[0])
        proposed = self._flips_of(matchings)
        flips = proposed[:, 0].copy()
        doubtful = np.flatnonzero((proposed != proposed[:, :1]).any(axis=(1, 2)))
        matchings = matchings[doubtful]
        for start, stop, close in zip(_STAGES, _STAGES[1:], _CLOSE):
            if start >= len(self._members):
                break
            flips[doubtful], lead = self._weigh(events[doubtful], matchings, close=0)
            is_close = lead < close
            doubtful = doubtful[is_close]
            matchings = np.concatenate([matchings[is_close], self._matchings(events[doubtful], start, stop)], axis=1)
        flips[doubtful], _ = self._weigh(events[doubtful], matchings, _CLOSE[-1])
        return pack(flips)
