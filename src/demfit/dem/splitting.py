"""Splitting errors into the edges of a matching graph, one edge per stabilizer type.

The types come from the template's structure, not from names or coordinates. Pairs that are no product of boundary edges
join a type, and the rest is the two-colouring that breaks the fewest errors. No edge is invented.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.dem.table import ErrorTable, Mechanisms, ParsedErrors
from demfit.support.arrays import Bools, Floats, Ints, Keys, sum_by

# --- Colouring nodes 0 or 1 so that few terms are broken, by a beam search.
#
# A term is a set of nodes with a cost. A term of two nodes is broken if their colours differ, and a larger
# one if it has more than two nodes of one colour.
#
# The search colours the nodes in order. Each *candidate* is a colouring of the nodes so far, with the cost of
# the terms that lie wholly among them. Its future depends only on the *open* nodes, those in a term that is
# still to come. So of the candidates that agree on these, the cheapest is enough: that is dynamic programming,
# and is exact as long as no more than BEAM candidates are left.


_BEAM = 128  # Exact for up to eight open nodes.


def two_colouring(size: int, terms: Rows, cost: Floats) -> Ints:
    """The colour of each of `size` nodes, at the least total cost that the search finds.

    Args:
        size: The number of nodes.
        terms: A row of nodes for each term, padded with -1. A node may appear in it more than once.
        cost: Shape (terms,).
    """
    # A term is judged when its last node is coloured.
    last_node = terms.max(axis=1)
    order = np.argsort(last_node, kind="stable")
    terms = terms[order]
    cost = cost[order]
    last_node = last_node[order]
    bounds = np.searchsorted(last_node, np.arange(size + 1))
    open_until = np.arange(size + 1)  # Here and in `column`, the extra entry is for the padding.
    np.maximum.at(open_until, terms, last_node[:, None])

    open_nodes = np.zeros(0, np.int64)
    column = np.zeros(size + 1, np.int64)  # Each open node's place in `open_nodes`.
    colours = np.zeros((1, 0), np.int64)  # Shape (candidates, open nodes).
    total = np.zeros(1)
    survivors = []
    for node in range(size):
        # Candidate k becomes candidates 2k and 2k + 1, which give this node the colours 0 and 1.
        open_nodes = np.append(open_nodes, node)
        column[open_nodes] = np.arange(len(open_nodes))
        colours = np.column_stack([np.repeat(colours, 2, axis=0), np.tile([0, 1], len(colours))])
        due = slice(bounds[node], bounds[node + 1])
        broken = _broken(terms[due], colours[:, column[terms[due]]])
        total = np.repeat(total, 2) + broken @ cost[due]

        stays_open = open_until[open_nodes] > node
        open_nodes = open_nodes[stays_open]
        colours = colours[:, stays_open]
        kept = _cheapest_distinct(open_nodes, colours, total)
        colours = colours[kept]
        total = total[kept]
        survivors.append(kept)

    # Trace the cheapest candidate back.
    result = np.zeros(size, np.int64)
    candidate = 0
    for node in reversed(range(size)):
        candidate, result[node] = divmod(int(survivors[node][candidate]), 2)
    return result


def _broken(terms: Rows, colours: Ints) -> Bools:
    """Shape (candidates, terms), from the colours of the terms' nodes, of shape (candidates, terms, nodes)."""
    size = sig.weights(terms)
    ones = np.where(terms >= 0, colours, 0).sum(axis=2)
    zeros = size - ones
    is_cut = ones == 1
    is_crowded = (ones > 2) | (zeros > 2)
    return np.asarray(np.where(size == 2, is_cut, is_crowded))


def _cheapest_distinct(open_nodes: Ints, colours: Ints, total: Floats) -> Ints:
    """The candidates to keep, the cheapest first. Swapping the two colours makes no difference."""
    relative = colours ^ colours[:, :1]
    key = sig.scramble(relative.astype(np.uint64) @ sig.scramble(open_nodes))
    by_cost = np.argsort(total, kind="stable")
    return by_cost[sig.group(key[by_cost]).first[:_BEAM]]


# --- Finding the stabilizer types (X and Z, in a surface code) from an error model alone.
#
# An error on two detectors mostly joins detectors of one type. The exception is a Y error where two
# boundaries meet, which is a product of two boundary edges. So:
#
# 1. Join the detectors of every pair that is no such product. That gives *clusters*, each of one type.
#    At distance 3, most detectors are still alone.
# 2. Give each cluster one of two colours, so that few of the doubtful pairs are cut, and few errors on three
#    or four detectors have more than two of one colour.
# 3. Join the pairs of equal colour. Each connected set is a type.
#
# Only the structure counts, so a fitted model has the same types as its template.


_CUT_COST = 1.0
_CROWDING_COST = 1.5  # Worse than one cut pair, and better than two.


def components(size: int, left: Ints, right: Ints) -> Ints:
    """Labels each of `size` nodes with the smallest node that the edges (left, right) connect it to."""
    from scipy import sparse
    from scipy.sparse import csgraph

    graph = sparse.coo_matrix((np.ones(len(left), np.bool_), (left, right)), (size, size))
    _, component = csgraph.connected_components(graph, directed=False)
    _, smallest = np.unique(component, return_index=True)
    return np.asarray(smallest[component])


def detector_types(num_detectors: int, edges: Mechanisms, signatures: Rows) -> Ints:
    """The type of each detector, numbered 0, 1, ... in order of first appearance.

    Args:
        num_detectors: The number of detectors of the model.
        edges: Its errors on one or two detectors, the likeliest first.
        signatures: All its signatures.
    """
    pairs = edges.take(np.flatnonzero(edges.detectors[:, 1] >= 0))
    doubtful = _is_product_of_boundary_edges(pairs, edges)
    cluster = _connected_sets(num_detectors, pairs.detectors[~doubtful])
    if not doubtful.any():
        return cluster
    colour = _colours(cluster, pairs.detectors[doubtful], signatures)
    first, second = pairs.detectors.T
    return _connected_sets(num_detectors, pairs.detectors[colour[first] == colour[second]])


def _connected_sets(num_detectors: int, pairs: Rows) -> Ints:
    """Numbers the sets that the pairs connect 0, 1, ..., and gives each detector's."""
    label = components(num_detectors, pairs[:, 0], pairs[:, 1])
    return np.unique(label, return_inverse=True)[1]


def _is_product_of_boundary_edges(pairs: Mechanisms, edges: Mechanisms) -> Bools:
    """Whether both detectors of each pair have a boundary edge, and these together flip the pair's observables."""
    first = sig.find(edges.detector_keys, sig.keys(pairs.detectors[:, :1]))
    second = sig.find(edges.detector_keys, sig.keys(pairs.detectors[:, 1:]))
    flips = sig.keys(edges.observables)
    same_flips = (flips[first] ^ flips[second]) == sig.keys(pairs.observables)
    return np.asarray((first >= 0) & (second >= 0) & same_flips)


def _colours(cluster: Ints, doubtful_pairs: Rows, signatures: Rows) -> Ints:
    """Step 2: the colour of each detector's cluster."""
    weight = sig.weights(signatures)
    errors = sig.stack(doubtful_pairs, signatures[(weight == 3) | (weight == 4), :4])
    error_cost = np.where(sig.weights(errors) == 2, _CUT_COST, _CROWDING_COST)

    # Errors on the same clusters make one term, with the sum of their costs.
    clusters = np.append(cluster, -1)[errors]
    clusters = np.sort(clusters, axis=1)[:, ::-1]  # The padding goes last.
    term, first = sig.group(sig.combine(*clusters.T))
    colour = two_colouring(int(cluster.max()) + 1, clusters[first], sum_by(term, error_cost))
    return colour[cluster]


# --- Splitting errors into the edges of a matching graph, one edge per stabilizer type.


_SEARCH_WEIGHT = 10  # Heavier errors are not searched: ten detectors can pair up in 9,496 ways already.
_MOST_UNUSUAL = 0.03  # Of the total probability. Hook errors make up to 0.02, and flag circuits 0.05 or more.


@dataclass(frozen=True)
class Splitter:
    """Writes errors as products of the edges that a model already has. It never invents an edge."""

    table: ErrorTable

    @cached_property
    def types(self) -> Ints:
        """Shape (detectors,), the stabilizer type of each."""
        return detector_types(self.table.num_detectors, self.edges, self.table.signatures)

    @cached_property
    def edges(self) -> Mechanisms:
        """The model's errors and marked parts on one or two detectors, the likeliest first."""
        known = self.table.mechanisms.join(self.table.hints)
        weight = sig.weights(known.detectors)
        known = known.take(np.flatnonzero((weight == 1) | (weight == 2))).merged()
        known = known.take(np.argsort(-known.p, kind="stable"))
        return Mechanisms(sig.as_pairs(known.detectors), known.observables, known.p)

    @cached_property
    def _variants(self) -> dict[tuple[int, ...], list[tuple[int, int]]]:
        """For each edge's detectors: (index in `edges`, key of its observables)."""
        variants: dict[tuple[int, ...], list[tuple[int, int]]] = {}
        flips = sig.keys(self.edges.observables).tolist()
        for index, detectors in enumerate(sig.to_tuples(self.edges.detectors)):
            variants.setdefault(detectors, []).append((index, flips[index]))
        return variants

    def split(self, detectors: Rows, observables: Rows | None) -> Rows:
        """For each error, its indices in `edges`. A row of padding means that it can't be split.

        With `observables` None they are unknown, and any product of edges will do.
        """
        # Nearly every error is one edge of its first detector's type, and at most one other edge.
        types = np.append(self.types, -1)[detectors]
        first_key = sig.keys(np.where(types == types[:, :1], detectors, -1))
        second_key = sig.keys(detectors) ^ first_key
        first = sig.find(self.edges.detector_keys, first_key)
        second = sig.find(self.edges.detector_keys, second_key)
        is_split = (first >= 0) & ((second >= 0) | (second_key == 0))
        flips = None
        if observables is not None:
            flips = sig.keys(observables)
            edge_flips = np.append(sig.keys(self.edges.observables), np.uint64(0))  # No edge flips nothing.
            is_split &= (edge_flips[first] ^ edge_flips[second]) == flips

        # The others need a search.
        others = np.flatnonzero(~is_split)
        products = []
        for index, members in zip(others, sig.to_tuples(detectors[others])):
            products.append(self._search(members, None if flips is None else int(flips[index])))
        found = sig.from_tuples(products)

        parts = np.full((len(detectors), max(2, found.shape[1])), -1, np.int32)
        parts[is_split, 0] = first[is_split]
        parts[is_split, 1] = second[is_split]
        parts[others, : found.shape[1]] = found
        return parts

    def _search(self, detectors: tuple[int, ...], flips: int | None) -> tuple[int, ...]:
        """The best product of edges with these detectors and this key of observables. Empty if there is none."""
        if len(detectors) > _SEARCH_WEIGHT or not self._variants:
            return ()
        # A colour code's errors may be products of many boundary edges, but matching those decodes
        # badly. Such a split counts only if the model itself came split.
        if len(self.table.hints):
            most_edges = len(detectors)
        else:
            num_types = len(set(self.types[list(detectors)]))
            most_edges = max(len(detectors) // 2 + 1, num_types)
        products = [parts for parts, key in self._products(detectors, most_edges) if flips is None or key == flips]
        return min(products, key=self._rank, default=())

    def _rank(self, parts: tuple[int, ...]) -> tuple[int, int, int]:
        """Least for the best product: the fewest edges across types, then the fewest, then the likeliest."""
        start, end = self.edges.detectors[list(parts)].T
        across_types = (end >= 0) & (self.types[start] != self.types[end])
        return int(across_types.sum()), len(parts), sum(parts)

    def _products(self, detectors: tuple[int, ...], most_edges: int) -> Iterator[tuple[tuple[int, ...], int]]:
        """Each way to cover every detector once with edges: (their indices, the key of their observables)."""
        if not detectors:
            yield (), 0
            return
        if len(detectors) > 2 * most_edges:
            return
        # The first detector goes to the boundary, or to one of the others.
        first, *others = detectors
        for edge in [(first,), *((first, other) for other in others)]:
            for index, flips in self._variants.get(edge, ()):
                remaining = tuple(detector for detector in others if detector not in edge)
                for parts, key in self._products(remaining, most_edges - 1):
                    yield (index, *parts), key ^ flips

    @property
    def complete(self) -> bool:
        """Whether every error of the model splits, so that matching can decode it."""
        return bool(np.all((self.parts[:, 0] >= 0) | (self.table.mechanisms.p == 0)))

    @cached_property
    def by_type(self) -> bool:
        """Whether the model splits as a surface code's does.

        Either nearly every error has one edge of each type at most. Or there are just two types, and every error
        splits without any edge that only the model's `^` has brought in. That allows for fitted leakage.
        """
        if not self.complete:
            return False
        p = self.table.mechanisms.p
        edge_type = np.append(self.types[self.edges.detectors[:, 0]], -1)
        types = np.sort(edge_type[self.parts], axis=1)
        repeats_a_type = np.any((types[:, 1:] == types[:, :-1]) & (types[:, 1:] >= 0), axis=1)
        is_unusual = repeats_a_type | (sig.weights(self.parts) > 2)
        if p[is_unusual].sum() <= _MOST_UNUSUAL * p.sum():
            return True
        unaided = Splitter(replace(self.table, hints=self.table.hints.take(np.arange(0))))
        return unaided.complete and len(np.unique(unaided.types[unaided.edges.detectors[:, 0]])) <= 2

    @cached_property
    def parts(self) -> Rows:
        """The split of the model's own mechanisms."""
        return self.split(self.table.mechanisms.detectors, self.table.mechanisms.observables)


# --- The split into edges that a model came with, as stim writes it with `^`.
#
# Unlike the split by stabilizer type, it may use edges that no error flips alone, and it may split one error in
# several ways, each on a line of its own. So it reaches flag circuits and transversal gates too.


@dataclass(frozen=True)
class GivenSplit:
    """The lines of a model in which every part has at most two detectors.

    Attributes:
        edges: The distinct parts. One may flip observables alone.
        parts: For each line, its indices in `edges`.
        effect: Shape (lines,), the key of what each line flips in all.
        share: Shape (lines,), its part of the attenuation of all lines with that effect.
    """

    edges: Mechanisms
    parts: Rows
    effect: Keys
    share: Floats

    @staticmethod
    def of(parsed: ParsedErrors) -> GivenSplit | None:
        """None if the model has no `^`, or some part that can happen is a hyperedge."""
        is_edge = sig.weights(parsed.parts.detectors) <= 2
        if not len(is_edge) or np.any(~is_edge & (parsed.parts.p > 0)):
            return None
        lines = np.setdiff1d(np.arange(len(parsed.errors)), parsed.line_of_part[~is_edge])
        usable = np.flatnonzero(is_edge)
        pieces = parsed.parts.take(usable)
        edge, first = sig.group(pieces.effect_keys)
        edges = Mechanisms(sig.as_pairs(pieces.detectors[first]), pieces.observables[first], pieces.p[first])
        parts = sig.from_members(parsed.line_of_part[usable], edge, len(parsed.errors))[lines]

        effect = parsed.errors.effect_keys[lines]
        same_effect = sig.group(effect).number
        attenuation = sig.attenuation(parsed.errors.p[lines]) + np.finfo(np.float64).tiny
        return GivenSplit(edges, parts, effect, attenuation / sum_by(same_effect, attenuation)[same_effect])

    def likeliest_parts(self, errors: Mechanisms) -> Rows:
        """For each error, the parts of its likeliest line. A row of padding means that it has no line."""
        ranked = np.argsort(-self.share, kind="stable")
        line = sig.find(self.effect[ranked], errors.effect_keys)
        return sig.stack(self.parts[ranked], np.full((1, 1), -1))[line]

    def lines_of(self, errors: Mechanisms) -> tuple[Ints, Floats]:
        """(The lines that make up these errors, their probabilities). Each error is shared out as it was before."""
        error = sig.find(errors.effect_keys, self.effect)
        lines = np.flatnonzero(error >= 0)
        return lines, sig.probability(self.share[lines] * sig.attenuation(errors.p[error[lines]]))

    def detected(self, parts: Rows) -> Rows:
        """The same rows, without the parts that flip observables alone. Matching has no use for those."""
        is_detected = np.append(self.edges.detectors[:, 0] >= 0, False)
        return sig.tidy(np.where(is_detected[parts], parts, -1))
