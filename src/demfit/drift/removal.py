"""The moments that a device would have at its mean rates, from shots in which the rates drift.

At any one time the errors are independent, and the moment of a set B is exp(-A(B)), where A(B) is the attenuation of
all errors that flip B oddly. The formula needs the mean of A(B) over time. But the shots give m(B), the mean of
exp(-A(B)), and the two differ by about half the variance of A(B). That difference is what drift adds to the formula.

Let f(t) be the expected value of a pattern y at shot t (`search`), so that its mean is 0. The difference is
found in three steps, none of which uses a shot twice in one product:

1. The variance v and the third moment k of f. The noise of different shots is independent, so they are the means of
   products of y in two and in three neighbouring shots, carried to a distance of zero.
2. The slope of the moment, s(B) = d m(B) / d f. Call a shot *high* if y in its neighbours is above a
   threshold. Then s(B) = cov(parity of B, high) / cov(y, high). This is an instrumental variable, so that the noise
   of y does not flatten the slope.
3. Two levels of f with the same v and k stand for its distribution (Gauss's quadrature). They are the roots of
   f^2 - (k / v) f - v = 0, and have the shares q that make their mean 0. Then

       mean of A(B) = - sum over the two levels of q ln(m(B) + f s(B)).

That is exact for rates that jump between two values, whichever rates they are, and holds to third order for any other
drift. The corrections of several patterns add. Leakage ends with its shot, and so stays as it is.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from demfit.dem.signatures import Rows
from demfit.drift.periods import folded
from demfit.drift.search import Pattern
from demfit.moments.counting import SUBSAMPLES, Tally, batches, count
from demfit.moments.moments import Moments, StoredNoise, subsample_sizes, sum_of_squares, with_stored_noise
from demfit.moments.subsamples import order_by_content
from demfit.support.arrays import Floats, Packed, sum_by
from demfit.support.progress import progress

Replay = Callable[[], Iterator[Packed]]
"""Plays the shots again, always in the same chunks. All but the last have at least twice `LONGEST_BLOCK` shots."""

_STEADY_SHARE = 0.8  # The three windows reach about as far as the covariance keeps this share: a parabola fits that.
_SKEW_SIGMAS = 3.0  # A third moment within this of zero is taken as zero: its noise would throw one level far out.
_LEAST_SIGMAS = 2.0  # A variance or a slope of y that is less clear than this would only add noise.
_BURST_SHARE = 0.02  # A level with less than this share of the shots is a burst, and no state of the device.
_THRESHOLDS = np.sinh(np.linspace(-8, 8, 65)) / 100  # To choose from: dense near 0, and up to 15 times y's spread.
_LARGEST_BIAS = 1.0  # Of a moment's logarithm. Only a moment that is all noise gets near it.


class Levels(NamedTuple):
    """The two levels of f, and the share of the shots that each stands for."""

    f: Floats
    share: Floats

    @staticmethod
    def of(variance: float, third_moment: float) -> Levels:
        """The distribution on two points that has the mean 0 and these moments.

        >>> levels = Levels.of(3.0, 6.0)
        >>> levels.f.tolist(), levels.share.tolist()
        ([-1.0, 3.0], [0.75, 0.25])
        """
        middle = third_moment / (2 * variance)
        half_gap = np.sqrt(middle**2 + variance)
        low, high = middle - half_gap, middle + half_gap
        return Levels(np.array([low, high]), np.array([high, -low]) / (high - low))

    @property
    def variance(self) -> float:
        return float(self.share @ self.f**2)

    @property
    def are_bursts(self) -> bool:
        """Whether one level is rare. It is then far out, where the moments vanish and say nothing of the rates."""
        return bool(self.share.min() < _BURST_SHARE)

    @property
    def weights(self) -> Floats:
        """How much each level counts in the result: its share, or else all for the level between bursts."""
        return self.share.round() if self.are_bursts else self.share


@dataclass(frozen=True)
class RemovedDrift:
    """A pattern whose drift was taken out.

    Attributes:
        slopes: Shape (sets,), s(B) / m(B). So the moment at a level f is m(B) (1 + f * slope).
        relative_error: That of the drift's amplitude.
    """

    pattern: Pattern
    levels: Levels
    slopes: Floats
    relative_error: float


def _window_weights(length: int) -> Floats:
    """Weights for three windows of `length` shots in a row, which carry any parabola to the shot before the first.

    >>> _window_weights(1).round(6).tolist()
    [3.0, -3.0, 1.0]
    """
    lags = np.arange(1, 3 * length + 1).reshape(3, length) / length
    mean_powers = np.array([(lags**power).mean(axis=1) for power in range(3)])
    return np.asarray(np.linalg.solve(mean_powers, [1.0, 0.0, 0.0]))


def _with_margins(stream: Iterable[Packed], pattern: Pattern, reach: int) -> Iterator[tuple[Packed, Floats]]:
    """Each chunk, with y from `reach` shots before it to as many after it. The ends of the run are mirrored."""
    chunks = ((packed, pattern.values(pattern.regions.events(packed))) for packed in stream)
    before: Floats = np.zeros(0)
    current = next(chunks, None)
    while current is not None:
        packed, y = current
        current = next(chunks, None)
        after = np.zeros(0) if current is None else current[1][:reach]
        missing = (reach - len(before), reach - len(after))
        yield packed, np.pad(np.concatenate([before, y, after]), missing, "symmetric")
        before = y[-reach:]


class _Neighbours(NamedTuple):
    """A chunk of shots, with y in each shot and in its neighbours.

    Attributes:
        before: The mean of y over three windows before each shot, and `after` over three after it.
        carried: The value that those six windows give for a distance of zero.
    """

    packed: Packed
    y: Floats
    before: Floats
    after: Floats
    carried: Floats

    @property
    def near(self) -> Floats:
        return (self.before + self.after) / 2


def _with_neighbours(stream: Iterable[Packed], pattern: Pattern) -> Iterator[_Neighbours]:
    length = max(pattern.steady_length(_STEADY_SHARE) // 2, 1)
    weights = _window_weights(length)
    for packed, y in _with_margins(stream, pattern, 3 * length):
        running = np.concatenate([[0.0], np.cumsum(y)])
        mean_from_here = (running[length:] - running[:-length]) / length
        # Shape (3, shots), from the nearest window.
        before = np.array([mean_from_here[(2 - window) * length :][: len(packed)] for window in range(3)])
        after = np.array([mean_from_here[(3 + window) * length + 1 :][: len(packed)] for window in range(3)])
        carried = weights @ (before + after) / 2
        yield _Neighbours(packed, y[3 * length : -3 * length], before.mean(axis=0), after.mean(axis=0), carried)


def _best_threshold(chunks: Iterable[_Neighbours]) -> float:
    """The one that correlates being high best with y, which gives the slopes the least noise."""
    shots = np.zeros(len(_THRESHOLDS) + 1)
    y = np.zeros(len(shots))
    for chunk in chunks:
        thresholds_passed = np.searchsorted(_THRESHOLDS, chunk.near)
        shots += np.bincount(thresholds_passed, minlength=len(shots))
        y += sum_by(thresholds_passed, chunk.y, len(shots))
    low = np.cumsum(shots)[:-1]
    high = shots.sum() - low
    correlation = -np.cumsum(y)[:-1] / np.sqrt(np.maximum(low * high, 1))  # All y add up to zero.
    return float(_THRESHOLDS[np.argmax(np.where(np.minimum(low, high) >= SUBSAMPLES, correlation, 0.0))])


class _Subsamples:
    """Turns sums by subsample into a mean and its noise, as `uncertain` defines that."""

    def __init__(self, shots: int) -> None:
        self.sizes = subsample_sizes(shots).astype(np.float64)
        self._shots = shots
        self._scale = (float(shots) ** 2 - float(self.sizes @ self.sizes)) ** -0.5

    def mean(self, sums: Floats) -> Floats:
        return np.asarray(sums.sum(axis=-1) / self._shots)

    def noise(self, sums: Floats) -> Floats:
        return np.asarray((sums - self.mean(sums)[..., None] * self.sizes) * self._scale)

    def covariance(self, x: Floats, z: Floats, xz: Floats) -> tuple[Floats, Floats]:
        """cov(x, z) and its noise, from the sums of x, of z and of their product."""
        mean_x = self.mean(x)[..., None]
        mean_z = self.mean(z)
        centred = xz - mean_x * z - mean_z * x + mean_x * mean_z * self.sizes
        return self.mean(centred), self.noise(centred)


class _NeighbourSums(NamedTuple):
    """Sums by subsample, of the products that their names spell out. `_Neighbours` has the factors."""

    high: Floats
    y: Floats
    y_high: Floats
    y_carried: Floats
    y_near: Floats
    y_before_after: Floats


def _count_high(rows: Rows, chunks: Iterable[_Neighbours], threshold: float) -> tuple[Tally, _NeighbourSums]:
    """The tally of the high shots, in which the others count as shots without events; and the sums."""
    tally = Tally(rows)
    sums = np.zeros((len(_NeighbourSums._fields), SUBSAMPLES))
    for chunk in chunks:
        y = chunk.y
        high = chunk.near > threshold
        order = order_by_content(chunk.packed)
        subsample = (tally.shots + np.arange(len(y))) % SUBSAMPLES
        terms = (high, y, y * high, y * chunk.carried, y * chunk.near, y * chunk.before * chunk.after)
        sums += [sum_by(subsample, term[order].astype(np.float64), SUBSAMPLES) for term in terms]
        tally.add((chunk.packed * high[:, None])[order])
    return tally, _NeighbourSums(*sums)


class _Swing(NamedTuple):
    """What the neighbours tell of f: its `levels`, and `y_high`, which is cov(y, high).

    Every f s(B) has the factor sqrt(v) / cov(y, high), and `scale_noise` is the noise of its logarithm.
    """

    levels: Levels
    y_high: float
    scale_noise: Floats
    relative_error: float


def _swing(sums: _NeighbourSums, subsamples: _Subsamples) -> _Swing | None:
    """None if the drift is too weak to be measured in this way, and so too weak to matter."""
    variance = float(subsamples.mean(sums.y_carried))
    # A shot enters v twice: as itself, and as a neighbour of the shots near it.
    variance_noise = subsamples.noise(sums.y_carried + sums.y_near)
    y_high, y_high_noise = subsamples.covariance(sums.y, sums.high, sums.y_high)
    near = float(subsamples.mean(sums.y_near))
    is_clear = variance > _LEAST_SIGMAS * norm(variance_noise) and y_high > _LEAST_SIGMAS * norm(y_high_noise)
    if not is_clear or near <= 0:
        return None

    # Each neighbour keeps the share near / v of what f is now, and the triple product has two neighbours.
    triple = float(subsamples.mean(sums.y_before_after))
    is_skewed = abs(triple) > _SKEW_SIGMAS * norm(subsamples.noise(sums.y_before_after))
    third_moment = triple * (variance / near) ** 2 if is_skewed else 0.0
    scale_noise = variance_noise / (2 * variance) - y_high_noise / y_high
    return _Swing(
        Levels.of(variance, third_moment), float(y_high), scale_noise, float(norm(variance_noise)) / (2 * variance)
    )


class _Corrected:
    """The moments while the patterns are taken out, one after the other.

    Attributes:
        mean: Shape (sets,). It is zero where the moment at some level is not positive.
        noise: Shape (sets, SUBSAMPLES), that of -ln|mean|.
    """

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._subsamples = _Subsamples(tally.shots)
        self.mean = (tally.shots - 2 * tally.totals) / tally.shots
        self._inverse = np.divide(1, self.mean, out=np.zeros(len(tally)), where=self.mean != 0)
        self.noise: StoredNoise = np.zeros((len(tally), SUBSAMPLES), np.float32)
        for sets in batches(len(tally)):
            self.noise[sets] = -self._subsamples.noise(self._parities(sets)) * self._inverse[sets, None]

    def _parities(self, sets: slice) -> Floats:
        """Shape (sets, SUBSAMPLES), the sums of the parity as +1 and -1."""
        return self._subsamples.sizes - 2 * self._tally[sets]

    def remove(self, high_tally: Tally, sums: _NeighbourSums, swing: _Swing) -> Floats:
        """Takes out one pattern, and returns s(B) / m(B)."""
        counts = swing.levels.weights > 0
        f = swing.levels.f[counts]
        share = swing.levels.weights[counts]
        slopes = np.zeros(len(self.mean))
        for sets in batches(len(slopes)):
            parities = self._parities(sets)
            inverse = self._inverse[sets, None]
            with_high, with_high_noise = self._subsamples.covariance(
                parities, sums.high, sums.high - 2 * high_tally[sets]
            )
            slope = with_high[:, None] * inverse / swing.y_high
            slope_noise = with_high_noise * inverse / swing.y_high
            slope_noise += slope * (swing.scale_noise - self._subsamples.noise(parities) * inverse)

            ratio = 1 + slope * f  # Shape (sets, levels): the moment at that level, over m.
            usable = np.all(ratio > 0, axis=1)
            ratio[~usable] = 1
            correction = -np.log(ratio) @ share
            # The correction is curved in the slope, so the slope's noise would add this to it on average.
            correction -= (f / ratio) ** 2 @ share * sum_of_squares(slope_noise) / 2

            self.mean[sets] *= np.where(usable, np.exp(-np.maximum(correction, -_LARGEST_BIAS)), 0.0)
            self.noise[sets] -= ((f / ratio) @ share)[:, None] * slope_noise
            slopes[sets] = slope[:, 0]
        return slopes


def without_drift(rows: Rows, replay: Replay, patterns: list[Pattern]) -> tuple[Moments, list[RemovedDrift]]:
    """The moments exp(-mean of A(B)) of the sets `rows`, and the patterns that were clear enough to be taken out."""

    def in_order() -> Iterator[Packed]:
        return folded(replay(), patterns[0].folding)

    removed = []
    with progress("Removing patterns of drift", len(patterns)) as advance:
        tally = count(rows, (packed[order_by_content(packed)] for packed in in_order()))
        corrected = _Corrected(tally)
        for pattern in patterns:
            threshold = _best_threshold(_with_neighbours(in_order(), pattern))
            high_tally, sums = _count_high(rows, _with_neighbours(in_order(), pattern), threshold)
            swing = _swing(sums, _Subsamples(tally.shots))
            if swing is not None:
                slopes = corrected.remove(high_tally, sums, swing)
                removed.append(RemovedDrift(pattern, swing.levels, slopes, swing.relative_error))
            del high_tally  # The next one needs the room.
            advance(1)
    return with_stored_noise(corrected.mean, corrected.noise, tally.shots), removed
