"""The exact probability of each logical outcome of a shot, by one pass over the detectors.

With the odds r_e = p_e / (1 - p_e) of each error, the probability of events s with outcome l is

    P(s, l)  is proportional to  the sum over all sets E of errors that cause s and l, of prod_{e in E} r_e.

The pass builds this sum one error at a time. Its state W(x) is the sum over the errors so far, where the
bits of x are the parities of the observables and of the *open* detectors: those that an error so far
flips, and that are not yet compared with the shot. It starts from W(0) = 1, and has two kinds of step.

Applying error e, which flips the bits m:

    W'(x) = W(x) + r_e W(x XOR m)

Closing detector d, after all errors that flip it, keeps the terms in which its bit is the event s_d:

    W'(x, bit = 0) = W(x, bit = s_d)
    W'(x, bit = 1) = 0

Here x stands for the other bits. The bit is then free for another detector, so what a bit means changes on the way.

A closing can apply one last error as well, its *carrier* c, which flips d, one detector that is not open
yet, and no observable. It must happen exactly if d's parity is still wrong, so the second line becomes

    W'(x, bit = 1) = r_c W(x, bit = 1 - s_d)

and the bit passes to that other detector. This saves a step, and the two never need a bit each at the same time.

At the end only the observables' bits are left, and W(l) is the sum above. The state has 2^(open detectors
+ observables) entries, so this suits narrow models only. trellis_steps.py plans the steps.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demfit.dem.geometry import Geometry
from demfit.dem.table import Mechanisms
from demfit.lab.decoding import trellis_steps
from demfit.lab.decoding.groups import GROUP
from demfit.lab.decoding.trellis_steps import NONE
from demfit.support.arrays import Floats, Ints
from demfit.support.kernels import kernel

_LONGEST_RUN = 16  # The adjacent states that one inner loop handles.
_CACHE_LINE = 64  # Bytes.
_SMALLEST_ODDS = 1e-30  # The float32 pass, whose range ends near 1e-38, leaves out rarer errors.
_SMALLEST_TOTAL = 1e-15  # A shot in which one detector is this unlikely may need what float32 has lost.


@kernel
def advance(
    steps: Ints, odds: Floats, events: Floats, state: Floats, latest: Floats, least_total: Floats, scales: Floats
) -> None:
    """The module's recurrence, for a group of GROUP shots side by side.

    Each closing also divides W by its total after the closing before, which keeps it inside float32. Lagging
    by one closing saves a loop over the state, and a factor common to all of a shot's W changes no ratio.

    Args:
        steps: Shape (steps, 4), with the fields of `Step`.
        odds: Shape (errors + 1, GROUP). The last row is zero. A closing without a carrier has the error
            NONE = -1, which indexes that row.
        events: Shape (detectors, GROUP), 0 or 1.
        state: W, which is updated. Entry x * GROUP + shot is that shot's W(x).
        latest: Shape (GROUP,), the total of W after the latest closing, or 1 before the first. Is updated.
        least_total: Shape (GROUP,). Is lowered to the smallest total that each shot was divided by.
        scales: Shape (steps, GROUP). Gets the factor by which each closing multiplies W.
    """
    # Each holds a value for each shot, repeated for each state of a run, so that the inner loops vectorize.
    r = np.ones(_LONGEST_RUN * GROUP, np.float32)
    fired = np.ones(_LONGEST_RUN * GROUP, np.float32)
    quiet = np.ones(_LONGEST_RUN * GROUP, np.float32)
    total = np.zeros(_LONGEST_RUN * GROUP, np.float32)
    total[:GROUP] = latest

    for step in range(len(steps)):
        error, mask, detector, width = steps[step]
        for shot in range(GROUP):
            r[shot::GROUP] = odds[error, shot]
            if detector != NONE:
                last_total = total[shot::GROUP].sum()
                total[shot::GROUP] = 0
                least_total[shot] = min(least_total[shot], last_total)
                # The tiny term only prevents a division by zero.
                scale = np.float32(1) / (last_total + np.float32(_SMALLEST_ODDS))
                # One of these two is the scale and the other is zero, which selects without a branch.
                fired[shot::GROUP] = events[detector, shot] * scale
                quiet[shot::GROUP] = scale - fired[shot]
                scales[step, shot] = scale

        # Visit each pair (x, x XOR mask) once, from the x in which the mask's highest bit is 0.
        # Below the mask's lowest bit, adjacent x have adjacent partners, and go as one run.
        highest_bit = 1
        while 2 * highest_bit <= mask:
            highest_bit *= 2
        lowest_bit = mask & -mask
        run = min(lowest_bit, _LONGEST_RUN)
        for block in range(0, 1 << width, 2 * highest_bit):
            for x in range(block, block + highest_bit, run):
                low = state[x * GROUP :]
                high = state[(x ^ mask) * GROUP :]
                if detector == NONE:
                    for i in range(run * GROUP):
                        w_low = low[i]
                        w_high = high[i]
                        low[i] = w_low + r[i] * w_high
                        high[i] = w_high + r[i] * w_low
                else:
                    for i in range(run * GROUP):
                        agrees = quiet[i] * low[i] + fired[i] * high[i]
                        carried = r[i] * (quiet[i] * high[i] + fired[i] * low[i])
                        low[i] = agrees
                        high[i] = carried
                        total[i] += agrees + carried

    for shot in range(GROUP):
        latest[shot] = total[shot::GROUP].sum()


def aligned_zeros(size: int) -> Floats:
    """That many float32 zeros, starting on a cache line."""
    item = np.dtype(np.float32).itemsize
    spare = np.zeros(size + _CACHE_LINE // item, np.float32)
    start = (-spare.ctypes.data % _CACHE_LINE) // item
    return spare[start : start + size]


@dataclass(frozen=True)
class Trellis:
    """The plan of a pass. It depends on what the errors flip, and not on their probabilities.

    Attributes:
        steps: Shape (steps, 4), with the fields of `trellis_steps.Step`.
        width: The largest width of any step.
        cost: The states that a pass visits.
    """

    steps: Ints
    num_observables: int
    width: int
    cost: int

    @staticmethod
    def of(errors: Mechanisms, num_detectors: int, num_observables: int, geometry: Geometry | None) -> Trellis | None:
        """The trellis of these errors, or None if it is too wide. Without a geometry, detectors go by number."""
        if geometry is None:
            cycle: Floats = np.arange(num_detectors, dtype=np.float64)
            position: Floats = np.zeros((num_detectors, 2))
        else:
            cycle = geometry.cycle
            position = geometry.position[geometry.site]
        steps = trellis_steps.cheapest_steps(errors, num_observables, cycle, position)
        if not steps:
            return None
        width = max(step.width for step in steps)
        return Trellis(np.array(steps, np.int64), num_observables, width, trellis_steps.cost(steps))

    def outcomes(self, odds: Floats, events: Floats) -> Floats:
        """The probability of each logical outcome, up to a factor for each shot.

        Args:
            odds: Shape (errors, GROUP). Each shot has its own, since belief propagation may have adjusted them.
            events: Shape (detectors, GROUP), 0 or 1.

        Returns:
            Shape (2^observables, GROUP). Bit k of a row's number is the flip of observable k. A shot that
            no set of the errors can cause gets zero for every outcome.
        """
        fast_odds = np.zeros((len(odds) + 1, GROUP), np.float32)
        fast_odds[:-1] = np.where(odds < _SMALLEST_ODDS, 0.0, odds)
        state = aligned_zeros(GROUP << self.width)
        state[:GROUP] = 1
        latest = np.ones(GROUP, np.float32)
        least_total = np.ones(GROUP, np.float32)
        scales = np.empty((len(self.steps), GROUP), np.float32)
        advance(self.steps, fast_odds, np.ascontiguousarray(events, np.float32), state, latest, least_total, scales)
        outcomes = state[: GROUP << self.num_observables].reshape(-1, GROUP)

        reliable = np.minimum(least_total, outcomes.sum(axis=0)) >= _SMALLEST_TOTAL
        for shot in np.flatnonzero(~reliable):
            logarithms = self.log_outcomes(odds[:, shot], events[:, shot])
            if np.isfinite(logarithms.max()):
                outcomes[:, shot] = np.exp(logarithms - logarithms.max())
        return outcomes

    def log_outcomes(self, odds: Floats, events: Floats) -> Floats:
        """ln W(l) for one shot: the same recurrence in logarithms, which is slow but can't underflow.

        `odds` has shape (errors,), `events` (detectors,), and the result (2^observables,).
        """
        with np.errstate(divide="ignore"):
            log_odds = np.log(np.append(odds, 0.0))
        x = np.arange(1 << self.width)
        state = np.full(len(x), -np.inf)
        state[0] = 0.0
        for error, mask, detector, _ in self.steps.tolist():
            if detector == NONE:
                state = np.logaddexp(state, log_odds[error] + state[x ^ mask])
            else:
                if events[detector]:
                    state = state[x ^ mask]
                state = np.where(x & mask, log_odds[error] + state, state)
        return state[: 1 << self.num_observables]
