"""A sweep's spec, from a TOML file or a dict, with its grid."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from enum import Enum
from functools import partial
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

import msgspec
import numpy as np
import stim

from demfit.decoding import registry
from demfit.inference.estimate import CLOSED_FORMS, DEFAULT_METHOD, POOLS
from demfit.inference.estimators import CALIBRATION, Estimator
from demfit.moments.plan import FAMILIES, Family
from demfit.noise.parameters import NoiseModel
from demfit.noise.reading import leaves
from demfit.support.errors import InputError, check_choice, suggest
from demfit.support.plugins import name_of
from demfit.support.reading import PathLike, convert, read_toml, without_version
from demfit.sweeps.own_code import importable_name

# --- The grid of a sweep, and the settings at each of its points.
#
# A point has a simulation, a fit, and the decoders that use the fit. A setting that does not apply to a point is left
# out of it, and defaults are spelt out. The results go into the metadata of tasks, and so into their identity.


Natural = Annotated[int, msgspec.Meta(ge=0)]
Settings: TypeAlias = dict[str, Any]

LIMIT = 0
"""A recovery task's `calibration_shots` in the limit, which takes none. `sinter plot` can't place infinity."""

SIMULATION_KEYS = ("source", "circuit", "distance", "rounds", "basis", "state", "reset", "noise", "seed")
_TIE = re.compile(r"(?:([\d.]+(?:[eE][+-]?\d+)?) *\* *)?(?:set\.)?([A-Za-z][\w.-]*)")
FIT_KEYS = ("method", "pool", "signatures", "remove_drift")
DECODER_KEYS = ("decoder", "gamma", "iterate", "flags", *registry.READINGS)


class Grid(msgspec.Struct, frozen=True):
    """Each key lists its values. None leaves a setting at its default. Text in place of a number ties it to another."""

    source: list[str] | None = None
    circuit: list[str] = msgspec.field(default_factory=lambda: ["surface17"])
    distance: list[int] | None = None
    rounds: list[int | str] | None = None
    basis: list[str] | None = None
    state: list[str] | None = None
    reset: list[bool] | None = None
    noise: list[str] | None = None
    seed: list[Natural | str] | None = None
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
    negative: list[str] = msgspec.field(default_factory=lambda: ["raise"])
    combine: list[str] = msgspec.field(default_factory=lambda: ["largest"])
    correlate: list[str] = msgspec.field(default_factory=lambda: ["all"])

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

    def tie(self, key: str, value: object) -> tuple[float, str] | None:
        """(The factor, the other axis) of a value such as "distance" or "0.1 * p2". None if it is no tie."""
        takes_text = key in self.set and isinstance(getattr(NoiseModel(), key, None), str)
        if not isinstance(value, str) or takes_text or key not in ("rounds", "seed", *self.set):
            return None
        axes = [name for name in ("distance", "rounds", *self.set) if name != key]
        match = _TIE.fullmatch(value.strip())
        if match and match[2] in axes and match[1] != "." and (match[1] or "").count(".") < 2:
            return float(match[1] or 1), match[2]
        raise InputError(
            f'{key} = {value!r} is neither a number nor a tie to another axis, such as "distance" or "3 * distance". '
            + suggest(value, axes)
        )

    @property
    def tied(self) -> list[str]:
        """The keys that only follow another axis. They are no axes of their own."""
        axes = {"rounds": self.rounds or [], "seed": self.seed or [], **self.set}
        return [key for key, values in axes.items() if len(values) == 1 and self.tie(key, values[0])]

    def untied(self, point: Settings) -> Settings:
        """A point with a number in the place of each tie."""

        def value_of(key: str, waiting: tuple[str, ...]) -> Any:
            tie = self.tie(key, point[key])
            if tie is None:
                return point[key]
            factor, other = tie
            if other in waiting or other not in point:
                raise InputError(f"{key} is tied to {other}, which has no number of its own. Give it one under [grid].")
            followed = value_of(other, (*waiting, key))
            if not isinstance(followed, int | float):
                raise InputError(f"{key} is tied to {other}, which is {followed!r} and no number.")
            value = float(f"{factor * followed:.12g}")  # Without the last digits of a product, such as 0.1 * 0.003.
            if key in ("rounds", "seed") and not value.is_integer():
                raise InputError(f"{key} = {point[key]!r} is {value:g}, which is no whole number. Change the factor.")
            return (
                int(value) if (isinstance(followed, int) and value.is_integer()) or key in ("rounds", "seed") else value
            )

        return {key: value_of(key, ()) for key in point}


def combinations(axes: dict[str, list[Any]]) -> list[Settings]:
    """Every combination of the axes' values.

    >>> combinations({"rounds": [2, 4], "basis": ["X"]})
    [{'rounds': 2, 'basis': 'X'}, {'rounds': 4, 'basis': 'X'}]
    """
    return [dict(zip(axes, values)) for values in product(*axes.values())]


def distinct(points: Iterable[Settings]) -> list[Settings]:
    """The first of each group of equal points."""
    return list({tuple(sorted(point.items())): point for point in points}.values())


def _fits(grid: Grid, folder: Path) -> list[Settings]:
    fits = grid.combinations(("calibration_shots", *FIT_KEYS))
    for fit in fits:
        check_choice("pooling", fit["pool"], POOLS)
        check_choice("choice of signatures", fit["signatures"], FAMILIES)
        shots = fit["calibration_shots"]
        if shots != math.inf:
            if not (0 <= shots < 2**63 and float(shots).is_integer()):
                raise InputError(f"calibration_shots must be a whole number from 0 to 2^63, but is {shots}.")
            fit["calibration_shots"] = int(shots)
        taken = Estimator.of(fit["method"], folder).options
        for key in set(FIT_KEYS[1:]) - set(taken):
            del fit[key]
    return fits


def fits_for_decoding(grid: Grid, folder: Path) -> list[Settings]:
    """The models to decode with. With no shots to fit, that is the true one."""
    if CALIBRATION in grid.method or math.inf in grid.calibration_shots:
        setting = f'method = "{CALIBRATION}"' if CALIBRATION in grid.method else "calibration_shots = inf"
        raise InputError(f'{setting} needs measure = "recovery". To decode with the true model, fit 0 shots.')
    fits = []
    for fit in _fits(grid, folder):
        if not fit.get("remove_drift"):
            fit.pop("remove_drift", None)  # Version 1 has no such key, and its tasks keep their identity.
        fits.append(fit if fit["calibration_shots"] else {"calibration_shots": 0})
    return distinct(fits)


def fits_for_recovery(grid: Grid, folder: Path) -> tuple[list[Settings], list[str]]:
    """(The fits to compare with the truth, warnings on those that have no limit of infinitely many shots)."""
    if 0 in grid.calibration_shots:
        raise InputError('measure = "recovery" needs shots to fit. Set calibration_shots under [grid], above 0.')
    fits = []
    notes = {}
    for fit in _fits(grid, folder):
        is_limit = fit["calibration_shots"] == math.inf
        if is_limit and (fit["method"] not in CLOSED_FORMS or fit["signatures"] == Family.DISCOVER):
            what = "Discovery" if fit["method"] in CLOSED_FORMS else f"The method {fit['method']}"
            what = "The calibration" if fit["method"] == CALIBRATION else what
            notes[what] = f"{what} has no closed form, so it has no point at calibration_shots = inf."
        else:
            if is_limit and fit["method"] != "formula" and "formula" not in grid.method:
                notes["limit"] = "The closed forms are the formula's, so that is the method at calibration_shots = inf."
            fits.append(fit | {"method": "formula", "calibration_shots": LIMIT} if is_limit else fit)
    if not fits:
        raise InputError(f"{' '.join(notes.values())} Give a finite number.")
    return distinct(fits), list(notes.values())


def decoders(grid: Grid, folder: Path) -> list[Settings]:
    """Each decoder with the options that it takes."""
    found = []
    for point in grid.combinations(DECODER_KEYS):
        entry = registry.lookup(point["decoder"], gamma=point.get("gamma"), folder=folder)
        settings: Settings = {"decoder": entry.name}
        if "gamma" in entry.options and (gamma := entry.resolve(gamma=point.get("gamma")).gamma) is not None:
            settings["gamma"] = gamma
        if "iterate" in entry.options:
            settings["iterate"] = point["iterate"]
        if point["flags"] and entry.reads_flags:  # Version 1 has no such key, and its tasks keep their identity.
            settings["flags"] = True
        reading = registry.lookup("paper").chosen(point)  # Likewise, it has only the choices that are not the default.
        found.append(settings | reading if "reading" in entry.options else settings)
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
    """Reads a spec and checks its keys."""
    return _checked_spec(read_toml(path), path)


def _checked_spec(table: dict[str, Any], path: PathLike) -> Spec:
    """A key in the wrong table is told where it belongs."""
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
    if "state" in axes:
        axes["state"] = [str(state) for state in axes["state"]]
    if "noise" in axes:  # A list inside the axis is one noise, of several parts.
        axes["noise"] = ["+".join(map(str, one)) if isinstance(one, list) else one for one in axes["noise"]]
    checked_grid = convert(axes | {"set": overrides}, Grid, f"{path} [grid]")
    checked_slurm = convert(slurm, Slurm, f"{path} [slurm]")
    spec = msgspec.structs.replace(convert(table, Spec, path), grid=checked_grid, slurm=checked_slurm)
    _check_keys_of_measure(spec, path)
    return spec


_IMPORTED_BY_WORKERS = {"method": "estimator", "decoder": "decoder", "source": "source"}


def _label(thing: object, objects: dict[str, object]) -> str:
    """A name for a circuit or a noise function, which is entered in `objects`."""
    name = "circuit" if isinstance(thing, stim.Circuit) else name_of(thing)
    if isinstance(thing, partial):
        values = [*map(str, thing.args), *(f"{key}={value}" for key, value in thing.keywords.items())]
        name += "(" + re.sub(r"[+,]| at 0x\w+", "", " ".join(values)) + ")"
    labels = (name if number == 1 else f"{name} #{number}" for number in range(1, len(objects) + 2))
    return next(label for label in labels if objects.setdefault(label, thing) is thing)


def _as_toml(value: Any, key: str, objects: dict[str, object]) -> Any:
    """A value of a dict spec in TOML's own types. Code gets a name."""
    if isinstance(value, Mapping):
        return {str(name): _as_toml(item, str(name), objects) for name, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_as_toml(item, key, objects) for item in value]
    if isinstance(value, os.PathLike):
        return str(value)
    if isinstance(value, str | int | float) or value is None:
        return value
    if key in _IMPORTED_BY_WORKERS:
        return importable_name(_IMPORTED_BY_WORKERS[key], value)
    return _label(value, objects) if key in ("circuit", "noise") else value


def spec_of_dict(given: Mapping[str, Any], name: Path) -> tuple[Spec, dict[str, object]]:
    """(The spec, the circuits and noise functions that stand behind names in it). `name` is for messages.

    Those two are needed only to make the tasks, so they may be any objects. Workers import all other code by name.
    """
    objects: dict[str, object] = {}
    return _checked_spec(without_version(_as_toml(given, "", objects), name), name), objects
