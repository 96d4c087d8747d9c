"""Running counts: all that a fit needs of the shots, to add to, merge, save and fit later."""

from __future__ import annotations

import numpy as np

from demfit.circuits.template import Template, TemplateLike
from demfit.dem import signatures as sig
from demfit.inference.counts_file import read_counts, write_counts
from demfit.inference.estimate import DEFAULT_METHOD, Estimate, estimate
from demfit.moments import moments
from demfit.moments.counting import Tally, count, detector_chunks, no_shots
from demfit.moments.footprint import Size, Work
from demfit.moments.plan import Plan, SignatureChoice
from demfit.shots.experiment import Shots
from demfit.shots.order import mixed_if_unordered
from demfit.support.errors import InputError
from demfit.support.options import option
from demfit.support.reading import PathLike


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
