"""The regularized fit: the formula's recursion, with each value shrunk before it is subtracted.

The formula takes the noise of every heavy signature into all its subsets. Here each weight, from
the heaviest down, is first pulled towards the rescaled template, as far as its scatter warrants.

Every quantity is a row: its value, and then its noise in each lane. Linear steps act on whole rows,
so each variance is the real one, with all correlations.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse, special

from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE
from demfit.inference import sources
from demfit.inference.formula import Solution, sum_noise, sum_of_squares
from demfit.inference.pooling import Pooling, pool_cycles
from demfit.inference.shrinkage import shrinkage
from demfit.moments import families
from demfit.moments.moments import degrees_of_freedom
from demfit.moments.plan import Plan
from demfit.support.arrays import Bools, Floats, Ints, sum_by

_FLOOR = 0.25
_MOST_SIGMAS = 4
# The log-likelihood that a grouping must gain before it is believed: little for shapes, and more
# for differences between cycles, of which there are many.
_EVIDENCE = (0.5, 3.0, 3.0, 3.0)
_FALSE_ALARM = 0.02
_PROBE_FACTOR = 6  # A rough bound on that bias over a probe's excess.


def _numbered(labels: Ints) -> Ints:
    return sig.group(sig.scramble(labels))[0]


def _totals(rows: Floats, group: Ints) -> Floats:
    return sum_noise(rows, np.ones(len(group)), group)


def leakage_allowance(plan: Plan, solution: Solution, noise: Floats) -> float:
    """How far too low the formula may put single-detector errors, judging by the probes. Zero on clean data.

    Leakage flips many detectors at once. The formula counts it again in every pair and larger
    signature, and takes all that off the single detectors, which are a decoder's boundary edges.
    """
    index = sig.find(sig.keys(plan.subsets.rows), sig.keys(families.probes(plan.template)))
    if not len(index := index[(index >= 0) & ~solution.undefined[index]]):
        return 0.0
    total = noise[index[index < len(plan)]].sum(axis=0) + solution.noise[index[index >= len(plan)]].sum(axis=0)
    error = np.linalg.norm(total) + 2 / solution.shots
    return _PROBE_FACTOR * max(float(solution.g[index].sum() - 4 * error), 0.0) / len(index)


class _Fit:
    def __init__(
        self, plan: Plan, solution: Solution, noise: Floats, pooling: Pooling, stderr: Floats, allowance: float
    ) -> None:
        pools = pooling.pools
        pooled = pooling.shapes is not None
        size, geometry = len(plan), plan.template.geometry
        self.plan, self.pools, self.pooled, self.shots = plan, pools, pooled, solution.shots
        self.weight, self.defined = plan.weight[:size], ~solution.undefined[:size]
        self.ordinary = self.defined & ~plan.near(solution.broken)
        self.allowance, self.stderr = allowance, stderr
        self.rows = np.c_[solution.g[:size], noise]
        self.rows[~self.defined] = 0
        self.stages: list[Ints] = [np.arange(size)]
        if geometry is not None and pooling.shapes is not None:
            shape = np.where(self.ordinary, pooling.shapes, size + np.arange(size))
            cycle = geometry.span(plan.signatures)[0] // TICKS_PER_CYCLE
            # Signatures that are alone in their pool have no residual left for the last two stages.
            self.stages = [shape, pools, np.where(np.bincount(pools)[pools] > 1, cycle, -1), *self.stages]

    def _variance(self, totals: Floats, expected: Floats) -> Floats:
        """Rare events scatter less in the lanes than they could have, so counting them sets a floor."""
        return np.maximum(sum_of_squares(totals[:, 1:]), np.maximum(expected, 0) / self.shots + 4 / self.shots**2)

    def _take_off_prior(self) -> Floats:
        """Fits the template's sources, and leaves the residuals in `rows`."""
        plan = self.plan
        listed = np.where(plan.p_template > 0, plan.p_template, 1e-3)  # An error listed with p = 0.
        prior = sig.attenuation(np.clip(listed, 1e-12, 0.49)) * plan.in_template
        contains = plan.containment(plan.in_template)
        if len(index := np.flatnonzero(self.ordinary & plan.in_template & (self.weight > (self.allowance > 0)))):
            group, first = sig.group(sig.scramble(self.pools[index]))
            response = sparse.csr_array((np.ones(len(index)), (group, index)), (len(first), len(plan))) @ contains
            observed, expected = _totals(self.rows[index], group), response @ prior
            variance = self._variance(observed, expected * observed[:, 0].sum() / expected.sum())
            parts = sources.attribution(plan, prior, by_place=self.pooled)
            level = self.weight[index[first]]
            prior, noise = sources.rescaled(*parts, response, observed[:, 0], variance, observed[:, 1:], level)
            self.rows[:, 1:] -= contains @ noise
        self.rows[:, 0] -= contains @ prior
        return prior

    def _shrunk(self, index: Ints, rows: Floats, prior: Floats, doubt: Floats) -> tuple[Floats, Floats]:
        """(The believable part of the residuals `rows`; the variance of what that leaves out of each).

        The residuals are taken apart into means over ever finer groups, which are shrunk one by one.
        """
        believed, left_out = np.zeros_like(rows), np.zeros(len(rows))
        expected = prior + rows[:, 0]
        for stage, labels in enumerate(self.stages):
            group = _numbered(labels[index])
            totals, scale = _totals(rows, group), sum_by(group, prior)
            variance = self._variance(totals, sum_by(group, np.maximum(expected, prior)))
            variance += 0 if stage else sum_by(group, doubt**0.5) ** 2
            live = np.abs(totals[:, 0]) > 1e-9 * scale
            share = np.zeros(len(scale))
            if live.any():
                share[live] = shrinkage(
                    totals[live, 0] / scale[live], variance[live] / scale[live] ** 2, _EVIDENCE[stage]
                )
            part = totals[group] * (prior / scale[group])[:, None]
            rows = rows - part
            believed += share[group, None] * part
            left_out += (share * (1 - share) * variance / scale**2)[group] * prior**2 * (stage < 2)
        return believed, left_out

    def _known(self, index: Ints, raw: Floats, prior: Floats, doubt: Floats) -> tuple[Floats, Floats]:
        """Blends the formula's residuals `raw` with the recursion's, for the least variance, and shrinks."""
        pool = _numbered(self.pools[index])
        start, step = _totals(raw, pool)[:, 1:], _totals(self.rows[index] - raw, pool)[:, 1:]
        spread = np.sum(step**2) + np.sum(sum_by(pool, doubt**0.5) ** 2)
        blend = np.clip(-np.sum(start * step) / spread, 0, 1) if spread else 0.0
        residual = raw + blend * (self.rows[index] - raw)
        change, left_out = self._shrunk(index, residual, prior, blend**2 * doubt)
        # However wrong the template, no pool ends further than this from the data. A step in a is twice that in p.
        ignored = (sum_by(pool, residual[:, 0] - change[:, 0]) / np.bincount(pool))[pool]
        reach = 2 * _MOST_SIGMAS * self.stderr[index]
        change[:, 0] += ignored - np.clip(ignored, -reach, reach)
        # Far below zero, the data say that the model is wrong, and not that the error is absent.
        floor = np.minimum(_FLOOR * prior, np.hypot(self.stderr[index] / 2, np.minimum(prior + change[:, 0], 0)))
        change[:, 0] = np.maximum(change[:, 0], floor - prior)
        return change, left_out

    def _novel(self, index: Ints) -> tuple[Floats, Bools]:
        """Signatures outside the template: (the estimate, whether it is significant by itself).

        It is zero without evidence. Those of leakage are too weak alone, but significant together.
        """
        plan, geometry = self.plan, self.plan.template.geometry
        groupings = [_numbered(self.pools[index])]
        if plan.family == "correlated" and geometry is not None:
            members = plan.signatures[index]
            start, stop = geometry.span(members)
            one_site = ((geometry.site[members] == geometry.site[members[:, :1]]) | (members < 0)).all(axis=1)
            groupings.insert(0, sig.group(sig.combine(one_site * 1, stop - start))[0])
        tests = 2 * len(np.unique(self.pools[~plan.in_template]))
        limit = -special.stdtrit(degrees_of_freedom(self.shots), _FALSE_ALARM / tests)
        rows, mean, real = self.rows[index], np.zeros(len(index)), np.zeros(len(index), np.bool_)
        for group in groupings:
            totals = _totals(rows, group)
            error = np.sqrt(self._variance(totals, 2 * totals[:, 0]))
            real = (totals[:, 0] > limit * error * (plan.family != "discover"))[group]  # The search has its own test.
            mean = np.where(real, (totals[:, 0] / np.bincount(group))[group], mean)
        return mean, real

    def run(self, *, novel: bool) -> tuple[Floats, Bools]:
        plan, size = self.plan, len(self.plan)
        mean, significant, doubt = self._take_off_prior(), np.zeros(size, np.bool_), np.zeros(size)
        own = np.flatnonzero(plan.in_template)
        slot, raw = np.cumsum(plan.in_template) - 1, self.rows[own]
        for level in range(int(self.weight.max()), 0, -1):
            here = (self.weight == level) & self.defined
            if len(index := np.flatnonzero(here & plan.in_template)):
                unshrunk = raw[slot[index]]
                change, doubt[index] = self._known(index, unshrunk, mean[index], doubt[index])
                if level == 1:
                    # Leakage also inflates the prior, through the other signatures. So take the middle.
                    change[:, 0] += np.clip(-change[:, 0] / 2, 0, self.allowance)
                mean[index] += change[:, 0]
                contains = plan.containment(here & plan.in_template)[:, index]
                touched = np.flatnonzero(np.diff(contains.indptr))
                self.rows[touched] -= contains[touched] @ change
                raw -= contains[own] @ unshrunk
                doubt += contains @ doubt[index]
            if novel and len(index := np.flatnonzero(here & ~plan.in_template)):
                mean[index], significant[index] = self._novel(index)
                taken = plan.containment(here & ~plan.in_template & (mean > 0)) @ mean
                self.rows[:, 0] -= taken
                raw[:, 0] -= taken[own]
        return sig.probability(mean), significant


def _template_alone(plan: Plan, solution: Solution, noise: Floats) -> Solution:
    """The formula's result for the template's signatures if no others were estimated. `noise` is that of g."""
    size = len(plan)
    usable = plan.in_template & ~solution.undefined[:size]
    rows = np.column_stack([solution.g[:size], noise])
    rows[~usable] = 0
    for weight in range(int(plan.weight[:size].max()), 1, -1):
        supersets = usable & (plan.weight[:size] == weight)
        taken = plan.containment(supersets) @ rows
        rows[~supersets] -= taken[~supersets]
    return replace(solution, a=rows[:, 0], noise=np.ascontiguousarray(rows[:, 1:]), undefined=~usable)


def regularize(
    plan: Plan, solution: Solution, noise: Floats, pooling: Pooling, stderr: Floats
) -> tuple[Floats, Floats, Bools]:
    """(Each signature's probability; that for the decoding model; the new signatures that may enter it).

    `noise` is that of `solution.g`, and `stderr` the formula's. Under leakage, a model without the new
    signatures decodes better, because its edges take in the leakage that they share. So it is fitted apart.
    """
    allowance = leakage_allowance(plan, solution, noise)
    p, significant = _Fit(plan, solution, noise, pooling, stderr, allowance).run(novel=True)
    if allowance and p[~plan.in_template].any():
        if pooling.shapes is not None:
            # Its edges take in the growth of leakage too, so its pools need a test of their own.
            pooling = pool_cycles(plan, _template_alone(plan, solution, noise))
        return p, *_Fit(plan, solution, noise, pooling, stderr, allowance).run(novel=False)
    return p, p, significant
