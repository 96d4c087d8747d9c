"""What a run's leakage flags are worth: to reject it, or to decode it and discard only the most doubtful shots."""

import numpy as np
from numpy.typing import NDArray
from scipy.stats import binomtest

import demfit
from experiments.study import Row, Study, Tables

PARTS = ("best",)
_SHOTS = 200_000  # As many again are fitted.
_ROUNDS = 16
_QUICK_ROUNDS = 4
_KEPT = (1.0, 0.8, 0.6, 0.45, 0.2, 0.1)  # And the share that rejection keeps.


def _row(method: str, wrong: NDArray[np.bool_], runs: int, rounds: int) -> Row:
    """The error per round is (1 - (1 - 2 P)^(1 / rounds)) / 2, for the share P of the kept runs that fail."""
    interval = binomtest(int(wrong.sum()), len(wrong)).proportion_ci(method="wilson")
    value, low, high = ((1 - max(1 - 2 * p, 0.0) ** (1 / rounds)) / 2 for p in (wrong.mean(), *interval))
    return {"method": method, "kept": len(wrong) / runs, "error_per_round": value, "low": low, "high": high}


def run(study: Study, decoder: str) -> Tables:
    rounds = _QUICK_ROUNDS if study.quick else _ROUNDS
    device = demfit.Simulation(rounds=rounds, noise="device+leakage", overrides={"reject": "none"})
    fitted, scored = (study.sample(device, _SHOTS, f"flags {purpose}") for purpose in ("fit", "score"))
    assert fitted.leakage_flags is not None and scored.leakage_flags is not None
    ideal = device.circuit.without_noise()
    for_all, for_unflagged = (
        demfit.Decoder(demfit.fit(ideal, events).to_dem(), decoder, circuit=ideal)
        for events in (fitted.detectors, fitted.detectors[~fitted.leakage_flags.any(axis=1)])
    )

    runs = len(scored.detectors)
    is_unflagged = ~scored.leakage_flags.any(axis=1)
    passed = for_unflagged.decode(scored.detectors[is_unflagged]) != scored.observables[is_unflagged]
    rows = [_row("rejection", passed[:, 0], runs, rounds)]
    predictions = {
        "no flags": for_all.decode_with_probabilities(scored.detectors),
        "flags": for_unflagged.decode_with_probabilities(scored.detectors, flags=scored.leakage_flags),
    }
    for method, predicted in predictions.items():
        wrong = (predicted.flips != scored.observables)[np.argsort(predicted.p_wrong, kind="stable"), 0]
        kept = sorted([*(round(share * runs) for share in _KEPT), len(passed)], reverse=True)
        rows += [_row(method, wrong[:count], runs, rounds) for count in kept]
    return {"flags": rows}
