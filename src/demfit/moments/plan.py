"""What depends on the signatures alone: which moments to count, and how to combine them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from demfit.circuits.template import Template
from demfit.dem import limits
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.dem.subsets import Subsets
from demfit.dem.table import Mechanisms
from demfit.moments import families
from demfit.support.arrays import Bools, Floats, Ints, run_offsets
from demfit.support.errors import InputError, check_choice
from demfit.support.kernels import in_parallel, kernel

if TYPE_CHECKING:
    from scipy import sparse

FAMILIES = ("template", "pairs", "correlated", "discover")
SignatureChoice = str | Iterable[Sequence[int]]


@kernel
def _difference(values: Floats, larger: Ints, smaller: Ints, start: int, stop: int) -> None:
    for step in range(len(larger)):
        target, source = values[larger[step], start:stop], values[smaller[step], start:stop]
        for column in range(stop - start):
            target[column] -= source[column]


@kernel
def _list_subsets(smaller: Ints, weight: Ints, offsets: Ints, contained: Ints) -> None:
    for signature in range(len(weight)):
        ids, size = contained[offsets[signature] : offsets[signature + 1]], 1
        ids[0] = signature
        # Dropping members from the last down leaves the earlier ones in their places.
        for member in range(weight[signature] - 1, -1, -1):
            for i in range(min(size, len(ids) - size)):
                ids[size + i] = smaller[ids[i], member]
            size *= 2


@kernel
def _peel(values: Floats, order: Ints, offsets: Ints, contained: Ints, start: int, stop: int) -> None:
    for signature in order:
        source = values[signature, start:stop]
        for k in range(offsets[signature] + 1, offsets[signature + 1]):
            target = values[contained[k], start:stop]
            for column in range(stop - start):
                target[column] -= source[column]


@dataclass(frozen=True)
class Plan:
    """The signatures to estimate, and all their subsets. The signatures are the first subsets.

    With m(B) the mean of the product of 1 - 2 * detector over B, and a = -ln(1 - 2p), the general
    formula of Remm et al. (eq:corr-to-perr-general) is linear:

        sum of a(T) over the signatures T that contain S
            = g(S) = 2^(1-|S|) * sum over non-empty B in S of (-1)^|B| ln m(B)
    """

    template: Template
    family: str
    signatures: Rows
    subsets: Subsets

    @staticmethod
    def of(template: Template, choice: SignatureChoice) -> Plan:
        if isinstance(choice, str):
            check_choice("choice of signatures", choice, FAMILIES)
            if choice == "discover":
                raise InputError("Discovery reads the shots many times, so it can't work from counts. Use demfit.fit.")
            family = choice
            rows = families.pair_signatures(template) if choice == "pairs" else template.table.signatures
        else:
            family, rows = "given", _checked(choice, template)
        if family == "correlated":
            return Plan._with_windows(template, families.correlated_windows(template))
        if not len(rows):
            raise InputError(
                f"{template.source}: no error in it flips a detector, so there is nothing to estimate. "
                "Give a template with errors, or use --signatures pairs."
            )
        return Plan.of_rows(template, rows, family)

    @staticmethod
    def of_rows(template: Template, rows: Rows, family: str = "given") -> Plan:
        # Every detector is counted, so that one which no error should flip is noticed too.
        extra = (np.arange(template.num_detectors)[:, None], families.probes(template))
        subsets = Subsets.of(sig.union(rows, *extra), template.source)
        return Plan(template, family, subsets.rows[: len(rows)], subsets)

    @staticmethod
    def _with_windows(template: Template, windows: Rows) -> Plan:
        """The template's signatures, and then every other subset of the windows."""
        own = template.table.signatures
        seeds = sig.union(own, windows)
        subsets = Subsets.of(seeds, template.source)
        wanted = subsets.below(sig.find(sig.keys(seeds), sig.keys(windows)))
        wanted[: len(own)] = True
        subsets = subsets.reordered(np.argsort(~wanted, kind="stable"))
        return Plan(template, "correlated", subsets.rows[: wanted.sum()], subsets)

    def __len__(self) -> int:
        return len(self.signatures)

    @cached_property
    def weight(self) -> Ints:
        """The size of each subset."""
        return sig.weights(self.subsets.rows)

    @cached_property
    def known(self) -> Mechanisms:
        """The template's errors, as this family of signatures sees them."""
        return families.edge_marginals(self.template) if self.family == "pairs" else self.template.table.mechanisms

    @cached_property
    def signature_of_known(self) -> Ints:
        """The signature of each of `known`, or -1."""
        if self.family in ("template", "correlated", "discover"):
            return self.template.table.signature_of
        return sig.find(sig.keys(self.signatures), self.known.detector_keys)

    @cached_property
    def in_template(self) -> Bools:
        return np.bincount(self.signature_of_known + 1, minlength=len(self) + 1)[1:] > 0

    @cached_property
    def p_template(self) -> Floats:
        """What the template expects of each signature."""
        return sig.merge_probabilities(self.signature_of_known + 1, self.known.p, len(self) + 1)[1:]

    @cached_property
    def _steps(self) -> tuple[Ints, Ints]:
        subset, member = np.nonzero(self.subsets.smaller >= 0)
        detector = self.subsets.rows[subset, member]
        order = np.argsort(detector.astype(np.min_scalar_type(self.template.num_detectors)), kind="stable")
        return subset[order], self.subsets.smaller[subset, member][order]

    @cached_property
    def contained(self) -> tuple[Ints, Ints]:
        """Each signature's subsets, itself first, as a sparse matrix's (row offsets, columns)."""
        weight = self.weight[: len(self)]
        offsets = np.concatenate([[0], np.cumsum((1 << weight) - 1)])
        cure = "Estimate fewer or lighter signatures."
        limits.check_count(self.template.source, "terms", int(offsets[-1]), 25 * limits.MAX_SUBSETS, cure)
        contained = np.empty(offsets[-1], np.int32)
        _list_subsets(self.subsets.smaller, weight, offsets, contained)
        return offsets, contained

    def subsets_of(self, chosen: Bools) -> tuple[Ints, Ints]:
        """Every (signature, subset of it) for the chosen signatures."""
        offsets, contained = self.contained
        signature = np.flatnonzero(chosen)
        lengths = np.diff(offsets)[signature]
        owner = np.repeat(signature, lengths)
        return owner, contained[offsets[owner] + run_offsets(lengths)]

    def containment(self, chosen: Bools) -> sparse.csr_array:
        """A square matrix with a 1 where the row's signature lies in the column's, for the chosen columns."""
        from scipy import sparse

        superset, subset = self.subsets_of(chosen)
        inside = subset < len(self)
        return sparse.csr_array((np.ones(inside.sum()), (subset[inside], superset[inside])), (len(self), len(self)))

    def near(self, detectors: Bools) -> Bools:
        """The signatures inside one that has a marked detector. What a broken one misses lands on these."""
        inside = self.subsets_of(sig.touches(self.signatures, detectors))[1]
        return np.bincount(inside, minlength=len(self))[: len(self)] > 0

    def cumulate(self, values: Floats) -> None:
        """Turns columns of -ln m(B) into g(S), in place, by a Moebius transform over the subsets."""
        larger, smaller = self._steps
        _over_columns(values, len(larger), lambda start, stop: _difference(values, larger, smaller, start, stop))
        values *= ((-0.5) ** np.arange(self.weight.max()))[self.weight - 1, None]

    def peel(self, values: Floats) -> None:
        """Turns g(S) into a(S), in place, by taking off each signature from the heaviest down.

        The rows of other subsets are left with what the signatures don't explain.
        """
        order = np.argsort(-self.weight[: len(self)].astype(np.int8), kind="stable")
        offsets, contained = self.contained
        _over_columns(values, len(contained), lambda a, b: _peel(values, order, offsets, contained, a, b))


def _over_columns(values: Floats, steps: int, work: Callable[[int, int], None]) -> None:
    in_parallel(work, values.shape[1], grain=32 if steps > 200_000 else values.shape[1])


def _checked(given: Iterable[Sequence[int]], template: Template) -> Rows:
    listed = [tuple(signature) for signature in given]
    for signature in listed:
        valid = all(isinstance(d, int | np.integer) and 0 <= d < template.num_detectors for d in signature)
        if not (valid and signature and len(set(signature)) == len(signature)):
            raise InputError(
                f"The signature {signature} must list distinct detectors from 0 to {template.num_detectors - 1}."
            )
    return sig.union(sig.from_tuples(listed))
