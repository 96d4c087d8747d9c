"""`demfit decode`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import stim

from demfit.circuits.template import Template
from demfit.decoding import registry
from demfit.decoding.decoder import Decoder, flips_in_batches, gamma_model, predictions_in_batches
from demfit.decoding.predictions import Predictions
from demfit.jobs.inputs import Inputs
from demfit.shots import streams
from demfit.shots.files import FORMATS, ShotFile, appended_chunks, format_of
from demfit.shots.layout import Layout
from demfit.shots.writers import check_uncompressed, npy_writer, write_shots
from demfit.support.arrays import Floats, Packed, pack
from demfit.support.errors import InputError
from demfit.support.reading import extension
from demfit.support.writing import check_apart, check_writable, staged_file


def _actual_flips(inputs: Inputs, obs: list[Path], template: Template) -> Iterator[Packed] | None:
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
    return streams.selected(flips, inputs.beside(inputs.keep), of=streams.describe(obs, unnamed=""))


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


@contextmanager
def _probability_writer(path: Path) -> Iterator[Callable[[Floats], object]]:
    with staged_file(path) as stage, stage.open("wb") as stream:
        if extension(path) == "npy":
            with npy_writer(stream, np.zeros(0)) as append:
                yield append
        else:
            yield partial(np.savetxt, stream, fmt="%.7g")  # The trellis works in float32, which has seven digits.


@dataclass
class _Totals:
    """Sums over the shots that have passed so far."""

    shots: int = 0
    errors: int | None = None
    expected_errors: float = 0.0

    def noting_probabilities(
        self, batches: Iterable[Predictions], write: Callable[[Floats], object]
    ) -> Iterator[Packed]:
        for batch in batches:
            write(batch.p_wrong)
            self.expected_errors += float(batch.p_wrong.sum())
            yield pack(batch.flips)

    def counting_errors(self, predicted: Iterable[Packed], actual: Iterable[Packed], name: str) -> Iterator[Packed]:
        self.errors = 0
        for flips, true_flips in streams.side_by_side(predicted, actual, name):
            self.errors += int((flips != true_flips).any(axis=1).sum())
            yield flips

    def counting_shots(self, predicted: Iterable[Packed], mask_name: str) -> Iterator[Packed]:
        for flips in predicted:
            self.shots += len(flips)
            yield flips
        if not self.shots:
            raise InputError(f"{mask_name}: the mask keeps no shot. A 1 keeps a shot, and a 0 drops it.")


class _Outputs(NamedTuple):
    flips: Path
    format: str
    probabilities: Path | None


def _decode_into_files(
    machine: Decoder, template: Template, given: Inputs, obs: list[Path], outputs: _Outputs
) -> _Totals:
    """Holds one batch at a time. The true flips are a second stream, so whatever they share is read twice."""
    has_own_flips = not obs and bool(given.measurements or given.appended_observables)
    totals = _Totals()
    with ExitStack() as opened:  # The probabilities take their place only once the flips have.
        inputs = opened.enter_context(given.readable_twice(shots=has_own_flips, mask=has_own_flips or bool(obs)))
        keep = inputs.beside(inputs.keep)
        if outputs.probabilities:
            write = opened.enter_context(_probability_writer(outputs.probabilities))
            predicted = totals.noting_probabilities(predictions_in_batches(machine, inputs.shots(), False, keep), write)
        else:
            predicted = flips_in_batches(machine, inputs.shots(), False, keep)
        actual = _actual_flips(inputs, obs, template)
        if actual is not None:
            predicted = totals.counting_errors(predicted, actual, streams.describe(obs))
        predicted = totals.counting_shots(predicted, streams.describe(given.keep))
        write_shots(outputs.flips, predicted, template.num_observables, outputs.format, observables=True)
    return totals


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
    inputs.shots()  # Refuses a wrong choice of flags, before the model is read.
    template = inputs.template()
    if not out_format and extension(out) not in FORMATS:
        out_format = inputs.format
    out_format = format_of(out, out_format, flag="--out-format")
    for path in filter(None, (out, probabilities)):
        check_uncompressed(path)
    if probabilities and extension(probabilities) in FORMATS and extension(probabilities) not in ("npy", "csv"):
        raise InputError(f"{probabilities}: probabilities are written as text or as .npy. Use another extension.")
    machine, exported = _decoder(template, settings, export=export is not None)
    if not template.num_observables:
        raise InputError(
            f"{template.source}: it has no observables, so there is nothing to predict. Use another model."
        )
    totals = _decode_into_files(machine, template, inputs, obs, _Outputs(out, out_format, probabilities))
    used = f"{machine.name} from {settings.trained}" if settings.trained else machine.name
    lines = [f"Decoded {totals.shots} shots with {used}, and wrote the predicted flips to {out}"]
    if machine.method != machine.name:
        lines.append(f"Method: {machine.method}")
    if probabilities:
        expected = f"Expected errors: {totals.expected_errors:.1f}"
        lines.append(f"Wrote each one's probability of being wrong to {probabilities}. {expected}")
    if export:
        with staged_file(export) as stage:
            stage.write_text(f"{exported}\n", encoding="utf-8")
        lines.append(f"Wrote the model for PyMatching's correlated mode to {export}")
    if totals.errors is not None:
        lines.append(f"Logical errors: {totals.errors} of {totals.shots} shots ({totals.errors / totals.shots:.3%})")
    return lines
