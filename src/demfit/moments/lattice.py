"""The compiled loops of the formula, over a family of detector sets that is closed under taking subsets.

`values` has a row for each set. Its columns are independent, so threads share them out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from demfit.dem.subsets import Subsets
from demfit.support.arrays import Floats, Ints
from demfit.support.kernels import in_parallel, kernel

_STEPS_WORTH_THREADS = 200_000
_COLUMNS_PER_THREAD = 32  # Half the lanes.


class Steps(NamedTuple):
    """Each pair of a set and that set without one detector, in the order of that detector.

    Attributes:
        larger: Shape (steps,), the index of the set among the subsets.
        smaller: Shape (steps,), the index of what is left of it.
    """

    larger: Ints
    smaller: Ints


class SubsetLists(NamedTuple):
    """The non-empty subsets of signature s are `subsets[offsets[s] : offsets[s + 1]]`. The first is s itself."""

    offsets: Ints
    subsets: Ints


def _over_columns(values: Floats, steps: int, work: Callable[[int, int], None]) -> None:
    columns = values.shape[1]
    in_parallel(work, columns, grain=_COLUMNS_PER_THREAD if steps > _STEPS_WORTH_THREADS else columns)


def steps_of(subsets: Subsets, num_detectors: int) -> Steps:
    """The steps of `alternating_sums`."""
    larger, member = np.nonzero(subsets.smaller >= 0)
    smaller = subsets.smaller[larger, member]
    dropped = subsets.rows[larger, member].astype(np.min_scalar_type(num_detectors))  # Narrow types sort faster.
    order = np.argsort(dropped, kind="stable")
    return Steps(larger[order], smaller[order])


@kernel
def _difference(values: Floats, larger: Ints, smaller: Ints, start: int, stop: int) -> None:
    for step in range(len(larger)):
        target = values[larger[step], start:stop]
        source = values[smaller[step], start:stop]
        for column in range(stop - start):
            target[column] -= source[column]


def alternating_sums(values: Floats, steps: Steps) -> None:
    """Replaces f(S) by the sum over non-empty B in S of (-1)^(|S| - |B|) f(B).

    This is the fast Moebius transform: for each detector d in turn, f(S) -= f(S without d) for every S with d.
    """
    _over_columns(values, len(steps.larger), lambda start, stop: _difference(values, *steps, start, stop))


@kernel
def _list_subsets(smaller: Ints, weight: Ints, offsets: Ints, subsets: Ints) -> None:
    """For each member in turn, the list doubles: it gains each set so far without that member.

    `smaller[i, k]` is the index of set i without its k-th detector.
    """
    for signature in range(len(weight)):
        listed = subsets[offsets[signature] : offsets[signature + 1]]
        listed[0] = signature
        count = 1
        # Dropping members from the last down leaves the earlier ones in their places.
        for member in range(weight[signature] - 1, -1, -1):
            for i in range(min(count, len(listed) - count)):  # There is no room for the last, the empty set.
                listed[count + i] = smaller[listed[i], member]
            count *= 2


def subset_lists(subsets: Subsets, weight: Ints) -> SubsetLists:
    """The subsets of the signatures, which are the first sets and have these weights."""
    offsets = np.concatenate([[0], np.cumsum(2**weight - 1)])
    listed = np.empty(offsets[-1], np.int32)
    _list_subsets(subsets.smaller, weight, offsets, listed)
    return SubsetLists(offsets, listed)


@kernel
def _subtract(values: Floats, order: Ints, offsets: Ints, subsets: Ints, start: int, stop: int) -> None:
    for signature in order:
        source = values[signature, start:stop]
        for k in range(offsets[signature] + 1, offsets[signature + 1]):
            target = values[subsets[k], start:stop]
            for column in range(stop - start):
                target[column] -= source[column]


def subtract_from_subsets(values: Floats, lists: SubsetLists, weight: Ints) -> None:
    """For each signature T from the heaviest down, f(S) -= f(T) for every proper subset S of T."""
    order = np.argsort(-weight.astype(np.int8), kind="stable")
    _over_columns(values, len(lists.subsets), lambda start, stop: _subtract(values, order, *lists, start, stop))
