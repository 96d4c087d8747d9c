"""Reading noise models: how presets, files and overrides combine."""

import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from demfit.noise.chains import STANDARD_STRENGTHS, TIMING, Role
from demfit.noise.parameters import Crosstalk, Episode, NoiseModel, with_scaled_effects
from demfit.support.errors import InputError, option
from demfit.support.reading import FORMAT_VERSION, PathLike, convert, locate, names_a_file, preset_folder, read_toml

# --- The keys of a noise model, however they are written: in a file, in an override, or in a sweep's grid.
#
# A setting has one *path* through the model's tables. TOML can spell it as nested tables, as dotted keys, or with
# quotes, and the name of a qubit or of an entry of `paulis` may have dots of its own.


KeyPath = tuple[str, ...]
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")


def leaves(table: Mapping[str, Any], above: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Each value of nested tables, with the keys that lead to it. An empty table counts as a value."""
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from leaves(value, (*above, str(key)))
        else:
            yield (*above, str(key)), value


def _split(name: str) -> list[str]:
    """A dotted key in its parts. Quotes count as in TOML. Without them, any character may stand in a part."""
    if '"' in name or "'" in name:
        try:
            [(parts, _)] = leaves(tomllib.loads(f"{name} = 0"))
        except ValueError:
            return name.split(".")
        return [*parts[0].split("."), *parts[1:]]
    return [part.strip() for part in name.split(".")]


def _regrouped(parts: Sequence[str]) -> KeyPath:
    """Joins the parts that make up one name, by what the model has at each depth."""
    key, *rest = parts
    groups = [rest]
    ends_in_pauli = key == "paulis" and sum(part.count(".") + 1 for part in rest) > 2  # After a table and its entry.
    ends_in_mode = key == "crosstalk" and len(rest) > 1 and rest[-1] in Crosstalk.__struct_fields__
    if ends_in_pauli or ends_in_mode:
        groups = [rest[:-1], rest[-1:]]
    elif key == "rotations":  # A gate, its qubits and an axis.
        groups = [rest[:1], rest[1:-1], rest[-1:]] if len(rest) > 2 else [[part] for part in rest]
    elif key == "episodes":
        field = next((place for place in range(1, len(rest)) if rest[place] in Episode.__struct_fields__), 1)
        groups = [rest[:field], rest[field : field + 1], rest[field + 1 :]]
    return (key, *(".".join(group) for group in groups if group))


def settings_in(table: Mapping[str, Any]) -> list[tuple[KeyPath, Any]]:
    """The path and the value of each setting in a file's table, or in overrides.

    >>> settings_in({'paulis."p2_by_gate.Z2-D5"': {"ZZ": 3}, "t1_us.q1.2": 20})
    [(('paulis', 'p2_by_gate.Z2-D5', 'ZZ'), 3), (('t1_us', 'q1.2'), 20)]
    """
    return [(_regrouped([*_split(parts[0]), *parts[1:]]), value) for parts, value in leaves(table)]


def as_tables(path: Sequence[str], value: Any) -> dict[str, Any]:
    """One setting as nested tables."""
    return {path[0]: as_tables(path[1:], value) if path[1:] else value}


def key_text(path: KeyPath) -> str:
    """A path as a user would write it.

    >>> print(key_text(("paulis", "p2_by_gate.Z2-D5")))
    paulis."p2_by_gate.Z2-D5"
    """
    return ".".join(part if _BARE_KEY.fullmatch(part) else f'"{part}"' for part in path)


# --- Reading noise models: how presets, files and overrides combine.


# The key ends at the first equals sign that is not in quotes.
_ASSIGNMENT = re.compile(r"""((?:"(?:[^"\\]|\\.)*"|'[^']*'|[^=])+?)=(.*)""", re.DOTALL)
_MOST_ENTRIES_NAMED = 8  # A table with more overrides than this counts as one setting.


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """The values of `KEY=VALUE` texts, as TOML reads them. A bare word is text. Keys stay as they are written.

    >>> parse_overrides(["p2=1e-2", "reject=none", "t1_us.D1=20", "p=.1"])
    {'p2': 0.01, 'reject': 'none', 't1_us.D1': 20, 'p': 0.1}
    """
    overrides: dict[str, Any] = {}
    for assignment in assignments:
        match = _ASSIGNMENT.fullmatch(assignment.strip())
        if not match:
            given = option("overrides", assignment, flag="--set")
            raise InputError(f"{given}: expected KEY=VALUE, such as p2=0.01.")
        key, text = (part.strip() for part in match.groups())
        number = f"0{text}" if text.startswith(".") else text
        try:
            value = tomllib.loads(f"value = {number}")["value"]
        except tomllib.TOMLDecodeError as error:
            if text.startswith("{"):
                given = option("overrides", assignment, flag="--set")
                raise InputError(f"{given}: not valid TOML. Write a table as {{D1 = 0.01, D2 = 0.02}}.") from error
            value = text
        earlier = {key: overrides.pop(key)} if key in overrides else {}
        merge_into(earlier, {key: value})
        overrides |= earlier
    return overrides


def nested(name: str, value: Any) -> dict[str, Any]:
    """A parameter's dotted name and its value as tables. The last part may have dots of its own.

    >>> nested("episodes.A.strength.q1.2", 0.1)
    {'episodes': {'A': {'strength': {'q1.2': 0.1}}}}
    """
    if name.startswith("crosstalk."):
        return as_tables(["crosstalk", *name.removeprefix("crosstalk.").rsplit(".", 1)], value)
    return as_tables(name.split(".", 3 if name.startswith("episodes.") else 1), value)


def merge_into(table: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Gives `table` the values of `changes`. Tables inside are merged entry by entry."""
    for key, value in changes.items():
        if isinstance(value, Mapping):
            if not isinstance(table.get(key), dict):
                table[key] = {}
            merge_into(table[key], value)
        else:
            table[key] = value


def _in_tables(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings with each at its own place in the model's tables, however their keys were written."""
    table: dict[str, Any] = {}
    for path, value in settings_in(settings):
        merge_into(table, as_tables(path, value))
    return table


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
    table = _in_tables(table)
    convert(table, NoiseModel, path)
    layers = []
    for parent in parents if isinstance(parents, list) else [parents]:
        layers += _layers(locate("noise_models", str(parent), beside=path), seen, is_base=True)
    return [*layers, _Layer(path, table, is_base)]


def _used_layers(names: PathLike | Sequence[PathLike], bases: bool) -> list[_Layer]:
    parts = []
    for name in map(str, names if isinstance(names, list | tuple) else [names]):
        parts += [name] if names_a_file(name) else name.replace(",", "+").split("+")
    used = []
    for position, part in enumerate(parts):
        layers = _layers(locate("noise_models", part.strip()), set())
        used += [layer for layer in layers if (bases and position == 0) or not layer.is_base]
    return used


def _worth_naming(table: Mapping[str, Any]) -> list[str]:
    """A file with each qubit's leaks, as from a calibration, says all that a leak does. Few circuits show all of it."""
    describes_leaks = Role.LEAK.value in table
    strengths = {role.value for role in (*STANDARD_STRENGTHS, *TIMING)}
    return [key for key in table if not (describes_leaks and key in strengths)]


class NoiseFiles:
    """The presets and files that a user names, read once. Later ones override earlier ones.

    Only the first brings along what it extends, and only with `bases`. So `depolarizing+leakage` adds leakage to
    depolarizing noise, and does not bring back the uniform noise that `leakage` alone starts from.

    Attributes:
        names: As they were given.
        paths: Every file that keys are taken from.
    """

    def __init__(self, names: PathLike | Sequence[PathLike], *, bases: bool = True) -> None:
        self.names = names
        self._layers = _used_layers(names, bases)
        self.paths = [layer.path for layer in self._layers]
        own = [layer for layer in self._layers if layer.path.parent != preset_folder("noise_models")]
        self._own_keys = [(key,) for layer in own for key in _worth_naming(layer.table)]

    def own_settings(self, overrides: Mapping[str, Any]) -> list[KeyPath]:
        """What the user set, and no preset: the keys of their files, and the keys or entries that they override."""
        entries: dict[str, set[KeyPath]] = {}
        for path, _ in settings_in(overrides):
            entries.setdefault(path[0], set()).add(path[:2] if path[0] == "paulis" else path)
        most = 0 if "places" in entries else _MOST_ENTRIES_NAMED  # With places, the names need not be the circuit's.
        by_key = [sorted(paths) if len(paths) <= most else [(key,)] for key, paths in entries.items()]
        by_key = [paths for paths in by_key if paths[0][0] in _worth_naming(entries) or most]
        return list(dict.fromkeys([*self._own_keys, *(path for paths in by_key for path in paths)]))

    def model(self, overrides: Mapping[str, Any], carry: Callable[[dict[str, Any]], Any] = dict) -> NoiseModel:
        """The model of these files, in which `overrides` have the last word.

        `carry` puts a table with places into the names of the circuit, which all other tables use already.
        """
        table: dict[str, Any] = {}
        for own in [*(layer.table for layer in self._layers), _in_tables(overrides)]:
            if "places" in own:
                convert(own, NoiseModel, "the noise settings")
                own = carry(own)
            merge_into(table, own)
        return convert(table, NoiseModel, "the noise settings")


def load_noise(names: PathLike | Sequence[PathLike], overrides: Mapping[str, Any], *, bases: bool = True) -> NoiseModel:
    """The model of some `NoiseFiles`."""
    return with_scaled_effects(NoiseFiles(names, bases=bases).model(overrides))


# --- Writing a noise model as a file that `reading` takes.


def noise_text(table: Mapping[str, Any], comment: str) -> str:
    """The TOML of a noise model's keys, under a line of comment."""
    text = tomli_w.dumps({"format_version": FORMAT_VERSION, **table})
    # These can only be in quoted names. Unescaped, reading would take them for an editor's stand-ins for a space.
    escaped = (c if c.isprintable() or c == "\n" else f"\\U{ord(c):08X}" for c in text)
    return f"# {comment}\n{''.join(escaped)}"
