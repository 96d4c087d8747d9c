"""Testing many pairs of detectors for dependence, in time linear in the number of detectors."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.moments.moments import TINY
from demfit.support.arrays import Floats, Ints, run_offsets

PAIR_BUDGET = 1_500_000  # All pairs of 1,732 detectors.
FEWEST_PARTNERS = 128  # More than one cycle of a surface code at distance 11.


class PairChoice(NamedTuple):
    """Pairs of detectors, of shape (pairs, 2), and whether they are all that there are."""

    pairs: Rows
    complete: bool


def pairs_to_test(template: Template, suspects: Ints | None = None) -> PairChoice:
    """All pairs, or beyond a budget each detector with its next ones in time, and the `suspects` with each other."""
    size = template.num_detectors
    by_time = np.argsort(template.geometry.tick, kind="stable") if template.geometry else np.arange(size)
    complete = size * (size - 1) // 2 <= PAIR_BUDGET
    reach = size if complete else max(PAIR_BUDGET // size, FEWEST_PARTNERS)

    # Until the last line, a detector goes by its position in time.
    num_partners = np.minimum(np.arange(size)[::-1], reach)
    earlier = np.repeat(np.arange(size, dtype=np.int32), num_partners)
    later = earlier + 1 + run_offsets(num_partners).astype(np.int32)
    pairs = np.column_stack([earlier, later])
    if suspects is not None and not complete:
        positions = np.sort(np.argsort(by_time)[suspects])
        _, among_suspects = sig.pairs_within(positions[None])
        beyond_reach = among_suspects[:, 1] - among_suspects[:, 0] > reach
        pairs = np.concatenate([pairs, among_suspects[beyond_reach].astype(np.int32)])
    return PairChoice(np.sort(by_time.astype(np.int32)[pairs], axis=1), complete)


def dependence_sigmas(both: Floats, first: Floats, second: Floats, shots: int) -> Floats:
    """The one-sided G-test of a two by two table, with Yates's correction for continuity. It suits rare events too.

        sigma^2 = G = 2 * sum over the four cells of observed * ln(observed / expected)

    Args:
        both: For each pair, the shots in which both detectors fired.
        first: Those in which the first fired.
        second: Those in which the second fired.
        shots: All shots.

    Returns:
        The significance in standard deviations. Zero if they fire together no more than by chance.
    """

    def cells(together: Floats) -> list[Floats]:
        return [together, first - together, second - together, shots - first - second + together]

    by_chance = first * second / shots
    corrected = np.maximum(both - 0.5, by_chance)
    half_g = np.zeros(np.shape(corrected))
    for observed, expected in zip(cells(corrected), cells(by_chance)):
        half_g += xlogy(np.maximum(observed, 0), np.maximum(observed, TINY) / np.maximum(expected, TINY))
    return np.asarray(np.sqrt(2 * np.maximum(half_g, 0)))
