"""From a stream of shots to parity counts."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from demfit.circuits.template import Template
from demfit.dem.signatures import Rows
from demfit.shots import streams
from demfit.shots.layout import Layout
from demfit.shots.streams import Shots
from demfit.shots.transposed import LANES, count_odd, pad_rows, transpose
from demfit.support.arrays import Ints, Keys, Packed
from demfit.support.errors import InputError
from demfit.support.options import option
from demfit.support.progress import progress


def detector_chunks(template: Template, shots: Shots, bit_packed: bool, keep: Shots | None) -> Iterable[Packed]:
    """The kept shots' detection events, packed, in chunks of a size that suits counting."""
    layout = Layout(template.num_detectors, observables=template.num_observables)
    stream = streams.selected(streams.chunks(shots, layout, bit_packed=bit_packed), keep)
    return streams.rechunk(stream, layout.chunk_shots)


class Tally:
    """For each of some detector sets, the number of shots in which an odd number of its detectors fired.

    Args:
        rows: The detector sets.
        by_lane: Whether to count each lane apart, which error bars need. Totals take 1/64 of the memory.

    Attributes:
        odd: int64 of shape (sets, LANES), or (sets, 1) without lanes.
        shots: How many shots were counted.

    >>> tally = Tally(np.array([[0, -1], [0, 1]]))
    >>> tally.add(np.array([[0b01], [0b11], [0b10]], np.uint8))
    >>> tally.totals.tolist(), tally.shots
    ([2, 2], 3)
    """

    def __init__(self, rows: Rows, *, by_lane: bool = True) -> None:
        self._padded_rows = pad_rows(rows)
        self.odd: Ints = np.zeros((len(rows), LANES if by_lane else 1), np.int64)
        self.shots = 0

    @property
    def totals(self) -> Ints:
        """Shape (sets,), the counts of all lanes together."""
        return np.asarray(self.odd.sum(axis=1))

    def add(self, packed: Packed) -> None:
        """Counts the next shots, which have shape (shots, ceil(detectors / 8))."""
        self.add_transposed(transpose(packed, self.shots % LANES), len(packed))

    def add_transposed(self, bits: Keys, shots: int) -> None:
        """Counts the next shots from `transpose(packed, self.shots % LANES)`, which several tallies can share."""
        count_odd(bits, self._padded_rows, self.odd)
        self.shots += shots

    def extend(self, odd: Ints, shots: int) -> None:
        """Adds counts of the same sets that were made apart, as if their shots came after these."""
        self.odd += np.roll(odd, self.shots % LANES, axis=1)
        self.shots += shots


def count(rows: Rows, stream: Iterable[Packed], *, by_lane: bool = True) -> Tally:
    """The tally of the detector sets `rows` over a stream of shots. It shows its progress."""
    tally = Tally(rows, by_lane=by_lane)
    with progress("Counting shots") as advance:
        for packed in stream:
            tally.add(packed)
            advance(len(packed))
    return tally


def no_shots() -> InputError:
    """The error for an empty input."""
    return InputError(
        f"There are no shots to fit. Check the input, and that any mask ({option('keep')}) has a 1 for shots to keep."
    )
