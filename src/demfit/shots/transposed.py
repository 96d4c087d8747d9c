"""Detector-major bits, in which a parity over detectors is an XOR of rows.

Shot i goes to lane i mod 64. A tile holds 4,096 shots, as one 64-bit word per detector and lane,
so that every loop runs over 64 adjacent words and the compiler can vectorize it.
"""

import numpy as np

from demfit.support.arrays import Ints, Keys, Packed
from demfit.support.kernels import in_parallel, kernel, popcount

LANES = 64
TILE = 64 * LANES


@kernel
def _transpose(words: Keys, bits: Keys, start: int, stop: int) -> None:
    square = np.empty(TILE, np.uint64)
    for tile in range(start, stop):
        for column in range(words.shape[1]):
            for shot in range(TILE):
                square[shot] = words[tile * TILE + shot, column]
            step, mask = 32, np.uint64(0xFFFFFFFF)
            while step:  # Transposes 64 squares of 64 by 64 bits, by swapping ever smaller blocks.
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
                target, source = bits[64 * column + row, tile * LANES :], square[row * LANES :]
                for lane in range(LANES):
                    target[lane] = source[lane]


def transpose(packed: Packed, first_lane: int = 0) -> Keys:
    """Shape (rows, words): a row per detector, then rows of zeros, so that row -1 is all zero."""
    tiles, columns = -(-(first_lane + len(packed)) // TILE), -(-packed.shape[1] // 8)
    padded = np.zeros((tiles * TILE, 8 * columns), np.uint8)
    padded[first_lane : first_lane + len(packed), : packed.shape[1]] = packed
    bits = np.empty((64 * columns + 1, tiles * LANES), np.uint64)
    bits[-1] = 0
    words = padded.view(np.uint64)
    in_parallel(lambda start, stop: _transpose(words, bits, start, stop), tiles, grain=1 + 32 // columns)
    return bits


@kernel
def _count(bits: Keys, rows: Ints, counts: Ints, start: int, stop: int) -> None:
    size, width = bits.shape[1], rows.shape[1]
    rest = np.empty(size, np.uint64)
    total = np.empty(LANES, np.uint64)
    for index in range(start, stop):
        row = rows[index]
        a, b, c, d = bits[row[0]], bits[row[1]], bits[row[2]], bits[row[3]]
        for k in range(4, width, 3):
            if row[k] < 0:
                break
            e, f, g = bits[row[k]], bits[row[k + 1]], bits[row[k + 2]]
            if k == 4:
                for i in range(size):
                    rest[i] = d[i] ^ e[i] ^ f[i] ^ g[i]
            else:
                for i in range(size):
                    rest[i] ^= e[i] ^ f[i] ^ g[i]
            d = rest
        if counts.shape[1] == 1:
            odd = np.uint64(0)
            for i in range(size):
                odd += popcount(a[i] ^ b[i] ^ c[i] ^ d[i])
            counts[index, 0] += np.int64(odd)
            continue
        total[:] = 0
        for base in range(0, size, LANES):
            for lane in range(LANES):
                i = np.uint64(base + lane)  # type: ignore[assignment]
                total[lane] += popcount(a[i] ^ b[i] ^ c[i] ^ d[i])
        for lane in range(LANES):
            counts[index, lane] += np.int64(total[lane])


def pad_rows(rows: Ints) -> Ints:
    """Pads signatures to a width that `count_odd` takes: 4, 7, 10, ..."""
    width = max(4, rows.shape[1] + (1 - rows.shape[1]) % 3)
    padded = np.full((len(rows), width), -1, np.int32)
    padded[:, : rows.shape[1]] = rows
    return padded


def count_odd(bits: Keys, padded_rows: Ints, counts: Ints) -> None:
    """Adds, for each row, the shots in which an odd number of its detectors fired.

    `counts` is int64 of shape (rows, LANES) to keep the lanes apart, or (rows, 1) for totals.
    """
    grain = 1 + 400_000 // max(bits.shape[1], 1)
    in_parallel(lambda start, stop: _count(bits, padded_rows, counts, start, stop), len(padded_rows), grain=grain)
