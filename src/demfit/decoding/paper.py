"""The correlated decoder of Remm et al., step by step. docs/methods/decoding.md lists where it departs from them.

1. Match each stabilizer type on its own, with path sums as weights: see path_sums.py.
2. For each matched edge e, give each edge f of another type that shares an error with it the probability

       P'(f) = P(f)^(1-gamma) (J(e,f) / P(e))^gamma,

   where J is their joint probability. That is eq:update_example, with the interpolation that follows it.
3. Match the type that carries the observables again, with P'.

With `iterate`, all types take turns at steps 2 and 3, until no matching changes.

A match stands for its likeliest path under the first weights, and each edge on that path causes an update. Boundaries
are told apart by their logical effect. If the path sum of the model diverges, the decoder refuses. If that of an
updated shot does, the shot gets no update, with a warning.
"""

import warnings

import numpy as np

from demfit.decoding.graph import MatchingGraph
from demfit.decoding.path_sums import PathSums, connected_parts
from demfit.dem import signatures as sig
from demfit.support.arrays import Bools, Floats, Packed, pack, run_offsets, unpack
from demfit.support.errors import DemfitWarning

MAX_ITERATIONS = 10  # The paper asks for a limit, and names none.
_MATRIX_ENTRIES = 2_000_000  # In a batch. Each shot has a dense matrix of its own, so this is 16 MB a copy.
_LARGEST_BATCH = 256


class PaperDecoder:
    """The module's three steps, for a batch of shots."""

    method = "the correlated matching of Remm et al."

    def __init__(self, graph: MatchingGraph, gamma: float, iterate: bool) -> None:
        self._graph = graph
        self._gamma = gamma
        self._iterate = iterate
        self._parts = connected_parts(graph)
        largest = max((len(part.detectors) for part in self._parts), default=1)
        self.batch = int(np.clip(_MATRIX_ENTRIES // largest**2, 1, _LARGEST_BATCH))

        # Each link between two parts gives an update in both directions.
        part_of = np.zeros(len(graph.edges), np.int64)
        for index, part in enumerate(self._parts):
            part_of[part.edges] = index
        crossing = part_of[graph.links[:, 0]] != part_of[graph.links[:, 1]]
        links = graph.links[crossing]
        e, f = np.concatenate([links, links[:, ::-1]]).T
        joint = np.tile(graph.joint[crossing], 2)
        p = graph.edges.p
        conditional = np.minimum(joint / p[e], 1)
        updated_p = p[f] ** (1 - gamma) * conditional**gamma

        # The updates that edge e causes are those from _bounds[e] to before _bounds[e + 1].
        by_cause = np.argsort(e, kind="stable")
        self._bounds = np.searchsorted(e[by_cause], np.arange(len(p) + 1))
        self._updated_edge = f[by_cause]
        self._updated_p = updated_p[by_cause]

    def predict(self, events: Packed) -> Packed:
        template = self._graph.template
        matched = self.matched_edges(unpack(events, template.num_detectors))
        flips_of_edge = sig.incidence(self._graph.edges.observables, template.num_observables)
        return pack((matched @ flips_of_edge) % 2)

    def matched_edges(self, events: Bools) -> Bools:
        """Shape (shots, edges): the last matching of each type, from events of shape (shots, detectors)."""
        matched = np.zeros((len(events), len(self._graph.edges)), np.bool_)
        for part in self._parts:
            matched[:, part.edges] = part.edges_of(part.pair_up(events), len(events))
        if self._gamma == 0:
            return matched

        turns = self._parts[::-1]  # Those with observables first.
        iterations = MAX_ITERATIONS
        if not self._iterate:
            turns = [part for part in turns if part.has_observables]
            iterations = 1
        changing = np.arange(len(events))
        for _ in range(iterations):
            if not len(changing):
                break
            before = matched[changing]
            for part in turns:
                matched[np.ix_(changing, part.edges)] = self._match_again(part, events[changing], matched[changing])
            changing = changing[(matched[changing] != before).any(axis=1)]
        return matched

    def _match_again(self, part: PathSums, events: Bools, matched: Bools) -> Bools:
        """Shape (shots, the part's edges): its matching after the update from the other parts' matched edges."""
        matches = part.pair_up(events, self._updated_probabilities(matched)[:, part.edges])
        if matches.diverged:
            message = f"The path sum diverges in some shots at gamma {self._gamma}; they get no update."
            warnings.warn(message, DemfitWarning, stacklevel=1)
        return part.edges_of(matches, len(events))

    def _updated_probabilities(self, matched: Bools) -> Floats:
        """Shape (shots, edges): P' where a matched edge gives one, and else P. Of several P', the largest holds."""
        shot, e = np.nonzero(matched)
        num_updates = np.diff(self._bounds)[e]
        update = np.repeat(self._bounds[e], num_updates) + run_offsets(num_updates)
        updated = np.zeros(matched.shape)
        np.maximum.at(updated, (np.repeat(shot, num_updates), self._updated_edge[update]), self._updated_p[update])
        return np.where(updated > 0, updated, self._graph.edges.p)
