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
from scipy import sparse

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.moments.counting import SUBSAMPLES, Tally
from demfit.moments.lattice import Signs, SubsetLists
from demfit.support.arrays import Bools, Floats, Ints, sum_by
from demfit.support.kernels import kernel

# --- Values that carry their sampling noise, subsample by subsample.
#
# Shot i belongs to subsample i mod 64, so the subsamples are independent. The *noise* of a value is a vector with each
# subsample's share in its error, scaled so that
#
#     variance(x) = sum over subsamples of noise(x)^2,    noise(x + c y) = noise(x) + c noise(y).
#
# A linear step therefore acts on the noise as on the value, and every variance includes all correlations,
# without a covariance matrix. One more column after the subsamples holds errors that don't come from sampling.


TINY = 1e-300
"""Keeps a denominator from being zero, and changes no other."""

SYSTEMATIC = -1
"""The column of the noise that is no subsample."""


def sum_of_squares(noise: Floats) -> Floats:
    """The variance that each row of noise stands for."""
    total: Floats = np.einsum("ij,ij->i", noise, noise)
    return total


def sum_noise(noise: Floats, factor: Floats, group: Ints) -> Floats:
    """The noise of each group's sum of `factor` times its values, which are the first `len(group)` of `noise`."""
    size = len(group)
    summing = sparse.csc_array((factor, group, np.arange(size + 1)), (int(group.max(initial=-1)) + 1, size))
    return np.asarray(summing @ noise[:size])


@dataclass(frozen=True)
class Uncertain:
    """An array of values with their noise.

    Attributes:
        value: Shape (n,).
        noise: Shape (n, subsamples + 1).

    >>> x = Uncertain(np.array([1.0, 2.0]), np.array([[3.0, 4.0], [3.0, 4.0]]))
    >>> x.variance.tolist(), (x[:1] - x[1:]).variance.tolist()  # The two errors are the same, and cancel.
    ([25.0, 25.0], [0.0])
    """

    value: Floats
    noise: Floats

    @property
    def variance(self) -> Floats:
        return sum_of_squares(self.noise)

    def sigmas(self, one_event: Floats | float) -> Floats:
        """Each value over its standard error, which includes one event's worth."""
        return np.asarray(self.value / np.sqrt(self.variance + one_event**2))

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Ints | Bools | slice) -> Uncertain:
        return Uncertain(self.value[index], self.noise[index])

    def __setitem__(self, index: Ints | Bools | slice, other: Uncertain) -> None:
        self.value[index] = other.value
        self.noise[index] = other.noise

    def __add__(self, other: Uncertain) -> Uncertain:
        return Uncertain(self.value + other.value, self.noise + other.noise)

    def __sub__(self, other: Uncertain) -> Uncertain:
        return Uncertain(self.value - other.value, self.noise - other.noise)

    def times(self, factor: Floats | float) -> Uncertain:
        """Multiplied by an exact number, or by one for each value."""
        return Uncertain(self.value * factor, self.noise * np.reshape(factor, (-1, 1)))

    def shifted(self, offset: Floats) -> Uncertain:
        """With an exact number added to each value."""
        return Uncertain(self.value + offset, self.noise)

    def zeroed(self, where: Bools) -> Uncertain:
        """A copy in which the marked values are exactly zero."""
        return Uncertain(np.where(where, 0.0, self.value), np.where(where[:, None], 0.0, self.noise))

    def mapped(self, matrix: sparse.csr_array) -> Uncertain:
        """The product `matrix @ self`."""
        return Uncertain(matrix @ self.value, matrix @ self.noise)

    def totals(self, group: Ints) -> Uncertain:
        """The sum in each group. `group` numbers them from 0, and has shape (n,)."""
        return Uncertain(sum_by(group, self.value), sum_noise(self.noise, np.ones(len(group)), group))


# --- Moments of detection events, from counts, with their sampling noise.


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
            -sign(B) ln|m(B)|. It has shape (lists, subsamples), and `uncertain` defines it.
        shots: Infinite for exact moments, which have no subsamples.
    """

    mean: Floats
    summed_noise: Callable[[SubsetLists, Signs], Floats]
    shots: float

    def __post_init__(self) -> None:
        self.mean.setflags(write=False)

    def noise_of(self, sets: Ints) -> Floats:
        """Shape (sets, subsamples): the noise of -ln|m| for each of these by itself."""
        each_alone = SubsetLists(np.arange(len(sets) + 1), sets.astype(np.int32))
        return self.summed_noise(each_alone, np.ones(len(self.mean), np.int8))

    @staticmethod
    def exact(mean: Floats) -> Moments:
        """Moments without sampling noise."""
        return Moments(mean, lambda lists, _signs: np.zeros((len(lists.offsets) - 1, 0)), math.inf)


def subsample_sizes(shots: int) -> Ints:
    """Shape (SUBSAMPLES,), the number of shots in each subsample."""
    return (shots + SUBSAMPLES - 1 - np.arange(SUBSAMPLES)) // SUBSAMPLES


def degrees_of_freedom(shots: float) -> float:
    """Of Student's t, for a value over an error bar that is measured from the subsamples."""
    return max(min(shots, SUBSAMPLES) - 1, 1)


def from_tally(tally: Tally) -> Moments:
    """The moments of a tally that was counted by subsample.

    They read from it, so it must not change while they are in use.
    With k_l of the n_l shots of subsample l odd, and K of all N,

        m = 1 - 2 K / N,    noise_l = (2 / m) (k_l - K n_l / N) / sqrt(N^2 - sum of n_l^2).

    The root is N with Bessel's correction, which makes the variance unbiased.
    """
    shots = tally.shots
    sizes = subsample_sizes(shots).astype(np.float64)
    subsample_share = sizes / shots
    scale = max(float(shots) ** 2 - float(sizes @ sizes), 1.0) ** -0.5
    mean = (shots - 2 * tally.totals) / shots

    def summed_noise(lists: SubsetLists, signs: Signs) -> Floats:
        by_subsample = tally.weighted_sums(lists, signs, mean)
        by_subsample -= by_subsample.sum(axis=1, keepdims=True) * subsample_share
        by_subsample *= 2 * scale
        return by_subsample

    return Moments(mean, summed_noise, shots)


@kernel
def _sum_rows(noise: StoredNoise, offsets: Ints, sets: Ints, signs: Signs, sums: Floats) -> None:
    """sums[i] += signs[s] * noise[s] for each set s of list i."""
    for index in range(len(sums)):
        for row in sets[offsets[index] : offsets[index + 1]]:
            for subsample in range(SUBSAMPLES):
                sums[index, subsample] += signs[row] * noise[row, subsample]


def with_stored_noise(mean: Floats, noise: StoredNoise, shots: float) -> Moments:
    """Moments whose noise of -ln|m| is given, with shape (subsets, SUBSAMPLES)."""

    def summed_noise(lists: SubsetLists, signs: Signs) -> Floats:
        sums = np.zeros((len(lists.offsets) - 1, SUBSAMPLES))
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

    A block is a run of consecutive shots. It is not a subsample: each block has its own 64 interleaved subsamples.

    Rates that change between blocks then add no correlation, because each block obeys the formula
    by itself. The logarithm's bias in a block of n shots, -(1 - m^2) / (2 n m^2), is taken out.
    A moment that is zero in some block, or changes its sign, becomes zero.
    """
    shots: float = 0
    log_sum = np.zeros(1)
    sign_sum = np.zeros(1)
    noise_sum = np.zeros((0, SUBSAMPLES), np.float32)
    for block in blocks:
        if not shots:
            noise_sum = np.zeros((len(block.mean), SUBSAMPLES), np.float32)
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


# --- The moments of a noisy circuit or an error model, for infinitely many shots.
#
# Channels are independent of each other. One that flips the parity of a set B with the probability P(B) gives
#
#     m(B) = product over the channels of (1 - 2 P(B)).
#
# In an error model, each error is a channel. In a circuit, P(B) may be the sum over errors that exclude each other.


_SETS_AT_ONCE = 1 << 14  # Each may meet a thousand errors.


def _product(rows: Rows, errors: Rows, p: Floats, channel: Ints) -> Floats:
    """m(B) for the sets `rows`, from errors with these probabilities and numbers of their channels."""
    size = int(max(rows.max(initial=0), errors.max(initial=0))) + 1
    flips = sig.incidence(errors, size).T.tocsr()
    in_channel = sparse.csr_matrix((p, (np.arange(len(p)), channel)), (len(p), int(channel.max(initial=0)) + 1))
    means = [np.zeros(0)]
    for start in range(0, len(rows), _SETS_AT_ONCE):
        is_odd = sig.incidence(rows[start : start + _SETS_AT_ONCE], size) @ flips
        is_odd.data %= 2
        flipping = is_odd @ in_channel
        # A last factor of 1 keeps `reduceat` within the array, and a set that nothing flips has the moment 1.
        products = np.multiply.reduceat(np.append(1 - 2 * flipping.data, 1.0), flipping.indptr[:-1])
        means.append(np.where(np.diff(flipping.indptr) > 0, products, 1.0))
    return np.concatenate(means)


def independent_means(signatures: Rows, p: Floats, rows: Rows) -> Floats:
    """m(B) for the detector sets `rows`, if each signature has one independent error."""
    happens = p > 0
    return _product(rows, signatures[happens], p[happens], np.arange(np.count_nonzero(happens)))


def exact_means(truth: Template, rows: Rows) -> Floats:
    """m(B) for the detector sets `rows`."""
    if truth.guessed:  # The circuit has no noise.
        return np.ones(len(rows))
    exclusive = truth.exclusive_errors
    table = truth.table if exclusive is None else exclusive.independent
    means = independent_means(table.signatures, table.p, rows)
    if exclusive is not None:
        means *= _product(rows, exclusive.detectors, exclusive.p, exclusive.channel)
    return means
