"""The numbers behind a calibration's plots, as the tables of `plots.json`."""

from pathlib import Path
from typing import Any

import numpy as np

from demfit.lab.calibration.calibration import Calibrated
from demfit.lab.calibration.forecast import Run
from demfit.lab.calibration.validation import Recovery
from demfit.noise import sources
from demfit.support.arrays import sum_by

Tables = dict[str, dict[str, Any]]


def _chip(calibrated: Calibrated) -> Tables:
    """Where each used qubit is. Without coordinates in the circuit, a spring model lays out the gates."""
    model = calibrated.fit.model
    used = sorted({qubit for parameter in model.noise_map.parameters for qubit in parameter.qubits})
    pairs = {p.entry: p.qubits for p in model.noise_map.parameters if p.source is sources.GATE2}
    places = model.noise_map.faults.circuit.get_final_qubit_coordinates()
    if not all(places.get(qubit) for qubit in used):
        import networkx

        graph = networkx.Graph(list(pairs.values()))
        graph.add_nodes_from(used)
        places = networkx.kamada_kawai_layout(graph)
    x, y = np.array([[*places[qubit], 0.0][:2] for qubit in used]).T
    first, second = ([model.names[pair[side]] for pair in pairs.values()] for side in (0, 1))
    return {
        "qubits": {"name": [model.names[qubit] for qubit in used], "x": x, "y": y, "auxiliary": model.auxiliary[used]},
        "gates": {"name": list(pairs), "first": first, "second": second},
    }


def _statistics(run: Run) -> Tables:
    sides = {"real": run.experiment.statistics, "simulated": run.statistics}
    seen = np.flatnonzero(sum(side.histogram for side in sides.values()))
    geometry = run.experiment.template.geometry or run.experiment.grid  # Numbered as on the page of a fit.
    cycles, cycle = np.unique(np.floor(geometry.cycle), return_inverse=True)
    lags = np.arange(1, len(run.statistics.covariance) + 1)
    return {
        "event_counts": {"events": seen} | {key: side.histogram[seen] / side.shots for key, side in sides.items()},
        "by_cycle": {"cycle": cycles} | {key: sum_by(cycle, s.rates) / np.bincount(cycle) for key, s in sides.items()},
        "memory": {"separation": lags} | {key: side.covariance for key, side in sides.items()},
    }


def plotted_tables(calibrated: Calibrated, recovery: Recovery | None) -> Tables:
    """The statistics are those of the experiment with the most rounds."""
    runs = calibrated.runs
    tables = _chip(calibrated) | _statistics(max(runs, key=lambda run: run.experiment.rounds))
    tables["detectors"] = {
        "experiment": [Path(run.experiment.name).name for run in runs for _ in run.statistics.rates],
        "detector": [detector for run in runs for detector in range(len(run.statistics.rates))],
        "real": np.concatenate([run.experiment.statistics.rates for run in runs]),
        "simulated": np.concatenate([run.statistics.rates for run in runs]),
    }
    if recovery:
        tables["recovery"] = {"name": recovery.names} | {
            "true": recovery.true,
            "value": recovery.value,
            "stderr": recovery.stderr,
            "pull": recovery.pulls,
        }
    return tables
