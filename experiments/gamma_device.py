"""The paper's decoder on the device, for 1 to 16 cycles: fig:fidelity and fig:both_matrix a.

The paper fits and scores the same shots. Here a simulated device is scored on as many fresh ones, and each fifth of
the measured shots is scored with the fit of the other four.
"""

from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np

import demfit
from experiments.study import FINE_GAMMAS, Dataset, Study, Tables, paper_fit, score_rows

PARTS = tuple(range(16, 0, -1))
QUICK_PARTS = (16, 4, 2)
_FOLDS = 5


def _cross_validated(data: Dataset, gammas: tuple[float, ...]) -> Iterator[demfit.GammaScores]:
    fold = np.arange(len(data.detectors)) % _FOLDS
    for scored in (fold == number for number in range(_FOLDS)):
        fit = paper_fit(data.circuit, data.detectors[~scored])
        yield demfit.sweep_gamma(fit, data.detectors[scored], data.observables[scored], gammas, decoder="paper")


def run(study: Study, rounds: int) -> Tables:
    data, gammas = study.device("0", rounds), study.gammas(FINE_GAMMAS)
    if data.source == "measured":
        scores = reduce(add, _cross_validated(data, gammas))
    else:
        fit, fresh = paper_fit(data.circuit, data.detectors), study.device("0", rounds, purpose="fresh")
        scores = demfit.sweep_gamma(fit, fresh.detectors, fresh.observables, gammas, decoder="paper")
    return {"device_paper": score_rows(scores, rounds=rounds, decoder="paper", **data.labels)}
