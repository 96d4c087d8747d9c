"""`demfit circuit` and `demfit sample`."""

from pathlib import Path

import numpy as np

from demfit.circuits.text import circuit_text
from demfit.jobs import results
from demfit.simulation.device import SimulatedDevice
from demfit.support.settings import preset_folder
from demfit.support.writing import check_apart, staged_file, staged_folder, write_json

_FLAGS = "leakage_flags.b8"


def simulation_files(simulation: SimulatedDevice) -> list[Path]:
    """The user's files that a simulation was made from. The version of demfit stands for the presets."""
    presets = [preset_folder(kind) for kind in ("circuits", "noise_models")]
    named = {simulation.settings["circuit"], *map(str, np.ravel(simulation.settings["noise"]))}
    return [path for path in dict.fromkeys(simulation.files) if path.parent not in presets or str(path) in named]


def run_circuit(simulation: SimulatedDevice, out: Path) -> list[str]:
    check_apart([out], simulation_files(simulation))
    with staged_file(out) as stage:
        stage.write_text(circuit_text(simulation.circuit) + "\n", encoding="utf-8")
    lines = [f"Wrote a circuit with {simulation.circuit.num_detectors} detectors to {out}"]
    if simulation.model.leaks or simulation.model.drifts:
        lines.append("Note: a .stim file holds the Pauli noise alone. Leakage and drift act in `demfit sample`.")
    return lines


def run_sample(simulation: SimulatedDevice, shots: int, out: Path) -> list[str]:
    check_apart([out / "circuit.stim"], simulation_files(simulation))
    attempts = 0
    with staged_folder(out, replaces=[_FLAGS]) as stage:
        (stage / "circuit.stim").write_text(circuit_text(simulation.circuit) + "\n", encoding="utf-8")
        for batch in simulation.batches(shots):
            attempts += batch.attempts
            parts = {"detection_events.b8": batch.detectors, "obs_flips_actual.b8": batch.observables}
            if batch.flags.shape[1]:
                parts[_FLAGS] = batch.flags
            for name, packed in parts.items():
                with (stage / name).open("ab") as stream:
                    stream.write(packed.tobytes())
        record = results.provenance("sample", simulation.settings, simulation_files(simulation))
        record |= {"shots": shots, "runs": attempts, "kept_fraction": shots / attempts}
        write_json(stage / "sample.json", record)
    lines = [f"Wrote {shots:,} shots of {simulation.circuit.num_detectors} detectors to {out}"]
    if simulation.model.leaks and simulation.model.reject != "none":
        lines.append(
            f"Leakage rejection kept {shots:,} of {attempts:,} runs: a kept fraction of {shots / attempts:.4f}."
        )
    return lines
