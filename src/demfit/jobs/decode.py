"""`demfit decode`."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import stim

from demfit.circuits.template import Template
from demfit.decoding import registry
from demfit.decoding.decoder import Decoder, gamma_model
from demfit.evaluation.scores import failures
from demfit.jobs.inputs import Inputs
from demfit.shots import streams
from demfit.shots.files import FORMATS, ShotFile, appended_chunks, format_of
from demfit.shots.layout import Layout
from demfit.shots.writers import check_uncompressed, write_shots
from demfit.support.arrays import Bools, Floats
from demfit.support.errors import InputError
from demfit.support.reading import extension
from demfit.support.writing import check_apart, check_writable, staged_file


def _actual_flips(inputs: Inputs, obs: list[Path], template: Template) -> Bools | None:
    """The true observable flips, from --obs, from the raw measurements, or from after the detectors."""
    count = template.num_observables
    if obs:
        flips = streams.chunks(inputs.beside(obs) or [], Layout(count, "observables"))
    elif inputs.measurements:
        flips = streams.chunks(inputs.shots(), Layout(count, "observables"))
    elif inputs.appended_observables:
        layout = Layout(template.num_detectors, observables=count)
        files = [ShotFile(path, format=inputs.format) for path in inputs.dets]
        flips = (packed for file in files for packed in appended_chunks(file, layout))
    else:
        return None
    return streams.read_all(streams.selected(flips, inputs.beside(inputs.keep)), count)


@dataclass(frozen=True)
class DecoderSettings:
    """The options as they were given. `trained` is the file of a trained decoder."""

    name: str | None
    gamma: float | None
    iterate: bool
    trained: Path | None = None


def _decoder(
    template: Template, settings: DecoderSettings, *, export: bool
) -> tuple[Decoder, stim.DetectorErrorModel | None]:
    """(The decoder, its model for PyMatching if that is wanted)."""
    if settings.trained is None:
        name = "correlated" if export else settings.name or registry.DEFAULT_DECODER
        machine = Decoder(template, name, gamma=settings.gamma, iterate=settings.iterate)
        return machine, gamma_model(template, machine.gamma) if export else None

    from demfit.training.trained import Trained

    trained = Trained.load(settings.trained)
    if settings.name not in (None, trained.name):
        raise InputError(f"{settings.trained}: it holds the {trained.name!r} decoder. Drop --decoder.")
    if settings.gamma is not None or settings.iterate:
        raise InputError(f"{settings.trained}: a trained decoder has weights of its own. Drop --gamma and --iterate.")
    exported = trained.matching_model(template) if export else None
    return trained.decoder(template), exported


def _check_outputs(outputs: list[Path | None], inputs: list[Path | str | None]) -> None:
    check_apart(outputs, inputs)
    for path in filter(None, outputs):
        check_writable(path)


def _write_probabilities(stream: BinaryIO, p_wrong: Floats, name: Path) -> None:
    if extension(name) == "npy":
        np.save(stream, p_wrong)
    else:
        np.savetxt(stream, p_wrong, fmt="%.7g")  # The trellis works in float32, which has seven digits.


def run_decode(
    inputs: Inputs,
    obs: list[Path],
    settings: DecoderSettings,
    out: Path,
    out_format: str | None,
    export: Path | None,
    probabilities: Path | None = None,
) -> list[str]:
    if export and settings.name not in (None, registry.DEFAULT_DECODER, *registry.exporting()):
        raise InputError("--export-model is for the 'correlated' decoder. Drop it, or drop --decoder.")
    _check_outputs([out, export, probabilities], [*inputs.paths, *obs, settings.trained])
    shots = inputs.shots()
    template = inputs.template()
    if not out_format and extension(out) not in FORMATS:
        out_format = inputs.format
    out_format = format_of(out, out_format, flag="--out-format")
    for path in filter(None, (out, probabilities)):
        check_uncompressed(path)
    machine, exported = _decoder(template, settings, export=export is not None)
    if not template.num_observables:
        raise InputError(
            f"{template.source}: it has no observables, so there is nothing to predict. Use another model."
        )
    actual = _actual_flips(inputs, obs, template)
    p_wrong: Floats = np.zeros(0)
    if probabilities:
        predictions = machine.decode_with_probabilities(shots, keep=inputs.beside(inputs.keep))
        predicted = predictions.flips
        p_wrong = predictions.p_wrong
    else:
        predicted = machine.decode(shots, keep=inputs.beside(inputs.keep))
    if not len(predicted):
        raise InputError(
            f"{streams.describe(inputs.keep)}: the mask keeps no shot. A 1 keeps a shot, and a 0 drops it."
        )
    if actual is not None and len(actual) != len(predicted):
        raise InputError(
            f"{', '.join(map(str, obs))}: expected {len(predicted)} shots, as in {streams.describe(shots)}, but found "
            f"{len(actual)}. Use files from the same run."
        )
    with ExitStack() as outputs:  # The probabilities take their place only once the flips have.
        if probabilities:
            with outputs.enter_context(staged_file(probabilities)).open("wb") as stream:
                _write_probabilities(stream, p_wrong, probabilities)
        write_shots(out, predicted, out_format, observables=True)
    used = f"{machine.name} from {settings.trained}" if settings.trained else machine.name
    lines = [f"Decoded {len(predicted)} shots with {used}, and wrote the predicted flips to {out}"]
    if machine.method != machine.name:
        lines.append(f"Method: {machine.method}")
    if probabilities:
        lines.append(
            f"Wrote each one's probability of being wrong to {probabilities}. Expected errors: {p_wrong.sum():.1f}"
        )
    if export:
        with staged_file(export) as stage:
            stage.write_text(f"{exported}\n", encoding="utf-8")
        lines.append(f"Wrote the model for PyMatching's correlated mode to {export}")
    if actual is not None:
        errors = int(failures(predicted, actual).sum())
        lines.append(f"Logical errors: {errors} of {len(actual)} shots ({errors / len(actual):.3%})")
    return lines
