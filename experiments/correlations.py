"""Sixteen cycles of the device and of the uniform model: fig:3, fig:4, fig:5 a, fig:syndrome-element-vs-cycle."""

from collections import Counter, defaultdict

import numpy as np
import stim
from numpy.typing import NDArray

import demfit
from experiments.study import PAPER_ROUNDS, PAPER_SHOTS, Study, Tables, rows_of

PARTS = ("Z", "X")
_STATES = {"Z": "01", "X": "+-"}


def _spread_of_class(estimate: demfit.Estimate, names: list[str]) -> list[float]:
    """The paper's error bars in fig:3 b: the root of its signatures' summed squared deviations."""
    known = demfit.classify(estimate)
    spreads = []
    for name in names:
        members = known.bulk & (known.classes == name) & np.isfinite(estimate.p_raw)
        shape = np.unique(known.shape[members], return_inverse=True)[1]
        p = np.bincount(shape, estimate.p_raw[members]) / np.bincount(shape)
        spreads.append(float(np.linalg.norm(p - p.mean())))
    return spreads


def _spread_of_qubits(circuit: stim.Circuit, shots: NDArray[np.bool_], lags: list[int]) -> list[float]:
    """Those in fig:5 a: the standard deviation of the covariance over the auxiliary qubits."""
    at = defaultdict(list)
    for detector, point in circuit.get_detector_coordinates().items():
        at[tuple(point[:2])].append(detector)
    matrices = [np.cov(shots[:, detectors[1:-1]].T) for detectors in at.values()]
    return [float(np.std([np.diag(each, lag).mean() for each in matrices if lag < len(each)])) for lag in lags]


def _weights(circuit: stim.Circuit) -> Counter[str]:
    """The number of partners of each named qubit."""
    gates = [op for op in circuit.flattened() if op.name in ("CZ", "CX") and isinstance(op, stim.CircuitInstruction)]
    pairs = {frozenset(target.value for target in pair) for op in gates for pair in op.target_groups()}
    names = {op.targets_copy()[0].value: op.tag for op in circuit if op.name == "QUBIT_COORDS"}
    return Counter(names.get(qubit, "") for pair in pairs for qubit in pair)


def run(study: Study, basis: str) -> Tables:
    data = study.device(_STATES[basis], PAPER_ROUNDS)
    uniform = study.sample(demfit.Simulation(study.circuit, basis=basis), 20 * PAPER_SHOTS, f"uniform {basis}")
    tables: Tables = {"kept": [{"fraction": data.kept_fraction, "shots": len(data.detectors)} | data.labels]}
    for model, circuit, shots, signatures, labels in (
        ("device", data.circuit, data.detectors, "correlated", data.labels),
        (
            "uniform",
            study.template(_STATES[basis][0], PAPER_ROUNDS),
            uniform.detectors,
            "template",
            {"source": "simulated"},
        ),
    ):
        estimate = demfit.fit(circuit, shots, method="formula", signatures=signatures)
        found = demfit.diagnose(estimate, shots).tables
        found["classes"]["spread"] = _spread_of_class(estimate, list(found["classes"]["class"]))
        weights = _weights(circuit)
        found["detection"]["weight"] = [weights[name] for name in found["detection"]["stabilizer"]]
        if model == "device":
            found["decay"]["spread"] = _spread_of_qubits(circuit, shots, list(map(int, found["decay"]["separation"])))
        for name in ("detection", "covariance", "decay", "classes", "nu", "xy"):
            tables[f"{model}_{name}"] = rows_of(found.get(name, {}), basis=basis, **labels)
    return tables
