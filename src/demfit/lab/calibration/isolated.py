"""Isolated events: how often a signature fires while every detector around it is quiet.

A real device has errors that depend on its state, which no chain describes exactly. The moments
then leave the Pauli errors uncertain, the single detectors most, since these are what remains after
all correlations are taken off. Isolated events measure them directly:

    odds(S) = P(all of S fire, and none around S) / P(none of S and none around S fire)
            = a(S) / 2  +  what pairs of errors and short leaks add

The last part has no closed form, so it is taken from a simulation of the device as fitted so far.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.dem.signatures import Rows
from demfit.moments.counting import SUBSAMPLES, transpose
from demfit.support.arrays import Floats, Ints, Keys, Packed
from demfit.support.kernels import in_parallel, kernel, popcount

_HEAVIEST = 4  # Around a heavier signature, hardly any shot is quiet.


@kernel
def _count(
    bits: Keys, present: Keys, rows: Rows, bounds: Ints, around: Ints, counts: Ints, first: int, stop: int
) -> None:
    """Adds, for each signature and subsample, the shots in which it alone fires, and those in which nothing does."""
    quiet = np.empty_like(present)
    alone = np.empty_like(present)
    for index in range(first, stop):
        quiet[:] = present
        for detector in around[bounds[index] : bounds[index + 1]]:
            for word in range(len(quiet)):
                quiet[word] &= ~bits[detector, word]
        alone[:] = quiet
        for detector in rows[index]:
            if detector >= 0:
                for word in range(len(quiet)):
                    alone[word] &= bits[detector, word]
                    quiet[word] &= ~bits[detector, word]
        for word in range(len(quiet)):
            counts[0, index, word % SUBSAMPLES] += np.int64(popcount(alone[word]))
            counts[1, index, word % SUBSAMPLES] += np.int64(popcount(quiet[word]))


@dataclass(frozen=True)
class Odds:
    """The odds of each pool of signatures.

    Attributes:
        quiet_shots: The denominator of each.
        subsamples: Shape (pools, SUBSAMPLES): each subsample's share in the error.
        averaging: Shape (pools, signatures): each member's share in its pool.
    """

    value: Floats
    quiet_shots: Floats
    subsamples: Floats
    averaging: sparse.csr_array


@dataclass(frozen=True)
class Surroundings:
    """Some signatures, each with the other detectors that share an error with it, and its pool over the cycles."""

    rows: Rows
    around: sparse.csr_array
    pool: Ints

    @staticmethod
    def of(signatures: Rows, grid: Geometry) -> "Surroundings":
        rows = np.ascontiguousarray(signatures[sig.weights(signatures) <= _HEAVIEST, :_HEAVIEST])
        everything = sig.incidence(signatures, len(grid.site))
        members = sig.incidence(rows, len(grid.site))
        around = sparse.csr_array((members @ (everything.T @ everything) > 0).astype(np.int8) - members)
        around.eliminate_zeros()
        first, last = grid.round_span(rows)
        at_ends = (np.minimum(first, 1), np.minimum(grid.num_rounds - 1 - last, 1))
        return Surroundings(rows, around, sig.group(sig.combine(grid.shapes(rows), *at_ends))[0])


class IsolatedTally:
    """Gathers `Odds` from one chunk of shots after another."""

    def __init__(self, surroundings: Surroundings) -> None:
        self._surroundings = surroundings
        self._counts = np.zeros((2, len(surroundings.rows), SUBSAMPLES), np.int64)

    def add(self, packed: Packed) -> None:
        rows = self._surroundings.rows
        bounds = self._surroundings.around.indptr.astype(np.int64)
        around = self._surroundings.around.indices.astype(np.int64)
        bits = transpose(packed)
        present = transpose(np.ones((len(packed), 1), np.uint8))[0]  # The last tile is padded with quiet shots.
        in_parallel(lambda a, b: _count(bits, present, rows, bounds, around, self._counts, a, b), len(rows), grain=64)

    def result(self) -> Odds:
        pool = self._surroundings.pool
        summing = sparse.csr_array((np.ones(len(pool)), (pool, np.arange(len(pool)))))
        alone = summing @ self._counts[0]
        quiet = summing @ self._counts[1]
        total = np.maximum(quiet.sum(axis=1), 1)
        odds = alone.sum(axis=1) / total
        averaging = summing.multiply(self._counts[1].sum(axis=1) / total[pool])
        subsamples = (alone - odds[:, None] * quiet) / total[:, None]
        return Odds(odds, total, subsamples, sparse.csr_array(averaging))
