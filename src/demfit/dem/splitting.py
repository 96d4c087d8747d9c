"""Splitting errors into the edges of a matching graph, one edge per stabilizer type."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.detector_types import detector_types
from demfit.dem.signatures import Rows
from demfit.dem.table import ErrorTable, Mechanisms
from demfit.support.arrays import Ints

_SEARCH_WEIGHT = 10


@dataclass(frozen=True)
class Splitter:
    """Writes errors as products of the edges that a model already has. It never invents an edge."""

    table: ErrorTable

    @cached_property
    def types(self) -> Ints:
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
        edges = self.edges
        edge_flips = np.append(sig.keys(edges.observables), np.uint64(0))
        flips = None if observables is None else sig.keys(observables)
        types = np.append(self.types, -1)[detectors]
        own_type = sig.keys(np.where(types == types[:, :1], detectors, -1))
        rest = sig.keys(detectors) ^ own_type
        parts = np.stack([sig.find(edges.detector_keys, key) for key in (own_type, rest)], axis=1)
        done = (parts[:, 0] >= 0) & ((parts[:, 1] >= 0) | (rest == 0))
        if flips is not None:
            done &= edge_flips[parts[:, 0]] ^ edge_flips[parts[:, 1]] == flips
        others = np.flatnonzero(~done)
        found = sig.from_tuples(
            self._search(members, None if flips is None else int(flips[index]))
            for index, members in zip(others, sig.to_tuples(detectors[others]))
        )
        result = sig.stack(parts, found[:0])
        result[others] = -1
        result[others, : found.shape[1]] = found
        return result

    def _search(self, detectors: tuple[int, ...], flips: int | None) -> tuple[int, ...]:
        """The best product of edges: the fewest across types, then the fewest, then the likeliest."""
        if len(detectors) > _SEARCH_WEIGHT or not self._variants:
            return ()
        # A colour code's errors may be products of many boundary edges, but matching those decodes
        # badly. Such a split counts only if the model itself came split.
        most = len(detectors) if len(self.table.hints) else len(detectors) // 2 + 1
        most = max(most, len(set(self.types[list(detectors)])))

        def rank(parts: tuple[int, ...]) -> tuple[int, int, int]:
            ends = self.edges.detectors[list(parts)]
            mixed = (ends[:, 1] >= 0) & (self.types[ends[:, 0]] != self.types[ends[:, 1]])
            return int(mixed.sum()), len(parts), sum(parts)

        products = [parts for parts, key in self._products(detectors, most) if flips in (None, key)]
        return min(products, key=rank, default=())

    def _products(self, detectors: tuple[int, ...], most: int) -> Iterator[tuple[tuple[int, ...], int]]:
        if not detectors:
            yield (), 0
        elif len(detectors) <= 2 * most:
            head, tail = detectors[0], detectors[1:]
            for edge in [(head,), *((head, other) for other in tail)]:
                for index, flips in self._variants.get(edge, ()):
                    for parts, key in self._products(tuple(d for d in tail if d not in edge), most - 1):
                        yield (index, *parts), key ^ flips

    @property
    def complete(self) -> bool:
        """Whether every error of the model splits, so that matching can decode it."""
        return bool(np.all((self.parts[:, 0] >= 0) | (self.table.mechanisms.p == 0)))

    @cached_property
    def parts(self) -> Rows:
        """The split of the model's own mechanisms."""
        return self.split(self.table.mechanisms.detectors, self.table.mechanisms.observables)
