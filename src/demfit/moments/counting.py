"""From a stream of shots to parity counts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from demfit.circuits.template import Template
from demfit.dem.signatures import Rows
from demfit.moments.lattice import Signs, SubsetLists
from demfit.shots import streams
from demfit.shots.experiment import Shots
from demfit.shots.layout import Layout
from demfit.shots.transposed import LANES, LaneCounts, count_odd, transpose
from demfit.support.arrays import Floats, Ints, Keys, Packed
from demfit.support.errors import InputError
from demfit.support.kernels import in_parallel, kernel
from demfit.support.options import option
from demfit.support.progress import progress

_HALF_RANGE = 2**15 - 1  # Twice this fits in 16 bits.
_WORDS_AT_ONCE = 64 * LANES  # More than a chunk of shots has.
_SETS_AT_ONCE = 4096


def detector_chunks(template: Template, shots: Shots, bit_packed: bool, keep: Shots | None) -> Iterable[Packed]:
    """The kept shots' detection events, packed, in chunks of a size that suits counting."""
    layout = Layout(template.num_detectors, observables=template.num_observables)
    stream = streams.selected(streams.chunks(shots, layout, bit_packed=bit_packed), keep)
    return streams.rechunk(stream, layout.chunk_shots)


@kernel
def _sum_counts(
    base: Ints,
    excess: LaneCounts,
    offsets: Ints,
    sets: Ints,
    signs: Signs,
    divisor: Floats,
    sums: Floats,
    start: int,
    stop: int,
) -> None:
    """Adds the rows `start` to `stop` of `Tally.weighted_sums`. `base` has one column, or all lanes."""
    for index in range(start, stop):
        for k in range(offsets[index], offsets[index + 1]):
            row = sets[k]
            scale = signs[row] / divisor[row] if divisor[row] != 0 else 0.0
            if base.shape[1] == 1:
                shared = float(base[row, 0])
                for lane in range(LANES):
                    sums[index, lane] += scale * (shared + excess[row, lane])
            else:
                for lane in range(LANES):
                    sums[index, lane] += scale * (base[row, lane] + excess[row, lane])


class Tally:
    """For each of some detector sets, the number of shots in which an odd number of its detectors fired.

    Heavy signatures have millions of subsets, so a lane's count is held in two parts: an int64 that all lanes of
    the set share, and the lane's own excess in 16 bits. Lanes stay that close for 10^9 shots and more. If they drift
    further apart, as under a setting that alternates from shot to shot, each gets an int64 of its own.

    Args:
        rows: The detector sets.
        by_lane: Whether to count each lane apart, which error bars need. Totals take 1/17 of the memory.

    Attributes:
        shots: How many shots were counted.

    >>> tally = Tally(np.array([[0, -1], [0, 1]]))
    >>> tally.add(np.array([[0b01], [0b11], [0b10]], np.uint8))
    >>> tally.totals.tolist(), tally.shots
    ([2, 2], 3)
    """

    def __init__(self, rows: Rows, *, by_lane: bool = True) -> None:
        self._rows = np.require(rows, np.int32, ["C_CONTIGUOUS", "WRITEABLE"])
        self._by_lane = by_lane
        self._base = np.zeros((len(rows), 1), np.int64)
        self._excess = np.zeros((len(rows), LANES if by_lane else 1), np.uint16)
        self._added_per_lane = 0  # The most that any excess has grown since it was last within _HALF_RANGE.
        self.shots = 0

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, sets: Ints | slice) -> Ints:
        """Those rows of `odd`."""
        return np.asarray(self._base[sets] + self._excess[sets])

    @property
    def odd(self) -> Ints:
        """int64 of shape (sets, LANES), or (sets, 1) without lanes. It is a new array: of a large tally, take parts."""
        return self[:]

    def weighted_sums(self, lists: SubsetLists, signs: Signs, divisor: Floats) -> Floats:
        """Shape (lists, LANES): each list's sum of signs[s] * odd[s] / divisor[s]. A divisor of 0 adds nothing."""
        sums = np.zeros((len(lists.offsets) - 1, LANES))
        work = partial(_sum_counts, self._base, self._excess, *lists, signs, divisor, sums)
        in_parallel(work, len(sums), grain=_SETS_AT_ONCE)
        return sums

    @property
    def totals(self) -> Ints:
        """Shape (sets,), the counts of all lanes together."""
        if not self._by_lane:
            return self._base[:, 0].copy()
        lanes_per_base = LANES // self._base.shape[1]
        return np.asarray(lanes_per_base * self._base.sum(axis=1) + np.einsum("ij->i", self._excess, dtype=np.uint32))

    def add(self, packed: Packed) -> None:
        """Counts the next shots, which have shape (shots, ceil(detectors / 8))."""
        self.add_transposed(transpose(packed, self.shots % LANES), len(packed))

    def add_transposed(self, bits: Keys, shots: int) -> None:
        """Counts the next shots from `transpose(packed, self.shots % LANES)`, which several tallies can share."""
        self.shots += shots
        if not self._by_lane:
            count_odd(bits, self._rows, self._base[:, 0])
            return
        for first in range(0, bits.shape[1], _WORDS_AT_ONCE):
            words = np.ascontiguousarray(bits[:, first : first + _WORDS_AT_ONCE])
            per_lane = words.shape[1]  # Each word has 64 shots, and each lane one word in 64.
            if self._added_per_lane + per_lane > _HALF_RANGE:
                for sets in batches(len(self)):
                    self._store(sets, self[sets])
                self._added_per_lane = 0
            count_odd(words, self._rows, self._excess)
            self._added_per_lane += per_lane

    def extend(self, odd: Tally | Ints, shots: int, order: Ints | None = None) -> None:
        """Adds counts by lane that were made apart, as if their shots came after these.

        They are of the same sets. If those stand in another `order`, it gives the row of `odd` for each set here.
        """
        for sets in batches(len(self)):
            added = odd[sets if order is None else order[sets]].astype(np.int64, copy=False)
            self._store(sets, self[sets] + np.roll(added, self.shots % LANES, axis=1))
        self._added_per_lane = 0
        self.shots += shots

    def _store(self, sets: slice, odd: Ints) -> None:
        """Sets those rows of `odd`, with no excess above _HALF_RANGE."""
        lowest = odd.min(axis=1, keepdims=True)
        if self._base.shape[1] == 1 and (odd - lowest).max() > _HALF_RANGE:
            self._base = np.repeat(self._base, LANES, axis=1)
        self._base[sets] = lowest if self._base.shape[1] == 1 else odd
        self._excess[sets] = odd - self._base[sets]


def batches(sets: int) -> Iterator[slice]:
    """Slices that cover so many sets, each small enough for arrays with all its lanes to stay in the cache."""
    for start in range(0, sets, _SETS_AT_ONCE):
        yield slice(start, start + _SETS_AT_ONCE)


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
