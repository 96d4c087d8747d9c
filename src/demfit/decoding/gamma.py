"""The paper's interpolated weight update, as a rewriting of the error model.

Once edge e is matched, Remm et al. give edge f the probability P(f)^(1-gamma) (J(e,f) / P(e))^gamma.
PyMatching's correlated mode gives it J(e,f) / P(e). The two agree when J is replaced with

    J'(e,f) = J(e,f)^gamma * (P(e) P(f))^(1-gamma),

which is symmetric, and so is the probability of an error `e ^ f`. The rest of P(e) goes on e alone.
"""

import numpy as np
import stim

from demfit.circuits.export import declarations
from demfit.decoding.graph import SMALLEST_P, MatchingGraph
from demfit.decoding.one_way import one_way
from demfit.dem import signatures as sig
from demfit.support.arrays import sum_by

_FALLBACK_GAMMA = 0.8  # Near the best on simulated surface codes.
_NEGLIGIBLE_P = 1e-10 * SMALLEST_P  # Far below any edge, and still a weight that PyMatching takes.


def _rewritten(graph: MatchingGraph, gamma: float) -> stim.DetectorErrorModel:
    """Every edge keeps its probability. Links that would add up to more than that are scaled down."""
    p, (left, right) = graph.edges.p, graph.links.T
    budget = sig.attenuation(p)
    joint = sig.attenuation(graph.joint**gamma * (p[left] * p[right]) ** (1 - gamma))
    spent = sum_by(left, joint, len(p)) + sum_by(right, joint, len(p))
    room = budget / np.maximum(spent, budget)
    joint *= np.minimum(room[left], room[right])
    rest = budget - sum_by(left, joint, len(p)) - sum_by(right, joint, len(p))
    edges = graph.edges.targets()
    lines = [f"error({q!r}) {edge}" for q, edge in zip(sig.probability(rest).tolist(), edges) if q > _NEGLIGIBLE_P]
    links = zip(sig.probability(joint).tolist(), graph.links.tolist())
    lines += [f"error({q!r}) {edges[e]} ^ {edges[f]}" for q, (e, f) in links if q > _NEGLIGIBLE_P]
    return stim.DetectorErrorModel("\n".join(lines + declarations(graph.template)))


def correlated_model(graph: MatchingGraph, gamma: float | None) -> stim.DetectorErrorModel:
    """The model for PyMatching. Without a gamma, the one-way update where it applies."""
    if gamma is None and (tuned := one_way(graph)):
        return _rewritten(tuned, 1.0)
    return _rewritten(graph, _FALLBACK_GAMMA if gamma is None else gamma)
