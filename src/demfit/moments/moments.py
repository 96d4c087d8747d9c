"""Moments of detection events, from counts or exactly from a model, with their sampling noise."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.dem.table import ErrorTable
from demfit.moments.counting import Tally
from demfit.shots.transposed import LANES
from demfit.support.arrays import Floats, Ints
from demfit.support.kernels import in_parallel, kernel


@dataclass(frozen=True)
class Moments:
    """The mean of the product of 1 - 2 * detector, for each subset of a plan.

    Attributes:
        mean: Shape (subsets,).
        noise: Shape (subsets, lanes + 1). Each lane's share in the error of -ln|mean|, scaled so
            that any linear combination of rows has its variance as its sum of squares. Lanes are
            independent sets of shots, so this carries every correlation between moments. The last
            column is zero. The formula overwrites this array.
        shots: Infinite for exact moments.
    """

    mean: Floats
    noise: Floats
    shots: float


def lane_sizes(shots: int) -> Ints:
    return (shots + LANES - 1 - np.arange(LANES)) // LANES


def degrees_of_freedom(shots: float) -> float:
    """Of Student's t, for a value over an error bar that is measured from the lanes."""
    return max(min(shots, LANES) - 1, 1)


@kernel
def _fill(
    odd: Ints, share: Floats, shots: int, scale: float, mean: Floats, noise: Floats, start: int, stop: int
) -> None:
    for row in range(start, stop):
        total = 0
        for lane in range(LANES):
            total += odd[row, lane]
        mean[row] = (shots - 2 * total) / shots
        factor = 2 * scale / mean[row] if mean[row] != 0 else 0.0
        for lane in range(LANES):
            noise[row, lane] = (odd[row, lane] - total * share[lane]) * factor
        noise[row, LANES] = 0


def from_counts(odd: Ints, shots: int) -> Moments:
    """`odd` has shape (subsets, LANES), and counts the shots of odd parity."""
    sizes = lane_sizes(shots).astype(np.float64)
    scale = max(float(shots) ** 2 - float(sizes @ sizes), 1.0) ** -0.5
    mean, noise = np.empty(len(odd)), np.empty((len(odd), LANES + 1))
    in_parallel(lambda a, b: _fill(odd, sizes / shots, shots, scale, mean, noise, a, b), len(odd), grain=8192)
    return Moments(mean, noise, shots)


def from_tally(tally: Tally) -> Moments:
    """The moments of a tally that was counted by lane."""
    return from_counts(tally.odd, tally.shots)


def within_blocks(blocks: Iterable[Moments]) -> Moments | None:
    """Averages ln m over blocks of shots, in place of m.

    Rates that change between blocks then add no correlation, because each block obeys the formula
    by itself. The logarithm's bias in a block of n shots, -(1 - m^2) / (2 n m^2), is taken out.
    """
    shots: float = 0
    logs, signs, noise = np.zeros(1), np.zeros(1), np.zeros((1, 1))
    for block in blocks:
        square = np.where(block.mean != 0, block.mean**2, np.nan)
        logs = logs + block.shots * np.log(square) / 2 + np.minimum((1 - square) / (2 * square), block.shots / 8)
        signs = signs + block.shots * np.sign(block.mean)
        noise = noise + block.shots * block.noise
        shots += block.shots
    if not shots:
        return None
    mean = np.where(np.abs(signs) == shots, np.sign(signs) * np.exp(logs / shots), 0.0)
    return Moments(mean, noise / shots, shots)


def exact_means(tables: Sequence[ErrorTable], rows: Rows) -> Floats:
    """The moments of an even mixture of error models.

    In one model, m(B) is the product of 1 - 2p over the errors that flip an odd part of B.
    """
    size = max(int(rows.max(initial=0)) + 1, *(table.num_detectors for table in tables))

    total = np.zeros(len(rows))
    for table in tables:
        odd = sig.incidence(rows, size) @ sig.incidence(table.signatures, size).T
        odd.data %= 2
        sign = 1 - 2 * (odd @ (table.p > 0.5).astype(np.int64) % 2)
        total += sign * np.exp(-(odd @ sig.attenuation(np.minimum(table.p, 1 - table.p))))
    return total / len(tables)
