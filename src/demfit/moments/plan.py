"""What depends on the signatures alone: which moments to count, and how to combine them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import numpy as np
from scipy import sparse

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.dem.subsets import Subsets
from demfit.dem.table import Mechanisms
from demfit.moments import families, lattice
from demfit.moments.footprint import FORMULA_ALONE, Work, check_size
from demfit.shots.transposed import LANES
from demfit.support.arrays import Bools, Floats, Ints
from demfit.support.errors import InputError, check_choice
from demfit.support.options import option


class Family(StrEnum):
    """Where a plan's signatures come from. The value is the word that users give and files store."""

    TEMPLATE = "template"
    PAIRS = "pairs"
    CORRELATED = "correlated"  # The template's, and the paper's C class: see `Plan._with_windows`.
    DISCOVER = "discover"
    GIVEN = "given"  # A list of detector sets.

    def __repr__(self) -> str:
        return repr(self.value)


FAMILIES = tuple(family.value for family in Family if family != Family.GIVEN)
SignatureChoice = str | Iterable[Sequence[int]]

_TERMS_AT_ONCE = 1 << 22  # A set's noise counts as two terms for each lane, which take as much memory.


@dataclass(frozen=True)
class Plan:
    """The signatures to estimate, and the subsets whose moments the formula needs. Its length counts the signatures.

    Attributes:
        signatures: The detectors of each signature.
        subsets: The signatures first, in the same order, and then all the other sets to count.
    """

    template: Template
    family: Family
    signatures: Rows
    subsets: Subsets

    @staticmethod
    def of(template: Template, choice: SignatureChoice, work: Work = FORMULA_ALONE) -> Plan:
        """The plan for a family's name or a list of detector sets, unless the `work` would not fit in memory."""
        if not isinstance(choice, str):
            return Plan.of_rows(template, _checked(choice, template), Family.GIVEN, work)
        check_choice("choice of signatures", choice, FAMILIES)
        if choice == Family.DISCOVER:
            raise InputError("Discovery reads the shots many times, so it can't work from counts. Fit the shots.")
        if choice == Family.CORRELATED:
            return Plan._with_windows(template, families.correlated_windows(template), work)
        if choice == Family.PAIRS:
            return Plan.of_rows(template, families.pair_signatures(template), Family.PAIRS, work)
        return Plan.of_rows(template, template.table.signatures, Family.TEMPLATE, work)

    @staticmethod
    def of_rows(template: Template, rows: Rows, family: Family = Family.GIVEN, work: Work = FORMULA_ALONE) -> Plan:
        """The plan for these distinct signatures."""
        if not len(rows):
            raise InputError(
                f"{template.source}: no error in it flips a detector, so there is nothing to estimate. "
                f"Give a template with errors, or use {option('signatures', 'pairs')}."
            )
        check_size(template, rows, work)
        # Every detector is counted, so that one which no error should flip is noticed too.
        singles = np.arange(template.num_detectors)[:, None]
        subsets = Subsets.of(sig.union(rows, singles, families.probes(template)), template.source)
        return Plan(template, family, subsets.rows[: len(rows)], subsets)

    @staticmethod
    def _with_windows(template: Template, windows: Rows, work: Work) -> Plan:
        """The template's signatures, and then every other subset of the windows.

        A window is a set of detectors over consecutive cycles, of which a leaked qubit may flip any subset.
        """
        own = template.table.signatures
        seeds = sig.union(own, windows)
        check_size(template, seeds, work, all_subsets_of=windows)
        subsets = Subsets.of(seeds, template.source)
        is_signature = subsets.below(sig.find(sig.keys(seeds), sig.keys(windows)))
        is_signature[: len(own)] = True
        subsets = subsets.reordered(np.argsort(~is_signature, kind="stable"))
        return Plan(template, Family.CORRELATED, subsets.rows[: is_signature.sum()], subsets)

    def __len__(self) -> int:
        return len(self.signatures)

    @cached_property
    def weight(self) -> Ints:
        """Shape (subsets,), the number of detectors in each."""
        return sig.weights(self.subsets.rows)

    @property
    def signature_weight(self) -> Ints:
        """Shape (signatures,), the number of detectors in each."""
        return self.weight[: len(self)]

    @cached_property
    def known(self) -> Mechanisms:
        """The template's errors, which are known before any data. For PAIRS, their marginals on the edges."""
        if self.family == Family.PAIRS:
            return families.edge_marginals(self.template)
        return self.template.table.mechanisms

    @cached_property
    def signature_of_known(self) -> Ints:
        """The signature of each of `known`, or -1."""
        if self.family in (Family.PAIRS, Family.GIVEN):
            return sig.find(sig.keys(self.signatures), self.known.detector_keys)
        return self.template.table.signature_of  # The other families start with the template's signatures.

    @cached_property
    def in_template(self) -> Bools:
        """Shape (signatures,), whether the template has an error with that signature."""
        return np.bincount(self.signature_of_known[self.signature_of_known >= 0], minlength=len(self)) > 0

    @cached_property
    def p_template(self) -> Floats:
        """Shape (signatures,), the probability that the template gives each."""
        estimated = self.signature_of_known >= 0
        return sig.merge_probabilities(self.signature_of_known[estimated], self.known.p[estimated], len(self))

    @cached_property
    def probes(self) -> Ints:
        """The subsets that are probes for leakage: see `families.probes`."""
        pairs = np.flatnonzero(self.weight == 2)
        found = sig.find(sig.keys(self.subsets.rows[pairs]), sig.keys(families.probes(self.template)))
        return pairs[found[found >= 0]]

    @cached_property
    def _heaviest_first(self) -> Ints:
        return lattice.heaviest_first(self.weight)

    def inclusions(self, signatures: Bools, subsets: Bools) -> lattice.Inclusions:
        """Each marked signature with each marked subset that lies in it, or is it. The masks are of these two."""
        return lattice.inclusions(self.signature_lists, np.flatnonzero(signatures), subsets)

    def lists_of(self, sets: Ints) -> Iterator[lattice.SubsetLists]:
        """The subsets of each of these sets, given by their indices, in batches of a bounded size."""
        weight = self.weight[sets]
        batch = np.cumsum(2**weight + 2 * LANES) // _TERMS_AT_ONCE
        for part in np.split(np.arange(len(sets)), np.flatnonzero(np.diff(batch)) + 1):
            yield lattice.subset_lists(self.subsets, sets[part], weight[part])

    @cached_property
    def signature_lists(self) -> lattice.SubsetLists:
        """The subsets of each signature."""
        return lattice.subset_lists(self.subsets, np.arange(len(self)), self.signature_weight)

    def sum_over_supersets(self, values: Floats) -> Floats:
        """For each subset, the sum of `values` over the signatures that contain it. They have shape (signatures,)."""
        return lattice.superset_sums(values, self.signature_lists, len(self.subsets.rows))

    def inside(self, chosen: Bools) -> Bools:
        """Shape (subsets,), whether each lies in a chosen signature, or is one. `chosen` has shape (signatures,)."""
        return self.sum_over_supersets(chosen.astype(np.float64)) > 0

    def containment(self, chosen: Bools) -> sparse.csr_array:
        """A square matrix with a 1 where the row's signature lies in the column's, for the chosen columns.

        It maps the attenuations a of the chosen signatures to their part of each signature's g.
        """

        column, row = self.inclusions(chosen, np.arange(len(self.subsets.rows), dtype=np.int32) < len(self))
        return sparse.csr_array((np.ones(len(row)), (row, column)), (len(self), len(self)))

    def near(self, detectors: Bools) -> Bools:
        """Shape (signatures,), whether each is a subset of a signature that has one of the marked `detectors`.

        If such a detector is broken, an error seems to flip only its other detectors, and so inflates these.
        """
        return self.inside(sig.touches(self.signatures, detectors))[: len(self)]

    def moebius_transform(self, values: Floats) -> None:
        """The Moebius transform, in place. It turns each column of shape (subsets,) from -ln m into g:

        g(S) = 2^(1-|S|) * sum over non-empty subsets B of S of (-1)^|B| ln m(B).
        """
        lattice.alternating_sums(values, self.subsets, self._heaviest_first)
        factor_by_weight = (-0.5) ** np.arange(-1, self.weight.max())
        values *= factor_by_weight[self.weight, None]

    def subtract_supersets(self, values: Floats) -> None:
        """The subtraction of supersets, in place. It turns each column of shape (subsets,) from g into a:

        a(S) = g(S) - sum of a(T) over the signatures T that strictly contain S.

        A subset that is no signature is left with what the signatures don't explain. `values` may
        also stop after the signatures.
        """
        lattice.subtract_from_subsets(values, self.signature_lists, self.signature_weight)


def _checked(given: Iterable[Sequence[int]], template: Template) -> Rows:
    listed = [tuple(signature) for signature in given]
    for signature in listed:
        in_range = all(isinstance(d, int | np.integer) and 0 <= d < template.num_detectors for d in signature)
        if not signature or not in_range or len(set(signature)) < len(signature):
            raise InputError(
                f"The signature {signature} must list distinct detectors from 0 to {template.num_detectors - 1}."
            )
    return sig.union(sig.from_tuples(listed))
