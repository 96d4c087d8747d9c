"""The probability of each logical outcome of one shot, summed over the sets of a few hundred chosen errors.

The recurrence is that of trellis.py. A state is the events that are still unexplained among the open detectors,
with the outcome so far. An error of odds w gives

    weight'(state) = weight(state) + w * weight(state xor error),

and a detector closes after its last error, which drops the states in which it is unexplained. Here the states are
listed, and only the most promising are kept. A state's promise is its weight times, for each unexplained detector,
the odds that the errors to come flip it. Belief propagation gives these odds.
"""

from typing import NamedTuple

import numpy as np

from demfit.support.arrays import Bools, Floats, Ints, Keys
from demfit.support.kernels import inner_kernel, kernel, popcount

_PASSES = 6  # Of belief propagation.
_BIAS_RANGE = (1e-3, 0.9999)  # Inside it, a bias can be divided out again, and no message is 0.
_MOST_OPEN = 63  # The bits of a state.
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio.


class Problem(NamedTuple):
    """The chosen errors, in the order of the trellis.

    Attributes:
        odds: Shape (errors,).
        outcome: Shape (errors,), a key of the observables that each flips. Keys combine by xor.
        detectors: Those of error e are from bounds[e] to before bounds[e + 1]. Each such entry is a *connection*.
        events: Shape (detectors,), what the errors must explain.
    """

    odds: Floats
    outcome: Keys
    bounds: Ints
    detectors: Ints
    events: Bools


@inner_kernel
def _odds_to_come(problem: Problem) -> Floats:
    """For each connection, the odds that the later errors flip its detector, by the sum-product rule of beliefs.py."""
    odds, _, bounds, detectors, events = problem
    bias = np.ones(len(detectors))  # P(0) - P(1), as the error tells the detector.
    message = np.ones(len(detectors))  # The odds that the detector tells the error. The first pass has none.
    product = np.where(events, -_BIAS_RANGE[1], _BIAS_RANGE[1])  # Times all the biases that a detector gets.
    for number in range(_PASSES + 1):
        for error in range(len(odds)):
            belief = odds[error]
            for c in range(bounds[error], bounds[error + 1]):
                product[detectors[c]] /= bias[c]
                if number > 0:
                    message[c] = (1 - product[detectors[c]]) / (1 + product[detectors[c]])
                belief *= message[c]
            for c in range(bounds[error], bounds[error + 1]):
                incoming = belief / message[c]
                bias[c] = np.copysign(max(abs(1 - incoming) / (1 + incoming), _BIAS_RANGE[0]), 1 - incoming)
                product[detectors[c]] *= bias[c]

    to_come = np.ones(len(detectors))
    product[:] = _BIAS_RANGE[1]
    for c in range(len(detectors) - 1, -1, -1):
        to_come[c] = (1 - product[detectors[c]]) / (1 + product[detectors[c]])
        product[detectors[c]] *= bias[c]
    return to_come


class _Steps(NamedTuple):
    """The bits that each error flips, that open with an event at it, and that close after it. And each detector's."""

    flips: Ints
    opens: Ints
    closes: Ints
    bit: Ints


@inner_kernel
def _steps(problem: Problem) -> _Steps:
    """A detector takes a free bit at its first error, and frees it after its last. Empty if the bits run out."""
    odds, _, bounds, detectors, events = problem
    last = np.zeros(len(events), np.int64)
    for c, detector in enumerate(detectors):
        last[detector] = c
    bit = np.full(len(events), -1, np.int64)
    masks = np.zeros((3, len(odds)), np.int64)
    free = list(range(_MOST_OPEN))
    for error in range(len(odds)):
        for detector in detectors[bounds[error] : bounds[error + 1]]:
            if bit[detector] < 0:
                if not free:
                    return _Steps(masks[0, :0], masks[1, :0], masks[2, :0], bit)
                bit[detector] = free.pop()
                masks[1, error] |= np.int64(events[detector]) << bit[detector]
            masks[0, error] |= 1 << bit[detector]
        for c in range(bounds[error], bounds[error + 1]):
            if c == last[detectors[c]]:
                masks[2, error] |= 1 << bit[detectors[c]]
                free.append(bit[detectors[c]])
    return _Steps(masks[0], masks[1], masks[2], bit)


@inner_kernel
def _most_promising(states: Ints, weights: Floats, odds_of_bit: Floats, count: int) -> Ints:
    """The indices of `count` states."""
    promise = weights.copy()
    for index, bits in enumerate(states):
        while bits:
            lowest = bits & -bits
            promise[index] *= odds_of_bit[popcount(lowest - 1)]
            bits ^= lowest
    least = np.partition(promise, len(promise) - count)[len(promise) - count]
    return np.flatnonzero(promise >= least)[:count]


@kernel
def outcome_weights(problem: Problem, kept: int) -> tuple[Keys, Floats]:
    """(Outcomes, the total odds of the sets of errors that give each). With pruning, these are lower bounds.

    Whenever there are twice `kept` states, they are pruned to `kept`. An outcome that has no state left is missing.
    """
    odds, outcome, bounds, detectors, _ = problem
    steps = _steps(problem)
    to_come = _odds_to_come(problem)
    odds_of_bit = np.ones(_MOST_OPEN)
    size = 1 << int(np.log2(16 * kept))
    table = np.full(size, -1, np.int32)  # A hash table with linear probing: the index of each new state.
    states = np.zeros(1 if len(steps.flips) == len(odds) else 0, np.int64)
    outcomes = np.zeros(len(states), np.uint64)
    weights = np.ones(len(states))
    for error in range(len(steps.flips)):
        new_states = np.empty(2 * len(states), np.int64)
        new_outcomes = np.empty(2 * len(states), np.uint64)
        new_weights = np.empty(2 * len(states))
        slots = np.empty(2 * len(states), np.int64)
        count = 0
        for index in range(len(states)):
            for happens in (False, True):
                state = states[index] ^ steps.opens[error] ^ (steps.flips[error] if happens else 0)
                if state & steps.closes[error]:
                    continue
                flips = outcomes[index] ^ outcome[error] if happens else outcomes[index]
                weight = weights[index] * odds[error] if happens else weights[index]
                unsigned = np.uint64(state) ^ flips
                slot = np.int64((unsigned ^ unsigned >> np.uint64(32)) * _HASH_FACTOR >> np.uint64(32)) & (size - 1)
                while table[slot] >= 0 and (new_states[table[slot]] != state or new_outcomes[table[slot]] != flips):
                    slot = (slot + 1) & (size - 1)
                if table[slot] >= 0:
                    new_weights[table[slot]] += weight
                    continue
                table[slot] = count
                slots[count] = slot
                new_states[count] = state
                new_outcomes[count] = flips
                new_weights[count] = weight
                count += 1
        for slot in slots[:count]:
            table[slot] = -1
        states = new_states[:count]
        outcomes = new_outcomes[:count]
        weights = new_weights[:count]

        for c in range(bounds[error], bounds[error + 1]):
            odds_of_bit[steps.bit[detectors[c]]] = to_come[c]
        if count >= 2 * kept:
            chosen = _most_promising(states, weights, odds_of_bit, kept)
            states = states[chosen]
            outcomes = outcomes[chosen]
            weights = weights[chosen]
    return outcomes, weights
