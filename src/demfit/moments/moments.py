"""Moments of detection events, from counts, with their sampling noise.

The moment of a set B of detectors is the mean over shots

    m(B) = < product over d in B of (1 - 2 x_d) > = 1 - 2 (shots in which an odd number of B fired) / shots,

where x_d is 1 if detector d fired, and else 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from demfit.moments.counting import Tally
from demfit.moments.lattice import Signs, SubsetLists
from demfit.shots.transposed import LANES
from demfit.support.arrays import Floats, Ints
from demfit.support.kernels import kernel

_SUBSETS_AT_ONCE = 1 << 14  # Their noise takes 8 MB.
_LARGEST_LOG_BIAS = 1 / 8  # The bias is a first-order term. It reaches this where m is two standard errors from 0.

StoredNoise = NDArray[np.float32]  # Seven digits are plenty for an error bar, at half the memory.


@dataclass(frozen=True)
class Moments:
    """The moment of each subset of a plan.

    The noise of all subsets would be by far the largest array of a fit. Only sums of it are needed, and those are
    made straight from the counts.

    Attributes:
        mean: Shape (subsets,), m. It is read-only.
        summed_noise: For lists of subsets and a sign for each subset B, the noise of each list's sum of
            -sign(B) ln|m(B)|. It has shape (lists, lanes), and `uncertain` defines it.
        shots: Infinite for exact moments, which have no lanes.
    """

    mean: Floats
    summed_noise: Callable[[SubsetLists, Signs], Floats]
    shots: float

    def __post_init__(self) -> None:
        self.mean.setflags(write=False)

    def noise_of(self, sets: Ints) -> Floats:
        """Shape (sets, lanes): the noise of -ln|m| for each of these by itself."""
        each_alone = SubsetLists(np.arange(len(sets) + 1), sets.astype(np.int32))
        return self.summed_noise(each_alone, np.ones(len(self.mean), np.int8))

    @staticmethod
    def exact(mean: Floats) -> Moments:
        """Moments without sampling noise."""
        return Moments(mean, lambda lists, _signs: np.zeros((len(lists.offsets) - 1, 0)), math.inf)


def lane_sizes(shots: int) -> Ints:
    """Shape (LANES,), the number of shots in each lane."""
    return (shots + LANES - 1 - np.arange(LANES)) // LANES


def degrees_of_freedom(shots: float) -> float:
    """Of Student's t, for a value over an error bar that is measured from the lanes."""
    return max(min(shots, LANES) - 1, 1)


def from_tally(tally: Tally) -> Moments:
    """The moments of a tally that was counted by lane. They read from it, so it must not change while they are in use.

    With k_l of the n_l shots of lane l odd, and K of all N,

        m = 1 - 2 K / N,    noise_l = (2 / m) (k_l - K n_l / N) / sqrt(N^2 - sum of n_l^2).

    The root is N with Bessel's correction, which makes the variance unbiased.
    """
    shots = tally.shots
    sizes = lane_sizes(shots).astype(np.float64)
    lane_share = sizes / shots
    scale = max(float(shots) ** 2 - float(sizes @ sizes), 1.0) ** -0.5
    mean = (shots - 2 * tally.totals) / shots

    def summed_noise(lists: SubsetLists, signs: Signs) -> Floats:
        by_lane = tally.weighted_sums(lists, signs, mean)
        by_lane -= by_lane.sum(axis=1, keepdims=True) * lane_share
        by_lane *= 2 * scale
        return by_lane

    return Moments(mean, summed_noise, shots)


@kernel
def _sum_rows(noise: StoredNoise, offsets: Ints, sets: Ints, signs: Signs, sums: Floats) -> None:
    """sums[i] += signs[s] * noise[s] for each set s of list i."""
    for index in range(len(sums)):
        for row in sets[offsets[index] : offsets[index + 1]]:
            for lane in range(LANES):
                sums[index, lane] += signs[row] * noise[row, lane]


def with_stored_noise(mean: Floats, noise: StoredNoise, shots: float) -> Moments:
    """Moments whose noise of -ln|m| is given, with shape (subsets, LANES)."""

    def summed_noise(lists: SubsetLists, signs: Signs) -> Floats:
        sums = np.zeros((len(lists.offsets) - 1, LANES))
        _sum_rows(noise, *lists, signs, sums)
        return sums

    return Moments(mean, summed_noise, shots)


def _add_noise(block: Moments, total: StoredNoise) -> None:
    """Adds the noise of each subset, times the block's shots."""
    for start in range(0, len(total), _SUBSETS_AT_ONCE):
        sets = np.arange(start, min(start + _SUBSETS_AT_ONCE, len(total)))
        total[sets] += block.shots * block.noise_of(sets)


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
    noise_sum = np.zeros((0, LANES), np.float32)
    for block in blocks:
        if not shots:
            noise_sum = np.zeros((len(block.mean), LANES), np.float32)
        square = np.where(block.mean != 0, block.mean**2, np.nan)
        bias = np.minimum((1 - square) / (2 * block.shots * square), _LARGEST_LOG_BIAS)
        log_sum = log_sum + block.shots * (np.log(square) / 2 + bias)
        sign_sum = sign_sum + block.shots * np.sign(block.mean)
        _add_noise(block, noise_sum)
        shots += block.shots
        del block  # The next one needs the room.
    if not shots:
        return None
    has_one_sign = np.abs(sign_sum) == shots
    mean = np.where(has_one_sign, np.sign(sign_sum) * np.exp(log_sum / shots), 0.0)
    noise_sum /= shots
    return with_stored_noise(mean, noise_sum, shots)
