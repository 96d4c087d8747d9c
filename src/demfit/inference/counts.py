"""Running counts: all that a fit needs of the shots, to add to, merge, save and fit later."""

from __future__ import annotations

import zipfile
import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import stim

from demfit.circuits.template import Template, TemplateLike
from demfit.circuits.text import circuit_text
from demfit.dem import signatures as sig
from demfit.inference.estimate import DEFAULT_METHOD, Estimate, estimate
from demfit.moments import moments
from demfit.moments.counting import Tally, count, detector_chunks, no_shots
from demfit.moments.plan import Plan, SignatureChoice
from demfit.shots.streams import Shots
from demfit.shots.transposed import LANES
from demfit.support.errors import InputError, first_lines
from demfit.support.reading import PathLike, open_bytes
from demfit.support.writing import staged_file

FORMAT_VERSION = 1


class Counts:
    """Parity counts of shots. However the shots are divided, the estimate is that of one pass.

    >>> model = stim.DetectorErrorModel("error(0.1) D0")
    >>> counts = Counts(model)
    >>> counts.add([[1], [0], [0]])
    >>> counts.add([[0], [0]])
    >>> counts.num_shots, counts.fit().p_raw.round(6).tolist()
    (5, [0.2])
    """

    def __init__(self, circuit_or_dem: TemplateLike, *, signatures: SignatureChoice = "template") -> None:
        self._start(Plan.of(Template.load(circuit_or_dem), signatures))

    def _start(self, plan: Plan) -> None:
        self._plan = plan
        self._tally = Tally(plan.subsets.rows)

    @property
    def num_shots(self) -> int:
        return self._tally.shots

    def add(self, shots: Shots, *, bit_packed: bool = False, keep: Shots | None = None) -> None:
        """Takes shots as `fit` does. If they turn out to be bad, none of them are added."""
        added = count(self._plan.subsets.rows, detector_chunks(self._plan.template, shots, bit_packed, keep))
        self._tally.extend(added.odd, added.shots)

    def merge(self, other: Counts) -> None:
        """Adds the shots of `other`, as if they came after these."""
        ours, theirs = self._plan, other._plan
        if ours.template is not theirs.template and not ours.template.is_same(theirs.template):
            raise InputError("These counts are from another template. Merge only counts of one circuit or model.")
        if len(ours) != len(theirs) or sig.find(sig.keys(theirs.signatures), sig.keys(ours.signatures)).min() < 0:
            raise InputError("These counts are for other signatures. Count all shots with the same --signatures.")
        index = sig.find(sig.keys(theirs.subsets.rows), sig.keys(ours.subsets.rows))
        self._tally.extend(other._tally.odd[index], other.num_shots)

    def fit(self, *, method: str = DEFAULT_METHOD, pool: str = "cycles") -> Estimate:
        """The estimate from the shots so far. More can be added afterwards."""
        if not self._tally.shots:
            raise no_shots()
        return estimate(self._plan, moments.from_tally(self._tally), method=method, pool=pool)

    def save(self, path: PathLike) -> None:
        """Writes an .npz archive that includes the template. docs/formats.md describes it."""
        plan, template = self._plan, self._plan.template
        text = str(template.dem) if template.circuit is None else circuit_text(template.circuit)
        arrays: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "template_kind": "dem" if template.circuit is None else "guessed" if template.guessed else "circuit",
            "template": np.frombuffer(text.encode(), np.uint8),
            "family": plan.family,
            "num_signatures": len(plan),
            "num_shots": self._tally.shots,
            "subsets": plan.subsets.rows,
            "odd": self._tally.odd.astype(np.min_scalar_type(self._tally.shots // LANES + 1)),
        }
        with staged_file(path) as stage, stage.open("wb") as stream:
            np.savez_compressed(stream, **arrays)

    @staticmethod
    def load(path: PathLike, circuit_or_dem: TemplateLike | None = None) -> Counts:
        """Reads a saved file. If a template is given, it must be the one that was counted with."""
        given = None if circuit_or_dem is None else Template.load(circuit_or_dem)
        try:
            with open_bytes(path) as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
                return Counts._from_archive(archive, path, given)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, IndexError, zipfile.BadZipFile, zlib.error) as error:
            cause = first_lines(error, 1)
            raise InputError(f"{path}: not a whole counts file ({cause}). Write it with `demfit count`.") from None

    @staticmethod
    def _from_archive(archive: Any, path: PathLike, given: Template | None) -> Counts:
        if (version := int(archive["format_version"])) != FORMAT_VERSION:
            raise InputError(
                f"{path}: format_version is {version}, and this demfit reads {FORMAT_VERSION}. Upgrade demfit."
            )
        kind, text = str(archive["template_kind"]), archive["template"].tobytes().decode()
        stored = stim.DetectorErrorModel(text) if kind == "dem" else stim.Circuit(text)
        # Inserted noise is no part of what was counted, so it is inserted afresh.
        template = Template.load(stored.without_noise() if kind == "guessed" else stored)
        if given is not None and not given.is_same(template):
            raise InputError(
                f"{path}: these counts are from another template than {given.source}. Count the shots again."
            )
        template = given or replace(template, source=str(path))
        subsets, odd, shots = archive["subsets"], archive["odd"].astype(np.int64), int(archive["num_shots"])
        if odd.shape != (len(subsets), LANES) or odd.min() < 0 or np.any(odd > moments.lane_sizes(shots)):
            raise ValueError("its counts don't fit its number of shots")
        # The file says what each row counts, so it does not depend on the order of any plan.
        family, rows = str(archive["family"]), subsets[: int(archive["num_signatures"])]
        choice = sig.to_tuples(rows) if family == "given" else family
        plan = Plan.of(template, choice)
        index = sig.find(sig.keys(subsets), sig.keys(plan.subsets.rows))
        if index.min() < 0 and kind == "guessed":  # They were counted for other inserted noise, which then stays.
            plan = Plan.of(replace(Template.load(stored), source=str(path), guessed=True), choice)
            index = sig.find(sig.keys(subsets), sig.keys(plan.subsets.rows))
        if index.min() < 0:
            raise ValueError("it lacks some of the template's moments")
        counts = Counts.__new__(Counts)
        counts._start(plan)
        counts._tally.extend(odd[index], shots)
        return counts


def plan_of(counts: Counts) -> Plan:
    """The template and signatures that were counted, for the rest of the library."""
    return counts._plan
