"""Plain and correlated matching, by PyMatching."""

from __future__ import annotations

import numpy as np
import stim

from demfit.decoding.gamma import correlated_model
from demfit.decoding.graph import MatchingGraph
from demfit.support.arrays import Packed


class BatchMatcher:
    """Matches all shots on one graph."""

    batch = 1 << 14  # Enough that the cost of a call vanishes, and few enough for progress to show.

    def __init__(self, model: stim.DetectorErrorModel, *, correlations: bool) -> None:
        import pymatching

        self._correlations = correlations
        self._matching = pymatching.Matching.from_detector_error_model(model, enable_correlations=correlations)

    @staticmethod
    def plain(graph: MatchingGraph) -> BatchMatcher:
        """One matching, in which each edge has its probability P(e)."""
        return BatchMatcher(correlated_model(graph, gamma=1.0), correlations=False)

    @staticmethod
    def correlated(graph: MatchingGraph, gamma: float | None) -> BatchMatcher:
        """Two matchings, of which the first updates the edges for the second: see `correlated_model`."""
        return BatchMatcher(correlated_model(graph, gamma), correlations=True)

    def predict(self, events: Packed) -> Packed:
        flips = self._matching.decode_batch(
            events, bit_packed_shots=True, bit_packed_predictions=True, enable_correlations=self._correlations
        )
        return np.asarray(flips)
