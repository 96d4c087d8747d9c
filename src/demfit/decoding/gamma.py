"""The paper's interpolated weight update, as a rewriting of the error model.

Once edge e is matched, Remm et al. give edge f the probability P(f)^(1-gamma) (J(e,f) / P(e))^gamma.
PyMatching's correlated mode gives it J(e,f) / P(e). The two agree when J is replaced with

    J'(e,f) = J(e,f)^gamma * (P(e) P(f))^(1-gamma),

which is symmetric, and so is the probability of an error `e ^ f`. The rest of P(e) goes on e alone.
"""

import numpy as np
import stim

from demfit.decoding.graph import SMALLEST_P, MatchingGraph
from demfit.dem import signatures as sig
from demfit.dem import text
from demfit.support.arrays import sum_by

FALLBACK_GAMMA = 0.8  # Near the best on simulated surface codes.
_NEGLIGIBLE_P = 1e-10 * SMALLEST_P  # Far below any edge, and still a weight that PyMatching takes.


def rewritten(graph: MatchingGraph, gamma: float) -> stim.DetectorErrorModel:
    """The model with an error for each link and for each edge, in which every edge keeps its P(e)."""
    p = graph.edges.p
    e, f = graph.links.T
    joint = graph.joint**gamma * (p[e] * p[f]) ** (1 - gamma)

    # Attenuations add, so an edge's own is a budget that its links spend.
    budget = sig.attenuation(p)
    linked = sig.attenuation(joint)
    spent = sum_by(e, linked, len(p)) + sum_by(f, linked, len(p))
    # The links of an edge that can't afford them are scaled down.
    affordable = budget / np.maximum(spent, budget)
    linked *= np.minimum(affordable[e], affordable[f])
    alone = budget - sum_by(e, linked, len(p)) - sum_by(f, linked, len(p))

    error_p = sig.probability(np.concatenate([alone, linked]))
    parts = sig.stack(np.arange(len(p))[:, None], graph.links)
    kept = error_p > _NEGLIGIBLE_P
    targets = text.product_targets(graph.edges, parts[kept])
    template = graph.template
    model = text.model_text(error_p[kept], targets, template.coordinates, template.num_observables)
    return stim.DetectorErrorModel(model)
