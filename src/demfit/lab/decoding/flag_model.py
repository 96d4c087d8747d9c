"""What leakage flags say about when each qubit was leaked: a hidden Markov model.

A *stretch* is the part of a qubit's chain from just after one of its readouts up to and with the next. The hidden
state z, leaked or not, passes through a stretch with the chances T(z before, z after). The readout at its end sets
its flag with the chance 1 - missed if the qubit is leaked, and with the chance `false` if not.

The forward-backward algorithm (Rabiner, Proc. IEEE 77, 257) gives each stretch the posterior of its two ends:

    P(i, j | flags)  is proportional to  forward(i) T(i, j) P(flag | j) backward(j).

Given its ends, what happens inside a stretch does not depend on any flag:

    P(leaked at an event | i, j) = T_before(i, 1) T_after(1, j) / T(i, j).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demfit.noise.chains import Chains
from demfit.support.arrays import Floats, Ints, Packed
from demfit.support.kernels import kernel

ENDS = ((0, 1), (1, 0), (1, 1))
"""The ends of a stretch that show a leak: it begins, it is over, or it lasts."""

NOT_READ = 2
"""The column of `FlagModel.emission` for a stretch without a readout. Columns 0 and 1 are the flag's value."""

_LEAST_STEP = 1e-9  # Added to the chance to leak or seep between two events, so that any flags are possible.


@kernel
def _forward_backward(
    bounds: Ints, result: Ints, start: Floats, passage: Floats, emission: Floats, flags: Packed, posterior: Floats
) -> None:
    """Fills `posterior`, of shape (shots, stretches, ENDS). It leaves out a chain without any flag in the shot."""
    forward = np.empty((len(result), 2))
    seen = np.empty(len(result), np.int64)
    for shot in range(len(flags)):
        for chain in range(len(start)):
            first, stop = bounds[chain], bounds[chain + 1]
            is_flagged = False
            for s in range(first, stop):
                seen[s] = NOT_READ if result[s] < 0 else (flags[shot, result[s] >> 3] >> (result[s] & 7)) & 1
                is_flagged |= seen[s] == 1
            if not is_flagged:
                continue
            well, leaked = 1 - start[chain], start[chain]
            for s in range(first, stop):
                forward[s, 0], forward[s, 1] = well, leaked
                to_well = (well * passage[s, 0, 0] + leaked * passage[s, 1, 0]) * emission[0, seen[s]]
                to_leaked = (well * passage[s, 0, 1] + leaked * passage[s, 1, 1]) * emission[1, seen[s]]
                well, leaked = to_well / (to_well + to_leaked), to_leaked / (to_well + to_leaked)
            well, leaked = 1.0, 1.0
            for s in range(stop - 1, first - 1, -1):
                ends_well, ends_leaked = emission[0, seen[s]] * well, emission[1, seen[s]] * leaked
                well = passage[s, 0, 0] * ends_well + passage[s, 0, 1] * ends_leaked
                leaked = passage[s, 1, 0] * ends_well + passage[s, 1, 1] * ends_leaked
                scale = 1 / (forward[s, 0] * well + forward[s, 1] * leaked)
                posterior[shot, s, 0] = scale * forward[s, 0] * passage[s, 0, 1] * ends_leaked
                posterior[shot, s, 1] = scale * forward[s, 1] * passage[s, 1, 0] * ends_well
                posterior[shot, s, 2] = scale * forward[s, 1] * passage[s, 1, 1] * ends_leaked
                well, leaked = scale * well, scale * leaked


def steps_of(chains: Chains, values: Floats) -> Floats:
    """Shape (events, 2, 2): the chance of each state at an event, given that at the chain's event before."""
    chain = chains.of_event
    is_first = np.isin(np.arange(len(chain)), chains.bounds)
    amounts = []
    for clock, per_cycle in zip(chains.leak_and_seep_clocks(values), values[chains.rates[chain, 1:].T]):
        elapsed = np.where(is_first, clock, np.diff(clock, prepend=0.0))
        amounts.append(_LEAST_STEP - np.log1p(-per_cycle) * np.maximum(elapsed, 0))
    leak, seep = amounts
    settled = -np.expm1(-(leak + seep)) / (leak + seep)
    stays = 1 - np.where(chains.removal >= 0, values[chains.removal], 0.0)
    ends_leaked = np.column_stack([leak * settled, 1 - seep * settled]) * stays[:, None]
    return np.stack([1 - ends_leaked, ends_leaked], axis=2)


@dataclass(frozen=True)
class FlagModel:
    """The stretches of a circuit's qubits.

    Attributes:
        bounds: Qubit k has the stretches `bounds[k]` up to `bounds[k + 1]`.
        result: The place in the measurement record of the readout that ends each stretch, or -1 if none does.
        start: The chance that each qubit starts leaked.
        passage: Shape (stretches, 2, 2), the T of the module.
        emission: Shape (2, 3): by state, the chances of no flag and of a flag, and 1 for no readout.
        of_event: The stretch of each of the qubits' events.
        leaked: Shape (those events, ENDS): the chance that the qubit is leaked there, given the ends of its stretch.
    """

    bounds: Ints
    result: Ints
    start: Floats
    passage: Floats
    emission: Floats
    of_event: Ints
    leaked: Floats

    @staticmethod
    def of(chains: Chains, values: Floats, missed: float, false: float) -> FlagModel:
        """For chains without episodes, with these values of their parameters."""
        steps = steps_of(chains, values)
        is_last = (chains.result >= 0) | np.isin(np.arange(len(steps)) + 1, chains.bounds)
        last = np.flatnonzero(is_last)
        of_event = np.searchsorted(last, np.arange(len(steps)))
        number_in_stretch = np.arange(len(steps)) - np.append(0, last + 1)[of_event]

        before = steps.copy()
        after = np.tile(np.eye(2), (len(steps), 1, 1))
        by_number = np.split(np.argsort(number_in_stretch, kind="stable"), np.cumsum(np.bincount(number_in_stretch)))
        for events in by_number[1:]:
            before[events] = before[events - 1] @ steps[events]
        for events in reversed(by_number[1:]):
            after[events - 1] = steps[events] @ after[events]

        passage = before[last]
        i, j = np.transpose(ENDS)
        leaked = before[:, i, 1] * after[:, 1, j] / np.maximum(passage[of_event][:, i, j], 1e-300)
        return FlagModel(
            bounds=np.searchsorted(last, chains.bounds),
            result=chains.result[last],
            start=np.ascontiguousarray(values[chains.rates[:, 0]]),
            passage=passage,
            emission=np.array([[1 - false, false, 1.0], [missed, 1 - missed, 1.0]]),
            of_event=of_event,
            leaked=leaked,
        )

    def states(self) -> Floats:
        """Shape (stretches, 2): the chance of each state at the end of each, before any flag is known."""
        found = np.zeros((len(self.result), 2))
        state = np.column_stack([1 - self.start, self.start])
        lengths = np.diff(self.bounds)
        for number in range(lengths.max(initial=0)):
            going = lengths > number
            stretch = self.bounds[:-1][going] + number
            state[going] = found[stretch] = (state[going, None] @ self.passage[stretch])[:, 0]
        return found

    def posterior(self, flags: Packed) -> Floats:
        """Shape (shots, stretches * ENDS), from a packed flag for each measurement."""
        found = np.zeros((len(flags), len(self.result), len(ENDS)), np.float32)
        writable = np.array(flags, np.uint8, order="C")
        _forward_backward(self.bounds, self.result, self.start, self.passage, self.emission, writable, found)
        return found.reshape(len(flags), len(self.result) * len(ENDS))
