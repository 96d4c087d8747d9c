"""`demfit decode`."""

from pathlib import Path

import numpy as np

from demfit.decoding.decoder import Decoder
from demfit.jobs.inputs import Inputs
from demfit.model.template import Template
from demfit.shots import streams
from demfit.shots.files import FORMATS, format_of, write_shots
from demfit.shots.layout import Layout
from demfit.support.arrays import Bools
from demfit.support.errors import InputError
from demfit.support.reading import extension


def _actual_flips(inputs: Inputs, obs: list[Path], template: Template) -> Bools | None:
    """The true observable flips, from --obs, from the raw measurements, or from after the detectors."""
    count, keep = template.num_observables, inputs.beside(inputs.keep)
    if source := inputs.beside(obs) or (inputs.measurements and inputs.shots()):
        return streams.read_all(streams.selected(streams.chunks(source, Layout(count, "observables")), keep), count)
    if not inputs.appended_observables or (inputs.format or extension(inputs.dets[0])) == "dets":
        return None
    size = template.num_detectors + count
    both = streams.selected(streams.chunks(inputs.beside(inputs.dets) or [], Layout(size)), keep)
    return np.concatenate([streams.read_all([packed], size)[:, -count:] for packed in both])


def run_decode(
    inputs: Inputs, obs: list[Path], out: Path, *, decoder: str, gamma: float | None, out_format: str | None
) -> list[str]:
    shots, template = inputs.shots(), inputs.template()
    out_format = format_of(out, out_format or (None if extension(out) in FORMATS else inputs.format), "--out-format")
    machine = Decoder(template, decoder, gamma=gamma)
    if not template.num_observables:
        raise InputError(
            f"{template.source}: it has no observables, so there is nothing to predict. Use another model."
        )
    actual = _actual_flips(inputs, obs, template)
    predicted = machine.decode(shots, keep=inputs.beside(inputs.keep))
    if actual is not None and len(actual) != len(predicted):
        raise InputError(
            f"{', '.join(map(str, obs))}: expected {len(predicted)} shots, as in {streams.describe(shots)}, but found "
            f"{len(actual)}. Use files from the same run."
        )
    write_shots(out, predicted, out_format, observables=True)
    lines = [f"Decoded {len(predicted)} shots with {decoder}, and wrote the predicted flips to {out}"]
    if actual is not None:
        errors = int((predicted != actual).any(axis=1).sum())
        lines.append(f"Logical errors: {errors} of {len(actual)} shots ({errors / max(len(actual), 1):.3%})")
    return lines
