"""How much of a residual to accept: the step of the regularized fit for the signatures of one weight.

A residual is a signature's measured attenuation minus its prior, the rescaled template. `regularized`
defines shape, site and pool.

Shrinking a group's residual by the factor f may leave out something real. The variance of that is the *doubt*,

    doubt(S) = f (1 - f) v prior(S)^2,

where v is the variance of the group's relative residual. Each subset of S inherits it when a(S) is subtracted.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE
from demfit.inference.pooling import Pooling
from demfit.moments.moments import Uncertain, degrees_of_freedom
from demfit.moments.plan import Family, Plan
from demfit.support.arrays import Bools, Floats, Ints, sum_by

# --- Empirical Bayes for many noisy values that are probably small.
#
# Each measured value is x = t + noise of a known variance v. The true values t are taken to come from a mixture of
# centred normals, with fixed widths w_k and proportions pi_k that are learnt from all the x. Then
#
#     P(k | x) is proportional to pi_k Normal(x; 0, v + w_k^2),
#     posterior mean of t = x * sum over k of P(k | x) w_k^2 / (v + w_k^2).
#
# The narrow components pull a value to zero, and the wide ones let an outlier through.


# The values are relative residuals, so the widths run from "exactly right" to "wrong many times over", in steps
# of about two where the data can tell them apart.
WIDTHS = np.array([0.0, 0.005, 0.012, 0.03, 0.07, 0.15, 0.3, 0.6, 1.5, 5.0, 30.0])
# Added to each component's count. They keep every component possible, and together weigh about as much as one value.
PSEUDO_COUNTS = np.array([0.5, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.05, 0.02, 0.005, 0.001])
_MOST_FOR_LEARNING = 2000  # Values. An even sample of this many is plenty for eleven proportions.
_STEPS = 40
_EXTRA_EVIDENCE_ALONE = 2.0  # In log-likelihood, for a value that has to stand out by itself.


def _learnt_proportions(likelihood: Floats) -> Floats:
    """Expectation-maximization: pi_k becomes proportional to its pseudo-count plus the sum over x of P(k | x)."""
    stride = 1 + len(likelihood) // _MOST_FOR_LEARNING
    sample = likelihood[::stride]
    proportions = PSEUDO_COUNTS / PSEUDO_COUNTS.sum()
    for _ in range(_STEPS):
        marginal = sample @ proportions
        counts = PSEUDO_COUNTS + proportions * (sample.T @ (1 / marginal))
        proportions = counts / counts.sum()
    return np.asarray(proportions)


def shrinkage(residual: Floats, variance: Floats, evidence: float) -> Floats:
    """The shrinkage factor of each value x: the posterior mean of t divided by x, from 0 to 1.

    Args:
        residual: Shape (n,), the measured values x.
        variance: Shape (n,), the variance v of each one's noise.
        evidence: The least gain in log-likelihood, summed over the values, of the mixture over pure noise. Short
            of it, all factors are zero, except those of values that pass a higher bar alone.
    """
    total_variance = variance[:, None] + WIDTHS**2
    log_likelihood = -(residual[:, None] ** 2 / total_variance + np.log(total_variance)) / 2
    log_likelihood -= log_likelihood.max(axis=1, keepdims=True)  # Only ratios matter, and this avoids underflow.
    likelihood = np.exp(log_likelihood)

    proportions = _learnt_proportions(likelihood)
    marginal = likelihood @ proportions
    factor = (likelihood * WIDTHS**2 / total_variance) @ proportions / marginal

    gain = np.log(marginal) - log_likelihood[:, 0]  # The component of width 0 is pure noise.
    if gain.sum() > evidence:
        return np.asarray(factor)
    return np.where(gain > evidence + _EXTRA_EVIDENCE_ALONE, factor, 0.0)


# --- How much of a residual to accept: the step of the regularized fit for the signatures of one weight.


# The log-likelihood that a grouping must gain before it is accepted: little for the coarsest, and more
# for differences between cycles, of which there are many.
_EVIDENCE_FOR_COARSEST = 0.5
_EVIDENCE_FOR_FINER = 3.0
_ROUNDING = 1e-9  # A relative residual below this was used up by a coarser grouping.
_MOST_SIGMAS = 4  # How far a pool may end from the data. Chance alone goes further once in 16,000 pools.
_FLOOR_SHARE = 0.25  # Of the prior: the highest that the floor under an estimate may be.
_FALSE_ALARM = 0.02  # The chance that a fit takes any absent signature for a real one.
_MOST_TESTS_PER_POOL = 2  # A new signature is tested with its pool and with its class (see `new_signatures`).


def group_by_label(labels: Ints) -> tuple[Ints, Ints]:
    """The group of each label, numbered from 0 without gaps, and the index of each group's first member.

    Nothing is random here: `scramble` is a fixed hash, which turns labels into the keys that `group` takes.
    """
    return sig.group(sig.scramble(labels))


def numbered(labels: Ints) -> Ints:
    """Numbers the distinct labels from 0, without gaps."""
    return group_by_label(labels)[0]


def floored_variance(totals: Uncertain, expected: Floats, shots: float) -> Floats:
    """The variance of attenuations whose size should be `expected`.

    Rare events scatter less in the subsamples than they could have, so counting them sets a floor. One event adds
    2 / shots to an attenuation a, so Poisson statistics give it the variance 2a / shots. The floor is

        expected / shots + (2 / shots)^2,

    which is lenient: with half of Poisson's variance, it seldom overrules subsamples that have seen enough events.
    A test of significance needs the whole, and passes 2a as `expected`.
    """
    counting = np.maximum(expected, 0) / shots + (2 / shots) ** 2
    return np.maximum(totals.variance, counting)


@dataclass(frozen=True)
class ResidualGroups:
    """Signatures that may share a relative residual.

    Attributes:
        labels: Shape (signatures,), equal within a group.
        coarsest: Whether it comes first. The doubt from heavier signatures is then added to its variance,
            and it needs less evidence.
        passes_doubt: Whether the error of its shrinkage is common to a pool, and so counts for lighter signatures.
    """

    labels: Ints
    coarsest: bool = False
    passes_doubt: bool = False


def groupings_of(plan: Plan, pooling: Pooling, ordinary: Bools) -> list[ResidualGroups]:
    """The groupings in the order of use, from large groups to single signatures: by shape, pool, cycle, signature.

    A signature that is not `ordinary` (it is undefined, or near a broken detector) shares its shape with no other.
    """
    each_alone = np.arange(len(plan))
    geometry = plan.template.geometry
    if geometry is None or pooling.shapes is None:
        return [ResidualGroups(each_alone, coarsest=True, passes_doubt=True)]
    shape = np.where(ordinary, pooling.shapes, len(plan) + each_alone)
    start, _ = geometry.span(plan.signatures)  # In ticks, the geometry's whole-number fractions of a cycle.
    # Signatures that are alone in their pool have no residual left after it, and would only dilute their cycle.
    in_company = np.bincount(pooling.pools)[pooling.pools] > 1
    cycle = np.where(in_company, start // TICKS_PER_CYCLE, -1)
    return [
        ResidualGroups(shape, coarsest=True, passes_doubt=True),
        ResidualGroups(pooling.pools, passes_doubt=True),
        ResidualGroups(cycle),
        ResidualGroups(each_alone),
    ]


class Shrunk(NamedTuple):
    """The posterior mean of residuals, and their *doubt*: the variance of what the shrinkage wrongly left out."""

    mean: Uncertain
    doubt: Floats


def _total_doubt(group: Ints, doubt: Floats) -> Floats:
    """The doubt of each group's sum. Its members share the cause, so standard deviations add."""
    return sum_by(group, doubt**0.5) ** 2


def blended(plain: Uncertain, recursive: Uncertain, pool: Ints, doubt: Floats) -> tuple[Uncertain, Floats]:
    """The mix plain + b (recursive - plain) of two estimates of one residual, and its doubt.

    `plain` had the measured supersets subtracted, and `recursive` the shrunk ones, which brings `doubt`. With
    d their difference, b = -cov(plain, d) / (var(d) + doubt) gives the pools' totals the least variance.
    """
    difference = recursive - plain
    plain_noise = plain.totals(pool).noise
    difference_noise = difference.totals(pool).noise
    spread = np.sum(difference_noise**2) + np.sum(_total_doubt(pool, doubt))
    b = 0.0
    if spread:
        b = float(np.clip(-np.sum(plain_noise * difference_noise) / spread, 0, 1))
    return plain + difference.times(b), b**2 * doubt


def shrunk(
    residual: Uncertain, prior: Floats, doubt: Floats, groupings: list[ResidualGroups], index: Ints, shots: float
) -> Shrunk:
    """Takes the residuals of the signatures `index` apart by ever finer groupings, and shrinks each part.

    A group's part is its total residual, shared among its members in proportion to their priors. What
    remains goes to the next grouping.
    """
    # For the floor under the variance: the measured value or the prior, whichever is larger. A count that is
    # low by chance must not claim a small error.
    expected = np.maximum(prior + residual.value, prior)
    remaining = residual
    mean = Uncertain(np.zeros(len(residual)), np.zeros(residual.noise.shape))
    new_doubt = np.zeros(len(residual))
    for grouping in groupings:
        group = numbered(grouping.labels[index])
        total = remaining.totals(group)
        total_prior = sum_by(group, prior)
        variance = floored_variance(total, sum_by(group, expected), shots)
        evidence = _EVIDENCE_FOR_FINER
        if grouping.coarsest:
            variance += _total_doubt(group, doubt)
            evidence = _EVIDENCE_FOR_COARSEST

        relative = total.value / total_prior
        relative_variance = variance / total_prior**2
        left = np.abs(relative) > _ROUNDING
        factor = np.zeros(len(total))
        if left.any():
            factor[left] = shrinkage(relative[left], relative_variance[left], evidence)

        part = total[group].times(prior / total_prior[group])
        remaining = remaining - part
        mean = mean + part.times(factor[group])
        if grouping.passes_doubt:
            # One normal prior with this factor f would give the posterior variance f v, which stands in for
            # the mixture's. The part f^2 v is in the noise of the mean already.
            new_doubt += (factor * (1 - factor) * relative_variance)[group] * prior**2
    return Shrunk(mean, new_doubt)


def bounded(change: Floats, residual: Floats, prior: Floats, pool: Ints, stderr: Floats) -> Floats:
    """The accepted `change` to the prior, kept near the data and positive. `stderr` is that of the formula's p."""
    # However wrong the template, no pool ends further than this from the data. A step in a is twice that in p.
    reach = 2 * _MOST_SIGMAS * stderr
    ignored = (sum_by(pool, residual - change) / np.bincount(pool))[pool]
    change = change + (ignored - np.clip(ignored, -reach, reach))

    # Far below zero, the data say that the model is wrong, and not that the error is absent. So the floor rises.
    #     a >= min(prior / 4, sqrt((stderr / 2)^2 + min(a, 0)^2))
    # The standard error of a is 2 stderr, so the first term is a quarter of it: a lenient bound, which only
    # keeps an error from looking impossible.
    below_zero = np.minimum(prior + change, 0)
    floor = np.minimum(_FLOOR_SHARE * prior, np.hypot(stderr / 2, below_zero))
    return np.asarray(np.maximum(change, floor - prior))


class NewSignatures(NamedTuple):
    """The attenuation of signatures that the template lacks, and whether each one's own pool is significant."""

    a: Floats
    significant: Bools


def new_signatures(plan: Plan, pools: Ints, index: Ints, measured: Uncertain, shots: float) -> NewSignatures:
    """Estimates the signatures `index`, which have no prior, from their `measured` attenuations.

    Each gets the mean of its pool if that is significant, by Student's t with Bonferroni's correction, and else
    zero. Those of leakage are too weak for that, so a signature of the family CORRELATED can also get the mean of
    its *class*: all with the same span in time that, like it, lie on one site or on several.
    """
    tests = _MOST_TESTS_PER_POOL * len(np.unique(pools[~plan.in_template]))
    sigmas = -special.stdtrit(degrees_of_freedom(shots), _FALSE_ALARM / tests)
    if plan.family == Family.DISCOVER:
        sigmas = 0.0  # Discovery has its own test.

    def tested(group: Ints) -> NewSignatures:
        total = measured.totals(group)
        stderr = np.sqrt(floored_variance(total, 2 * total.value, shots))  # Poisson's whole variance.
        significant = total.value > sigmas * stderr
        mean = np.where(significant, total.value / np.bincount(group), 0.0)
        return NewSignatures(mean[group], significant[group])

    by_pool = tested(numbered(pools[index]))
    geometry = plan.template.geometry
    if plan.family != Family.CORRELATED or geometry is None:
        return by_pool
    rows = plan.signatures[index]
    start, stop = geometry.span(rows)
    on_first_site = geometry.site[rows] == geometry.site[rows[:, :1]]
    on_one_site = (on_first_site | (rows < 0)).all(axis=1)
    classes, _ = sig.group(sig.combine(on_one_site.astype(np.int64), stop - start))
    by_class = tested(classes)
    return NewSignatures(np.where(by_pool.significant, by_pool.a, by_class.a), by_pool.significant)
