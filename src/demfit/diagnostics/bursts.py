"""Bursts: runs of shots with far more events than their neighbours, as a cosmic ray causes.

The shots are cut into blocks, and each block into windows of n = WINDOW_SHOTS. Without a burst, a window is like
n shots drawn at random from its block. Chernoff's bound on its total S of events is then

    ln P(S >= s) <= min over t > 0 of [n ln M(t) - t s],    M(t) = the block's mean of exp(t * events).

This needs no model of the noise, and drift that is slower than a block does not disturb it.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from demfit.diagnostics.thresholds import FALSE_ALARM
from demfit.support.arrays import Floats, Ints

WINDOW_SHOTS = 16
_MOST_BLOCKS = 32
_SMALLEST_BLOCK = 250  # Shots. A burst must be a small part of its block to stand out.
_SMALLEST_FACTOR = 1.5  # A smaller rise is left to the test for drift.
_TILTS = np.geomspace(0.05, 50, 40)  # The values of t, over the range of the events. Any t gives a valid bound.


@dataclass(frozen=True)
class LoudWindow:
    """A window that chance does not explain.

    Attributes:
        first_shot: Where it starts.
        factor: Its events, over the mean of its block's windows.
        log_p: The logarithm of the bound on its p-value, corrected for the number of windows.
    """

    first_shot: int
    factor: float
    log_p: float


def block_edges(shots: int) -> Ints:
    """Block b of consecutive shots is from `edges[b]` up to `edges[b + 1]`."""
    blocks = int(np.clip(shots // _SMALLEST_BLOCK, 1, _MOST_BLOCKS))
    return np.arange(blocks + 1) * shots // blocks


def _window_totals(events: Ints) -> Ints:
    """The events in each whole window."""
    windows = len(events) // WINDOW_SHOTS
    return np.asarray(events[: windows * WINDOW_SHOTS].reshape(windows, WINDOW_SHOTS).sum(axis=1))


def _log_tail(events: Ints, totals: Ints) -> Floats:
    """Chernoff's bound on ln P(S >= total), for windows drawn from the shots `events`."""
    histogram = np.bincount(events)
    seen = np.flatnonzero(histogram)
    tilts = _TILTS[:, None] / float(seen[-1] - seen[0] + 1)
    log_m = special.logsumexp(tilts * seen, b=histogram[seen] / len(events), axis=1, keepdims=True)
    return np.asarray((WINDOW_SHOTS * log_m - tilts * totals).min(axis=0, initial=0))


def loud_windows(events: Ints, edges: Ints, total_shots: int) -> list[LoudWindow]:
    """The windows that are too busy for their block, in order.

    Args:
        events: Shape (shots,), the number of detection events in each of some consecutive shots.
        edges: The edges of their blocks, from 0 to `len(events)`.
        total_shots: The shots of the whole experiment, which share one chance of a false alarm.
    """
    log_tests = np.log(max(total_shots / WINDOW_SHOTS, 1))
    found = []
    for start, stop in pairwise(edges.tolist()):
        block = events[start:stop]
        usual = WINDOW_SHOTS * block.mean()
        totals = _window_totals(block)
        busy = np.flatnonzero(totals > _SMALLEST_FACTOR * usual)
        for window, log_p in zip(busy.tolist(), _log_tail(block, totals[busy]) + log_tests):
            if log_p < np.log(FALSE_ALARM):
                found.append(LoudWindow(start + WINDOW_SHOTS * window, totals[window] / usual, log_p))
    return found


def burst_starts(windows: list[LoudWindow]) -> list[int]:
    """The first shot of each burst. Loud windows with at most one quiet window between them are one burst."""
    shots = [window.first_shot for window in windows]
    return shots[:1] + [later for earlier, later in pairwise(shots) if later - earlier > 2 * WINDOW_SHOTS]
