"""The compiled loops of the formula, over a family of detector sets that is closed under taking subsets.

`values` has a row for each set. Its columns are independent, so threads share them out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.support.arrays import Bools, Floats, Ints, Keys
from demfit.support.kernels import in_parallel, kernel
from demfit.support.machine import MAX_SUBSETS, MAX_WEIGHT, check_count

# --- Every non-empty subset of a family of signatures, found level by level.


TOO_HEAVY = "The formula needs 2^weight moments for each. Leave the heaviest errors out of the template."


class _Level(NamedTuple):
    """The family's sets of one weight.

    Attributes:
        indices: Shape (sets,), the place of each in the family.
        members: Shape (sets, weight).
        keys: Shape (sets,).
    """

    indices: Ints
    members: Rows
    keys: Keys


@dataclass(frozen=True)
class Subsets:
    """A family of detector sets that is closed under taking subsets.

    Attributes:
        rows: The distinct sets. Those that the family was built from come first, in their order.
        smaller: Shaped like `rows`. The index of each set without that member; -1 if that is empty.
    """

    rows: Rows
    smaller: Ints

    @staticmethod
    def of(signatures: Rows, source: object = "the template") -> Subsets:
        """The family of these distinct signatures. `source` names them in messages.

        The sets of weight w - 1 are the signatures of that weight, and each set of weight w less one
        member. Shared subsets are visited once, so n nested detectors cost n 2^n steps and not 3^n.
        """
        weight = sig.weights(signatures)
        heaviest = int(weight.max(initial=1))
        check_count(source, "detectors in one signature", heaviest, MAX_WEIGHT, TOO_HEAVY)
        keys = sig.keys(signatures)

        def given(wanted: int) -> _Level:
            index = np.flatnonzero(weight == wanted)
            return _Level(index, signatures[index, :wanted], keys[index])

        level = given(heaviest)
        size = len(signatures)
        linked = []
        for lower_weight in range(heaviest - 1, 0, -1):
            lower, children = _level_below(level, given(lower_weight), size, source)
            linked.append((level.indices, level.members, children))
            size += len(lower.indices) - int(np.count_nonzero(weight == lower_weight))
            level = lower

        rows = np.full((size, heaviest), -1, np.int32)
        smaller = np.full((size, heaviest), -1, np.int32)
        rows[level.indices, :1] = level.members
        for index, members, children in linked:
            rows[index, : members.shape[1]] = members
            smaller[index, : members.shape[1]] = children
        return Subsets(rows, smaller)

    def below(self, index: Ints) -> Bools:
        """Shape (sets,). Marks the given sets and all their subsets."""
        marked = np.zeros(len(self.rows) + 1, np.bool_)  # An index of -1 marks the extra entry alone.
        marked[index] = True
        marked = marked[:-1]
        weight = sig.weights(self.rows)
        for level in range(int(weight.max()), 1, -1):
            parents = marked & (weight == level)
            marked[self.smaller[parents, :level]] = True
        return marked

    def reordered(self, order: Ints) -> Subsets:
        """The same family, in which set k is this one's set order[k]."""
        position = np.full(len(order) + 1, -1, np.int32)  # The extra entry keeps the padding at -1.
        position[order] = np.arange(len(order))
        return Subsets(self.rows[order], position[self.smaller[order]])


def _level_below(level: _Level, given: _Level, size: int, source: object) -> tuple[_Level, Ints]:
    """(The sets with one member fewer; the index of each of `level`'s sets without each of its members).

    `given` has the signatures of that lower weight. Other sets get new indices, from `size` on.
    """
    weight = level.members.shape[1]
    num_given = len(given.indices)
    keys_without_member = level.keys[:, None] ^ sig.member_keys(level.members)
    candidates = np.concatenate([given.keys, keys_without_member.ravel()])
    number, first = sig.group(candidates)

    parent, dropped = np.divmod(first[num_given:] - num_given, weight)
    check_count(source, "or more subsets of signatures", size + len(parent), MAX_SUBSETS, TOO_HEAVY)
    kept = np.arange(weight) != dropped[:, None]
    new_members = level.members[parent][kept].reshape(-1, weight - 1)

    index = np.concatenate([given.indices, size + np.arange(len(parent))])
    lower = _Level(index, np.concatenate([given.members, new_members]), candidates[first])
    return lower, index[number[num_given:]].reshape(-1, weight)


# --- The compiled loops of the formula, over a family of detector sets that is closed under taking subsets.


_STEPS_WORTH_THREADS = 200_000
_COLUMNS_PER_THREAD = 32  # Half the subsamples.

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
