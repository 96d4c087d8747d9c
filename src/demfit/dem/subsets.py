"""Every non-empty subset of a family of signatures, found level by level."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demfit.dem import limits
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.support.arrays import Bools, Ints, Keys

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
        limits.check_count(source, "detectors in one signature", heaviest, limits.MAX_WEIGHT, TOO_HEAVY)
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
    limits.check_count(source, "or more subsets of signatures", size + len(parent), limits.MAX_SUBSETS, TOO_HEAVY)
    kept = np.arange(weight) != dropped[:, None]
    new_members = level.members[parent][kept].reshape(-1, weight - 1)

    index = np.concatenate([given.indices, size + np.arange(len(parent))])
    lower = _Level(index, np.concatenate([given.members, new_members]), candidates[first])
    return lower, index[number[num_given:]].reshape(-1, weight)
