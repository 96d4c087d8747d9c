"""The paper's decoder on the device, for 1 to 16 cycles: fig:fidelity and fig:both_matrix a.

The paper fits and scores the same shots. Here each fifth is scored with the fit of the other four.
"""

import numpy as np

import demfit
from experiments.study import GAMMAS, Study, Tables, score_rows

PARTS = tuple(range(16, 0, -1))
QUICK_PARTS = (16, 4, 2)
_FOLDS = 5


def run(study: Study, rounds: int) -> Tables:
    data = study.device("0", rounds)
    count = study.shots(len(data.detectors))
    shots = data.detectors[:count]
    flips = data.observables[:count]
    fold = np.arange(count) % _FOLDS
    totals: dict[str, demfit.GammaScores] = {}
    for held_out in range(2 if study.quick else _FOLDS):
        scored = fold == held_out
        model = demfit.fit(data.circuit, shots[~scored], method="formula").to_dem()
        for decoder in ("paper", "correlated"):
            gammas = GAMMAS[:2] if decoder == "paper" else GAMMAS
            scores = demfit.sweep_gamma(model, shots[scored], flips[scored], gammas, decoder=decoder)
            totals[decoder] = totals[decoder] + scores if decoder in totals else scores
    return {f"device_{name}": score_rows(total, rounds=rounds, source=data.source) for name, total in totals.items()}
