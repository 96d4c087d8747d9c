"""The probability of each pattern of events in a window, with its derivatives. These are the compiled loops.

Errors multiply the moments, so with a(M) the total attenuation of the signatures that have the mask M,

    m(B) = exp(-sum of a(M) over the masks M that share an odd number of detectors with B)
    P(x) = 2^-k * sum over B of (-1)^|x & B| m(B)
    dP(x) / da(M) = (P(x xor M) - P(x)) / 2

for a window of k detectors. The first two sums are Walsh-Hadamard transforms. The child is the highest bit of a
pattern, so the first half of a table has it silent, and the second half has it fire.
"""

import numpy as np

from demfit.support.arrays import Floats, Ints, Packed
from demfit.support.kernels import inner_kernel, kernel

FLOOR = 1e-15
"""Added to every P(x). It is above the rounding of the transform, and keeps a pattern that is ruled out finite."""

_SPREAD = np.array([sum((byte >> bit & 1) << 8 * bit for bit in range(8)) for byte in range(256)], np.uint64)


@inner_kernel
def _transform(table: Floats) -> None:
    """The Walsh-Hadamard transform in place, without its factor. SciPy has only the dense matrix of it."""
    for start in range(0, len(table), 8):  # Three stages at once, since their butterflies are too short for vectors.
        t = table[start : start + 8]
        a, b, c, d = t[0] + t[1], t[0] - t[1], t[2] + t[3], t[2] - t[3]
        e, f, g, h = t[4] + t[5], t[4] - t[5], t[6] + t[7], t[6] - t[7]
        a, b, c, d, e, f, g, h = a + c, b + d, a - c, b - d, e + g, f + h, e - g, f - h
        t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7] = a + e, b + f, c + g, d + h, a - e, b - f, c - g, d - h
    half = 8
    while half < len(table):
        for start in range(0, len(table), 2 * half):
            low, high = table[start : start + half], table[start + half : start + 2 * half]
            for k in range(half):
                low[k], high[k] = low[k] + high[k], low[k] - high[k]
        half *= 2


@kernel
def log_moments(masks: Ints, attenuations: Floats, table: Floats) -> None:
    """Fills `table` with ln m(B)."""
    table[:] = 0
    for k in range(len(masks)):
        table[masks[k]] = attenuations[k] / 2
    _transform(table)
    table -= table[0]


@inner_kernel
def _probabilities(moments: Floats) -> Floats:
    table = moments / len(moments)
    _transform(table)
    for x in range(len(table)):
        table[x] = max(table[x], 0.0) + FLOOR
    return table


@kernel
def probabilities(moments: Floats) -> Floats:
    """P(x), from the table of m(B)."""
    return _probabilities(moments)


def table_of_moments(masks: Ints, attenuations: Floats, detectors: int) -> Floats:
    """m(B), for every subset of a window with so many detectors."""
    table = np.empty(1 << detectors)
    log_moments(masks, attenuations, table)
    return np.exp(table, out=table)


@kernel
def conditional_likelihood(moments: Floats, masks: Ints, counts: Ints, slopes: Floats) -> float:
    """The sum over the shots of ln P(child | parents). Its derivative by each a(M) goes into `slopes`.

    With r(x) = n(x) / P(x) - n(parents) / P(parents), that is half of the sum over x of r(x) P(x xor M): a
    convolution, which two more transforms give for all masks at once.
    """
    table = _probabilities(moments)
    half = len(table) // 2
    total = 0.0
    for x in range(half):
        silent, fired = counts[x], counts[half + x]
        p_silent, p_fired = table[x], table[half + x]
        p_parents = p_silent + p_fired
        if silent:
            total += silent * np.log(p_silent / p_parents)
        if fired:
            total += fired * np.log(p_fired / p_parents)
        table[x] = silent / p_silent - (silent + fired) / p_parents
        table[half + x] = fired / p_fired - (silent + fired) / p_parents
    _transform(table)
    table *= moments
    _transform(table)
    for k in range(len(masks)):
        slopes[k] = table[masks[k]] / (2 * len(table))
    return total


@kernel
def scores(table: Floats, masks: Ints, first: int, out: Floats) -> None:
    """How the child's log-odds change with each a(M), times the root of the information that a shot has on them.

    `out` is float32 of shape (masks, patterns of the parents), for the patterns from `first` on:

        out(M, x) = sqrt(P0 P1 / (P0 + P1)) * (P(x1 xor M) / P1 - P(x0 xor M) / P0) / 2

    where x0 and x1 have the child silent and fired. Its product with its own transpose is the Fisher matrix.
    """
    half = len(table) // 2
    count = out.shape[1]
    on_silent, on_fired = np.empty(count, np.float32), np.empty(count, np.float32)
    for k in range(count):
        p_silent, p_fired = table[first + k], table[half + first + k]
        root = np.sqrt(p_silent * p_fired / (p_silent + p_fired)) / 2
        on_silent[k], on_fired[k] = root / p_silent, root / p_fired
    for row in range(len(masks)):
        mask = np.uint64(masks[row] ^ first)
        for k in range(count):
            x = np.uint64(k) ^ mask
            out[row, k] = on_fired[k] * table[x ^ np.uint64(half)] - on_silent[k] * table[x]


@kernel
def read_patterns(events: Packed, detectors: Ints, patterns: Ints) -> None:
    """Each shot's pattern in a window, as uint32. `events` has a row of packed bits for each detector."""
    patterns[:] = 0
    for lowest in range(0, len(detectors), 8):
        plane = np.zeros(events.shape[1], np.uint64)  # A byte for each shot, with eight of the window's detectors.
        for bit in range(lowest, min(lowest + 8, len(detectors))):
            if detectors[bit] >= 0:
                row, shift = events[detectors[bit]], np.uint64(bit - lowest)
                for byte in range(len(row)):
                    plane[byte] |= _SPREAD[row[byte]] << shift
        of_shot = plane.view(np.uint8)
        for shot in range(len(patterns)):
            patterns[shot] |= np.uint32(of_shot[shot]) << np.uint32(lowest)


@kernel
def count_patterns(patterns: Ints, counts: Ints) -> None:
    for pattern in patterns:
        counts[pattern] += 1


@kernel
def sum_residuals(patterns: Ints, table: Floats, sums: Floats) -> None:
    """For each pattern of the parents and each subsample: the child's events less those expected, for `scores`."""
    half = len(table) // 2
    residual = np.empty(len(table), np.float32)
    for x in range(half):
        p_silent, p_fired = table[x], table[half + x]
        unit = np.sqrt(p_silent * p_fired * (p_silent + p_fired))
        residual[x], residual[half + x] = -p_fired / unit, p_silent / unit
    sums[:] = 0
    for subsample in range(len(sums)):
        for pattern in patterns[subsample * len(patterns) // len(sums) : (subsample + 1) * len(patterns) // len(sums)]:
            sums[subsample, pattern & (half - 1)] += residual[pattern]
