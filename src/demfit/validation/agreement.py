"""Whether estimates agree with reference values within their error bars. Three tests decide that, for every method.

    totals     The summed error over its standard error: of each class, of all true signatures, of all true zeros,
               and of the detection events, for which each signature counts as often as it has detectors.
    spread     The root mean square of the pulls, which may be 10% above 1, and more by chance.
    outlier    The largest pull.

A *pull* is (estimate - reference) / standard error, with one for each pool. An error bar that is measured on few
events is too small just when the estimate is too low. So the tests add to its square the variance of the events that
the difference stands for, |difference| times the size of one event. Error bars that are too wide fail no test.

The error of a total needs the correlations among the estimates, which only the formula's fit has. So for another
estimator the totals are held to the formula's errors on the same shots, widened if its own error bars are wider.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from demfit.circuits.classes import Groups, classes_or_weights
from demfit.inference.estimate import Estimate, details_of
from demfit.inference.formula import pooled_probabilities, probabilities, weighted_sums
from demfit.moments.moments import TINY, degrees_of_freedom, sum_noise
from demfit.support.arrays import Bools, Floats, sum_by

FALSE_ALARM = 0.001
"""Of each test, if the error bars are right and the errors normal."""

ALL_TRUE = "all true signatures"
ALL_ZERO = "all true zeros"
ALL_EVENTS = "all detection events"

_SPREAD_TOLERANCE = 1.1  # Error bars from 64 subsamples widen the pulls by 2%, and skewed errors by some more.
_LEAST_OUTLIER_LIMIT = 6.0  # The tails of a rare count are heavier than those of Student's t.


@dataclass(frozen=True)
class Check:
    """The result of one test: it fails if `value` is above `limit`. `where` names what came closest to failing."""

    test: str
    where: str
    value: float
    limit: float

    @property
    def passed(self) -> bool:
        return bool(self.value <= self.limit)


def _effective_number(noise: Floats) -> float:
    """How many independent pulls would scatter as much in their mean square: n^2 over the sum of squared correlations.

    Each row of `noise` has one pull's subsamples. Two independent rows have a squared correlation of 1 / (subsamples -
    1) by chance, and that is taken off.
    """
    length = np.linalg.norm(noise, axis=1)
    unit = noise[length > 0] / length[length > 0, None]
    seen = len(unit)
    squared_correlations = np.sum((unit.T @ unit) ** 2) - seen * (seen - 1) / max(noise.shape[1] - 1, 1)
    return max(seen**2 / max(float(squared_correlations), seen, 1), 1.0)


def t_limit(tests: int, freedom: float) -> float:
    """In standard errors, for so many two-sided tests: Student's t with Bonferroni's correction."""
    return float(-special.stdtrit(freedom, FALSE_ALARM / (2 * tests)))


def totals_test(
    names: Sequence[str], error: Floats, stderr: Floats, limit: float, tolerance: Floats | float = 0.0
) -> Check:
    """The total that is most standard errors off, beyond the `tolerance` of a method that has a prior."""
    sigmas = np.maximum(np.abs(error) - tolerance, 0) / np.sqrt(stderr**2 + TINY)
    worst = int(np.argmax(sigmas))
    return Check("totals", names[worst], float(sigmas[worst]), limit)


def spread_limit(independent_pulls: float, freedom: float) -> float:
    """The largest root mean square of so many pulls that is accepted. Their mean square has Fisher's F distribution."""
    by_chance = special.fdtri(independent_pulls, independent_pulls * freedom, 1 - FALSE_ALARM)
    return _SPREAD_TOLERANCE * float(np.sqrt(by_chance))


def spread_test(name: str, pulls: Floats, limit: float) -> Check:
    return Check("spread", name, float(np.sqrt(np.mean(pulls**2))), limit)


def outlier_test(pulls: Floats, name_of: Callable[[int], str], freedom: float) -> Check:
    worst = int(np.argmax(np.abs(pulls)))
    limit = max(t_limit(len(pulls), freedom), _LEAST_OUTLIER_LIMIT)
    return Check("outlier", name_of(worst), float(abs(pulls[worst])), limit)


class Tests:
    """The three tests, for one estimate and any reference.

    Args:
        estimate: The fit.
        is_true: Shape (signatures,), whether the truth has an error with each signature.
        usable: Shape (signatures,), which may be tested. A pool is tested if all its members may be, and are defined.

    Attributes:
        tested: Shape (signatures,), which are.
        is_refused: Which are not, only because the estimator gave no value. `refused` is their number.
    """

    def __init__(self, estimate: Estimate, is_true: Bools, usable: Bools) -> None:
        self._estimate = estimate
        details = details_of(estimate)
        self._solution = details.solution
        self._pools = details.pools
        self._members = np.bincount(self._pools)[self._pools]
        size = len(is_true)
        usable = usable & ~self._solution.undefined[:size] & ~self._solution.approximate[:size]
        self.is_refused: Bools = usable & np.isnan(estimate.p_raw)
        self.refused = int(np.count_nonzero(self.is_refused))
        self.tested: Bools = self.pool_mean(~usable | np.isnan(estimate.p_raw)) == 0
        self._is_true = self.pool_mean(is_true) > 0
        self._heads = details.pool_heads[self.tested[details.pool_heads]]
        self._freedom = degrees_of_freedom(estimate.num_shots)

    def pool_mean(self, values: Floats | Bools) -> Floats:
        """For each signature, the mean of the values in its pool. A pooled estimate stands for that."""
        return sum_by(self._pools, values.astype(np.float64))[self._pools] / self._members

    @cached_property
    def classes(self) -> Groups:
        """Each pool has the class of its first member."""
        details = details_of(self._estimate)
        groups = classes_or_weights(details.plan.template, details.plan.signatures)
        return Groups(groups.names, groups.number[details.pool_heads][self._pools])

    @property
    def true_or_zero(self) -> Groups:
        return Groups([ALL_TRUE, ALL_ZERO], np.where(self._is_true, 0, 1))

    @property
    def events(self) -> Groups:
        """The fit moves probability between signatures and their subsets, but keeps this total. It is the sharpest."""
        weight = details_of(self._estimate).plan.signature_weight
        return Groups([ALL_EVENTS], np.zeros(len(weight), np.int64), weight)

    def sums(self, values: Floats, groups: Groups) -> Floats:
        """The sum of the values of the tested signatures, in each group."""
        return sum_by(groups.number, np.where(self.tested, values * groups.multiplicity, 0.0), len(groups.names))

    def stderr_of_sums(self, groups: Groups) -> Floats:
        """The standard error of `sums` of the estimates."""
        factor = self.tested.astype(np.float64) * groups.multiplicity
        stderr = weighted_sums(self._solution, factor, groups.number).stderr * self._widening
        return np.pad(stderr, (0, len(groups.names) - len(stderr)))

    @cached_property
    def _widening(self) -> float:
        """By how much the estimator's error bars are typically wider than the formula's, and at least 1."""
        if details_of(self._estimate).formula is None or not self.tested.any():
            return 1.0
        of_formula = pooled_probabilities(self._solution, self._pools).stderr
        return max(float(np.median(self._estimate.stderr[self.tested] / (of_formula[self.tested] + TINY))), 1.0)

    @property
    def limit_of_totals(self) -> float:
        """In standard errors, by Student's t with Bonferroni's correction."""
        return t_limit(len(self.classes.names) + 3, self._freedom)

    def _totals(self, error: Floats) -> Check:
        names, totals, stderr = [], [], []
        for groups in (self.classes, self.true_or_zero, self.events):
            total = np.abs(self.sums(error, groups))
            members = np.maximum(sum_by(groups.number, self.tested.astype(np.float64), len(total)), 1)
            one_event = self.sums(self._solution.one_event[: len(error)], groups) / members
            names += groups.names
            totals.append(total)
            stderr.append(np.sqrt(self.stderr_of_sums(groups) ** 2 + total * one_event))
        return totals_test(names, np.concatenate(totals), np.concatenate(stderr), self.limit_of_totals)

    def _pulls(self, error: Floats) -> Floats:
        """One for each tested pool."""
        one_event = (self._solution.one_event[: len(error)] / self._members)[self._heads]
        error = error[self._heads]
        variance = self._estimate.stderr[self._heads] ** 2 + np.abs(error) * one_event
        return np.asarray(error / np.sqrt(variance + TINY))

    @cached_property
    def _spread_limits(self) -> dict[str, tuple[Bools, float]]:
        """For the true signatures and for the zeros: which pulls are theirs, and the limit of their spread."""
        slope = probabilities(self._solution, len(self._pools)).slope
        noise = sum_noise(self._solution.noise, slope, self._pools)[self._pools[self._heads], :-1]
        limits = {}
        for name, chosen in ((ALL_TRUE, self._is_true[self._heads]), (ALL_ZERO, ~self._is_true[self._heads])):
            if chosen.any():
                limits[name] = chosen, spread_limit(_effective_number(noise[chosen]), self._freedom)
        return limits

    def _spread(self, pulls: Floats) -> Check:
        checks = [spread_test(name, pulls[chosen], limit) for name, (chosen, limit) in self._spread_limits.items()]
        return max(checks, key=lambda check: check.value / check.limit)

    def _name_of_pull(self, number: int) -> str:
        row = details_of(self._estimate).plan.signatures[self._heads[number]]
        return " ".join(f"D{detector}" for detector in row[row >= 0])

    def against(self, reference: Floats) -> list[Check]:
        """The three results, or none if no signature can be tested. `reference` has shape (signatures,)."""
        if not self.tested.any():
            return []
        error = self._estimate.p_raw - self.pool_mean(np.where(self.tested, reference, 0.0))
        pulls = self._pulls(error)
        return [self._totals(error), self._spread(pulls), outlier_test(pulls, self._name_of_pull, self._freedom)]

    @property
    def spread_tolerance(self) -> float:
        """By how much the spread of the pulls may exceed 1."""
        return min((limit for _, limit in self._spread_limits.values()), default=_SPREAD_TOLERANCE) - 1
