"""Noise models: their parameters, and how presets, files and overrides combine."""

import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import msgspec

from demfit.support.errors import InputError
from demfit.support.reading import PathLike
from demfit.support.settings import convert, locate, read_toml

Probability = Annotated[float, msgspec.Meta(ge=0, le=0.5)]
Fraction = Annotated[float, msgspec.Meta(ge=0, le=1)]
Rate = Annotated[float, msgspec.Meta(ge=0, lt=1)]
Factor = Annotated[float, msgspec.Meta(ge=0, le=1e6)]
Lifetime = Annotated[float, msgspec.Meta(gt=0)]
Count = Annotated[int, msgspec.Meta(ge=1)]


class NoiseModel(msgspec.Struct, frozen=True, omit_defaults=True):
    """Every default is "no such noise". docs/noise.md describes the keys."""

    p: Probability = 0.0
    p1: Probability = 0.0
    p2: Probability = 0.0
    readout_flip: Probability = 0.0
    misclassification: Probability = 0.0
    coherence_us: Lifetime = float("inf")
    idle: Literal["paper", "twirl"] = "paper"
    scale: Factor = 1.0

    p1_by_qubit: dict[str, Probability] = {}
    p2_by_gate: dict[str, Probability] = {}
    readout_flip_by_qubit: dict[str, Probability] = {}
    misclassification_by_qubit: dict[str, Probability] = {}
    t1_us: dict[str, Lifetime] = {}
    t2_us: dict[str, Lifetime] = {}

    delta: Factor = 0.0
    p1_width: Probability = 0.0
    p2_width: Probability = 0.0
    device_seed: Annotated[int, msgspec.Meta(ge=0)] | None = None

    excess_x_qubit: str = ""
    excess_x_map: Literal["X", "Z"] = "X"
    excess_x_ratio: Annotated[float, msgspec.Meta(ge=1, le=1e3)] = 1.0
    zz_gate: str = ""
    zz: Probability = 0.0

    leak_data: Rate = 0.0
    leak_auxiliary: Rate = 0.0
    seep_data: Rate = 0.0
    seep_auxiliary: Rate = 0.0
    leak_partner_flip: Probability = 0.0
    reject: Literal["none", "auxiliary", "data", "both"] = "none"

    drift: Literal["none", "step", "ramp", "telegraph"] = "none"
    drift_amplitude: Fraction = 0.0
    telegraph_shots: Count = 1
    growth: Factor = 0.0
    burst_rate: Probability = 0.0
    burst_scale: Factor = 1.0
    burst_shots: Count = 1

    @property
    def leaks(self) -> bool:
        return self.leak_data > 0 or self.leak_auxiliary > 0

    @property
    def drifts(self) -> bool:
        return (self.drift != "none" and self.drift_amplitude > 0) or self.burst_rate > 0


EFFECT_KEYS = tuple(
    key
    for key in NoiseModel.__struct_fields__
    if key.startswith(("leak", "seep", "reject", "drift", "telegraph", "burst"))
)
"""The parameters that act when sampling. All others are in the noisy circuit."""


_NEEDS = {
    "delta": ("p1_width", "p2_width"),
    "drift": ("drift_amplitude",),
    "drift_amplitude": ("drift",),
    "burst_rate": ("burst_scale",),
    "zz": ("zz_gate",),
    "excess_x_ratio": ("excess_x_qubit",),
}


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """
    >>> parse_overrides(["p2=1e-2", "reject=none", "t1_us.D1=20"])
    {'p2': 0.01, 'reject': 'none', 't1_us.D1': 20}
    """
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"--set {assignment}: expected KEY=VALUE, such as p2=0.01.")
        try:
            overrides[key] = tomllib.loads(f"value = {'0' * text.startswith('.')}{text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key] = text
    return overrides


def _update(table: dict[str, Any], changes: Mapping[str, Any]) -> None:
    for key, value in changes.items():
        key, dot, entry = key.partition(".")
        value = {entry: value} if dot else value
        both_tables = isinstance(value, Mapping) and isinstance(table.get(key), dict)
        table[key] = table[key] | dict(value) if both_tables else value


class _Layer(NamedTuple):
    """One file's own keys. It is a base if another file extends it."""

    path: Path
    table: dict[str, Any]
    is_base: bool


def _layers(path: Path, seen: set[Path], *, is_base: bool = False) -> list[_Layer]:
    """The files that a file extends, and then itself."""
    if path.resolve() in seen:
        return []
    seen.add(path.resolve())
    table = read_toml(path)
    parents = table.pop("extends", [])
    convert(table, NoiseModel, path)
    layers = []
    for parent in parents if isinstance(parents, list) else [parents]:
        layers += _layers(locate("noise_models", str(parent), beside=path), seen, is_base=True)
    return [*layers, _Layer(path, table, is_base)]


def _used_layers(names: PathLike | Sequence[PathLike], bases: bool) -> list[_Layer]:
    parts = []
    for name in map(str, names if isinstance(names, list | tuple) else [names]):
        parts += [name] if Path(name).is_file() else name.replace(",", "+").split("+")
    used = []
    for position, part in enumerate(parts):
        layers = _layers(locate("noise_models", part.strip()), set())
        used += [layer for layer in layers if (bases and position == 0) or not layer.is_base]
    return used


def noise_files(names: PathLike | Sequence[PathLike], *, bases: bool = True) -> list[Path]:
    """Every file that `load_noise` takes keys from."""
    return [layer.path for layer in _used_layers(names, bases)]


def load_noise(names: PathLike | Sequence[PathLike], overrides: Mapping[str, Any], *, bases: bool = True) -> NoiseModel:
    """Later models override earlier ones, and `overrides` override all.

    Only the first model brings along what it extends, and only with `bases`. So `depolarizing+leakage` adds leakage to
    depolarizing noise, and does not bring back the uniform noise that `leakage` alone starts from.
    """
    table: dict[str, Any] = {}
    for layer in _used_layers(names, bases):
        _update(table, layer.table)
    _update(table, overrides)
    model = convert(table, NoiseModel, "the noise settings")
    for key, partners in _NEEDS.items():
        active = {name: getattr(model, name) != getattr(NoiseModel(), name) for name in (key, *partners)}
        if key in overrides and active.pop(key) and not any(active.values()) and not overrides.keys() & active.keys():
            raise InputError(
                f"The noise setting {key} does nothing without {' or '.join(partners)}. Set "
                "that too, or add its preset."
            )
    return model
