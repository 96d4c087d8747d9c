"""The file that holds counts: an .npz archive with the template in it.

format_version, num_shots    Integers
template, template_kind      The template's text as bytes; "circuit", "dem", or "guessed" for inserted noise
family, num_signatures       The choice of signatures, and their number. They are the first rows of `subsets`.
subsets                      A row of detectors for each moment, padded with -1
odd                          For each row and each of 64 lanes, the shots of odd parity. Shot i is in lane i mod 64.
"""

from dataclasses import replace
from enum import StrEnum
from typing import Any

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
from demfit.support.archives import open_own_archive, write_archive
from demfit.support.arrays import Ints
from demfit.support.errors import InputError
from demfit.support.reading import PathLike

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
    largest_count = tally.shots // LANES + 1
    odd = np.empty((len(tally), LANES), np.min_scalar_type(largest_count))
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
    if odd.shape != (num_stored, LANES) or odd.min() < 0 or np.any(odd.max(axis=0) > lane_sizes(shots)):
        raise ValueError("its counts don't fit its number of shots")
    tally = Tally(plan.subsets.rows)
    tally.extend(odd, shots, rows)
    return plan, tally
