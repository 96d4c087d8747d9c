"""Minimum-weight perfect matching on the complete graph of each shot's detection events."""

import numpy as np
import pymatching
from scipy import sparse

from demfit.support.arrays import Floats, Ints


def match(left: Ints, right: Ints, pair_weight: Floats, boundary_weight: Floats) -> Ints:
    """The matched events, as rows (event, event or -1). An infinite weight means no edge.

    The graphs of many shots go in side by side, which spares building one graph per shot.
    PyMatching would also join two events through a third. A constant added to each end of every
    edge rules that out, and changes all perfect matchings by the same amount.
    """
    size = len(boundary_weight)
    useful = pair_weight < boundary_weight[left] + boundary_weight[right]
    left, right, ends = left[useful], right[useful], np.flatnonzero(np.isfinite(boundary_weight))
    weight = np.concatenate([pair_weight[useful], boundary_weight[ends]])
    if not size:
        return np.zeros((0, 2), np.int64)
    degree = np.repeat([2, 1], [len(left), len(ends)])
    nodes = np.concatenate([np.c_[left, right].ravel(), ends])
    checks = sparse.csc_matrix((np.ones(len(nodes), np.uint8), nodes, np.r_[0, np.cumsum(degree)]), (size, len(weight)))
    matching = pymatching.Matching.from_check_matrix(
        checks,
        weights=weight + degree * (1 + 2 * np.abs(weight).max(initial=0)),
        faults_matrix=sparse.csc_matrix((1, len(weight)), dtype=np.uint8),
        use_virtual_boundary_node=True,
    )
    return np.asarray(matching.decode_to_matched_dets_array(np.ones(size, np.uint8)))
