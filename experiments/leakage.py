"""The T' and B classes under leakage: by the formula, with the paper's C class, and by a calibration."""

from collections.abc import Iterator

import numpy as np
import stim

import demfit
from experiments.study import Row, Study, Tables

PARTS = ("none", "both")
_CLASSES = ("T'", "B")
_SHOWN = ("p2_by_gate", "leak_by_qubit", "seep_by_qubit")
_NOISE = "device+misclassification+leakage"  # Without misclassification, the true T' is zero.
_SHOTS = 1_000_000
_ROUNDS = 16
_QUICK_ROUNDS = 5


def _probabilities(circuit: stim.Circuit) -> dict[tuple[int, ...], float]:
    """Of each signature of the circuit's Pauli noise, from stim's error model."""
    found: dict[tuple[int, ...], float] = {}
    for error in circuit.detector_error_model(approximate_disjoint_errors=True).flattened():
        if isinstance(error, stim.DemInstruction) and error.type == "error":
            [targets] = error.target_groups()
            signature = tuple(target.val for target in targets if target.is_relative_detector_id())
            p = error.args_copy()[0]
            other = found.get(signature, 0.0)
            found[signature] = p * (1 - other) + other * (1 - p)
    return found


def _parameters(device: demfit.Simulation, calibration: demfit.Calibration) -> Iterator[Row]:
    rates = device.settings["noise_parameters"]
    table = calibration.parameters
    for name, value, stderr, status in zip(table["name"], table["value"], table["stderr"], table["status"]):
        key, _, entry = name.partition(".")
        if key not in _SHOWN or status == "standard":
            continue
        if key == "p2_by_gate":
            [true] = [p for gate, p in rates[key].items() if set(gate.split("-")) == set(entry.split("-"))]
        else:
            true = rates[key.replace("by_qubit", "data" if entry.startswith("D") else "auxiliary")]
        yield {"key": key, "entry": entry, "true": true, "value": value, "stderr": stderr}


def run(study: Study, reject: str) -> Tables:
    rounds = _QUICK_ROUNDS if study.quick else _ROUNDS
    device = demfit.Simulation(rounds=rounds, noise=_NOISE, overrides={"reject": reject})
    ideal = device.circuit.without_noise()
    events = study.sample(device, _SHOTS, f"leakage {reject}").detectors

    formula = demfit.fit(device.circuit, events, method="formula")
    with_c = demfit.fit(device.circuit, events, method="formula", signatures="correlated")
    calibration = demfit.calibrate(demfit.Experiment(ideal, events), reject=reject, seed=study.seed("forecast"))
    found = {
        "formula": dict(zip(formula.signatures, formula.p_raw)),
        "formula with C": dict(zip(with_c.signatures, with_c.p_raw)),
        "calibration": _probabilities(demfit.Simulation(ideal, noise=[], overrides=calibration.noise).circuit),
    }

    truth = _probabilities(device.circuit)
    classes = demfit.classify(formula).classes
    totals = []
    for name in _CLASSES:
        members = [formula.signatures[index] for index in np.flatnonzero(classes == name)]
        true = sum(truth[signature] for signature in members)
        for method, p in found.items():
            total = float(sum(p.get(signature, 0.0) for signature in members))
            totals.append({"reject": reject, "class": name, "method": method, "true": true, "ratio": total / true})
    parameters = [{"reject": reject} | row for row in _parameters(device, calibration)]
    return {"leakage_classes": totals, "leakage_parameters": parameters}
