"""From a stream of shots to parity counts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from demfit.dem.signatures import Rows
from demfit.moments.lattice import Signs, SubsetLists
from demfit.support.arrays import Floats, Ints, Keys, Packed
from demfit.support.errors import InputError, option
from demfit.support.kernels import in_parallel, kernel, light_kernel, popcount
from demfit.support.progress import progress

# --- Detector-major bits, in which a parity over detectors is an XOR of rows.
#
# Shot i goes to subsample i mod 64. A tile holds 4,096 shots, as one 64-bit word per detector and subsample,
# so that every loop runs over 64 adjacent words and the compiler can vectorize it.


SUBSAMPLES = 64
TILE = 64 * SUBSAMPLES
# A thread pays off from about this much work, in 64-bit words.
_WORDS_TO_TRANSPOSE = 32 * TILE
_WORDS_TO_COUNT = 400_000

SubsampleCounts = NDArray[np.uint16]

# Places in a set. numba would compile `_member` once more for each plain integer that it is called with.
_FIRST, _SECOND, _THIRD, _FOURTH, _FIFTH = np.arange(5, dtype=np.int64)


@kernel
def _transpose(words: Keys, bits: Keys, start: int, stop: int) -> None:
    """Sets bit k of bits[d, 64 tile + subsample] to detector d of shot 4096 tile + 64 k + subsample.

    64 detectors of the 64 shots of one subsample are a square of bits. It is transposed by the recurrence

        [[A, B], [C, D]]^T = [[A^T, C^T], [B^T, D^T]],

    which swaps the blocks B and C of size 32, then those of size 16 inside each block, and so on to
    size 1. The innermost loop does so for all 64 subsamples at once.
    """
    square = np.empty(TILE, np.uint64)
    for tile in range(start, stop):
        for column in range(words.shape[1]):
            for shot in range(TILE):
                square[shot] = words[tile * TILE + shot, column]
            step = 32
            mask = np.uint64(0xFFFFFFFF)  # The lower half of every group of 2 * step bits.
            while step:
                shift = np.uint64(step)
                for base in range(0, TILE, 2 * step * SUBSAMPLES):
                    low = square[base : base + step * SUBSAMPLES]
                    high = square[base + step * SUBSAMPLES : base + 2 * step * SUBSAMPLES]
                    for i in range(step * SUBSAMPLES):
                        swap = ((low[i] >> shift) ^ high[i]) & mask
                        high[i] ^= swap
                        low[i] ^= swap << shift
                step >>= 1
                mask ^= mask << np.uint64(step)
            for row in range(64):
                target = bits[64 * column + row, tile * SUBSAMPLES :]
                source = square[row * SUBSAMPLES :]
                for subsample in range(SUBSAMPLES):
                    target[subsample] = source[subsample]


def transpose(packed: Packed, first_subsample: int = 0) -> Keys:
    """Shape (rows, words): a row per detector, then rows of zeros, so that row -1 is all zero.

    The first shot goes to `first_subsample`, so that a chunk can go on where the last one ended.
    """
    tiles = (first_subsample + len(packed) + TILE - 1) // TILE
    columns = (packed.shape[1] + 7) // 8  # Words of 64 detectors.
    padded = np.zeros((tiles * TILE, 8 * columns), np.uint8)
    padded[first_subsample : first_subsample + len(packed), : packed.shape[1]] = packed
    bits = np.empty((64 * columns + 1, tiles * SUBSAMPLES), np.uint64)
    bits[-1] = 0
    words = padded.view(np.uint64)
    grain = 1 + _WORDS_TO_TRANSPOSE // (columns * TILE)
    in_parallel(lambda start, stop: _transpose(words, bits, start, stop), tiles, grain=grain)
    return bits


@light_kernel
def _member(rows: Ints, index: int, place: np.int64) -> int:
    """A set's detector at that place, or -1 beyond its last. Row -1 of the bits is zero, and changes no parity."""
    return int(rows[index, place]) if place < rows.shape[1] else -1


@light_kernel
def _fold(bits: Keys, rows: Ints, index: int, rest: Keys) -> bool:
    """If a set has over four detectors, writes the XOR of their bits from the fourth on to `rest`, and says so."""
    k = _FIFTH
    while _member(rows, index, k) >= 0:
        e = bits[_member(rows, index, k)]
        f = bits[_member(rows, index, k + 1)]
        g = bits[_member(rows, index, k + 2)]
        if k == _FIFTH:
            d = bits[rows[index, _FOURTH]]
            for i in range(len(rest)):
                rest[i] = d[i] ^ e[i] ^ f[i] ^ g[i]
        else:
            for i in range(len(rest)):
                rest[i] ^= e[i] ^ f[i] ^ g[i]
        k += 3
    return bool(k > _FIFTH)


@kernel
def _count_totals(bits: Keys, rows: Ints, counts: Ints, start: int, stop: int) -> None:
    """counts[s] += sum over the words i of popcount(XOR over the detectors d of set s of bits[d, i])."""
    rest = np.empty(bits.shape[1], np.uint64)
    for index in range(start, stop):
        a = bits[_member(rows, index, _FIRST)]
        b = bits[_member(rows, index, _SECOND)]
        c = bits[_member(rows, index, _THIRD)]
        d = rest if _fold(bits, rows, index, rest) else bits[_member(rows, index, _FOURTH)]
        odd = np.uint64(0)
        for i in range(len(rest)):
            odd += popcount(a[i] ^ b[i] ^ c[i] ^ d[i])
        counts[index] += np.int64(odd)


@kernel
def _count_subsamples(bits: Keys, rows: Ints, counts: SubsampleCounts, start: int, stop: int) -> None:
    """The same for counts[s, subsample], over that subsample's words."""
    rest = np.empty(bits.shape[1], np.uint64)
    total = np.empty(SUBSAMPLES, np.uint64)
    for index in range(start, stop):
        a = bits[_member(rows, index, _FIRST)]
        b = bits[_member(rows, index, _SECOND)]
        c = bits[_member(rows, index, _THIRD)]
        d = rest if _fold(bits, rows, index, rest) else bits[_member(rows, index, _FOURTH)]
        total[:] = 0
        for base in range(0, len(rest), SUBSAMPLES):
            for subsample in range(SUBSAMPLES):
                # An unsigned index spares numba's check for a negative one, which would prevent vectorizing.
                i = np.uint64(base + subsample)
                total[subsample] += popcount(a[i] ^ b[i] ^ c[i] ^ d[i])
        for subsample in range(SUBSAMPLES):
            counts[index, subsample] += np.uint16(total[subsample])


def count_odd(bits: Keys, rows: Ints, counts: Ints | SubsampleCounts) -> None:
    """Adds, for each row, the shots in which an odd number of its detectors fired.

    `rows` is int32. `counts` is int64 of shape (rows,) for totals, or uint16 of shape (rows, SUBSAMPLES) to keep the
    subsamples apart. The caller sees to it that those don't overflow.
    """
    add: Callable[..., None] = _count_totals if counts.ndim == 1 else _count_subsamples
    grain = 1 + _WORDS_TO_COUNT // max(bits.shape[1], 1)
    in_parallel(lambda start, stop: add(bits, rows, counts, start, stop), len(rows), grain=grain)


# --- From a stream of shots to parity counts.


_HALF_RANGE = 2**15 - 1  # Twice this fits in 16 bits.
_WORDS_AT_ONCE = 64 * SUBSAMPLES  # More than a chunk of shots has.
_SETS_AT_ONCE = 4096


@kernel
def _sum_counts(
    base: Ints,
    excess: SubsampleCounts,
    offsets: Ints,
    sets: Ints,
    signs: Signs,
    divisor: Floats,
    sums: Floats,
    start: int,
    stop: int,
) -> None:
    """Adds the rows `start` to `stop` of `Tally.weighted_sums`. `base` has one column, or all subsamples."""
    for index in range(start, stop):
        for k in range(offsets[index], offsets[index + 1]):
            row = sets[k]
            scale = signs[row] / divisor[row] if divisor[row] != 0 else 0.0
            if base.shape[1] == 1:
                shared = float(base[row, 0])
                for subsample in range(SUBSAMPLES):
                    sums[index, subsample] += scale * (shared + excess[row, subsample])
            else:
                for subsample in range(SUBSAMPLES):
                    sums[index, subsample] += scale * (base[row, subsample] + excess[row, subsample])


class Tally:
    """For each of some detector sets, the number of shots in which an odd number of its detectors fired.

    Heavy signatures have millions of subsets, so a subsample's count is held in two parts: an int64 that all subsamples
    of the set share, and the subsample's own excess in 16 bits. Subsamples stay that close for 10^9 shots and more. If
    they drift further apart, as under a setting that alternates from shot to shot, each gets an int64 of its own.

    Args:
        rows: The detector sets.
        by_subsample: Whether to count each subsample apart, which error bars need. Totals take 1/17 of the memory.

    Attributes:
        shots: How many shots were counted.

    >>> tally = Tally(np.array([[0, -1], [0, 1]]))
    >>> tally.add(np.array([[0b01], [0b11], [0b10]], np.uint8))
    >>> tally.totals.tolist(), tally.shots
    ([2, 2], 3)
    """

    def __init__(self, rows: Rows, *, by_subsample: bool = True) -> None:
        self._rows = np.require(rows, np.int32, ["C_CONTIGUOUS", "WRITEABLE"])
        self._by_subsample = by_subsample
        self._base = np.zeros((len(rows), 1), np.int64)
        self._excess = np.zeros((len(rows), SUBSAMPLES if by_subsample else 1), np.uint16)
        self._added_per_subsample = 0  # The most that any excess has grown since it was last within _HALF_RANGE.
        self.shots = 0

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, sets: Ints | slice) -> Ints:
        """Those rows of `odd`."""
        return np.asarray(self._base[sets] + self._excess[sets])

    @property
    def odd(self) -> Ints:
        """int64 of shape (sets, SUBSAMPLES), or (sets, 1) without subsamples.

        It is a new array: of a large tally, take parts.
        """
        return self[:]

    def weighted_sums(self, lists: SubsetLists, signs: Signs, divisor: Floats) -> Floats:
        """Shape (lists, SUBSAMPLES): each list's sum of signs[s] * odd[s] / divisor[s]. A divisor of 0 adds nothing."""
        sums = np.zeros((len(lists.offsets) - 1, SUBSAMPLES))
        work = partial(_sum_counts, self._base, self._excess, *lists, signs, divisor, sums)
        in_parallel(work, len(sums), grain=_SETS_AT_ONCE)
        return sums

    @property
    def totals(self) -> Ints:
        """Shape (sets,), the counts of all subsamples together."""
        if not self._by_subsample:
            return self._base[:, 0].copy()
        subsamples_per_base = SUBSAMPLES // self._base.shape[1]
        return np.asarray(
            subsamples_per_base * self._base.sum(axis=1) + np.einsum("ij->i", self._excess, dtype=np.uint32)
        )

    def add(self, packed: Packed) -> None:
        """Counts the next shots, which have shape (shots, ceil(detectors / 8))."""
        self.add_transposed(transpose(packed, self.shots % SUBSAMPLES), len(packed))

    def add_transposed(self, bits: Keys, shots: int) -> None:
        """Counts the next shots from `transpose(packed, self.shots % SUBSAMPLES)`, which several tallies can share."""
        self.shots += shots
        if not self._by_subsample:
            count_odd(bits, self._rows, self._base[:, 0])
            return
        for first in range(0, bits.shape[1], _WORDS_AT_ONCE):
            words = np.ascontiguousarray(bits[:, first : first + _WORDS_AT_ONCE])
            per_subsample = words.shape[1]  # Each word has 64 shots, and each subsample one word in 64.
            if self._added_per_subsample + per_subsample > _HALF_RANGE:
                for sets in batches(len(self)):
                    self._store(sets, self[sets])
                self._added_per_subsample = 0
            count_odd(words, self._rows, self._excess)
            self._added_per_subsample += per_subsample

    def extend(self, odd: Tally | Ints, shots: int, order: Ints | None = None) -> None:
        """Adds counts by subsample that were made apart, as if their shots came after these.

        They are of the same sets. If those stand in another `order`, it gives the row of `odd` for each set here.
        """
        for sets in batches(len(self)):
            added = odd[sets if order is None else order[sets]].astype(np.int64, copy=False)
            self._store(sets, self[sets] + np.roll(added, self.shots % SUBSAMPLES, axis=1))
        self._added_per_subsample = 0
        self.shots += shots

    def _store(self, sets: slice, odd: Ints) -> None:
        """Sets those rows of `odd`, with no excess above _HALF_RANGE."""
        lowest = odd.min(axis=1, keepdims=True)
        if self._base.shape[1] == 1 and (odd - lowest).max() > _HALF_RANGE:
            self._base = np.repeat(self._base, SUBSAMPLES, axis=1)
        self._base[sets] = lowest if self._base.shape[1] == 1 else odd
        self._excess[sets] = odd - self._base[sets]


def batches(sets: int) -> Iterator[slice]:
    """Slices that cover so many sets, each small enough for arrays with all its subsamples to stay in the cache."""
    for start in range(0, sets, _SETS_AT_ONCE):
        yield slice(start, start + _SETS_AT_ONCE)


def count(rows: Rows, stream: Iterable[Packed], *, by_subsample: bool = True) -> Tally:
    """The tally of the detector sets `rows` over a stream of shots. It shows its progress."""
    tally = Tally(rows, by_subsample=by_subsample)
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
