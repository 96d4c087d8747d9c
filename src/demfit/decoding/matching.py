"""Plain and correlated matching, by PyMatching."""

import numpy as np

from demfit.decoding.gamma import rewritten_model
from demfit.decoding.graph import MatchingGraph
from demfit.support.arrays import Packed


class BatchMatcher:
    """Correlated matching with update strength `gamma`, or plain matching if that is None."""

    def __init__(self, graph: MatchingGraph, gamma: float | None) -> None:
        import pymatching

        self._correlated = gamma is not None
        model = rewritten_model(graph, 1.0 if gamma is None else gamma)
        self._matching = pymatching.Matching.from_detector_error_model(model, enable_correlations=self._correlated)

    def __call__(self, packed: Packed) -> Packed:
        flips = self._matching.decode_batch(
            packed, bit_packed_shots=True, bit_packed_predictions=True, enable_correlations=self._correlated
        )
        return np.asarray(flips)
