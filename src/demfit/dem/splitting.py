"""Splitting errors into the edges of a matching graph, one edge per stabilizer type.

The types come from the template's structure, not from names or coordinates. Pairs that are no product of boundary edges
join a type, and the rest is the two-colouring that breaks the fewest errors. No edge is invented.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.detector_types import detector_types
from demfit.dem.signatures import Rows
from demfit.dem.table import ErrorTable, Mechanisms, ParsedErrors
from demfit.support.arrays import Floats, Ints, Keys, sum_by

# --- Splitting errors into the edges of a matching graph, one edge per stabilizer type.


_SEARCH_WEIGHT = 10  # Heavier errors are not searched: ten detectors can pair up in 9,496 ways already.
_MOST_UNUSUAL = 0.03  # Of the total probability. Hook errors make up to 0.02, and flag circuits 0.05 or more.


@dataclass(frozen=True)
class Splitter:
    """Writes errors as products of the edges that a model already has. It never invents an edge."""

    table: ErrorTable

    @cached_property
    def types(self) -> Ints:
        """Shape (detectors,), the stabilizer type of each."""
        return detector_types(self.table.num_detectors, self.edges, self.table.signatures)

    @cached_property
    def edges(self) -> Mechanisms:
        """The model's errors and marked parts on one or two detectors, the likeliest first."""
        known = self.table.mechanisms.join(self.table.hints)
        weight = sig.weights(known.detectors)
        known = known.take(np.flatnonzero((weight == 1) | (weight == 2))).merged()
        known = known.take(np.argsort(-known.p, kind="stable"))
        return Mechanisms(sig.as_pairs(known.detectors), known.observables, known.p)

    @cached_property
    def _variants(self) -> dict[tuple[int, ...], list[tuple[int, int]]]:
        """For each edge's detectors: (index in `edges`, key of its observables)."""
        variants: dict[tuple[int, ...], list[tuple[int, int]]] = {}
        flips = sig.keys(self.edges.observables).tolist()
        for index, detectors in enumerate(sig.to_tuples(self.edges.detectors)):
            variants.setdefault(detectors, []).append((index, flips[index]))
        return variants

    def split(self, detectors: Rows, observables: Rows | None) -> Rows:
        """For each error, its indices in `edges`. A row of padding means that it can't be split.

        With `observables` None they are unknown, and any product of edges will do.
        """
        # Nearly every error is one edge of its first detector's type, and at most one other edge.
        types = np.append(self.types, -1)[detectors]
        first_key = sig.keys(np.where(types == types[:, :1], detectors, -1))
        second_key = sig.keys(detectors) ^ first_key
        first = sig.find(self.edges.detector_keys, first_key)
        second = sig.find(self.edges.detector_keys, second_key)
        is_split = (first >= 0) & ((second >= 0) | (second_key == 0))
        flips = None
        if observables is not None:
            flips = sig.keys(observables)
            edge_flips = np.append(sig.keys(self.edges.observables), np.uint64(0))  # No edge flips nothing.
            is_split &= (edge_flips[first] ^ edge_flips[second]) == flips

        # The others need a search.
        others = np.flatnonzero(~is_split)
        products = []
        for index, members in zip(others, sig.to_tuples(detectors[others])):
            products.append(self._search(members, None if flips is None else int(flips[index])))
        found = sig.from_tuples(products)

        parts = np.full((len(detectors), max(2, found.shape[1])), -1, np.int32)
        parts[is_split, 0] = first[is_split]
        parts[is_split, 1] = second[is_split]
        parts[others, : found.shape[1]] = found
        return parts

    def _search(self, detectors: tuple[int, ...], flips: int | None) -> tuple[int, ...]:
        """The best product of edges with these detectors and this key of observables. Empty if there is none."""
        if len(detectors) > _SEARCH_WEIGHT or not self._variants:
            return ()
        # A colour code's errors may be products of many boundary edges, but matching those decodes
        # badly. Such a split counts only if the model itself came split.
        if len(self.table.hints):
            most_edges = len(detectors)
        else:
            num_types = len(set(self.types[list(detectors)]))
            most_edges = max(len(detectors) // 2 + 1, num_types)
        products = [parts for parts, key in self._products(detectors, most_edges) if flips is None or key == flips]
        return min(products, key=self._rank, default=())

    def _rank(self, parts: tuple[int, ...]) -> tuple[int, int, int]:
        """Least for the best product: the fewest edges across types, then the fewest, then the likeliest."""
        start, end = self.edges.detectors[list(parts)].T
        across_types = (end >= 0) & (self.types[start] != self.types[end])
        return int(across_types.sum()), len(parts), sum(parts)

    def _products(self, detectors: tuple[int, ...], most_edges: int) -> Iterator[tuple[tuple[int, ...], int]]:
        """Each way to cover every detector once with edges: (their indices, the key of their observables)."""
        if not detectors:
            yield (), 0
            return
        if len(detectors) > 2 * most_edges:
            return
        # The first detector goes to the boundary, or to one of the others.
        first, *others = detectors
        for edge in [(first,), *((first, other) for other in others)]:
            for index, flips in self._variants.get(edge, ()):
                remaining = tuple(detector for detector in others if detector not in edge)
                for parts, key in self._products(remaining, most_edges - 1):
                    yield (index, *parts), key ^ flips

    @property
    def complete(self) -> bool:
        """Whether every error of the model splits, so that matching can decode it."""
        return bool(np.all((self.parts[:, 0] >= 0) | (self.table.mechanisms.p == 0)))

    @cached_property
    def by_type(self) -> bool:
        """Whether the model splits as a surface code's does.

        Either nearly every error has one edge of each type at most. Or there are just two types, and every error
        splits without any edge that only the model's `^` has brought in. That allows for fitted leakage.
        """
        if not self.complete:
            return False
        p = self.table.mechanisms.p
        edge_type = np.append(self.types[self.edges.detectors[:, 0]], -1)
        types = np.sort(edge_type[self.parts], axis=1)
        repeats_a_type = np.any((types[:, 1:] == types[:, :-1]) & (types[:, 1:] >= 0), axis=1)
        is_unusual = repeats_a_type | (sig.weights(self.parts) > 2)
        if p[is_unusual].sum() <= _MOST_UNUSUAL * p.sum():
            return True
        unaided = Splitter(replace(self.table, hints=self.table.hints.take(np.arange(0))))
        return unaided.complete and len(np.unique(unaided.types[unaided.edges.detectors[:, 0]])) <= 2

    @cached_property
    def parts(self) -> Rows:
        """The split of the model's own mechanisms."""
        return self.split(self.table.mechanisms.detectors, self.table.mechanisms.observables)


# --- The split into edges that a model came with, as stim writes it with `^`.
#
# Unlike the split by stabilizer type, it may use edges that no error flips alone, and it may split one error in
# several ways, each on a line of its own. So it reaches flag circuits and transversal gates too.


@dataclass(frozen=True)
class GivenSplit:
    """The lines of a model in which every part has at most two detectors.

    Attributes:
        edges: The distinct parts. One may flip observables alone.
        parts: For each line, its indices in `edges`.
        effect: Shape (lines,), the key of what each line flips in all.
        share: Shape (lines,), its part of the attenuation of all lines with that effect.
    """

    edges: Mechanisms
    parts: Rows
    effect: Keys
    share: Floats

    @staticmethod
    def of(parsed: ParsedErrors) -> GivenSplit | None:
        """None if the model has no `^`, or some part that can happen is a hyperedge."""
        is_edge = sig.weights(parsed.parts.detectors) <= 2
        if not len(is_edge) or np.any(~is_edge & (parsed.parts.p > 0)):
            return None
        lines = np.setdiff1d(np.arange(len(parsed.errors)), parsed.line_of_part[~is_edge])
        usable = np.flatnonzero(is_edge)
        pieces = parsed.parts.take(usable)
        edge, first = sig.group(pieces.effect_keys)
        edges = Mechanisms(sig.as_pairs(pieces.detectors[first]), pieces.observables[first], pieces.p[first])
        parts = sig.from_members(parsed.line_of_part[usable], edge, len(parsed.errors))[lines]

        effect = parsed.errors.effect_keys[lines]
        same_effect = sig.group(effect).number
        attenuation = sig.attenuation(parsed.errors.p[lines]) + np.finfo(np.float64).tiny
        return GivenSplit(edges, parts, effect, attenuation / sum_by(same_effect, attenuation)[same_effect])

    def likeliest_parts(self, errors: Mechanisms) -> Rows:
        """For each error, the parts of its likeliest line. A row of padding means that it has no line."""
        ranked = np.argsort(-self.share, kind="stable")
        line = sig.find(self.effect[ranked], errors.effect_keys)
        return sig.stack(self.parts[ranked], np.full((1, 1), -1))[line]

    def lines_of(self, errors: Mechanisms) -> tuple[Ints, Floats]:
        """(The lines that make up these errors, their probabilities). Each error is shared out as it was before."""
        error = sig.find(errors.effect_keys, self.effect)
        lines = np.flatnonzero(error >= 0)
        return lines, sig.probability(self.share[lines] * sig.attenuation(errors.p[error[lines]]))

    def detected(self, parts: Rows) -> Rows:
        """The same rows, without the parts that flip observables alone. Matching has no use for those."""
        is_detected = np.append(self.edges.detectors[:, 0] >= 0, False)
        return sig.tidy(np.where(is_detected[parts], parts, -1))
