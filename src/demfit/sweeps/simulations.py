"""The simulated device at each point of a grid, and the metadata that describes it."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec

from demfit.circuits.builder import BASIS_OF_STATE, load_definition
from demfit.noise.functions import noise_steps
from demfit.noise.parameters import EFFECT_KEYS
from demfit.simulation.device import NoisyCircuit, SimulatedDevice, load_base
from demfit.simulation.sources import load_source
from demfit.support.errors import InputError
from demfit.support.reading import FORMAT_VERSION, extension, names_a_file
from demfit.sweeps.spec import Grid, Settings, combinations

SOURCE_SETTINGS = "source_settings"
"""In a task's metadata: what a worker makes the user's source from."""

_BASE_KEYS = ("circuit", "distance", "rounds", "basis", "state", "reset")


def _beside(name: str, folder: Path) -> str:
    """The file of this name in the spec's folder, if there is one. Else the name, which may be a preset's."""
    return str(folder / name) if names_a_file(folder / name) else name


def _noise_parts(noise: str, folder: Path) -> list[str]:
    return [_beside(part, folder) for part in noise.split("+")]


def source_device(name: str, settings: Settings, folder: Path) -> SimulatedDevice:
    """A user's source, made from the settings that the spec gives. Its files are found beside the spec."""
    settings = dict(settings)
    if "circuit" in settings:
        settings["circuit"] = _beside(settings["circuit"], folder)
    if "noise" in settings:
        settings["noise"] = _noise_parts(settings["noise"], folder)
        noise_steps(settings["noise"], folder)  # That imports any function, so that the source finds it too.
    return load_source(name, settings, folder)


def _metadata(device: SimulatedDevice, as_written: Settings, overrides: Settings) -> Settings:
    """A task's circuit holds the Pauli noise, and this holds all other noise. sinter hashes both."""
    metadata = device.settings | as_written  # Files are named as in the spec, so that its folder can be moved.
    parameters = metadata.pop("noise_parameters")
    for key, value in overrides.items():
        # The model has some of those factors in its rates instead, and a source need not be made from a model.
        is_as_written = key == "scale_by_kind" or "source" in as_written
        metadata[key] = value if is_as_written else msgspec.to_builtins(getattr(device.model, key, value))
    metadata["effects"] = {key: value for key, value in parameters.items() if key in EFFECT_KEYS}
    return metadata | {"format_version": FORMAT_VERSION}


def _fits_basis(point: Settings) -> bool:
    basis = str(point.get("basis", "")).upper()
    return basis not in ("X", "Z") or BASIS_OF_STATE.get(point.get("state", ""), basis) == basis


def points(grid: Grid, folder: Path) -> list[Settings]:
    """The settings of each simulation, with its noise parameters among them. A state goes with its own basis."""
    found = []
    for point in grid.combinations(("source", *_BASE_KEYS, "noise", "seed")):
        for overrides in combinations(grid.set):
            whole = point | overrides
            ties = [grid.tie(key, value) for key, value in whole.items()]
            is_definition = extension(point["circuit"]) not in ("stim", "dem") and "source" not in point
            if "distance" not in point and is_definition and any(tie and tie[1] == "distance" for tie in ties):
                whole["distance"] = load_definition(_beside(point["circuit"], folder)).distance
            found.append(grid.untied(whole))
    if not any(map(_fits_basis, found)):
        raise InputError("No state of the grid is in one of its bases. A state implies its basis, so drop basis.")
    return list(filter(_fits_basis, found))


def simulations(grid: Grid, folder: Path, objects: Mapping[str, Any]) -> Iterator[tuple[SimulatedDevice, Settings]]:
    """Each device with its metadata. A circuit and its noise are read once for all their points in a row."""
    latest: tuple[Settings, str | None] | None = None
    for point in points(grid, folder):
        overrides = {key: point[key] for key in grid.set}
        as_written: Settings = {key: point[key] for key in ("source", "circuit", "noise") if key in point}
        if "source" in point:
            given = grid.given((*_BASE_KEYS, "noise", "seed"))
            settings: Settings = {key: point[key] for key in given}
            settings |= {"overrides": overrides} if overrides else {}
            if {settings.get("circuit"), *settings.get("noise", "").split("+")} & objects.keys():
                raise InputError("A source is made in each worker. Name its circuit and noise: a file, or module:name.")
            device = source_device(point["source"], settings, folder)
            as_written = {key: point[key] for key in ("source", *given)} | {SOURCE_SETTINGS: settings}
        else:
            shape = {key: point[key] for key in _BASE_KEYS if key in point}
            if latest is None or latest[0] != shape:
                circuit = objects.get(point["circuit"], _beside(point["circuit"], folder))
                base = load_base(**shape | {"circuit": circuit})
            if latest != (shape, point.get("noise")):
                names = _noise_parts(point["noise"], folder) if "noise" in point else None
                noisy = NoisyCircuit(base, noise_steps(names, folder, objects))
            latest = shape, point.get("noise")
            device = noisy.device(overrides, point.get("seed", 0))
        if device.base.noise_pass:
            device.base.noise_pass.check(device.model)
        yield device, _metadata(device, as_written, overrides)
