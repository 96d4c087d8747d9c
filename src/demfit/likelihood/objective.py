"""The approximate log-likelihood L of some shots, with its slope and what its error bars need."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from demfit.likelihood import patterns
from demfit.likelihood.information import score_blocks, window_probabilities
from demfit.likelihood.windows import Window
from demfit.moments.counting import SUBSAMPLES
from demfit.support.arrays import Floats, Ints, Packed
from demfit.support.kernels import on_all_threads

_WINDOWS_AT_ONCE = 8  # For a thread.
_TESTED_EVENTS = 10  # A pattern of the parents is tested if the child is due to fire, and to stay silent, so often.


def by_detector(chunks: Iterable[Packed], shots: int) -> Packed:
    """Shape (detectors, shots / 8): a row of packed bits for each. The shots are dealt into subsamples, in blocks."""
    packed = np.concatenate(list(chunks))
    dealt = np.concatenate([packed[first::SUBSAMPLES] for first in range(SUBSAMPLES)])
    events = np.empty((8 * packed.shape[1], -(-shots // 8)), np.uint8)
    for byte in range(packed.shape[1]):
        column = np.ascontiguousarray(dealt[:, byte])
        for bit in range(8):
            events[8 * byte + bit] = np.packbits(column & 1 << bit, bitorder="little")
    return events


class Spread(NamedTuple):
    """What one window adds to the error bars, and to the test of the fit.

    Attributes:
        block: Its information on the masks, in one shot.
        slopes: Shape (masks, subsamples), of its term.
        chi_squared: Pearson's, over so many `cells`.
    """

    block: Floats
    slopes: Floats
    chi_squared: float
    cells: int


class Likelihood:
    """L for some shots. `events` is from `by_detector`."""

    def __init__(self, windows: Sequence[Window], events: Packed, shots: int) -> None:
        self.windows = windows
        self._events = events
        self._shots = shots
        self._counts = list(on_all_threads(self._count, windows))
        self._batches = [
            range(k, min(k + _WINDOWS_AT_ONCE, len(windows))) for k in range(0, len(windows), _WINDOWS_AT_ONCE)
        ]

    def _patterns(self, window: Window) -> Ints:
        found = np.empty(self._shots, np.uint32)
        patterns.read_patterns(self._events, window.detectors, found)
        return found

    def _count(self, window: Window) -> Ints:
        counts = np.zeros(1 << len(window.detectors), np.uint32)
        patterns.count_patterns(self._patterns(window), counts)
        return counts

    def value_and_slope(self, attenuations: Floats) -> tuple[float, Floats]:
        def term(number: int) -> tuple[float, Floats]:
            window = self.windows[number]
            moments = patterns.table_of_moments(window.masks, window.by_mask(attenuations), len(window.detectors))
            slopes = np.empty(len(window.masks))
            return patterns.conditional_likelihood(moments, window.masks, self._counts[number], slopes), slopes

        value, slope = 0.0, np.zeros(len(attenuations))
        batches = list(on_all_threads(lambda batch: list(map(term, batch)), self._batches))
        for window, (own_value, own_slopes) in zip(self.windows, (one for batch in batches for one in batch)):
            value += window.weight * own_value
            slope[window.signatures] += window.weight * own_slopes[window.column]
        return value, slope

    def spread(self, number: int, attenuations: Floats) -> Spread:
        window = self.windows[number]
        table = window_probabilities(window, window.by_mask(attenuations))
        residuals = np.empty((SUBSAMPLES, len(table) // 2), np.float32)
        patterns.sum_residuals(self._patterns(window), table, residuals)
        block = np.zeros((len(window.masks),) * 2, np.float32)
        slopes = np.zeros((len(window.masks), SUBSAMPLES), np.float32)
        for part, scores in score_blocks(window, table):
            block += scores @ scores.T
            slopes += scores @ residuals[:, part].T

        (silent, fired), (p_silent, p_fired) = self._counts[number].reshape(2, -1), table.reshape(2, -1)
        q = p_fired / (p_silent + p_fired)
        variance = (silent + fired) * q * (1 - q)
        tested = variance >= _TESTED_EVENTS
        chi_squared = np.sum((fired - (silent + fired) * q)[tested] ** 2 / variance[tested])
        return Spread(block, slopes, float(chi_squared), int(tested.sum()))
