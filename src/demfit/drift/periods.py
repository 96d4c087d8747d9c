"""Drift with a short period, as when the shots beat with the mains.

Neighbouring shots then have unlike rates, so the search for drift would miss it. But it is a line in the periodogram of
the events. Sorting each segment of shots by their phase in that period (*epoch folding*) makes neighbours of those that
have the same rates. The drift then takes a whole segment for one cycle, and is found and removed as a slow one is.

Folding scatters any other drift that is faster than a segment. So of all the orders that the lines suggest, that of
time included, the one is taken in which neighbours are most alike. What no longer shows in it is reported.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from demfit.support.arrays import Floats, Ints

_SEARCHED_SHOTS = 1 << 18  # A line that only more shots would show is far too weak to bias an estimate.
_SEGMENT = 4096  # Shots. The phase must hold for so long,
_SHORT_SEGMENT = 512  # or at least for so long.
_LONGEST_PERIOD = 128  # Longer ones show well enough in neighbouring shots.
_FALSE_ALARM = 1e-4  # Of a line, in all regions and at all frequencies together.
_FLOOR_BINS = 16  # On each side. A line must stand out of them, so that the slope of a slow drift is none.
_LEAST_FLOOR = 1e-9  # Events that repeat exactly have none.
_MOST_LINES = 4
_STEPS_IN_A_BIN = 64  # The phase is then off by less than 1% of a cycle over a segment.
_BLOCK = 16  # Shots, whose mean tells how alike neighbours are.
_BETTER_SIGMAS = 2.0  # By which an order must beat a simpler one.
_HIDDEN_SIGMAS = 4.0
_HIDDEN_SHARE = 0.2  # Of the drift's variance. Less than this is not worth a warning.


@dataclass(frozen=True)
class Folding:
    """An order of the shots, for a drift with this `period` in shots.

    Attributes:
        segment: So many shots in a row are sorted by their phase. With 1 they keep the order of time.
        hidden: The share of the drift's variance that neighbours don't show in this order, or 0 if it is slight.
    """

    period: float
    segment: int
    hidden: float = 0.0

    def order(self, shots: int) -> Ints:
        """The numbers of so many shots in a row, in this order.

        >>> Folding(period=2, segment=4).order(7).tolist()
        [0, 2, 1, 3, 4, 6, 5]
        """
        within = np.argsort(np.arange(self.segment) / self.period % 1, kind="stable")
        numbers = (np.arange(0, shots, self.segment)[:, None] + within).ravel()
        return np.asarray(numbers[numbers < shots])


def folded(chunks: Iterable[NDArray[Any]], folding: Folding | None) -> Iterator[NDArray[Any]]:
    """Each chunk with its rows in that order."""
    return (chunk if folding is None else chunk[folding.order(len(chunk))] for chunk in chunks)


def _segments(series: Floats) -> Floats:
    """Shape (segments, shots in one), each less its mean. A rest is left out."""
    length = min(len(series), _SEGMENT)
    segments = series[: len(series) // length * length].reshape(-1, length).astype(np.float32)
    return np.asarray(segments - segments.mean(axis=1, keepdims=True))


def _periodogram(segments: Floats) -> Floats:
    """Bartlett's. For independent shots each value is their variance times a Gamma variable with the mean 1."""
    transform = fft.rfft(segments, axis=1)
    return np.asarray((transform.real**2 + transform.imag**2).mean(axis=0, dtype=np.float64) / segments.shape[1])


def _floor(power: Floats, segments: int) -> Floats:
    """The mean of a periodogram without its lines, from its median along the last axis."""
    return np.asarray(np.median(power, axis=-1) * segments / special.gammaincinv(segments, 0.5))


def _lines(segments: Floats, false_alarm: float) -> list[tuple[float, int]]:
    """(The power over its floor, the bin) of the significant lines, from the strongest."""
    count, length = segments.shape
    power = _periodogram(segments)
    white = float(_floor(power, count))
    chance = false_alarm / len(power)
    limit = np.full(len(power), special.gammainccinv(count, chance) / count)
    limit[-1] = special.gammainccinv(count / 2, chance) / (count / 2)  # At a period of two shots the transform is real.
    around = np.lib.stride_tricks.sliding_window_view(np.pad(power, _FLOOR_BINS, "reflect"), 2 * _FLOOR_BINS + 1)
    bins = np.flatnonzero((power > limit * white) & (np.arange(len(power)) * _LONGEST_PERIOD >= length))
    ratio = power[bins] / np.maximum(_floor(around[bins], count), max(white, _LEAST_FLOOR))
    is_peak = power[bins] >= around[bins, _FLOOR_BINS - 1 : _FLOOR_BINS + 2].max(axis=1)
    is_line = is_peak & (ratio > limit[bins])
    return sorted(zip(ratio[is_line].tolist(), bins[is_line].tolist()), reverse=True)[:_MOST_LINES]


def _exact_period(segments: Floats, line: int) -> float:
    """That with the most power, within a bin of the line."""
    length = segments.shape[1]
    frequencies = np.minimum((line + np.linspace(-1, 1, 2 * _STEPS_IN_A_BIN + 1)) / length, 0.5)
    waves = np.exp(2j * np.pi * np.outer(np.arange(length), frequencies))
    return float(1 / frequencies[np.argmax(np.sum(np.abs(segments @ waves) ** 2, axis=0))])


def _likeness(y: Floats) -> float:
    """The variance that neighbours share, plus a constant. For var(y) = 1 its noise is sqrt(2 / (block * shots))."""
    return float(y[: len(y) // _BLOCK * _BLOCK].reshape(-1, _BLOCK).mean(axis=1).var())


def _hidden_share(y: Floats, folding: Folding) -> float:
    """The drift has all the variance above the periodogram's floor. Neighbours show their covariance of that."""
    segments = _segments(y)
    of_drift = 1 - float(_floor(_periodogram(segments), len(segments)))
    folded = y[folding.order(len(y))]
    hidden = of_drift - float(folded[1:] @ folded[:-1]) / len(y)
    is_significant = min(hidden, of_drift) > _HIDDEN_SIGMAS * np.sqrt(2 / len(y))
    return min(hidden / of_drift, 1.0) if is_significant and hidden > _HIDDEN_SHARE * of_drift else 0.0


def find_folding(events: Ints) -> Folding | None:
    """None if the order of time shows all drift. `events` has shape (shots, regions), in that order."""
    if len(events) < 4 * _FLOOR_BINS:
        return None
    by_region = np.ascontiguousarray(events[:_SEARCHED_SHOTS].T)
    series = [one for one in (by_region.sum(axis=0, dtype=np.int32), *by_region) if one.min() < one.max()]
    lines_of = [_lines(_segments(one), _FALSE_ALARM / len(series)) for one in series]
    if not any(lines_of):
        return None
    lines, clearest = max(zip(lines_of, series), key=lambda pair: pair[0])
    y = (clearest - clearest.mean()) / clearest.std()
    periods = [_exact_period(_segments(y), line) for _, line in lines]

    orders = [Folding(period, segment) for segment in (_SEGMENT, _SHORT_SEGMENT) for period in periods]
    orders.append(Folding(periods[0], 1))
    likeness = [_likeness(y[order.order(len(y))]) for order in orders]
    good_enough = max(likeness) - _BETTER_SIGMAS * np.sqrt(4 / (_BLOCK * len(y)))
    best = next(order for order, value in zip(orders, likeness) if value >= good_enough)
    hidden = _hidden_share(y, best)
    return None if best.segment == 1 and not hidden else Folding(best.period, best.segment, hidden)
