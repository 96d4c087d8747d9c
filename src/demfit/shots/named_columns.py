"""CSV files whose header names the bits, such as `D1,D0,note,L0`. They are read by name."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from demfit.shots.layout import KIND_HINT, STIM_KINDS, BitKind, Layout
from demfit.shots.text_lines import COMMENT, SEPARATORS, complaint, csv_values, plain_rows
from demfit.support.errors import DemfitWarning, InputError

_NAME = re.compile(r"([a-z]+)[ _.\[(-]*([0-9]{1,18})?[\])]?")
_NAMES = {
    BitKind.MEASUREMENT: ("m", "meas", "measurement", "measurements"),
    BitKind.DETECTOR: ("d", "det", "dets", "detector", "detectors"),
    BitKind.OBSERVABLE: ("l", "obs", "observable", "observables"),
    BitKind.SWEEP: ("sweep",),
    BitKind.MASK: ("keep", "mask"),
}
_KIND_OF_NAME = {name: kind for kind, names in _NAMES.items() for name in names}
_NAMES_WITHOUT_INDEX = ("obs", "observable", "keep", "mask")  # There is often just one of these.
_ROW_LABELS = ("", "shot", "shots", "index", "id", "unnamed: 0")
_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES = 100  # Far more than any title. It spares a search through all the shots.
_COMMON_CELLS = {"0": 0.0, "1": 1.0, "-1": -1.0}


@dataclass(frozen=True)
class Header:
    """The line that names a table's columns.

    Attributes:
        number: Its line number, from 1.
        delimiter: What separates its cells. A space stands for any run of spaces.
        named: For each kind of bit that it names, (the bit's index, its column) in order of index.
    """

    number: int
    line: str
    delimiter: str
    cells: list[str]
    named: dict[BitKind, list[tuple[int, int]]]

    @property
    def num_named(self) -> int:
        return sum(len(bits) for bits in self.named.values())


def _as_header(number: int, line: str) -> Header:
    text = line.lstrip("# ").rstrip(" ")  # numpy.savetxt writes its header as a comment.
    delimiter = max(_DELIMITERS, key=text.count)
    if delimiter not in text and not _NAME.fullmatch(text.lower()):
        delimiter = " "
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = []
    named: dict[BitKind, list[tuple[int, int]]] = {}
    for column, cell in enumerate(cells):
        match = _NAME.fullmatch(cell.strip(" \t'\"").lower())
        if not match or match[1] not in _KIND_OF_NAME:
            continue
        if match[2] is not None or match[1] in _NAMES_WITHOUT_INDEX:
            named.setdefault(_KIND_OF_NAME[match[1]], []).append((int(match[2] or 0), column))
    return Header(number, line, delimiter, cells, {kind: sorted(bits) for kind, bits in named.items()})


def _is_title(header: Header) -> bool:
    """Whether a line only mentions a name, as "Memory at d3" and "# D0 is the first column" do."""
    if header.delimiter == " " or header.line.startswith("#"):
        return 2 * header.num_named < len(header.cells)
    indices = [index for bits in header.named.values() for index, _ in bits]
    return len(indices) == 1 and indices != [0]


def find_header(block: str) -> Header | None:
    """Of the lines above the first row of numbers, the one that names the most bits. None if none does."""
    candidates = []
    for number, line in enumerate(block.split("\n", _MOST_TITLE_LINES)[:-1], 1):
        if csv_values(COMMENT.sub("", line)):
            break
        header = _as_header(number, line)
        if header.named and not _is_title(header):
            candidates.append(header)
    return max(candidates, key=lambda header: header.num_named, default=None)


def uses_other_names(header: Header, layout: Layout) -> bool:
    """Whether the wanted bits have names of the user's own, as in `x,y,L0`, and just fill the table."""
    if BitKind(layout.what) in header.named:
        return False
    width = sum(1 for cell in header.cells if cell.strip().lower() not in _ROW_LABELS)
    return header.num_named < width == layout.stored_bits


def _columns_of(header: Header, kind: BitKind, count: int, path: Path) -> list[int]:
    """The columns of the `count` bits of one kind, in order of index."""
    bits = header.named.get(kind, [])
    indices = [index for index, _ in bits]
    if indices and indices == list(range(1, count + 1)):
        message = f"{path}: its {kind.value} are numbered from 1, so {header.cells[bits[0][1]]} is read as number 0."
        warnings.warn(message, DemfitWarning, stacklevel=1)
    elif indices != list(range(count)):
        missing = set(range(count)) - set(indices)
        if missing:
            cause = f"none is named {_NAMES[kind][0].upper()}{min(missing)}"
        elif len(set(indices)) < len(indices):
            cause = "a name is repeated"
        else:
            cause = f"the header names {len(indices)}"
        problem = f"expected a column for each of {count} {kind.value}, but {cause}."
        raise complaint(path, header.number, header.line, f"{problem} Check the header, and the circuit.")
    return [column for _, column in bits]


def _kinds_that_fit(header: Header, layout: Layout, path: Path) -> list[BitKind]:
    """For a caller that gave only a width: the kind of that width, else all of them in stim's order."""
    fitting = [kind for kind in (BitKind.DETECTOR, *BitKind) if len(header.named.get(kind, [])) == layout.bits]
    if len(set(fitting)) > 1:
        message = f"{path}: columns of several kinds fit, and the {fitting[0].value} were read. {KIND_HINT}"
        warnings.warn(message, DemfitWarning, stacklevel=1)
    if fitting:
        return fitting[:1]
    present = [kind for kind in STIM_KINDS if kind in header.named]
    if sum(len(header.named[kind]) for kind in present) == layout.bits:
        return present
    return []


def wanted_columns(header: Header, layout: Layout, path: Path) -> list[int]:
    """The column of each of the layout's stored bits."""
    kinds = _kinds_that_fit(header, layout, path) if layout.any_kind else []
    if kinds:
        return [column for kind in kinds for column in _columns_of(header, kind, len(header.named[kind]), path)]
    columns = _columns_of(header, BitKind(layout.what), layout.bits, path)
    if not layout.appended or not layout.observables:
        return columns
    following = list(range(max(columns) + 1, len(header.cells)))
    if BitKind.OBSERVABLE not in header.named and len(following) == layout.observables:
        return columns + following
    return columns + _columns_of(header, BitKind.OBSERVABLE, layout.observables, path)


def _whole_rows(blocks: Iterable[tuple[int, str]], header: Header) -> Iterator[tuple[int, str]]:
    """The numbered blocks below the header, joined where a quoted cell runs from one into the next."""
    held = ""
    start = header.number + 1
    for first, block in blocks:
        held += block.split("\n", header.number)[-1] if first == 1 else block
        if held.count('"') % 2 == 0:
            yield start, held
            start += held.count("\n")
            held = ""
    yield start, held


def _row_values(cells: list[str], header: Header, columns: list[int]) -> list[float]:
    """The numbers in the wanted columns. A `ValueError` says what is wrong with the row."""
    width = len(header.cells)
    too_long = any(cell.strip() for cell in cells[width:])
    too_short = any(name.strip() for name in header.cells[len(cells) :])
    if too_long or too_short:
        raise ValueError(f"expected {width} cells, as in the header, but found {len(cells)}. Mend the row.")
    values = []
    for column in columns:
        value = _COMMON_CELLS.get(cells[column])
        if value is None:
            numbers = csv_values(COMMENT.sub("", cells[column]).replace(",", "."))
            if not numbers or len(numbers) > 1:
                name = header.cells[column]
                raise ValueError(f"expected a number for {name}, but found {cells[column]!r}. Use 0 and 1.")
            value = numbers[0]
        values.append(value)
    return values


def _is_blank_or_comment(cells: list[str], header: Header) -> bool:
    if not "".join(cells).strip():
        return True
    return len(cells) != len(header.cells) and bool(COMMENT.match(cells[0]))


def named_blocks(
    path: Path, blocks: Iterable[tuple[int, str]], header: Header, layout: Layout
) -> Iterator[NDArray[Any]]:
    """Arrays of shape (shots, layout.stored_bits) from a file's numbered blocks. Other columns are ignored."""
    columns = wanted_columns(header, layout, path)
    for first, block in _whole_rows(blocks, header):
        bits = plain_rows(block, len(header.cells), 2)
        if bits is not None and len(bits):
            yield bits[:, columns].view(np.uint8)
            continue
        open_quote = block.count('"') % 2 == 1  # It would swallow the rows below it, unless the reader is strict.
        reader = csv.reader(io.StringIO(block), delimiter=header.delimiter, skipinitialspace=True, strict=open_quote)
        rows = []
        in_words = True
        try:
            for row in reader:
                cells = row
                if len(row) == 1 and not COMMENT.match(row[0]):  # It may be separated in another way than the header.
                    cells = row[0].translate(SEPARATORS).split() if len(header.cells) > 1 else row
                if cells != header.cells and not _is_blank_or_comment(cells, header):
                    rows.append(_row_values(cells, header, columns))
                    in_words = in_words and "true" in cells[columns[0]].lower()
        except (ValueError, csv.Error) as error:
            problem = f"{error}. Check its quotation marks." if isinstance(error, csv.Error) else str(error)
            line = block.split("\n")[reader.line_num - 1]
            raise complaint(path, first + reader.line_num - 1, line, problem) from None
        table = np.array(rows, np.float32).reshape(-1, len(columns))
        if rows and in_words:  # "True" is an event, where a 1 might be the +1 of no event.
            table = table.astype(np.uint8)
        yield table


def check_order(path: Path, number: int, line: str) -> None:
    """Refuses a header that is about to be skipped, if it numbers the columns in another order than they stand."""
    matches = [_NAME.fullmatch(cell) for cell in line.lstrip("# ").lower().translate(SEPARATORS).split()]
    numbered = [match for match in matches if match and match[2] is not None]
    for name in {match[1] for match in numbered}:
        indices = [int(match[2]) for match in numbered if match[1] == name]
        if indices == sorted(indices):
            continue
        if name in _KIND_OF_NAME and len(numbered) == len(indices):
            raise InputError(f"{path}, line {number}: the header puts the bits out of order. Sort them.")
        message = (
            f"{path}: the columns {name}0, {name}1, ... are out of order, and were read as they stand. "
            "To have them read by name, call them D0, D1, ..."
        )
        warnings.warn(message, DemfitWarning, stacklevel=1)
