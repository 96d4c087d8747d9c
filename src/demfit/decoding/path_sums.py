"""The paper's matching of one stabilizer type, with edge weights that sum over all paths.

Let A hold the probabilities of the edges between detectors, and B those from detectors to boundaries.
The sum over all paths, of the product of the probabilities along each, is (eq:weight-calculation-bulk)

    between two detectors:            A + A^2 + ... = (1 - A)^-1 - 1,
    from a detector to a boundary:    (1 - A)^-1 B,

so no path passes through a boundary. A shot's events are matched with -ln of these sums as weights.
The series converges if the spectral radius of A is below 1.

After an update each shot has an A of its own, which is banded in time. With the factors 1 - A = L D L', a path sum is

    u' (1 - A)^-1 v = sum over the nodes i of (L^-1 u)_i (L^-1 v)_i / D_i,

where u and v are the unit vector of an event, or a column of B. The series converges exactly if all D_i are positive.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from demfit.decoding.matching import MatchingGraph
from demfit.decoding.syndrome_graph import BOUNDARY, match
from demfit.dem import signatures as sig
from demfit.dem.splitting import components
from demfit.support.arrays import Bools, Floats, Ints, Keys
from demfit.support.errors import InputError
from demfit.support.kernels import kernel, light_kernel
from demfit.support.machine import check_count

MAX_NODES = 4000  # A dense matrix is then 128 MB.
_SMALLEST_SUM = 1e-300  # Below this, float64 loses a path sum, and the weight of the likeliest path stands in.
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


class _PartArrays(NamedTuple):
    """A `PathSums` for the kernels. A has the band `width`. `sums` and `shortest` have a row for each node."""

    start: Ints
    end: Ints
    width: int
    sums: Floats
    shortest: Floats


class _SyndromeGraphs(NamedTuple):
    """Those of many shots, with all their events numbered together. The first four are as for `match`."""

    left: Ints
    right: Ints
    pair_weight: Floats
    boundary_weight: Floats
    nearest_boundary: Ints


@light_kernel
def _own_sums(part: _PartArrays, p: Floats, fired: Ints, band: Floats, y: Floats, sums: Floats) -> bool:
    """Fills `sums` below its diagonal, for the boundaries and then the `fired` nodes. False if they diverge.

    Row i of `band` is that of 1 - A from its diagonal on, and `y` has the vectors u as columns. Gaussian elimination
    turns them into D L' and L^-1 u.
    """
    num_nodes, num_boundaries = len(part.sums), part.sums.shape[1] - len(part.sums)
    band[:], y[:], sums[:] = 0.0, 0.0, 0.0
    for edge in range(len(p)):
        start, end = part.start[edge], part.end[edge]
        if end < num_nodes:
            band[min(start, end), abs(end - start)] = -p[edge]
        else:
            y[start, end - num_nodes] = p[edge]
    # Unsigned indices spare the inner loops numba's test for negative ones.
    one, width, begun = np.uint64(1), np.uint64(part.width), np.uint64(num_boundaries)
    next_event = 0
    for row in range(np.uint64(num_nodes)):
        if next_event < len(fired) and np.uint64(fired[next_event]) == row:
            y[row, begun] = 1.0
            begun += one
            next_event += 1
        pivot = 1 + _NUDGE + band[row, 0]
        if pivot <= 0:
            return False
        inverse = 1 / pivot
        for below in range(one, width + one):
            factor = band[row, below] * inverse
            for column in range(below, width + one):
                band[row + below, column - below] -= factor * band[row, column]
            for u in range(begun):
                y[row + below, u] -= factor * y[row, u]
        for u in range(np.uint64(num_boundaries), begun):
            factor = y[row, u] * inverse
            for v in range(u):
                sums[u, v] += factor * y[row, v]
    return True


@light_kernel
def _weight(path_sum: float, shortest: float) -> float:
    return -np.log(path_sum) if path_sum > _SMALLEST_SUM else shortest


@kernel
def _fill_graphs(part: _PartArrays, bounds: Ints, node: Ints, p: Floats, graphs: _SyndromeGraphs) -> tuple[int, bool]:
    """(The number of pairs, whether any shot diverged). Shot s has the events from `bounds[s]` to `bounds[s + 1]`."""
    num_nodes, num_boundaries = len(part.sums), part.sums.shape[1] - len(part.sums)
    most = num_boundaries + np.diff(bounds).max()
    band = np.empty((num_nodes + part.width, part.width + 1))
    y_space, sums_space, to_boundary = np.empty(len(band) * most), np.empty(most * most), np.empty(most)
    pairs, diverged = 0, False
    for shot in range(len(bounds) - 1):
        first, fired = bounds[shot], node[bounds[shot] : bounds[shot + 1]]
        if not len(fired):
            continue
        size = num_boundaries + len(fired)
        y, sums = y_space[: len(band) * size].reshape(-1, size), sums_space[: size * size].reshape(size, size)
        has_own = len(p) > 0 and _own_sums(part, p[shot], fired, band, y, sums)
        diverged |= len(p) > 0 and not has_own

        for i in range(len(fired)):
            graphs.boundary_weight[first + i], to_boundary[i] = np.inf, 0.0
            for boundary in range(num_boundaries):
                column = num_nodes + boundary
                total = sums[num_boundaries + i, boundary] if has_own else part.sums[fired[i], column]
                weight = _weight(total, part.shortest[fired[i], column])
                if weight < graphs.boundary_weight[first + i]:
                    graphs.boundary_weight[first + i], graphs.nearest_boundary[first + i] = weight, column
                    to_boundary[i] = total
        for i in range(len(fired)):
            for j in range(i + 1, len(fired)):
                total = sums[num_boundaries + j, num_boundaries + i] if has_own else part.sums[fired[i], fired[j]]
                # No best matching has a pair that would be cheaper to send to the boundary.
                if total < to_boundary[i] * to_boundary[j]:
                    continue
                graphs.left[pairs], graphs.right[pairs] = first + i, first + j
                graphs.pair_weight[pairs] = _weight(total, part.shortest[fired[i], fired[j]])
                pairs += 1
    return pairs, diverged


@kernel
def _walk(matches: Matches, predecessor: Ints, edge_between: Ints, edges: Ints, matched: Bools) -> None:
    for shot in range(len(matched)):
        for edge in edges:
            matched[shot, np.uint64(edge)] = False
    for number in range(len(matches.shot)):
        goal, here = matches.node[number], matches.partner[number]
        while here != goal:
            previous = predecessor[goal, here]
            matched[matches.shot[number], edge_between[previous, here]] ^= True
            here = previous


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
        self.start, self.end = node_of[graph.edges.detectors[self.edges]].T.copy()
        flips = sig.keys(graph.edges.observables[self.edges])
        self.has_observables = bool(flips.any())

        self._inner = self.end >= 0
        boundary = _boundaries(num_nodes, self.start, self.end, flips)
        self.end[~self._inner] = num_nodes + boundary
        self._num_columns = num_nodes + len(np.unique(boundary))

        # The likeliest path between any two nodes, which is what a match stands for.
        self._edge_between = self._matrix(self.edges.astype(np.float64)).astype(np.int64)
        lengths = np.zeros((self._num_columns, self._num_columns))
        lengths[:num_nodes] = self._matrix(-np.log(self.p))
        shortest, self._predecessor = csgraph.dijkstra(sparse.csr_array(lengths), return_predecessors=True)

        a, b = np.hsplit(self._matrix(self.p), [num_nodes])
        inverse = np.linalg.inv(np.eye(num_nodes) * (1 + _NUDGE) - a)
        # For A >= 0, the spectral radius is below 1 exactly if every row of the inverse has a positive sum.
        if not np.all(inverse.sum(axis=1) > 0):
            raise InputError(
                f"{source}: the path sum diverges, because the matrix of edge probabilities has spectral radius "
                f"{np.linalg.eigvalsh(a)[-1]:.3f}, which is not below 1. The model is too noisy for the 'paper' "
                "decoder: use 'correlated'."
            )
        width = int(np.abs(self.end - self.start)[self._inner].max(initial=0))
        self._arrays = _PartArrays(self.start, self.end, width, np.hstack([inverse, inverse @ b]), shortest[:num_nodes])

    def _matrix(self, values: Floats) -> Floats:
        """A value for each edge, laid out as A beside B: shape (nodes, nodes + boundaries)."""
        matrix = np.zeros((len(self.detectors), self._num_columns))
        matrix[self.start, self.end] = values
        matrix[self.end[self._inner], self.start[self._inner]] = values[self._inner]
        return matrix

    @property
    def weights(self) -> Floats:
        """Shape (nodes, nodes + boundaries), the model's edge weights in the syndrome graph."""
        sums = self._arrays.sums
        return np.where(sums > _SMALLEST_SUM, -np.log(np.maximum(sums, _SMALLEST_SUM)), self._arrays.shortest)

    def pair_up(self, events: Bools, p: Floats | None = None) -> Matches:
        """The minimum-weight matching of each shot.

        Args:
            events: Shape (shots, detectors of the whole model).
            p: Shape (shots, edges), if each shot has its own edge probabilities.
        """
        shot, node = np.divmod(np.flatnonzero(events.take(self.detectors, axis=1)), len(self.detectors))
        counts = np.bincount(shot, minlength=max(len(events), 1))
        most_pairs = int(counts @ (counts - 1)) // 2
        ends = np.empty((2, most_pairs), np.int64)
        graphs = _SyndromeGraphs(ends[0], ends[1], np.empty(most_pairs), np.empty(len(node)), np.zeros_like(node))
        own = np.zeros((0, 0)) if p is None else p
        pairs, diverged = _fill_graphs(self._arrays, np.append(0, np.cumsum(counts)), node, own, graphs)

        partner = match(graphs.left[:pairs], graphs.right[:pairs], graphs.pair_weight[:pairs], graphs.boundary_weight)
        later = np.flatnonzero(partner < np.arange(len(partner)))  # So each match is listed once.
        other = np.where(partner[later] == BOUNDARY, graphs.nearest_boundary[later], node[partner[later]])
        return Matches(shot[later], node[later], other, diverged)

    def enter(self, matches: Matches, matched: Bools) -> None:
        """Marks the part's edges that are on the likeliest paths of an odd number of matches.

        `matched` has shape (shots, edges of the whole graph).
        """
        _walk(matches, self._predecessor, self._edge_between, self.edges, matched)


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
