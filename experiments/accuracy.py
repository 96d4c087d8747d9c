"""How many shots does an accuracy need, and what does the C class cost? Heterogeneous noise, 16 cycles."""

import time

import numpy as np

import demfit
from experiments.study import Study, Tables

PARTS = (1_000_000, 300_000, 100_000, 30_000, 10_000)
QUICK_PARTS = (100_000, 10_000)
_FITS = (("formula", "none"), ("formula", "cycles"), ("regularized", "cycles"))


def run(study: Study, shots: int) -> Tables:
    template = demfit.Simulation().circuit
    count = shots // 3 if study.quick else shots
    rows = []
    for repeat in range(2 if study.quick else 4):
        simulation = demfit.Simulation(noise="heterogeneous", seed=study.seed(f"drawn rates {repeat}"))
        events = simulation.sample(count, seed=study.seed(f"accuracy {shots} {repeat}")).detectors
        for method, pool in _FITS:
            for signatures in ("template", "correlated"):
                start = time.perf_counter()
                estimate = demfit.fit(template, events, method=method, pool=pool, signatures=signatures)
                seconds = time.perf_counter() - start
                p = estimate.p_raw if method == "formula" else estimate.p_fit
                error = (p - demfit.compare(estimate, simulation.circuit).p_true)[estimate.p_template > 0]
                labels = {
                    "method": method,
                    "pool": pool,
                    "signatures": signatures,
                    "shots": len(events),
                    "repeat": repeat,
                }
                rows.append(labels | {"rms_error": np.sqrt(np.nanmean(error**2)), "seconds": seconds})
    return {"accuracy": rows}
