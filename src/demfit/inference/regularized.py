"""The regularized fit: the formula's recursion, with each value shrunk before it is subtracted.

`formula` defines a, g, signature, weight and template. A *site* is where a detector sits on the chip, in any cycle.
Signatures have the same *shape* if they differ only by a shift in time. A *pool* holds those of one shape whose
estimates are averaged. A *probe* is a set of detectors that leakage correlates and ordinary errors don't
(`moments.plan.probes`). A *heavy* signature has many detectors.

The formula, a(S) = g(S) - sum of a(T) over the signatures T that strictly contain S, takes the noise of every
heavy signature into all its subsets. This fit starts from the same g:

1. The *prior* is the template, rescaled to fit g (`rescaling`).
2. From the heaviest signatures down,

       residual(S) = g(S) - prior(S) - sum of a(T) over the signatures T that strictly contain S,
       a(S) = prior(S) + the posterior mean of residual(S)      (`residuals`, `shrinkage`).

   Subtracting the measured a(T) is unbiased, and cancels the noise that g(S) shares with them. Subtracting the
   shrunk a(T) adds less noise of its own, but may be biased. So the residual is computed both ways, and the
   *blend* of the two with the least variance is what gets shrunk (`residuals.blended`).
3. A signature that the template lacks has no prior. It is zero unless it is significant.
4. Under leakage, single detectors are protected from the formula's bias (`leakage_allowance`).

With many shots nothing is shrunk, and on clean data the result is the formula's. Under leakage, or where the
formula gives a negative value, they stay apart: step 4 and the floor of `residuals.bounded` do not fade.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from demfit.dem import signatures as sig
from demfit.inference import residuals
from demfit.inference.fitted_model import UNKNOWN_P, Fitted
from demfit.inference.formula import Solution
from demfit.inference.pooling import Pooling, pool_cycles
from demfit.inference.rescaling import RescalingData, attribution, by_kind_of_fault, rescaled
from demfit.moments.moments import Uncertain
from demfit.moments.plan import Plan
from demfit.support.arrays import Bools, Floats, Ints

_PRIOR_RANGE = (1e-12, 0.49)  # In p. Residuals are relative, so a prior must be positive and finite.
_PROBE_SIGMAS = 4  # Only the part of the probes' correlation beyond this many standard errors counts.
_BIAS_PER_PROBE = 6  # A rough bound on the bias of a single detector, over the mean g of a probe.


def leakage_allowance(plan: Plan, solution: Solution) -> float:
    """How far too low the formula may put a single detector's attenuation, judging by the probes. Zero on clean data.

    Leakage flips many detectors at once. The formula counts it again in every pair and larger
    signature, and takes all that off the single detectors, which are a decoder's boundary edges.
    """
    probes = plan.probes[~solution.undefined[plan.probes]]
    if not len(probes):
        return 0.0
    stderr = np.linalg.norm(solution.probe_noise) + 2 / solution.shots
    excess = float(solution.g[probes].sum() - _PROBE_SIGMAS * stderr)
    return _BIAS_PER_PROBE * max(excess, 0.0) / len(probes)


def _prior(plan: Plan, solution: Solution, pooling: Pooling, usable: Bools) -> Uncertain:
    """The template's attenuations, rescaled to fit each pool's total g over the `usable` signatures."""
    # No factor could raise an error that the template lists with p = 0, so it starts from a typical value.
    p = np.where(plan.p_template > 0, plan.p_template, UNKNOWN_P)
    template_a = np.where(plan.in_template, sig.attenuation(np.clip(p, *_PRIOR_RANGE)), 0.0)
    index = np.flatnonzero(usable)
    if not len(index):
        return Uncertain(template_a, np.zeros(solution.signature_g.noise.shape))

    pool, first = residuals.group_by_label(pooling.pools[index])
    sum_over_pool = sparse.csr_array((np.ones(len(index)), (pool, index)), (len(first), len(plan)))
    response = sum_over_pool @ plan.containment(plan.in_template)
    measured = solution.signature_g.mapped(sum_over_pool)
    expected = response @ template_a
    expected = expected * measured.value.sum() / expected.sum()
    variance = residuals.floored_variance(measured, expected, solution.shots)

    weight = plan.signature_weight[index[first]]
    observations = RescalingData(response, measured, variance, weight, per_event=2 / solution.shots)
    improve = partial(by_kind_of_fault, observations=observations) if plan.template.guessed else None
    sources = attribution(plan, template_a, by_place=pooling.shapes is not None, improve=improve)
    return rescaled(sources, observations)


class _Recursion:
    """The fit's state on its way from the heaviest signatures down.

    Attributes:
        a: Shape (signatures,). The prior, until a signature's turn comes, and then its estimate.
        significant: Shape (signatures,), whether a new signature is.
    """

    def __init__(self, plan: Plan, solution: Solution, pooling: Pooling, stderr: Floats, allowance: float) -> None:
        self._plan = plan
        self._pools = pooling.pools
        self._shots = solution.shots
        self._stderr = stderr
        self._allowance = allowance
        # Three ever narrower masks. Defined: the formula gives a value. Ordinary: no broken detector distorts
        # it either. Usable: the template has it too, so it can help to rescale the prior.
        self._defined = ~solution.undefined[: len(plan)]
        ordinary = self._defined & ~plan.near(solution.broken)
        self._groupings = residuals.groupings_of(plan, pooling, ordinary)

        usable = ordinary & plan.in_template
        if allowance > 0:
            usable &= plan.signature_weight > 1  # Leakage biases the single detectors most.
        prior = _prior(plan, solution, pooling, usable)
        self.a = prior.value
        self.significant = np.zeros(len(plan), np.bool_)

        # What the current `a` leaves of g, and the doubt that the shrinkage of supersets has added to that.
        self._residual = solution.signature_g - prior.mapped(plan.containment(plan.in_template))
        self._doubt = np.zeros(len(plan))
        # The same if nothing were shrunk. It is kept for the template's signatures alone, which may be few.
        self._own = np.flatnonzero(plan.in_template)
        self._plain_residual = self._residual[self._own]

    def run(self, *, with_new: bool) -> None:
        weights = self._plan.signature_weight
        for weight in range(int(weights.max()), 0, -1):
            due = (weights == weight) & self._defined
            known = due & self._plan.in_template
            new = due & ~self._plan.in_template
            if known.any():
                self._fit_known(known, weight)
            if with_new and new.any():
                self._fit_new(new)

    def _fit_known(self, chosen: Bools, weight: int) -> None:
        """Estimates the template's signatures of one weight."""
        index = np.flatnonzero(chosen)
        pool = residuals.numbered(self._pools[index])
        prior = self.a[index]
        plain = self._plain_residual[chosen[self._own]]

        residual, doubt = residuals.blended(plain, self._residual[index], pool, self._doubt[index])
        shrunk = residuals.shrunk(residual, prior, doubt, self._groupings, index, self._shots)
        change = residuals.bounded(shrunk.mean.value, residual.value, prior, pool, self._stderr[index])
        if weight == 1:
            # Leakage lowers a single detector's measured value, and inflates its prior through the heavier
            # signatures. So half of a drop is undone: a += min(max(prior - a, 0) / 2, allowance).
            change += np.clip(-change / 2, 0, self._allowance)
        self.a[index] += change
        self._subtract_from_subsets(chosen, index, Uncertain(change, shrunk.mean.noise), plain, shrunk.doubt)

    def _subtract_from_subsets(
        self, chosen: Bools, index: Ints, change: Uncertain, plain: Uncertain, doubt: Floats
    ) -> None:
        lies_in = self._plan.containment(chosen)[:, index]
        subsets = np.flatnonzero(np.diff(lies_in.indptr))  # The rows that are not empty.
        self._residual[subsets] -= change.mapped(lies_in[subsets])
        self._plain_residual -= plain.mapped(lies_in[self._own])
        self._doubt += lies_in @ doubt

    def _fit_new(self, chosen: Bools) -> None:
        """Estimates the other signatures of one weight. They are subtracted as exact numbers."""
        index = np.flatnonzero(chosen)
        found = residuals.new_signatures(self._plan, self._pools, index, self._residual[index], self._shots)
        self.a[index] = found.a
        self.significant[index] = found.significant
        explained = self._plan.containment(chosen & (self.a > 0)) @ self.a
        self._residual = self._residual.shifted(-explained)
        self._plain_residual = self._plain_residual.shifted(-explained[self._own])


def _fit(
    plan: Plan, solution: Solution, pooling: Pooling, stderr: Floats, allowance: float, *, with_new: bool
) -> Fitted:
    recursion = _Recursion(plan, solution, pooling, stderr, allowance)
    recursion.run(with_new=with_new)
    p = sig.probability(recursion.a)
    return Fitted(p_fit=p, p_model=p, significant=recursion.significant)


def _template_alone(plan: Plan, solution: Solution) -> Solution:
    """The formula's result for the template's signatures if no others were estimated."""
    usable = plan.in_template & ~solution.undefined[: len(plan)]
    a = solution.signature_g.zeroed(~usable)
    for weight in range(int(plan.signature_weight.max()), 1, -1):
        supersets = usable & (plan.signature_weight == weight)
        a[~supersets] -= a.mapped(plan.containment(supersets))[~supersets]
    return replace(solution, a=a.value, noise=a.noise, undefined=~usable)


def regularize(plan: Plan, solution: Solution, pooling: Pooling, stderr: Floats) -> Fitted:
    """The regularized fit.

    Args:
        plan: It must have some of the template's signatures.
        solution: The formula's result, with `signature_g`.
        pooling: Which signatures are averaged, and which may share a factor.
        stderr: Shape (signatures,), the standard error of the formula's pooled p.
    """
    allowance = leakage_allowance(plan, solution)
    full = _fit(plan, solution, pooling, stderr, allowance, with_new=True)
    if allowance == 0 or not full.p_fit[~plan.in_template].any():
        return full

    # Under leakage, a model without the new signatures decodes better, because the template's edges then
    # absorb the leakage. Leakage grows over the cycles, and those edges with it, so the test of which cycles
    # may be pooled is repeated for that model.
    if pooling.shapes is not None:
        pooling = pool_cycles(plan, _template_alone(plan, solution))
    for_decoding = _fit(plan, solution, pooling, stderr, allowance, with_new=False)
    return Fitted(full.p_fit, for_decoding.p_fit, full.significant, fitted_apart=True)
