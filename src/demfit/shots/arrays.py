"""Shots from arrays: bools, 0 and 1, +1 and -1, or packed bytes."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from demfit.shots.layout import Layout
from demfit.support.arrays import Packed, pack
from demfit.support.errors import DemfitWarning, InputError, option

_LARGEST_QUIET_SQUARE = 8  # A square array this small is an example typed by hand, and gets no warning.


def check_padding(packed: Packed, layout: Layout, source: object) -> None:
    """Refuses shots with a bit set beyond their last, which shows that they are longer than expected."""
    used_in_last_byte = layout.stored_bits % 8
    if not used_in_last_byte:
        return
    padding = int(packed[:, -1].max(initial=0)) >> used_in_last_byte
    if not padding:
        return
    extra_bits = padding.bit_length()
    adds_bytes = layout.bits + layout.observables > 8 * layout.stored_bytes
    cure = layout.cure(fits_appended=extra_bits <= layout.observables or adds_bytes)
    raise InputError(
        f"{source}: expected {layout.expected()} in {layout.stored_bytes} bytes a shot, but found "
        f"{layout.stored_bits + extra_bits} bits in use: padding bits are set. {cure}"
    )


def _values_besides_one(block: NDArray[Any], ones: NDArray[np.bool_], source: object) -> set[int]:
    """Which of 0 and -1 a block holds. Any other value but 1 is refused."""
    counts = {value: np.count_nonzero(block == value) for value in (0, -1)}
    if np.count_nonzero(ones) + sum(counts.values()) != block.size:
        stray = block[~np.isin(block, (-1, 0, 1))][0]
        message = f"{source}: found the value {stray}. Use only 0 and 1, or +1 and -1."
        if block.dtype == np.uint8:
            message += f" For packed bytes, pass {option('bit_packed', True, flag='--num-detectors')}."
        raise InputError(message)
    return {value for value, count in counts.items() if count}


def pack_values(blocks: Iterable[NDArray[Any]], layout: Layout, source: object) -> Iterator[Packed]:
    """Packs blocks of 0 and 1, or of +1 and -1 where -1 is the event, as the paper writes them."""
    seen: set[int] = set()
    undecided: list[NDArray[Any]] = []  # Blocks of all ones fit both readings.
    for block in blocks:
        if block.dtype == np.bool_:
            yield pack(block)
            continue
        if block.dtype.kind not in "iuf":
            raise InputError(f"{source}: expected bools or numbers, but found {block.dtype}. Convert them.")
        ones = block == 1
        seen |= _values_besides_one(block, ones, source)
        if block.dtype.kind == "u" or layout.what == "mask bits":
            seen.add(0)
        if len(seen) > 1:
            raise InputError(f"{source}: found both 0 and -1. Use only 0 and 1, or only +1 and -1.")
        undecided.append(ones)
        if seen:
            for held in undecided:
                events = held if 0 in seen else ~held
                yield pack(events)
            undecided.clear()
    if sum(map(len, undecided)) > 1:
        raise InputError(
            f"{source}: every value is 1, which means all events as 0/1 and none as +1/-1. "
            "Give bools, or the 01 format."
        )
    yield from map(pack, undecided)


def orient(array: NDArray[Any], layout: Layout, source: object, *, bit_packed: bool = False) -> NDArray[Any]:
    """The array as (shots, values), where its shape allows one reading only."""
    width = layout.stored_bytes if bit_packed else layout.stored_bits
    if array.ndim == 1 and (width == 1 or not len(array)):
        return array.reshape(-1, width)
    if array.ndim != 2:
        raise InputError(f"{source}: expected shape (shots, {width}), but found {array.shape}. Reshape it.")
    if array.shape[1] == width:
        if len(array) == width and width > _LARGEST_QUIET_SQUARE and not bit_packed:
            warnings.warn(f"{source}: the array is square, and was read as a shot per row.", DemfitWarning, 2)
        return array
    if bit_packed:
        cure = layout.cure(fits_appended=array.shape[1] == (layout.bits + layout.observables + 7) // 8)
        raise InputError(
            f"{source}: expected {width} bytes a shot for {layout.expected()}, but found {array.shape[1]}. {cure}"
        )
    if len(array) == width:
        return array.T
    looks_packed = array.dtype == np.uint8 and array.shape[1] == layout.stored_bytes
    hint = " If the bytes are packed, pass bit_packed=True." if looks_packed else ""
    raise InputError(f"{source}: its shape is {array.shape}: {layout.wrong_width(array.shape[1])}{hint}")


def slices(array: NDArray[Any], layout: Layout) -> Iterator[NDArray[Any]]:
    for start in range(0, len(array), layout.chunk_shots):
        yield array[start : start + layout.chunk_shots]


def pack_blocks(
    blocks: Iterable[NDArray[Any]], layout: Layout, source: object, *, bit_packed: bool
) -> Iterator[Packed]:
    """Packed chunks from blocks of values, or from blocks that are `bit_packed` already and only need checking."""
    if not bit_packed:
        yield from pack_values(blocks, layout, source)
        return
    for block in blocks:
        if block.dtype != np.uint8:
            raise InputError(f"{source}: packed shots must be uint8, not {block.dtype}. Drop bit_packed=True.")
        check_padding(block, layout, source)
        yield block
