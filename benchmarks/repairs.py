"""How often a calibration names a planted fault first among the parts of its kind."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import demfit
from benchmarks.measure import Row

GATE_SEEDS = range(200, 220)
LEAK_SEEDS = range(220, 240)
ROUNDS = 8
SHOTS = 100_000


def _device(overrides: dict[str, Any]) -> demfit.Simulation:
    return demfit.Simulation(rounds=ROUNDS, noise="leakage", overrides={"reject": "none"} | overrides)


def _components(overrides: dict[str, Any], seed: int) -> dict[str, list[Any]]:
    device = _device(overrides)
    shots = device.sample(SHOTS, seed=seed).detectors
    return demfit.calibrate(demfit.Experiment(device.circuit, shots), reject="none", seed=seed).components


def _names(components: dict[str, list[Any]], kind: str) -> list[str]:
    """The parts of one kind, the best repair first."""
    return [name for name, own in zip(components["name"], components["kind"]) if own == kind]


def _row(title: str, kind: str, key: str, planted: dict[str, float], seeds: range) -> Row:
    """Each seed plants the next part, in a random order."""
    order = np.random.default_rng(0).permutation(sorted(planted)).tolist()
    misses = []
    for number, seed in enumerate(seeds):
        part = order[number % len(order)]
        named = _names(_components({key: {part: planted[part]}}, seed), kind)
        if named[:1] != [part]:
            misses.append(f"{named[0] if named else 'none'} for {part}")
    hits = len(seeds) - len(misses)
    return Row(title, hits / len(seeds), ">= 0.95", "; ".join([f"{hits} of {len(seeds)}", *misses]))


def run() -> Iterator[Row]:
    rates = _device({}).settings["noise_parameters"]
    parts = _components({}, 0)
    gates = dict.fromkeys(_names(parts, "gate"), 3 * rates["p2"])
    yield _row("a gate's error tripled: named first", "gate", "p2_by_gate", gates, GATE_SEEDS)
    leaks = {
        qubit: 5 * rates["leak_data" if qubit.startswith("D") else "leak_auxiliary"]
        for qubit in _names(parts, "leakage")
    }
    yield _row("a leak rate times five: named first", "leakage", "leak_by_qubit", leaks, LEAK_SEEDS)
