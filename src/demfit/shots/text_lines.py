"""What the readers of text formats share."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from demfit.support.errors import InputError
from demfit.support.reading import text_blocks

SEPARATORS = str.maketrans(dict.fromkeys(",;\t|\"'", " ") | {"\N{MINUS SIGN}": "-"})
COMMENT = re.compile(r"#+(\s.*|$)")  # Not a spreadsheet's #VALUE!
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=0+\b)")


def complaint(path: Path, number: int, line: str, problem: str) -> InputError:
    """The error for one line of a file, which it quotes."""
    shown = line if len(line) <= 40 else line[:37] + "..."
    return InputError(f"{path}, line {number} ({shown!r}): {problem}")


def numbered_blocks(path: Path) -> Iterator[tuple[int, str]]:
    """Blocks of lines, each with the number of its first line."""
    number = 1
    for block in text_blocks(path):
        yield number, block
        number += block.count("\n")


def plain_rows(block: str, width: int, stride: int) -> NDArray[np.bool_] | None:
    """The block's bits if it is perfectly regular: a digit every `stride` characters."""
    length = (width - 1) * stride + 2
    if len(block) % length or not block.isascii():
        return None
    grid = np.frombuffer(block.encode(), np.uint8).reshape(-1, length)
    digits = grid[:, :-1:stride]
    commas = grid[:, 1:-1:2]
    ones: NDArray[np.bool_] = digits == ord("1")
    if not np.all(ones | (digits == ord("0"))) or not np.all(grid[:, -1] == ord("\n")):
        return None
    if stride == 2 and not np.all(commas == ord(",")):
        return None
    return ones


def csv_values(line: str) -> list[float] | None:
    """The numbers in a line, with true as 1 and false as 0. None if it holds anything else."""
    if ";" in line or "\t" in line:
        line = _DECIMAL_COMMA.sub(".", line)
    text = line.translate(SEPARATORS).lower()
    words = text.replace("true", "1").replace("false", "0").split()
    try:
        return list(map(float, words))
    except ValueError:
        return None
