"""Readers of text shot formats: stim's 01, and CSV. Each yields packed chunks."""

import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from demfit.shots.layout import BitKind, Layout, pack_values
from demfit.shots.named_columns import check_order, find_header, named_blocks, uses_other_names
from demfit.shots.text_lines import COMMENT, SEPARATORS, complaint, csv_values, numbered_blocks, plain_rows
from demfit.support.arrays import Packed, pack
from demfit.support.reading import text_blocks

_NO_BITS = str.maketrans("", "", "01")
# A first column that is unnamed, or named like this, holds row labels.
_LABEL_COLUMN = re.compile(r"\"?(|shots?|index|id|unnamed: 0)\"?\s*[,;\t]", re.IGNORECASE)


def _is_data(cell: str) -> bool:
    """Whether a cell is a number, or a long word of which at least four fifths are 0 and 1."""
    other_characters = len(cell.translate(_NO_BITS))
    return bool(csv_values(cell)) or (len(cell) > 5 and 5 * other_characters <= len(cell))


def _is_header(line: str) -> bool:
    """Whether a line above the first shot is words, and not a shot with a damaged cell."""
    cells = line.translate(SEPARATORS).split()
    data = [cell for cell in cells if _is_data(cell)]
    return 2 * len(data) < len(cells)


def read_01(path: Path, layout: Layout) -> Iterator[Packed]:
    """A line of digits for each shot. Comments, separators and a header are skipped."""
    width = layout.stored_bits
    started = False
    for first, block in numbered_blocks(path):
        bits = plain_rows(block, width, 1)
        if bits is None:
            rows = []
            for number, line in enumerate(block.split("\n"), first):
                row = COMMENT.sub("", line).translate(SEPARATORS).replace(" ", "")
                if not row:
                    continue
                if not started and _is_header(line):
                    check_order(path, number, line)
                    continue
                if row.strip("01"):
                    raise complaint(path, number, line, "expected only 0 and 1. Check the file's format.")
                if len(row) != width:
                    raise complaint(path, number, line, layout.wrong_width(len(row)))
                rows.append(row)
                started = True
            bits = np.frombuffer("".join(rows).encode(), np.uint8).reshape(-1, width) == ord("1")
        started = started or len(bits) > 0
        yield pack(bits)


def _positional_blocks(path: Path, blocks: Iterable[tuple[int, str]], layout: Layout) -> Iterator[NDArray[Any]]:
    """Arrays of shape (shots, layout.stored_bits) from a table whose columns stand in the order of the bits."""
    width = layout.stored_bits
    started = False
    labelled = False
    for first, block in blocks:
        bits = plain_rows(block, width, 2)
        if bits is not None and not labelled:
            started = True
            yield bits.view(np.uint8)
            continue
        rows = []
        for number, line in enumerate(block.split("\n"), first):
            values = csv_values(COMMENT.sub("", line))
            if values == []:
                continue
            if not started and (_is_header(line) if values is None else _numbers_columns(line, values, width)):
                check_order(path, number, line)
                labelled = bool(_LABEL_COLUMN.match(line))
                continue
            if values is None:
                raise complaint(path, number, line, "expected numbers. Use 0 and 1, or +1 and -1.")
            if labelled and len(values) > width:
                values = values[1:]
            if len(values) != width:
                problem = layout.wrong_width(len(values))
                if not started and len(values) > 2 * width:
                    problem += " If each row is a detector, transpose the table."
                raise complaint(path, number, line, problem)
            rows.append(values)
            started = True
        table = np.array(rows, np.float32).reshape(-1, width)
        if "true" in block.lower() and np.all(table == 1):  # "True" is an event, where a 1 might be the +1 of none.
            table = table.astype(np.uint8)
        yield table


def _numbers_columns(line: str, values: list[float], width: int) -> bool:
    """Whether this is the header that pandas writes for unnamed columns."""
    counts_up = values in (list(range(len(values))), list(range(1, len(values) + 1)))
    return counts_up and (max(values) > 1 or (line.startswith(",") and len(values) == width))


def read_csv(path: Path, layout: Layout) -> Iterator[Packed]:
    """Reads the columns by name if a header names them, and else in the order in which they stand."""
    remaining = numbered_blocks(path)
    first = next(remaining, None)
    if first is None:
        return
    blocks = itertools.chain([first], remaining)
    header = find_header(first[1])
    if header is None or uses_other_names(header, layout):
        yield from pack_values(_positional_blocks(path, blocks, layout), layout, path)
    else:
        yield from pack_values(named_blocks(path, blocks, header, layout), layout, path)


def line_width(path: Path, file_format: str) -> int | None:
    """The detectors that a CSV header names, else the bits in the last line of the file's first block."""
    block = next(text_blocks(path, 1 << 16), "")
    header = find_header(block) if file_format == "csv" else None
    if header is not None and BitKind.DETECTOR in header.named:
        return len(header.named[BitKind.DETECTOR])
    lines = [line for line in block.split("\n") if line.strip()]
    if not lines:
        return None
    if file_format == "csv":
        return len(csv_values(lines[-1]) or [])
    return len(re.findall("[01]", lines[-1]))
