"""The paper's matching of one stabilizer type, with weights that sum over all paths."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from demfit.decoding import syndrome_graph
from demfit.decoding.graph import MatchingGraph
from demfit.dem import limits
from demfit.dem import signatures as sig
from demfit.support.arrays import Bools, Floats, Ints, run_offsets
from demfit.support.errors import InputError

MAX_NODES = 4000
_SMALLEST_SUM = 1e-300  # Below this, float64 loses a path sum.


def _weights(sums: Floats, shortest: Floats) -> Floats:
    """-ln of each path sum. Where the sum underflows, the weight of its likeliest path stands in."""
    return np.where(sums > _SMALLEST_SUM, -np.log(np.maximum(sums, _SMALLEST_SUM)), shortest)


class PathSums:
    """One connected part of a matching graph.

    With A the matrix of edge probabilities, the weights are -ln((1 - A)^-1 - 1)
    (eq:weight-calculation-bulk). Boundaries are sinks, so no path passes through one. Boundary
    edges form one boundary for each logical effect, which gives the paper's east and west.
    """

    def __init__(self, graph: MatchingGraph, detectors: Ints) -> None:
        source, size = graph.template.source, len(detectors)
        cure = "The 'paper' decoder inverts a dense matrix. Use the 'correlated' decoder."
        limits.check_count(source, "detectors of one type", size, MAX_NODES, cure)
        node = np.full(graph.template.num_detectors + 1, -1)
        node[detectors] = np.arange(size)
        self.detectors = detectors
        self.edges = np.flatnonzero(node[graph.edges.detectors[:, 0]] >= 0)
        self.p = graph.edges.p[self.edges]
        self._start, end = node[graph.edges.detectors[self.edges]].T
        self._inner = inner = end >= 0
        flips = sig.keys(graph.edges.observables[self.edges])
        self.has_observables = bool(flips.any())

        inner_flips = sparse.coo_array(
            (np.flatnonzero(inner) + 1, (self._start[inner], end[inner])), (size, size)
        ).toarray()
        inner_flips = inner_flips + inner_flips.T
        order, parent = csgraph.breadth_first_order(sparse.csr_array(inner_flips), 0)
        potential = np.zeros(size, np.uint64)
        for child in order[1:]:
            potential[child] = potential[parent[child]] ^ flips[inner_flips[parent[child], child] - 1]
        boundary = sig.group(potential[self._start[~inner]] ^ flips[~inner])[0]
        self._end = end.copy()
        self._end[~inner] = size + boundary
        self._columns = size + int(boundary.max(initial=-1)) + 1

        self._edge_between = self._matrix(np.arange(len(self.p))[None] + 1.0)[0].astype(np.int64) - 1
        lengths = np.zeros((self._columns, self._columns))
        lengths[:size] = self._matrix(-np.log(self.p)[None])[0]
        self._shortest, self._before = csgraph.dijkstra(sparse.csr_array(lengths), return_predecessors=True)
        self._sums, converges = self._path_sums(self.p[None])
        if not converges[0]:
            radius = np.linalg.eigvalsh(self._matrix(self.p[None])[0, :, :size])[-1]
            raise InputError(
                f"{source}: the path sum diverges, because the matrix of edge probabilities has spectral radius "
                f"{radius:.3f}, which is not below 1. The model is too noisy for the 'paper' decoder: use 'correlated'."
            )

    def _matrix(self, values: Floats) -> Floats:
        """Values of shape (shots, edges) as (shots, nodes, nodes + boundaries)."""
        matrix = np.zeros((len(values), len(self.detectors), self._columns))
        matrix[:, self._start, self._end] = values
        matrix[:, self._end[self._inner], self._start[self._inner]] = values[:, self._inner]
        return matrix

    def _path_sums(self, p: Floats) -> tuple[Floats, Bools]:
        """(The sum over paths from each node to each other and to each boundary, whether it converges)."""
        size, matrix = len(self.detectors), self._matrix(p)
        inverse = np.linalg.inv(np.eye(size) * (1 + 1e-12) - matrix[:, :, :size])
        matrix[:, :, size:] = inverse @ matrix[:, :, size:]
        matrix[:, :, :size] = inverse
        return matrix, np.asarray((inverse.sum(axis=2) > 0).all(axis=1))

    @property
    def ends(self) -> tuple[Ints, Ints]:
        """Each edge's node, and its other node or boundary."""
        return self._start, self._end

    @property
    def weights(self) -> Floats:
        """Shape (nodes, nodes + boundaries). The diagonal has no meaning."""
        return _weights(self._sums[0], self._shortest[: len(self.detectors)])

    def pair_up(self, events: Bools, p: Floats | None = None) -> tuple[Ints, Ints, Ints, int]:
        """(Shot, node, node or boundary) of each match, and the number of shots whose path sum diverged.

        `p` gives each shot its own edge probabilities. Where those diverge, the model's are used.
        """
        size, sums, diverged = len(self.detectors), self._sums, 0
        shot, node = np.nonzero(events[:, self.detectors])
        table = np.zeros_like(shot)
        if p is not None:
            sums, converges = self._path_sums(p)
            sums[~converges], table, diverged = self._sums[0], shot, int((~converges).sum())
        later = np.searchsorted(shot, shot, "right") - np.arange(len(shot)) - 1
        left = np.repeat(np.arange(len(shot)), later)
        right = left + 1 + run_offsets(later)
        to_boundary = _weights(sums[table, node, size:], self._shortest[node, size:])
        to_boundary = np.column_stack([to_boundary, np.full(len(node), np.inf)])  # There may be no boundary.
        boundary_weight = to_boundary.min(axis=1)
        pair_weight = _weights(sums[table[left], node[left], node[right]], self._shortest[node[left], node[right]])
        first, second = np.sort(syndrome_graph.match(left, right, pair_weight, boundary_weight), axis=1).T[::-1]
        partner = np.where(second >= 0, node[second], size + to_boundary[first].argmin(axis=1))
        return shot[first], node[first], partner, diverged

    def decode(self, events: Bools, p: Floats | None = None) -> tuple[Bools, int]:
        """(Whether each shot uses each edge, on the likeliest paths of its matches; diverged shots)."""
        shot, start, here, diverged = self.pair_up(events, p)
        used = np.zeros((len(events), len(self.edges)), np.uint8)
        while len(shot):
            before = self._before[start, here]
            np.bitwise_xor.at(used, (shot, self._edge_between[before, here]), 1)
            more = before != start
            shot, start, here = shot[more], start[more], before[more]
        return used.view(np.bool_), diverged
