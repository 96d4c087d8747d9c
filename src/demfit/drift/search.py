"""Is there drift? The findings, the removal of drift and the calibration all take their answer from this search.

Errors and leaks end with their shot, so only drift correlates one shot with the next. Let u(t) be the number of
detection events of shot t in each *region* of the chip, and U_k the mean of u over the k-th block of b shots. Then

    C(b) = covariance of U_k and U_(k+1)

is zero without drift. With drift, it is the covariance of the regions' expected events, as far as that lasts for about
b shots. A *pattern* is a weighted sum of the regions, y = w . u, for which w C(b) w is significant. The best weights
solve C(b) w = lambda C0 w, where C0 is the covariance within one shot. That is the method of maximum autocorrelation
factors.

A drift with a short period does not show in that way until the shots are folded, as `periods` describes.

A drift as slow as the whole run leaves few blocks to compare. So if nothing else shows, the best single step in the
events is tested too, by its cumulative sum (CUSUM).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special

from demfit.circuits.template import Template
from demfit.drift.bursts import Burst, block_edges, find_bursts, shots_of
from demfit.drift.periods import Folding, find_folding, folded
from demfit.moments.moments import TINY
from demfit.support.arrays import Floats, Ints, Keys, Packed, pack
from demfit.support.kernels import in_parallel, kernel, popcount

LONGEST_BLOCK = 1024
"""Shots. Drift that only longer blocks would show is far too weak to bias an estimate."""

_MOST_REGIONS = 64  # The work grows as their square.
_MOST_PATTERNS = 16  # Each takes two more passes over the shots.
_FEWEST_BLOCKS = 32  # With fewer, the noise of their covariance is far from normal.
_SIGMAS = 4.0  # Over all lengths of block, chance passes this in about one fit of a thousand.
_SHOTS_AT_ONCE = 8192  # Their regions' counts stay in the processor's cache.
_WORDS_FOR_A_THREAD = 1 << 15

_REGIONS_FOR_MASKS = 32
_RARE_EVENTS = 8  # See `_whitening`.

_STEP_ALARM = 0.0005  # The chance of a false step, in the whole chip and in any region together.
_EVENTS_FOR_STEP = 30  # In a block, for its count to be nearly normal.

_STRETCH_SHOTS = 1 << 20  # Shots are held, and searched for bursts, this many at a time. It bounds the memory.


@kernel
def _count_events(words: Keys, region: Ints, events: Floats) -> None:
    """events[shot, region[d]] += 1 for each detector d that fired."""
    one = np.uint64(1)
    for shot in range(len(words)):
        for column in range(words.shape[1]):
            word = words[shot, column]
            while word:
                lowest_bit = popcount(~word & (word - one))
                events[shot, region[np.uint64(64 * column) + lowest_bit]] += 1
                word &= word - one


@kernel
def _count_masked(words: Keys, masks: Keys, events: Floats) -> None:
    """The same, from each region's mask. It has no branches, and so is several times quicker on a small chip."""
    for shot in range(len(words)):
        for region in range(len(masks)):
            fired = np.uint64(0)
            for column in range(words.shape[1]):
                fired += popcount(words[shot, column] & masks[region, column])
            events[shot, region] = fired


def _as_words(packed: Packed) -> Keys:
    padded = np.zeros((len(packed), -(-packed.shape[1] // 8) * 8), np.uint8)
    padded[:, : packed.shape[1]] = packed
    return padded.view(np.uint64)


@dataclass(frozen=True)
class Regions:
    """The parts of the chip whose events are counted together.

    A region is one stabilizer in all cycles, or one detector if there are no coordinates. On a large chip,
    neighbours in that list share a region.

    Attributes:
        of_detector: Shape (detectors,), the number of each one's region.
    """

    of_detector: Ints

    @staticmethod
    def of(template: Template) -> Regions:
        return Regions.of_sites(
            np.arange(template.num_detectors) if template.geometry is None else template.geometry.site
        )

    @staticmethod
    def of_sites(site: Ints) -> Regions:
        sites = int(site.max()) + 1
        return Regions(np.asarray(site * min(sites, _MOST_REGIONS) // sites, np.int64))

    def __len__(self) -> int:
        return int(self.of_detector.max()) + 1

    def events(self, packed: Packed) -> Floats:
        """Shape (shots, regions), the number of detection events."""
        words = _as_words(packed)
        events = np.zeros((len(packed), len(self)), np.float32)
        if len(self) <= _REGIONS_FOR_MASKS:
            count, where = _count_masked, _as_words(pack(self.of_detector == np.arange(len(self))[:, None]))
        else:
            count, where = _count_events, self.of_detector  # type: ignore[assignment]
        grain = _WORDS_FOR_A_THREAD // words.shape[1]
        in_parallel(lambda start, stop: count(words[start:stop], where, events[start:stop]), len(packed), grain=grain)
        return events


class _Blocks:
    """The blocks of one length, each as the sum over its shots. Arrays of blocks have a row for each.

    Attributes:
        products: The sum of the outer products of all `pairs` of neighbouring blocks.
        unpaired: The last block if their number is odd, which is then in no longer block yet.
        few: All of them, for as long as they are fewer than twice `_FEWEST_BLOCKS`.
    """

    def __init__(self, first: Floats) -> None:
        self.pairs = 0
        self.products = np.zeros((len(first), len(first)))
        self.first = first.copy()
        self.last: Floats = np.zeros((0, len(first)), np.float32)
        self.unpaired: Floats = np.zeros((0, len(first)), np.float32)
        self.few: Floats | None = np.zeros((0, len(first)), np.float32)

    def add(self, blocks: Floats) -> Floats:
        """Takes the next blocks. Returns the blocks of twice the length that they complete."""
        self.products += self.last.T @ blocks[: len(self.last)] + blocks[:-1].T @ blocks[1:]
        self.pairs += len(self.last) + len(blocks) - 1
        self.last = blocks[-1:].copy()
        self.few = (
            np.concatenate([self.few, blocks]) if self.few is not None and self.pairs < 2 * _FEWEST_BLOCKS else None
        )

        if len(self.unpaired):
            blocks = np.concatenate([self.unpaired, blocks])
        even = len(blocks) // 2 * 2
        self.unpaired = blocks[even:].copy()
        return blocks[0:even:2] + blocks[1:even:2]

    def covariance(self, total: Floats, mean: Floats) -> Floats:
        """Of neighbouring blocks, around `mean`. `total` is the sum of all blocks."""
        members = (2 * total - self.first - self.last[0]) / (2 * self.pairs)  # The mean over both sides of all pairs.
        products = self.products / self.pairs - 2 * np.outer(members, mean) + np.outer(mean, mean)
        return np.asarray((products + products.T) / 2)


class NeighbourCovariance:
    """C0 and C(b) for b = 1, 2, 4, ..., as running sums whose size does not grow with the shots.

    Args:
        size: The number of regions.
    """

    def __init__(self, size: int) -> None:
        self.shots = 0
        self._offset: Floats = np.zeros(size, np.float32)  # Near the mean, so that rounding does no harm.
        self._sum = np.zeros(size)
        self._squares = np.zeros((size, size))
        self._blocks: list[_Blocks] = []

    def add(self, events: Floats) -> None:
        """Takes the events of the next shots, as float32 of shape (shots, regions)."""
        for start in range(0, len(events), _SHOTS_AT_ONCE):
            sums = events[start : start + _SHOTS_AT_ONCE]
            ones = np.ones(len(sums), np.float32)
            if not self.shots:
                self._offset = ones @ sums / len(sums)
            sums = sums - self._offset
            self.shots += len(sums)
            self._sum += ones @ sums
            self._squares += sums.T @ sums
            level = 0
            while len(sums):
                if level == len(self._blocks):
                    self._blocks.append(_Blocks(sums[0]))
                sums = self._blocks[level].add(sums)
                level += 1

    @property
    def mean(self) -> Floats:
        """Shape (regions,), the events per shot."""
        return np.asarray(self._offset + self._sum / self.shots)

    @property
    def within_shot(self) -> Floats:
        """C0, of shape (regions, regions)."""
        return self._squares / self.shots - np.outer(self._sum, self._sum) / self.shots**2

    def between_blocks(self) -> list[BlockCovariance]:
        """C(b) for b = 1, 2, 4, ..., as long as there are two blocks."""
        found = []
        total = self._sum
        for level, blocks in enumerate(self._blocks):
            length = 2**level
            if blocks.pairs:
                covariance = blocks.covariance(total, length * self._sum / self.shots) / length**2
                testable = blocks.pairs >= _FEWEST_BLOCKS
                found.append(BlockCovariance(length, covariance, 1 / (length * blocks.pairs**0.5), testable))
            total = total - blocks.unpaired.sum(axis=0)
        return found

    def coarse_blocks(self) -> tuple[int, Floats]:
        """(Their length, the mean events in each, less an offset), for the shortest blocks of which there are few."""
        level, few = next((level, blocks.few) for level, blocks in enumerate(self._blocks) if blocks.few is not None)
        return 2**level, np.asarray(few / 2**level, np.float64)


class BlockCovariance(NamedTuple):
    """C(b) for b = `length`. For a pattern with the variance 1 in a single shot, w C(b) w has the error `stderr`.

    Lengths that are not `testable` serve only to tell the time scale.
    """

    length: int
    covariance: Floats
    stderr: float
    testable: bool


@dataclass(frozen=True)
class Pattern:
    """A way in which the rates drift: y = weights . (events - mean), which has a variance of about 1.

    Attributes:
        weights: Shape (regions,).
        mean: Shape (regions,), the events per shot.
        between_blocks: C(b) of the regions, for each length of block.
        clearest: The C(b) in which it is most significant, by so many `sigmas`.
        within_shot: C0.
        folding: The order of the shots in which these were taken, if that is not the order of time.
    """

    regions: Regions
    weights: Floats
    mean: Floats
    between_blocks: list[BlockCovariance]
    clearest: BlockCovariance
    sigmas: float
    within_shot: Floats
    folding: Folding | None = None

    @property
    def period(self) -> float | None:
        """In shots, if it is this pattern that repeats. One that outlasts a folded segment is slow in any order."""
        return self.folding.period if self.folding and self.time_scale < self.folding.segment else None

    @property
    def amplitudes(self) -> Floats:
        """Shape (regions,): the root mean square change of each one's events in a shot, with its sign."""
        with_pattern = self.clearest.covariance @ self.weights
        return np.asarray(with_pattern / np.sqrt(self.weights @ with_pattern))

    def values(self, events: Floats) -> Floats:
        """Shape (shots,), y for each row of `Regions.events`."""
        return np.asarray(events @ self.weights.astype(np.float32), np.float64) - self.mean @ self.weights

    def _covariances(self) -> tuple[Floats, Floats]:
        """w C(b) w and its error, for b = 1, 2, 4, ..."""
        values = [self.weights @ blocks.covariance @ self.weights for blocks in self.between_blocks]
        return np.array(values), np.array([blocks.stderr for blocks in self.between_blocks])

    def steady_length(self, share: float) -> int:
        """The longest testable block whose C(b) is not significantly below this share of a shorter block's."""
        covariance, stderr = self._covariances()
        at_least = np.maximum.accumulate(covariance - 2 * stderr)
        is_usable = [blocks.testable and blocks.length <= LONGEST_BLOCK for blocks in self.between_blocks]
        is_steady = (covariance + 2 * stderr >= share * at_least) & is_usable
        steady_levels = int(np.logical_and.accumulate(is_steady).sum())
        return self.between_blocks[max(steady_levels - 1, 0)].length

    def correlation_time(self, variance: float) -> float:
        """The shots over which the drift's covariance falls from `variance` to 1/e of it.

        For a covariance v exp(-t / T), C(b) is v ((1 - exp(-b / T)) T / b)^2, which is 0.4 v at b = T.
        """
        covariance, stderr = self._covariances()
        goal = (1 - 1 / np.e) ** 2 * variance
        # Shorter blocks, in which the drift does not show yet, could be below the goal by chance.
        is_clear = stderr < goal / 2
        below = np.flatnonzero(is_clear & (covariance < goal))
        if not len(below):
            return float(self.between_blocks[-1].length)
        level = int(below[0])
        if level == 0:
            return 1.0
        return float(2 ** np.interp(goal, covariance[[level, level - 1]], [level, level - 1]))

    @property
    def time_scale(self) -> float:
        """The correlation time, roughly, if the drift's variance is not known from elsewhere."""
        return self.correlation_time(float(self.weights @ self.clearest.covariance @ self.weights))


def _whitening(sums: NeighbourCovariance) -> Floats:
    """Shape (regions, regions). Its columns are patterns that are uncorrelated within a shot, with a variance of 1.

    Where events are rare, two that fall in neighbouring shots by chance would look significant. So each region's
    variance is raised, until it takes `_RARE_EVENTS` such pairs to make one standard error.
    """
    floor = _RARE_EVENTS / sums.shots**0.5
    variances, axes = np.linalg.eigh(sums.within_shot)
    return np.asarray(axes / np.sqrt(np.maximum(variances, floor)))


class _Direction(NamedTuple):
    """A unit vector, the C(b) in which it is most significant, and by how much."""

    vector: Floats
    clearest: BlockCovariance
    sigmas: float


def _strongest(basis: Floats, tested: list[BlockCovariance]) -> _Direction | None:
    """The most significant combination of the columns of `basis`, as a unit vector. None if none is significant.

    Without drift, C(b) among n such columns is a symmetric matrix of noise. Its largest eigenvalue is then near
    sqrt(2 n) standard errors (Wigner's semicircle), and only what lies beyond that counts. With T blocks, which may be
    fewer than n, it is 0.6 n / sqrt(T) higher (a fit to the edge of Jin et al. 2014), and scatters more.
    """
    best = None
    most_sigmas = _SIGMAS
    for blocks in tested:
        values, vectors = np.linalg.eigh(basis.T @ blocks.covariance @ basis)
        others, root_blocks = len(values) - 1, 1 / (blocks.length * blocks.stderr)
        by_chance = np.sqrt(2 * others) + 0.6 * others / root_blocks
        sigmas = (values[-1] / blocks.stderr - by_chance) / np.sqrt(1 + others / root_blocks**2)
        if sigmas > most_sigmas:
            best, most_sigmas = _Direction(vectors[:, -1], blocks, float(sigmas)), sigmas
    return best


def _significant(sums: NeighbourCovariance, tested: list[BlockCovariance]) -> Iterator[_Direction]:
    """The weights of the significant patterns, from the clearest. Their drifts are uncorrelated with each other."""
    basis = _whitening(sums)
    found = _strongest(basis, tested)
    if found is None:
        # Rates that all rise together need no search, and so show sooner.
        rising = basis.T @ sums.mean
        all_together = basis @ rising / (np.linalg.norm(rising) + TINY)
        if found := _strongest(all_together[:, None], tested):
            yield found._replace(vector=all_together)
        return
    while found is not None:
        yield found._replace(vector=basis @ found.vector)
        _, _, axes = np.linalg.svd(found.vector[None, :])
        basis = basis @ axes[1:].T  # All that is orthogonal to it.
        found = _strongest(basis, tested) if basis.shape[1] else None


def _step(sums: NeighbourCovariance) -> Iterator[_Direction]:
    """The most significant step in the events of the whole chip or of one region, if it is significant.

    The summed deviation of the first k of n blocks has the variance k (1 - k / n) of one block's.
    """
    length, blocks = sums.coarse_blocks()
    count, regions = blocks.shape
    if count < 2:
        return
    weights = np.column_stack([np.ones(regions), np.eye(regions)])
    weights /= np.sqrt(np.einsum("rk,rs,sk->k", weights, sums.within_shot, weights).clip(TINY))
    has_events = length * np.append(sums.mean.sum(), sums.mean) >= _EVENTS_FOR_STEP
    earlier = np.arange(1, count)[:, None]
    summed = np.cumsum(blocks - blocks.mean(axis=0), axis=0)[:-1] / np.sqrt(earlier * (1 - earlier / count))
    sigmas = np.abs(summed @ weights) * np.sqrt(length) * has_events
    tests = 4 * (count - 1) * np.append(1, np.full(regions, regions))  # Two signs, and two families of tests.
    beyond = sigmas + special.ndtri(_STEP_ALARM / tests)
    split, best = np.unravel_index(np.argmax(beyond), beyond.shape)
    if beyond[split, best] > 0:
        step = BlockCovariance(length, np.outer(summed[split], summed[split]) / count, np.nan, testable=False)
        yield _Direction(weights[:, best], step, float(sigmas[split, best]))


class DriftSearch:
    """One pass over the shots, in the order of time, for their bursts and for the drift between the bursts.

    Args:
        with_bursts: Don't look for bursts, so that they count as drift. Its removal takes both out.
    """

    def __init__(self, regions: Regions, *, with_bursts: bool = False) -> None:
        self._regions = regions
        self._with_bursts = with_bursts
        self._sums = NeighbourCovariance(len(regions))
        self._bursts: list[Burst] = []
        self._searched = 0
        self._folding: Folding | None = None
        self._held: list[tuple[Ints, Ints]] = []  # For each chunk, the events of each shot: in all, and by region.

    def add(self, packed: Packed) -> Ints:
        """Takes the next shots, and returns the number of events in each."""
        events = self._regions.events(packed)
        totals = (events @ np.ones(events.shape[1], np.float32)).astype(np.int32)
        self._held.append((totals, events.astype(np.min_scalar_type(int(totals.max(initial=0))))))
        if sum(len(held) for held, _ in self._held) >= _STRETCH_SHOTS:
            self._search_held()
        return totals

    def _search_held(self) -> None:
        if not self._held:
            return
        totals = np.concatenate([totals for totals, _ in self._held], dtype=np.int64)
        all_shots = self._searched + len(totals)
        bursts = [] if self._with_bursts else find_bursts(totals, block_edges(len(totals)), all_shots)
        self._bursts += [burst.shifted(self._searched) for burst in bursts]
        is_quiet = np.split(~shots_of(bursts, len(totals)), np.cumsum([len(part) for part, _ in self._held])[:-1])
        chunks = [events[quiet] if bursts else events for (_, events), quiet in zip(self._held, is_quiet)]
        if self._folding is None:
            self._folding = find_folding(np.concatenate(chunks))
        for events in folded(chunks, self._folding):
            self._sums.add(events.astype(np.float32))
        self._searched += len(totals)
        self._held = []

    @property
    def bursts(self) -> list[Burst]:
        """In order. Read it once all shots are added."""
        self._search_held()
        return self._bursts

    @property
    def folding(self) -> Folding | None:
        """The order in which the patterns are looked for, if the shots have a short period."""
        self._search_held()
        return self._folding

    @property
    def quiet_shots(self) -> int:
        """The number of shots outside the bursts."""
        self._search_held()
        return self._sums.shots

    def patterns(self) -> list[Pattern]:
        """The significant patterns, from the clearest.

        The longest blocks are tried only if no shorter ones show any.
        """
        if not self.quiet_shots:
            return []
        sums = self._sums
        every = sums.between_blocks()
        for is_long in (False, True):
            tested = [blocks for blocks in every if blocks.testable and (blocks.length > LONGEST_BLOCK) == is_long]
            if found := list(islice(_significant(sums, tested), _MOST_PATTERNS)):
                break
        found = found or list(_step(sums))
        return [
            Pattern(self._regions, w, sums.mean, every, clearest, sigmas, sums.within_shot, self._folding)
            for w, clearest, sigmas in found
        ]
