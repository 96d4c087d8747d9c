"""T' with and without data-qubit rejection and the C class: fig:5 b and c."""

import numpy as np

import demfit
from experiments.study import PAPER_ROUNDS, Study, Tables, paper_fit, rows_of

PARTS = ("both", "auxiliary")
_MIDDLE_CYCLE = 8


def run(study: Study, reject: str) -> Tables:
    tables: Tables = {"t_prime": [], "t_prime_by_qubit": []}
    for states in ("01", "+-"):
        data = study.device(states, PAPER_ROUNDS, reject)
        estimate = paper_fit(data.circuit, data.detectors)
        by_cycle = demfit.diagnose(estimate, data.detectors).tables["t_prime"]
        tables["t_prime"] += rows_of(by_cycle, reject=reject, **data.labels)
        if reject != "both":
            continue
        # Measured shots bring their misclassification errors in their circuit, or have none to compare with.
        expected = estimate.p_template
        folder = study.folder(data.states[0], PAPER_ROUNDS)
        if folder is None:
            expected = demfit.compare(estimate, study.simulated(states[0], PAPER_ROUNDS)).p_true
        elif not (folder / "circuit.stim").is_file() or data.circuit == data.circuit.without_noise():
            expected = np.full(len(expected), np.nan)
        known = demfit.classify(estimate)
        points = data.circuit.get_detector_coordinates()
        names = {tuple(op.gate_args_copy()): op.tag for op in data.circuit if op.name == "QUBIT_COORDS"}
        for index in np.flatnonzero((known.classes == "T'") & (known.cycle // 1 == _MIDDLE_CYCLE)):
            row = {"qubit": names[tuple(points[estimate.signatures[index][0]][:2])], "p_mc": expected[index]}
            row |= {"p": estimate.p_raw[index], "stderr": estimate.stderr[index]}
            tables["t_prime_by_qubit"].append(row | data.labels)
    return tables
