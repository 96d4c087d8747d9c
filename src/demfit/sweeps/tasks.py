"""From a grid to sinter's tasks, in two steps.

Planning checks every point and writes its metadata, which is quick. Building makes each point's noisy circuit, which
takes ten times as long and most of the memory. So a bad spec is refused early, and a dry run need not build.
"""

import json
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
import sinter
import stim

from demfit.decoding import registry
from demfit.noise.parameters import EFFECT_KEYS
from demfit.simulation.base_circuit import load_base
from demfit.simulation.device import SimulatedDevice, noise_files, under_noise
from demfit.support.errors import DemfitWarning
from demfit.support.progress import progress
from demfit.support.reading import names_a_file
from demfit.support.settings import FORMAT_VERSION
from demfit.sweeps import grid as grids
from demfit.sweeps import pairing
from demfit.sweeps.grid import Grid, Settings
from demfit.sweeps.metadata import TaskKind
from demfit.sweeps.structure import Structure, Structures

_BASE_KEYS = ("circuit", "distance", "rounds", "basis", "reset")


@dataclass(frozen=True)
class PlannedTask:
    """A task without its circuit. `goal` is the number of shots, or of repeats, at which it is done."""

    device: SimulatedDevice
    sampler: str
    metadata: Settings
    goal: int


def _beside(name: str, folder: Path) -> str:
    """The file of this name in the spec's folder, if there is one. Else the name, which may be a preset's."""
    return str(folder / name) if names_a_file(folder / name) else name


def _simulation_metadata(device: SimulatedDevice, as_written: Settings, overrides: Settings) -> Settings:
    """A task's circuit holds the Pauli noise, and this holds all other noise. sinter hashes both."""
    metadata = device.settings | as_written  # Files are named as in the spec, so that its folder can be moved.
    parameters = metadata.pop("noise_parameters")
    for key, value in overrides.items():
        # The model has some of those factors in its rates instead.
        metadata[key] = value if key == "scale_by_kind" else msgspec.to_builtins(getattr(device.model, key, value))
    metadata["effects"] = {key: value for key, value in parameters.items() if key in EFFECT_KEYS}
    return metadata | {"format_version": FORMAT_VERSION}


def _simulations(grid: Grid, folder: Path) -> Iterator[tuple[SimulatedDevice, Settings]]:
    """Each device with its metadata. A circuit and a noise file are read once for all their points."""
    changes = grids.combinations(grid.set)
    for point in grid.combinations(_BASE_KEYS):
        arguments: Settings = point | {"circuit": _beside(point["circuit"], folder)}
        base = load_base(**arguments)
        for choice in grid.combinations(["noise"]):
            names = [_beside(part, folder) for part in choice["noise"].split("+")] if choice else None
            files = noise_files(base, names)
            for seed in grid.seed or [0]:
                for overrides in changes:
                    device = under_noise(base, files, overrides, seed)
                    if device.base.noise_pass:
                        device.base.noise_pass.check(device.model)
                    yield device, _simulation_metadata(device, {"circuit": point["circuit"]} | choice, overrides)


def _tasks_of_point(
    kind: TaskKind, structure: Structure, fit: Settings, decoders: list[Settings]
) -> Iterator[tuple[str, Settings]]:
    """The sampler's name and the further metadata of each task that one simulation and one fit give."""
    if kind is TaskKind.RECOVERY:
        structure.check_fit(fit)
        yield kind.value, fit
        return
    fit = fit | structure.template_metadata(fit)
    if kind is TaskKind.PAIRED:
        together = pairing.with_baselines(decoders)
        yield kind.value, fit | {pairing.DECODERS: together} | structure.package_metadata(together)
        return
    for decoder in decoders:
        yield registry.lookup(decoder["decoder"]).sinter_name, fit | decoder | structure.package_metadata([decoder])


def _idle_axes(grid: Grid, fits: list[Settings], decoders: list[Settings]) -> list[str]:
    """A warning for each key of the fit or the decoders that is given, and applies to no point."""
    used = {key for settings in (*fits, *decoders) for key in settings}
    reasons = dict.fromkeys(grids.FIT_KEYS, "it is for the formula or the regularized fit, on calibration_shots")
    reasons |= dict.fromkeys(grids.DECODER_KEYS, "none of the decoders takes it")
    return [f"The grid's {key} has no effect: {reasons[key]}." for key in grid.given(reasons) if key not in used]


def plan_tasks(grid: Grid, kind: TaskKind, goal: int, folder: Path) -> list[PlannedTask]:
    """The distinct tasks, in a fixed order."""
    if kind is TaskKind.RECOVERY:
        fits, notes = grids.fits_for_recovery(grid)
        decoders = []
    else:
        fits, notes = grids.fits_for_decoding(grid), []
        decoders = grids.decoders(grid)

    tasks = {}
    has_flags = False
    structures = Structures()
    simulations = len(grid.combinations(grids.SIMULATION_KEYS)) * math.prod(map(len, grid.set.values()))
    with progress("Checking points", simulations) as advance:
        for device, simulated in _simulations(grid, folder):
            has_flags |= device.model.leaks and device.model.reject != "both"
            structure = structures.of(device, simulated["circuit"])
            chosen = [structure.checked_decoder(decoder, device) for decoder in decoders]
            for fit in fits:
                is_exact = kind is TaskKind.RECOVERY and fit["calibration_shots"] == grids.LIMIT
                repeats = 1 if is_exact else goal
                for sampler, settings in _tasks_of_point(kind, structure, fit, chosen):
                    metadata = simulated | structure.leakage_metadata | settings
                    tasks[json.dumps(metadata, sort_keys=True)] = PlannedTask(device, sampler, metadata, repeats)
            advance(1)
    if any(grid.flags) and not has_flags:
        notes.append('The grid\'s flags has no effect: no kept run has one. Use leakage, with reject = "none".')
    for note in (*notes, *_idle_axes(grid, fits, decoders), *structures.unused.notes()):
        warnings.warn(note, DemfitWarning, stacklevel=1)
    return list(tasks.values())


def _bare_model(circuit: stim.Circuit) -> stim.DetectorErrorModel:
    """The sampler makes its own model. One without errors keeps the task's identity free of stim's version."""
    lines = [f"detector D{circuit.num_detectors - 1}"]
    if circuit.num_observables:
        lines.append(f"logical_observable L{circuit.num_observables - 1}")
    return stim.DetectorErrorModel("\n".join(lines))


def build_tasks(planned: list[PlannedTask]) -> list[sinter.Task]:
    """The tasks with their circuits. Those that differ only in leakage, drift, fit or decoder share one."""
    circuits: dict[str, stim.Circuit] = {}
    tasks = []
    with progress("Building tasks", len(planned)) as advance:
        for task in planned:
            device = task.device
            pauli = {key: value for key, value in device.settings["noise_parameters"].items() if key not in EFFECT_KEYS}
            key = json.dumps([id(device.base), device.seed, pauli], sort_keys=True)
            if key not in circuits:
                circuits[key] = replace(device).task_circuit  # On a copy, since a device keeps what it works out.
            tasks.append(
                sinter.Task(
                    circuit=circuits[key],
                    decoder=task.sampler,
                    detector_error_model=_bare_model(circuits[key]),
                    json_metadata=json.loads(json.dumps(task.metadata, sort_keys=True)),  # As a file gives it back.
                    collection_options=sinter.CollectionOptions(max_shots=task.goal),
                )
            )
            tasks[-1].strong_id()  # The task keeps it.
            advance(1)
    return tasks
