"""Minimum-weight perfect matching of detection events, each of which may also go to the boundary.

Pairing events i and j, in place of sending both to the boundary, gains w(i) + w(j) - w(i, j). In a small code only
events that are close in time gain anything. The best gain from event i onwards then depends only on which of the next
few events are taken already, so dynamic programming finds it. That takes less time than building a graph for
PyMatching, which gets all other events.
"""

import numpy as np
import pymatching
from scipy import sparse

from demfit.support.arrays import Bools, Floats, Ints
from demfit.support.kernels import kernel

BOUNDARY = -1
_UNSOLVED = -2
_FURTHEST = 9  # Events between the two of a pair. The work doubles with each.


@kernel
def _match_close_events(bounds: Ints, right: Ints, gain: Floats, has_boundary: Bools, partner: Ints) -> None:
    """Solves each stretch of events that no pair leaves. Event i has the pairs from `bounds[i]` to `bounds[i + 1]`."""
    first = 0
    while first < len(partner):
        stop, reach, is_solvable = first + 1, 0, True
        event = first
        while event < stop:
            is_solvable &= has_boundary[event]
            for pair in range(bounds[event], bounds[event + 1]):
                stop = max(stop, right[pair] + 1)
                reach = max(reach, right[pair] - event)
            event += 1
        if stop == first + 1 and is_solvable:
            partner[first] = BOUNDARY
        elif is_solvable and reach <= _FURTHEST:
            # Bit k of `taken` says that the k-th event from this one is paired with an earlier one.
            best = np.zeros((stop - first + 1, 1 << reach))
            for event in range(stop - 1, first - 1, -1):
                row = event - first
                for taken in range(1 << reach):
                    most = best[row + 1, taken >> 1]
                    if not taken & 1:
                        for pair in range(bounds[event], bounds[event + 1]):
                            bit = 1 << (right[pair] - event)
                            if not taken & bit:
                                most = max(most, gain[pair] + best[row + 1, (taken | bit) >> 1])
                    best[row, taken] = most
            partner[first:stop] = BOUNDARY
            taken = 0
            for event in range(first, stop):
                row = event - first
                for pair in range(bounds[event], bounds[event + 1]):
                    bit = 1 << (right[pair] - event)
                    if not taken & (bit | 1) and best[row, taken] == gain[pair] + best[row + 1, (taken | bit) >> 1]:
                        partner[event], partner[right[pair]] = right[pair], event
                        taken |= bit
                        break
                taken >>= 1
        first = stop


def _by_pymatching(left: Ints, right: Ints, pair_weight: Floats, boundary_weight: Floats) -> Ints:
    """Shape (matches, 2): two events, or an event and -1 for the boundary, in either order."""
    num_events = len(boundary_weight)
    pairs = np.column_stack([left, right])
    singles = np.flatnonzero(np.isfinite(boundary_weight))
    edge_weight = np.concatenate([pair_weight, boundary_weight[singles]])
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


def match(left: Ints, right: Ints, pair_weight: Floats, boundary_weight: Floats) -> Ints:
    """Pairs each event with another or with the boundary, at the least total weight. Many shots go in side by side.

    Args:
        left: Shape (pairs,), ascending: the earlier event of each pair that is cheaper than its two boundary edges.
        right: Shape (pairs,), the later one.
        pair_weight: Shape (pairs,).
        boundary_weight: Shape (events,). An infinite weight means no edge.

    Returns:
        Shape (events,): the partner of each, or BOUNDARY.

    >>> match(np.array([0, 1]), np.array([1, 2]), np.array([3.0, 1.0]), np.full(3, 2.0)).tolist()
    [-1, 2, 1]
    """
    partner = np.full(len(boundary_weight), _UNSOLVED)
    bounds = np.append(0, np.cumsum(np.bincount(left, minlength=len(partner))))
    gain = boundary_weight[left] + boundary_weight[right] - pair_weight
    _match_close_events(bounds, right, gain, np.isfinite(boundary_weight), partner)

    rest = np.flatnonzero(partner == _UNSOLVED)
    if len(rest):
        pairs = partner[left] == _UNSOLVED
        ends = np.searchsorted(rest, [left[pairs], right[pairs]])
        matches = _by_pymatching(ends[0], ends[1], pair_weight[pairs], boundary_weight[rest])
        matches = np.append(rest, BOUNDARY)[matches]
        for one, other in (matches.T, matches.T[::-1]):
            partner[one[one >= 0]] = other[one >= 0]
    return partner
