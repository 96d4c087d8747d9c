"""A sweep's TOML spec, and the sinter tasks of its grid."""

import json
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Annotated, Any

import msgspec
import sinter
import stim

from demfit.circuits.template import Template
from demfit.decoding import registry
from demfit.decoding.choice import fast_decoder
from demfit.decoding.folding import fold
from demfit.dem import limits
from demfit.inference.estimate import DEFAULT_METHOD, check_settings
from demfit.moments.plan import FAMILIES
from demfit.noise.keys import leaves
from demfit.noise.parameters import EFFECT_KEYS, NoiseModel
from demfit.simulation.device import SimulatedDevice, load_device
from demfit.support.errors import DemfitWarning, InputError, check_choice, suggest
from demfit.support.reading import PathLike
from demfit.support.settings import FORMAT_VERSION, convert, read_toml
from demfit.sweeps.identity import leakage_metadata
from demfit.sweeps.unused import UnusedSettings

MAX_TASKS = 100_000
Positive = Annotated[int, msgspec.Meta(ge=1)]
Natural = Annotated[int, msgspec.Meta(ge=0)]
_SIMULATION_KEYS = ("circuit", "distance", "rounds", "basis", "reset", "noise", "seed")
_DECODING_KEYS = ("calibration_shots", "method", "pool", "signatures", "decoder", "gamma", "iterate")


class Grid(msgspec.Struct, frozen=True):
    """Each key lists its values. None leaves a setting at its default."""

    circuit: list[str] = msgspec.field(default_factory=lambda: ["surface17"])
    distance: list[int] | None = None
    rounds: list[int] | None = None
    basis: list[str] | None = None
    reset: list[bool] | None = None
    noise: list[str] | None = None
    seed: list[Natural] | None = None
    set: dict[str, list[Any]] = {}
    calibration_shots: list[Natural] = msgspec.field(default_factory=lambda: [0])
    method: list[str] = msgspec.field(default_factory=lambda: [DEFAULT_METHOD])
    pool: list[str] = msgspec.field(default_factory=lambda: ["cycles"])
    signatures: list[str] = msgspec.field(default_factory=lambda: ["template"])
    decoder: list[str] = msgspec.field(default_factory=lambda: [registry.DEFAULT_DECODER])
    gamma: list[float] | None = None
    iterate: list[bool] = msgspec.field(default_factory=lambda: [False])


class Slurm(msgspec.Struct, frozen=True):
    partition: str | None = None
    account: str | None = None
    cpus: Positive = 1
    minutes: Positive = 60
    memory_gb: Annotated[float, msgspec.Meta(gt=0)] | None = None
    setup: list[str] = []
    sbatch: dict[str, str | int | bool] = {}


class Spec(msgspec.Struct, frozen=True):
    max_shots: Positive
    max_errors: Positive | None = None
    jobs: Positive = 1
    grid: Grid = Grid()
    slurm: Slurm = Slurm()


def _as_lists(table: dict[str, Any], path: PathLike) -> dict[str, list[Any]]:
    """A single value is a list of one. Nested tables become dotted keys."""
    lists: dict[str, list[Any]] = {}
    for keys, value in leaves(table):
        name = ".".join(keys)
        if value == []:
            raise InputError(f"{path}: the grid's {name!r} has no values. Give it some, or remove it.")
        if value != {}:
            lists[name] = value if isinstance(value, list) else [value]
    return lists


def load_spec(path: PathLike) -> Spec:
    """Reads and checks a spec. A key in the wrong table is told where it belongs."""
    table = read_toml(path)
    for key in table:
        if key in Grid.__struct_fields__:
            raise InputError(f"{path}: unknown key {key!r}. It belongs under [grid].")
        if key not in Spec.__struct_fields__:
            raise InputError(f"{path}: unknown key {key!r}. {suggest(key, Spec.__struct_fields__)}")
    grid = table.pop("grid", {})
    slurm = table.pop("slurm", {})
    if not (isinstance(grid, dict) and isinstance(slurm, dict) and isinstance(grid.get("set", {}), dict)):
        raise InputError(f"{path}: grid, grid.set and slurm must be tables. Write [grid], and its keys below.")
    overrides = _as_lists(grid.pop("set", {}), path)
    axes = _as_lists(grid, path)
    for key in axes:
        if key in NoiseModel.__struct_fields__:
            raise InputError(f"{path}: {key!r} is a noise parameter. It belongs under [grid.set].")
    checked_grid = convert(axes | {"set": overrides}, Grid, f"{path} [grid]")
    spec = convert(table, Spec, path)
    checked_slurm = convert(slurm, Slurm, f"{path} [slurm]")
    return msgspec.structs.replace(spec, grid=checked_grid, slurm=checked_slurm)


def _points(axes: dict[str, list[Any] | None]) -> list[dict[str, Any]]:
    """Every combination of the axes' values. An axis of None is left out."""
    given = {key: values for key, values in axes.items() if values is not None}
    return [dict(zip(given, values)) for values in product(*given.values())]


def _decoding_points(grid: Grid) -> Iterator[dict[str, Any]]:
    """Settings that don't apply to a point are left out of it, and defaults are spelt out."""
    for point in _points({key: getattr(grid, key) for key in _DECODING_KEYS}):
        check_settings(point["method"], point["pool"])
        check_choice("choice of signatures", point["signatures"], FAMILIES)
        decoder = registry.lookup(point["decoder"], gamma=point.get("gamma"))
        point["decoder"] = decoder.name
        if "gamma" in decoder.options:
            point["gamma"] = decoder.resolve(gamma=point.get("gamma")).gamma
        unused = [key for key in ("gamma", "iterate") if key not in decoder.options or point[key] is None]
        if not point["calibration_shots"]:
            unused += ["method", "pool", "signatures"]
        yield {key: value for key, value in point.items() if key not in unused}


def _beside(name: str, folder: Path) -> str:
    """The file of this name in the spec's folder, if there is one. Else the name, which may be a preset's."""
    return str(folder / name) if (folder / name).is_file() else name


def _load_simulation(point: dict[str, Any], overrides: dict[str, Any], folder: Path) -> SimulatedDevice:
    arguments: dict[str, Any] = point | {"circuit": _beside(point["circuit"], folder)}
    if "noise" in point:
        arguments["noise"] = [_beside(part, folder) for part in point["noise"].split("+")]
    simulation = load_device(**arguments, overrides=overrides, warn=False)
    if not simulation.task_circuit.num_observables:
        raise InputError(f"{point['circuit']} has no observables, so there is nothing to score. Use another circuit.")
    return simulation


def _simulation_metadata(
    simulation: SimulatedDevice, point: dict[str, Any], overrides: dict[str, Any]
) -> dict[str, Any]:
    """A task's circuit holds the Pauli noise, and this holds all other noise. sinter hashes both."""
    metadata = dict(simulation.settings)
    parameters = metadata.pop("noise_parameters")
    for key in ("circuit", "noise"):
        if key in point:
            metadata[key] = point[key]  # As the spec has it, so that its folder can be moved.
    for key, value in overrides.items():
        metadata[key] = msgspec.to_builtins(getattr(simulation.model, key, value))
    metadata["effects"] = {key: value for key, value in parameters.items() if key in EFFECT_KEYS}
    metadata["format_version"] = FORMAT_VERSION
    return metadata | leakage_metadata(simulation.task_circuit, simulation.model)


def _with_decoder_chosen(decodings: list[dict[str, Any]], circuit: stim.Circuit, source: str) -> list[dict[str, Any]]:
    """Puts the choice of "auto" in its place, so that a task's results say what ran, and never mix two decoders."""
    if all(decoding["decoder"] != registry.DEFAULT_DECODER for decoding in decodings):
        return decodings
    template = replace(Template.load(circuit), source=source)
    chosen = "correlated"
    if not template.splitter.complete:
        chosen, _ = fast_decoder(fold(template).template)
    settings = {"decoder": chosen}
    return [
        decoding | settings if decoding["decoder"] == registry.DEFAULT_DECODER else decoding for decoding in decodings
    ]


def _task(circuit: stim.Circuit, metadata: dict[str, Any]) -> sinter.Task:
    # The sampler makes its own model. A bare one keeps the task's identity free of stim's version.
    bare_model = f"detector D{circuit.num_detectors - 1}\nlogical_observable L{circuit.num_observables - 1}"
    return sinter.Task(
        circuit=circuit,
        decoder=registry.lookup(metadata["decoder"]).sinter_name,
        detector_error_model=stim.DetectorErrorModel(bare_model),
        json_metadata=json.loads(json.dumps(metadata, sort_keys=True)),  # As it is read back from a file.
    )


def make_tasks(spec: Spec, path: Path) -> list[sinter.Task]:
    """The distinct tasks, in a fixed order. Files are found relative to the spec. Warns of settings without effect."""
    grid = spec.grid
    axes = [*msgspec.structs.astuple(grid), *grid.set.values()]
    size = prod(len(values) for values in axes if isinstance(values, list))
    limits.check_count(path, "tasks", size, MAX_TASKS, "Split the sweep.")
    points = _points({key: getattr(grid, key) for key in _SIMULATION_KEYS})
    tasks = {}
    unused = UnusedSettings()
    try:
        decodings = list(_decoding_points(grid))
        for point, overrides in product(points, _points(dict(grid.set))):
            simulation = _load_simulation(point, overrides, path.parent)
            unused.add(point["circuit"], simulation)
            circuit = simulation.task_circuit
            metadata = _simulation_metadata(simulation, point, overrides)
            for decoding in _with_decoder_chosen(decodings, circuit, point["circuit"]):
                task = _task(circuit, metadata | decoding)
                tasks[task.strong_id()] = task
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for note in unused.notes():
        warnings.warn(note, DemfitWarning, stacklevel=2)
    return list(tasks.values())
