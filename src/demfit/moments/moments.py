"""Moments of detection events, from counts or exactly from a model, with their sampling noise.

The moment of a set B of detectors is the mean over shots

    m(B) = < product over d in B of (1 - 2 x_d) > = 1 - 2 (shots in which an odd number of B fired) / shots,

where x_d is 1 if detector d fired, and else 0.
"""

from __future__ import annotations

import math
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

_ROWS_PER_THREAD = 8192  # Fewer are not worth a thread.
_LARGEST_LOG_BIAS = 1 / 8  # The bias is a first-order term. It reaches this where m is two standard errors from 0.


@dataclass(frozen=True)
class Moments:
    """The moment of each subset of a plan. The arrays are read-only.

    Attributes:
        mean: Shape (subsets,), m.
        noise: Shape (subsets, lanes + 1), the noise of -ln|m|, as `uncertain` defines it.
        shots: Infinite for exact moments, which have no lanes.
    """

    mean: Floats
    noise: Floats
    shots: float

    def __post_init__(self) -> None:
        self.mean.setflags(write=False)
        self.noise.setflags(write=False)

    @staticmethod
    def exact(mean: Floats) -> Moments:
        """Moments without sampling noise."""
        return Moments(mean, np.zeros((len(mean), 1)), math.inf)


def lane_sizes(shots: int) -> Ints:
    """Shape (LANES,), the number of shots in each lane."""
    return (shots + LANES - 1 - np.arange(LANES)) // LANES


def degrees_of_freedom(shots: float) -> float:
    """Of Student's t, for a value over an error bar that is measured from the lanes."""
    return max(min(shots, LANES) - 1, 1)


@kernel
def _fill(
    odd: Ints, lane_share: Floats, shots: int, scale: float, mean: Floats, noise: Floats, start: int, stop: int
) -> None:
    """Writes the rows `start` to `stop` of `mean` and `noise`, by the equations of `from_counts`."""
    for row in range(start, stop):
        total = 0
        for lane in range(LANES):
            total += odd[row, lane]
        mean[row] = (shots - 2 * total) / shots
        factor = 2 * scale / mean[row] if mean[row] != 0 else 0.0
        for lane in range(LANES):
            noise[row, lane] = (odd[row, lane] - total * lane_share[lane]) * factor
        noise[row, LANES] = 0


def from_counts(odd: Ints, shots: int) -> Moments:
    """The moments, from the shots of odd parity in each lane. `odd` has shape (subsets, LANES).

    With k_l of the n_l shots of lane l odd, and K of all N,

        m = 1 - 2 K / N,    noise_l = (2 / m) (k_l - K n_l / N) / sqrt(N^2 - sum of n_l^2).

    The root is N with Bessel's correction, which makes the variance unbiased.
    """
    sizes = lane_sizes(shots).astype(np.float64)
    lane_share = sizes / shots
    scale = max(float(shots) ** 2 - float(sizes @ sizes), 1.0) ** -0.5
    mean = np.empty(len(odd))
    noise = np.empty((len(odd), LANES + 1))

    def fill(start: int, stop: int) -> None:
        _fill(odd, lane_share, shots, scale, mean, noise, start, stop)

    in_parallel(fill, len(odd), grain=_ROWS_PER_THREAD)
    return Moments(mean, noise, shots)


def from_tally(tally: Tally) -> Moments:
    """The moments of a tally that was counted by lane."""
    return from_counts(tally.odd, tally.shots)


def within_blocks(blocks: Iterable[Moments]) -> Moments | None:
    """Averages ln m over blocks of shots, in place of m. None if there are no blocks.

    A block is a run of consecutive shots. It is not a lane: each block has its own 64 interleaved lanes.

    Rates that change between blocks then add no correlation, because each block obeys the formula
    by itself. The logarithm's bias in a block of n shots, -(1 - m^2) / (2 n m^2), is taken out.
    A moment that is zero in some block, or changes its sign, becomes zero.
    """
    shots: float = 0
    log_sum = np.zeros(1)
    sign_sum = np.zeros(1)
    noise_sum = np.zeros((1, 1))
    for block in blocks:
        square = np.where(block.mean != 0, block.mean**2, np.nan)
        bias = np.minimum((1 - square) / (2 * block.shots * square), _LARGEST_LOG_BIAS)
        log_sum = log_sum + block.shots * (np.log(square) / 2 + bias)
        sign_sum = sign_sum + block.shots * np.sign(block.mean)
        noise_sum = noise_sum + block.shots * block.noise
        shots += block.shots
    if not shots:
        return None
    has_one_sign = np.abs(sign_sum) == shots
    mean = np.where(has_one_sign, np.sign(sign_sum) * np.exp(log_sum / shots), 0.0)
    return Moments(mean, noise_sum / shots, shots)


def exact_means(tables: Sequence[ErrorTable], rows: Rows) -> Floats:
    """The moments of the detector sets `rows` in an even mixture of error models.

    In one model, m(B) is the product of 1 - 2p over the errors that flip an odd part of B.
    """
    num_detectors = max(int(rows.max(initial=0)) + 1, *(table.num_detectors for table in tables))
    members = sig.incidence(rows, num_detectors)
    total = np.zeros(len(rows))
    for table in tables:
        flips_parity = members @ sig.incidence(table.signatures, num_detectors).T
        flips_parity.data %= 2
        negative_factors = flips_parity @ np.where(table.p > 0.5, 1, 0)
        sign = np.where(negative_factors % 2 == 1, -1, 1)
        attenuation = sig.attenuation(np.minimum(table.p, 1 - table.p))
        total += sign * np.exp(-(flips_parity @ attenuation))
    return total / len(tables)
