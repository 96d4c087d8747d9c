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
from typing import NamedTuple

import numpy as np
import pymatching
from scipy import sparse
from scipy.sparse import csgraph

from demfit.circuits.template import Template
from demfit.decoding.matching import MatchingGraph
from demfit.dem import signatures as sig
from demfit.dem.splitting import components
from demfit.support.arrays import Bools, Floats, Ints, Keys, Packed, pack, run_offsets, unpack
from demfit.support.errors import DemfitWarning, InputError
from demfit.support.machine import check_count

# --- Minimum-weight perfect matching on the complete graph of each shot's detection events.


def match(left: Ints, right: Ints, pair_weight: Floats, boundary_weight: Floats) -> Ints:
    """Pairs each event with another or with the boundary, at the least total edge weight.

    The graphs of many shots go in side by side, which spares building one graph per shot.

    Args:
        left: Shape (pairs,), one event of each pair that may be matched.
        right: Shape (pairs,), the other.
        pair_weight: Shape (pairs,). An infinite weight means no edge.
        boundary_weight: Shape (events,), likewise.

    Returns:
        Shape (matches, 2): two events, or an event and -1 for the boundary, in either order.
    """
    num_events = len(boundary_weight)
    if not num_events:
        return np.zeros((0, 2), np.int64)
    # No best matching has a pair that would be cheaper to send to the boundary.
    useful = pair_weight < boundary_weight[left] + boundary_weight[right]
    pairs = np.column_stack([left[useful], right[useful]])
    singles = np.flatnonzero(np.isfinite(boundary_weight))
    edge_weight = np.concatenate([pair_weight[useful], boundary_weight[singles]])
    num_edges = len(edge_weight)
    num_ends = np.repeat([2, 1], [len(pairs), len(singles)])

    # PyMatching would also join two events through a third. A constant added to each end of every
    # edge rules that out, and changes all perfect matchings by the same amount.
    toll = 1 + 2 * np.abs(edge_weight).max(initial=0)
    ends = np.concatenate([pairs.ravel(), singles])
    column_starts = np.append(0, np.cumsum(num_ends))
    checks = sparse.csc_matrix((np.ones(len(ends), np.uint8), ends, column_starts), (num_events, num_edges))
    matching = pymatching.Matching.from_check_matrix(
        checks,
        weights=edge_weight + num_ends * toll,
        faults_matrix=sparse.csc_matrix((1, num_edges), dtype=np.uint8),
        use_virtual_boundary_node=True,
    )
    return np.asarray(matching.decode_to_matched_dets_array(np.ones(num_events, np.uint8)))


# --- The paper's matching of one stabilizer type, with edge weights that sum over all paths.
#
# Let A hold the probabilities of the edges between detectors, and B those from detectors to boundaries.
# The sum over all paths, of the product of the probabilities along each, is (eq:weight-calculation-bulk)
#
#     between two detectors:            A + A^2 + ... = (1 - A)^-1 - 1,
#     from a detector to a boundary:    (1 - A)^-1 B,
#
# so no path passes through a boundary. A shot's events are matched with -ln of these sums as weights.
# The series converges if the spectral radius of A is below 1.


MAX_NODES = 4000  # A dense matrix is then 128 MB.
_SMALLEST_SUM = 1e-300  # Below this, float64 loses a path sum.
_NUDGE = 1e-12  # Added to the diagonal, so that a spectral radius of exactly 1 can still be inverted.


class Matches(NamedTuple):
    """The matched pairs of a batch of shots. The arrays have shape (matches,).

    Attributes:
        shot: The shot of each match.
        node: A node with an event.
        partner: The node or boundary that it is matched to.
        diverged: Whether the path sum of some shot diverged, so that it used the model's probabilities.
    """

    shot: Ints
    node: Ints
    partner: Ints
    diverged: bool


class PathSums:
    """One connected part of a matching graph. Its nodes are numbered from 0, and its boundaries after them.

    Attributes:
        detectors: Shape (nodes,), the detector of each node.
        edges: Shape (edges,), the index of each edge in the whole graph.
        p: Shape (edges,), its probability.
        start: Shape (edges,), its first node.
        end: Shape (edges,), its second node, or its boundary.
        has_observables: Whether some edge flips an observable.
    """

    def __init__(self, graph: MatchingGraph, detectors: Ints) -> None:
        source = graph.template.source
        num_nodes = len(detectors)
        cure = "The 'paper' decoder inverts a dense matrix. Use the 'correlated' decoder."
        check_count(source, "detectors of one type", num_nodes, MAX_NODES, cure)

        node_of = np.full(graph.template.num_detectors + 1, -1)  # The extra entry keeps the padding at -1.
        node_of[detectors] = np.arange(num_nodes)
        self.detectors = detectors
        self.edges = np.flatnonzero(node_of[graph.edges.detectors[:, 0]] >= 0)
        self.p = graph.edges.p[self.edges]
        self.start, self.end = node_of[graph.edges.detectors[self.edges]].T
        flips = sig.keys(graph.edges.observables[self.edges])
        self.has_observables = bool(flips.any())

        self._inner = self.end >= 0
        boundary = _boundaries(num_nodes, self.start, self.end, flips)
        self.end[~self._inner] = num_nodes + boundary
        self._num_columns = num_nodes + len(np.unique(boundary))

        # The likeliest path between any two nodes, which is what a match stands for.
        edge_numbers = np.arange(len(self.p), dtype=np.float64)
        self._edge_between = self._matrices(edge_numbers[None])[0].astype(np.int64)
        lengths = np.zeros((self._num_columns, self._num_columns))
        lengths[:num_nodes] = self._matrices(-np.log(self.p)[None])[0]
        self._shortest, self._predecessor = csgraph.dijkstra(sparse.csr_array(lengths), return_predecessors=True)

        self._sums, converges = self._path_sums(self.p[None])
        if not converges[0]:
            radius = np.linalg.eigvalsh(self._matrices(self.p[None])[0, :, :num_nodes])[-1]
            raise InputError(
                f"{source}: the path sum diverges, because the matrix of edge probabilities has spectral radius "
                f"{radius:.3f}, which is not below 1. The model is too noisy for the 'paper' decoder: use 'correlated'."
            )

    def _matrices(self, values: Floats) -> Floats:
        """Values of shape (shots, edges), laid out as A beside B: shape (shots, nodes, nodes + boundaries)."""
        matrices = np.zeros((len(values), len(self.detectors), self._num_columns))
        matrices[:, self.start, self.end] = values
        matrices[:, self.end[self._inner], self.start[self._inner]] = values[:, self._inner]
        return matrices

    def _path_sums(self, p: Floats) -> tuple[Floats, Bools]:
        """(The sums, shaped as in `_matrices`; whether each shot's converge). The diagonal has no meaning."""
        num_nodes = len(self.detectors)
        sums = self._matrices(p)
        a = sums[:, :, :num_nodes]
        b = sums[:, :, num_nodes:]
        inverse = np.linalg.inv(np.eye(num_nodes) * (1 + _NUDGE) - a)
        sums[:, :, num_nodes:] = inverse @ b
        sums[:, :, :num_nodes] = inverse
        # For A >= 0, the spectral radius is below 1 exactly if every row of the inverse has a positive sum.
        converges = (inverse.sum(axis=2) > 0).all(axis=1)
        return sums, np.asarray(converges)

    @property
    def weights(self) -> Floats:
        """Shape (nodes, nodes + boundaries), the model's edge weights in the syndrome graph."""
        return _edge_weights(self._sums[0], self._shortest[: len(self.detectors)])

    def pair_up(self, events: Bools, p: Floats | None = None) -> Matches:
        """The minimum-weight matching of each shot.

        Args:
            events: Shape (shots, detectors of the whole model).
            p: Shape (shots, edges), if each shot has its own edge probabilities.
        """
        num_nodes = len(self.detectors)
        if p is None:
            sums = np.broadcast_to(self._sums, (len(events), num_nodes, self._num_columns))
            diverged = False
        else:
            sums, converges = self._path_sums(p)
            sums[~converges] = self._sums[0]
            diverged = not converges.all()

        # The events of all shots are numbered together. Each pairs with the later ones of its shot.
        shot, node = np.nonzero(events[:, self.detectors])
        event = np.arange(len(shot))
        num_later = np.searchsorted(shot, shot, "right") - event - 1
        left = np.repeat(event, num_later)
        right = left + 1 + run_offsets(num_later)
        pair_weight = _edge_weights(sums[shot[left], node[left], node[right]], self._shortest[node[left], node[right]])

        to_boundaries = _edge_weights(sums[shot, node, num_nodes:], self._shortest[node, num_nodes:])
        to_boundaries = np.column_stack([to_boundaries, np.full(len(node), np.inf)])  # There may be no boundary.
        nearest_boundary = num_nodes + to_boundaries.argmin(axis=1)

        pairs = match(left, right, pair_weight, to_boundaries.min(axis=1))
        first = pairs.max(axis=1)
        second = pairs.min(axis=1)  # -1 for the boundary.
        partner = np.where(second >= 0, node[second], nearest_boundary[first])
        return Matches(shot[first], node[first], partner, diverged)

    def edges_of(self, matches: Matches, num_shots: int) -> Bools:
        """Shape (shots, edges): whether an edge is on the likeliest paths of an odd number of matches."""
        used = np.zeros((num_shots, len(self.edges)), np.uint8)
        shot = matches.shot
        goal = matches.node
        here = matches.partner
        while len(shot):  # All paths are walked back together, an edge at a time.
            previous = self._predecessor[goal, here]
            np.bitwise_xor.at(used, (shot, self._edge_between[previous, here]), 1)
            walking = previous != goal
            shot = shot[walking]
            goal = goal[walking]
            here = previous[walking]
        return used.view(np.bool_)


def connected_parts(graph: MatchingGraph) -> list[PathSums]:
    """The parts of the graph, such as its two stabilizer types. Those with observables come last."""
    start, end = graph.edges.detectors.T
    inner = end >= 0
    label = components(graph.template.num_detectors, start[inner], end[inner])
    parts = [PathSums(graph, np.flatnonzero(label == root)) for root in np.unique(label[start])]
    return sorted(parts, key=lambda part: part.has_observables)


def _boundaries(num_nodes: int, start: Ints, end: Ints, flips: Keys) -> Ints:
    """Numbers the boundary of each edge whose `end` is -1. `flips` is the key of each edge's observables.

    Two edges lead to the same boundary if the paths from node 0 out through them flip the same
    observables. That gives the paper's east and west.
    """
    inner = end >= 0
    flips_between = {}
    for first, second, key in zip(start[inner].tolist(), end[inner].tolist(), flips[inner]):
        flips_between[first, second] = key
        flips_between[second, first] = key
    adjacency = sparse.csr_array((np.ones(inner.sum()), (start[inner], end[inner])), (num_nodes, num_nodes))
    order, parent = csgraph.breadth_first_order(adjacency + adjacency.T, 0)
    flips_from_root = np.zeros(num_nodes, np.uint64)
    for child in order[1:]:
        flips_from_root[child] = flips_from_root[parent[child]] ^ flips_between[parent[child], child]
    return sig.group(flips_from_root[start[~inner]] ^ flips[~inner])[0]


def _edge_weights(sums: Floats, shortest: Floats) -> Floats:
    """-ln of each path sum. Where the sum underflows, the weight of its likeliest path stands in."""
    return np.where(sums > _SMALLEST_SUM, -np.log(np.maximum(sums, _SMALLEST_SUM)), shortest)


# --- The correlated decoder of Remm et al., step by step. docs/methods/decoding.md lists where it departs from them.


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

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = bit_packed_detection_event_data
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


def paper_decoder(template: Template, gamma: float, iterate: bool) -> PaperDecoder:
    """The decoder for a model with no probability above 1/2."""
    return PaperDecoder(MatchingGraph.of(template, "paper"), gamma, iterate)
