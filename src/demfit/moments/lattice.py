"""The compiled loops of the formula, over a family of detector sets that is closed under taking subsets.

`values` has a row for each set. Its columns are independent, so threads share them out.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.dem.subsets import Subsets
from demfit.support.arrays import Bools, Floats, Ints
from demfit.support.kernels import in_parallel, kernel

_STEPS_WORTH_THREADS = 200_000
_COLUMNS_PER_THREAD = 32  # Half the lanes.

Signs = NDArray[np.int8]


class SubsetLists(NamedTuple):
    """The non-empty subsets of signature s are `subsets[offsets[s] : offsets[s + 1]]`. The first is s itself.

    Other sets than the signatures can have such lists too.
    """

    offsets: Ints
    subsets: Ints


class Inclusions(NamedTuple):
    """Pairs of a signature and one of its subsets, as two equally long arrays of indices."""

    signature: Ints
    subset: Ints


def _over_columns(values: Floats, steps: int, work: Callable[[int, int], None]) -> None:
    columns = values.shape[1]
    in_parallel(work, columns, grain=_COLUMNS_PER_THREAD if steps > _STEPS_WORTH_THREADS else columns)


def heaviest_first(weight: Ints) -> Ints:
    """The indices of the sets, by falling weight."""
    return np.argsort(-weight.astype(np.int8), kind="stable").astype(np.int32)


@kernel
def _difference(values: Floats, smaller: Ints, order: Ints, start: int, stop: int) -> None:
    for member in range(smaller.shape[1]):
        for larger in order:
            without = smaller[larger, member]
            if without < 0:  # This set has no such member, or nothing else. The same holds for all lighter ones.
                break
            for column in range(start, stop):
                # An unsigned index spares numba's check for a negative one, which would prevent vectorizing.
                values[larger, np.uint64(column)] -= values[without, np.uint64(column)]


def alternating_sums(values: Floats, subsets: Subsets, order: Ints) -> None:
    """Replaces f(S) by the sum over non-empty B in S of (-1)^(|S| - |B|) f(B). `order` is `heaviest_first`.

    This is the fast Moebius transform: for k = 1, 2, ... in turn, f(S) -= f(S without its k-th detector). Both sets
    have the same first k - 1 detectors, over which they are summed already. The heavier one takes its turn first.
    """
    _over_columns(values, subsets.smaller.size, partial(_difference, values, subsets.smaller, order))


@kernel
def _list_subsets(smaller: Ints, sets: Ints, weight: Ints, offsets: Ints, subsets: Ints) -> None:
    """For each member in turn, the list doubles: it gains each set so far without that member.

    `smaller[i, k]` is the index of set i without its k-th detector.
    """
    for signature in range(len(weight)):
        listed = subsets[offsets[signature] : offsets[signature + 1]]
        listed[0] = sets[signature]
        count = 1
        # Dropping members from the last down leaves the earlier ones in their places.
        for member in range(weight[signature] - 1, -1, -1):
            for i in range(min(count, len(listed) - count)):  # There is no room for the last, the empty set.
                listed[count + i] = smaller[listed[i], member]
            count *= 2


def subset_lists(subsets: Subsets, sets: Ints, weight: Ints) -> SubsetLists:
    """The subsets of some sets, which have these indices and weights."""
    offsets = np.concatenate([[0], np.cumsum(2**weight - 1)])
    listed = np.empty(offsets[-1], np.int32)
    _list_subsets(subsets.smaller, sets, weight, offsets, listed)
    return SubsetLists(offsets, listed)


def moebius_matrix(sets: Rows) -> sparse.csr_array:
    """The transform from ln m to g as a matrix, for a family that holds all subsets of its sets, with the empty one."""
    weight = sig.weights(sets)
    [empty], filled = np.flatnonzero(weight == 0), np.flatnonzero(weight)
    offsets, listed = subset_lists(Subsets.of(sets[filled]), np.arange(len(filled)), weight[filled])
    rows = np.append(np.repeat(filled, np.diff(offsets)), filled)
    columns = np.append(filled[listed], np.full(len(filled), empty))
    return sparse.csr_array((2.0 ** (1 - weight[rows]) * (-1.0) ** weight[columns], (rows, columns)), (len(sets),) * 2)


@kernel
def _subtract(values: Floats, order: Ints, offsets: Ints, subsets: Ints, start: int, stop: int) -> None:
    for signature in order:
        for k in range(offsets[signature] + 1, offsets[signature + 1]):
            subset = subsets[k]
            if subset >= len(values):
                continue
            for column in range(start, stop):
                values[subset, np.uint64(column)] -= values[signature, np.uint64(column)]


def subtract_from_subsets(values: Floats, lists: SubsetLists, weight: Ints) -> None:
    """For each signature T from the heaviest down, f(S) -= f(T) for every proper subset S of T.

    `values` may stop after the signatures.
    """
    order = heaviest_first(weight)
    _over_columns(values, len(lists.subsets), lambda start, stop: _subtract(values, order, *lists, start, stop))


@kernel
def _add_to_subsets(values: Floats, offsets: Ints, subsets: Ints, sums: Floats) -> None:
    for signature in np.flatnonzero(values):
        for k in range(offsets[signature], offsets[signature + 1]):
            sums[subsets[k]] += values[signature]


def superset_sums(values: Floats, lists: SubsetLists, num_subsets: int) -> Floats:
    """For each set S, the sum of f(T) over the signatures T that contain it. `values` has f for each signature."""
    sums = np.zeros(num_subsets)
    if values.any():
        _add_to_subsets(values, *lists, sums)
    return sums


@kernel
def _list_pairs(offsets: Ints, subsets: Ints, signatures: Ints, wanted: Bools, pairs: Ints) -> int:
    """Counts the pairs, and writes as many as `pairs` has room for."""
    count = 0
    for signature in signatures:
        for subset in subsets[offsets[signature] : offsets[signature + 1]]:
            if wanted[subset]:
                if count < pairs.shape[1]:
                    pairs[0, count] = signature
                    pairs[1, count] = subset
                count += 1
    return count


def inclusions(lists: SubsetLists, signatures: Ints, wanted: Bools) -> Inclusions:
    """Each of these signatures with each of its subsets that is `wanted`."""
    count = _list_pairs(*lists, signatures, wanted, np.empty((2, 0), np.int32))
    pairs = np.empty((2, count), np.int32)
    _list_pairs(*lists, signatures, wanted, pairs)
    return Inclusions(*pairs)
