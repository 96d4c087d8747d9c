"""How the trellis's result depends on the odds of each error, by one pass backwards.

Take any sum F = sum_l c(l) W(l) over the final state, and let B(x) = dF / dW(x). It starts as c, and
goes back through the steps of trellis.py. With W the state before a step and B' the derivative after it,

applying error e:      B(x) = B'(x) + r_e B'(x XOR m)
                       dF / d ln r_e = r_e sum_x B'(x) W(x XOR m)

closing detector d:    B(x, bit = s_d)     = B'(x, bit = 0)
                       B(x, bit = 1 - s_d) = r_c B'(x, bit = 1)
                       dF / d ln r_c = sum_x B(x, bit = 1 - s_d) W(x, bit = 1 - s_d)

For c(1) = 1 / W(1) and c(0) = -1 / W(0), this is the derivative of the log-odds ln W(1) / W(0): the error's
posterior given a logical flip, minus that given none.

The states of a whole pass would not fit in the cache. So the pass forwards keeps only the state at the start of
each *segment* of steps, and a segment's states are computed again just before the pass backwards needs them.
"""

import numpy as np

from demfit.lab.decoding.groups import GROUP
from demfit.lab.decoding.trellis import Trellis, advance, aligned_zeros
from demfit.lab.decoding.trellis_steps import NONE
from demfit.support.arrays import Floats, Ints
from demfit.support.kernels import kernel

_RUN = 16  # The adjacent states that one inner loop handles.
_SEGMENT_BYTES = 1 << 22  # A segment's states stay well inside a core's share of the last cache.
_SHORTEST_SEGMENT = 8
_STAGGER = 17 * GROUP  # Spare entries after each state, so that successive ones don't compete for the same cache sets.


@kernel
def _replay(steps: Ints, odds: Floats, events: Floats, scales: Floats, start: Floats, tape: Floats) -> None:
    """`advance` once more, but each step writes a new state. That is faster than copying them.

    Args:
        steps: Shape (steps, 5): the fields of `Step`, and the width of the next step.
        odds, events, scales: As `advance` has left them.
        start: The state before the first step.
        tape: Row k gets the state after step k. That after the last step is not needed.
    """
    r = np.empty(_RUN * GROUP, np.float32)
    fired = np.empty(_RUN * GROUP, np.float32)
    quiet = np.empty(_RUN * GROUP, np.float32)
    for step in range(len(steps) - 1):
        error, mask, detector, width, next_width = steps[step]
        before = tape[step - 1] if step else start
        after = tape[step]
        after[GROUP << width : GROUP << next_width] = 0
        run = min(mask & -mask, _RUN)
        for copy in range(run):
            for shot in range(GROUP):
                r[copy * GROUP + shot] = odds[error, shot]
                if detector != NONE:
                    fired[copy * GROUP + shot] = events[detector, shot] * scales[step, shot]
                    quiet[copy * GROUP + shot] = scales[step, shot] - fired[copy * GROUP + shot]

        highest_bit = 1
        while 2 * highest_bit <= mask:
            highest_bit *= 2
        for block in range(0, 1 << width, 2 * highest_bit):
            for x in range(block, block + highest_bit, run):
                low, high = before[x * GROUP :], before[(x ^ mask) * GROUP :]
                new_low, new_high = after[x * GROUP :], after[(x ^ mask) * GROUP :]
                if detector == NONE:
                    for i in range(run * GROUP):
                        new_low[i] = low[i] + r[i] * high[i]
                    for i in range(run * GROUP):
                        new_high[i] = high[i] + r[i] * low[i]
                else:
                    for i in range(run * GROUP):
                        new_low[i] = quiet[i] * low[i] + fired[i] * high[i]
                    for i in range(run * GROUP):
                        new_high[i] = r[i] * (quiet[i] * high[i] + fired[i] * low[i])


@kernel
def _backward(
    steps: Ints,
    odds: Floats,
    events: Floats,
    scales: Floats,
    start: Floats,
    tape: Floats,
    adjoint: Floats,
    slopes: Floats,
) -> None:
    """The module's recurrence over one segment.

    Args:
        steps, odds, events, scales, start, tape: As `_replay` has left them.
        adjoint: B after the segment, laid out like a state. Becomes B before it.
        slopes: Shape (errors + 1, GROUP). Gets dF / d ln r for the segment's errors.
    """
    r = np.empty(_RUN * GROUP, np.float32)
    fired = np.empty(_RUN * GROUP, np.float32)
    quiet = np.empty(_RUN * GROUP, np.float32)
    sums = np.empty(_RUN * GROUP, np.float32)
    for step in range(len(steps) - 1, -1, -1):
        error, mask, detector, width, next_width = steps[step]
        state = tape[step - 1] if step else start
        adjoint[GROUP << next_width : GROUP << width] = 0
        run = min(mask & -mask, _RUN)
        for copy in range(run):
            for shot in range(GROUP):
                r[copy * GROUP + shot] = odds[error, shot]
                sums[copy * GROUP + shot] = 0
                if detector != NONE:
                    fired[copy * GROUP + shot] = events[detector, shot] * scales[step, shot]
                    quiet[copy * GROUP + shot] = scales[step, shot] - fired[copy * GROUP + shot]

        highest_bit = 1
        while 2 * highest_bit <= mask:
            highest_bit *= 2
        for block in range(0, 1 << width, 2 * highest_bit):
            for x in range(block, block + highest_bit, run):
                low = adjoint[x * GROUP :]
                high = adjoint[(x ^ mask) * GROUP :]
                w_low = state[x * GROUP :]
                w_high = state[(x ^ mask) * GROUP :]
                if detector == NONE:
                    for i in range(run * GROUP):
                        sums[i] += low[i] * w_high[i] + high[i] * w_low[i]
                    for i in range(run * GROUP):
                        b_low = low[i]
                        b_high = high[i]
                        low[i] = b_low + r[i] * b_high
                        high[i] = b_high + r[i] * b_low
                else:
                    for i in range(run * GROUP):
                        sums[i] += high[i] * (quiet[i] * w_high[i] + fired[i] * w_low[i])
                    for i in range(run * GROUP):
                        agrees = low[i]
                        carried = r[i] * high[i]
                        low[i] = quiet[i] * agrees + fired[i] * carried
                        high[i] = fired[i] * agrees + quiet[i] * carried

        for shot in range(GROUP):
            slopes[error, shot] = 0
        for copy in range(run):
            for shot in range(GROUP):
                slopes[error, shot] += r[shot] * sums[copy * GROUP + shot]


class TwoWayPass:
    """Room for passes forwards and backwards over one trellis. Each thread needs its own."""

    def __init__(self, trellis: Trellis) -> None:
        widths = trellis.steps[:, 3]
        self._trellis = trellis
        self._steps = np.column_stack([trellis.steps, np.append(widths[1:], trellis.num_observables)])
        self._final_size = GROUP << trellis.num_observables
        size = (GROUP << trellis.width) + _STAGGER
        length = min(len(widths), max(_SHORTEST_SEGMENT, _SEGMENT_BYTES // (4 * size)))
        self._segments = [slice(start, start + length) for start in range(0, len(widths), length)]
        self._tape = aligned_zeros(length * size).reshape(-1, size)
        self._starts = aligned_zeros(len(self._segments) * size).reshape(-1, size)
        self._state = aligned_zeros(size)  # W on the way forwards, and B on the way back.
        self._scales = np.ones((len(widths), GROUP), np.float32)
        self._odds = np.zeros((1, GROUP), np.float32)
        self._events = np.zeros((1, GROUP), np.float32)

    def forward(self, odds: Floats, events: Floats) -> Floats:
        """As `Trellis.outcomes`, in float32 alone: a shot that underflows gets zeros."""
        self._odds = np.zeros((len(odds) + 1, GROUP), np.float32)
        self._odds[:-1] = odds
        self._events = np.ascontiguousarray(events, np.float32)
        self._state[:] = 0
        self._state[:GROUP] = 1
        total = np.ones(GROUP, np.float32)
        least_total = np.ones(GROUP, np.float32)
        for number, segment in enumerate(self._segments):
            self._starts[number] = self._state
            steps, scales = self._trellis.steps[segment], self._scales[segment]
            advance(steps, self._odds, self._events, self._state, total, least_total, scales)
        return np.array(self._state[: self._final_size].reshape(-1, GROUP))

    def backward(self, coefficients: Floats) -> Floats:
        """Shape (errors, GROUP): dF / d ln r for the latest `forward`, once. c has the shape of that one's result."""
        self._state[: self._final_size] = coefficients.ravel()
        slopes = np.zeros_like(self._odds)
        for segment, start in reversed(list(zip(self._segments, self._starts))):
            replayed = (self._steps[segment], self._odds, self._events, self._scales[segment], start, self._tape)
            _replay(*replayed)
            _backward(*replayed, self._state, slopes)
        return slopes[:-1]
