"""One pass over the shots, for all that the fit's own counts don't tell."""

from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE
from demfit.dem.signatures import Rows
from demfit.diagnostics.block_fits import BlockFits
from demfit.diagnostics.subject import Subject
from demfit.diagnostics.timeline import Timeline
from demfit.moments.counting import Tally
from demfit.moments.pair_tests import pairs_to_test
from demfit.moments.plan import Plan
from demfit.shots.transposed import LANES, transpose
from demfit.support.arrays import Floats, Ints, Packed
from demfit.support.errors import InputError
from demfit.support.progress import progress

LONGEST_LAG = 12  # Cycles. Leakage that decays by 0.85 a cycle has fallen to a seventh by then.
_SUSPECTS = 256  # Their pairs add 2% to those tested.


def _suspects(subject: Subject) -> Ints:
    """A distant error raises the single-detector estimates at its ends. These detectors have the most excess."""
    plan = subject.plan
    expected = np.zeros(len(plan.weight))
    expected[: len(plan)] = sig.attenuation(plan.p_template)
    singles = np.flatnonzero(plan.weight == 1)
    excess = subject.solution.a[singles] - expected[singles]
    return np.asarray(plan.subsets.rows[singles[np.argsort(-excess)[:_SUSPECTS]], 0])


def _lag_pairs(subject: Subject) -> tuple[Rows, Ints]:
    """Pairs of working bulk detectors on one stabilizer, and their separation in cycles."""
    geometry = subject.geometry
    if geometry is None:
        return np.zeros((0, 2), np.int64), np.zeros(0, np.int64)
    lags = np.arange(1, LONGEST_LAG + 1)
    later = geometry.detector_at(geometry.site[:, None], geometry.tick[:, None] + lags * TICKS_PER_CYCLE)
    first, column = np.nonzero(later >= 0)
    pairs = np.column_stack([first, later[first, column]])
    usable = geometry.in_bulk(pairs) & ~sig.touches(pairs, subject.solution.broken)
    return pairs[usable], lags[column[usable]]


class Survey:
    """Parity counts by lane and by block of consecutive shots. `read` fills them.

    Attributes:
        shots: Their number.
        timeline: The events in each shot, by block. It has the blocks' edges.
        singles: Each detector, by lane.
        pairs: Shape (pairs, 2), the pairs that are tested for dependence.
        all_pairs: Whether those are all that there are.
        pair_tally: Those pairs, in total.
        lag_pairs: Shape (lag pairs, 2), two detectors on one stabilizer.
        lags: Shape (lag pairs,), their separation in cycles.
        same_shot: The lag pairs, by lane.
        next_shot: The same, with the second detector read from the next lane, which holds the next shot.
        extra: For each of `extra_plans`, its subsets by lane.
        block_fits: The formula on each block alone.
    """

    def __init__(self, subject: Subject, extra_plans: list[Plan]) -> None:
        plan = subject.plan
        self.shots = int(subject.estimate.num_shots)
        self.num_detectors = plan.template.num_detectors
        self.timeline = Timeline(self.shots, self.num_detectors)
        self.singles = Tally(np.arange(self.num_detectors)[:, None])
        self.pairs, self.all_pairs = pairs_to_test(plan.template, _suspects(subject))
        self.pair_tally = Tally(self.pairs, by_lane=False)
        self.lag_pairs, self.lags = _lag_pairs(subject)
        self.same_shot = Tally(self.lag_pairs)
        self.next_shot = Tally(self.lag_pairs + np.array([0, self.num_detectors]))
        self.extra = [Tally(extra.subsets.rows) for extra in extra_plans]

        self.block_fits = BlockFits(subject, self.timeline.edges)
        self._singles_at_edges = [self.singles.totals]

    def read(self, stream: Iterable[Packed]) -> None:
        """Counts all the shots that were fitted."""
        edges = self.timeline.edges
        start = 0
        with progress("Diagnosing shots", self.shots) as advance:
            for packed in stream:
                if start + len(packed) <= self.shots:
                    self._add_to_totals(packed)
                    for low, high in pairwise(np.unique(np.clip(edges - start, 0, len(packed)))):
                        self._add_to_block(packed[low:high])
                start += len(packed)
                advance(len(packed))
        if start != self.shots:
            raise InputError(
                f"The estimate is from {self.shots} shots, but these are {start}. Pass the same shots again."
            )

    def _add_to_totals(self, packed: Packed) -> None:
        bits = transpose(packed, self.same_shot.shots % LANES)
        for tally in (self.pair_tally, self.same_shot, *self.extra):
            tally.add_transposed(bits, len(packed))
        if len(self.lags):
            next_lane = np.roll(bits.reshape(len(bits), -1, LANES), -1, axis=2).reshape(bits.shape)
            self.next_shot.add_transposed(np.concatenate([bits[: self.num_detectors], next_lane]), len(packed))
        self.block_fits.add(packed)
        self.timeline.add(np.bitwise_count(packed).sum(axis=1, dtype=np.int64))

    def _add_to_block(self, packed: Packed) -> None:
        """Counts shots of one block, and notes the running totals if it ends with them."""
        self.singles.add(packed)
        if self.singles.shots in self.timeline.edges:
            self._singles_at_edges.append(self.singles.totals)

    @cached_property
    def rates(self) -> Floats:
        """Shape (detectors,), how often each fires."""
        return np.asarray(self.singles.totals / self.shots)

    @property
    def block_shots(self) -> Ints:
        """Shape (blocks,), the number of shots in each."""
        return np.diff(self.timeline.edges)

    @cached_property
    def block_events(self) -> Ints:
        """Shape (blocks, detectors), the events of each detector in each block."""
        return np.diff(self._singles_at_edges, axis=0)
