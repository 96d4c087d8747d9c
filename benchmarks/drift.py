"""What `remove_drift` achieves under drift, and what it costs without."""

import tempfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import demfit
from benchmarks.measure import DEMFIT, SURFACE, Row, cost, seconds, stim_code, timed
from benchmarks.stored import Cells

SHOTS = 200_000
SEEDS = 5
AMPLITUDE = 0.4
PERIODS = (2, 3, 8, 32, 64, 200, 3000, 100_000)
TIME_SCALES = (50, 1000, 50_000)
FORMULA: dict[str, Any] = {"method": "formula", "pool": "none"}
CIRCUITS = {"surface17": "surface17", "stim's distance 5": stim_code(SURFACE, 5, 10)}


def _mean_statistics(circuit: Any, overrides: dict[str, Any], *, remove_drift: bool) -> tuple[float, float]:
    """The RMS error and the spread of the pulls, over the seeds."""
    runs = [
        demfit.validate(demfit.Simulation(circuit, overrides=overrides, seed=seed), remove_drift=remove_drift)
        for seed in range(SEEDS)
    ]
    error, spread = np.mean([[run.statistics[key] for key in ("rms_error", "pull_spread")] for run in runs], axis=0)
    return error, spread


def _swings() -> Iterator[Row]:
    for name, circuit in CIRCUITS.items():
        calm, _ = _mean_statistics(circuit, {}, remove_drift=False)
        spreads = []
        for shape in ("step", "ramp", "sine", "telegraph"):
            key = "telegraph_shots" if shape == "telegraph" else "drift_period"
            drifts = [{"drift": shape, "drift_amplitude": AMPLITUDE, key: shots} for shots in TIME_SCALES]
            results = [_mean_statistics(circuit, drift, remove_drift=True) for drift in drifts]
            plain, _ = _mean_statistics(circuit, drifts[1], remove_drift=False)
            ratios = [error / calm for error, _ in results]
            spreads += [spread for _, spread in results]
            detail = f"{', '.join(f'{ratio:.2f}' for ratio in ratios)}; {plain / calm:.1f} without removal"
            yield Row(f"{name}, {shape}: RMS error over a calm device's", max(ratios), "<= 1.5", detail)
        furthest = max(spreads, key=lambda spread: abs(spread - 1))
        yield Row(f"{name}: spread of pulls", furthest, "in 0.9..1.2", f"{min(spreads):.2f} to {max(spreads):.2f}")


def _one_gate() -> Row:
    """The bias is the part of the squared error that a calm device with the same mean rates does not have."""
    low, high, middle = (demfit.Simulation(overrides={"p2_by_gate": {"Z3-D5": p}}) for p in (0.015, 0.15, 0.0853))
    is_high = (np.arange(SHOTS) // 1000 % 2 == 1)[:, None]
    squares = np.zeros(3)
    for seed in range(SEEDS):
        shots = np.where(is_high, *(simulation.sample(SHOTS, seed=seed).detectors for simulation in (high, low)))
        fits = [demfit.fit(middle.circuit, shots, remove_drift=flag, **FORMULA) for flag in (True, False)]
        fits.append(demfit.fit(middle.circuit, middle.sample(SHOTS, seed=seed).detectors, **FORMULA))
        squares += [demfit.compare(fit, middle.circuit).statistics()["rms_error"] ** 2 / SEEDS for fit in fits]
    removed, plain, calm = np.sqrt(squares)
    left = np.sqrt(max(removed**2 - calm**2, 0) / (plain**2 - calm**2))
    detail = f"RMS error {removed:.1e}; {plain:.1e} without removal, {calm:.1e} calm"
    return Row("One gate between 1.5% and 15%: excess error that is left", left, "<= 0.5", detail)


def _without_drift() -> Iterator[Row]:
    simulations = [
        demfit.Simulation(rounds=8, noise="leakage", overrides={"reject": "none"}),
        demfit.Simulation(rounds=8),
        demfit.Simulation(stim_code(SURFACE, 3, 3), overrides={"scale": 0.01}),
        demfit.Simulation(stim_code(SURFACE, 5, 5), overrides={"scale": 0.1}),
    ]
    squares = np.zeros(2)
    alarms = []
    for simulation, shots, seed in product(simulations, (1000, 20_000, SHOTS), range(25)):
        events = simulation.sample(shots, seed=seed).detectors
        fits = [demfit.fit(simulation.circuit, events, remove_drift=flag, **FORMULA) for flag in (True, False)]
        errors = np.array([demfit.compare(fit, simulation.circuit).statistics()["rms_error"] for fit in fits])
        squares += (errors / errors[1]) ** 2
        alarms.append(bool(fits[0].drift))
    detail = f"drift found in {sum(alarms)} of {len(alarms)} runs, a quarter of them with leakage"
    yield Row("No drift: RMS error over the plain fit's", np.sqrt(squares[0] / squares[1]), "<= 1.05", detail)


def _time(name: str, simulation: demfit.Simulation, shots: int) -> Row:
    circuit = simulation.circuit
    events = circuit.compile_detector_sampler(seed=1).sample(shots, bit_packed=True)

    def fit_time(*, remove_drift: bool) -> float:
        return seconds(lambda: demfit.fit(circuit, events, bit_packed=True, remove_drift=remove_drift, **FORMULA))

    name = f"No drift, {name}, {shots:,} shots: time over the plain fit's"
    return timed(name, fit_time(remove_drift=True), fit_time(remove_drift=False), "<= 2")


def _memory() -> Row:
    peaks = []
    with tempfile.TemporaryDirectory() as folder:
        for shots in (1_000_000, 10_000_000):
            cost(*DEMFIT, "sample", "--noise", "drift", "--shots", shots, "--out", folder)
            inputs = ("--circuit", Path(folder, "circuit.stim"), "--dets", Path(folder, "detection_events.b8"))
            peaks.append(cost(*DEMFIT, "fit", *inputs, "--remove-drift", "--out", Path(folder, "fit")).megabytes)
    detail = f"{peaks[1]:.0f} MB / {peaks[0]:.0f} MB"
    return Row("Memory at ten million shots over one million", peaks[1] / peaks[0], "<= 1.1", detail)


def periods() -> Iterator[Cells]:
    """The RMS error with the drift removed, over a calm device's. Each is over twenty seeds, at 4 rounds."""

    def runs(overrides: dict[str, Any], shots: int) -> list[demfit.Validation]:
        simulations = (demfit.Simulation(rounds=4, overrides=overrides, seed=seed) for seed in range(20))
        return [demfit.validate(one, shots, remove_drift=True, method="formula") for one in simulations]

    def error(overrides: dict[str, Any]) -> float:
        return float(np.sqrt(np.mean([run.statistics["rms_error"] ** 2 for run in runs(overrides, SHOTS)])))

    def shots_needed(overrides: dict[str, Any]) -> float:
        """What a validation of too few shots asks for."""
        return float(np.median([run.statistics["shots_needed"] or np.nan for run in runs(overrides, 5000)]))

    calm = error({})
    for shape in ("step", "ramp", "sine"):
        drifts = {period: {"drift": shape, "drift_amplitude": AMPLITUDE, "drift_period": period} for period in PERIODS}
        yield {"Period in shots": shape} | {f"{key:,}": f"{error(drift) / calm:.2f}" for key, drift in drifts.items()}
    calm = shots_needed({})
    drifts = {period: {"drift": "step", "drift_amplitude": 0.1, "drift_period": period} for period in PERIODS}
    needs = {f"{period:,}": f"{shots_needed(drift) / calm:.2f}" for period, drift in drifts.items()}
    yield {"Period in shots": "Shots that the verdict needs, for a step of 10%"} | needs


def run() -> Iterator[Row]:
    yield from _swings()
    yield _one_gate()
    yield from _without_drift()
    for (name, circuit), shots in product(CIRCUITS.items(), (SHOTS, 4_000_000)):
        yield _time(name, demfit.Simulation(circuit), shots)
    yield _memory()
