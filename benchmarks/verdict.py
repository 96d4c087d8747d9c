"""How often `validate` fails right estimates, and how often it catches wrong ones.

If DEMFIT_DATA names a folder with circuits/*.stim, those are among the circuits.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import cycle, product
from typing import Any
from unittest import mock

import numpy as np
import stim

import demfit
from benchmarks.measure import SURFACE, Row, data, stim_code

RUNS = 400
SEEDS = 20
FAMILIES = ("template", "pairs", "correlated", "discover")
SETTINGS = list(product(("formula", "regularized"), ("none", "cycles"), FAMILIES))
OWN_RATE = 0.003  # Of `stim_code`.

# So that a run takes seconds. The C class has 400 signatures for each detector.
_MOST_BITS = 300_000_000
_MOST_DETECTORS = {"correlated": 130, "discover": 400}

Circuit = Callable[[float, int], demfit.Simulation]
"""Makes a simulation from the two-qubit error rate and a seed."""


def _built_in(name: str, noise: str, **size: Any) -> Circuit:
    def simulation(p: float, seed: int) -> demfit.Simulation:
        nominal = 0.001 if noise == "depolarizing" else 0.015
        return demfit.Simulation(name, noise=noise, overrides={"scale": p / nominal}, seed=seed, **size)

    return simulation


def _with_own_noise(circuit: stim.Circuit) -> Circuit:
    return lambda p, seed: demfit.Simulation(circuit, overrides={"scale": p / OWN_RATE}, seed=seed)


def _depolarized(circuit: stim.Circuit) -> Circuit:
    ideal = circuit.without_noise()
    return lambda p, seed: demfit.Simulation(ideal, noise="depolarizing", overrides={"p": p}, seed=seed)


def _circuits() -> list[Circuit]:
    circuits = [
        _built_in("surface17", "uniform"),
        _built_in("surface17", "heterogeneous", rounds=4, basis="X"),
        _built_in("surface17_116", "misclassification", rounds=8),
        _built_in("rotated", "depolarizing", distance=5, rounds=5),
        _with_own_noise(stim_code(SURFACE, 3, 3)),
        _with_own_noise(stim_code("repetition_code:memory", 5, 8)),
        _with_own_noise(stim_code("color_code:memory_xyz", 3, 4)),
    ]
    folder = data("circuits")
    public = sorted(folder.glob("*.stim")) if folder else []
    return circuits + [_depolarized(stim.Circuit.from_file(path)) for path in public]


def _random_runs() -> Iterator[tuple[demfit.Simulation, int, dict[str, Any]]]:
    """Each choice of settings in turn, with a circuit, a rate and a number of shots that are drawn for it."""
    circuits = _circuits()
    random = np.random.default_rng(0)
    for seed, (method, pool, signatures) in enumerate(cycle(SETTINGS)):
        while True:
            simulation = circuits[random.integers(len(circuits))](10 ** random.uniform(-5, -2), seed)
            shots = round(200 * 5000 ** random.uniform())
            detectors = simulation.circuit.num_detectors
            if detectors * shots <= _MOST_BITS and detectors <= _MOST_DETECTORS.get(signatures, detectors):
                break
        yield simulation, shots, {"method": method, "pool": pool, "signatures": signatures}


def _false_alarms() -> Iterator[Row]:
    outcomes: Counter[str] = Counter()
    advised: Counter[str] = Counter()
    runs = _random_runs()
    while outcomes.total() < RUNS:
        simulation, shots, settings = next(runs)
        try:
            result = demfit.validate(simulation, shots, **settings)
        except demfit.InputError as error:  # Such as the C class on a circuit without coordinates.
            print(f"Refused: {error}", file=sys.stderr)
            continue
        outcomes[result.outcome] += 1
        if result.outcome == "fail":
            print(simulation.settings, settings, result, sep="\n", file=sys.stderr)
        needed = result.statistics["shots_needed"]
        is_quick = needed and needed * simulation.circuit.num_detectors <= _MOST_BITS / 10
        if result.outcome == "too_few_shots" and is_quick:
            advised[demfit.validate(simulation, needed, **settings).outcome] += 1

    def listed(counts: Counter[str]) -> str:
        return ", ".join(f"{count} {outcome.replace('_', ' ')}" for outcome, count in counts.most_common())

    yield Row("Independent errors: FAIL", outcomes["fail"] / RUNS, "<= 0.02", f"{RUNS} runs: {listed(outcomes)}")
    enough = 1 - advised["too_few_shots"] / advised.total()
    yield Row("The advised number of shots is enough", enough, "", f"{advised.total()} runs: {listed(advised)}")


def _outcome(noise: str, seed: int, spoil: Callable[[demfit.Estimate], demfit.Estimate], **settings: Any) -> str:
    """Of a validation at the default size, whose fit is spoilt before it is judged."""
    fit = demfit.fit
    with mock.patch("demfit.simulation.sources.fit", lambda *given, **options: spoil(fit(*given, **options))):
        return demfit.validate(demfit.Simulation(noise=noise, seed=seed), **settings).outcome


def _power() -> Iterator[Row]:
    def at_random(estimate: demfit.Estimate) -> demfit.Estimate:
        signs = np.random.default_rng(0).choice([-1, 1], len(estimate.p_raw))
        return replace(estimate, p_raw=estimate.p_raw * (1 + 0.05 * signs))

    spoilers: dict[str, Callable[[demfit.Estimate], demfit.Estimate]] = {
        "5% high": lambda estimate: replace(estimate, p_raw=1.05 * estimate.p_raw),
        "5% low": lambda estimate: replace(estimate, p_raw=0.95 * estimate.p_raw),
        "5% high or low at random": at_random,
        "half error bars": lambda estimate: replace(estimate, stderr=estimate.stderr / 2),
    }
    cases: tuple[tuple[str, dict[str, Any], str], ...] = (
        ("uniform", {}, "pass"),
        ("heterogeneous", {}, "pass"),
        ("leakage", {}, "bias"),
        ("drift", {}, "bias"),
        ("drift", {"remove_drift": True}, "pass"),
        ("drift+leakage", {"remove_drift": True}, "bias"),
    )
    for noise, settings, due in cases:
        name = f"`{noise}`{', drift removed' if settings else ''}"
        right = sum(_outcome(noise, seed, lambda estimate: estimate, **settings) == due for seed in range(SEEDS))
        yield Row(f"{name}: {due.upper()}", right / SEEDS, ">= 0.95", f"{right} of {SEEDS} seeds")
        if noise in ("uniform", "leakage", "drift"):
            caught = {
                fault: sum(_outcome(noise, seed, spoil, **settings) == "fail" for seed in range(SEEDS))
                for fault, spoil in spoilers.items()
            }
            detail = ", ".join(f"{fault}: {count}" for fault, count in caught.items())
            yield Row(f"{name}, spoilt: FAIL", min(caught.values()) / SEEDS, ">= 0.95", f"{detail} of {SEEDS}")


def run() -> Iterator[Row]:
    with warnings.catch_warnings(action="ignore", category=demfit.DemfitWarning):
        yield from _false_alarms()
        yield from _power()
