"""Which signatures share one estimate.

Signatures that differ by a shift in time are candidates. They stay together only if they watch the
same qubits, the template gives them one probability, and the data show no difference between them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from demfit.circuits.repetition import detector_supports, has_time_axis
from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE, Geometry
from demfit.inference.formula import Solution, probabilities, sum_noise, sum_of_squares
from demfit.moments.moments import degrees_of_freedom
from demfit.moments.plan import Plan
from demfit.support.arrays import Bools, Floats, Ints, sum_by

_FALSE_ALARM = 0.001  # For each test, over all pools of a fit. The diagnosis has the same rate.
_PLAIN_AGREEMENT = 0.01  # The p-value that the parts of a divided pool must reach to be averaged.
_COST_OF_A_PART = 9.0  # In chi-squared: one more part must be worth three standard errors.
_SAME_PROBABILITY = 1e-6  # Relative. Covers the rounding of a model's text.
_SIGNIFICANT = 5.0  # Standard errors, for the tests on the whole chip.
_SUDDEN_CHANGE = 0.1  # Of the chip's total. Leakage on Sycamore grows in smaller steps.
_PERIODS = (2, 3, 4)  # In cycles, of the schedules that a divided pool is tried against.
_FEW_GROUPS = 0.2  # The share that the ends of an ordinary memory circuit divide is well under this.
_FEWEST_SHOTS = 100  # Below this, the lanes give no usable error bars.


@dataclass(frozen=True)
class Pooling:
    """Groups of signatures. Equal numbers mark one group, and both arrays have shape (signatures,).

    Attributes:
        pools: The groups that are averaged, numbered by first appearance.
        shapes: Larger groups that may still share a factor on the template: shifts in time on the
            same qubits, which the data don't show to differ. None if nothing is shared between cycles.
        notes: What was kept apart, and why.
    """

    pools: Ints
    shapes: Ints | None
    notes: tuple[str, ...] = ()

    @staticmethod
    def none(size: int, *notes: str) -> Pooling:
        return Pooling(np.arange(size), None, notes)


@dataclass(frozen=True)
class _Values:
    """The formula's value for each signature alone.

    Attributes:
        slope: dp/da, which turns the solution's noise into that of p.
        variance: Of p, from the lanes.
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
    def of(plan: Plan, geometry: Geometry, solution: Solution) -> _Values:
        size = len(plan)
        p, slope = probabilities(solution, size)
        variance = slope**2 * sum_of_squares(solution.noise[:size])
        cycle = geometry.span(plan.signatures)[0] // TICKS_PER_CYCLE
        defined = ~solution.undefined[:size]
        return _Values(solution, np.nan_to_num(p), slope, variance, solution.one_event[:size], cycle, defined)

    def mean_by(self, groups: Ints, values: Floats) -> Floats:
        """For each signature, the mean of `values` over the defined members of its group."""
        members = sum_by(groups, np.where(self.defined, 1.0, 0.0))
        total = sum_by(groups, np.where(self.defined, values, 0.0))
        return np.asarray((total / np.maximum(members, 1))[groups])

    def in_company(self, groups: Ints) -> Bools:
        """Whether each signature is one of several defined members of its group."""
        members = np.bincount(groups[self.defined], minlength=len(groups))
        return np.asarray(self.defined & (members[groups] > 1))


def _divided(groups: Ints, labels: Ints) -> Ints:
    """Renumbers the groups, so that members with different labels part."""
    return sig.group(sig.combine(groups, labels))[0]


def _is_divided(before: Ints, after: Ints) -> Bools:
    """For each of the groups `before`, whether it has several parts `after`."""
    first = np.unique(after, return_index=True)[1]
    return np.bincount(before[first]) > 1


def _count_divided(before: Ints, after: Ints) -> int:
    return int(_is_divided(before, after).sum())


def _template_levels(groups: Ints, p_template: Floats) -> Ints:
    """Labels that are equal within a group where the template's probabilities are."""
    order = np.lexsort((p_template, groups))
    p = p_template[order]
    new_group = np.diff(groups[order], prepend=-1) != 0
    new_value = np.diff(p, prepend=0) > _SAME_PROBABILITY * p
    levels = np.empty(len(groups), np.int64)
    levels[order] = np.cumsum(new_group | new_value)
    return levels


def _is_end_effect(before: Ints, after: Ints, cycle: Ints) -> bool:
    """Whether only a few groups were divided, and lost only their first or last member.

    Preparation and final readout do that in nearly every circuit, so it deserves no note.
    """
    members = np.bincount(before)
    if _count_divided(before, after) > _FEW_GROUPS * np.sum(members > 1):
        return False
    order = np.lexsort((cycle, before))
    group = before[order]
    inner = order[1:-1][group[:-2] == group[2:]]
    return not len(inner) or _count_divided(before[inner], after[inner]) == 0


def _template_is_refuted(groups: Ints, p_template: Floats, values: _Values) -> bool:
    """Whether the template's differences between cycles are absent from the data, as those of an earlier fit are.

    With d the departure from the group's mean that the template predicts, the regression slope
    sum(w d p) / sum(w d^2) is 1 if the differences are real, and 0 if they are noise. It must be
    significantly below 1/2. The weight w is the inverse of the group's variance.
    """
    mean_template = np.maximum(values.mean_by(groups, p_template), 1e-300)
    departure = (p_template / mean_template - 1) * values.mean_by(groups, values.p)
    departure[~values.defined | (mean_template <= 1e-300)] = 0
    weighted = departure / values.mean_by(groups, values.variance + values.one_event**2).clip(1e-300)
    predicted = weighted @ departure
    noise = sum_noise(values.solution.noise, weighted * values.slope, np.zeros(len(groups), np.int64))
    stderr = max(float(np.linalg.norm(noise)), predicted**0.5)
    return bool(weighted @ values.p + _SIGNIFICANT * stderr < predicted / 2)


@dataclass(frozen=True)
class _CycleLevels:
    """The total probability of each cycle's pooled signatures, over that of their pools' means.

    Attributes:
        cycle: Shape (signatures,), the index of each one's cycle in the other arrays.
        noise: Shape (cycles, lanes + 1), as in `Moments`.
        floor: Shape (cycles,), the variance of counting that many events.
    """

    cycle: Ints
    level: Floats
    noise: Floats
    floor: Floats

    @staticmethod
    def of(pools: Ints, weight: Ints, values: _Values) -> _CycleLevels:
        # Counting a signature once per detector gives the detection rate, which is measured best.
        factor = np.where(values.in_company(pools), weight, 0.0)
        cycle = np.unique(values.cycle, return_inverse=True)[1]
        expected = sum_by(cycle, factor * values.mean_by(pools, values.p))
        expected = np.where(expected > 0, expected, np.nan)
        level = sum_by(cycle, factor * values.p) / expected
        noise = sum_noise(values.solution.noise, factor * values.slope, cycle) / expected[:, None]
        return _CycleLevels(cycle, level, noise, 1 / (expected * values.solution.shots))

    def ascending(self) -> Ints:
        """The cycles that have pooled signatures, from the quietest to the noisiest."""
        known = np.flatnonzero(np.isfinite(self.level))
        return known[np.argsort(self.level[known])]

    def differ(self, lower: int, higher: int) -> bool:
        """Whether the gap between two cycles is both significant and large."""
        gap = self.level[higher] - self.level[lower]
        from_lanes = np.sum((self.noise[higher] - self.noise[lower]) ** 2)
        variance = np.maximum(from_lanes, self.floor[higher] + self.floor[lower])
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


def _null_variance(groups: Ints, values: _Values) -> Floats:
    """Each member's variance if its group agrees: the group's mean, which is measured far better than its own.

    Rare events are skewed, so the events that the member's departure stands for are added.
    """
    one_event = values.mean_by(groups, values.one_event)
    departure = np.abs(values.p - values.mean_by(groups, values.p))
    return np.asarray(values.mean_by(groups, values.variance) + one_event * (one_event + departure) + 1e-300)


def _disagreeing(pools: Ints, values: _Values) -> Bools:
    """Shape (pools,): whether the members differ by any of four tests, with a Bonferroni correction.

    Cochran's Q, the sum of (p - mean)^2 / variance, finds any scatter. The other three have more
    power against one odd member, against alternating cycles, and against a trend or step.
    """
    tested = values.in_company(pools)
    members = sum_by(pools, np.where(tested, 1.0, 0.0))
    chance = _FALSE_ALARM / max(int(np.count_nonzero(members)), 1)
    lane_freedom = degrees_of_freedom(values.solution.shots)
    residual = np.where(tested, values.p - values.mean_by(pools, values.p), 0.0)
    squares = residual**2 / _null_variance(pools, values)

    # Neighbouring cycles share detectors, so their errors are correlated, and Q has fewer degrees
    # of freedom than members. Half as many allows for a correlation of up to 0.7.
    freedom = np.maximum(members - 1, 1)
    pool_freedom = lane_freedom * np.maximum(members, 1)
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
        disagree |= special.fdtrc(1, lane_freedom, total**2 / (variance + 1e-300)) < chance
    return disagree


def _divisions(p: Floats, cycle: Ints) -> Iterator[Ints]:
    """Simple ways to divide one pool, whose members are in order of time: at a step, by a period, or off one member."""
    position = np.arange(len(p))
    before = position[1:]
    step = np.cumsum(p - p.mean())[:-1] ** 2 / (before * (len(p) - before))
    yield np.where(position > step.argmax(), 1, 0)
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


def _parts_by_data(pools: Ints, values: _Values) -> Ints:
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


def _slow_change_notes(levels: _CycleLevels) -> list[str]:
    order = levels.ascending()
    if len(order) < 2 or not levels.differ(order[0], order[-1]):
        return []
    spread = levels.level[order[-1]] - levels.level[order[0]]
    return [
        f"The total error rate changes gradually, by {spread:.0%} over the cycles, as when leakage builds up. "
        "A pooled value is the mean over its cycles; --pool none gives each cycle its own."
    ]


def pool_cycles(plan: Plan, solution: Solution) -> Pooling:
    """Groups the signatures that can be averaged over cycles. docs/method.md gives the rules."""
    template = plan.template
    geometry = template.geometry
    rows = plan.signatures
    size = len(plan)
    skipped = "Pooling over cycles was skipped"
    if geometry is None:
        return Pooling.none(size, f"{skipped}: the detectors have no (x, y, t) or (x, t) coordinates.")
    if template.circuit is None and not has_time_axis(template.dem, template.coordinates):
        return Pooling.none(
            size,
            f"{skipped}: the model does not show which of its coordinates is time. "
            "Give the circuit, or list the detectors in order of time with coordinates (x, y, t).",
        )

    notes = []
    in_bulk = geometry.in_bulk(rows) & ~plan.near(solution.broken)
    alone = np.where(in_bulk, 0, np.arange(size) + 1)
    shapes = sig.group(geometry.shapes(rows))[0]
    pools = _divided(shapes, alone)

    if template.circuit is not None:
        qubits = sig.group(geometry.shapes(rows, detector_supports(template.circuit)))[0]
        by_qubits = _divided(pools, qubits)
        count = _count_divided(pools, by_qubits)
        if count and by_qubits.max() + 1 == size:
            return Pooling.none(
                size, f"{skipped}: the coordinates suggest cycles, but those detectors watch different qubits."
            )
        if count:
            notes.append(f"Pooling divided {count:,} of its groups, whose detectors watch different qubits.")
        # The first and last detectors of a site watch other qubits by design, and keep its shape.
        was_divided = _is_divided(pools, by_qubits)[pools]
        shapes = _divided(shapes, np.where(was_divided, qubits + 1, 0))
        pools = by_qubits

    values = _Values.of(plan, geometry, solution)
    can_test = solution.shots >= _FEWEST_SHOTS
    by_template = _divided(pools, _template_levels(pools, plan.p_template))
    count = _count_divided(pools, by_template)
    if count and can_test and template.circuit is None and _template_is_refuted(pools, plan.p_template, values):
        notes.append("The model differs between cycles, as a fit does, but the data don't. Pooling follows the data.")
    elif count:
        if not _is_end_effect(pools, by_template, values.cycle):
            notes.append(f"Pooling divided {count:,} of its groups, whose cycles differ in the template.")
        pools = by_template
    if not can_test:
        return Pooling(pools, shapes, tuple(notes))

    weight = plan.weight[:size]
    by_cycle = _divided(pools, _CycleLevels.of(pools, weight, values).kinds())
    by_data = _divided(by_cycle, _parts_by_data(by_cycle, values))
    count = _count_divided(pools, by_data)
    if count:
        notes.append(
            f"Pooling divided {count:,} of its groups, whose cycles differ in the data. "
            "The column `pool` shows which signatures are still averaged."
        )
        was_divided = _is_divided(pools, by_data)[pools]
        shapes = _divided(shapes, np.where(was_divided, by_data + 1, 0))
    notes += _slow_change_notes(_CycleLevels.of(by_data, weight, values))
    return Pooling(by_data, shapes, tuple(notes))
