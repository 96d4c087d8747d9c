"""Detector-major bits, in which a parity over detectors is an XOR of rows.

Shot i goes to lane i mod 64. A tile holds 4,096 shots, as one 64-bit word per detector and lane,
so that every loop runs over 64 adjacent words and the compiler can vectorize it.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from demfit.support.arrays import Ints, Keys, Packed
from demfit.support.kernels import in_parallel, kernel, light_kernel, popcount

LANES = 64
TILE = 64 * LANES
# A thread pays off from about this much work, in 64-bit words.
_WORDS_TO_TRANSPOSE = 32 * TILE
_WORDS_TO_COUNT = 400_000

LaneCounts = NDArray[np.uint16]

# Places in a set. numba would compile `_member` once more for each plain integer that it is called with.
_FIRST, _SECOND, _THIRD, _FOURTH, _FIFTH = np.arange(5, dtype=np.int64)


@kernel
def _transpose(words: Keys, bits: Keys, start: int, stop: int) -> None:
    """Sets bit k of bits[d, 64 tile + lane] to detector d of shot 4096 tile + 64 k + lane.

    64 detectors of the 64 shots of one lane are a square of bits. It is transposed by the recurrence

        [[A, B], [C, D]]^T = [[A^T, C^T], [B^T, D^T]],

    which swaps the blocks B and C of size 32, then those of size 16 inside each block, and so on to
    size 1. The innermost loop does so for all 64 lanes at once.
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
                for base in range(0, TILE, 2 * step * LANES):
                    low = square[base : base + step * LANES]
                    high = square[base + step * LANES : base + 2 * step * LANES]
                    for i in range(step * LANES):
                        swap = ((low[i] >> shift) ^ high[i]) & mask
                        high[i] ^= swap
                        low[i] ^= swap << shift
                step >>= 1
                mask ^= mask << np.uint64(step)
            for row in range(64):
                target = bits[64 * column + row, tile * LANES :]
                source = square[row * LANES :]
                for lane in range(LANES):
                    target[lane] = source[lane]


def transpose(packed: Packed, first_lane: int = 0) -> Keys:
    """Shape (rows, words): a row per detector, then rows of zeros, so that row -1 is all zero.

    The first shot goes to `first_lane`, so that a chunk can go on where the last one ended.
    """
    tiles = (first_lane + len(packed) + TILE - 1) // TILE
    columns = (packed.shape[1] + 7) // 8  # Words of 64 detectors.
    padded = np.zeros((tiles * TILE, 8 * columns), np.uint8)
    padded[first_lane : first_lane + len(packed), : packed.shape[1]] = packed
    bits = np.empty((64 * columns + 1, tiles * LANES), np.uint64)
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
def _count_lanes(bits: Keys, rows: Ints, counts: LaneCounts, start: int, stop: int) -> None:
    """The same for counts[s, lane], over that lane's words."""
    rest = np.empty(bits.shape[1], np.uint64)
    total = np.empty(LANES, np.uint64)
    for index in range(start, stop):
        a = bits[_member(rows, index, _FIRST)]
        b = bits[_member(rows, index, _SECOND)]
        c = bits[_member(rows, index, _THIRD)]
        d = rest if _fold(bits, rows, index, rest) else bits[_member(rows, index, _FOURTH)]
        total[:] = 0
        for base in range(0, len(rest), LANES):
            for lane in range(LANES):
                # An unsigned index spares numba's check for a negative one, which would prevent vectorizing.
                i = np.uint64(base + lane)
                total[lane] += popcount(a[i] ^ b[i] ^ c[i] ^ d[i])
        for lane in range(LANES):
            counts[index, lane] += np.uint16(total[lane])


def count_odd(bits: Keys, rows: Ints, counts: Ints | LaneCounts) -> None:
    """Adds, for each row, the shots in which an odd number of its detectors fired.

    `rows` is int32. `counts` is int64 of shape (rows,) for totals, or uint16 of shape (rows, LANES) to keep the
    lanes apart. The caller sees to it that those don't overflow.
    """
    add: Callable[..., None] = _count_totals if counts.ndim == 1 else _count_lanes
    grain = 1 + _WORDS_TO_COUNT // max(bits.shape[1], 1)
    in_parallel(lambda start, stop: add(bits, rows, counts, start, stop), len(rows), grain=grain)
