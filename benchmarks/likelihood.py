"""The Cramér-Rao bound against brute force, and the likelihood against the bound and the formula."""

import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import demfit
from benchmarks.measure import SURFACE, Row, cost, seconds, stim_code, timed
from demfit.support.arrays import Floats, Ints

_MISFIT = "don't fit"


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def _syndromes(masks: Ints, p: Floats, detectors: int) -> tuple[Floats, Floats]:
    """(P of every syndrome, its derivative by each p), by adding one error after another."""
    syndromes = np.arange(2**detectors)
    table = (syndromes == 0).astype(float)
    for mask, rate in zip(masks, p):
        table = (1 - rate) * table + rate * table[syndromes ^ mask]
    return table, (table[syndromes ^ masks[:, None]] - table) / (1 - 2 * p[:, None])


def exact_fits(bound: demfit.Bound, repeats: int) -> Floats:
    """Shape (repeats, signatures): exact maximum likelihood on fresh shots, by Fisher scoring from the truth."""
    masks = np.array([sum(1 << detector for detector in signature) for signature in bound.signatures])
    detectors = int(masks.max()).bit_length()
    table, slopes = _syndromes(masks, bound.p_true, detectors)
    inverse = np.linalg.inv(slopes / table @ slopes.T)
    fits = []
    for counts in np.random.default_rng(0).multinomial(int(bound.num_shots), table / table.sum(), repeats):
        p, step = bound.p_true, np.ones(len(masks))
        while np.abs(step / bound.stderr).max() > 0.01:
            now, slopes = _syndromes(masks, p, detectors)
            step = inverse @ (slopes @ (counts / now)) / counts.sum()
            p = p + step
        fits.append(p)
    return np.array(fits)


def bound() -> Iterator[Row]:
    exact = demfit.bound(demfit.Simulation(rounds=2), 2_000_000)
    ratios = np.sqrt(np.mean((exact_fits(exact, 3000) - exact.p_true) ** 2, axis=0)) / exact.stderr
    name = "Scatter of exact maximum likelihood / exact bound, `surface17`, 2 rounds"
    detail = f"3,000 fits; by signature {ratios.min():.2f} to {ratios.max():.2f}"
    yield Row(name, _rms(ratios * exact.stderr) / exact.rms, "± 0.05", detail)
    circuits = {
        "`surface17`, 3 rounds": demfit.Simulation(rounds=3).circuit,
        "`surface17`, 3 rounds, `device`": demfit.Simulation(rounds=3, noise="device").circuit,
        "stim's surface code, d=3, 3 rounds": stim_code(SURFACE, 3, 3),
        "stim's surface code, d=5, 1 round": stim_code(SURFACE, 5, 1),
        "stim's colour code, d=3, 7 rounds": stim_code("color_code:memory_xyz", 3, 7),
    }
    for name, circuit in circuits.items():
        exact, approximate = (demfit.bound(circuit, 1, exact=choice) for choice in (True, False))
        ratios = approximate.stderr / exact.stderr
        detail = f"{circuit.num_detectors} detectors; by signature {ratios.min():.2f} to {ratios.max():.2f}"
        yield Row(f"Approximate / exact bound, {name}", approximate.rms / exact.rms, "± 0.05", detail)


def _errors(simulation: demfit.Simulation, shots: int, seeds: int) -> tuple[float, float, Floats]:
    """(The likelihood's RMS error, the formula's, the likelihood's pulls), over several seeds."""
    errors: dict[str, list[Floats]] = {"formula": [], "likelihood": []}
    pulls = []
    for seed in range(seeds):
        events = simulation.sample(shots, seed=seed).detectors
        for method, found in errors.items():
            estimate = demfit.fit(simulation.circuit, events, method=method, pool="none")
            comparison = demfit.compare(estimate, simulation)
            found.append(estimate.p_raw - comparison.p_true)
        pulls.append(comparison.pulls)
    return _rms(np.array(errors["likelihood"])), _rms(np.array(errors["formula"])), np.concatenate(pulls)


def _pulls(name: str, pulls: Floats) -> Row:
    detail = f"95% intervals cover {np.mean(np.abs(pulls) < 1.96):.1%}"
    return Row(f"Spread of the pulls, {name}", float(pulls.std()), "in 0.9..1.1", detail)


def run() -> Iterator[Row]:
    for rounds, seeds in ((3, 30), (16, 6)):
        for noise in ("uniform", "device"):
            name = f"`surface17`, {rounds} rounds, `{noise}`"
            simulation = demfit.Simulation(rounds=rounds, noise=noise)
            ours, formula, pulls = _errors(simulation, 500_000, seeds)
            least = demfit.bound(simulation, 500_000).rms
            detail = f"{seeds} seeds; the formula has {formula / least:.2f}"
            yield Row(f"RMS error / bound, {name}", ours / least, "<= 1.1", detail)
            yield _pulls(name, pulls)
    for distance in (5, 7):
        name = f"`rotated`, d={distance}, {distance} rounds"
        ours, formula, pulls = _errors(demfit.Simulation("rotated", distance=distance, rounds=distance), 200_000, 2)
        yield Row(f"RMS error / the formula's, {name}", ours / formula, "<= 0.62", "2 seeds")
        yield _pulls(name, pulls)


_LARGE_FIT = """
import demfit
simulation = demfit.Simulation("rotated", distance=7, rounds=25)
demfit.fit(simulation.circuit, simulation.sample(100_000).detectors, method="{}", pool="none")
"""


def _seconds(method: str, rounds: int, shots: int) -> float:
    simulation = demfit.Simulation(rounds=rounds)
    events = simulation.sample(shots).detectors
    return seconds(lambda: demfit.fit(simulation.circuit, events, method=method, pool="none"), 2)


def speed() -> Iterator[Row]:
    short = _seconds("likelihood", 16, 500_000)
    yield timed("`surface17`, 500,000 shots: likelihood / formula", short, _seconds("formula", 16, 500_000), "")
    yield timed("The same: 160 rounds / 16 rounds", _seconds("likelihood", 160, 500_000), short, "<= 12")
    ours, peer = (cost(sys.executable, "-c", _LARGE_FIT.format(method)) for method in ("likelihood", "formula"))
    name = "d=7, 25 rounds, 100,000 shots: likelihood / formula"
    yield timed(f"{name}, time of the whole script", ours.seconds, peer.seconds, "")
    yield Row(f"{name}, memory", ours.megabytes / peer.megabytes, "", f"{ours.gigabytes:.2f} / {peer.gigabytes:.2f} GB")


_BEYOND_THE_MODEL: dict[str, tuple[str, dict[str, Any]]] = {
    "`uniform`": ("uniform", {}),
    "`device`": ("device", {}),
    "Leakage 0.0001": ("leakage", {"leak_data": 1e-4, "leak_auxiliary": 0.0, "reject": "none"}),
    "Leakage 0.002": ("leakage", {"leak_data": 2e-3, "leak_auxiliary": 0.0, "reject": "none"}),
    "Drift 0.1": ("drift", {"drift_amplitude": 0.1}),
    "Drift 0.4": ("drift", {"drift_amplitude": 0.4}),
}


def misfit() -> Iterator[dict[str, str]]:
    """8 rounds of `surface17` with 200,000 shots. The truth is the Pauli noise at its mean rates."""
    warnings.simplefilter("ignore", demfit.DemfitWarning)
    for name, (noise, settings) in _BEYOND_THE_MODEL.items():
        seeds = 10 if settings else 40
        simulations = [demfit.Simulation(rounds=8, noise=noise, seed=seed, overrides=settings) for seed in range(seeds)]
        row = {"Noise": name}
        for method in ("formula", "likelihood"):
            found = [demfit.validate(simulation, 200_000, method=method) for simulation in simulations]
            error, bias = (np.mean([one.statistics[key] for one in found]) for key in ("rms_error", "relative_bias"))
            row |= {f"RMS error, {method}": f"{error:.1e}", f"Bias of the total, {method}": f"{bias:+.1%}"}
        warned = sum(any(_MISFIT in note for note in one.estimate.notes) for one in found)
        yield row | {"The likelihood warns": f"{warned} of {seeds}"}
