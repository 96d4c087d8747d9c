"""Does correlated decoding gain more at distance 5 and 7? Ten cycles of the rotated code."""

import demfit
from experiments.study import Study, Tables, score_rows

PARTS = tuple(f"{noise}-{distance}" for distance in (7, 5, 3) for noise in ("uniform", "depolarizing"))
QUICK_PARTS = tuple(part for part in PARTS if not part.endswith("-5"))
_SCORED = {"uniform": 100_000, "depolarizing": 400_000}


def run(study: Study, part: str) -> Tables:
    noise, distance = part.split("-")
    simulation = demfit.Simulation("rotated", distance=int(distance), rounds=10, noise=noise)
    model = study.calibrated(simulation, 400_000, f"distance {part}")
    fresh = study.sample(simulation, _SCORED[noise], f"distance {part}")
    scores = demfit.sweep_gamma(model, fresh.detectors, fresh.observables, (0.09, 0.8))
    return {"distance": score_rows(scores, noise=noise, distance=int(distance))}
