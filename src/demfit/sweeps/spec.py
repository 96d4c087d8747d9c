"""A sweep's TOML spec."""

from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import sinter

from demfit.dem import limits
from demfit.noise.keys import leaves
from demfit.noise.parameters import NoiseModel
from demfit.support.errors import InputError, suggest
from demfit.support.reading import PathLike
from demfit.support.settings import convert, read_toml
from demfit.sweeps.grid import DECODER_KEYS, Grid
from demfit.sweeps.metadata import TaskKind
from demfit.sweeps.tasks import PlannedTask, build_tasks, plan_tasks

MAX_TASKS = 100_000
Positive = Annotated[int, msgspec.Meta(ge=1)]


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


def check_points(spec: Spec, path: Path) -> list[PlannedTask]:
    """Refuses a spec with a point that can't run, and warns of settings without effect. Files are found beside it."""
    limits.check_count(path, "tasks", spec.grid.size, MAX_TASKS, "Split the sweep.")
    try:
        return plan_tasks(spec.grid, spec.kind, spec.max_shots or spec.repeats or 1, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def make_tasks(spec: Spec, path: Path) -> list[sinter.Task]:
    """The distinct tasks, in a fixed order."""
    return build_tasks(check_points(spec, path))
