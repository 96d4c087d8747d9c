"""The file that holds counts: an .npz archive with the template in it. docs/formats.md describes it."""

import zipfile
import zlib
from dataclasses import replace
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import stim

from demfit.circuits.template import Template
from demfit.circuits.text import circuit_text
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.moments.counting import Tally, batches
from demfit.moments.moments import lane_sizes
from demfit.moments.plan import Family, Plan, SignatureChoice
from demfit.shots.transposed import LANES
from demfit.support.arrays import Ints
from demfit.support.errors import InputError, first_lines
from demfit.support.reading import PathLike, open_bytes
from demfit.support.writing import staged_file

FORMAT_VERSION = 1


class _TemplateKind(StrEnum):
    DEM = "dem"
    CIRCUIT = "circuit"
    GUESSED = "guessed"  # A circuit that had no noise, stored with the noise that was inserted.


class Counted(NamedTuple):
    """A plan, and the tally of its subsets."""

    plan: Plan
    tally: Tally


def write_counts(path: PathLike, plan: Plan, tally: Tally) -> None:
    """Writes the file whole or not at all."""
    template = plan.template
    if template.circuit is None:
        kind = _TemplateKind.DEM
        text = str(template.dem)
    else:
        kind = _TemplateKind.GUESSED if template.guessed else _TemplateKind.CIRCUIT
        text = circuit_text(template.circuit)
    largest_count = tally.shots // LANES + 1
    odd = np.empty((len(tally), LANES), np.min_scalar_type(largest_count))
    for sets in batches(len(tally)):
        odd[sets] = tally[sets]
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "template_kind": kind.value,
        "template": np.frombuffer(text.encode(), np.uint8),
        "family": plan.family.value,
        "num_signatures": len(plan),
        "num_shots": tally.shots,
        "subsets": plan.subsets.rows,
        "odd": odd,
    }
    with staged_file(path) as stage, stage.open("wb") as stream:
        np.savez_compressed(stream, **arrays)


def read_counts(path: PathLike, given: Template | None) -> Counted:
    """Reads a file. A `given` template must be the one that was counted with."""
    try:
        with open_bytes(path) as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            return _from_archive(archive, path, given)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, zipfile.BadZipFile, zlib.error) as error:
        cause = first_lines(error, 1)
        raise InputError(f"{path}: not a whole counts file ({cause}). Write it with `demfit count`.") from None


def _stored_rows(plan: Plan, subsets: Rows) -> Ints:
    """The file's row for each of the plan's subsets, or -1. So a file does not depend on the order of any plan."""
    return sig.find(sig.keys(subsets), sig.keys(plan.subsets.rows))


def _from_archive(archive: Any, path: PathLike, given: Template | None) -> Counted:
    version = int(archive["format_version"])
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version is {version}, and this demfit reads {FORMAT_VERSION}. Upgrade demfit."
        )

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
    if odd.shape != (num_stored, LANES) or odd.min() < 0 or np.any(odd.max(axis=0) > lane_sizes(shots)):
        raise ValueError("its counts don't fit its number of shots")
    tally = Tally(plan.subsets.rows)
    tally.extend(odd, shots, rows)
    return Counted(plan, tally)
