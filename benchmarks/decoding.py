"""The decoders beside PyMatching."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pymatching

import demfit
from benchmarks.measure import Row, seconds, timed


def run() -> Iterator[Row]:
    simulation = demfit.Simulation()
    model = demfit.fit(simulation.circuit, simulation.sample(200_000).detectors).to_dem()
    fresh = simulation.sample(200_000, seed=1)
    true_model = simulation.circuit.detector_error_model(decompose_errors=True)
    peer = pymatching.Matching.from_detector_error_model(true_model, enable_correlations=True)
    baseline = peer.decode_batch(fresh.detectors, enable_correlations=True)
    score = demfit.paired_score(demfit.Decoder(model).decode(fresh.detectors), baseline, fresh.observables)
    detail = f"{score.errors:,} / {score.baseline_errors:,} in {score.shots:,} shots"
    yield Row(
        "logical errors: our fit / PyMatching, true model", score.errors / score.baseline_errors, "<= 0.95", detail
    )

    shots = fresh.detectors[:30_000]
    same_model = pymatching.Matching.from_detector_error_model(model, enable_correlations=True)
    peer_time = seconds(partial(same_model.decode_batch, shots, enable_correlations=True), 3)
    for gamma in (0.0, 0.09, 0.5, 1.0):
        fast = demfit.Decoder(model, gamma=gamma)
        yield timed(
            f"gamma {gamma:g} / PyMatching correlated", seconds(partial(fast.decode, shots), 3), peer_time, "<= 1.3"
        )
        paper = demfit.Decoder(model, "paper", gamma=gamma).decode(shots)
        score = demfit.paired_score(fast.decode(shots), paper, fresh.observables[: len(shots)])
        detail = f"they differ on {np.divide(score.disagreements, score.shots):.1%} of shots"
        yield Row(
            f"logical errors at gamma {gamma:g}: correlated / paper", score.errors / score.baseline_errors, "", detail
        )
