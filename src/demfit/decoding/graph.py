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
        edge_type = self.template.splitter.types[self.edges.detectors[:, 0]]
        flips_observable = self.edges.observables[:, 0] >= 0
        return np.isin(edge_type, edge_type[flips_observable])

    @staticmethod
    def of(template: Template, decoder: str) -> MatchingGraph:
        """The graph of a folded model: see `folding.fold`. `decoder` is the name for messages."""
        _check_splits(template, decoder)
        given_p = template.table.mechanisms.p
        happens = given_p > 0
        p = np.where(happens, np.clip(given_p, SMALLEST_P, LARGEST_P), 0.0)

        # The splitter's edges are *variants* here: several may have the same detectors, with other observables.
        variants = template.splitter.edges
        variant_parts = np.where(happens[:, None], template.splitter.parts, -1)
        error, column = np.nonzero(variant_parts >= 0)
        attenuation = sum_by(variant_parts[error, column], sig.attenuation(p)[error], len(variants))

        # Merge the variants in use. The likeliest comes first, and gives the edge its observables.
        ranked = np.argsort(-attenuation, kind="stable")[: np.count_nonzero(attenuation)]
        edge, first = sig.group(variants.detector_keys[ranked])
        likeliest = variants.take(ranked[first])
        edge_p = np.minimum(sig.probability(sum_by(edge, attenuation[ranked])), LARGEST_P)
        edges = Mechanisms(likeliest.detectors, likeliest.observables, edge_p)
        edge_of_variant = np.full(len(variants) + 1, -1)  # The extra entry keeps the padding at -1.
        edge_of_variant[ranked] = edge
        parts = sig.tidy(edge_of_variant[variant_parts])

        owner, pairs = sig.pairs_within(parts)
        link, first = sig.group(sig.keys(pairs))
        joint = sig.merge_probabilities(link, p[owner])
        return MatchingGraph(template, edges, parts, pairs[first], joint)


def _check_splits(template: Template, decoder: str) -> None:
    errors = template.table.mechanisms
    hyperedges = np.flatnonzero((template.splitter.parts[:, 0] < 0) & (errors.p > 0))
    if len(hyperedges):
        example = errors.take(hyperedges[:1]).targets()[0]
        raise InputError(
            f"{template.source}: the {decoder!r} decoder needs {Models.GRAPHLIKE.value}, "
            f"but {len(hyperedges)} hyperedges don't, such as {example}. "
            "'best' takes hyperedges in small models only; a larger one needs a decoder from elsewhere."
        )
