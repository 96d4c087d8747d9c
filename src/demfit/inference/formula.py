"""The closed formula of Remm et al., with error bars and pooling over cycles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demfit.dem import signatures as sig
from demfit.moments.moments import Moments
from demfit.moments.plan import Plan
from demfit.support.arrays import Bools, Floats, Ints, sum_by
from demfit.support.kernels import kernel

_SATURATION_SHOTS = 1000
_SATURATION_SIGMAS = 5.0


@dataclass(frozen=True)
class Solution:
    """The formula's result for each subset of a plan. The signatures come first.

    Attributes:
        a: The attenuation of a signature; for another subset, what the signatures leave unexplained.
        noise: Shape (subsets, lanes + 1), as in `Moments`, for `a`.
        g: The sum of attenuations over supersets.
        one_event: How much a shot in which all of the subset fires changes its probability.
        undefined: Whether a moment that the subset needs is zero, negative or lost in noise.
            `a` is then the template's value.
        approximate: Whether the subset lies inside an undefined signature.
        inverted: Whether the subset is one detector that fires in most shots. `a` is then for the
            detector's complement.
        rate: Shape (detectors,), how often each fires; NaN if it is in no signature.
        broken: Shape (detectors,), whether it fires half the time or more, or never though it should.
    """

    a: Floats
    noise: Floats
    g: Floats
    one_event: Floats
    undefined: Bools
    approximate: Bools
    inverted: Bools
    rate: Floats
    broken: Bools
    shots: float


def sum_of_squares(noise: Floats) -> Floats:
    total: Floats = np.einsum("ij,ij->i", noise, noise)
    return total


def is_saturated(rate: Floats, shots: float) -> Bools:
    """Whether a detector fires half the time as far as the shots can tell, which hides all it sees."""
    return np.abs(1 - 2 * rate) < (_SATURATION_SIGMAS * shots**-0.5 if shots >= _SATURATION_SHOTS else 0.0)


def _silent(plan: Plan, rate: Floats, shots: float) -> Bools:
    """Detectors that never fire, where the template, scaled to the other detectors, expects 30 events."""
    if not np.any(rate == 0):
        return np.zeros(len(rate), np.bool_)
    signature, member = np.nonzero(plan.signatures >= 0)
    expected = sum_by(plan.signatures[signature, member], plan.p_template[signature], len(rate))
    expected = expected if expected.any() else np.ones(len(rate))
    scale = np.nanmedian(rate[expected > 0] / expected[expected > 0])
    return np.asarray((rate == 0) & (expected * scale * min(shots, 1e18) > 30))


def solve(plan: Plan, moments: Moments, g_noise: Floats | None = None) -> Solution:
    """`g_noise`, of shape (signatures, lanes + 1), receives the noise of `g`."""
    rows, size = plan.subsets.rows, len(plan)
    singles = np.flatnonzero(plan.weight == 1)
    rate = np.full(plan.template.num_detectors, np.nan)
    rate[rows[singles, 0]] = (1 - moments.mean[singles]) / 2
    mean, flipped = moments.mean, np.zeros(len(rows), np.bool_)
    if np.any(rate > 0.5):  # The signs of such a detector cancel in the formula for weight 2 and up.
        flipped = np.append(rate > 0.5, False)[rows].sum(axis=1) % 2 == 1
        mean = np.where(flipped, -mean, mean)
    usable = mean > 0
    usable[singles] &= ~is_saturated(rate[rows[singles, 0]], moments.shots)

    mean = np.where(usable, mean, np.nan)
    all_fire = (1 - (-1.0) ** plan.weight / mean) / moments.shots
    a = np.c_[-np.log(mean), all_fire]
    noise = moments.noise
    plan.cumulate(a)
    plan.cumulate(noise)
    g, one_event = a[:, 0].copy(), np.fmax(np.abs(a[:, 1]) / 2, 1 / moments.shots)
    if g_noise is not None:
        g_noise[:] = noise[:size]
    undefined, approximate = np.isnan(g), np.zeros(len(rows), np.bool_)
    if undefined.any():
        # All supersets of an undefined subset are undefined too. They take the template's values,
        # with an error as large, so that their subsets stay usable.
        owner, inside = plan.subsets_of(undefined[:size])
        stand_in = sum_by(inside, sig.attenuation(plan.p_template)[owner], len(rows))
        a[undefined, 0], noise[undefined] = stand_in[undefined], 0
        noise[undefined, -1] = stand_in[undefined]
        approximate[inside] = ~undefined[inside]
    plan.peel(a)
    plan.peel(noise)
    inverted = flipped & (plan.weight == 1)
    broken = (rate > 0.5) | is_saturated(rate, moments.shots) | _silent(plan, rate, moments.shots)
    return Solution(a[:, 0], noise, g, one_event, undefined, approximate, inverted, rate, broken, moments.shots)


@kernel
def _add_rows(noise: Floats, factor: Floats, group: Ints, total: Floats) -> None:
    for row in range(len(group)):
        for column in range(noise.shape[1]):
            total[group[row], column] += factor[row] * noise[row, column]


def sum_noise(noise: Floats, factor: Floats, group: Ints) -> Floats:
    """The noise of each group's sum of `factor` times its rows, which are the first of `noise`."""
    total = np.zeros((int(group.max(initial=-1)) + 1, noise.shape[1]))
    _add_rows(noise, np.ascontiguousarray(factor, np.float64), np.ascontiguousarray(group, np.int64), total)
    return total


def probabilities(solution: Solution, size: int) -> tuple[Floats, Floats]:
    """For the first `size` subsets: (p, NaN where undefined; dp/da, zero there)."""
    a, undefined, inverted = solution.a[:size], solution.undefined[:size], solution.inverted[:size]
    a = np.maximum(a, -300.0)
    p = np.where(inverted, 1 - sig.probability(a), sig.probability(a))
    slope = np.where(inverted, -0.5, 0.5) * np.exp(-a)
    return np.where(undefined, np.nan, p), np.where(undefined, 0.0, slope)


def weighted_sums(solution: Solution, factor: Floats, group: Ints) -> tuple[Floats, Floats]:
    """Each group's (sum of `factor` times p, standard error), skipping undefined values.

    The variance gets one event's worth added, so that an event never seen has an error too.
    """
    p, slope = probabilities(solution, len(group))
    variance = sum_of_squares(sum_noise(solution.noise, slope * factor, group))
    one_event = sum_by(group, (factor * solution.one_event[: len(group)]) ** 2)
    one_event /= np.maximum(sum_by(group, (factor != 0) * 1.0), 1)
    return sum_by(group, factor * np.nan_to_num(p)), np.sqrt(variance + one_event)


def pooled_probabilities(solution: Solution, pool: Ints) -> tuple[Floats, Floats]:
    """Each signature's (mean over the defined members of its pool, standard error of that mean)."""
    if pool.max() + 1 == len(pool):
        p, slope = probabilities(solution, len(pool))
        variance = slope**2 * sum_of_squares(solution.noise[: len(pool)]) + solution.one_event[: len(pool)] ** 2
        return p, np.where(np.isnan(p), np.nan, np.sqrt(variance))
    defined = ~solution.undefined[: len(pool)]
    members = sum_by(pool, defined * 1.0)[pool]
    mean, stderr = weighted_sums(solution, defined / np.maximum(members, 1), pool)
    return np.where(members > 0, mean[pool], np.nan), np.where(members > 0, stderr[pool], np.nan)
