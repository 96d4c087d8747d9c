"""The moments that a simulated device would give for infinitely many shots, with its leakage and its drift.

Let m(B, s) be the moment of the Pauli noise when all its rates have the factor s. Leakage is independent of that
noise, so it multiplies the moment by the closed form of `noise/chain_moments.py`. What remains depends on the fit:

    a plain fit                   the mean of m(B, s) over the shots
    a fit in drift blocks         that mean in each block, and then the mean of its logarithm over the blocks
    a fit that removes drift      the mean of ln m(B, s) over the shots, as for blocks of a single shot
"""

from __future__ import annotations

from collections import Counter

import numpy as np

from demfit.circuits.channels import scaled
from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.moments.moments import exact_means
from demfit.noise.chain_moments import REJECTED, ChainMoments, reach
from demfit.noise.parameters import NoiseModel
from demfit.simulation.device import SimulatedDevice
from demfit.simulation.drift import long_run_shares
from demfit.support.arrays import Floats
from demfit.support.progress import progress

Mixture = tuple[tuple[float, int], ...]
"""Each factor on the rates, with the number of shots that had it."""

_SETS_AT_ONCE = 1 << 15
_LONG_RUN = 1 << 50  # Shots.


class FactorTally:
    """How many shots had each factor on their rates, in each block of an acquisition.

    Args:
        shots: The number of all shots.
        block: The shots in a block. As in a fit, a short last block joins the one before it.

    Attributes:
        blocks: How many blocks had each mixture.
    """

    def __init__(self, shots: int, block: int | None = None) -> None:
        self.blocks: Counter[Mixture] = Counter()
        self._block = min(block or shots, shots)
        self._left = shots
        self._current: Counter[float] = Counter()

    @staticmethod
    def long_run(model: NoiseModel) -> FactorTally:
        """One block that is long enough to show each factor in its true share."""
        tally = FactorTally(_LONG_RUN)
        shots = {factor: round(share * _LONG_RUN) for factor, share in long_run_shares(model).items()}
        tally.blocks[tuple(sorted((factor, count) for factor, count in shots.items() if count))] = 1
        return tally

    def add(self, factors: Floats) -> None:
        """Takes the factors of the next shots."""
        while len(factors):
            size = self._block if self._left >= 2 * self._block else self._left
            missing = size - self._current.total()
            values, counts = np.unique(factors[:missing], return_counts=True)
            self._current.update(dict(zip(values.tolist(), counts.tolist())))
            factors = factors[missing:]
            if self._current.total() == size:
                self.blocks[tuple(sorted(self._current.items()))] += 1
                self._current = Counter()
                self._left -= size

    def shots_by_factor(self) -> Counter[float]:
        """The number of shots that had each factor."""
        total: Counter[float] = Counter()
        for mixture, blocks in self.blocks.items():
            total.update({factor: blocks * shots for factor, shots in mixture})
        return total

    def between_bursts(self, model: NoiseModel) -> Counter[float]:
        """The same without the shots whose factor only a burst can have given, unless no others are left."""
        swing = (model.drift_amplitude if model.drift != "none" else 0.0) + 1e-9
        every = self.shots_by_factor()
        return Counter({factor: shots for factor, shots in every.items() if abs(factor - 1) <= swing}) or every

    def mean(self, model: NoiseModel) -> float:
        """The mean factor between bursts. No fit could know the rates that a telegraph swings around."""
        shots = self.between_bursts(model)
        return round(float(np.average(list(shots), weights=list(shots.values()))), 4)

    def without_drift(self, model: NoiseModel, *, leave_out_bursts: bool) -> Counter[Mixture]:
        """Blocks within which the rates don't change: what a fit that removes drift amounts to."""
        shots_by_factor = self.between_bursts(model) if leave_out_bursts else self.shots_by_factor()
        return Counter({((factor, shots),): 1 for factor, shots in shots_by_factor.items()})


def at_factor(device: SimulatedDevice, factor: float) -> Template:
    """The device's Pauli noise with this factor on all rates."""
    return device.template if factor == 1 else Template.load(scaled(device.circuit, factor))


def _leakage_means(device: SimulatedDevice, rows: Rows) -> Floats:
    """The factor that leakage puts on each moment, among the runs that pass rejection."""
    chains = device.chains
    values = np.append(chains.values(device.model, device.names), REJECTED * (1 - device.model.leak_flag_missed))
    rejects = chains.rejects(device.model.reject).tolist()
    start, leak, _ = values[chains.rates].T
    logs = np.zeros(len(rows))
    for chain in np.flatnonzero((start > 0) | (leak > 0)).tolist():
        reached = np.zeros(device.circuit.num_detectors, np.bool_)
        reached[reach(chains, chain)] = True
        touched = np.flatnonzero(sig.touches(rows, reached))
        for first in range(0, len(touched), _SETS_AT_ONCE):
            chosen = touched[first : first + _SETS_AT_ONCE]
            sets = sig.stack(rows[chosen], np.full((1, 1), -1))  # The empty set gives the kept fraction.
            terms = ChainMoments.of(chains, sets, {chain: np.arange(len(sets))}, rejects).logs(values)
            logs[chosen] += terms[:-1] - terms[-1]
    return np.nan_to_num(np.exp(logs))  # A moment that is not positive has no logarithm, here or in the formula.


def limit_means(device: SimulatedDevice, rows: Rows, blocks: Counter[Mixture]) -> Floats:
    """m(B) for the sets `rows`, as a fit sees it that averages ln m over these blocks."""
    factors = sorted({factor for mixture in blocks for factor, _ in mixture})
    by_factor = {}
    with progress("Computing exact moments", len(factors)) as advance:
        for factor in factors:
            by_factor[factor] = exact_means(at_factor(device, factor), rows)
            advance(1)

    shots = 0
    log_sum = np.zeros(len(rows))
    sign_sum = np.zeros(len(rows))
    for mixture, repeats in blocks.items():
        size = sum(count for _, count in mixture)
        mean = sum((count / size * by_factor[factor] for factor, count in mixture), np.zeros(len(rows)))
        with np.errstate(divide="ignore"):
            log_sum += repeats * size * np.log(np.abs(mean))
        sign_sum += repeats * size * np.sign(mean)
        shots += repeats * size
    pauli = np.where(np.abs(sign_sum) == shots, np.sign(sign_sum) * np.exp(log_sum / shots), 0.0)
    return pauli * _leakage_means(device, rows) if device.model.leaks else pauli
