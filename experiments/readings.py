"""What gives the paper's small gamma? Its fit, decoder and rule, under each reading, number of shots and kind of noise.

Every point is scored on as many fresh shots as the paper has, so that the rule sees the paper's noise.
"""

from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import demfit
from experiments.study import Study, Tables, paper_fit, paper_shots, score_rows

_GAMMAS = (0.0, 0.03, 0.09, 0.15, 0.2, 0.4, 0.6, 0.8, 1.0)
_ROUNDS = (16, 8, 4, 2)
_MORE_SHOTS = 12  # As in the paper's own simulation.
_DEVICES: dict[str, tuple[str, dict[str, Any]]] = {
    "device": ("", {"reject": "both"}),
    "order": ("", {"reject": "both"}),
    "pauli": ("device", {}),
    "leaky": ("simulated_device", {"leak_data": 0.005}),
    "relaxing": ("relaxing_device", {}),
    "coherent": ("relaxing_device", {"rotations": {"Y": {"D2": {"X": 0.15}}}}),
}
TITLES = {
    "device": "the device",
    "order": "its other gate order",
    "pauli": "Pauli noise alone",
    "leaky": "three times the data leaks",
    "relaxing": "relaxation",
    "coherent": "relaxation and a wrong echo",
}
_DEFAULT = {"negative": "raise", "combine": "largest", "correlate": "all"}
_HARSH = {"negative": "floor", "combine": "last"}
_OTHERS = (
    {"negative": "floor"},
    {"negative": "skip"},
    {"combine": "last"},
    {"combine": "product"},
    {"correlate": "y"},
    _HARSH | {"correlate": "y"},
    {"negative": "floor", "combine": "product"},
)

PARTS = tuple(f"{device}-{rounds}" for rounds in _ROUNDS for device in _DEVICES)
QUICK_PARTS = ("device-4", "device-2")


def run(study: Study, part: str) -> Tables:
    device, rounds = part.split("-")[0], int(part.split("-")[1])
    if device == "coherent" and not (find_spec("symft") or find_spec("clifft")):
        print(f"{part} is left out: coherent errors need the extra `physics`.", flush=True)
        return {}
    noise, overrides = _DEVICES[device]
    if device == "order":
        study = replace(study, circuit="surface17_116" if study.circuit == "surface17" else "surface17")
    simulation = demfit.Simulation(study.circuit, rounds=rounds, noise=noise or study.noise, overrides=overrides)
    fresh = study.sample(simulation, paper_shots(rounds), f"readings {part}")
    rows = []
    others = () if study.quick else {"device": _OTHERS, "order": _OTHERS[:3] + _OTHERS[5:6]}.get(device, ())
    for times in (1, _MORE_SHOTS):
        fitted = study.sample(simulation, times * paper_shots(rounds), f"readings {part} {times}")
        fit = paper_fit(study.template("0", rounds), fitted.detectors)
        for changes in ({}, _HARSH, *(others if times == 1 else ())):
            reading = _DEFAULT | changes
            scores = demfit.sweep_gamma(
                fit, fresh.detectors, fresh.observables, study.gammas(_GAMMAS), decoder="paper", **reading
            )
            rows += score_rows(scores, device=TITLES[device], times_the_shots=times, **reading, rounds=rounds)
    return {"readings": rows}
