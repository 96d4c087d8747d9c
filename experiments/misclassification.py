"""T' with and without data-qubit rejection and the C class: fig:5 b and c."""

import numpy as np

import demfit
from experiments.study import Study, Tables, rows_of

PARTS = ("both", "auxiliary")
_MIDDLE_CYCLE = 8


def run(study: Study, reject: str) -> Tables:
    tables: Tables = {"t_prime": [], "t_prime_by_qubit": []}
    planted = demfit.Simulation(noise="simulated_device").settings["noise_parameters"]["misclassification_by_qubit"]
    for states in ("01", "+-"):
        sets = [study.device(state, 16, reject) for state in states]
        circuit = sets[0].circuit
        shots = np.concatenate([data.detectors for data in sets])
        source = "measured" if all(data.source == "measured" for data in sets) else "simulated"
        estimate = demfit.fit(circuit, shots, method="formula", signatures="correlated")
        tables["t_prime"] += rows_of(demfit.diagnose(estimate, shots).tables["t_prime"], reject=reject, source=source)
        if reject != "both":
            continue
        known = demfit.classify(estimate)
        points = circuit.get_detector_coordinates()
        names = {tuple(op.gate_args_copy()): op.tag for op in circuit if op.name == "QUBIT_COORDS"}
        for index in np.flatnonzero((known.classes == "T'") & (known.cycle // 1 == _MIDDLE_CYCLE)):
            qubit = names[tuple(points[estimate.signatures[index][0]][:2])]
            expected = planted[qubit] if source == "simulated" else estimate.p_template[index]
            row = {"qubit": qubit, "p_mc": expected, "p": estimate.p_raw[index], "stderr": estimate.stderr[index]}
            tables["t_prime_by_qubit"].append(row | {"source": source})
    return tables
