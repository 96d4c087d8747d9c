"""The default of the `correlated` decoder: a better use of PyMatching's two passes than any gamma.

PyMatching only ever lowers weights, so an edge keeps the probability of errors that the first pass
has ruled out. But where one stabilizer type alone carries the observables, only the first pass of
the other type and the second pass of this one matter, and each can get the weights that suit it.
"""

from dataclasses import replace

import numpy as np

from demfit.decoding.graph import SMALLEST_P, MatchingGraph
from demfit.support.arrays import sum_by

# Chosen with simulated surface codes and the even shots of the Sycamore data; see docs/decoders.md.
_TRUST_MATCHED = 0.7
_TRUST_UNMATCHED = 0.3
_BOUNDARY_FACTOR = 0.85


def one_way(graph: MatchingGraph) -> MatchingGraph | None:
    """The graph whose full update (gamma 1) does this, or None if the model has no such two sides.

    A deciding edge f starts from its own errors and a part of those that it shares with the other
    type. Once e is matched, f gains most of J(e,f) / P(e).
    """
    p, deciding, boundary = graph.edges.p, graph.deciding, graph.edges.detectors[:, 1] < 0
    links = np.where(deciding[graph.links[:, :1]], graph.links[:, ::-1], graph.links)
    crossing = ~deciding[links[:, 0]] & deciding[links[:, 1]]
    if 2 * crossing.sum() <= len(links):
        return None
    (cause, effect), joint = links[crossing].T, graph.joint[crossing]
    factor = np.where(boundary, _BOUNDARY_FACTOR, 1.0)
    start = factor * (p - (1 - _TRUST_UNMATCHED) * np.minimum(sum_by(effect, joint, len(p)), p))
    # Tripling the other type's weights leaves its matching as it is, and makes the links too
    # unlikely to add to the deciding edges.
    odds = np.maximum((p / (1 - p)) ** 3, SMALLEST_P)
    new_p = np.where(deciding, start, odds / (1 + odds))
    implied = np.minimum(start[effect] + _TRUST_MATCHED * factor[effect] ** 0.5 * joint / p[cause], 0.5)
    return replace(graph, edges=replace(graph.edges, p=new_p), links=links[crossing], joint=implied * new_p[cause])
