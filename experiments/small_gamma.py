"""Why does the paper's device want a small gamma? Real devices, and their calibrated simulations less one suspect each.

The paper's recipe is the formula with the C class, on as many shots as the experiment has, and then its decoder. The
real shots need --hardware. They are fitted on the even half and scored on the odd half, and the simulations fit as
many.
"""

import tomllib
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import stim
from numpy.typing import NDArray

import demfit
from experiments.real_devices import DEVICES, Device, memory_circuit
from experiments.study import Row, Study, Tables, score_rows

PARTS = tuple(device.name for device in DEVICES)
_GAMMAS = (0.0, 0.09, 0.2, 0.4, 0.6, 0.8, 1.0)
_SCORED = 80_000
_DRAWS = 4  # Fits of the experiment's size. Each is scored on its share, so that no one fit's luck decides.
_MANY_TIMES = 12  # As in the paper's own simulation.
_QUICK_ROUNDS = 4
_LEAKAGE_KEYS = ("leak_", "seep_", "episodes")

Scores = demfit.GammaScores
Bools = NDArray[np.bool_]


class _Recipe(NamedTuple):
    method: str = "formula"
    signatures: str = "correlated"

    def scores(self, circuit: stim.Circuit, fitted: Bools, scored: Bools, flips: Bools) -> Scores:
        model = demfit.fit(circuit, fitted, method=self.method, signatures=self.signatures)
        return demfit.sweep_gamma(model, scored, flips, _GAMMAS, decoder="paper")


_RECIPES = {
    "the paper's recipe": _Recipe(),
    "without the C class": _Recipe(signatures="template"),
    "demfit's default fit": _Recipe("regularized", "template"),
}


def _real(study: Study, device: Device) -> dict[str, Scores]:
    if study.hardware is None:
        return {}
    events, flips = (bits[: study.shots(device.shots)] for bits in device.real_shots(study.hardware))
    return {
        name: recipe.scores(device.circuit, events[::2], events[1::2], flips[1::2]) for name, recipe in _RECIPES.items()
    }


def _attenuation(simulation: demfit.Simulation, study: Study) -> float:
    """The mean of -ln(1 - 2 rate) over the detectors, which is proportional to the rates of Pauli errors."""
    return float(-np.log1p(-2 * study.sample(simulation, 50_000, "event rates").detectors.mean(axis=0)).mean())


def _simulated(study: Study, device: Device) -> dict[str, Scores]:
    circuit = memory_circuit(device.patch, _QUICK_ROUNDS if study.quick else device.rounds)
    noise = tomllib.loads(device.noise_file.read_text(encoding="utf-8"))
    del noise["format_version"]
    pauli = {key: value for key, value in noise.items() if not key.startswith(_LEAKAGE_KEYS)}

    def simulation(parameters: dict[str, Any]) -> demfit.Simulation:
        return demfit.Simulation(circuit, noise=[], overrides=parameters)

    def scores(source: demfit.Simulation, recipe: _Recipe, times: int = 1) -> Scores:
        draws = 1 if study.quick or times > 1 else _DRAWS
        parts = []
        for draw in range(draws):
            fitted = study.sample(source, times * device.shots // 2, f"{device.name} fit {draw}")
            fresh = study.sample(source, _SCORED // draws, f"{device.name} score {draw}")
            parts.append(recipe.scores(circuit, fitted.detectors, fresh.detectors, fresh.observables))
        return reduce(add, parts)

    leaky = simulation(noise)
    tight = simulation(pauli)
    # Leaks cause many of the events. This device has as many without them, so that it differs in kind alone.
    as_noisy = simulation(pauli | {"scale": _attenuation(leaky, study) / _attenuation(tight, study)})
    return {name: scores(leaky, recipe) for name, recipe in _RECIPES.items()} | {
        "twelve times the shots": scores(leaky, _Recipe(), _MANY_TIMES),
        "without leakage": scores(tight, _Recipe()),
        "without leakage, as many events": scores(as_noisy, _Recipe()),
    }


def run(study: Study, name: str) -> Tables:
    [device] = [device for device in DEVICES if device.name == name]
    rows: list[Row] = []
    for source, conditions in (("measured", _real(study, device)), ("simulated", _simulated(study, device))):
        for condition, scores in conditions.items():
            rows += score_rows(scores, decoder="paper", device=device.title, source=source, condition=condition)
    return {"small_gamma": rows}
