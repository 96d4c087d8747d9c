"""Matching with leakage flags, at the speed of PyMatching's batches.

Each case of a leak (erasures.py) becomes a detector of its own, with one edge to the boundary. It fires if the flags
make that case likely. The first of PyMatching's two passes has to match that edge, and the second then gives each
edge f that the case erases the probability

    P(f | c) = P(f) + B(c, f) (1 - 2 P(f)).

PyMatching takes P(f | c) as the share of the errors with c's edge that also have f. So a case has one error for each
level of P(f | c), with all the edges that reach that level. These errors are too rare to change any other weight.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import stim
from scipy import sparse

from demfit.decoding.compiled import predict
from demfit.decoding.matching import BatchMatcher, MatchingGraph, rewritten
from demfit.lab.decoding.erasures import Erasures, erased, largest_of
from demfit.support.arrays import Packed, pack

_LIKELY = 0.3  # The posterior at which a case counts.
_LEVELS = (0.48, 0.38, 0.28, 0.19, 0.12, 0.07, 0.04)
_LEAST_GAIN = 1.3  # A case that multiplies an edge's probability by less leaves it alone.
_P_OF_A_CASE = 1e-24
_MOST_POSTERIORS = 1 << 21  # In one batch.


def edge_chances(graph: MatchingGraph, erasures: Erasures) -> sparse.csr_array:
    """Shape (cases, edges): B(c, f), the largest B(c, m) of the errors m that flip edge f."""
    entries = erasures.chances.tocoo()
    entry, part = np.nonzero(graph.parts[entries.col] >= 0)
    edge = graph.parts[entries.col[entry], part]
    return largest_of(entries.data[entry], entries.row[entry], edge, (entries.shape[0], len(graph.edges)))


def case_errors(graph: MatchingGraph, erasures: Erasures, chances: sparse.csr_array) -> stim.DetectorErrorModel:
    """The module's errors, from the `edge_chances`. The cases' detectors take the place of the flags in a shot."""
    targets = graph.edges.targets()
    shares = -np.diff([1.0, *_LEVELS, 0.0])
    lines = []
    for case in range(chances.shape[0]):
        entries = slice(*chances.indptr[case : case + 2])
        edges = chances.indices[entries]
        p = graph.edges.p[edges]
        given_case = erased(p, chances.data[entries])
        nearest = np.abs(np.log(np.divide.outer(given_case, _LEVELS))).argmin(axis=1)
        gains = np.take(_LEVELS, nearest) > _LEAST_GAIN * p
        gains &= given_case > _LEVELS[-1] / _LEAST_GAIN
        for level, share in enumerate(shares, -1):
            parts = [f"D{erasures.first_flag + case}", *(targets[edge] for edge in edges[gains & (nearest <= level)])]
            lines.append(f"error({share * _P_OF_A_CASE}) {' ^ '.join(parts)}")
    return stim.DetectorErrorModel("\n".join(lines))


def with_cases(rows: Packed, erasures: Erasures) -> Packed:
    """Shots of events and flags, as shots of events and likely cases."""
    events, flags = erasures.split(rows)
    return np.hstack([events, pack(erasures.flag_model.posterior(flags) > _LIKELY)])


class FlaggedMatcher:
    """A `BatchMatcher` that takes shots of events and flags."""

    def __init__(self, matcher: BatchMatcher, erasures: Erasures) -> None:
        self.method = matcher.method
        self.batch = max(1, _MOST_POSTERIORS // erasures.chances.shape[0])
        self._erasures = erasures
        graph = MatchingGraph.of(erasures.template, "matching")
        # Plain matching needs the second pass too, but with no link between two of its own edges.
        unlinked = replace(graph, links=graph.links[:0], joint=graph.joint[:0])
        model = matcher.model if matcher.correlations else rewritten(unlinked, gamma=1.0)
        cases = case_errors(graph, erasures, edge_chances(graph, erasures))
        self._matcher = BatchMatcher(model + cases, correlations=True)

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = bit_packed_detection_event_data
        return predict(self._matcher, with_cases(events, self._erasures))
