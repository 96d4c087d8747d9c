"""Values that carry their sampling noise, lane by lane.

Shot i belongs to lane i mod 64, so the lanes are independent. The *noise* of a value is a vector with each
lane's share in its error, scaled so that

    variance(x) = sum over lanes of noise(x)^2,    noise(x + c y) = noise(x) + c noise(y).

A linear step therefore acts on the noise as on the value, and every variance includes all correlations,
without a covariance matrix. One more column after the lanes holds errors that don't come from sampling.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from demfit.support.arrays import Bools, Floats, Ints, sum_by

TINY = 1e-300
"""Keeps a denominator from being zero, and changes no other."""

SYSTEMATIC = -1
"""The column of the noise that is no lane."""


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
        noise: Shape (n, lanes + 1).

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
