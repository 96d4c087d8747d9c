"""The sampling noise of the formula's values, for those sets that need it.

The formula is linear in ln m, so the noise of g follows its equation, lane by lane:

    noise of g(S) = 2^(1-|S|) * sum over non-empty subsets B of S of (-1)^(|B|+1) * noise of -ln m(B).

The sum is taken for one set at a time. A fast transform would need the noise of every subset at once, and a code with
heavy signatures has fifty subsets for each of them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from demfit.moments.lattice import Signs, SubsetLists
from demfit.moments.moments import Moments
from demfit.moments.plan import Plan
from demfit.moments.uncertain import sum_of_squares
from demfit.support.arrays import Bools, Floats, Ints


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
    """Shape (lists, lanes + 1)."""
    by_lane = moments.summed_noise(lists, signs)
    weight = plan.weight[lists.subsets[lists.offsets[:-1]]]
    noise = np.zeros((len(by_lane), by_lane.shape[1] + 1))
    np.multiply(by_lane, 2.0 ** (1 - weight[:, None]), out=noise[:, :-1])
    return noise


def noise_of_signatures(plan: Plan, moments: Moments, undefined: Bools) -> Floats:
    """Shape (signatures, lanes + 1), the noise of g. It is zero for those `undefined`, which has shape (subsets,)."""
    noise = _noise_of_g(plan, moments, plan.signature_lists, _signs(plan))
    noise[undefined[: len(plan)]] = 0
    return noise


def noise_of_total(plan: Plan, moments: Moments, sets: Ints) -> Floats:
    """Shape (lanes + 1,), the noise of the sum of g over these subsets."""
    signs = _signs(plan)
    return np.asarray(sum(_noise_of_g(plan, moments, lists, signs).sum(axis=0) for lists in plan.lists_of(sets)))


def suspects(plan: Plan, moments: Moments, sets: Ints, signature_noise: Floats) -> Suspects:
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
