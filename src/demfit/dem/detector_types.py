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
from demfit.dem.colouring import two_colouring
from demfit.dem.mechanisms import Mechanisms
from demfit.dem.signatures import Rows
from demfit.support.arrays import Bools, Ints, sum_by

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
