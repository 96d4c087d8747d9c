"""Sixteen cycles of the device and of the uniform model: fig:3, fig:4, fig:5 a, fig:syndrome-element-vs-cycle."""

import numpy as np

import demfit
from experiments.study import PAPER_SHOTS, Study, Tables, rows_of

PARTS = ("Z", "X")
_STATES = {"Z": "01", "X": "+-"}


def run(study: Study, basis: str) -> Tables:
    states = [study.device(state, 16) for state in _STATES[basis]]
    source = "measured" if all(data.source == "measured" for data in states) else "simulated"
    uniform = study.sample(demfit.Simulation(basis=basis), 20 * PAPER_SHOTS, f"uniform {basis}").detectors
    tables: Tables = {"kept": [{"fraction": data.kept_fraction, "source": source} for data in states]}
    for label, shots, signatures in (
        ("device", np.concatenate([data.detectors for data in states]), "correlated"),
        ("uniform", uniform, "template"),
    ):
        diagnosis = demfit.diagnose(
            demfit.fit(states[0].circuit, shots, method="formula", signatures=signatures), shots
        )
        for name in ("detection", "covariance", "decay", "classes", "nu", "xy"):
            rows = rows_of(diagnosis.tables[name], basis=basis, source=source if label == "device" else "simulated")
            tables[f"{label}_{name}"] = rows
    return tables
