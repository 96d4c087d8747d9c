"""Running counts: all that a fit needs of the shots, to add to, merge, save and fit later."""

from __future__ import annotations

from dataclasses import replace
from enum import StrEnum
from typing import Any

import numpy as np
import stim

from demfit.circuits.operations import circuit_text
from demfit.circuits.template import Template, TemplateLike
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.inference.estimate import DEFAULT_METHOD, Estimate, estimate
from demfit.moments import moments
from demfit.moments.counting import SUBSAMPLES, Tally, batches, count, no_shots
from demfit.moments.moments import subsample_sizes
from demfit.moments.plan import Family, Plan, SignatureChoice, Size, Work
from demfit.shots.experiment import Shots
from demfit.shots.order import mixed_if_unordered
from demfit.shots.streams import detector_chunks
from demfit.support.archives import open_own_archive, write_archive
from demfit.support.arrays import Ints
from demfit.support.errors import InputError, option
from demfit.support.plugins import name_of, names_code
from demfit.support.reading import PathLike

# --- The file that holds counts: an .npz archive with the template in it.
#
# format_version, num_shots    Integers
# template, template_kind      The template's text as bytes; "circuit", "dem", or "guessed" for inserted noise
# family, num_signatures       The choice of signatures, and their number. They are the first rows of `subsets`.
# subsets                      A row of detectors for each moment, padded with -1
# odd                          For each row and each of 64 subsamples, the shots of odd parity. Shot i is in subsample i
# mod 64.


COUNTS_ARRAY = "odd"  # No other archive of ours has it.


class _TemplateKind(StrEnum):
    DEM = "dem"
    CIRCUIT = "circuit"
    GUESSED = "guessed"  # A circuit that had no noise, stored with the noise that was inserted.


def write_counts(path: PathLike, plan: Plan, tally: Tally) -> None:
    """Writes the file whole or not at all."""
    template = plan.template
    if template.circuit is None:
        kind = _TemplateKind.DEM
        text = str(template.dem)
    else:
        kind = _TemplateKind.GUESSED if template.guessed else _TemplateKind.CIRCUIT
        text = circuit_text(template.circuit)
    largest_count = tally.shots // SUBSAMPLES + 1
    odd = np.empty((len(tally), SUBSAMPLES), np.min_scalar_type(largest_count))
    for sets in batches(len(tally)):
        odd[sets] = tally[sets]
    arrays: dict[str, Any] = {
        "template_kind": kind.value,
        "template": np.frombuffer(text.encode(), np.uint8),
        "family": plan.family.value,
        "num_signatures": len(plan),
        "num_shots": tally.shots,
        "subsets": plan.subsets.rows,
        "odd": odd,
    }
    write_archive(path, arrays, COUNTS_ARRAY)


def read_counts(path: PathLike, given: Template | None) -> tuple[Plan, Tally]:
    """Reads a file. A `given` template must be the one that was counted with."""
    with open_own_archive(path, "counts file", "Write it with `demfit count`.") as archive:
        return _from_archive(archive, path, given)


def _stored_rows(plan: Plan, subsets: Rows) -> Ints:
    """The file's row for each of the plan's subsets, or -1. So a file does not depend on the order of any plan."""
    return sig.find(sig.keys(subsets), sig.keys(plan.subsets.rows))


def _from_archive(archive: Any, path: PathLike, given: Template | None) -> tuple[Plan, Tally]:
    kind = _TemplateKind(str(archive["template_kind"]))
    text = archive["template"].tobytes().decode()
    stored = stim.DetectorErrorModel(text) if kind == _TemplateKind.DEM else stim.Circuit(text)
    # Inserted noise is no part of what was counted, so it is inserted afresh.
    template = Template.load(stored.without_noise() if kind == _TemplateKind.GUESSED else stored)
    if given is not None and not given.is_same(template):
        raise InputError(f"{path}: these counts are from another template than {given.source}. Count the shots again.")
    template = given or replace(template, source=str(path))

    subsets = archive["subsets"]
    choice: SignatureChoice = str(archive["family"])
    if choice == Family.GIVEN:
        choice = sig.to_tuples(subsets[: int(archive["num_signatures"])])
    plan = Plan.of(template, choice)
    rows = _stored_rows(plan, subsets)
    if rows.min() < 0 and kind == _TemplateKind.GUESSED:  # They were counted for other inserted noise, which stays.
        plan = Plan.of(replace(Template.load(stored), source=str(path), guessed=True), choice)
        rows = _stored_rows(plan, subsets)
    if rows.min() < 0:
        raise ValueError("it lacks some of the template's moments")

    num_stored = len(subsets)
    del subsets  # The counts need the room.
    odd = archive["odd"]
    shots = int(archive["num_shots"])
    if odd.shape != (num_stored, SUBSAMPLES) or odd.min() < 0 or np.any(odd.max(axis=0) > subsample_sizes(shots)):
        raise ValueError("its counts don't fit its number of shots")
    tally = Tally(plan.subsets.rows)
    tally.extend(odd, shots, rows)
    return plan, tally


# --- Running counts: all that a fit needs of the shots, to add to, merge, save and fit later.


class Counts:
    """Parity counts of shots. However the shots are divided, the estimate is that of one pass.

    Args:
        circuit_or_dem: The template: a stim circuit or error model, or the path of one.
        signatures: "template", "pairs", "correlated", or a list of detector sets.

    >>> import stim
    >>> model = stim.DetectorErrorModel("error(0.1) D0")
    >>> counts = Counts(model)
    >>> counts.add([[1], [0], [0]])
    >>> counts.add([[0], [0]])
    >>> counts.num_shots, counts.fit().p_raw.round(6).tolist()
    (5, [0.2])
    """

    def __init__(self, circuit_or_dem: TemplateLike, *, signatures: SignatureChoice = "template") -> None:
        self._plan = Plan.of(Template.load(circuit_or_dem), signatures)
        self._tally = Tally(self._plan.subsets.rows)

    def __repr__(self) -> str:
        return f"<Counts of {self.num_shots:,} shots, for {len(self._plan):,} signatures>"

    @property
    def num_shots(self) -> int:
        """The number of shots counted so far."""
        return self._tally.shots

    def add(self, shots: Shots, *, bit_packed: bool = False, keep: Shots | None = None) -> None:
        """Counts more shots. If they turn out to be bad, none of them are added.

        Args:
            shots: An array of shape (shots, detectors), or anything else that `fit` takes.
            bit_packed: Whether arrays are uint8 of shape (shots, ceil(detectors / 8)), as from stim.
            keep: A post-selection mask, with one bit per shot. Shots with a 1 are used.
        """
        stream = mixed_if_unordered(detector_chunks(self._plan.template, shots, bit_packed, keep))
        added = count(self._plan.subsets.rows, stream)
        if self.num_shots:
            self._tally.extend(added, added.shots)
        else:
            self._tally = added

    def merge(self, other: Counts) -> None:
        """Adds other counts, as if their shots came after these.

        Args:
            other: Counts of the same template and signatures. They are left as they are.
        """
        ours = self._plan
        theirs = other._plan
        if not ours.template.is_same(theirs.template):
            raise InputError("These counts are from another template. Merge only counts of one circuit or model.")
        if not np.array_equal(np.sort(sig.keys(ours.signatures)), np.sort(sig.keys(theirs.signatures))):
            raise InputError(
                f"These counts are for other signatures. Give the same {option('signatures')} for all shots."
            )
        their_row = sig.find(sig.keys(theirs.subsets.rows), sig.keys(ours.subsets.rows))
        self._tally.extend(other._tally, other.num_shots, their_row)

    def fit(self, *, method: str = DEFAULT_METHOD, pool: str = "cycles") -> Estimate:
        """Fits the shots so far. More can be added afterwards.

        Args:
            method: "regularized" or "formula", as for `demfit.fit`.
            pool: "cycles" averages signatures that differ by a shift in time; "none" does not.

        Returns:
            The estimate that `demfit.fit` gives for the same shots.
        """
        if not self.num_shots:
            raise no_shots()
        if callable(method) or names_code(method) or method == "likelihood":
            raise InputError(f"The estimator {name_of(method)} needs the single shots, which counts have lost.")
        plan = self._plan
        terms = len(plan.signature_lists.subsets)
        size = Size(len(plan), int(plan.in_template.sum()), len(plan.weight), terms, int(plan.weight.max()))
        size.check(plan.template.source, Work(regularized=method == "regularized", counted=True))
        return estimate(plan, moments.from_tally(self._tally), method=method, pool=pool)

    def save(self, path: PathLike) -> None:
        """Writes an .npz archive that includes the template.

        Args:
            path: The file to write, under exactly this name.
        """
        write_counts(path, self._plan, self._tally)

    @staticmethod
    def load(path: PathLike, circuit_or_dem: TemplateLike | None = None) -> Counts:
        """Reads saved counts.

        Args:
            path: A file from `save` or `demfit count`.
            circuit_or_dem: If given, it must be the template that was counted with.

        Returns:
            The counts, ready to add to, merge or fit.
        """
        given = None if circuit_or_dem is None else Template.load(circuit_or_dem)
        counts = Counts.__new__(Counts)
        counts._plan, counts._tally = read_counts(path, given)
        return counts


def plan_of(counts: Counts) -> Plan:
    """The template and signatures that were counted, for the rest of the library."""
    return counts._plan
