"""Noise models: their parameters, and how presets, files and overrides combine."""

import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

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


def _layers(path: Path, seen: set[Path]) -> list[tuple[dict[str, Any], bool]]:
    """A file's tables after those that it extends, each with whether it is only a base."""
    if path.resolve() in seen:
        return []
    seen.add(path.resolve())
    table = read_toml(path)
    parents = table.pop("extends", [])
    convert(table, NoiseModel, path)
    paths = [locate("noise_models", str(p), beside=path) for p in (parents if isinstance(parents, list) else [parents])]
    return [(base, True) for parent in paths for base, _ in _layers(parent, seen)] + [(table, False)]


def load_noise(names: PathLike | Sequence[PathLike], overrides: Mapping[str, Any], *, bases: bool = True) -> NoiseModel:
    """Later models override earlier ones, and `overrides` override all.

    Only the first model brings along what it extends, and only with `bases`. So `depolarizing+leakage` adds leakage to
    depolarizing noise, and does not bring back the uniform noise that `leakage` alone starts from.
    """
    listed = list(names) if isinstance(names, list | tuple) else [names]
    parts = [
        part
        for name in map(str, listed)
        for part in ([name] if Path(name).is_file() else name.replace(",", "+").split("+"))
    ]
    table: dict[str, Any] = {}
    for position, part in enumerate(parts):
        for layer, is_base in _layers(locate("noise_models", part.strip()), set()):
            if (bases and position == 0) or not is_base:
                _update(table, layer)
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
