"""Gamma by the width Delta of the gates' rates, at 16 cycles and a million shots: fig:hetero_matrix."""

import demfit
from experiments.gamma_depolarizing import SHOTS
from experiments.study import GAMMAS, Study, Tables, score_rows

PARTS = (0.0, 0.25, 0.5, 1.0, 1.5)
QUICK_PARTS = (0.0, 1.0)


def run(study: Study, delta: float) -> Tables:
    simulation = demfit.Simulation(
        study.circuit, noise="heterogeneous", overrides={"delta": delta}, seed=study.seed("drawn rates")
    )
    model = study.calibrated(simulation, SHOTS, f"heterogeneous {delta}")
    fresh = study.sample(simulation, SHOTS, f"heterogeneous {delta}")
    scores = demfit.sweep_gamma(model, fresh.detectors, fresh.observables, study.gammas(GAMMAS), decoder="paper")
    return {"heterogeneous": score_rows(scores, delta=delta, decoder="paper")}
