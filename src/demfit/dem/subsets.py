"""Every non-empty subset of a family of signatures, found level by level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demfit.dem import limits
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.support.arrays import Bools, Ints

_CURE = "The formula needs 2^weight moments for each. Leave the heaviest errors out of the template."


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
        """Shared subsets are visited once, so n nested detectors cost n 2^n steps and not 3^n."""
        weight = sig.weights(signatures)
        heaviest = int(weight.max(initial=1))
        limits.check_count(source, "detectors in one signature", heaviest, limits.MAX_WEIGHT, _CURE)
        given_keys = sig.keys(signatures)
        index = np.flatnonzero(weight == heaviest)
        members, row_keys = signatures[index, :heaviest], given_keys[index]
        size = len(signatures)
        levels = []
        for level in range(heaviest, 1, -1):
            given = np.flatnonzero(weight == level - 1)
            candidates = np.concatenate([given_keys[given], (row_keys[:, None] ^ sig.member_keys(members)).ravel()])
            ids, first = sig.group(candidates)
            parent, dropped = np.divmod(first[len(given) :] - len(given), level)
            below = np.concatenate([given, size + np.arange(len(parent))])
            size += len(parent)
            limits.check_count(source, "or more subsets of signatures", size, limits.MAX_SUBSETS, _CURE)
            levels.append((index, members, below[ids[len(given) :]].reshape(-1, level)))
            fresh = members[parent][np.arange(level) != dropped[:, None]].reshape(-1, level - 1)
            index, row_keys = below, candidates[first]
            members = np.concatenate([signatures[given, : level - 1], fresh])
        rows, smaller = np.full((2, size, heaviest), -1, np.int32)
        rows[index, :1] = members
        for index, members, children in levels:
            rows[index, : members.shape[1]] = members
            smaller[index, : members.shape[1]] = children
        return Subsets(rows, smaller)

    def below(self, index: Ints) -> Bools:
        """Marks the given sets and all their subsets."""
        marked = np.zeros(len(self.rows) + 1, np.bool_)
        marked[index] = True
        weight = sig.weights(self.rows)
        for level in range(int(weight.max()), 1, -1):
            marked[self.smaller[marked[:-1] & (weight == level), :level]] = True
        return marked[:-1]

    def reordered(self, order: Ints) -> Subsets:
        position = np.full(len(order) + 1, -1, np.int32)
        position[order] = np.arange(len(order))
        return Subsets(self.rows[order], position[self.smaller[order]])
