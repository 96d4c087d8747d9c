"""Readers of text shot formats: stim's 01, hits and dets, and CSV. Each yields packed chunks."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from demfit.shots.arrays import pack_values
from demfit.shots.binary_formats import from_hits
from demfit.shots.layout import Layout
from demfit.support.arrays import Packed, pack
from demfit.support.errors import DemfitWarning, InputError
from demfit.support.reading import text_blocks

_SEPARATORS = str.maketrans(dict.fromkeys(",;\t|\"'", " ") | {"\N{MINUS SIGN}": "-"})
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=0+\b)")
_COMMENT = re.compile(r"#+(\s.*|$)")  # Not a spreadsheet's #VALUE!
_NO_BITS = str.maketrans("", "", "01")
_DETS_PREFIX = {"detectors": "D", "observables": "L"}


def _complaint(path: Path, number: int, line: str, problem: str) -> InputError:
    shown = line if len(line) <= 40 else line[:37] + "..."
    return InputError(f"{path}, line {number} ({shown!r}): {problem}")


def _numbered(path: Path) -> Iterator[tuple[int, str]]:
    """Blocks of lines, each with the number of its first line."""
    number = 1
    for block in text_blocks(path):
        yield number, block
        number += block.count("\n")


def _plain_rows(block: str, width: int, stride: int) -> NDArray[np.bool_] | None:
    """The block's bits if it is perfectly regular: a digit every `stride` characters."""
    length = (width - 1) * stride + 2
    if len(block) % length or not block.isascii():
        return None
    grid = np.frombuffer(block.encode(), np.uint8).reshape(-1, length)
    digits = grid[:, :-1:stride]
    regular = np.all(digits | 1 == ord("1")) and np.all(grid[:, -1] == ord("\n"))
    return digits == ord("1") if regular and (stride == 1 or np.all(grid[:, 1:-1:2] == ord(","))) else None


def _is_header(line: str) -> bool:
    """Whether a line above the first shot is words, and not a shot with a damaged cell."""
    cells = line.translate(_SEPARATORS).split()
    data = [
        cell
        for cell in cells
        if _csv_values(cell) or (len(cell) > 5 and 5 * len(cell.translate(_NO_BITS)) <= len(cell))
    ]
    return 2 * len(data) < len(cells)


def read_01(path: Path, layout: Layout) -> Iterator[Packed]:
    width, started = layout.stored_bits, False
    for first, block in _numbered(path):
        bits = _plain_rows(block, width, 1)
        if bits is None:
            rows = []
            for number, line in enumerate(block.split("\n"), first):
                row = _COMMENT.sub("", line).translate(_SEPARATORS).replace(" ", "")
                if not row or (not started and _is_header(line)):
                    continue
                if row.strip("01"):
                    raise _complaint(path, number, line, "expected only 0 and 1. Check the file's format.")
                if len(row) != width:
                    raise _complaint(path, number, line, layout.wrong_width(len(row)))
                rows.append(row)
                started = True
            bits = np.frombuffer("".join(rows).encode(), np.uint8).reshape(-1, width) == ord("1")
        started = started or len(bits) > 0
        yield pack(bits)


def _csv_values(line: str) -> list[float] | None:
    if ";" in line or "\t" in line:
        line = _DECIMAL_COMMA.sub(".", line)
    try:
        return list(map(float, line.translate(_SEPARATORS).lower().replace("true", "1").replace("false", "0").split()))
    except ValueError:
        return None


def _csv_blocks(path: Path, layout: Layout) -> Iterator[NDArray[Any]]:
    width, started, labelled = layout.stored_bits, False, False
    for first, block in _numbered(path):
        if (bits := _plain_rows(block, width, 2)) is not None and not labelled:
            started = True
            yield bits.view(np.uint8)
            continue
        rows = []
        for number, line in enumerate(block.split("\n"), first):
            values = _csv_values(_COMMENT.sub("", line))
            if values == []:
                continue
            if not started and (_is_header(line) if values is None else _numbers_columns(line, values, width)):
                # A column that is unnamed, or named like this, holds row labels.
                labelled = bool(re.match(r"\"?(|shots?|index|id|unnamed: 0)\"?\s*[,;\t]", line, re.IGNORECASE))
                continue
            if values is None:
                raise _complaint(path, number, line, "expected numbers. Use 0 and 1, or +1 and -1.")
            values = values[1:] if labelled and len(values) > width else values
            if len(values) != width:
                turned = " If each row is a detector, transpose the table." * (not started and len(values) > 2 * width)
                raise _complaint(path, number, line, layout.wrong_width(len(values)) + turned)
            rows.append(values)
            started = True
        table = np.array(rows, np.float32).reshape(-1, width)
        yield table.astype(np.uint8) if "true" in block.lower() and np.all(table == 1) else table


def _numbers_columns(line: str, values: list[float], width: int) -> bool:
    """Whether this is the header that pandas writes for unnamed columns."""
    counts_up = values in (list(range(len(values))), list(range(1, len(values) + 1)))
    return counts_up and (max(values) > 1 or (line.startswith(",") and len(values) == width))


def read_csv(path: Path, layout: Layout) -> Iterator[Packed]:
    return pack_values(_csv_blocks(path, layout), layout, path)


def _sparse_chunks(shots: list[list[int]], layout: Layout) -> Iterator[Packed]:
    for start in range(0, len(shots), layout.chunk_shots):
        part = shots[start : start + layout.chunk_shots]
        shot = np.repeat(np.arange(len(part)), [len(hits) for hits in part])
        yield from_hits(shot, np.array([bit for hits in part for bit in hits], np.int64), len(part), layout)


def read_hits(path: Path, layout: Layout) -> Iterator[Packed]:
    """A blank line is a shot without events here, so blank lines count."""
    total = blank = trailing = 0
    for first, block in _numbered(path):
        shots = []
        for number, line in enumerate(block.split("\n")[:-1], first):
            total, blank, trailing = number, blank + (not line), 0 if line else trailing + 1
            words = line.translate(_SEPARATORS).split()
            if (line and not words) or not all(word.isdecimal() and len(word) < 19 for word in words):
                raise _complaint(path, number, line, "expected indices such as 0,5,12. Check the file's format.")
            shots.append(list(map(int, words)))
            if (top := max(shots[-1], default=-1)) >= layout.stored_bits:
                cure = layout.cure(fits_appended=top < layout.bits + layout.observables)
                raise _complaint(path, number, line, f"expected {layout.expected()}, but found index {top}. {cure}")
        yield from _sparse_chunks(shots, layout)
    if ((blank - trailing + 1) / (total - trailing + 1)) ** trailing < 0.01:
        message = f"{path}: it ends in {trailing} blank lines, each read as a shot without events. Remove any strays."
        warnings.warn(message, DemfitWarning, stacklevel=1)


def read_dets(path: Path, layout: Layout) -> Iterator[Packed]:
    """Each entry says what it is, so one file can serve for detectors and for observables."""
    wanted = re.compile(rf"\b{_DETS_PREFIX.get(layout.what, 'M')}(\d+)")
    allowed = re.compile(r"SHOT(\s+[DL]\d{1,18})*" if layout.what in _DETS_PREFIX else r"SHOT(\s+M\d{1,18})*")
    for first, block in _numbered(path):
        shots = []
        for number, line in enumerate(block.split("\n"), first):
            if not (entries := _COMMENT.sub("", line).strip().upper()):
                continue
            if not allowed.fullmatch(entries):
                raise _complaint(path, number, line, f"expected 'shot' and then {layout.what}, as stim writes.")
            shots.append(list(map(int, wanted.findall(entries))))
            if (top := max(shots[-1], default=-1)) >= layout.bits:
                cure = layout.cure(fits_appended=False)
                raise _complaint(path, number, line, f"expected {layout.expected()}, but found index {top}. {cure}")
        yield from _sparse_chunks(shots, layout)


def line_width(path: Path, file_format: str) -> int | None:
    """The bits in the last line of the first block of a 01 or CSV file."""
    lines = [line for line in next(text_blocks(path, 1 << 16), "").split("\n") if line.strip()]
    if not lines:
        return None
    return len(_csv_values(lines[-1]) or ()) if file_format == "csv" else len(re.findall("[01]", lines[-1]))
