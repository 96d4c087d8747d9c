"""The logical outcomes in a fit: reading them beside the detection events, and what they add to the estimate."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from demfit.circuits.template import Template
from demfit.inference.estimate import Estimate, details_of
from demfit.inference.fitted_model import Measured, new_signatures
from demfit.inference.logical_effects import from_outcomes
from demfit.shots import streams
from demfit.shots.experiment import Shots
from demfit.shots.layout import Layout
from demfit.support.arrays import Packed
from demfit.support.errors import InputError, Note, option


def detector_bytes(template: Template) -> int:
    """The bytes of a packed shot that hold its detection events."""
    return (template.num_detectors + 7) // 8


def check_has_observables(template: Template) -> None:
    if not template.num_observables:
        raise InputError(
            f"{template.source}: it has no observables, so the logical outcomes can't be read. Declare them, as "
            f"with the line `logical_observable L0` in a model, or drop {option('observables', flag='--obs')}."
        )


def joint_chunks(
    template: Template, shots: Shots, observables: Shots, bit_packed: bool, keep: Shots | None
) -> Iterator[Packed]:
    """The kept shots. Each has the bytes of its detection events, and then those of its observables."""
    layout = Layout(template.num_detectors, observables=template.num_observables)
    events = streams.chunks(shots, layout, bit_packed=bit_packed)
    flips = streams.chunks(observables, Layout(template.num_observables, "observables"), bit_packed=bit_packed)
    pairs = streams.side_by_side(events, flips, streams.describe(observables, unnamed="the observables"))
    return streams.rechunk(streams.selected((np.hstack(pair) for pair in pairs), keep), layout.chunk_shots)


def with_outcomes(estimate: Estimate, read_joint_chunks: Callable[[], Iterable[Packed]]) -> Estimate:
    """The estimate, with what the outcomes say of its new signatures. Each call of the function reads all shots."""
    details = details_of(estimate)
    plan = details.plan
    new = new_signatures(plan, estimate.p_fit, details.significant)
    if not new.any():
        return estimate
    effects = from_outcomes(plan, new, 8 * detector_bytes(plan.template), read_joint_chunks)
    is_known = effects.known.all(axis=1)
    text = f"The logical outcomes gave the observables of {is_known.sum():,} of {new.sum():,} new signatures."
    if effects.both.any():
        text += f" Errors with different observables share {effects.both.any(axis=1).sum():,}, and the likelier count."
    measured = Measured(np.flatnonzero(new), effects)
    return replace(estimate, notes=(*estimate.notes, Note(text)), _details=replace(details, measured=measured))
