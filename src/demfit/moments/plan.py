"""What depends on the signatures alone: which moments to count, and how to combine them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

import numpy as np
from scipy import sparse

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE
from demfit.dem.signatures import Rows
from demfit.dem.table import Mechanisms
from demfit.moments import lattice
from demfit.moments.counting import SUBSAMPLES
from demfit.moments.lattice import TOO_HEAVY, Subsets
from demfit.support.arrays import Bools, Floats, Ints
from demfit.support.errors import InputError, check_choice, option
from demfit.support.machine import MAX_SUBSETS, MAX_WEIGHT, check_count, check_room

# --- Families of signatures to estimate, other than a template's own.


# The C class of Remm et al., fig:3 (c).
_CYCLES_ON_ONE_SITE = 9
_SPAN_AROUND_DATA_QUBIT = 2

_PROBE_CYCLES = 3  # One more than a misread auxiliary qubit spans without reset.


def edge_marginals(template: Template) -> Mechanisms:
    """The matching graph: each edge, with the probability that any error flips it."""
    splitter = template.splitter
    error, column = np.nonzero(splitter.parts >= 0)
    edges = splitter.edges.take(splitter.parts[error, column])
    return Mechanisms(edges.detectors, edges.observables, template.table.mechanisms.p[error]).merged()


def pair_signatures(template: Template) -> Rows:
    """The signatures of the pairwise formulas of Spitz et al.

    These are every single detector, every edge of the matching graph, and every pair inside an
    error that can't be split into edges. A template without errors gives all pairs.
    """
    size = template.num_detectors
    singles = np.arange(size)[:, None]
    if not len(template.table.mechanisms):
        cure = "Give a template, which says which pairs matter."
        check_count(template.source, "pairs", size * (size - 1) // 2, MAX_SUBSETS, cure)
        return sig.stack(singles, np.transpose(np.triu_indices(size, 1)))
    unsplit = template.table.mechanisms.detectors[template.splitter.parts[:, 0] < 0]
    _, pairs_in_unsplit = sig.pairs_within(unsplit)
    return sig.union(edge_marginals(template).detectors, singles, pairs_in_unsplit)


def correlated_windows(template: Template) -> Rows:
    """The windows whose subsets are the C class, cut short at the start and end of the experiment.

    A window is nine consecutive cycles on one site, or the sites around one data qubit over a
    span of two cycles.
    """
    geometry = template.geometry
    if geometry is None:
        raise InputError(
            f"{template.source}: the C class needs detector coordinates (x, y, t). Add them, or use other signatures."
        )
    groups = [([site], _CYCLES_ON_ONE_SITE - 1) for site in range(geometry.num_sites)]
    groups += [(sites, _SPAN_AROUND_DATA_QUBIT) for sites in geometry.neighbourhoods(template.table.signatures)]
    windows = []
    for sites, span in groups:
        detectors = np.concatenate([geometry.by_site[site] for site in sites])
        detectors = detectors[np.argsort(geometry.tick[detectors], kind="stable")]
        ticks = geometry.tick[detectors]
        stop_by_start = np.searchsorted(ticks, ticks + span * TICKS_PER_CYCLE, "right")
        stops, starts = np.unique(stop_by_start, return_index=True)  # The longest window with each end.
        windows += [detectors[start:stop].tolist() for start, stop in zip(starts, stops)]
    return sig.from_tuples(windows)


def probes(template: Template) -> Rows:
    """Pairs on one site, three cycles apart, that no error of the template joins.

    They are counted beside the signatures. Leakage and drift correlate them, and nothing else should.
    """
    geometry = template.geometry
    if geometry is None:
        return np.zeros((0, 2), np.int32)
    separation = _PROBE_CYCLES * TICKS_PER_CYCLE
    later = geometry.detector_at(geometry.site, geometry.tick + separation)
    earlier = np.flatnonzero(later >= 0)
    pairs = np.sort(np.column_stack([earlier, later[earlier]]), axis=1)

    start, stop = geometry.span(template.table.signatures)
    _, joined = sig.pairs_within(template.table.signatures[stop - start >= separation])
    return pairs[sig.find(sig.keys(joined), sig.keys(pairs)) < 0]


# --- The memory that a fit will take, estimated before its plan is built.
#
# The peak comes either while the counts of all subsets are held, or afterwards in the regularized fit, which holds
# several copies of each signature's noise. The bytes for each item are measured: `benchmarks/heavy.py` checks them.


_PER_DETECTOR_OF_ROW = 8  # The plan has two int32 for each place in a subset's row.
_PER_TERM = 4
_PER_SUBSET_COUNTED = 210  # Its counts, and the formula's arrays.
_COUNTS_OF_SUBSET = 136
_PER_SUBSET_WITHOUT_DRIFT = {"drift_block": 330, "remove_drift": 450}  # Further: its noise, and a second count.
_PER_SUBSET_SOLVED = 60
_PER_SIGNATURE_SOLVED = 1700
_PER_SIGNATURE_REGULARIZED = 4600
_PER_NEW_SIGNATURE_REGULARIZED = 2400
_DIAGNOSIS_AND_PAGE = 110e6
_WORTH_CHECKING = 100e6  # A smaller fit takes less than the libraries that it loads.

_SAMPLED_TERMS = 1 << 17  # This gives the number of subsets to about 1%.
_SUBSETS_AT_ONCE = 1 << 20
_CERTAINLY_OVER = 1.1  # Nearer to the limit, the exact number decides.
_MOST_TERMS = 25 * MAX_SUBSETS  # They take far less memory than a subset.


@dataclass(frozen=True)
class Work:
    """What a plan is for, beyond counting and the formula.

    Attributes:
        counted: Whether its counts are in memory.
        drift_option: The argument of `fit` that asks to remove drift, if any does.
    """

    regularized: bool = False
    counted: bool = False
    drift_option: str | None = None


FORMULA_ALONE = Work()


def _terms(rows: Rows) -> int:
    return int(np.sum(2 ** sig.weights(rows) - 1))


def count_subsets(rows: Rows) -> Ints:
    """About how many distinct non-empty subsets of each weight these sets have, found in a few megabytes.

    A subset has the same random key in each set that contains it. So the distinct keys in the lowest 1/n of their
    range are 1/n of all.
    """
    weight = sig.weights(rows)
    thinning = 1 + _terms(rows) // _SAMPLED_TERMS
    highest = np.uint64((2**64 - 1) // thinning)
    sampled_keys = [np.zeros(0, np.uint64)]
    sampled_weights = [np.zeros(0, np.uint8)]
    for size in np.unique(weight).tolist():
        members = sig.member_keys(rows[weight == size, :size])
        at_once = max(1, _SUBSETS_AT_ONCE >> size)
        for start in range(0, len(members), at_once):
            batch = members[start : start + at_once]
            keys = np.zeros((1, len(batch)), np.uint64)  # The bits of a row's index say which members it has.
            for member in batch.T:
                keys = np.concatenate([keys, keys ^ member])
            sampled = np.flatnonzero((keys <= highest) & (keys > 0))
            sampled_keys.append(keys.ravel()[sampled])
            sampled_weights.append(np.bitwise_count(sampled // len(batch)))
    distinct = sig.group(np.concatenate(sampled_keys)).first
    return thinning * np.bincount(np.concatenate(sampled_weights)[distinct], minlength=1)


@dataclass(frozen=True)
class Size:
    """A plan's size.

    Attributes:
        signatures: Their number, of which the template has `known`.
        subsets: The number of distinct ones.
        terms: The number of pairs of a signature and a subset of it.
        heaviest: The largest weight.
    """

    signatures: int
    known: int
    subsets: int
    terms: int
    heaviest: int

    @staticmethod
    def of(template: Template, rows: Rows, all_subsets_of: Rows | None = None) -> Size:
        """That of the plan for the signatures `rows`, and for every subset of some of them as a signature too."""
        heaviest = int(sig.weights(rows).max(initial=1))
        check_count(template.source, "detectors in one signature", heaviest, MAX_WEIGHT, TOO_HEAVY)
        signatures = len(rows)
        terms = _terms(rows)
        check_count(template.source, "terms", terms, _MOST_TERMS, TOO_HEAVY)
        if all_subsets_of is not None:
            by_weight = count_subsets(all_subsets_of)
            signatures += int(by_weight.sum())
            terms += int(by_weight @ 2 ** np.arange(len(by_weight)))
            check_count(template.source, "terms", terms, _MOST_TERMS, "Estimate fewer signatures.")
        known = min(len(template.table.signatures), signatures)
        return Size(signatures, known, int(count_subsets(rows).sum()), terms, heaviest)

    def further_bytes(self, work: Work) -> float:
        """The peak of the fit with its diagnosis, above what is held before it."""
        counting = _PER_SUBSET_COUNTED * self.subsets + _PER_SIGNATURE_SOLVED * self.signatures
        if work.drift_option:
            counting += _PER_SUBSET_WITHOUT_DRIFT[work.drift_option] * self.subsets
        fitting = _DIAGNOSIS_AND_PAGE + _PER_SUBSET_SOLVED * self.subsets
        if work.regularized:
            fitting += _PER_SIGNATURE_REGULARIZED * self.known
            fitting += _PER_NEW_SIGNATURE_REGULARIZED * (self.signatures - self.known)
        else:
            fitting += _PER_SIGNATURE_SOLVED * self.signatures
        if work.counted:
            return max(counting - _COUNTS_OF_SUBSET * self.subsets, fitting)
        rows = _PER_DETECTOR_OF_ROW * self.heaviest * self.subsets
        return rows + _PER_TERM * self.terms + max(counting, fitting)

    def check(self, source: str, work: Work) -> None:
        """Refuses a fit that there is no room for."""
        needed = self.further_bytes(work)
        if needed < _DIAGNOSIS_AND_PAGE + _WORTH_CHECKING:
            return
        cures = ["fit fewer rounds"]
        if self.signatures > 2 * self.known > 0:
            cures.append(f"use {option('signatures', 'template')}")
        elif self.heaviest > 4:
            cures.append("leave the heaviest errors out of the template")
        if work.drift_option:
            cures.append(f"do without {option(work.drift_option)}")
        if self.further_bytes(replace(work, regularized=False)) < needed * 2 / 3:
            cures.append(f"use {option('method', 'formula')}")
        fit = f"{source}: the fit of its signatures on up to {self.heaviest} detectors"
        check_room(needed, fit, ", or ".join(cures))


def check_size(template: Template, rows: Rows, work: Work, all_subsets_of: Rows | None = None) -> None:
    """Refuses a plan that is too large for any machine, or for this one. `Size.of` explains the arguments."""
    if all_subsets_of is None and rows.shape[1] <= MAX_WEIGHT and _terms(rows) < _SAMPLED_TERMS // 4:
        return  # It would take under 100 MB, even if no two signatures shared a subset.
    size = Size.of(template, rows, all_subsets_of)
    if size.subsets > _CERTAINLY_OVER * MAX_SUBSETS:
        check_count(template.source, "subsets of signatures", size.subsets, MAX_SUBSETS, TOO_HEAVY)
    size.check(template.source, work)


# --- What depends on the signatures alone: which moments to count, and how to combine them.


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

_TERMS_AT_ONCE = 1 << 22  # A set's noise counts as two terms for each subsample, which take as much memory.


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
            return Plan._with_windows(template, correlated_windows(template), work)
        if choice == Family.PAIRS:
            return Plan.of_rows(template, pair_signatures(template), Family.PAIRS, work)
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
        subsets = Subsets.of(sig.union(rows, singles, probes(template)), template.source)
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
            return edge_marginals(self.template)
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
        """The subsets that are probes for leakage: see `probes`."""
        pairs = np.flatnonzero(self.weight == 2)
        found = sig.find(sig.keys(self.subsets.rows[pairs]), sig.keys(probes(self.template)))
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
        batch = np.cumsum(2**weight + 2 * SUBSAMPLES) // _TERMS_AT_ONCE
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
