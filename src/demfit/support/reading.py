"""Opening input files and TOML settings. Compression, text encodings and line ends are dealt with here alone."""

import bz2
import codecs
import csv
import gzip
import hashlib
import io
import json
import lzma
import os
import re
import tomllib
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Literal, TypeVar, get_args, get_origin

import msgspec

from demfit.support.errors import InputError, first_lines, suggest
from demfit.support.machine import check_room

# --- Opening input files: compression, text encodings and line ends are dealt with here alone.


PathLike = str | os.PathLike[str]

_LONGEST_LINE = 1 << 25  # Characters. That is 16 for each detector of the largest circuit.
_PARSED_BYTES = 5  # For each character of a text: the text, its copies, and what is made of it.
_BYTES_PER_JSON_VALUE = 80
COMPRESSIONS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What editors, word processors and old tools put in place of a space, or add unseen.
_SPACES = {0xA0: " ", 0x202F: " ", 0x2009: " ", 0x3000: " ", 0x200B: None, 0xFEFF: None, 0x1A: None}


def names_a_file(name: PathLike) -> bool:
    return os.path.isfile(name)  # noqa: PTH113  # `Path.is_file` raises for a name that is too long.


def is_compressed(path: PathLike) -> bool:
    return Path(path).suffix.lower() in COMPRESSIONS


def extension(path: PathLike) -> str:
    """The format that a file's name declares.

    >>> extension("run.1/events.B8.gz")
    'b8'
    """
    plain = Path(Path(path).stem) if is_compressed(path) else Path(path)
    return plain.suffix.lower().lstrip(".")


@contextmanager
def open_bytes(path: PathLike, *, as_it_is: bool = False) -> Iterator[IO[bytes]]:
    """Opens a file, and decompresses it if its name says so. Failures while reading it become an `InputError`."""
    opener = open if as_it_is else COMPRESSIONS.get(Path(path).suffix.lower(), open)
    try:
        with opener(path, "rb") as stream:
            yield stream
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Name a file in it.") from None
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError(
            f"{path}: can't be read ({first_lines(error)}). Check that it is whole and readable."
        ) from None


def _encoding(start: bytes) -> str:
    """The encoding that a file's first bytes show: by their byte-order mark, or by the zero bytes of UTF-16."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if len(start) >= 2 and start[:2].count(0) == 1:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


@contextmanager
def _open_text(path: PathLike) -> Iterator[IO[str]]:
    with open_bytes(path) as stream:
        buffered = io.BufferedReader(stream)  # type: ignore[type-var]
        # Bytes of a legacy code page can only matter in comments, so they are replaced.
        yield io.TextIOWrapper(buffered, encoding=_encoding(buffered.peek(4)), errors="replace")


def _with_plain_spaces(text: str) -> str:
    return text.translate(_SPACES) if not text.isascii() or "\x1a" in text else text


def text_blocks(path: PathLike, size: int = 1 << 22) -> Iterator[str]:
    """A text file in blocks of whole lines, with plain spaces, each line ending in a line feed."""
    with _open_text(path) as text:
        while block := text.read(size):
            if not block.endswith("\n"):
                rest = text.readline(_LONGEST_LINE)
                if len(rest) == _LONGEST_LINE:
                    raise InputError(f"{path}: a line has over {_LONGEST_LINE:,} characters. Check the file's format.")
                block += rest.removesuffix("\n") + "\n"
            yield _with_plain_spaces(block)


def read_text(path: PathLike, limit: int = 1 << 30) -> str:
    """A whole text file of up to `limit` characters, cleaned as by `text_blocks`. An empty one is refused."""
    blocks: list[str] = []
    with _open_text(path) as stream:
        while block := stream.read(1 << 22):
            blocks.append(_with_plain_spaces(block))
            length = sum(map(len, blocks))
            if length > limit:
                raise InputError(f"{path}: over the limit of {limit:,} characters. Check that it is the right file.")
            if len(blocks) > 1:
                check_room(_PARSED_BYTES * length, f"{path}: reading it", "check that it is the right file")
    text = "".join(blocks)
    if not text.strip():
        raise InputError(f"{path}: the file is empty. Check that it was written in full.")
    return text.removesuffix("\n") + "\n"


def read_json(path: PathLike, cure: str = "Check that it is whole.") -> Any:
    text = read_text(path)
    check_room(_BYTES_PER_JSON_VALUE * text.count(","), f"{path}: reading it", "check that it is the right file")
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a whole JSON file ({first_lines(error, 1)}). {cure}") from None


def _typed(cell: str) -> Any:
    """
    >>> [_typed(cell) for cell in ("3", "0.5", "True", "inf", "'=D1", "1_0")]
    [3, 0.5, True, inf, '=D1', '1_0']
    """
    if re.fullmatch(r"-?\d{1,18}", cell):
        return int(cell)
    if re.fullmatch(r"-?(\d+\.?\d*(e[+-]?\d+)?|inf)", cell):
        return float(cell)
    return {"True": True, "False": False}.get(cell, re.sub(r"^'(?=[-=+@\t\r])", "", cell))


def read_csv(path: PathLike) -> list[dict[str, Any]]:
    """The rows of a table from `write_csv`, without their empty cells."""
    try:
        rows = list(csv.DictReader(io.StringIO(read_text(path))))
        return [{key: _typed(cell) for key, cell in row.items() if cell != ""} for row in rows]
    except (csv.Error, TypeError):
        raise InputError(f"{path}: not a whole CSV table. Run the command that wrote it again.") from None


def readable(name: PathLike) -> str:
    """A file's name as text that can be written. Bytes that are not UTF-8 are spelt out."""
    return os.fsencode(name).decode(errors="backslashreplace")


def sha256(path: PathLike) -> str:
    with Path(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


# --- TOML files: finding presets, and checking a table against a struct.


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
    return without_version(table, path)


def without_version(table: dict[str, Any], path: object) -> dict[str, Any]:
    """The table without its `format_version`, which must be one that this demfit reads."""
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
