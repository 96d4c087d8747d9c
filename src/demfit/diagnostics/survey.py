"""One pass over the shots, for all that the fit's own counts don't tell."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE
from demfit.dem.signatures import Rows
from demfit.diagnostics.fitted_run import LOWEST_ATTENUATION, FittedRun
from demfit.diagnostics.relaxation import StateTally
from demfit.drift.bursts import block_edges
from demfit.drift.search import DriftSearch, Regions
from demfit.moments.counting import SUBSAMPLES, Tally, transpose
from demfit.moments.pair_tests import pairs_to_test
from demfit.moments.plan import Plan
from demfit.shots.experiment import Shots
from demfit.shots.streams import detector_chunks
from demfit.support.arrays import Bools, Floats, Ints, Packed
from demfit.support.errors import InputError
from demfit.support.progress import progress

# --- The number of events in each shot, summarized by block of consecutive shots.


class Timeline:
    """How many shots of each block have each number of events.

    Attributes:
        edges: Block b is from shot `edges[b]` up to `edges[b + 1]`.
        histograms: Shape (blocks, detectors + 1).
    """

    def __init__(self, shots: int, detectors: int) -> None:
        self.edges = block_edges(shots)
        self.histograms: Ints = np.zeros((len(self.edges) - 1, detectors + 1), np.int64)

    def add(self, events: Ints, first_shot: int) -> None:
        """Takes the number of events in each of some shots of one block."""
        block = np.searchsorted(self.edges, first_shot, "right") - 1
        self.histograms[block] += np.bincount(events, minlength=self.histograms.shape[1])


# --- The formula on each block of consecutive shots, which shows how the errors change in time.


_MOST_MOMENTS = 8_000_000  # Subsets times fits: about a second's work.
_SHOTS_WORTH_A_FIT = 20_000  # Counting so many takes several times as long as their fit.


class BlockFits:
    """Fits each block as soon as it is read, so that it holds the counts of one alone.

    With heavy signatures and few shots, those fits would take longer than all the rest. Neighbouring blocks then
    share one.

    Args:
        edges: Block b is from shot `edges[b]` up to `edges[b + 1]`.

    Attributes:
        totals: Shape (3, blocks), the total probability of the template's signatures of weight 1, 2, and above.
        num_fits: At most the number of blocks.
        pair_odd: The shots of odd parity in all blocks, for each of the plan's subsets of weight 2.
    """

    def __init__(self, run: FittedRun, edges: Ints) -> None:
        plan = run.plan
        blocks = len(edges) - 1
        affordable = max(_MOST_MOMENTS // len(plan.subsets.rows), int(edges[-1]) // _SHOTS_WORTH_A_FIT, 1)
        self.num_fits = min(blocks, affordable)
        self.totals: Floats = np.zeros((3, blocks))
        self.pair_odd = np.zeros(np.count_nonzero(plan.weight == 2), np.int64)
        self._run = run
        self._edges = edges
        self._first_blocks = np.arange(self.num_fits + 1) * blocks // self.num_fits
        self._fitted = 0
        self._tally = Tally(plan.subsets.rows, by_subsample=False)

    def add(self, packed: Packed) -> None:
        """Takes the next shots."""
        plan = self._run.plan
        while len(packed):
            first, stop = self._first_blocks[self._fitted : self._fitted + 2]
            missing = self._edges[stop] - self._edges[first] - self._tally.shots
            self._tally.add(packed[:missing])
            if len(packed) >= missing:
                odd = self._tally.totals
                self.pair_odd += odd[plan.weight == 2]
                self.totals[:, first:stop] = self._total_probabilities(1 - 2 * odd / self._tally.shots)[:, None]
                self._fitted += 1
                self._tally = Tally(plan.subsets.rows, by_subsample=False)
            packed = packed[missing:]

    def _total_probabilities(self, moments: Floats) -> Floats:
        plan = self._run.plan
        attenuations = -np.log(np.where(moments > 0, moments, np.nan))
        attenuations[self._run.solution.undefined] = 0
        plan.moebius_transform(attenuations[:, None])
        attenuations = attenuations[: len(plan)]
        plan.subtract_supersets(attenuations[:, None])
        p = sig.probability(np.maximum(attenuations, LOWEST_ATTENUATION))
        usable = self._run.trusted[: len(plan)] & plan.in_template
        weight = plan.signature_weight
        return np.array([p[usable & chosen].sum() for chosen in (weight == 1, weight == 2, weight >= 3)])


# --- Telling a detector that post-selection holds constant from one that is broken.


class MaskCheck:
    """A mask selects on a detector that is constant in the kept shots, but not in all of them.

    Attributes:
        constant: Shape (detectors,), those that look broken because they are constant in the kept shots.
    """

    def __init__(self, run: FittedRun) -> None:
        self._template = run.plan.template
        rate = run.solution.rate
        self.constant: Bools = run.solution.broken & ((rate == 0) | (rate == 1))
        self._seen_one = np.zeros((len(rate) + 7) // 8, np.uint8)
        self._seen_zero = np.zeros_like(self._seen_one)

    def kept_chunks(self, shots: Shots, bit_packed: bool, keep: Shots | None) -> Iterable[Packed]:
        """The kept shots. Reading them records the values that each detector takes before the mask."""
        every_shot = detector_chunks(self._template, shots, bit_packed, None)
        if keep is None:
            return every_shot
        return detector_chunks(self._template, self._watched(every_shot), True, keep)

    def _watched(self, stream: Iterable[Packed]) -> Iterator[Packed]:
        for packed in stream:
            self._seen_one |= np.bitwise_or.reduce(packed, axis=0)
            self._seen_zero |= ~np.bitwise_and.reduce(packed, axis=0)
            yield packed

    def selected(self) -> Bools:
        """Shape (detectors,), those that the mask selects on. Call it after reading `kept_chunks`."""
        varies = np.unpackbits(self._seen_one & self._seen_zero, count=len(self.constant), bitorder="little")
        return np.asarray(self.constant & (varies == 1))


# --- One pass over the shots, for all that the fit's own counts don't tell.


LONGEST_LAG = 12  # Cycles. Leakage that decays by 0.85 a cycle has fallen to a seventh by then.
_SUSPECTS = 256  # Their pairs add 2% to those tested.


def _suspects(run: FittedRun) -> Ints:
    """A distant error raises the single-detector estimates at its ends. These detectors have the most excess."""
    plan = run.plan
    expected = np.zeros(len(plan.weight))
    expected[: len(plan)] = sig.attenuation(plan.p_template)
    singles = np.flatnonzero(plan.weight == 1)
    excess = run.solution.a[singles] - expected[singles]
    return np.asarray(plan.subsets.rows[singles[np.argsort(-excess)[:_SUSPECTS]], 0])


def _lag_pairs(run: FittedRun) -> tuple[Rows, Ints]:
    """Pairs of working bulk detectors on one stabilizer, and their separation in cycles."""
    geometry = run.geometry
    if geometry is None:
        return np.zeros((0, 2), np.int64), np.zeros(0, np.int64)
    lags = np.arange(1, LONGEST_LAG + 1)
    later = geometry.detector_at(geometry.site[:, None], geometry.tick[:, None] + lags * TICKS_PER_CYCLE)
    first, column = np.nonzero(later >= 0)
    pairs = np.column_stack([first, later[first, column]])
    usable = geometry.in_bulk(pairs) & ~sig.touches(pairs, run.solution.broken)
    return pairs[usable], lags[column[usable]]


class Survey:
    """Parity counts by subsample and by block of consecutive shots. `read` fills them.

    Attributes:
        shots: Their number.
        timeline: The events in each shot, by block. It has the blocks' edges.
        drift_search: It finds the bursts and the drift.
        singles: Each detector, by subsample.
        pairs: Shape (pairs, 2), the pairs that are tested for dependence.
        all_pairs: Whether those are all that there are.
        pair_tally: Those pairs, in total.
        lag_pairs: Shape (lag pairs, 2), two detectors on one stabilizer.
        lags: Shape (lag pairs,), their separation in cycles.
        same_shot: The lag pairs, by subsample.
        next_shot: The same, with the second detector read from the next subsample, which holds the next shot.
        extra: For each of `extra_plans`, its subsets by subsample.
        states: The later events of each stabilizer, by the state of its auxiliary qubit.
        block_fits: The formula on each block alone.
    """

    def __init__(self, run: FittedRun, extra_plans: list[Plan]) -> None:
        plan = run.plan
        self.shots = int(run.estimate.num_shots)
        self.num_detectors = plan.template.num_detectors
        self.timeline = Timeline(self.shots, self.num_detectors)
        self.drift_search = DriftSearch(Regions.of(plan.template))
        self.singles = Tally(np.arange(self.num_detectors)[:, None])
        self.pairs, self.all_pairs = pairs_to_test(plan.template, _suspects(run))
        self.pair_tally = Tally(self.pairs, by_subsample=False)
        self.lag_pairs, self.lags = _lag_pairs(run)
        self.same_shot = Tally(self.lag_pairs)
        self.next_shot = Tally(self.lag_pairs + np.array([0, self.num_detectors]))
        self.extra = [Tally(extra.subsets.rows) for extra in extra_plans]
        self.states = StateTally(run.plan.template.circuit, run.geometry, run.plan.signatures)

        self.block_fits = BlockFits(run, self.timeline.edges)
        self._singles_at_edges = [self.singles.totals]

    def read(self, stream: Iterable[Packed]) -> None:
        """Counts all the shots that were fitted."""
        edges = self.timeline.edges
        start = 0
        with progress("Diagnosing shots", self.shots) as advance:
            for packed in stream:
                if start + len(packed) <= self.shots:
                    self._add_to_totals(packed)
                    events = self.drift_search.add(packed)
                    for low, high in pairwise(np.unique(np.clip(edges - start, 0, len(packed)))):
                        self._add_to_block(packed[low:high], events[low:high])
                start += len(packed)
                advance(len(packed))
        if start != self.shots:
            raise InputError(
                f"The estimate is from {self.shots} shots, but these are {start}. Pass the same shots again."
            )

    def _add_to_totals(self, packed: Packed) -> None:
        bits = transpose(packed, self.same_shot.shots % SUBSAMPLES)
        for tally in (self.pair_tally, self.same_shot, *self.extra):
            tally.add_transposed(bits, len(packed))
        if len(self.lags):
            next_subsample = np.roll(bits.reshape(len(bits), -1, SUBSAMPLES), -1, axis=2).reshape(bits.shape)
            self.next_shot.add_transposed(np.concatenate([bits[: self.num_detectors], next_subsample]), len(packed))
        self.block_fits.add(packed)
        self.states.add(packed)

    def _add_to_block(self, packed: Packed, events: Ints) -> None:
        """Counts shots of one block, and notes the running totals if it ends with them."""
        self.timeline.add(events, self.singles.shots)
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
