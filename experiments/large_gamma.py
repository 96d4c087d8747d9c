"""Why does large gamma fail? Calibration from 1,000 shots up to exact probabilities, on the same fresh shots."""

from dataclasses import asdict

import demfit
from experiments.study import Study, Tables

PARTS = tuple(
    f"{noise}-{shots}" for noise in ("uniform", "depolarizing") for shots in (1000, 10_000, 54_000, 1_000_000, "exact")
)
QUICK_PARTS = tuple(part for part in PARTS if part.endswith(("-1000", "-exact")))
_SCORED = {"uniform": 200_000, "depolarizing": 600_000}
_GAMMAS = (0.0, 0.3, 0.6, 0.8, 0.9, 1.0)
_REFERENCE = 0.8  # The largest gamma that the paper finds safe. Fixed beforehand.


def run(study: Study, part: str) -> Tables:
    noise, size = part.split("-")
    simulation = demfit.Simulation(noise=noise)
    model = simulation.circuit
    if size != "exact":
        events = simulation.sample(min(int(size), 10 * study.shots(int(size))), seed=study.seed(f"calibration {part}"))
        model = demfit.fit(simulation.circuit, events.detectors, method="formula").to_dem()
    fresh = study.sample(simulation, _SCORED[noise], f"large gamma {noise}")
    predicted = {gamma: demfit.Decoder(model, gamma=gamma).decode(fresh.detectors) for gamma in _GAMMAS}
    scores = {
        gamma: demfit.paired_score(flips, predicted[_REFERENCE], fresh.observables)
        for gamma, flips in predicted.items()
    }
    return {"large_gamma": [{"noise": noise, "calibration": size, "gamma": g} | asdict(s) for g, s in scores.items()]}
