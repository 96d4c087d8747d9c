"""What a reader expects of each shot, and shots from arrays."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from demfit.support.arrays import Packed, pack
from demfit.support.errors import DemfitWarning, InputError, option

# --- The kinds of bits that a `dets` entry or a CSV column names.


class BitKind(Enum):
    """The value is the word that `Layout.what` and messages use. The first three are in stim's order."""

    MEASUREMENT = "measurements"
    DETECTOR = "detectors"
    OBSERVABLE = "observables"
    SWEEP = "sweep bits"
    MASK = "mask bits"

    @property
    def letter(self) -> str:
        """The prefix of its entries in stim's `dets` format, which writes any other bit as a measurement."""
        return {BitKind.DETECTOR: "D", BitKind.OBSERVABLE: "L"}.get(self, "M")


STIM_KINDS = (BitKind.MEASUREMENT, BitKind.DETECTOR, BitKind.OBSERVABLE)
KIND_HINT = 'Say which you want, as in read_shots(..., kind="observables").'


# --- What a reader expects of each shot.


_CHUNK_BITS = 1 << 25  # 4 MB when packed.
_TILE_SHOTS = 4096  # A chunk is whole tiles of the transposition.
_MOST_TILES = 32


def appended_hint() -> str:
    return f"If the observables follow the detectors, pass {option('appended_observables', True)}."


class RegisterChoice(NamedTuple):
    """Which part of a Qiskit result to read, as in `Measurements`."""

    registers: tuple[str, ...] | None = None
    pub: int | None = None


@dataclass(frozen=True)
class Layout:
    """The bits of one shot.

    Attributes:
        bits: How many are wanted.
        what: Their name in messages: "detectors", "observables", "measurements", ...
        observables: How many observables might follow the wanted bits.
        appended: Whether they do.
        any_kind: Whether the caller gave only a width, so that a file which names its bits decides their kind.
        choice: Where a Qiskit result has the bits.
    """

    bits: int
    what: str = "detectors"
    observables: int = 0
    appended: bool = False
    any_kind: bool = False
    choice: RegisterChoice = field(default_factory=RegisterChoice)

    @property
    def stored_bits(self) -> int:
        return self.bits + self.observables if self.appended else self.bits

    @property
    def stored_bytes(self) -> int:
        return (self.stored_bits + 7) // 8

    @property
    def chunk_shots(self) -> int:
        """The shots to handle at once."""
        tiles = _CHUNK_BITS // (_TILE_SHOTS * max(self.bits, 1))
        return _TILE_SHOTS * max(1, min(tiles, _MOST_TILES))

    def expected(self) -> str:
        extra = f" and {self.observables} observables" if self.appended else ""
        return f"{self.bits} {self.what}{extra}"

    def cure(self, *, fits_appended: bool) -> str:
        """What to do about shots of the wrong size. `fits_appended` says that observables would explain it."""
        if fits_appended and self.observables and not self.appended:
            return appended_hint()
        if self.appended:
            return "Check that the data is whole and from this circuit, and that observables really are appended."
        return "Check that the data is whole, in the stated format, and from this circuit."

    def wrong_width(self, found: int) -> str:
        cure = self.cure(fits_appended=found == self.bits + self.observables)
        return f"expected {self.expected()} a shot, but found {found} values. {cure}"

    def trim(self, packed: Packed) -> Packed:
        """Drops the appended observables."""
        if not self.appended:
            return packed
        wanted = packed[:, : (self.bits + 7) // 8].copy()
        padding_bits = -self.bits % 8
        wanted[:, -1] &= np.uint8(0xFF >> padding_bits)
        return wanted


class PackedShots:
    """Detection events that are checked and packed already, in the order of time. They can be read again and again.

    Attributes:
        reject: Whose leakage flags the runs were rejected on, if that is known.
        kept_fraction: The share of the runs that were kept, if that is known. It may be only once all are read.
    """

    reject: str | None = None
    kept_fraction: float | None = None

    def __init__(self, read: Callable[[], Iterable[Packed]]) -> None:
        self._read = read

    def __iter__(self) -> Iterator[Packed]:
        return iter(self._read())


# --- Shots from arrays: bools, 0 and 1, +1 and -1, or packed bytes.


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


_MOST_BYTES_IN_MEMORY = 1 << 23  # A spooled stream moves to a file beyond these 8 MB.


@contextmanager
def spooled(stream: Iterable[Packed]) -> Iterator[Callable[[], Iterator[Packed]]]:
    """Keeps a stream, in a temporary file if it is large. Yields a function that plays it again."""
    with tempfile.SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY) as store:
        shapes = []
        try:
            for packed in stream:
                if packed.size:
                    store.write(packed.tobytes())
                    shapes.append(packed.shape)
        except OSError as error:
            raise InputError(f"{tempfile.gettempdir()}: can't keep the shots here ({error}). Set TMPDIR.") from None

        def replay() -> Iterator[Packed]:
            store.seek(0)
            for shots, size in shapes:
                yield np.frombuffer(store.read(shots * size), np.uint8).reshape(shots, size)

        yield replay
