"""Minimum-weight perfect matching on the complete graph of each shot's detection events."""

import numpy as np
import pymatching
from scipy import sparse

from demfit.support.arrays import Floats, Ints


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
