"""Noise that is not Pauli: the speed of its samplers, the findings on it, and the studies in experiments/sweeps."""

import warnings
from collections.abc import Iterator
from typing import Any

import demfit
from benchmarks.measure import Row, seconds
from benchmarks.stored import Cells
from benchmarks.studies import sweep_rows
from demfit.circuits.physics import steps_of
from demfit.simulation.amplitudes import symft_lines

_SLOW_NOISE: dict[str, tuple[dict[str, Any], int]] = {
    "One echo turned": ({"rotations.Y.D2.X": 0.15}, 1_000_000),
    "All echoes turned": ({"rotations.Y.all.Y": 0.1}, 3000),
    "ZZ after each CZ": ({"rotations.CZ.all.ZZ": 0.1}, 1200),
    '`relaxation = "all"`': ({"relaxation": "all"}, 300),
}


def _over(name: str, shots: int, ours: float, peer: float, target: str) -> Row:
    return Row(name, peer / ours, target, f"{shots / ours:,.0f} / {shots / peer:,.0f} shots a second")


def _beside_symft(name: str, overrides: dict[str, Any], shots: int) -> Row:
    import symft

    simulation = demfit.Simulation(noise="device", overrides=overrides)
    text = "\n".join(symft_lines(steps_of(simulation.circuit), simulation.circuit.num_qubits))
    peer = seconds(lambda: symft.Circuit(text).sample(shots, batch=True, bit_packed=True), 2)
    simulation.sample(1)
    return _over(f"{name}: speed / bare symft's", shots, seconds(lambda: simulation.sample(shots), 2), peer, ">= 0.8")


def speed() -> Iterator[Row]:
    """Of `surface17` with 16 rounds. Both simulators use one core."""
    simulation, shots = demfit.Simulation(noise="relaxing_device"), 1_000_000
    sampler = simulation.circuit.without_tags().compile_detector_sampler()
    peer = seconds(lambda: sampler.sample(shots, bit_packed=True), 2)
    ours = seconds(lambda: simulation.sample(shots), 2)
    yield _over('`relaxation = "after_readout"`: speed / stim\'s', shots, ours, peer, ">= 0.333")
    for name, (overrides, shots) in _SLOW_NOISE.items():
        yield _beside_symft(name, overrides, shots)


def findings() -> Iterator[Cells]:
    """In how many of 20 runs of 100,000 shots each kind is named as a cause."""
    kinds = ("relaxation", "long_time_correlation", "drift")
    for noise in ("device", "relaxing_device", "device+leakage", "device+drift"):
        causes = []
        for seed in range(20):
            sample = demfit.Simulation(noise=noise).sample(100_000, seed=seed)
            found = demfit.diagnose(demfit.fit(sample, method="formula"), sample, quick=True).findings
            causes.append({finding.kind for finding in found if finding.symptom_of is None})
        row = {f"`{kind}`": str(sum(kind in one for one in causes)) for kind in kinds}
        yield {"Noise": f"`{noise}`"} | row | {"No finding": str(sum(not one for one in causes))}


def _gamma(row: dict[str, Any]) -> Cells:
    best = demfit.Interval(row["best_gamma"], row["best_gamma_low"], row["best_gamma_high"])
    return {"Best gamma": f"{best:g}", "Errors avoided": f"{row['gain']:.1%}"}


def _against(spec: str, key: str, title: str) -> Iterator[Cells]:
    gammas = {row[key]: row for row in sweep_rows(f"{spec}_gamma", "best_gamma")}
    for row in sweep_rows(spec, "recovery"):
        figures = {
            "RMS error": f"{row['rms_error']:.1e}",
            "Bias of the total": f"{row['relative_bias']:+.1%}",
            "Coverage": f"{row['coverage']:.0%}",
            "Significantly negative": f"{row['negative']:.1%}",
        }
        yield {title: f"{row[key]:g}"} | figures | _gamma(gammas[row[key]])


def angle() -> Iterator[Cells]:
    yield from _against("angle", "rotations.Y.all.Y", "Angle (rad)")


def t1() -> Iterator[Cells]:
    yield from _against("t1", "coherence_us", "T1 (µs)")


def _tail_and_balance(noise: str, overrides: dict[str, float]) -> Cells:
    sample = demfit.Simulation(noise=noise, overrides=overrides).sample(1_000_000)
    diagnosis = demfit.diagnose(demfit.fit(sample, method="formula"), sample, quick=True)
    tails = [finding.details for finding in diagnosis.findings if "decay_stderr" in finding.details]
    table = diagnosis.tables["xy"]
    [row] = [k for k, qubit in enumerate(table["qubit"]) if qubit == "D2" and "X" in table["place"][k]]
    x, y = table["p_x"][row], table["p_y"][row]
    error = x / y * ((table["stderr_x"][row] / x) ** 2 + (table["stderr_y"][row] / y) ** 2) ** 0.5
    decay = f"{tails[0]['decay_per_cycle']:.3f} ± {tails[0]['decay_stderr']:.3f}" if tails else "no tail"
    return {"Decay of covariance": decay, "X over Y on D2": f"{x / y:.2f} ± {error:.2f}"}


def hypotheses() -> Iterator[Cells]:
    warnings.simplefilter("ignore", demfit.DemfitWarning)
    key = "rotations.Y.D2.X"
    for row in sweep_rows("hypotheses", "best_gamma"):
        point = {"Noise": f"`{row['noise']}`", "Echo on D2": f"{row[key]:g} rad about X" if row[key] else "exact"}
        yield point | _tail_and_balance(row["noise"], {key: row[key]}) | _gamma(row)
    point = {"Noise": "`device`", "Echo on D2": "0.15 rad about Y"}
    yield point | _tail_and_balance("device", {"rotations.Y.D2.Y": 0.15}) | {"Best gamma": "", "Errors avoided": ""}
