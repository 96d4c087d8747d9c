"""Finding the stabilizer types (X and Z, in a surface code) from an error model alone.

An error on two detectors mostly joins detectors of one type. The exception is a Y error where two
boundaries meet, which is a product of two boundary edges. So:

1. Join the detectors of every pair that is no such product. That gives *clusters*, each of one type.
   At distance 3, most detectors are still alone.
2. Give each cluster one of two colours, so that few of the doubtful pairs are cut, and few errors on three
   or four detectors have more than two of one colour.
3. Join the pairs of equal colour. Each connected set is a type.

Only the structure counts, so a fitted model has the same types as its template.
"""

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.dem.table import Mechanisms
from demfit.support.arrays import Bools, Floats, Ints, sum_by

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
