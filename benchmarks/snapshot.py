"""Records results on many circuits, or compares them with a record. For changes that should change nothing.

    python -m benchmarks.snapshot FILE.npz [PART...]

The first run writes FILE. With DEMFIT_DATA, hardware shots and public circuits are included. stim's shots differ
between processors, so such a record holds for one machine. A small record carries its shots, and holds for any.
"""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import stim

import demfit
from benchmarks.measure import stim_code

Results = Iterator[tuple[str, Any]]
SHOTS = 8000
DECODED_SHOTS = 200
TOLERANCE = 1e-7  # Relative. The order of floating-point sums may change.
SIMULATIONS: dict[str, dict[str, Any]] = {
    "uniform": {"rounds": 8},
    "device": {"rounds": 12, "noise": "simulated_device"},
    "leaky": {"rounds": 8, "noise": "leakage", "basis": "X", "overrides": {"reject": "none", "leak_partner_flip": 0.1}},
    "drifting": {"circuit": "surface17_116", "rounds": 6, "noise": "drift+bursts", "reset": True},
    "rotated": {"circuit": "rotated", "distance": 5, "rounds": 5, "noise": "heterogeneous"},
    "one round": {"rounds": 1},
}
GENERATED = [
    ("repetition_code:memory", 5, 8),
    ("surface_code:unrotated_memory_x", 3, 6),
    ("color_code:memory_xyz", 3, 5),
]
PUBLIC = ["heavy_hex_d5", "superdense_colour_d3", "transversal_cnot_d3", "willow_d3_X_r13"]
SMALL = ("leaky", "repetition_code:memory", "color_code:memory_xyz")
SMALL_SHOTS = 4000
VALIDATIONS: list[tuple[dict[str, Any], dict[str, Any]]] = [
    ({}, {}),
    ({"noise": "device"}, {"method": "regularized", "pool": "cycles"}),
    ({"noise": "leakage"}, {}),
    ({"noise": "leakage"}, {"signatures": "discover"}),
    ({"noise": "depolarizing"}, {"signatures": "pairs"}),
    ({"noise": "drift"}, {}),
    ({"noise": "drift"}, {"drift_block": 5000}),
    ({"noise": "drift"}, {"remove_drift": True}),
    ({"noise": "bursts"}, {"remove_drift": True}),
]
HARDWARE = [
    "sycamore/surface_code_bZ_d3_r15_center_3_5/circuit_noisy.stim",
    "sycamore/surface_code_bZ_d5_r05_center_5_5/circuit_noisy.stim",
    "ibm_miami/d3_r10/circuit_ideal.stim",
    "ibm_miami/d5_r10/circuit_ideal.stim",
]


def _experiments() -> Iterator[tuple[str, stim.Circuit, Any]]:
    for name, settings in SIMULATIONS.items():
        simulation = demfit.Simulation(**settings)
        yield name, simulation.circuit, simulation.sample(SHOTS).detectors
    circuits = {code: stim_code(code, distance, rounds) for code, distance, rounds in GENERATED}
    data = os.environ.get("DEMFIT_DATA")
    if data:
        circuits |= {name: stim.Circuit.from_file(Path(data, f"circuits/{name}.stim")) for name in PUBLIC}
    for name, circuit in circuits.items():
        yield name, circuit, circuit.compile_detector_sampler(seed=0).sample(SHOTS)
    for name in HARDWARE if data else []:
        path = Path(data or "", name)
        circuit = stim.Circuit.from_file(path)
        yield name, circuit, demfit.read_shots(path.with_name("detection_events.b8"), circuit.num_detectors)[::4]


def _sampling(circuit: stim.Circuit, shots: Any) -> Results:
    yield "shots", shots.sum(axis=0)
    yield "noise pass", str(demfit.Simulation(circuit.without_noise(), noise="heterogeneous").circuit)


def _fitting(circuit: stim.Circuit, shots: Any) -> Results:
    variants: dict[str, tuple[Any, dict[str, Any]]] = {
        "default": (circuit, {}),
        "formula": (circuit, {"method": "formula", "pool": "none"}),
        "ideal": (circuit.without_noise(), {}),
        "model": (demfit.fit(circuit, shots, method="formula").to_dem(), {"pool": "none"}),
        "pairs": (circuit, {"signatures": "pairs", "drift_block": 2000}),
    }
    if circuit.num_detectors <= 62:
        variants |= {family: (circuit, {"signatures": family}) for family in ("correlated", "discover")}
    for name, (template, options) in variants.items():
        estimate = demfit.fit(template, shots, **options)
        for column in ("p_raw", "stderr", "p_fit", "p", "status"):
            yield f"{name} {column}", getattr(estimate, column)
        yield f"{name} notes", len(estimate.notes)


def _decoding(circuit: stim.Circuit, shots: Any) -> Results:
    model = demfit.fit(circuit, shots, method="formula").to_dem()
    yield "model", [len(line.targets_copy()) for line in model]
    settings: list[dict[str, Any]] = [{"name": name} for name in ("matching", "correlated", "best", "paper")]
    for options in [*settings, {"gamma": 0.5}, {"name": "paper", "gamma": 0.5, "iterate": True}]:
        count = DECODED_SHOTS // 4 if options.get("name") == "paper" else DECODED_SHOTS
        try:
            yield json.dumps(options), demfit.Decoder(model, **options).decode(iter([shots[:count]]))
        except demfit.InputError:
            yield json.dumps(options), "refused"


def _diagnosing(circuit: stim.Circuit, shots: Any) -> Results:
    estimate = demfit.fit(circuit, shots)
    diagnosis = demfit.diagnose(estimate, shots)
    yield "findings", [finding.kind for finding in diagnosis.findings]
    yield "sigmas", [finding.details.get("sigma", 0) for finding in diagnosis.findings]
    yield "pulls", demfit.compare(estimate, circuit).pulls
    for table, columns in diagnosis.tables.items():
        for column, values in columns.items():
            yield f"{table} {column}", values


def _leaves(name: str, value: Any) -> Results:
    """Each entry of nested tables, with lists of numbers or words left whole."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(f"{name} {key}", item)
    elif isinstance(value, list | tuple) and any(isinstance(item, dict) or item is None for item in value):
        yield from _leaves(name, dict(enumerate(value)))
    else:
        yield name, np.nan if value is None else value


def _validating() -> Results:
    for settings, options in VALIDATIONS:
        name = json.dumps(settings | options)
        validation = demfit.validate(demfit.Simulation(rounds=4, **settings), 100_000, **options)
        yield from _leaves(name, validation.statistics | validation.estimate.to_table())
        yield f"{name} verdict", validation.verdict
        yield f"{name} predicted", validation.p_predicted


def _calibrating() -> Results:
    for noise in ("device", "leakage", "drift+bursts"):
        sample = demfit.Simulation(rounds=4, noise=noise).sample(20_000)
        calibration = demfit.calibrate(sample)
        yield from _leaves(noise, calibration.parameters)
        yield f"{noise} text", str(calibration)
        yield from _leaves(f"{noise} score", [dict(row, decode_seconds=0) for row in demfit.score(sample).series])


WHOLE_RUNS: dict[str, Callable[[], Results]] = {"validating": _validating, "calibrating": _calibrating}
PARTS: dict[str, Callable[[stim.Circuit, Any], Results]] = {
    "sampling": _sampling,
    "fitting": _fitting,
    "decoding": _decoding,
    "diagnosing": _diagnosing,
}


def _same(before: Any, now: Any) -> bool:
    if before.shape != now.shape or before.dtype.kind != "f":
        return bool(np.array_equal(before, now))
    scale = np.abs(before[np.isfinite(before)]).max(initial=0)
    return bool(np.allclose(before, now, TOLERANCE, TOLERANCE * scale, equal_nan=True))


def _results(experiments: Iterable[tuple[str, stim.Circuit, Any]], parts: Sequence[str]) -> dict[str, Any]:
    results: dict[str, Any] = {}
    with warnings.catch_warnings(action="ignore", category=demfit.DemfitWarning):
        for name, circuit, shots in experiments:
            for part in filter(PARTS.__contains__, parts):
                results |= {f"{part}: {name}: {key}": np.asarray(value) for key, value in PARTS[part](circuit, shots)}
        for part in filter(WHOLE_RUNS.__contains__, parts):
            results |= {f"{part}: {key}": np.asarray(value) for key, value in WHOLE_RUNS[part]()}
    return results


def record(path: Path, parts: Sequence[str] = (*PARTS, *WHOLE_RUNS), *, small: bool = False) -> None:
    """Writes the results. A `small` record has a few experiments with their shots, and what is made of those."""
    experiments = list(_experiments())
    inputs: dict[str, Any] = {}
    if small:
        parts = ("fitting", "decoding", "diagnosing")
        chosen = [(name, str(circuit), shots[:SMALL_SHOTS]) for name, circuit, shots in experiments if name in SMALL]
        inputs = {f"circuit: {name}": text for name, text, _ in chosen}
        inputs |= {f"shots: {name}": shots for name, _, shots in chosen}
        experiments = [(name, stim.Circuit(text), shots) for name, text, shots in chosen]
    np.savez_compressed(path, **inputs, **_results(experiments, parts))


def changes(path: Path, parts: Sequence[str] = (*PARTS, *WHOLE_RUNS)) -> tuple[list[str], int]:
    """(The names of the recorded results that are different now, the number of all that were compared)."""
    with np.load(path) as stored:
        names = [key.removeprefix("shots: ") for key in stored if key.startswith("shots: ")]
        carried = [(name, stim.Circuit(str(stored[f"circuit: {name}"])), stored[f"shots: {name}"]) for name in names]
        wanted = [key for key in stored if key.partition(":")[0] in parts]
        results = _results(carried or _experiments(), sorted({key.partition(":")[0] for key in wanted}))
        return [key for key in wanted if key not in results or not _same(stored[key], results[key])], len(wanted)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.snapshot", description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS | WHOLE_RUNS)}; by default all")
    options = parser.parse_args()
    parts = options.parts or [*PARTS, *WHOLE_RUNS]
    if not options.file.exists():
        record(options.file, parts)
        print(f"Recorded the results in {options.file}.")
        return
    changed, compared = changes(options.file, parts)
    print(*changed, f"{len(changed)} of {compared} results changed.", sep="\n")
    sys.exit(1 if changed else 0)


if __name__ == "__main__":
    main()
