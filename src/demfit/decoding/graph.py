"""An error model as matching sees it: edges, and how often two edges come together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.detector_types import components
from demfit.dem.signatures import Rows
from demfit.dem.table import Mechanisms
from demfit.support.arrays import Bools, Floats, Ints, sum_by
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
        types: Shape (detectors,), the stabilizer type of each.
    """

    template: Template
    edges: Mechanisms
    parts: Rows
    links: Rows
    joint: Floats
    types: Ints

    @property
    def deciding(self) -> Bools:
        """Whether each edge is of a stabilizer type that carries observables."""
        edge_type = self.types[self.edges.detectors[:, 0]]
        flips_observable = self.edges.observables[:, 0] >= 0
        return np.isin(edge_type, edge_type[flips_observable])

    @staticmethod
    def of(template: Template, decoder: str) -> MatchingGraph:
        """The graph of the model's own edges if its errors split into these, else of the split that it came with."""
        return MatchingGraph.all_of(template, decoder)[-1]

    @staticmethod
    def all_of(template: Template, decoder: str) -> list[MatchingGraph]:
        """A graph for each split of a folded model that is worth trying. `decoder` is the name for messages.

        A model that splits by stabilizer type has just that graph. Any other may have one from the split
        that it came with, and one from its own edges.
        """
        splitter = template.splitter
        graphs = []
        given = None if splitter.by_type else template.given_split
        if given is not None:
            parts = given.detected(given.likeliest_parts(template.table.mechanisms))
            pairs = given.edges.detectors[given.edges.detectors[:, 1] >= 0]
            types = components(template.num_detectors, pairs[:, 0], pairs[:, 1])
            graphs.append(MatchingGraph._merged(template, given.edges, parts, types))
        if splitter.complete:
            graphs.append(MatchingGraph._merged(template, splitter.edges, splitter.parts, splitter.types))
        if not graphs:
            raise _refusal(template, decoder)
        return graphs

    @staticmethod
    def _merged(template: Template, variants: Mechanisms, split: Rows, types: Ints) -> MatchingGraph:
        """`split` has each error's indices in `variants`, several of which may have the same detectors."""
        given_p = template.table.mechanisms.p
        happens = given_p > 0
        p = np.where(happens, np.clip(given_p, SMALLEST_P, LARGEST_P), 0.0)

        variant_parts = np.where(happens[:, None], split, -1)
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
        return MatchingGraph(template, edges, parts, pairs[first], joint, types)


def _refusal(template: Template, decoder: str) -> InputError:
    errors = template.table.mechanisms
    hyperedges = np.flatnonzero((template.splitter.parts[:, 0] < 0) & (errors.p > 0))
    example = errors.take(hyperedges[:1]).targets()[0]
    return InputError(
        f"{template.source}: the {decoder!r} decoder needs errors that split into edges of one or two detectors, but "
        f"{len(hyperedges)} hyperedges don't, such as {example}. "
        "Use the 'auto' or the 'best' decoder, which take any model."
    )
