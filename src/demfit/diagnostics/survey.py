"""One pass over the shots, for all that the fit's own counts don't tell."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE
from demfit.dem.signatures import Rows
from demfit.diagnostics.subject import Subject
from demfit.moments.pair_tests import pairs_to_test
from demfit.moments.plan import Plan
from demfit.shots.transposed import LANES, count_odd, pad_rows, transpose
from demfit.support.arrays import Floats, Ints, Packed
from demfit.support.errors import InputError
from demfit.support.progress import progress

LONGEST_LAG = 12
BURST_SHOTS = 16
_BLOCKS = 32
_SMALLEST_BLOCK = 250
_SUSPECTS = 256
_WINDOWS_KEPT = 64


class _Tally:
    """Parity counts of some detector sets."""

    def __init__(self, rows: Rows, columns: int) -> None:
        self.rows = pad_rows(rows)
        self.odd: Ints = np.zeros((len(rows), columns), np.int64)


def _suspects(subject: Subject) -> Ints:
    """A distant error raises the single-detector estimates at its ends. These have the most excess."""
    plan = subject.plan
    singles = np.flatnonzero(plan.weight == 1)
    expected = sig.attenuation(np.append(plan.p_template, 0)[np.minimum(singles, len(plan))])
    worst = singles[np.argsort(expected - subject.solution.a[singles])[:_SUSPECTS]]
    return np.asarray(plan.subsets.rows[worst, 0])


def _lag_pairs(subject: Subject) -> tuple[Rows, Ints]:
    """Pairs of bulk detectors on one site, and their separation in cycles."""
    if (geometry := subject.geometry) is None:
        return np.zeros((0, 2), np.int64), np.zeros(0, np.int64)
    lags = np.arange(1, LONGEST_LAG + 1)
    later = geometry.detector_at(geometry.site[:, None], geometry.tick[:, None] + lags * TICKS_PER_CYCLE)
    first, column = np.nonzero(later >= 0)
    pairs = np.c_[first, later[first, column]]
    good = geometry.in_bulk(pairs) & ~sig.touches(pairs, subject.solution.broken)
    return pairs[good], lags[column[good]]


class Survey:
    """Counts by lane, by block of consecutive shots, and by shot.

    Attributes:
        edges: Block b is shots `edges[b]` up to `edges[b + 1]`.
        block_odd: Shape (blocks, detectors + subsets): odd parities of each detector, then each subset.
        histograms: Shape (blocks, detectors + 1): shots by their number of events.
        windows: For each block, rows (events, first shot) of its busiest runs of BURST_SHOTS shots.
        jumps: For each block, (the sum of squared changes in events from one shot to the next, their number).
        across: Like `lagged`, with the second detector read from the next shot.
    """

    def __init__(self, subject: Subject, extra_plans: list[Plan]) -> None:
        self.shots = int(subject.estimate.num_shots)
        size = self.size = subject.plan.template.num_detectors
        blocks = int(np.clip(self.shots // _SMALLEST_BLOCK, 1, _BLOCKS))
        self.edges = np.arange(blocks + 1) * self.shots // blocks
        singles = np.arange(size)[:, None]
        self._block_rows = pad_rows(sig.stack(singles, subject.plan.subsets.rows))
        self.block_odd = np.zeros((blocks, len(self._block_rows)), np.int64)
        self.histograms = np.zeros((blocks, size + 1), np.int64)
        self.windows = [np.zeros((0, 2), np.int64) for _ in range(blocks)]
        self.jumps = np.zeros((blocks, 2))
        self.pairs, self.all_pairs = pairs_to_test(subject.plan.template, _suspects(subject))
        self.lag_pairs, self.lags = _lag_pairs(subject)
        self.singles, self.wide = _Tally(singles, LANES), _Tally(self.pairs, 1)
        self.lagged, self.across = _Tally(self.lag_pairs, LANES), _Tally(self.lag_pairs + np.array([0, size]), LANES)
        self.extra = [_Tally(plan.subsets.rows, LANES) for plan in extra_plans]

    @property
    def rates(self) -> Floats:
        return np.asarray(self.singles.odd.sum(axis=1) / self.shots)

    def _pieces(self, stream: Iterable[Packed]) -> Iterator[tuple[int, int, Packed]]:
        """(Block, first shot, shots), cut at the blocks' edges."""
        start = 0
        for packed in stream:
            cuts = self.edges[(self.edges > start) & (self.edges < start + len(packed))] - start
            for piece in np.split(packed, cuts):
                if len(piece) and start < self.shots:
                    yield int(np.searchsorted(self.edges, start, "right")) - 1, start, piece
                start += len(piece)
        if start != self.shots:
            raise InputError(
                f"The estimate is from {self.shots} shots, but these are {start}. Pass the same shots again."
            )

    def read(self, stream: Iterable[Packed]) -> Survey:
        with progress("Diagnosing shots", self.shots) as advance:
            for block, start, packed in self._pieces(self._tallied(stream)):
                count_odd(transpose(packed), self._block_rows, self.block_odd[block, :, None])
                events = np.bitwise_count(packed).sum(axis=1, dtype=np.int64)
                self.histograms[block] += np.bincount(events, minlength=self.size + 1)
                self.jumps[block] += np.sum(np.diff(events) ** 2.0), len(events) - 1
                sums = events[: len(events) // BURST_SHOTS * BURST_SHOTS].reshape(-1, BURST_SHOTS).sum(axis=1)
                runs = np.concatenate([self.windows[block], np.c_[sums, start + BURST_SHOTS * np.arange(len(sums))]])
                self.windows[block] = runs[np.argsort(-runs[:, 0], kind="stable")[:_WINDOWS_KEPT]]
                advance(len(packed))
        return self

    def _tallied(self, stream: Iterable[Packed]) -> Iterator[Packed]:
        start = 0
        for packed in stream:
            bits = transpose(packed, start % LANES)
            for tally in (self.singles, self.wide, self.lagged, *self.extra):
                count_odd(bits, tally.rows, tally.odd)
            if len(self.lags):
                following = np.roll(bits.reshape(len(bits), -1, LANES), -1, axis=2).reshape(bits.shape)
                count_odd(np.concatenate([bits[: self.size], following]), self.across.rows, self.across.odd)
            start += len(packed)
            yield packed
