"""The keys of a noise model, however they are written: in a file, in an override, or in a sweep's grid.

A setting has one *path* through the model's tables. TOML can spell it as nested tables, as dotted keys, or with
quotes, and the name of a qubit or of an entry of `paulis` may have dots of its own.
"""

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from demfit.noise.parameters import Crosstalk, Episode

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
