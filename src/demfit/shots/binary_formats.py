"""Readers of stim's binary shot formats. Each yields packed chunks."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from demfit.shots.layout import Layout, appended_hint, check_padding
from demfit.support.arrays import Ints, Packed, pack, unpack
from demfit.support.errors import InputError, option
from demfit.support.reading import is_compressed, open_bytes

PTB64_SHOTS = 64
R8_CONTINUES = 255
_R8_BLOCK_BYTES = 1 << 16
_SHOTS_INSPECTED = 8192
_BYTES_INSPECTED = 4096
_LEAST_TEXT_BYTES = 64  # Fewer bytes could all be the digits 0 and 1 by chance.
_LEAST_MISSING_EVENTS = 30  # Seeing none of 30 expected events has a chance of exp(-30).


def from_hits(shot: Ints, bit: Ints, num_shots: int, layout: Layout) -> Packed:
    """Packed shots in which each pair (shot[k], bit[k]) flips that bit."""
    packed = np.zeros((num_shots, layout.stored_bytes), np.uint8)
    np.bitwise_xor.at(packed, (shot, bit >> 3), (1 << (bit & 7)).astype(np.uint8))
    return packed


def _records(path: Path, layout: Layout, size: int, size_appended: int, unit: str, batch: int) -> Iterator[Packed]:
    """The file as records of `size` bytes, `batch` at a time."""

    def check(total: int) -> None:
        if total % size:
            raise InputError(
                f"{path}: expected a multiple of {size} bytes ({layout.expected()}, {unit}), but found "
                f"{total} bytes. {layout.cure(fits_appended=total % size_appended == 0)}"
            )

    with open_bytes(path) as stream:
        if path.is_file() and not is_compressed(path):
            check(path.stat().st_size)
        total = 0
        for data in iter(partial(stream.read, size * batch), b""):
            total += len(data)
            check(total)
            yield np.frombuffer(data, np.uint8).reshape(-1, size)


def _hides_observables(data: Packed, layout: Layout) -> bool:
    """Whether these bytes show the padding of shots with appended observables.

    Such padding is clear in every byte that would end a longer shot. That is evidence only if the
    same bits are often set in the other bytes that stand for the same detectors.
    """
    bits = layout.bits + layout.observables
    size = (bits + 7) // 8
    if layout.appended or size == layout.stored_bytes or bits % 8 == 0:
        return False
    flat = data.ravel()[: _SHOTS_INSPECTED * size]
    is_set = flat >> (bits % 8) != 0
    position = np.arange(len(flat))
    ends_shot = position % size == size - 1
    if is_set[ends_shot].any():
        return False
    column = position % layout.stored_bytes
    others = np.bincount(column[~ends_shot], minlength=layout.stored_bytes)
    others_set = np.bincount(column[is_set], minlength=layout.stored_bytes)
    rate = others_set / np.maximum(others, 1)
    return bool(rate[column[ends_shot]].sum() >= _LEAST_MISSING_EVENTS)


def _is_01_text(packed: Packed) -> bool:
    start = packed.ravel()[:_BYTES_INSPECTED]
    return len(start) >= _LEAST_TEXT_BYTES and bool(np.isin(start, list(b"01\r\n")).all())


def read_b8(path: Path, layout: Layout) -> Iterator[Packed]:
    """Each shot is packed into whole bytes. The file does not say how many, so its start is inspected."""
    longer = (layout.bits + layout.observables + 7) // 8
    records = _records(path, layout, layout.stored_bytes, longer, "one shot", layout.chunk_shots)
    for index, packed in enumerate(records):
        if index == 0 and _hides_observables(packed, layout):
            raise InputError(
                f"{path}: expected {layout.stored_bytes} bytes a shot for {layout.expected()}, but padding "
                f"bits recur every {longer} bytes. {appended_hint()}"
            )
        if index == 0 and _is_01_text(packed):
            raise InputError(f"{path}: expected b8, but found the text of a 01 file. Pass {option('format', '01')}.")
        check_padding(packed, layout, path)
        yield packed


def read_ptb64(path: Path, layout: Layout) -> Iterator[Packed]:
    """Each group of 64 shots has 8 bytes for its first bit, then 8 for its second, and so on."""
    bits = layout.stored_bits
    longer = layout.bits + layout.observables
    for groups in _records(path, layout, 8 * bits, 8 * longer, "64 shots", layout.chunk_shots // PTB64_SHOTS):
        by_bit = unpack(groups, PTB64_SHOTS * bits).reshape(-1, bits, PTB64_SHOTS)
        by_shot = by_bit.transpose(0, 2, 1).reshape(-1, bits)
        yield pack(by_shot)


def read_r8(path: Path, layout: Layout) -> Iterator[Packed]:
    """Each byte counts the zeros before a one; 255 continues; a virtual one ends each shot."""
    span = layout.stored_bits + 1
    held = np.zeros(0, np.uint8)
    with open_bytes(path) as stream:
        for data in iter(partial(stream.read, max(_R8_BLOCK_BYTES, span)), b""):
            runs = np.concatenate([held, np.frombuffer(data, np.uint8)])
            ends = np.flatnonzero(runs != R8_CONTINUES)  # The bytes that a one follows.
            bits_covered = runs.astype(np.int64)
            bits_covered[ends] += 1
            position = np.cumsum(bits_covered)
            shot, bit = np.divmod(position[ends] - 1, span)
            closes = bit == span - 1
            whole = int(closes.sum())  # The shots that are complete.
            if whole != position[-1] // span:
                cure = layout.cure(fits_appended=True)
                raise InputError(f"{path}: expected {layout.expected()} a shot, but a shot runs past that. {cure}")
            event = ~closes & (shot < whole)
            consumed = ends[closes][-1] + 1 if whole else 0
            held = runs[consumed:]
            yield from_hits(shot[event], bit[event], whole, layout)
    if len(held):
        raise InputError(f"{path}: the last shot ends before its {layout.expected()}. The file is cut short.")
