"""Estimators for `estimators.toml` that are not demfit's methods. Add your own here, and name it in the spec."""

from collections.abc import Iterable

import numpy as np
import stim
from numpy.typing import NDArray

import demfit


def _model(probabilities: dict[tuple[int, ...], float]) -> stim.DetectorErrorModel:
    """Values outside [0, 1/2], and undefined ones, are clipped, since an error model can't hold them."""
    lines = [
        f"error({min(p, 0.5) if p > 0 else 0}) {' '.join(f'D{detector}' for detector in signature)}"
        for signature, p in probabilities.items()
    ]
    return stim.DetectorErrorModel("\n".join(lines))


def pairwise(template: stim.Circuit, detectors: Iterable[NDArray[np.uint8]]) -> stim.DetectorErrorModel:
    """The pairwise formula of Spitz et al. It takes every error for one edge of the matching graph."""
    estimate = demfit.fit(template, detectors, method="formula", pool="none", signatures="pairs", bit_packed=True)
    return estimate.to_dem()


pairwise.streams = True  # type: ignore[attr-defined]  # It gets the circuit, whose errors split into the edges.


def correlation_analysis(template: stim.DetectorErrorModel, detectors: NDArray[np.bool_]) -> stim.DetectorErrorModel:
    """The package correlation-analysis, which solves for the probabilities of each cluster numerically."""
    import correlation

    signatures = _signatures(template)
    found = correlation.cal_high_order_correlations(detectors, list(map(frozenset, signatures)))
    return _model({signature: found.get(signature) for signature in signatures})


def _signatures(template: stim.DetectorErrorModel) -> list[tuple[int, ...]]:
    errors = (line.targets_copy() for line in template if line.type == "error")
    return [tuple(target.val for target in targets if target.is_relative_detector_id()) for targets in errors]
