"""Gamma by cycles at p = 0.001, with a million shots to fit and a million to score: fig:both_matrix b."""

import demfit
from experiments.study import GAMMAS, Study, Tables, score_rows

PARTS = (16, 12, 8, 6, 4, 2, 1)
QUICK_PARTS = (16, 4, 2)
SHOTS = 1_000_000


def run(study: Study, rounds: int) -> Tables:
    simulation = demfit.Simulation(study.circuit, rounds=rounds, noise="depolarizing")
    model = study.calibrated(simulation, SHOTS, f"depolarizing {rounds}")
    fresh = study.sample(simulation, SHOTS, f"depolarizing {rounds}")
    scores = demfit.sweep_gamma(model, fresh.detectors, fresh.observables, study.gammas(GAMMAS), decoder="paper")
    return {"depolarizing": score_rows(scores, rounds=rounds, decoder="paper")}
