"""Which observables a new signature flips. Detection events don't show it.

*From the logical outcomes.* An observable L is a parity like any detector. With L as one more detector, the errors of
a signature S fall into two signatures, S and S + L, and the formula gives the attenuation of both. The sign of

    contrast = a(S + L) - a(S)

says whether the error flips L. Its noise grows as 1 / m(L), so an observable that is flipped in nearly half the shots
tells nothing.

*From the template.* An error is taken to act like the fewest errors of the template that together flip its detectors,
if all such products agree. That is an assumption: the same detectors with a logical operator on top look no different.

*Across a small code.* Two detectors at opposite boundaries are flipped by their two boundary edges, and also by a path
through the bulk, which differs from those by a logical operator. If that path has only two edges too, it is taken: one
fault is likelier to act on neighbours than on the two ends of the code.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.inference.formula import solve
from demfit.moments import moments
from demfit.moments.counting import count
from demfit.moments.moments import Uncertain
from demfit.moments.plan import Plan
from demfit.support.arrays import Bools, Packed
from demfit.support.progress import progress

_DECISIVE_SIGMAS = 3.0  # Even a signature that is not there gets a verdict once in 300.
_BOTH_SIGMAS = 5.0  # For a signature to have errors of both kinds. Each observable of each is a chance to be fooled.
_MOST_FACTORS = 3  # Each further one multiplies the search by the errors on a detector, which are some hundred.


class Effects(NamedTuple):
    """What is known of some signatures. The arrays have shape (signatures, observables).

    Attributes:
        flips: Whether the signature flips the observable. It is False where that is not `known`.
        known: Whether there is a verdict.
        both: Whether some of its errors flip the observable and some don't. `flips` is then for the larger part.
    """

    flips: Bools
    known: Bools
    both: Bools

    @staticmethod
    def unknown(signatures: int, observables: int) -> Effects:
        return Effects(*np.zeros((3, signatures, observables), np.bool_))

    def or_else(self, other: Effects) -> Effects:
        """These verdicts, and the other's where there is none."""
        return Effects(np.where(self.known, self.flips, other.flips), self.known | other.known, self.both)


def from_outcomes(plan: Plan, new: Bools, first_bit: int, read_shots: Callable[[], Iterable[Packed]]) -> Effects:
    """The effects of the `new` signatures, a mask of shape (signatures,), in their order.

    Each call of `read_shots` gives all shots, with the observables from `first_bit` on, after the detectors.
    """
    num_new = int(new.sum())
    num_observables = plan.template.num_observables
    effects = Effects.unknown(num_new, num_observables)
    if not num_new:
        return effects
    # The template's signatures around a new one are subtracted from it, so they are estimated both ways too.
    contains_new = plan.containment(plan.in_template).T @ new.astype(np.float64) > 0
    rows = np.concatenate([plan.signatures[new], plan.signatures[contains_new]])
    joint_template = Template.blank(first_bit + num_observables)

    with progress("Learning observables", num_observables) as advance:
        for observable in range(num_observables):
            with_observable = sig.tidy(np.column_stack([rows, np.full(len(rows), first_bit + observable)]))
            joint = Plan.of_rows(joint_template, sig.stack(rows, with_observable))
            solution = solve(joint, moments.from_tally(count(joint.subsets.rows, read_shots())))
            a = Uncertain(solution.a[: len(joint)], solution.noise)
            keeping = slice(num_new)
            flipping = slice(len(rows), len(rows) + num_new)
            one_event = 2 * solution.one_event[flipping]  # A step in a is twice that in p.
            usable = ~solution.undefined[flipping] & ~solution.approximate[flipping]

            contrast = (a[flipping] - a[keeping]).sigmas(one_event)
            lesser = np.minimum(a[flipping].sigmas(one_event), a[keeping].sigmas(one_event))
            effects.both[:, observable] = usable & (lesser > _BOTH_SIGMAS)
            effects.known[:, observable] = effects.both[:, observable] | usable & (np.abs(contrast) > _DECISIVE_SIGMAS)
            effects.flips[:, observable] = effects.known[:, observable] & (contrast > 0)
            advance(1)
    return effects


class _Products:
    """A search for the products of a template's errors that flip given detectors."""

    def __init__(self, template: Template) -> None:
        errors = template.table.mechanisms
        self._flips_of: dict[frozenset[int], set[frozenset[int]]] = defaultdict(set)
        for detectors, observables in zip(sig.to_tuples(errors.detectors), sig.to_tuples(errors.observables)):
            self._flips_of[frozenset(detectors)].add(frozenset(observables))
        self._signatures_on: dict[int, list[frozenset[int]]] = defaultdict(list)
        for signature in self._flips_of:
            for detector in signature:
                self._signatures_on[detector].append(signature)

    def flips(self, detectors: frozenset[int], factors: int) -> set[frozenset[int]]:
        """The sets of observables that such products of so many errors flip. One of them has the first detector."""
        if factors == 1 or not detectors:
            return self._flips_of.get(detectors, set())
        found = set()
        for signature in self._signatures_on[min(detectors)]:
            for of_others in self.flips(detectors ^ signature, factors - 1):
                found.update({own ^ of_others for own in self._flips_of[signature]})
        return found


def from_template(template: Template, rows: Rows) -> Effects:
    """The effects of these signatures, where the shortest products of the template's errors agree on them."""
    effects = Effects.unknown(len(rows), template.num_observables)
    if not effects.known.size:
        return effects
    products = _Products(template)
    with progress("Inferring observables", len(rows)) as advance:
        for index, detectors in enumerate(sig.to_tuples(rows)):
            for factors in range(2, _MOST_FACTORS + 1):
                found = products.flips(frozenset(detectors), factors)
                if found:
                    by_all = frozenset.intersection(*found)
                    effects.flips[index, list(by_all)] = True
                    effects.known[index] = True
                    effects.known[index, list(frozenset.union(*found) - by_all)] = False
                    break
            advance(1)
    return effects


def across_the_code(template: Template, rows: Rows) -> Effects:
    """The effects of those pairs on which two edges of the bulk and two boundary edges disagree: the bulk's."""
    effects = Effects.unknown(len(rows), template.num_observables)
    pairs = np.flatnonzero(sig.weights(rows) == 2)
    if not (len(pairs) and template.num_observables and len(template.table.mechanisms)):
        return effects
    edges, types = template.splitter.edges, template.splitter.types
    to_boundary: dict[int, frozenset[int]] = {}
    to_neighbour: dict[int, dict[int, frozenset[int]]] = defaultdict(dict)
    for (start, end), flips in zip(edges.detectors.tolist(), map(frozenset, sig.to_tuples(edges.observables))):
        if end < 0:
            to_boundary.setdefault(start, flips)  # The likeliest edge comes first.
        elif types[start] == types[end]:
            to_neighbour[start].setdefault(end, flips)
            to_neighbour[end].setdefault(start, flips)

    for index, (first, second) in zip(pairs, sig.to_tuples(rows[pairs])):
        if first not in to_boundary or second not in to_boundary:
            continue
        between = to_neighbour[first].keys() & to_neighbour[second].keys()
        in_bulk = {to_neighbour[first][middle] ^ to_neighbour[second][middle] for middle in between}
        if len(in_bulk) == 1 and to_boundary[first] ^ to_boundary[second] not in in_bulk:
            effects.flips[index, list(in_bulk.pop())] = True
            effects.known[index] = True
    return effects
