"""Families of signatures to estimate, other than a template's own."""

import numpy as np

from demfit.model import limits
from demfit.model import signatures as sig
from demfit.model.signatures import Rows
from demfit.model.table import Mechanisms
from demfit.model.template import Template


def edge_marginals(template: Template) -> Mechanisms:
    """The matching graph: each edge, with the probability that any error flips it."""
    splitter = template.splitter
    error, column = np.nonzero(splitter.parts >= 0)
    edges = splitter.edges.take(splitter.parts[error, column])
    return Mechanisms(edges.detectors, edges.observables, template.table.mechanisms.p[error]).merged()


def pair_signatures(template: Template) -> Rows:
    """The signatures of the pairwise formulas of Spitz et al.

    These are every single detector, every edge of the matching graph, and every pair inside an
    error that can't be split into edges. A template without errors gives all pairs.
    """
    size = template.num_detectors
    singles = np.arange(size)[:, None]
    if not len(template.table.mechanisms):
        cure = "Give a template, which says which pairs matter."
        limits.check_count(template.source, "pairs", size * (size - 1) // 2, limits.MAX_SUBSETS, cure)
        return sig.stack(singles, np.transpose(np.triu_indices(size, 1)))
    whole = template.table.mechanisms.detectors[template.splitter.parts[:, 0] < 0]
    return sig.union(edge_marginals(template).detectors, singles, sig.pairs_within(whole)[1])
