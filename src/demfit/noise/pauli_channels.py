"""A Pauli channel as independent errors, and back.

A channel applies at most one Pauli, P with probability p(P). The same channel arises if each Pauli
happens independently, with attenuation a(P) = -ln(1 - 2 q(P)), provided that both have the same
eigenvalue for every Pauli Q:

    1 - 2 * sum of p(P) = exp(-sum of a(P)),    both sums over the P that anticommute with Q

Arrays hold a channel's 1, 3 or 15 Paulis in their last axis, in the order of `FaultTable.product_keys`.
"""

from functools import cache

import numpy as np

from demfit.support.arrays import Floats


@cache
def _anticommutes(size: int) -> Floats:
    """A 1 where the row's Pauli anticommutes with the column's, up to an order of the rows that changes nothing."""
    index = np.arange(1, size + 1)
    return np.asarray(np.bitwise_count(index[:, None] & index) % 2, np.float64)


def attenuations_of(probabilities: Floats) -> Floats:
    """The attenuation of each independent Pauli.

    >>> (-np.expm1(-attenuations_of(np.full(3, 0.1))) / 2).round(4).tolist()
    [0.1127, 0.1127, 0.1127]
    """
    matrix = _anticommutes(probabilities.shape[-1])
    return np.asarray(-np.log1p(-2 * probabilities @ matrix) @ np.linalg.inv(matrix))


def probabilities_of(attenuations: Floats) -> Floats:
    """The inverse of `attenuations_of`."""
    matrix = _anticommutes(attenuations.shape[-1])
    return np.asarray(-np.expm1(-attenuations @ matrix) / 2 @ np.linalg.inv(matrix))


def attenuation_slopes(probabilities: Floats) -> Floats:
    """Shape (Paulis, Paulis) for one channel: the derivative of each row's attenuation by each column's probability."""
    matrix = _anticommutes(len(probabilities))
    eigenvalues = 1 - 2 * probabilities @ matrix
    return np.asarray(np.linalg.solve(matrix, 2 * matrix / eigenvalues[:, None]))
