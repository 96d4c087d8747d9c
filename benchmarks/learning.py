"""How well a fit learns every rate of a circuit: the median of |ln(learnt / true)| over its signatures.

DEMFIT_DATA names a folder with benchmarks/ and circuits/.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import stim

import demfit
from benchmarks.measure import data
from benchmarks.stored import Cells
from demfit.support.machine import cpu_seconds

_SHOTS = 131_072
_RATES = ("0.002", "0.004")
_OTHERS = {
    "Colour code, superdense, distance 3": "circuits/superdense_colour_d3.stim",
    "Heavy-hex code, distance 5": "circuits/heavy_hex_d5.stim",
    "Lattice surgery": "circuits/lattice_surgery_cnot.stim",
    "[[72,12,6]] code": "circuits/bivariate_bicycle_72.stim",
    "Sycamore, distance 5, uneven noise": "series/bZ_d5/surface_code_bZ_d5_r09_center_5_5/circuit_noisy.stim",
}
_UNEVEN = ("device", "heterogeneous")


def _uniform_model(truth: stim.Circuit) -> stim.DetectorErrorModel:
    """The true signatures, all with one probability."""
    model = truth.detector_error_model(approximate_disjoint_errors=True).flattened()
    return stim.DetectorErrorModel(re.sub(r"error\([^)]*\)", "error(0.001)", str(model)))


def _starts(truth: stim.Circuit) -> dict[str, tuple[Any, str]]:
    uniform = _uniform_model(truth)
    return {
        "Uniform error model": (uniform, "none"),
        "The same, rounds pooled": (uniform, "cycles"),
        "Circuit without noise, rounds pooled": (truth.without_noise(), "cycles"),
    }


def _learn(truth: stim.Circuit) -> dict[str, tuple[float, float]]:
    """From each start: (the median error, the processor seconds)."""
    shots = truth.compile_detector_sampler(seed=24).sample(_SHOTS, bit_packed=True)
    found = {}
    for name, (template, pool) in _starts(truth).items():
        start = cpu_seconds()
        estimate = demfit.fit(template, shots, bit_packed=True, pool=pool)
        seconds = cpu_seconds() - start
        p_true = demfit.compare(estimate, truth).p_true
        found[name] = float(np.median(np.abs(np.log(estimate.p[p_true > 0] / p_true[p_true > 0])))), seconds
    return found


def run() -> Iterator[Cells]:
    _learn(demfit.Simulation(rounds=3).circuit)  # Compiles the kernels.
    paths = [data(f"benchmarks/bicycle_144_p{p}.stim") for p in _RATES]
    found = {p: _learn(stim.Circuit.from_file(path)) for p, path in zip(_RATES, paths) if path}
    for start in next(iter(found.values()), {}):
        errors = {f"Error at p = {p}": f"{each[start][0]:.3f}" for p, each in found.items()}
        yield {"Start": start} | errors | {"Processor time": f"{max(each[start][1] for each in found.values()):.0f} s"}


def other_codes() -> Iterator[Cells]:
    circuits = {name: stim.Circuit.from_file(path) for name, file in _OTHERS.items() if (path := data(file))}
    circuits |= {f"`surface17`, `{noise}` noise": demfit.Simulation(noise=noise).circuit for noise in _UNEVEN}
    for name, truth in circuits.items():
        yield {"Circuit": name} | {start: f"{error:.3f}" for start, (error, _) in _learn(truth).items()}
