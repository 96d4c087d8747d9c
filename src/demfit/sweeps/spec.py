"""A sweep's TOML spec."""

import math
from collections.abc import Iterable
from enum import Enum
from itertools import product
from typing import Annotated, Any, Literal, TypeAlias

import msgspec

from demfit.decoding import registry
from demfit.inference.estimate import DEFAULT_METHOD, METHODS, POOLS
from demfit.moments.plan import FAMILIES, Family
from demfit.noise.parameters import NoiseModel
from demfit.noise.reading import leaves
from demfit.support.errors import InputError, check_choice, suggest
from demfit.support.reading import PathLike, convert, read_toml

# --- The grid of a sweep, and the settings at each of its points.
#
# A point has a simulation, a fit, and the decoders that use the fit. A setting that does not apply to a point is left
# out of it, and defaults are spelt out. The results go into the metadata of tasks, and so into their identity.


Natural = Annotated[int, msgspec.Meta(ge=0)]
Settings: TypeAlias = dict[str, Any]

LIMIT = 0
"""A recovery task's `calibration_shots` in the limit, which takes none. `sinter plot` can't place infinity."""

CALIBRATION = "calibration"
SIMULATION_KEYS = ("circuit", "distance", "rounds", "basis", "reset", "noise", "seed")
FIT_KEYS = ("method", "pool", "signatures", "remove_drift")
DECODER_KEYS = ("decoder", "gamma", "iterate", "flags")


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
    calibration_shots: list[Natural | float] = msgspec.field(default_factory=lambda: [0])
    method: list[str] = msgspec.field(default_factory=lambda: [DEFAULT_METHOD])
    pool: list[str] = msgspec.field(default_factory=lambda: ["cycles"])
    signatures: list[str] = msgspec.field(default_factory=lambda: ["template"])
    remove_drift: list[bool] = msgspec.field(default_factory=lambda: [False])
    decoder: list[str] = msgspec.field(default_factory=lambda: [registry.DEFAULT_DECODER])
    gamma: list[float] | None = None
    iterate: list[bool] = msgspec.field(default_factory=lambda: [False])
    flags: list[bool] = msgspec.field(default_factory=lambda: [False])

    @property
    def size(self) -> int:
        """The number of all combinations."""
        axes = [*msgspec.structs.astuple(self), *self.set.values()]
        return math.prod(len(values) for values in axes if isinstance(values, list))

    def given(self, keys: Iterable[str]) -> list[str]:
        """Those of some keys that are not at their defaults."""
        return [key for key in keys if getattr(self, key) != getattr(Grid(), key)]

    def combinations(self, keys: Iterable[str]) -> list[Settings]:
        return combinations({key: getattr(self, key) for key in keys if getattr(self, key) is not None})


def combinations(axes: dict[str, list[Any]]) -> list[Settings]:
    """Every combination of the axes' values.

    >>> combinations({"rounds": [2, 4], "basis": ["X"]})
    [{'rounds': 2, 'basis': 'X'}, {'rounds': 4, 'basis': 'X'}]
    """
    return [dict(zip(axes, values)) for values in product(*axes.values())]


def distinct(points: Iterable[Settings]) -> list[Settings]:
    """The first of each group of equal points."""
    return list({tuple(sorted(point.items())): point for point in points}.values())


def _fits(grid: Grid, methods: tuple[str, ...]) -> list[Settings]:
    fits = grid.combinations(("calibration_shots", *FIT_KEYS))
    for fit in fits:
        check_choice("method", fit["method"], methods)
        check_choice("pooling", fit["pool"], POOLS)
        check_choice("choice of signatures", fit["signatures"], FAMILIES)
        shots = fit["calibration_shots"]
        if shots != math.inf:
            if not (0 <= shots < 2**63 and float(shots).is_integer()):
                raise InputError(f"calibration_shots must be a whole number from 0 to 2^63, but is {shots}.")
            fit["calibration_shots"] = int(shots)
    return fits


def fits_for_decoding(grid: Grid) -> list[Settings]:
    """The models to decode with. With no shots to fit, that is the true one."""
    if CALIBRATION in grid.method or math.inf in grid.calibration_shots:
        setting = f'method = "{CALIBRATION}"' if CALIBRATION in grid.method else "calibration_shots = inf"
        raise InputError(f'{setting} needs measure = "recovery". To decode with the true model, fit 0 shots.')
    fits = []
    for fit in _fits(grid, METHODS):
        if not fit["remove_drift"]:
            del fit["remove_drift"]  # Version 1 has no such key, and its tasks keep their identity.
        fits.append(fit if fit["calibration_shots"] else {"calibration_shots": 0})
    return distinct(fits)


def fits_for_recovery(grid: Grid) -> tuple[list[Settings], list[str]]:
    """(The fits to compare with the truth, warnings on those that have no limit of infinitely many shots)."""
    if 0 in grid.calibration_shots:
        raise InputError('measure = "recovery" needs shots to fit. Set calibration_shots under [grid], above 0.')
    fits = []
    notes = {}
    for fit in _fits(grid, (*METHODS, CALIBRATION)):
        is_limit = fit["calibration_shots"] == math.inf
        if is_limit and (fit["method"] == CALIBRATION or fit["signatures"] == Family.DISCOVER):
            what = "The calibration" if fit["method"] == CALIBRATION else "Discovery"
            notes[what] = f"{what} has no closed form, so it has no point at calibration_shots = inf."
        elif fit["method"] == CALIBRATION:
            fits.append({"calibration_shots": fit["calibration_shots"], "method": CALIBRATION})
        else:
            if is_limit and fit["method"] != "formula" and "formula" not in grid.method:
                notes["limit"] = "The closed forms are the formula's, so that is the method at calibration_shots = inf."
            fits.append(fit | {"method": "formula", "calibration_shots": LIMIT} if is_limit else fit)
    if not fits:
        raise InputError(f"{' '.join(notes.values())} Give a finite number.")
    return distinct(fits), list(notes.values())


def decoders(grid: Grid) -> list[Settings]:
    """Each decoder with the options that it takes."""
    found = []
    for point in grid.combinations(DECODER_KEYS):
        entry = registry.lookup(point["decoder"], gamma=point.get("gamma"))
        settings: Settings = {"decoder": entry.name}
        if "gamma" in entry.options and (gamma := entry.resolve(gamma=point.get("gamma")).gamma) is not None:
            settings["gamma"] = gamma
        if "iterate" in entry.options:
            settings["iterate"] = point["iterate"]
        if point["flags"] and entry.reads_flags:  # Version 1 has no such key, and its tasks keep their identity.
            settings["flags"] = True
        found.append(settings)
    return distinct(found)


# --- A sweep's TOML spec.


Positive = Annotated[int, msgspec.Meta(ge=1)]


class TaskKind(Enum):
    """What a task does. The value is its sampler's name, for which a single decoder has its own."""

    SINGLE = "demfit-sampler"
    PAIRED = "demfit-paired"
    RECOVERY = "demfit-recovery"


class Slurm(msgspec.Struct, frozen=True):
    partition: str | None = None
    account: str | None = None
    cpus: Positive = 1
    minutes: Positive = 60
    memory_gb: Annotated[float, msgspec.Meta(gt=0)] | None = None
    setup: list[str] = []
    sbatch: dict[str, str | int | bool] = {}
    array_parallelism: Positive = 256


class Spec(msgspec.Struct, frozen=True):
    """docs/sweeps.md describes the keys."""

    max_shots: Positive | None = None
    max_errors: Positive | None = None
    jobs: Positive = 1
    paired: bool = False
    measure: Literal["decoding", "recovery"] = "decoding"
    repeats: Positive | None = None
    grid: Grid = Grid()
    slurm: Slurm = Slurm()

    @property
    def kind(self) -> TaskKind:
        if self.measure == "recovery":
            return TaskKind.RECOVERY
        return TaskKind.PAIRED if self.paired else TaskKind.SINGLE

    @property
    def unit(self) -> str:
        """What sinter counts as a task's shots."""
        return "repeats" if self.kind is TaskKind.RECOVERY else "shots"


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


def _check_keys_of_measure(spec: Spec, path: PathLike) -> None:
    """Each measure needs its own goal, and refuses the keys of the other."""
    if spec.measure == "decoding":
        if spec.repeats:
            raise InputError(f'{path}: repeats needs measure = "recovery". Add that, or remove repeats.')
        if not spec.max_shots:
            raise InputError(f"{path}: max_shots is missing. Add it, above [grid].")
        return
    for_decoding = [key for key in ("max_shots", "max_errors", "paired") if getattr(spec, key)]
    for_decoding += spec.grid.given(DECODER_KEYS)
    if for_decoding:
        raise InputError(
            f'{path}: measure = "recovery" decodes nothing, so remove {", ".join(for_decoding)}. '
            "It fits calibration_shots, as often as repeats says."
        )
    if not spec.repeats:
        raise InputError(f'{path}: measure = "recovery" needs repeats. Add it, above [grid].')


def load_spec(path: PathLike) -> Spec:
    """Reads a spec and checks its keys. A key in the wrong table is told where it belongs."""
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
        if key in Spec.__struct_fields__:
            raise InputError(f"{path}: {key!r} is no axis. It belongs above [grid].")
    checked_grid = convert(axes | {"set": overrides}, Grid, f"{path} [grid]")
    checked_slurm = convert(slurm, Slurm, f"{path} [slurm]")
    spec = msgspec.structs.replace(convert(table, Spec, path), grid=checked_grid, slurm=checked_slurm)
    _check_keys_of_measure(spec, path)
    return spec
