"""What a reader expects of each shot."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

from demfit.support.arrays import Packed
from demfit.support.errors import option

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
