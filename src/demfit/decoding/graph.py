"""An error model as matching sees it: edges, and how often two edges come together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demfit.circuits.template import Template
from demfit.decoding.registry import Models
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.dem.table import Mechanisms
from demfit.support.arrays import Bools, Floats, sum_by
from demfit.support.errors import InputError

LARGEST_P = 0.5 - 1e-9  # An edge of exactly 1/2 would have an infinite attenuation.
SMALLEST_P = 1e-290  # PyMatching's weight ln((1 - p) / p) overflows near 1e-308.


@dataclass(frozen=True)
class MatchingGraph:
    """Parallel edges are merged, and keep the observables that are likeliest in total.

    Attributes:
        edges: With `p` the probability P(e) that the edge is flipped by any error.
        parts: For each of the template's mechanisms, its edges.
        links: Shape (links, 2), the pairs of edges that some error flips together.
        joint: The probability J(e, f) of each link.
    """

    template: Template
    edges: Mechanisms
    parts: Rows
    links: Rows
    joint: Floats

    @property
    def deciding(self) -> Bools:
        """Whether each edge is of a stabilizer type that carries observables."""
        kind = self.template.splitter.types[self.edges.detectors[:, 0]]
        return np.isin(kind, kind[self.edges.observables[:, 0] >= 0])

    @staticmethod
    def of(template: Template, decoder: str) -> MatchingGraph:
        """The graph of a folded model: see `folding.fold`. `decoder` is the name for messages."""
        errors, splitter = template.table.mechanisms, template.splitter
        whole = np.flatnonzero((splitter.parts[:, 0] < 0) & (errors.p > 0))
        if len(whole):
            raise InputError(
                f"{template.source}: the {decoder!r} decoder needs {Models.GRAPHLIKE.value}, "
                f"but {len(whole)} hyperedges don't, such as {errors.take(whole[:1]).targets()[0]}. "
                "'best' takes hyperedges in small models only; a larger one needs a decoder from elsewhere."
            )
        p = np.where(errors.p > 0, np.clip(errors.p, SMALLEST_P, LARGEST_P), 0.0)
        variants = np.where(p[:, None] > 0, splitter.parts, -1)
        error, column = np.nonzero(variants >= 0)
        total = sum_by(variants[error, column], sig.attenuation(p)[error], len(splitter.edges))
        ranked = np.argsort(-total, kind="stable")[: np.count_nonzero(total)]
        edge, first = sig.group(splitter.edges.detector_keys[ranked])
        edge_of_variant = np.full(len(total) + 1, -1)
        edge_of_variant[ranked] = edge
        kept = splitter.edges.take(ranked[first])
        marginal = np.minimum(sig.probability(sum_by(edge, total[ranked])), LARGEST_P)
        parts = sig.tidy(edge_of_variant[variants])
        owner, pairs = sig.pairs_within(parts)
        link, first = sig.group(sig.keys(pairs))
        edges = Mechanisms(kept.detectors, kept.observables, marginal)
        return MatchingGraph(template, edges, parts, pairs[first], sig.merge_probabilities(link, p[owner]))
