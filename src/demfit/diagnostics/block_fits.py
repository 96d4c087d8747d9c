"""The formula on each block of consecutive shots, which shows how the errors change in time."""

import numpy as np

from demfit.dem import signatures as sig
from demfit.diagnostics.subject import LOWEST_ATTENUATION, Subject
from demfit.moments.counting import Tally
from demfit.support.arrays import Floats, Ints, Packed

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

    def __init__(self, subject: Subject, edges: Ints) -> None:
        plan = subject.plan
        blocks = len(edges) - 1
        affordable = max(_MOST_MOMENTS // len(plan.subsets.rows), int(edges[-1]) // _SHOTS_WORTH_A_FIT, 1)
        self.num_fits = min(blocks, affordable)
        self.totals: Floats = np.zeros((3, blocks))
        self.pair_odd = np.zeros(np.count_nonzero(plan.weight == 2), np.int64)
        self._subject = subject
        self._edges = edges
        self._first_blocks = np.arange(self.num_fits + 1) * blocks // self.num_fits
        self._fitted = 0
        self._tally = Tally(plan.subsets.rows, by_lane=False)

    def add(self, packed: Packed) -> None:
        """Takes the next shots."""
        plan = self._subject.plan
        while len(packed):
            first, stop = self._first_blocks[self._fitted : self._fitted + 2]
            missing = self._edges[stop] - self._edges[first] - self._tally.shots
            self._tally.add(packed[:missing])
            if len(packed) >= missing:
                odd = self._tally.totals
                self.pair_odd += odd[plan.weight == 2]
                self.totals[:, first:stop] = self._total_probabilities(1 - 2 * odd / self._tally.shots)[:, None]
                self._fitted += 1
                self._tally = Tally(plan.subsets.rows, by_lane=False)
            packed = packed[missing:]

    def _total_probabilities(self, moments: Floats) -> Floats:
        plan = self._subject.plan
        attenuations = -np.log(np.where(moments > 0, moments, np.nan))
        attenuations[self._subject.solution.undefined] = 0
        plan.moebius_transform(attenuations[:, None])
        attenuations = attenuations[: len(plan)]
        plan.subtract_supersets(attenuations[:, None])
        p = sig.probability(np.maximum(attenuations, LOWEST_ATTENUATION))
        usable = self._subject.trusted[: len(plan)] & plan.in_template
        weight = plan.signature_weight
        return np.array([p[usable & chosen].sum() for chosen in (weight == 1, weight == 2, weight >= 3)])
