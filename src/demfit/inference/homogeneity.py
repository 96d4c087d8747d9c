"""Tests of whether the members of a pool agree in the data, and how to divide a pool that does not.

The tests are for scatter (Cochran's Q), one odd member, alternation and a trend. Each has a false-alarm rate of 0.1%
per fit, and they need 100 shots. A pool that fails is divided at a step, by a period of 2 to 4 cycles, or from its odd
member, if the parts then agree. Otherwise each member stays alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from demfit.dem.geometry import TICKS_PER_CYCLE, Geometry
from demfit.inference.formula import Solution, probabilities
from demfit.moments.moments import TINY, degrees_of_freedom, sum_noise, sum_of_squares
from demfit.moments.plan import Plan
from demfit.support.arrays import Bools, Floats, Ints, sum_by

_FALSE_ALARM = 0.001  # For each test, over all pools of a fit. The diagnosis has the same rate.
_PLAIN_AGREEMENT = 0.01  # The p-value that the parts of a divided pool must reach to be averaged.
_COST_OF_A_PART = 9.0  # In chi-squared: one more part must be worth three standard errors.
_SIGNIFICANT = 5.0  # Standard errors, for the tests on the whole chip.
_SUDDEN_CHANGE = 0.1  # Of the chip's total. Leakage on Sycamore grows in smaller steps.
_PERIODS = (2, 3, 4)  # In cycles, of the schedules that a divided pool is tried against.


@dataclass(frozen=True)
class Values:
    """The formula's value for each signature alone.

    Attributes:
        slope: dp/da, which turns the solution's noise into that of p.
        variance: Of p, from the subsamples.
        one_event: What one shot adds to p.
        cycle: The whole cycle in which the signature starts.
    """

    solution: Solution
    p: Floats
    slope: Floats
    variance: Floats
    one_event: Floats
    cycle: Ints
    defined: Bools

    @staticmethod
    def of(plan: Plan, geometry: Geometry, solution: Solution) -> Values:
        size = len(plan)
        p, slope = probabilities(solution, size)
        variance = slope**2 * sum_of_squares(solution.noise[:size])
        cycle = geometry.span(plan.signatures)[0] // TICKS_PER_CYCLE
        defined = ~solution.undefined[:size]
        return Values(solution, np.nan_to_num(p), slope, variance, solution.one_event[:size], cycle, defined)

    def mean_by(self, groups: Ints, values: Floats) -> Floats:
        """For each signature, the mean of `values` over the defined members of its group."""
        members = sum_by(groups, np.where(self.defined, 1.0, 0.0))
        total = sum_by(groups, np.where(self.defined, values, 0.0))
        return np.asarray((total / np.maximum(members, 1))[groups])

    def in_company(self, groups: Ints) -> Bools:
        """Whether each signature is one of several defined members of its group."""
        members = np.bincount(groups[self.defined], minlength=len(groups))
        return np.asarray(self.defined & (members[groups] > 1))


def template_is_refuted(groups: Ints, p_template: Floats, values: Values) -> bool:
    """Whether the template's differences between cycles are absent from the data, as those of an earlier fit are.

    With d the departure from the group's mean that the template predicts, the regression slope
    sum(w d p) / sum(w d^2) is 1 if the differences are real, and 0 if they are noise. It must be
    significantly below 1/2. The precision w is the inverse of the group's variance.
    """
    mean_template = np.maximum(values.mean_by(groups, p_template), TINY)
    departure = (p_template / mean_template - 1) * values.mean_by(groups, values.p)
    departure[~values.defined | (mean_template <= TINY)] = 0
    weighted = departure / values.mean_by(groups, values.variance + values.one_event**2).clip(TINY)
    predicted = weighted @ departure
    noise = sum_noise(values.solution.noise, weighted * values.slope, np.zeros(len(groups), np.int64))
    stderr = max(float(np.linalg.norm(noise)), predicted**0.5)
    return bool(weighted @ values.p + _SIGNIFICANT * stderr < predicted / 2)


@dataclass(frozen=True)
class CycleLevels:
    """The total probability of each cycle's pooled signatures, over that of their pools' means.

    Attributes:
        cycle: Shape (signatures,), the index of each one's cycle in the other arrays.
        noise: Shape (cycles, subsamples + 1), as `moments.moments` defines it.
        floor: Shape (cycles,), the variance of counting that many events.
    """

    cycle: Ints
    level: Floats
    noise: Floats
    floor: Floats

    @staticmethod
    def of(pools: Ints, weight: Ints, values: Values) -> CycleLevels:
        # Counting a signature once per detector gives the detection rate, which is measured best.
        factor = np.where(values.in_company(pools), weight, 0.0)
        cycle = np.unique(values.cycle, return_inverse=True)[1]
        expected = sum_by(cycle, factor * values.mean_by(pools, values.p))
        expected = np.where(expected > 0, expected, np.nan)
        level = sum_by(cycle, factor * values.p) / expected
        noise = sum_noise(values.solution.noise, factor * values.slope, cycle) / expected[:, None]
        return CycleLevels(cycle, level, noise, 1 / (expected * values.solution.shots))

    def ascending(self) -> Ints:
        """The cycles that have pooled signatures, from the quietest to the noisiest."""
        known = np.flatnonzero(np.isfinite(self.level))
        return known[np.argsort(self.level[known])]

    def differ(self, lower: int, higher: int) -> bool:
        """Whether the gap between two cycles is both significant and large."""
        gap = self.level[higher] - self.level[lower]
        from_subsamples = np.sum((self.noise[higher] - self.noise[lower]) ** 2)
        variance = np.maximum(from_subsamples, self.floor[higher] + self.floor[lower])
        return bool(gap > _SUDDEN_CHANGE and gap > _SIGNIFICANT * variance**0.5)

    def kinds(self) -> Ints:
        """Labels each signature by its kind of cycle. Cycles that small steps connect are of one kind."""
        kind = np.zeros(len(self.level), np.int64)
        order = self.ascending()
        for lower, higher in zip(order, order[1:]):
            kind[higher] = kind[lower]
            if self.differ(lower, higher):
                kind[higher] += 1
        return kind[self.cycle]


def _null_variance(groups: Ints, values: Values) -> Floats:
    """Each member's variance if its group agrees: the group's mean, which is measured far better than its own.

    Rare events are skewed, so the events that the member's departure stands for are added.
    """
    one_event = values.mean_by(groups, values.one_event)
    departure = np.abs(values.p - values.mean_by(groups, values.p))
    return np.asarray(values.mean_by(groups, values.variance) + one_event * (one_event + departure) + TINY)


def _disagreeing(pools: Ints, values: Values) -> Bools:
    """Shape (pools,): whether the members differ by any of four tests, with a Bonferroni correction.

    Cochran's Q, the sum of (p - mean)^2 / variance, finds any scatter. The other three have more
    power against one odd member, against alternating cycles, and against a trend or step.
    """
    tested = values.in_company(pools)
    members = sum_by(pools, np.where(tested, 1.0, 0.0))
    chance = _FALSE_ALARM / max(int(np.count_nonzero(members)), 1)
    subsample_freedom = degrees_of_freedom(values.solution.shots)
    residual = np.where(tested, values.p - values.mean_by(pools, values.p), 0.0)
    squares = residual**2 / _null_variance(pools, values)

    # Neighbouring cycles share detectors, so their errors are correlated, and Q has fewer degrees
    # of freedom than members. Half as many allows for a correlation of up to 0.7.
    freedom = np.maximum(members - 1, 1)
    pool_freedom = subsample_freedom * np.maximum(members, 1)
    scatter = special.fdtrc(np.maximum(freedom / 2, 1), pool_freedom, sum_by(pools, squares) / freedom)
    disagree: Bools = scatter < chance

    size = np.maximum(members, 2)[pools]
    outlier = special.fdtrc(1, pool_freedom[pools], squares * size / (size - 1)) < chance / size
    disagree[pools[outlier]] = True

    one_event = values.mean_by(pools, values.one_event)
    for pattern in (values.cycle % 2, values.cycle):
        contrast = np.where(tested, pattern - values.mean_by(pools, pattern.astype(np.float64)), 0.0)
        total = sum_by(pools, contrast * residual)
        variance = sum_of_squares(sum_noise(values.solution.noise, contrast * values.slope, pools))
        variance += sum_by(pools, contrast**2 * one_event * (one_event + np.abs(residual)))
        disagree |= special.fdtrc(1, subsample_freedom, total**2 / (variance + TINY)) < chance
    return disagree


def _divisions(p: Floats, cycle: Ints) -> Iterator[Ints]:
    """Simple ways to divide one pool, whose members are in order of time: at a step, by a period, or off one member."""
    position = np.arange(len(p))
    num_before = position[1:]
    explained_by_step = np.cumsum(p - p.mean())[:-1] ** 2 / (num_before * (len(p) - num_before))
    yield np.where(position > explained_by_step.argmax(), 1, 0)
    yield np.where(position == np.abs(p - p.mean()).argmax(), 1, 0)
    for period in _PERIODS:
        yield np.unique(cycle % period, return_inverse=True)[1]


def _agreeing_parts(p: Floats, variance: Floats, cycle: Ints) -> Ints:
    """Labels the members of a pool that disagrees: by the simple division that fits best, or else each alone."""
    best: Ints = np.arange(len(p))
    least_cost = np.inf
    for parts in _divisions(p, cycle):
        members = np.bincount(parts)
        if len(members) in (1, len(p)):
            continue
        mean = (np.bincount(parts, p) / members)[parts]
        part_variance = (np.bincount(parts, variance) / members)[parts]
        chi_squared = np.sum((p - mean) ** 2 / part_variance)
        agrees = special.chdtrc(len(p) - len(members), chi_squared) > _PLAIN_AGREEMENT
        cost = chi_squared + _COST_OF_A_PART * len(members)
        if agrees and cost < least_cost:
            best = parts
            least_cost = cost
    return best


def parts_by_data(pools: Ints, values: Values) -> Ints:
    """Labels that divide each pool that disagrees, from 1 up. The members of other pools get 0."""
    labels = np.zeros(len(pools), np.int64)
    chosen = np.flatnonzero(_disagreeing(pools, values)[pools] & values.defined)
    if not len(chosen):
        return labels
    chosen = chosen[np.lexsort((values.cycle[chosen], pools[chosen]))]
    for members in np.split(chosen, np.flatnonzero(np.diff(pools[chosen])) + 1):
        variance = values.variance[members] + values.one_event[members] ** 2
        labels[members] = 1 + _agreeing_parts(values.p[members], variance, values.cycle[members])
    return labels
