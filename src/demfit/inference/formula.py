"""The closed formula of Remm et al. (eq:corr-to-perr-general), with error bars.

A *signature* is the set of detectors that an error flips, and its *weight* is their number. The *template* is the
circuit or model that lists the expected errors. A *pool* is a group of signatures, alike but for their cycle, whose
estimates are averaged. A *subsample* is one of 64 interleaved sets of shots, whose scatter gives the error bars.

An error of probability p multiplies the moment m(B) by 1 - 2p if it flips an odd number of B's detectors. So the
*attenuations* a = -ln(1 - 2p) of independent errors add up in -ln m, and that linear system has the solution

    g(S) = 2^(1-|S|) * sum over non-empty subsets B of S of (-1)^|B| ln m(B)   (Moebius transform)
    a(S) = g(S) - sum of a(T) over the signatures T that strictly contain S        (subtraction of supersets)

g(S) is the total attenuation of all errors that flip every detector of S, whether or not they are estimated.
An error that is missing from the signatures therefore biases those inside it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.moments.lattice import Signs, SubsetLists
from demfit.moments.moments import SYSTEMATIC, Moments, Uncertain, sum_noise, sum_of_squares
from demfit.moments.plan import Plan
from demfit.support.arrays import Bools, Floats, Ints, sum_by

# --- Detectors that the formula can't take as they are: inverted, saturated or silent ones.


_SATURATION_SIGMAS = 5.0
_SATURATION_SHOTS = 1000  # With fewer, five standard errors around 1/2 would reach ordinary rates.
_MISSING_EVENTS = 30  # A working detector shows none of so many with a chance of 1e-13.
_MOST_SHOTS = 1e18  # Stands in for the infinitely many of exact moments.


def firing_rates(plan: Plan, moments: Moments) -> Floats:
    """Shape (detectors,), how often each fires. NaN if it was not counted."""
    singles = np.flatnonzero(plan.weight == 1)
    rate = np.full(plan.template.num_detectors, np.nan)
    rate[plan.subsets.rows[singles, 0]] = (1 - moments.mean[singles]) / 2
    return rate


def is_saturated(rate: Floats, shots: float) -> Bools:
    """Whether a detector fires half the time as far as the shots can tell, which hides all it sees."""
    if shots < _SATURATION_SHOTS:
        return np.zeros(len(rate), np.bool_)
    return np.asarray(np.abs(1 - 2 * rate) < _SATURATION_SIGMAS * shots**-0.5)


def _is_silent(signatures: Rows, p_template: Floats, rate: Floats, shots: float) -> Bools:
    """Whether a detector never fires, though the template, scaled to the other detectors, expects many events."""
    never_fires: Bools = rate == 0
    if not never_fires.any():
        return never_fires
    signature, member = np.nonzero(signatures >= 0)
    expected_rate = sum_by(signatures[signature, member], p_template[signature], len(rate))
    if not expected_rate.any():
        expected_rate = np.ones(len(rate))
    should_fire = expected_rate > 0
    scale = np.nanmedian(rate[should_fire] / expected_rate[should_fire])
    expected_events = expected_rate * scale * min(shots, _MOST_SHOTS)
    return np.asarray(never_fires & (expected_events > _MISSING_EVENTS))


def is_broken(signatures: Rows, p_template: Floats, rate: Floats, shots: float) -> Bools:
    """Whether a detector fires half the time or more, or never though it should."""
    return (rate > 0.5) | is_saturated(rate, shots) | _is_silent(signatures, p_template, rate, shots)


def sign_changes(plan: Plan, rate: Floats) -> Bools:
    """Shape (subsets,), whether the moment changes sign when each detector that fires in most shots is inverted."""
    is_inverted = rate > 0.5
    if not is_inverted.any():
        return np.zeros(len(plan.subsets.rows), np.bool_)
    with_padding = np.append(is_inverted, False)
    return np.asarray(np.logical_xor.reduce(with_padding[plan.subsets.rows], axis=1))


# --- The sampling noise of the formula's values, for those sets that need it.
#
# The formula is linear in ln m, so the noise of g follows its equation, subsample by subsample:
#
#     noise of g(S) = 2^(1-|S|) * sum over non-empty subsets B of S of (-1)^(|B|+1) * noise of -ln m(B).
#
# The sum is taken for one set at a time. A fast transform would need the noise of every subset at once, and a code with
# heavy signatures has fifty subsets for each of them.


class Suspects(NamedTuple):
    """Subsets that are no signatures, by their ascending indices, and the variance of their unexplained a."""

    subsets: Ints
    variance: Floats

    @staticmethod
    def none() -> Suspects:
        return Suspects(np.zeros(0, np.int64), np.zeros(0))


def _signs(plan: Plan) -> Signs:
    return 2 * (plan.weight.astype(np.int8) % 2) - 1


def _noise_of_g(plan: Plan, moments: Moments, lists: SubsetLists, signs: Signs) -> Floats:
    """Shape (lists, subsamples + 1)."""
    by_subsample = moments.summed_noise(lists, signs)
    weight = plan.weight[lists.subsets[lists.offsets[:-1]]]
    noise = np.zeros((len(by_subsample), by_subsample.shape[1] + 1))
    np.multiply(by_subsample, 2.0 ** (1 - weight[:, None]), out=noise[:, :-1])
    return noise


def noise_of_signatures(plan: Plan, moments: Moments, undefined: Bools) -> Floats:
    """Shape (signatures, subsamples + 1), the noise of g.

    It is zero for those `undefined`, which has shape (subsets,).
    """
    noise = _noise_of_g(plan, moments, plan.signature_lists, _signs(plan))
    noise[undefined[: len(plan)]] = 0
    return noise


def noise_of_total(plan: Plan, moments: Moments, sets: Ints) -> Floats:
    """Shape (subsamples + 1,), the noise of the sum of g over these subsets."""
    signs = _signs(plan)
    return np.asarray(sum(_noise_of_g(plan, moments, lists, signs).sum(axis=0) for lists in plan.lists_of(sets)))


def with_error_bars(plan: Plan, moments: Moments, sets: Ints, signature_noise: Floats) -> Suspects:
    """The error bars of these subsets, which are no signatures. `signature_noise` is that of the signatures' a."""

    signs = _signs(plan)
    variance = []
    for lists in plan.lists_of(sets):
        batch = lists.subsets[lists.offsets[:-1]]
        in_batch = np.zeros(len(signs), np.bool_)
        in_batch[batch] = True
        signature, subset = plan.inclusions(np.ones(len(plan), np.bool_), in_batch)
        row = np.searchsorted(batch, subset)
        lies_in = sparse.csr_array((np.ones(len(row)), (row, signature)), (len(batch), len(plan)))
        noise = _noise_of_g(plan, moments, lists, signs)
        noise -= lies_in @ signature_noise
        variance.append(sum_of_squares(noise))
    return Suspects(sets, np.concatenate(variance))


# --- The closed formula of Remm et al. (eq:corr-to-perr-general), with error bars.


_LOWEST_ATTENUATION = -300.0  # Keeps the square of exp(-a) finite.
# A value that n events would explain is at most sqrt(n) standard errors from zero, and no test accepts three.
_FEWEST_EVENTS = 9


@dataclass(frozen=True)
class Solution:
    """The formula's result. Arrays have shape (subsets,) unless stated, and the signatures come first.

    The subsets are all sets that were counted: the signatures, every single detector, the probes for leakage
    (`moments.plan.probes`), and the subsets of all these.

    Attributes:
        a: The attenuation of a signature; for another subset, what the signatures leave unexplained.
        noise: Shape (signatures, subsamples + 1), the noise of their `a`, as `moments.moments` defines it.
        suspects: The other subsets whose `a` may be significant, with its variance. The rest are too many, and too
            close to zero, to need an error bar. Empty unless `solve` was asked for them.
        probe_noise: Shape (subsamples + 1,), the noise of the sum of g over the defined probes.
        g: The sum of attenuations over supersets. NaN where undefined.
        one_event: How much a shot in which all of the subset fires changes its probability.
        undefined: Whether a moment that the subset needs is zero or negative, or one of its detectors fires
            half the time, within noise. Larger sets get no such test against noise. `a` is then the template's value.
        approximate: Whether the subset lies inside an undefined signature.
        inverted: Whether the subset is one detector that fires in most shots. `a` is then for the
            detector's complement.
        rate: Shape (detectors,), how often each fires; NaN if it was not counted.
        broken: Shape (detectors,), whether it fires half the time or more, or never though it should.
        signature_g: The signatures' g with its noise, zero where undefined. Empty unless `solve` was asked for it.
    """

    a: Floats
    noise: Floats
    suspects: Suspects
    probe_noise: Floats
    g: Floats
    one_event: Floats
    undefined: Bools
    approximate: Bools
    inverted: Bools
    rate: Floats
    broken: Bools
    shots: float
    signature_g: Uncertain

    def without_signature_g(self) -> Solution:
        """The same, without the memory that only the regularized fit and discovery need."""
        return replace(self, signature_g=self.signature_g[np.arange(0)])


def solve(plan: Plan, moments: Moments, *, keep_signature_g: bool = False, find_suspects: bool = False) -> Solution:
    """Applies the formula to the moments of the plan's subsets."""
    rate = firing_rates(plan, moments)
    changes_sign = sign_changes(plan, rate)

    m = _usable_moments(plan, moments, rate, changes_sign)
    one_event = _one_event(plan, m, moments.shots)
    g = np.negative(np.log(m, out=m), out=m)  # In place: there may be millions.
    plan.moebius_transform(g[:, None])

    undefined = np.isnan(g)
    stand_in = _stand_in_for_undefined(plan, undefined)
    a = g.copy()
    a[undefined] = stand_in.g
    plan.subtract_supersets(a[:, None])

    g_noise = noise_of_signatures(plan, moments, undefined)
    a_noise = g_noise.copy() if keep_signature_g else g_noise
    a_noise[undefined[: len(plan)], SYSTEMATIC] = stand_in.g[: np.count_nonzero(undefined[: len(plan)])]
    plan.subtract_supersets(a_noise)

    suspects = Suspects.none()
    if find_suspects:
        is_suspect = a > 2 * _FEWEST_EVENTS * one_event  # A step in a is twice that in p.
        sets = len(plan) + np.flatnonzero((is_suspect & ~undefined)[len(plan) :])
        if len(sets):
            suspects = with_error_bars(plan, moments, sets, a_noise)
    kept = len(plan) if keep_signature_g else 0
    return Solution(
        a=a,
        noise=a_noise,
        suspects=suspects,
        probe_noise=noise_of_total(plan, moments, plan.probes[~undefined[plan.probes]]),
        g=g,
        one_event=one_event,
        undefined=undefined,
        approximate=stand_in.approximate,
        inverted=changes_sign & (plan.weight == 1),
        rate=rate,
        broken=is_broken(plan.signatures, plan.p_template, rate, moments.shots),
        shots=moments.shots,
        signature_g=Uncertain(np.nan_to_num(g[:kept]), g_noise[:kept]),
    )


def _usable_moments(plan: Plan, moments: Moments, rate: Floats, changes_sign: Bools) -> Floats:
    """The moments, with NaN for those that have no meaningful logarithm.

    A detector that fires in most shots is inverted. Its signs cancel in the formula for weight 2 and up.
    """
    m = np.where(changes_sign, -moments.mean, moments.mean)
    usable = m > 0
    singles = np.flatnonzero(plan.weight == 1)
    saturated = is_saturated(rate, moments.shots)
    usable[singles] &= ~saturated[plan.subsets.rows[singles, 0]]
    return np.where(usable, m, np.nan)


class _StandIn(NamedTuple):
    """The template's g for each undefined subset; and for every subset, whether it is defined but rests on those."""

    g: Floats
    approximate: Bools


def _stand_in_for_undefined(plan: Plan, undefined: Bools) -> _StandIn:
    """The template's g, with an error as large, takes the place of an undefined one, so that its subsets stay usable.

    All supersets of an undefined subset are undefined too.
    """
    chosen = undefined[: len(plan)]
    template_a = np.where(chosen, sig.attenuation(plan.p_template), 0.0)
    return _StandIn(plan.sum_over_supersets(template_a)[undefined], plan.inside(chosen) & ~undefined)


def _one_event(plan: Plan, m: Floats, shots: float) -> Floats:
    """How much p(S) changes with one more shot in which all of S fires, and at least 1 / shots.

    Such a shot has the value (-1)^|B| for each subset B of S, so it adds (1 - (-1)^|B| / m(B)) / shots to -ln m(B).
    The Moebius transform of that is the change in g. Half of it is the change in p if p is small, where a = 2p.
    """
    shot_value = np.where(plan.weight % 2 == 1, -1.0, 1.0)
    change = (1 - shot_value / m) / shots
    plan.moebius_transform(change[:, None])
    return np.asarray(np.fmax(np.abs(change) / 2, 1 / shots))


class Probabilities(NamedTuple):
    """p = (1 - exp(-a)) / 2, NaN where undefined; and the slope dp/da, zero there, which scales the noise."""

    p: Floats
    slope: Floats


class WithErrors(NamedTuple):
    """Values and their standard errors."""

    value: Floats
    stderr: Floats


def probabilities(solution: Solution, size: int) -> Probabilities:
    """The probabilities of the first `size` subsets."""
    a = np.maximum(solution.a[:size], _LOWEST_ATTENUATION)
    p = sig.probability(a)
    slope = np.exp(-a) / 2

    inverted = solution.inverted[:size]
    p[inverted] = 1 - p[inverted]
    slope[inverted] = -slope[inverted]

    undefined = solution.undefined[:size]
    p[undefined] = np.nan
    slope[undefined] = 0
    return Probabilities(p, slope)


def weighted_sums(solution: Solution, factor: Floats, group: Ints) -> WithErrors:
    """Each group's sum of `factor` times p, skipping undefined values. Both arguments cover the first subsets.

    The variance gets one event's worth added, so that an event never seen has an error too. That is one
    event for the whole group, in any of its members, so their squared changes are averaged and not summed.
    """
    p, slope = probabilities(solution, len(group))
    total = sum_by(group, factor * np.nan_to_num(p))
    subsample_variance = sum_of_squares(sum_noise(solution.noise, slope * factor, group))
    members = np.bincount(group[factor != 0], minlength=len(total))
    one_event_variance = sum_by(group, (factor * solution.one_event[: len(group)]) ** 2) / np.maximum(members, 1)
    return WithErrors(total, np.sqrt(subsample_variance + one_event_variance))


def pooled_probabilities(solution: Solution, pools: Ints) -> WithErrors:
    """For each signature, the mean p of the defined members of its pool. NaN if there are none."""
    size = len(pools)
    if pools.max() + 1 == size:  # Each is alone, so the noise needs no summing.
        p, slope = probabilities(solution, size)
        variance = slope**2 * sum_of_squares(solution.noise[:size]) + solution.one_event[:size] ** 2
        return WithErrors(p, np.where(np.isnan(p), np.nan, np.sqrt(variance)))
    defined = ~solution.undefined[:size]
    members = np.bincount(pools[defined], minlength=size)[pools]
    share = np.where(defined, 1 / np.maximum(members, 1), 0.0)
    mean, stderr = weighted_sums(solution, share, pools)
    return WithErrors(np.where(members > 0, mean[pools], np.nan), np.where(members > 0, stderr[pools], np.nan))
