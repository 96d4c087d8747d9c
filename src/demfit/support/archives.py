"""`.npz` archives: shots, counts and trained decoders. Reading one never unpickles."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from demfit.support.errors import InputError, first_lines
from demfit.support.machine import check_room
from demfit.support.reading import PathLike, open_bytes
from demfit.support.writing import output_file

FORMAT_VERSION = 1
_DAMAGE = (
    zipfile.BadZipFile,
    ValueError,
    TypeError,
    IndexError,
    ArithmeticError,
    RuntimeError,
    SyntaxError,
    TokenError,
)


class _Arrays(np.lib.npyio.NpzFile):
    """numpy gives the bytes of a member that is no array, and takes any four bytes for a character."""

    def __getitem__(self, name: str) -> Any:
        array = super().__getitem__(name)
        if not isinstance(array, np.ndarray):
            raise ValueError(f"{name} is no array")
        if array.dtype.kind == "U":
            array.astype(array.dtype.newbyteorder("<")).tobytes().decode("utf-32-le")
        return array


@contextmanager
def open_archive(path: PathLike, what: str, cure: str) -> Iterator[Any]:
    """Yields numpy's `NpzFile`. Whatever damage the block meets in it becomes an `InputError` that names `what`."""
    try:
        # An archive under a compressed name was once written without that compression.
        with (
            open_bytes(path, as_it_is=_starts_as_zip(Path(path))) as stream,
            _Arrays(stream, allow_pickle=False) as archive,
        ):
            yield archive
    except InputError:
        raise
    except (KeyError, MemoryError, *_DAMAGE) as error:
        raise InputError(f"{path}: not a whole {what} ({first_lines(error, 1)}). {cure}") from None


def _starts_as_zip(path: Path) -> bool:
    if not path.is_file():
        return False
    with open_bytes(path, as_it_is=True) as stream:
        return stream.read(4) == b"PK\3\4"


@contextmanager
def open_own_archive(path: PathLike, what: str, cure: str) -> Iterator[Any]:
    """The same for a file of `write_archive`, whose arrays are read whole."""
    with open_archive(path, what, cure) as archive:
        size = sum(member.file_size for member in archive.zip.infolist())
        check_room(size, f"{path}: reading it", "check that it is the right file")
        if (version := int(archive["format_version"])) != FORMAT_VERSION:
            raise InputError(
                f"{path}: format_version is {version}, and this demfit reads {FORMAT_VERSION}. Upgrade demfit."
            )
        yield archive


def has_array(name: str, path: Path) -> bool:
    """Whether this is a file of `write_archive` with such an array, which tells its kind."""
    with open_archive(path, "archive", "") as archive:
        return {"format_version", name} <= set(archive.files)


def write_archive(path: PathLike, arrays: Mapping[str, Any], kind: str) -> None:
    """Writes the file whole or not at all. It replaces only one that also has the array `kind`."""
    with output_file(path, lambda old: has_array(kind, old), certain=True) as stage, stage.open("wb") as stream:
        np.savez_compressed(stream, format_version=FORMAT_VERSION, **arrays)
