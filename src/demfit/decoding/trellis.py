"""The exact probability of each logical outcome, by a sweep over the detectors.

The state is a distribution over the parities of the open detectors (touched by some error already,
and by more to come) and of the observables. Its size is 2^width, so this suits narrow models only.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.table import Mechanisms
from demfit.support.arrays import Floats, Ints
from demfit.support.kernels import kernel

GROUP = 16
"""Shots that are decoded side by side, as the fastest axis of every array."""

MAX_WIDTH = 15
_RUN = 16
_ORDERS_TRIED = 12
_SMALLEST_ODDS = 1e-30  # The float32 sweep leaves out rarer errors: its range ends near 1e-38.
_SMALLEST_TOTAL = 1e-15  # A shot in which one detector is this unlikely may need what float32 has lost.


@kernel
def _sweep(steps: Ints, odds: Floats, events: Floats, state: Floats, least_total: Floats) -> None:
    """A step is (error, mask, detector or -1, width). The last row of `odds` is zero, for "no error".

    `least_total` gets each shot's smallest total weight after a detector, relative to that before it.
    """
    state[:] = 0
    state[:GROUP] = 1
    weight, fired, quiet, total = np.ones((4, _RUN * GROUP), np.float32)
    for step in range(len(steps)):
        error, mask, detector, width = steps[step]
        run, top = min(mask & -mask, _RUN), 1
        while 2 * top <= mask:
            top *= 2
        for lane in range(GROUP):
            if detector >= 0:  # Dividing by the last total keeps the state inside float32.
                last_total = total[lane::GROUP].sum()
                least_total[lane] = min(least_total[lane], last_total)
                scale = np.float32(1) / (last_total + np.float32(1e-30))
                fired[lane::GROUP], total[lane::GROUP] = events[detector, lane] * scale, 0
                quiet[lane::GROUP] = scale - fired[lane]
            weight[lane::GROUP] = odds[error, lane]
        for block in range(0, 1 << width, 2 * top):
            for index in range(block, block + top, run):
                low, high = state[index * GROUP :], state[(index ^ mask) * GROUP :]
                if detector < 0:
                    for i in range(run * GROUP):
                        a, b = low[i], high[i]
                        low[i], high[i] = a + weight[i] * b, b + weight[i] * a
                else:  # Keep what agrees with the detector. Its slot passes to the error's other detector.
                    for i in range(run * GROUP):
                        a, b = low[i], high[i]
                        kept, mended = quiet[i] * a + fired[i] * b, weight[i] * (quiet[i] * b + fired[i] * a)
                        low[i], high[i] = kept, mended
                        total[i] += kept + mended


def _sweep_in_logarithms(steps: Ints, odds: Floats, events: Floats) -> Floats:
    """`_sweep` for one shot, slowly and without underflow. Returns the logarithm of the last state."""
    with np.errstate(divide="ignore"):
        log_odds = np.log(np.append(odds, 0.0))
    index = np.arange(1 << int(steps[:, 3].max()))
    state = np.full(len(index), -np.inf)
    state[0] = 0.0
    for error, mask, detector, _ in steps.tolist():
        flipped = state[index ^ mask]
        if detector < 0:
            state = np.logaddexp(state, log_odds[error] + flipped)
            continue
        if events[detector]:
            state = flipped
        state = np.where(index & mask, log_odds[error] + state, state)
    return state


def _greedy_order(neighbours: Sequence[set[int]], rank: Ints, most_open: int) -> list[int]:
    """Always closes the open detector that opens the fewest others; `rank` breaks ties. Empty if too wide."""
    unseen, opened, order = {d for d, near in enumerate(neighbours) if near}, set[int](), []
    starts = iter(np.argsort(rank).tolist())
    while unseen or opened:
        candidates = opened or {next(d for d in starts if d in unseen)}
        detector = min(candidates, key=lambda d: (len(neighbours[d] & unseen), rank[d]))
        opened = (opened | (neighbours[detector] & unseen)) - {detector}
        unseen -= neighbours[detector]
        order.append(detector)
        if len(opened) > most_open:
            return []
    return order


def _schedule(detectors: list[tuple[int, ...]], flips: list[int], order: Sequence[int], first_slot: int) -> Ints | None:
    """The steps of `_sweep`. Each error is applied just before the first of its detectors closes."""
    position = {detector: k for k, detector in enumerate(order)}
    due: dict[int, list[int]] = {detector: [] for detector in order}
    for error, members in enumerate(detectors):
        due[min(members, key=position.__getitem__)].append(error)
    slot: dict[int, int] = {}
    steps = []

    def width() -> int:
        return max(slot.values(), default=first_slot - 1) + 1

    for detector in order:
        errors = sorted(due[detector], key=lambda e: sum(d not in slot for d in detectors[e]))
        # An error that only carries this detector on to one new detector needs no slot of its own.
        uses = Counter(d for e in errors for d in detectors[e] if d not in slot and d != detector)
        carriers = (
            e for e in errors if len(detectors[e]) == 2 and not flips[e] and uses[sum(detectors[e]) - detector] == 1
        )
        carrier = next(carriers, -1)
        for error in (-1, *(e for e in errors if e != carrier)):
            for member in detectors[error] if error >= 0 else (detector,):
                if member not in slot:
                    slot[member] = min(set(range(first_slot, width() + 1)) - set(slot.values()))
            if error >= 0:
                steps.append((error, flips[error] | sum(1 << slot[d] for d in detectors[error]), -1, width()))
            if width() > MAX_WIDTH:
                return None
        steps.append((carrier, 1 << slot[detector], detector, width()))
        freed = slot.pop(detector)
        if carrier >= 0:
            slot[sum(detectors[carrier]) - detector] = freed
    return np.array(steps, np.int64).reshape(-1, 4)


@dataclass(frozen=True)
class Trellis:
    steps: Ints
    num_observables: int

    @staticmethod
    def of(errors: Mechanisms, num_detectors: int, num_observables: int, places: Floats) -> Trellis | None:
        """The cheapest of several orders, or None if all are too wide. `places` is (detectors, axes), time first."""
        if num_observables >= MAX_WIDTH:
            return None
        detectors = sig.to_tuples(errors.detectors)
        flips = [sum(1 << k for k in members) for members in sig.to_tuples(errors.observables)]
        neighbours: list[set[int]] = [set() for _ in range(num_detectors)]
        for members in detectors:
            for detector in members:
                neighbours[detector].update(members)
        used = np.array([bool(near) for near in neighbours])
        orders: dict[tuple[int, ...], None] = {}
        for angle in np.arange(_ORDERS_TRIED) * 2 * np.pi / _ORDERS_TRIED + 0.1:
            by_time = np.lexsort((places[:, 1:3] @ [np.cos(angle), np.sin(angle)], places[:, 0]))
            if (order := tuple(by_time[used[by_time]].tolist())) not in orders:
                orders |= dict.fromkeys([order, tuple(_greedy_order(neighbours, np.argsort(by_time), MAX_WIDTH))])
        schedules = (_schedule(detectors, flips, order, num_observables) for order in orders if order)
        found = (Trellis(steps, num_observables) for steps in schedules if steps is not None)
        return min(found, key=lambda trellis: trellis.cost, default=None)

    @property
    def cost(self) -> int:
        """The states that a sweep visits."""
        return int(np.sum(1 << self.steps[:, 3]))

    def outcomes(self, odds: Floats, events: Floats) -> Floats:
        """Shape (2^observables, GROUP), proportional to the probability of each logical outcome.

        `odds` is (errors, GROUP), and `events` is (detectors, GROUP).
        """
        size = GROUP << int(self.steps[:, 3].max())
        spare = np.empty(size + GROUP, np.float32)
        state = spare[-spare.ctypes.data % 64 // 4 :][:size]  # On a cache line.
        fast_odds = np.zeros((len(odds) + 1, GROUP), np.float32)
        fast_odds[:-1] = np.where(odds < _SMALLEST_ODDS, 0.0, odds)
        least_total = np.ones(GROUP, np.float32)
        _sweep(self.steps, fast_odds, np.ascontiguousarray(events, np.float32), state, least_total)
        outcomes = state[: GROUP << self.num_observables].reshape(-1, GROUP)
        least_total = np.minimum(least_total, outcomes.sum(axis=0))
        for shot in np.flatnonzero(~(least_total >= _SMALLEST_TOTAL)):
            logarithms = _sweep_in_logarithms(self.steps, odds[:, shot], events[:, shot])[: len(outcomes)]
            if np.isfinite(logarithms.max()):
                outcomes[:, shot] = np.exp(logarithms - logarithms.max())
        return outcomes
