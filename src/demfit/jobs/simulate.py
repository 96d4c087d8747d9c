"""`demfit circuit` and `demfit sample`."""

from functools import partial
from pathlib import Path
from typing import Any

import stim

from demfit.circuits.operations import circuit_text
from demfit.circuits.template import read_stim_file
from demfit.jobs.results import FLAGS, ResultFolder, provenance, simulation_files
from demfit.shots.folders import DATA_NAME
from demfit.simulation.device import SimulatedDevice
from demfit.support.errors import InputError
from demfit.support.writing import check_apart, output_file

_SAMPLE = ("circuit.stim", "detection_events.b8", "obs_flips_actual.b8", FLAGS)


def is_like(new: Any, path: Path) -> bool:
    """Whether a file could be an earlier version of a new circuit or error model. One beside shots belongs to them."""
    old = read_stim_file(path)
    is_of_experiment = path.name.startswith("circuit") and any(DATA_NAME.match(p.name) for p in path.parent.iterdir())
    is_built_in = isinstance(old, stim.Circuit) and str(old).startswith("QUBIT_COORDS[D1]")
    return type(old) is type(new) and (is_built_in or old.num_detectors == new.num_detectors) and not is_of_experiment


def run_circuit(simulation: SimulatedDevice, out: Path) -> list[str]:
    check_apart([out], simulation_files(simulation))
    with output_file(out, partial(is_like, simulation.circuit)) as stage:
        stage.write_text(circuit_text(simulation.circuit) + "\n", encoding="utf-8")
    lines = [f"Wrote a circuit with {simulation.circuit.num_detectors} detectors to {out}"]
    if simulation.model.leaks or simulation.model.drifts:
        lines.append("Note: a .stim file holds the Pauli noise alone. Leakage and drift act in `demfit sample`.")
    if not simulation.is_pauli:
        lines.append(
            "Note: stim reads the Pauli twirl of this noise. demfit reads the real noise from the file's tags."
        )
    return lines


def run_sample(simulation: SimulatedDevice, shots: int, out: Path) -> list[str]:
    check_apart([out / "circuit.stim"], simulation_files(simulation))
    folder = ResultFolder(out, "sample", _SAMPLE)
    for path in out.glob("*"):  # Simulated shots would be read in the place of these.
        if DATA_NAME.match(path.name) and path.name not in _SAMPLE and not (out / "sample.json").exists():
            raise InputError(f"{out}: it holds other shots, such as {path.name}. Choose another output.")
    asked, shots, attempts = shots, 0, 0  # A user's source may give fewer.
    record = provenance("sample", simulation.settings, simulation_files(simulation))
    with folder.writing(record) as stage:
        (stage / "circuit.stim").write_text(circuit_text(simulation.circuit) + "\n", encoding="utf-8")
        for batch in simulation.batches(asked):
            shots += len(batch)
            attempts += batch.attempts
            parts = {"detection_events.b8": batch.detectors, "obs_flips_actual.b8": batch.observables}
            if batch.flags.shape[1]:
                parts[FLAGS] = batch.flags
            for name, packed in parts.items():
                with (stage / name).open("ab") as stream:
                    stream.write(packed.tobytes())
        record |= {"shots": shots, "runs": attempts, "kept_fraction": shots / attempts}
    lines = [f"Wrote {shots:,} shots of {simulation.circuit.num_detectors} detectors to {out}"]
    if simulation.model.leaks and simulation.model.reject != "none":
        lines.append(
            f"Leakage rejection kept {shots:,} of {attempts:,} runs: a kept fraction of {shots / attempts:.4f}."
        )
    return lines
