"""Reading noise models: how presets, files and overrides combine."""

import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from demfit.noise.parameters import NoiseModel
from demfit.support.errors import InputError
from demfit.support.options import option
from demfit.support.reading import PathLike
from demfit.support.settings import convert, locate, read_toml

# Each of these does nothing unless one of its partners is set too.
_NEEDS = {
    "delta": ("p1_width", "p2_width"),
    "drift": ("drift_amplitude",),
    "drift_amplitude": ("drift",),
    "burst_rate": ("burst_scale",),
    "zz": ("zz_gate",),
    "excess_x_ratio": ("excess_x_qubit",),
}


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """The values of `KEY=VALUE` texts, as TOML reads them. A bare word is text.

    >>> parse_overrides(["p2=1e-2", "reject=none", "t1_us.D1=20", "p=.1"])
    {'p2': 0.01, 'reject': 'none', 't1_us.D1': 20, 'p': 0.1}
    """
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            given = option("overrides", assignment, flag="--set")
            raise InputError(f"{given}: expected KEY=VALUE, such as p2=0.01.")
        number = f"0{text}" if text.startswith(".") else text
        try:
            overrides[key] = tomllib.loads(f"value = {number}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key] = text
    return overrides


def nested(name: str, value: Any) -> dict[str, Any]:
    """A parameter's dotted name and its value as tables. The last part may have dots of its own.

    >>> nested("episodes.A.strength.q1.2", 0.1)
    {'episodes': {'A': {'strength': {'q1.2': 0.1}}}}
    """
    *tables, last = name.split(".", 3 if name.startswith("episodes.") else 1)
    entry = {last: value}
    for key in reversed(tables):
        entry = {key: entry}
    return entry


def merge_into(table: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Gives `table` the values of `changes`. Tables inside are merged entry by entry."""
    for key, value in changes.items():
        if isinstance(value, Mapping):
            if not isinstance(table.get(key), dict):
                table[key] = {}
            merge_into(table[key], value)
        else:
            table[key] = value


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


def _check_overrides_act(model: NoiseModel, overrides: Mapping[str, Any]) -> None:
    def is_set(key: str) -> bool:
        return bool(getattr(model, key) != getattr(NoiseModel(), key))

    for key, partners in _NEEDS.items():
        if key in overrides and is_set(key) and not any(is_set(other) or other in overrides for other in partners):
            raise InputError(
                f"The noise setting {key} does nothing without {' or '.join(partners)}. Set "
                "that too, or add its preset."
            )


def load_noise(names: PathLike | Sequence[PathLike], overrides: Mapping[str, Any], *, bases: bool = True) -> NoiseModel:
    """Later models override earlier ones, and `overrides` override all.

    Only the first model brings along what it extends, and only with `bases`. So `depolarizing+leakage` adds leakage to
    depolarizing noise, and does not bring back the uniform noise that `leakage` alone starts from.
    """
    table: dict[str, Any] = {}
    for layer in _used_layers(names, bases):
        merge_into(table, layer.table)
    for name, value in overrides.items():
        merge_into(table, nested(name, value))
    model = convert(table, NoiseModel, "the noise settings")
    _check_overrides_act(model, overrides)
    return model
