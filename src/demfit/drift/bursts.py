"""Bursts: runs of shots with far more events than their neighbours, as a cosmic ray causes.

The shots are cut into blocks, and each block into windows of n = WINDOW_SHOTS. Without a burst, a window is like
n shots drawn at random from its block. Chernoff's bound on its total S of events is then

    ln P(S >= s) <= min over t > 0 of [n ln M(t) - t s],    M(t) = the block's mean of exp(t * events).

This needs no model of the noise, and drift that is slower than a block does not disturb it.

A burst fades, and its tail is too weak for that test. So it is followed outwards from its loud windows, for as long
as the cumulative sum of (events - usual events - allowance) still grows. That is Page's CUSUM.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import special

from demfit.support.arrays import Bools, Floats, Ints

WINDOW_SHOTS = 16
FALSE_ALARM = 0.001  # The chance that calm shots show a burst.
_MOST_BLOCKS = 32
_SMALLEST_BLOCK = 250  # Shots. A burst must be a small part of its block to stand out.
_SMALLEST_FACTOR = 1.5  # A smaller rise is left to the test for drift.
_TILTS = np.geomspace(0.05, 50, 40)  # The values of t, over the range of the events. Any t gives a valid bound.
# These two are in standard deviations of one shot's events. With them a burst takes in a few quiet shots at each end.
_ALLOWANCE = 0.25
_LARGEST_FALL = 10.0  # The search ends once the sum is this far below its peak.
_SMALLEST_SPREAD = 0.25  # Events. It stands in where most windows have none.


@dataclass(frozen=True)
class Burst:
    """A run of shots that chance does not explain.

    Attributes:
        start: Its first shot, and `stop` the first one after it.
        first_loud: The first shot of its first loud window.
        factor: The events of its loudest window, over the mean of that block's windows.
        log_p: The logarithm of the bound on its p-value, corrected for the number of windows.
        excess_events: Its events above the usual number.
    """

    start: int
    stop: int
    first_loud: int
    factor: float
    log_p: float
    excess_events: float = 0.0

    def shifted(self, shots: int) -> "Burst":
        """The same burst, so many shots later."""
        return replace(self, start=self.start + shots, stop=self.stop + shots, first_loud=self.first_loud + shots)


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


def _loud_windows(events: Ints, start: int, stop: int, total_shots: int) -> list[Burst]:
    """The windows that are too busy for the block from `start` to `stop`, each as a burst of its own."""
    block = events[start:stop]
    usual = WINDOW_SHOTS * block.mean()
    totals = _window_totals(block)
    busy = np.flatnonzero(totals > _SMALLEST_FACTOR * usual)
    log_ps = _log_tail(block, totals[busy]) + np.log(max(total_shots / WINDOW_SHOTS, 1))
    found = []
    for window, log_p in zip(busy.tolist(), log_ps):
        if log_p < np.log(FALSE_ALARM):
            first = start + WINDOW_SHOTS * window
            found.append(Burst(first, first + WINDOW_SHOTS, first, totals[window] / usual, log_p))
    return found


def _usual_events(events: Ints) -> tuple[float, float]:
    """The mean and standard deviation of a quiet shot's events, from quartiles of the windows, which bursts spare."""
    lower, median = np.percentile(_window_totals(events), [25, 50])
    window_spread = (median - lower) / special.ndtri(0.75)
    return median / WINDOW_SHOTS, max(window_spread / WINDOW_SHOTS**0.5, _SMALLEST_SPREAD)


def _shots_still_raised(events: Ints, usual: float, spread: float) -> int:
    """How many of these shots, which lead away from a burst, belong to it."""
    total = np.concatenate([[0.0], np.cumsum((events - usual) / spread - _ALLOWANCE)])
    fallen = np.flatnonzero(np.maximum.accumulate(total) - total > _LARGEST_FALL)
    searched = total[: fallen[0]] if len(fallen) else total
    return int(searched.argmax())


def _joined(first: Burst, second: Burst) -> Burst:
    return replace(
        first,
        stop=max(first.stop, second.stop),
        factor=max(first.factor, second.factor),
        log_p=min(first.log_p, second.log_p),
    )


def find_bursts(events: Ints, edges: Ints, total_shots: int) -> list[Burst]:
    """The bursts, in order and apart.

    Args:
        events: Shape (shots,), the number of detection events in each of some consecutive shots.
        edges: The edges of their blocks, from 0 to `len(events)`.
        total_shots: The shots of the whole experiment, which share one chance of a false alarm.
    """
    bursts: list[Burst] = []
    for block, (start, stop) in enumerate(pairwise(edges.tolist())):
        windows = _loud_windows(events, start, stop, total_shots)
        if not windows:
            continue
        low = int(edges[max(block - 2, 0)])
        high = int(edges[min(block + 3, len(edges) - 1)])  # Two blocks on each side set the usual level.
        usual, spread = _usual_events(events[low:high])
        for window in windows:
            before = _shots_still_raised(events[low : window.start][::-1], usual, spread)
            after = _shots_still_raised(events[window.stop : high], usual, spread)
            burst = replace(window, start=window.start - before, stop=window.stop + after)
            if bursts and burst.start - bursts[-1].stop <= WINDOW_SHOTS:
                burst = _joined(bursts.pop(), burst)
            excess = float(np.sum(events[burst.start : burst.stop] - usual))
            bursts.append(replace(burst, excess_events=excess))
    return bursts


def shots_of(bursts: list[Burst], shots: int) -> Bools:
    """Shape (shots,), whether each is in one of the bursts."""
    inside = np.zeros(shots, np.bool_)
    for burst in bursts:
        inside[burst.start : burst.stop] = True
    return inside


def in_bursts(events: Ints) -> Bools:
    """Which shots are in bursts, given the number of detection events in each, in the order of acquisition.

    >>> events = np.random.default_rng(0).poisson(10, 20_000)
    >>> events[5000:5040] += 50
    >>> inside = in_bursts(events)
    >>> bool(inside[5000:5040].all() and inside.sum() < 100)
    True
    """
    events = np.asarray(events, np.int64)
    if not len(events):
        return np.zeros(0, np.bool_)
    return shots_of(find_bursts(events, block_edges(len(events)), len(events)), len(events))
