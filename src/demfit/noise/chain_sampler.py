"""Sampling what leakage adds to each shot."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import stim

from demfit.dem import signatures as sig
from demfit.noise.chains import Chains
from demfit.support.arrays import Bools, Floats, Ints, Packed
from demfit.support.kernels import kernel, light_kernel

_EMPTY_SLOTS = (0.5, 0.5, 0.5, 0.0)  # They flip nothing, but their strengths decide which shots a seed gives.


class _ChainArrays(NamedTuple):
    """`Chains` with the values filled in. A shot is one row of bits: detectors, observables, then flags."""

    start: Floats
    leak_rate: Floats
    seep_rate: Floats
    rejects: Bools
    bounds: Ints
    time: Floats
    is_even: Bools
    leak_clock: Floats
    seep_clock: Floats
    flag_bit: Ints
    missed: float
    false: float
    fault: Ints
    strength: Floats
    has_partner_flips: bool
    jump_fault: Ints
    jump_strength: Floats
    is_reset: Bools
    removal: Floats
    bits_of_fault: Ints


@light_kernel
def _between(xs: Floats, ys: Floats, first: int, stop: int, x: float) -> float:
    """Interpolates on a line from (0, 0) through the points from `first` up to `stop`. Beyond them it is infinite."""
    if not x <= xs[stop - 1]:
        return np.inf
    x_before = y_before = 0.0
    while xs[first] < x:
        x_before, y_before = xs[first], ys[first]
        first += 1
    return float(y_before + (ys[first] - y_before) * (x - x_before) / (xs[first] - x_before)) if x > 0 else 0.0


@light_kernel
def _flip(table: _ChainArrays, fault: int, row: Packed) -> None:
    for bit in table.bits_of_fault[fault]:
        if bit >= 0:
            row[bit >> 3] ^= 1 << (bit & 7)


@light_kernel
def _jump(random: np.random.Generator, table: _ChainArrays, event: int, row: Packed) -> None:
    if table.jump_strength[event] > 0 and random.random() < table.jump_strength[event]:
        _flip(table, table.jump_fault[event], row)


@light_kernel
def _starts_afresh(random: np.random.Generator, table: _ChainArrays, reset: int) -> bool:
    return bool(table.removal[reset] > 0 and random.random() < table.removal[reset])


@light_kernel
def _come_back(random: np.random.Generator, table: _ChainArrays, first: int, stop: int, row: Packed) -> bool:
    """Passes over events at which a chain is no longer leaked. Returns whether its jump is still to come."""
    for event in range(first, stop):
        if not table.is_reset[event]:
            _jump(random, table, event, row)
            return False
        if _starts_afresh(random, table, event):
            return False
    return True


@light_kernel
def _fire(random: np.random.Generator, table: _ChainArrays, event: int, row: Packed) -> None:
    """Lets each fault of an event happen with its strength.

    The first three share one uniform number: the part of it that one leaves undecided is uniform again.
    """
    uniform = random.random()
    uniform_for_last = random.random() if table.has_partner_flips else 1.0
    for slot in (2, 1, 0, 3):
        strength = table.strength[event, slot]
        if slot == 3:
            happens = uniform_for_last < strength
        elif strength > 0 and uniform >= 1 - strength:
            happens = True
            uniform = (uniform - (1 - strength)) / strength
        else:
            happens = False
            uniform /= 1 - strength
        if happens and table.fault[event, slot] >= 0:
            _flip(table, table.fault[event, slot], row)


@light_kernel
def _reading(table: _ChainArrays, clock: Floats, chain: int, now: float) -> float:
    """What a clock shows at any time up to the chain's last event. Between two events it runs evenly."""
    return (
        now if table.is_even[chain] else _between(table.time, clock, table.bounds[chain], table.bounds[chain + 1], now)
    )


@light_kernel
def _time_of(table: _ChainArrays, clock: Floats, chain: int, reading: float) -> float:
    """The inverse."""
    if table.is_even[chain]:
        return reading
    return _between(clock, table.time, table.bounds[chain], table.bounds[chain + 1], reading)


@light_kernel
def _run_chain(random: np.random.Generator, table: _ChainArrays, chain: int, row: Packed) -> float:
    """Follows one chain through one run. Returns its score, or NaN if the run is rejected.

    The chain stays in each state for an exponential time, by its clock. The score is the derivative of the path's
    log-probability by the logarithm of a common factor on the start probability s and the leak rate:

        score = (z(0) - s) / (1 - s) + number of leaks - leak rate * time spent unleaked
    """
    event = table.bounds[chain]
    stop = table.bounds[chain + 1]
    if event == stop:
        return 0.0
    start = table.start[chain]
    starts_leaked = start > 0 and random.random() < start
    score = 1.0 if starts_leaked else -start / (1 - start)
    now = 0.0
    was_leaked = starts_leaked  # At the previous event, which is what a jump compares with.
    back_at = event  # The event after the last one at which the chain was leaked.
    while event < stop:
        if not starts_leaked:
            wait = random.standard_exponential() / table.leak_rate[chain]
            reading = _reading(table, table.leak_clock, chain, now)
            time_left = table.leak_clock[stop - 1] - reading
            if not wait <= time_left:
                score -= table.leak_rate[chain] * time_left
                break
            score += 1 - table.leak_rate[chain] * wait
            now = _time_of(table, table.leak_clock, chain, reading + wait)
        starts_leaked = False
        while event < stop and table.time[event] < now:
            event += 1
        wait = random.standard_exponential() / table.seep_rate[chain]
        now = _time_of(table, table.seep_clock, chain, _reading(table, table.seep_clock, chain, now) + wait)
        while event < stop and table.time[event] < now:
            was_leaked = was_leaked and _come_back(random, table, back_at, event, row)
            if table.is_reset[event]:
                if _starts_afresh(random, table, event):
                    was_leaked = False
                    now = table.time[event]  # This ends the leak, and so the loop.
            else:
                if not was_leaked:
                    _jump(random, table, event, row)
                was_leaked = True
                _fire(random, table, event, row)
            flag = table.flag_bit[event]
            if flag >= 0 and not (table.missed > 0 and random.random() < table.missed):
                if table.rejects[chain]:
                    return np.nan
                row[flag >> 3] |= 1 << (flag & 7)
            event += 1
            back_at = event
    if was_leaked:
        _come_back(random, table, back_at, stop, row)
    return float(score)


@light_kernel
def _raise_false_flags(random: np.random.Generator, table: _ChainArrays, row: Packed) -> bool:
    """Skips from one false flag to the next. Returns whether one of them rejects the run."""
    event = random.geometric(table.false) - 1
    while event < len(table.flag_bit):
        flag = table.flag_bit[event]
        if flag >= 0:
            if table.rejects[np.searchsorted(table.bounds, event, side="right") - 1]:
                return True
            row[flag >> 3] |= 1 << (flag & 7)
        event += random.geometric(table.false)
    return False


@kernel
def _sample(
    random: np.random.Generator, table: _ChainArrays, most_attempts: int, rows: Packed, scores: Floats
) -> tuple[int, int]:
    """Fills `rows` with kept shots, and `scores` too if it has any rows. Returns (kept, attempts)."""
    kept = 0
    attempts = 0
    while kept < len(rows) and attempts < most_attempts:
        attempts += 1
        score = 0.0
        for chain in range(len(table.start)):
            score = _run_chain(random, table, chain, rows[kept])
            if np.isnan(score):
                break
            if len(scores):
                scores[kept, chain] = score
        if np.isnan(score) or (table.false > 0 and _raise_false_flags(random, table, rows[kept])):
            rows[kept] = 0
        else:
            kept += 1
    return kept, attempts


@dataclass(frozen=True)
class Leaks:
    """What leakage does in each kept run, as packed bits.

    Attributes:
        flags: For each measurement, whether its readout found the qubit leaked.
        attempts: The number of runs, with the rejected ones.
        scores: Shape (runs, chains), if they were asked for. The covariance of any quantity with a
            chain's score is its derivative by the logarithm of how often that chain leaks.
    """

    detectors: Packed
    observables: Packed
    flags: Packed
    attempts: int
    scores: Floats


class ChainSampler:
    """Samples the chains of one circuit, with given values of their parameters and a rule for rejection.

    A readout of a leaked qubit sets no flag with the chance `missed`. Any readout sets one with the chance `false`.
    """

    def __init__(
        self,
        circuit: stim.Circuit,
        chains: Chains,
        values: Floats,
        reject: str,
        missed: float = 0.0,
        false: float = 0.0,
    ) -> None:
        sizes = (circuit.num_detectors, circuit.num_observables, circuit.num_measurements)
        self._byte_ends = np.cumsum([(size + 7) // 8 for size in sizes])
        observables = chains.effects.observables
        observable_bits = np.where(observables >= 0, observables + 8 * self._byte_ends[0], -1)
        start, leak, seep = values[chains.rates.T]
        strength = np.where(chains.strength >= 0, values[chains.strength], _EMPTY_SLOTS)
        leak_clock, seep_clock = chains.leak_and_seep_clocks(values)
        is_uneven = (leak_clock != chains.time) | (seep_clock != chains.time)
        self._table = _ChainArrays(
            start=np.ascontiguousarray(start),
            leak_rate=np.abs(np.log1p(-leak)),  # The absolute value keeps a rate of zero positive.
            seep_rate=np.abs(np.log1p(-seep)),
            rejects=chains.rejects(reject),
            bounds=chains.bounds,
            time=chains.time,
            is_even=np.bincount(chains.of_event[is_uneven], minlength=len(chains)) == 0,
            leak_clock=leak_clock,
            seep_clock=seep_clock,
            flag_bit=np.where(chains.result >= 0, chains.result + 8 * self._byte_ends[1], -1),
            missed=float(missed),
            false=float(false),
            fault=chains.fault,
            strength=strength,
            has_partner_flips=bool(strength[:, -1].any()),
            jump_fault=chains.jump_fault,
            jump_strength=np.where(chains.jump_strength >= 0, values[chains.jump_strength], 0.0),
            is_reset=chains.removal >= 0,
            removal=np.where(chains.removal >= 0, values[chains.removal], 0.0),
            bits_of_fault=sig.tidy(np.hstack([chains.effects.detectors, observable_bits])),
        )

    def sample(self, shots: int, most_attempts: int, random: np.random.Generator, *, scores: bool = False) -> Leaks:
        """Stops at `shots` kept runs or `most_attempts` runs, whichever comes first."""
        rows = np.zeros((shots, self._byte_ends[-1]), np.uint8)
        chain_scores = np.zeros((shots if scores else 0, len(self._table.start)))
        kept, attempts = _sample(random, self._table, most_attempts, rows, chain_scores)
        detectors, observables, flags = np.split(rows[:kept], self._byte_ends[:2], axis=1)
        return Leaks(detectors, observables, flags, attempts, chain_scores[:kept])
