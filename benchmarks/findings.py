"""How often the diagnosis finds each planted fault at 200,000 shots, and how often it cries wolf.

If DEMFIT_DATA names a folder with circuits/*.stim, each of those is also tried on its own clean shots.
"""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import stim

import demfit
from benchmarks.measure import Row

SHOTS = 200_000


def _findings(simulation: demfit.Simulation, seed: int, fault: str) -> tuple[demfit.Finding, ...]:
    shots = simulation.sample(SHOTS, seed=seed).detectors
    if fault == "a dead detector":
        shots[:, 60] = False
    if fault == "a 1% error on distant detectors":
        shots[:, [12, 101]] ^= np.random.default_rng(seed).random((SHOTS, 1)) < 0.01
    with warnings.catch_warnings(action="ignore"):
        return demfit.diagnose(demfit.fit(simulation.circuit, shots), shots, quick=True).findings


def _public_circuits(folder: Path) -> Iterator[Row]:
    for path in sorted(folder.glob("*.stim")):
        circuit = stim.Circuit.from_file(path)
        shots = circuit.compile_detector_sampler(seed=1).sample(100_000, bit_packed=True)
        for pool in ("cycles", "none"):
            estimate = demfit.fit(circuit, shots, bit_packed=True, method="formula", pool=pool)
            findings = demfit.diagnose(estimate, shots, bit_packed=True, quick=True).findings
            spread = demfit.compare(estimate, circuit).pulls.std()
            yield Row(f"{path.stem}, pool {pool}: findings", len(findings), "<= 0", f"spread of pulls {spread:.3f}")


def run() -> Iterator[Row]:
    if "DEMFIT_DATA" in os.environ:
        yield from _public_circuits(Path(os.environ["DEMFIT_DATA"], "circuits"))
    clean = demfit.Simulation()
    alarms = sum(bool(_findings(clean, seed, "")) for seed in range(100))
    yield Row("clean data: reports with a finding", alarms / 100, "<= 0.05", f"{alarms} of 100 seeds")
    step = demfit.Simulation(noise="drift", overrides={"drift_amplitude": 1 / 11})
    for fault, simulation, kind, name in (
        ("X at twice Y on D2", demfit.Simulation(noise="excess_x"), "xy_imbalance", "qubit D2"),
        ("the leakage preset", demfit.Simulation(noise="leakage"), "long_time_correlation", "leakage"),
        ("a 20% step in all rates", step, "drift", "shot 100,000"),
        ("a dead detector", clean, "dead_detector", "D60"),
        ("a 1% error on distant detectors", clean, "unmodelled_correlation", "D12 D101"),
    ):
        found = sum(
            any(f.kind == kind and name in f.message for f in _findings(simulation, seed, fault)) for seed in range(20)
        )
        yield Row(f"{fault}: found and named", found / 20, ">= 0.95", f"{found} of 20 seeds")
