"""The windows of Vecchia's approximation (J. R. Stat. Soc. B 50, 297, 1988).

The probability of a shot is a chain of conditional ones, P(x) = product over d of P(x_d | all earlier detectors).
The approximation keeps, of those earlier detectors, only the *parents* that tell most about d. A *window* is a
detector with its parents. It sees each signature as a *mask*: those of its detectors that are in the window.

A window can measure a signature only if it tells it from the others that end on the same detector. In a dense code one
window is too small for that, so the detector gets several.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from demfit.support.arrays import Floats, Ints, sum_by

SMALLEST = 5
"""A window with fewer detectors is filled up with -1, which never fires. The kernels need whole vectors."""

_GROUP = 3  # Parents that one correction adds at a time.
_MORE_PARENTS = 12  # That all corrections add together.


@dataclass(frozen=True)
class Window:
    """A detector and its parents. In a pattern or a mask, bit j stands for `detectors[j]`, and the last is the child.

    Attributes:
        signatures: Those that have a detector in it.
        column: For each of these, the place of its mask in `masks`, which are distinct.
        weight: The factor on its term in the likelihood.
    """

    detectors: Ints
    signatures: Ints
    column: Ints
    masks: Ints
    weight: float = 1.0

    def by_mask(self, values: Floats) -> Floats:
        """The sum of the values of all signatures with each mask."""
        return sum_by(self.column, values[self.signatures], len(self.masks))


def incidence(signatures: Sequence[Sequence[int]], num_detectors: int) -> sparse.csr_array:
    """Shape (detectors, signatures), with a 1 where the signature has the detector."""
    ends = np.cumsum([0, *map(len, signatures)])
    members = np.fromiter((detector for signature in signatures for detector in signature), np.int32, ends[-1])
    return sparse.csc_array((np.ones(len(members)), members, ends), (num_detectors, len(signatures))).tocsr()


def _row(matrix: sparse.csr_array, row: int) -> tuple[Ints, Floats]:
    part = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return matrix.indices[part], matrix.data[part]


def window_of(detectors: Sequence[int], flips: sparse.csr_array, weight: float = 1.0) -> Window:
    """The window of these detectors, with the child last. `flips` is from `incidence`."""
    members = np.array([-1] * (SMALLEST - len(detectors)) + list(detectors))
    touching = [_row(flips, detector)[0] for detector in detectors]
    bits = np.repeat(1 << np.flatnonzero(members >= 0), list(map(len, touching)))
    signatures, place = np.unique(np.concatenate(touching), return_inverse=True)
    masks, column = np.unique(np.bincount(place, bits, len(signatures)).astype(np.int64), return_inverse=True)
    return Window(members, signatures, column, masks, weight)


def _closeness(flips: sparse.csr_array, p: Floats, steps: int) -> sparse.csr_array:
    """Shape (detectors, detectors): about the correlation of two detectors, along paths of up to `steps`."""
    shared = flips @ sparse.diags_array(p) @ flips.T
    scale = sparse.diags_array(np.maximum(shared.diagonal(), 1e-300) ** -0.5)
    direct = scale @ shared @ scale
    direct.setdiag(0)
    total = direct
    for _ in range(steps - 1):
        total = direct + total @ direct
    return sparse.csr_array(sparse.tril(total, -1))


class _Child(NamedTuple):
    """A detector, with what its parents are chosen by.

    Attributes:
        ranked: The earlier detectors, from the closest.
        ending: The earlier detectors of each signature that ends on this one, from the heaviest.
    """

    detector: int
    ranked: list[int]
    ending: list[set[int]]

    def further_parents(self, chosen: list[list[int]], room: int) -> Iterator[list[int]]:
        """More sets of parents, until each signature has a mask of its own among those that are not yet measured.

        The heaviest of these is inside no other, so a window that holds it whole measures it.
        """
        left = self.ending
        for parents in chosen:
            left = _unmeasured(left, parents)
        while left:
            needed = set(left[0])
            for members in left:
                if len(needed | members) <= room:
                    needed |= members
            parents = [*needed, *(other for other in self.ranked if other not in needed)][: max(room, len(needed))]
            yield parents
            left = _unmeasured(left, parents)


def _unmeasured(ending: list[set[int]], parents: list[int]) -> list[set[int]]:
    masks = [frozenset(members.intersection(parents)) for members in ending]
    uses = Counter(masks)
    return [members for members, mask in zip(ending, masks) if uses[mask] > 1]


class Chain:
    """Chooses the windows for some signatures. `p` has each one's probability, and need only be rough.

    A parent is at most `steps` signatures away from its child.
    """

    def __init__(self, signatures: Sequence[Sequence[int]], p: Floats, num_detectors: int, steps: int = 2) -> None:
        self._flips = incidence(signatures, num_detectors)
        closeness = _closeness(self._flips, p, steps)
        ending: list[list[set[int]]] = [[] for _ in range(num_detectors)]
        for signature in sorted(signatures, key=len, reverse=True):
            ending[signature[-1]].append(set(signature[:-1]))
        self._children = []
        for detector in np.flatnonzero(np.diff(self._flips.indptr)).tolist():
            earlier, close = _row(closeness, detector)
            # Rounding keeps the last digits from deciding, so that rounds which are alike get windows that are alike.
            ranked = earlier[np.lexsort((-earlier, -close.astype(np.float32)))].tolist()
            self._children.append(_Child(detector, ranked, ending[detector]))

    def _window(self, child: _Child, parents: Iterable[int], weight: float = 1.0) -> Window:
        return window_of([*sorted(parents), child.detector], self._flips, weight)

    def exact(self) -> Iterator[Window]:
        """Each detector with all earlier ones."""
        for number, child in enumerate(self._children):
            yield self._window(child, [earlier.detector for earlier in self._children[:number]])

    def for_fitting(self, size: int) -> Iterator[Window]:
        """Windows of `size` detectors, unless a signature has more. Those of one child share its term evenly."""
        for child in self._children:
            closest = child.ranked[: size - 1]
            choices = [closest, *child.further_parents([closest], size - 1)]
            yield from (self._window(child, parents, 1 / len(choices)) for parents in choices)

    def with_corrections(self, size: int) -> Iterator[Window]:
        """Windows whose weighted sum is nearer to the exact chain than any one of this size.

        Let f(A) be a child's term given the parents A. To f of the closest ones, each further group G adds what it
        changes beside a core C of the very closest: f(C and G) - f(C). That is a cluster expansion to first order.
        """
        for child in self._children:
            closest = child.ranked[: size - 1]
            core = closest[:-_GROUP]
            others = child.ranked[size - 1 :][:_MORE_PARENTS]
            choices = [closest, *(core + others[k : k + _GROUP] for k in range(0, len(others), _GROUP))]
            choices += list(child.further_parents(choices, size - 1))
            weights = Counter(map(frozenset, choices))
            weights.subtract(frozenset(closest).intersection(parents) for parents in choices[1:])
            yield from (self._window(child, parents, weight) for parents, weight in weights.items() if weight)
