"""Readers of stim's `hits` and `dets` formats, which list the bits that are set. Each yields packed chunks.

As in stim, an index that is listed twice cancels in `hits`, and counts once in `dets`.
"""

import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from demfit.shots.binary_formats import from_hits
from demfit.shots.layout import KIND_HINT, STIM_KINDS, BitKind, Layout
from demfit.shots.text_lines import COMMENT, SEPARATORS, complaint, numbered_blocks
from demfit.support.arrays import Packed
from demfit.support.errors import DemfitWarning, InputError, worded

_DETS_LINE = re.compile(r"SHOT(\s+[MDL][0-9]{1,18})*")
_MOST_DIGITS = 18  # A longer index would overflow 64 bits.
_UNLIKELY = 0.01  # A whole file gets a needless warning about this often, at most.


def _sparse_chunks(shots: list[list[int]], layout: Layout) -> Iterator[Packed]:
    for start in range(0, len(shots), layout.chunk_shots):
        part = shots[start : start + layout.chunk_shots]
        shot = np.repeat(np.arange(len(part)), [len(hits) for hits in part])
        yield from_hits(shot, np.array([bit for hits in part for bit in hits], np.int64), len(part), layout)


def _hits_of_line(path: Path, number: int, line: str, layout: Layout) -> list[int]:
    words = line.translate(SEPARATORS).split()
    only_separators = line and not words
    if only_separators or not all(word.isdecimal() and len(word) <= _MOST_DIGITS for word in words):
        raise complaint(path, number, line, "expected indices such as 0,5,12. Check the file's format.")
    hits = [int(word) for word in words]
    largest = max(hits, default=-1)
    if largest >= layout.stored_bits:
        cure = layout.cure(fits_appended=largest < layout.bits + layout.observables)
        raise complaint(path, number, line, f"expected {layout.expected()}, but found index {largest}. {cure}")
    return hits


def read_hits(path: Path, layout: Layout) -> Iterator[Packed]:
    """A blank line is a shot without events here, so blank lines count. Too many at the end give a warning."""
    last_filled = 0  # The number of the last line that is not blank.
    filled = 0
    trailing = 0
    for first, block in numbered_blocks(path):
        shots = []
        for number, line in enumerate(block.split("\n")[:-1], first):
            shots.append(_hits_of_line(path, number, line, layout))
            if line:
                last_filled = number
                filled += 1
            trailing = number - last_filled
        yield from _sparse_chunks(shots, layout)
    blank_rate = (last_filled - filled + 1) / (last_filled + 1)  # Above the trailing lines, and never 0.
    if blank_rate**trailing < _UNLIKELY:
        message = f"{path}: it ends in {trailing} blank lines, each read as a shot without events. Remove any strays."
        warnings.warn(message, DemfitWarning, stacklevel=1)


class _DetsLine(NamedTuple):
    number: int
    text: str
    entries: list[str]

    def indices(self, kind: BitKind) -> list[int]:
        letter = kind.letter
        return list({int(entry[1:]) for entry in self.entries if entry[0] == letter})


def _dets_blocks(path: Path) -> Iterator[list[_DetsLine]]:
    for first, block in numbered_blocks(path):
        lines = []
        for number, text in enumerate(block.split("\n"), first):
            words = COMMENT.sub("", text).strip().upper()
            if not words:
                continue
            if not _DETS_LINE.fullmatch(words):
                raise complaint(path, number, text, "expected 'shot' and then entries such as D3 L0, as stim writes.")
            lines.append(_DetsLine(number, text, words.split()[1:]))
        yield lines


def _kind_that_fits(path: Path, blocks: list[list[_DetsLine]], width: int) -> BitKind:
    """The kind of entry that a caller means who gave only a width.

    stim puts measurements, detectors and observables side by side, but the file does not say how
    many there are of each. So one kind is read, with a warning unless the width singles it out.
    """
    entries = {entry for lines in blocks for line in lines for entry in line.entries}
    least_width: dict[BitKind, int] = {}
    for kind in (BitKind.DETECTOR, BitKind.MEASUREMENT, BitKind.OBSERVABLE):
        indices = [int(entry[1:]) for entry in entries if entry[0] == kind.letter]
        if indices:
            least_width[kind] = max(indices) + 1
    if len(least_width) <= 1:
        return next(iter(least_width), BitKind.DETECTOR)
    exact = [kind for kind in least_width if least_width[kind] == width]
    detectors_fit = least_width.get(BitKind.DETECTOR, width + 1) <= width
    if exact == [BitKind.DETECTOR] or (len(exact) == 1 and not detectors_fit):
        return exact[0]
    names = " and ".join(kind.value for kind in least_width)
    if not detectors_fit or BitKind.MEASUREMENT in least_width:
        raise InputError(f"{path}: it holds {names}, and a width of {width} does not tell which to read. {KIND_HINT}")
    if exact or sum(least_width.values()) <= width:
        warnings.warn(f"{path}: it holds {names}, and only the detectors were read. {KIND_HINT}", DemfitWarning, 1)
    return BitKind.DETECTOR


def _checked_indices(path: Path, line: _DetsLine, kind: BitKind, count: int) -> list[int]:
    indices = line.indices(kind)
    if max(indices, default=-1) >= count:
        problem = f"expected {count} {kind.value}, but found index {max(indices)}."
        raise complaint(path, line.number, line.text, f"{problem} Check that the data is from this circuit.")
    return indices


def _check_kind_appears(path: Path, wanted: BitKind, letters: set[str]) -> None:
    """A file with entries of other kinds alone reads as all zeros, and is likely the wrong file."""
    if not letters or wanted.letter in letters:
        return
    others = " and ".join(kind.value for kind in STIM_KINDS if kind.letter in letters)
    problem = f"{path}: it lists {others}, but no {wanted.value} ({wanted.letter}0, {wanted.letter}1, ...)"
    if "M" in letters or wanted.letter == "M":
        raw = worded(python="in demfit.Measurements", command="with --measurements")
        raise InputError(f"{problem}. Check that it is the right file; raw results go {raw}.")
    warnings.warn(f"{problem}, so those are all read as 0. Check that it is the right file.", DemfitWarning, 1)


def read_dets(path: Path, layout: Layout) -> Iterator[Packed]:
    """Each entry says what it is, so one file can serve for detectors and for observables."""
    blocks: Iterable[list[_DetsLine]] = _dets_blocks(path)
    kind = BitKind(layout.what)
    if layout.any_kind:
        blocks = list(blocks)
        kind = _kind_that_fits(path, blocks, layout.bits)
    letters: set[str] = set()
    for lines in blocks:
        shots = []
        for line in lines:
            hits = _checked_indices(path, line, kind, layout.bits)
            if layout.appended and layout.observables:
                flips = _checked_indices(path, line, BitKind.OBSERVABLE, layout.observables)
                hits += [layout.bits + index for index in flips]
            shots.append(hits)
        letters |= {entry[0] for line in lines for entry in line.entries}
        yield from _sparse_chunks(shots, layout)
    _check_kind_appears(path, kind, letters)
