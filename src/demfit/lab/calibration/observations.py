"""What a calibration fits: the quantity g of each set of detectors, summed over neighbouring cycles.

    g(S) = 2^(1-|S|) * sum over all B in S of (-1)^|B| ln m(B)

An independent error adds its attenuation to g(S) if it flips all of S, and a chain adds to it only
if it reaches all of S. The model is summed over the same cycles, and the same runs, as the data. So pooling them
assumes nothing.
"""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile

import numpy as np
from scipy import sparse

from demfit.circuits.faults import Faults
from demfit.circuits.operations import Kind
from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.dem.signatures import Rows
from demfit.moments.counting import SUBSAMPLES
from demfit.moments.lattice import moebius_matrix
from demfit.moments.moments import Moments
from demfit.support.arrays import Bools, Floats, Ints, Keys

_SMALLEST_MOMENT_SIGMAS = 5.0  # Below this, the logarithm of a moment is far from normal.


@dataclass(frozen=True)
class Data:
    """Observations with their noise.

    Attributes:
        subsamples: Shape (observations, SUBSAMPLES): each subsample's share in the error. Any linear combination of
            observations has the sum of squares of its shares as its variance.
        floor: The least variance of each. The subsamples miss an event that is so rare as to be absent by chance.
        added: The part of chi-squared that is due to resampling these observations, and so is no misfit.
    """

    value: Floats
    subsamples: Floats
    floor: Floats
    added: float = 0.0

    @cached_property
    def variance(self) -> Floats:
        return np.asarray(np.maximum(np.einsum("ij,ij->i", self.subsamples, self.subsamples), self.floor))

    def summed(self, weights: sparse.csr_array) -> "Data":
        """Weighted sums of independent observations, one for each row."""
        return Data(weights @ self.value, weights @ self.subsamples, weights.power(2) @ self.floor)

    @staticmethod
    def joined(parts: "list[Data]") -> "Data":
        value, subsamples, floor = (
            np.concatenate([getattr(part, key) for part in parts]) for key in ("value", "subsamples", "floor")
        )
        return Data(value, subsamples, floor, sum(part.added for part in parts))


def shapes_of(sets: Rows, grid: Geometry) -> Keys:
    """Keys that are equal for sets which differ by a shift in time, in this or any other experiment on the chip."""
    site = sig.keys(sig.from_tuples(grid.qubits))[grid.site]
    delay = grid.round[sets] - grid.round_span(sets)[0][:, None]
    return sig.xor_columns(np.where(sets >= 0, sig.combine(site[sets], delay), np.uint64(0)))


def _series(faults: Faults) -> int:
    """A number that is the same for circuits which begin alike: those of one patch and one basis."""
    opening = takewhile(lambda op: op.name != "DETECTOR", faults.ops)
    gates = [f"{op.name} {sorted(op.qubits)}" for op in opening if op.kind is not Kind.ANNOTATION]
    return zlib.crc32(" ".join(gates).encode())


def _pool_keys(sets: Rows, grid: Geometry, faults: Faults) -> Keys:
    """Equal for the sets that are summed: those of one shape, in spans of cycles that double from the start.

    Leakage builds up over the first cycles, and the last ones have the readout of the data.
    """
    first, last = grid.round_span(sets)
    from_start = np.floor(np.log2(first + 0.5)).astype(np.int64) + 1
    to_end = np.minimum(last.max(initial=0) - last, 2)
    return sig.combine(shapes_of(sets, grid), from_start, to_end, np.full(len(sets), _series(faults)))


@dataclass(frozen=True)
class Observations:
    """The pooled values of g in one experiment.

    Attributes:
        keys: Equal for the pools of different experiments that are summed in turn.
        pooling: Shape (pools, sets), with a 1 for each member.
        moebius: Shape (sets, sets): from ln m to g.
        blocks: Shape (pools, blocks): as in `wander`, if the rates drift.
    """

    data: Data
    keys: Keys
    pooling: sparse.csr_array
    moebius: sparse.csr_array
    blocks: Floats | None = None

    @staticmethod
    def of(sets: Rows, moments: Moments, known: Floats, grid: Geometry, faults: Faults, lost: Bools) -> "Observations":
        """`known` is the factor in each moment that needs no fit. The `lost` sets are left out."""
        shots = moments.shots
        is_lost = (moments.mean < _SMALLEST_MOMENT_SIGMAS / np.sqrt(shots)) | lost | (known <= 0)
        moment = np.where(is_lost, 1.0, moments.mean)
        moebius = moebius_matrix(sets)
        usable = np.flatnonzero((abs(moebius) @ is_lost == 0) & (sets[:, 0] >= 0))
        keys = _pool_keys(sets[usable], grid, faults)
        pool, first = sig.group(keys)
        pooling = sparse.csr_array((np.ones(len(pool)), (pool, usable)), (len(first), len(sets)))

        transform = pooling @ moebius
        subsamples = -(transform @ np.nan_to_num(moments.noise_of(np.arange(len(sets)))))
        # The mean of ln m over samples is too low by half its variance.
        value = transform @ (np.log(moment / np.where(is_lost, 1.0, known)) + (1 / moment**2 - 1) / (2 * shots))
        # Independent detectors, plus one event, set the floor.
        scatter = np.append(1 / moment[: len(grid.site)] ** 2 - 1, 4.0) / 4
        floor = pooling @ (4 * scatter[sets].prod(axis=1)) / (2 * shots) + 4 / shots**2
        return Observations(Data(value, subsamples.reshape(-1, SUBSAMPLES), floor), keys[first], pooling, moebius)

    def with_blocks(self, shares: Floats, moments: Moments) -> "Observations":
        """`shares` are those in the errors of the moments."""
        of_logs = shares / np.where(moments.mean > 0, moments.mean, 1.0)[:, None]
        return replace(self, blocks=self.pooling @ (self.moebius @ of_logs))


def across_runs(each: list[Observations], shots: Ints) -> list[sparse.csr_array]:
    """For each experiment, the matrix that adds its pools to those of all experiments, weighted by its shots."""
    number, first = sig.group(np.concatenate([own.keys for own in each]))
    rows = np.split(number, np.cumsum([len(own.keys) for own in each])[:-1])
    return [
        sparse.csr_array((np.full(len(own), weight), (own, np.arange(len(own)))), (len(first), len(own)))
        for own, weight in zip(rows, shots / shots.max())
    ]
