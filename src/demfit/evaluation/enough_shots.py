"""How many shots a validation needs before agreement with the truth means anything.

Three things must hold. The first two are asked of signatures that have half of the true probability between them.

1. The formula's error bars are valid. They are linear in the noise of ln m, so each moment must be well away from 0.
2. The error bars can be tested: ten events of a signature's pool are due.
3. Estimates that are all 5% off would fail the test of the totals in 19 of 20 runs.
"""

import math
from typing import NamedTuple

import numpy as np

from demfit.evaluation.agreement import Tests
from demfit.inference.estimate import Estimate, details_of
from demfit.moments.plan import Plan
from demfit.moments.uncertain import TINY
from demfit.support.arrays import Floats

DETECTABLE_BIAS = 0.05

_MOMENT_SIGMAS = 8.0  # The logarithm's bias is then under a sixteenth of its noise.
_EVENTS_DUE = 10
_POWER_SIGMAS = 1.645  # A normal value stays below this in 19 of 20 cases.
_MARGIN = 2  # On advice. A variance from 64 lanes is uncertain by a fifth, in this run and in the next.


class Need(NamedTuple):
    """The shots that one of the three conditions needs, and what is amiss with fewer."""

    shots: float
    reason: str


def shots_for_valid_errors(plan: Plan, means: Floats) -> Floats:
    """Shape (signatures,), from the exact moments of the plan's subsets.

    A moment m has the variance (1 - m^2) / shots. A signature needs the moments of its own subsets, and those of
    every signature that contains it.
    """
    with np.errstate(divide="ignore"):
        by_subset = _MOMENT_SIGMAS**2 * (1 - means**2) / means**2
    offsets, subsets = plan.signature_lists
    own = np.maximum.reduceat(by_subset[subsets], offsets[:-1])
    with_supersets = np.zeros(len(means))
    np.maximum.at(with_supersets, subsets, np.repeat(own, np.diff(offsets)))
    return with_supersets[: len(plan)]


def _for_half(shots: Floats, p_true: Floats) -> float:
    """The fewest shots that suffice for half of the probability, of the signatures for which any number does."""
    counts = np.isfinite(shots) & (p_true > 0)
    if not counts.any():
        return math.inf
    return float(np.quantile(shots[counts], 0.5, weights=p_true[counts], method="inverted_cdf"))


def needs(estimate: Estimate, tests: Tests, p_true: Floats, valid_from: Floats) -> list[Need]:
    """The three conditions, in the order above. `valid_from` is the result of `shots_for_valid_errors`."""
    pools = details_of(estimate).pools
    due_per_shot = np.bincount(pools, p_true)[pools]
    with np.errstate(divide="ignore"):
        for_events = _EVENTS_DUE / due_per_shot

    # The variance of the total of events is at least that of counting its errors, however few of them the shots had.
    relative_variance = 1 / max(p_true[tests.tested].sum() or p_true.sum(), TINY)
    [events] = tests.sums(p_true, tests.events)
    if events:
        [stderr] = tests.stderr_of_sums(tests.events)
        relative_variance = max(relative_variance, estimate.num_shots * (stderr / events) ** 2)
    sigmas = tests.limit_of_totals + _POWER_SIGMAS
    return [
        Need(_for_half(valid_from, p_true), "moments are too close to zero for the formula's error bars to hold"),
        Need(_for_half(for_events, p_true), "most errors are too rare for their error bars to be tested"),
        Need(
            float(relative_variance * (sigmas / DETECTABLE_BIAS) ** 2),
            f"estimates that are {DETECTABLE_BIAS:.0%} off could go unnoticed",
        ),
    ]


def advised(shots: float) -> int | None:
    """A round number that is safely above a need. None if no number is.

    >>> advised(6300), advised(40), advised(math.inf)
    (13000, 80, None)
    """
    if not math.isfinite(shots):
        return None
    unit = 10 ** max(math.floor(math.log10(_MARGIN * shots)) - 1, 0)
    return int(math.ceil(_MARGIN * shots / unit) * unit)
