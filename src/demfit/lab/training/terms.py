"""Corrections to the log-odds of errors, linear in trained weights w:

    theta(e) += w(name) * x(input),   for each *term* (e, input, name).

An input x is a number that the shot gives, such as a detection event, or the constant 1. Terms with the same
name share their weight, which ties together all cycles and all experiments of a patch.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from demfit.dem import signatures as sig
from demfit.lab.decoding.groups import GROUP
from demfit.support.arrays import Floats, Ints, Keys
from demfit.support.kernels import kernel


class WeightFamily(IntEnum):
    """Weights that share one prior variance. A large model can afford only the first of these.

    The numbers go into the names in trained files, so they never change.
    """

    ERROR_KIND = 0
    EDGE_KIND = 1
    LINK_KIND = 2
    BELIEF = 3
    EARLIER_EXTRINSIC = 4
    EARLIER_POSTERIOR = 5
    DENSITY = 6
    NEARBY_EVENT = 7
    NEARBY_RUN = 8
    EDGE_SHAPE = 9
    BELIEF_BY_SHAPE = 10
    LINK_SHAPE = 11
    ERROR_SHAPE = 12
    END_OF_EXPERIMENT = 13
    PAIR_OF_SITES = 14


@dataclass(frozen=True)
class Terms:
    """Each array has shape (terms,)."""

    error: Ints
    input: Ints
    name: Keys
    family: Ints

    @staticmethod
    def of(family: WeightFamily, error: Ints, inputs: Ints | int, *labels: Ints | Keys) -> Terms:
        """Terms of one family, which share a weight where all their labels agree."""
        families = np.full(len(error), family.value)
        return Terms(error, np.broadcast_to(inputs, error.shape), sig.combine(families, *labels), families)

    @staticmethod
    def joined(parts: Iterable[Terms]) -> Terms:
        columns = zip(*((part.error, part.input, part.name, part.family) for part in parts))
        return Terms(*(np.concatenate(column) for column in columns))

    def numbered(self, names: Keys) -> Correction:
        """For weights in the order of `names`. A term of any other name has the weight zero."""
        weight = sig.find(names, self.name)
        kept = np.flatnonzero(weight >= 0)
        kept = kept[np.argsort(self.input[kept], kind="stable")]
        columns = (self.error[kept], self.input[kept], weight[kept])
        return Correction(*(np.ascontiguousarray(column, np.uint32) for column in columns))


@kernel
def _add_scaled(target: Floats, to: Ints, source: Floats, of: Ints, factor: Floats, by: Ints) -> None:
    """target[to[k]] += source[of[k]] * factor[by[k]] for each k. Both tables have rows of GROUP shots."""
    for k in range(len(to)):
        target_row = to[k]
        source_row = of[k]
        scale = factor[by[k]]
        for shot in range(target.shape[1]):  # The compiler would unroll a loop to GROUP, and not vectorize it.
            target[target_row, shot] += source[source_row, shot] * scale


@kernel
def _add_products(target: Floats, to: Ints, source: Floats, of: Ints, factor: Floats, by: Ints) -> None:
    """As `_add_scaled`, where `factor` has rows of GROUP shots too."""
    for k in range(len(to)):
        target_row = to[k]
        source_row = of[k]
        factor_row = by[k]
        for shot in range(target.shape[1]):
            target[target_row, shot] += source[source_row, shot] * factor[factor_row, shot]


def _table(values: Floats) -> Floats:
    return np.ascontiguousarray(values, np.float32)


@dataclass(frozen=True)
class Correction:
    """Terms whose weights have numbers. Tables of errors, inputs and slopes have a column for each of GROUP shots."""

    error: Ints
    input: Ints
    weight: Ints

    def applied(self, theta: Floats, weights: Floats, inputs: Floats) -> Floats:
        """The corrected log-odds. `theta` may have one column for all shots."""
        corrected = np.array(np.broadcast_to(theta, (len(theta), GROUP)), np.float32, order="C")
        _add_scaled(corrected, self.error, _table(inputs), self.input, _table(weights), self.weight)
        return corrected

    def add_weight_slopes(self, total: Floats, slopes: Floats, inputs: Floats) -> None:
        """Adds dL / dw to `total`, of shape (weights, GROUP) in float32, given the slopes dL / d theta."""
        _add_products(total, self.weight, _table(slopes), self.error, _table(inputs), self.input)

    def input_slopes(self, slopes: Floats, weights: Floats, num_inputs: int) -> Floats:
        """dL / dx, given the slopes dL / d theta."""
        total = np.zeros((num_inputs, GROUP), np.float32)
        _add_scaled(total, self.input, _table(slopes), self.error, _table(weights), self.weight)
        return total
