"""The memory that a fit will take, estimated before its plan is built.

The peak comes either while the counts of all subsets are held, or afterwards in the regularized fit, which holds
several copies of each signature's noise. The bytes for each item are measured: `benchmarks/heavy.py` checks them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from demfit.circuits.template import Template
from demfit.dem import limits
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.dem.subsets import TOO_HEAVY
from demfit.support.arrays import Ints
from demfit.support.machine import check_room
from demfit.support.options import option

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
_TERMS_AT_ONCE = 1 << 20
_CERTAINLY_OVER = 1.1  # Nearer to the limit, the exact number decides.
_MOST_TERMS = 25 * limits.MAX_SUBSETS  # They take far less memory than a subset.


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
        at_once = max(1, _TERMS_AT_ONCE >> size)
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
        limits.check_count(template.source, "detectors in one signature", heaviest, limits.MAX_WEIGHT, TOO_HEAVY)
        signatures = len(rows)
        terms = _terms(rows)
        limits.check_count(template.source, "terms", terms, _MOST_TERMS, TOO_HEAVY)
        if all_subsets_of is not None:
            by_weight = count_subsets(all_subsets_of)
            signatures += int(by_weight.sum())
            terms += int(by_weight @ 2 ** np.arange(len(by_weight)))
            limits.check_count(template.source, "terms", terms, _MOST_TERMS, "Estimate fewer signatures.")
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
    if all_subsets_of is None and rows.shape[1] <= limits.MAX_WEIGHT and _terms(rows) < _SAMPLED_TERMS // 4:
        return  # It would take under 100 MB, even if no two signatures shared a subset.
    size = Size.of(template, rows, all_subsets_of)
    if size.subsets > _CERTAINLY_OVER * limits.MAX_SUBSETS:
        limits.check_count(template.source, "subsets of signatures", size.subsets, limits.MAX_SUBSETS, TOO_HEAVY)
    size.check(template.source, work)
