"""Plain and correlated matching, by PyMatching."""

import numpy as np
import stim

from demfit.support.arrays import Packed


class BatchMatcher:
    def __init__(self, model: stim.DetectorErrorModel, correlated: bool) -> None:
        import pymatching

        self._correlated = correlated
        self._matching = pymatching.Matching.from_detector_error_model(model, enable_correlations=correlated)

    def __call__(self, packed: Packed) -> Packed:
        flips = self._matching.decode_batch(
            packed, bit_packed_shots=True, bit_packed_predictions=True, enable_correlations=self._correlated
        )
        return np.asarray(flips)
