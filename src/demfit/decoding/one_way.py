"""The default of the `correlated` decoder: a better use of PyMatching's two passes than any gamma.

PyMatching only ever lowers weights, so an edge keeps the probability of errors that the first pass
has ruled out. But where one stabilizer type alone carries the observables, only the first pass of
the other type and the second pass of this one matter, and each can get the weights that suit it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from demfit.decoding.graph import SMALLEST_P, MatchingGraph
from demfit.support.arrays import Floats, Ints, sum_by

# Chosen with simulated surface codes and the even shots of the Sycamore data.
_TRUST_MATCHED = 0.7
_TRUST_UNMATCHED = 0.3
_BOUNDARY_FACTOR = 0.85

# Tripling the other type's edge weights leaves its matching as it is, and makes the links too
# unlikely to add to the deciding edges.
_WEIGHT_FACTOR = 3


class ConditionalEdges(NamedTuple):
    """The probabilities of the second matching.

    Attributes:
        start: Shape (edges,). Only those of the deciding edges mean anything.
        matched: Shape (links between the two sides,), the edge e of the other type.
        affected: The deciding edge f of each such link.
        updated: The probability of f once e is matched.
    """

    start: Floats
    matched: Ints
    affected: Ints
    updated: Floats


def conditional_edges(graph: MatchingGraph) -> ConditionalEdges:
    """What each deciding edge starts from, and what each link makes of it.

    A deciding edge f starts from its own errors and a part of those that it shares with the other
    type. Once an edge e of the other type is matched, f gains most of J(e,f) / P(e):

        start(f)     = b(f) (P(f) - (1 - TRUST_UNMATCHED) sum_e J(e,f))
        updated(f|e) = start(f) + TRUST_MATCHED sqrt(b(f)) J(e,f) / P(e)

    where b is BOUNDARY_FACTOR for a boundary edge, and 1 for any other.
    """
    p = graph.edges.p
    deciding = graph.deciding
    first, second = graph.links.T
    crossing = deciding[first] != deciding[second]
    e = np.where(deciding[first], second, first)[crossing]
    f = np.where(deciding[first], first, second)[crossing]
    joint = graph.joint[crossing]

    is_boundary = graph.edges.detectors[:, 1] < 0
    b = np.where(is_boundary, _BOUNDARY_FACTOR, 1.0)
    shared = np.minimum(sum_by(f, joint, len(p)), p)
    start = b * (p - (1 - _TRUST_UNMATCHED) * shared)
    updated = np.minimum(start[f] + _TRUST_MATCHED * np.sqrt(b[f]) * joint / p[e], 0.5)
    return ConditionalEdges(start, e, f, updated)


def one_way(graph: MatchingGraph) -> MatchingGraph | None:
    """The graph whose full update (gamma 1) gives `conditional_edges`, or None unless most links join the two sides."""
    start, e, f, updated = conditional_edges(graph)
    if len(e) <= len(graph.links) / 2:
        return None
    p = graph.edges.p
    other_odds = np.maximum((p / (1 - p)) ** _WEIGHT_FACTOR, SMALLEST_P)
    new_p = np.where(graph.deciding, start, other_odds / (1 + other_odds))
    new_joint = updated * new_p[e]  # PyMatching divides this by P(e) again.
    return replace(graph, edges=replace(graph.edges, p=new_p), links=np.column_stack([e, f]), joint=new_joint)
