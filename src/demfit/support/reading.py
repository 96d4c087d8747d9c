"""Opening input files: compression, text encodings and line ends are dealt with here alone."""

import bz2
import codecs
import gzip
import hashlib
import io
import lzma
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from demfit.support.errors import InputError, first_lines

PathLike = str | os.PathLike[str]

MAX_TEXT_CHARACTERS = 1 << 30
_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What editors, word processors and old tools put in place of a space, or add unseen.
_SPACES = {0xA0: " ", 0x202F: " ", 0x2009: " ", 0x3000: " ", 0x200B: None, 0xFEFF: None, 0x1A: None}


def is_compressed(path: PathLike) -> bool:
    return Path(path).suffix.lower() in _OPENERS


def extension(path: PathLike) -> str:
    """The format that a file's name declares.

    >>> extension("run.1/events.B8.gz")
    'b8'
    """
    plain = Path(Path(path).stem) if is_compressed(path) else Path(path)
    return plain.suffix.lower().lstrip(".")


@contextmanager
def open_bytes(path: PathLike) -> Iterator[IO[bytes]]:
    """Opens a possibly compressed file. Failures while reading it become an `InputError`."""
    opener = _OPENERS.get(Path(path).suffix.lower(), open)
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


def text_blocks(path: PathLike, size: int = 1 << 22) -> Iterator[str]:
    """A text file in blocks of whole lines, with plain spaces, each line ending in a line feed."""
    with open_bytes(path) as stream:
        buffered = io.BufferedReader(stream)  # type: ignore[type-var]
        # Bytes of a legacy code page can only matter in comments, so they are replaced.
        text = io.TextIOWrapper(buffered, encoding=_encoding(buffered.peek(4)), errors="replace")
        while True:
            block = text.read(size)
            if not block:
                return
            if not block.endswith("\n"):
                block += text.readline(MAX_TEXT_CHARACTERS).removesuffix("\n") + "\n"
            if not block.isascii() or "\x1a" in block:
                block = block.translate(_SPACES)
            yield block


def read_text(path: PathLike) -> str:
    """A whole text file, cleaned as by `text_blocks`. An empty one is refused."""
    blocks = []
    length = 0
    for block in text_blocks(path):
        blocks.append(block)
        length += len(block)
        if length > MAX_TEXT_CHARACTERS:
            raise InputError(f"{path}: over the limit of {MAX_TEXT_CHARACTERS:,} characters.")
    text = "".join(blocks)
    if not text.strip():
        raise InputError(f"{path}: the file is empty. Check that it was written in full.")
    return text


def sha256(path: PathLike) -> str:
    with Path(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
