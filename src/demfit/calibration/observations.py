"""What a calibration fits: the quantity g of each set of detectors, summed over neighbouring cycles.

    g(S) = 2^(1-|S|) * sum over all B in S of (-1)^|B| ln m(B)

An independent error adds its attenuation to g(S) if it flips all of S, and a chain adds to it only
if it reaches all of S. The model is summed over the same cycles as the data, so pooling them
assumes nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.dem.signatures import Rows
from demfit.moments.lattice import moebius_matrix
from demfit.shots.transposed import LANES
from demfit.support.arrays import Bools, Floats, Ints

_SMALLEST_MOMENT_SIGMAS = 5.0  # Below this, the logarithm of a moment is far from normal.


def _pools(sets: Rows, grid: Geometry) -> Ints:
    """Numbers the sets that are summed: those of one shape, in spans of cycles that double from the start.

    Leakage builds up over the first cycles, and the last ones have the readout of the data.
    """
    first, last = grid.round_span(sets)
    from_start = np.floor(np.log2(first + 0.5)).astype(np.int64) + 1
    to_end = np.minimum(grid.num_rounds - 1 - last, 2)
    return sig.group(sig.combine(grid.shapes(sets), from_start, to_end))[0]


@dataclass(frozen=True)
class Observations:
    """The pooled values of g in one experiment.

    Attributes:
        value: Shape (pools,).
        lanes: Shape (pools, LANES): each lane's share in the error. Any linear combination of pools
            has the sum of squares of its shares as its variance.
        variance: Of each value.
        pooling: Shape (pools, sets), with a 1 for each member.
        moebius: Shape (sets, sets): from ln m to g.
    """

    value: Floats
    lanes: Floats
    variance: Floats
    pooling: sparse.csr_array
    moebius: sparse.csr_array

    @staticmethod
    def of(sets: Rows, odd: Ints, lane_shots: Ints, grid: Geometry, broken: Bools) -> "Observations":
        """From the shots of odd parity, of shape (sets, LANES). Sets with a broken detector are left out."""
        shots = int(lane_shots.sum())
        total = odd.sum(axis=1)
        moment = 1 - 2 * total / shots
        is_lost = (moment < _SMALLEST_MOMENT_SIGMAS / np.sqrt(shots)) | sig.touches(sets, broken)
        moment[is_lost] = 1
        moebius = moebius_matrix(sets)
        usable = np.flatnonzero((abs(moebius) @ is_lost == 0) & (sets[:, 0] >= 0))
        pool = _pools(sets[usable], grid)
        pooling = sparse.csr_array((np.ones(len(pool)), (pool, usable)), (int(pool.max(initial=-1)) + 1, len(sets)))

        # A lane's excess of odd shots changes ln m by -2 excess / (shots * m).
        shares = odd - total[:, None] * (lane_shots / shots)
        shares *= (-2 / (moment * shots) * np.sqrt(LANES / (LANES - 1)))[:, None]
        transform = pooling @ moebius
        lanes = transform @ shares
        # The mean of ln m over samples is too low by half its variance.
        value = transform @ (np.log(moment) + (1 / moment**2 - 1) / (2 * shots))
        # A rare event may be missing by chance. Independent detectors, plus one event, set a floor.
        scatter = np.append(1 / moment[: len(grid.site)] ** 2 - 1, 4.0) / 4
        floor = pooling @ (4 * scatter[sets].prod(axis=1)) / (2 * shots) + 4 / shots**2
        return Observations(value, lanes, np.maximum(np.sum(lanes**2, axis=1), floor), pooling, moebius)
