"""TOML files: finding presets, and checking a table against a struct."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

import msgspec

from demfit.support.errors import InputError, suggest
from demfit.support.reading import PathLike, names_a_file, read_text

FORMAT_VERSION = 1
_LONGEST_TOML = 1 << 23  # Characters. Parsing so many takes seconds.
_DEEP_KEY = re.compile(r"(?:\.[^\n.,=#]++){100}")  # The memory to parse a key grows as the square of its depth.
Settings = TypeVar("Settings", bound=msgspec.Struct)


def preset_folder(kind: str) -> Path:
    """The wheel's copy of `circuits` or `noise_models`, or the checkout's own."""
    package = Path(__file__).resolve().parents[1]
    shipped = package / "presets" / kind
    return shipped if shipped.is_dir() else package.parents[1] / kind


def locate(kind: str, name: PathLike, *, beside: Path | None = None) -> Path:
    """The file behind a preset's name or a path, which is relative to the file `beside`, if given."""
    presets = {path.stem: path for path in sorted(preset_folder(kind).glob("*.toml"))}
    if str(name) in presets:
        return presets[str(name)]
    path = beside.parent / name if beside else Path(name)
    if names_a_file(path) or path.suffix:
        return path
    raise InputError(f"{str(name)!r} is neither a file nor a preset. {suggest(str(name), presets)}")


def read_toml(path: PathLike) -> dict[str, Any]:
    text = read_text(path, _LONGEST_TOML)
    if _DEEP_KEY.search(text):
        raise InputError(f"{path}: a key has over a hundred parts. Check that the file is not damaged.")
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Text needs straight quotes, and numbers a decimal point."
        ) from None
    version = table.pop("format_version", FORMAT_VERSION)
    if not isinstance(version, int):
        raise InputError(
            f"{path}: format_version is {version!r}, which is no whole number. Write numbers without quotes."
        )
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version is {version!r}, and this demfit reads {FORMAT_VERSION}. Upgrade demfit."
        )
    return table


def convert(table: Mapping[str, Any], kind: type[Settings], source: object) -> Settings:
    """Checks keys, types and ranges, and names `source` in any complaint."""
    for key in table:
        if key not in kind.__struct_fields__:
            raise InputError(f"{source}: unknown key {key!r}. {suggest(key, kind.__struct_fields__)}")
    try:
        return msgspec.convert(table, kind)
    except msgspec.ValidationError as error:
        cause = str(error).replace("$.", "")
        raise InputError(f"{source}: {cause}. {_cure(table, kind)}") from None


def _cure(table: Mapping[str, Any], kind: type[msgspec.Struct]) -> str:
    """What to do about a table that does not fit its struct."""
    fields = {field.name: field for field in msgspec.structs.fields(kind)}
    for key, value in table.items():
        wanted = fields[key].type
        try:
            msgspec.convert(value, wanted)
        except msgspec.ValidationError:
            for kind_of_value in (wanted, *get_args(wanted)):  # It may be optional.
                if get_origin(kind_of_value) is Literal:
                    return f"Choose from: {', '.join(get_args(kind_of_value))}."
            if isinstance(value, dict):
                return "Complete or correct that table."
            return "Correct that value."
    if any(field.required and name not in table for name, field in fields.items()):
        return "Add it."
    return "Correct that value."
