"""The estimators of experiments/estimators/estimators.toml side by side, on simulated shots and on Sycamore's.

All estimators of a row fit the same shots, and their decoders get the same other shots.
"""

import sys
import time
import tomllib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import stim

import demfit
from benchmarks.measure import data
from demfit.likelihood.objective import Likelihood, by_detector
from demfit.likelihood.windows import Chain
from demfit.support.arrays import Bools, Floats, pack

FOLDER = Path(__file__).parents[1] / "experiments" / "estimators"
GRID = tomllib.loads((FOLDER / "estimators.toml").read_text())["grid"]
SYCAMORE = {
    "Sycamore, d3, 9 rounds": "series/bX_d3/surface_code_bX_d3_r09_center_3_5",
    "Sycamore, d5, 7 rounds": "series/bZ_d5/surface_code_bZ_d5_r07_center_5_5",
}
_DECODED = 200_000
_DECODED_SLOWLY = 20_000  # Where matching does not apply.
_JUDGING_WINDOW = 18  # Larger than the likelihood's own, so that it is not judged by what it maximizes.


@dataclass(frozen=True)
class _Fit:
    estimate: demfit.Estimate
    cpu_seconds: float
    wrong: Bools


def _fits(
    methods: list[Any], circuit: stim.Circuit, shots: Bools, test: tuple[Bools, Bools], pool: str
) -> dict[str, _Fit]:
    """`circuit` has no noise. `test` is (detectors, observables)."""
    warnings.simplefilter("ignore", demfit.DemfitWarning)
    sys.path.insert(0, str(FOLDER))
    fits = {}
    for method in methods:
        start = time.process_time()
        estimate = demfit.fit(circuit, shots, method=method, pool=pool)
        cpu_seconds = time.process_time() - start
        wrong = (demfit.Decoder(estimate.to_dem()).decode(test[0]) != test[1]).any(axis=1)
        name = method.rpartition(":")[2] if isinstance(method, str) else method.__name__
        fits[name.replace("_", " ")] = _Fit(estimate, cpu_seconds, wrong)
    return fits


def _errors(fit: _Fit, formula: _Fit) -> str:
    """With the excess over the formula's errors, in standard errors of the paired difference."""
    differing = int(np.count_nonzero(fit.wrong != formula.wrong))
    sigmas = (int(fit.wrong.sum()) - int(formula.wrong.sum())) / max(differing, 1) ** 0.5
    return f"{fit.wrong.sum():,}" + ("" if fit is formula else f" ({sigmas:+.1f})")


def _error_over(bound: demfit.Bound, estimate: demfit.Estimate) -> float:
    values = estimate.p_fit if estimate.method == "regularized" else estimate.p_raw
    found = np.array([values[estimate.index(signature)] for signature in bound.signatures])
    return float(np.sqrt(np.nanmean((found - bound.p_true) ** 2) * estimate.num_shots) / bound.rms)


def run() -> Iterator[dict[str, str]]:
    for file in GRID["circuit"]:
        circuit = stim.Circuit.from_file(FOLDER / file)
        simulation = demfit.Simulation(circuit, noise=GRID["noise"])
        bound = demfit.bound(simulation, 1)
        is_matchable = demfit.Decoder(simulation.circuit).name == "correlated"
        test = simulation.sample(_DECODED if is_matchable else _DECODED_SLOWLY, seed=0)
        demfit.fit(circuit, test.detectors[:100], method="likelihood")  # Loads the compiled loops.
        for count in GRID["calibration_shots"]:
            shots = simulation.sample(count, seed=count).detectors
            fits = _fits(GRID["method"], circuit, shots, (test.detectors, test.observables), GRID["pool"])
            figures = {
                "Error over the bound": [f"{_error_over(bound, fit.estimate):.2f}" for fit in fits.values()],
                "Processor seconds": [f"{fit.cpu_seconds:.2f}" for fit in fits.values()],
                f"Logical errors in {len(test.detectors):,}": [_errors(fit, fits["formula"]) for fit in fits.values()],
            }
            for figure, cells in figures.items():
                yield {"Circuit": Path(file).stem, "Shots": f"{count:,}", "Figure": figure} | dict(zip(fits, cells))


def likelihood_without_floor(template: stim.Circuit, detectors: Any, pool: str) -> demfit.Estimate:
    """Its decoder takes the likeliest values as they are, also where they are zero."""
    estimate = demfit.fit(template, detectors, method="likelihood", pool=pool, bit_packed=True)
    return replace(estimate, p_fit=estimate.p_raw)


likelihood_without_floor.streams = True  # type: ignore[attr-defined]


def _attenuations(estimate: demfit.Estimate, signatures: list[tuple[int, ...]]) -> Floats:
    """A model without an error would rule some shots out, so each gets a tenth of an event in the fitted shots."""
    p = np.array([estimate.p_fit[estimate.index(signature)] for signature in signatures])
    return np.asarray(-np.log1p(-2 * np.clip(p, 0.1 / estimate.num_shots, 0.499)))


def sycamore() -> Iterator[dict[str, str]]:
    """Fitted to even shots, and scored on the odd ones."""
    for title, name in SYCAMORE.items():
        if (folder := data(name)) is None:
            continue
        circuit = stim.Circuit.from_file(folder / "circuit_ideal.stim")
        events = demfit.read_shots(folder / "detection_events.b8", circuit.num_detectors)
        even, odd = events[::2], events[1::2]
        flips = demfit.read_shots(folder / "obs_flips_actual.01", 1)[1::2]
        rough = demfit.fit(circuit, even)
        windows = list(Chain(rough.signatures, rough.p_fit, circuit.num_detectors).for_fitting(_JUDGING_WINDOW))
        held_out = Likelihood(windows, by_detector([pack(odd)], len(odd)), len(odd))
        for shots in (even[::10], even):
            for pool in ("none", "cycles"):
                fits = _fits([*GRID["method"], likelihood_without_floor], circuit, shots, (odd, flips), pool)
                values = [
                    held_out.value_and_slope(_attenuations(f.estimate, rough.signatures))[0] for f in fits.values()
                ]
                figures = {
                    "-ln L of a held-out shot": [f"{-value / len(odd):.2f}" for value in values],
                    "Processor seconds": [f"{fit.cpu_seconds:.2f}" for fit in fits.values()],
                    f"Logical errors in {len(odd):,}": [_errors(fit, fits["formula"]) for fit in fits.values()],
                }
                for figure, cells in figures.items():
                    settings = {"Circuit": title, "Shots": f"{len(shots):,}", "Pool": pool, "Figure": figure}
                    yield settings | dict(zip(fits, cells))
