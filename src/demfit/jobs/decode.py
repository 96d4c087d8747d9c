"""`demfit decode`."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import stim

from demfit.decoding import registry
from demfit.decoding.compiled import Predictions
from demfit.decoding.decoder import Decoder, flips_in_batches, gamma_model, predictions_in_batches, with_leaks
from demfit.decoding.trials import harm_of_flags
from demfit.jobs.simulate import is_like
from demfit.shots import streams
from demfit.shots.experiment import Experiment, Measurements, Shots, circuit_of, files_of, has_flips, template_of
from demfit.shots.files import FORMATS, ShotFile, format_of
from demfit.shots.flags import with_checked_flags, with_heralds, without_flags
from demfit.shots.folders import DATA_NAME, one_experiment
from demfit.shots.layout import Layout
from demfit.shots.named_files import NamedFiles
from demfit.shots.writers import npy_writer, write_shots
from demfit.support.arrays import Floats, Packed, pack
from demfit.support.errors import InputError
from demfit.support.plugins import from_lab
from demfit.support.reading import extension, open_bytes
from demfit.support.writing import check_apart, is_standard_output, output_file


@dataclass(frozen=True)
class DecoderSettings:
    """The options as they were given. `trained` is the file of a trained decoder."""

    name: str | None
    gamma: float | None
    iterate: bool
    trained: Path | None = None
    leaks: str | None = None
    no_flags: bool = False
    reading: dict[str, str] = field(default_factory=dict)


def _decoder(
    experiment: Experiment, settings: DecoderSettings, circuit: stim.Circuit | None, *, export: bool
) -> tuple[Decoder, stim.DetectorErrorModel | None]:
    """(The decoder, its model for PyMatching if that is wanted). `circuit` is for leakage flags and Y errors."""
    template = template_of(experiment)
    if settings.trained is None:
        name = "correlated" if export else settings.name or registry.DEFAULT_DECODER
        options: dict[str, Any] = {"gamma": settings.gamma, "iterate": settings.iterate, **settings.reading}
        needs_estimates = options.get("negative", "raise") != "raise"  # They are in the table beside the model's file.
        model = experiment.circuit if needs_estimates else template
        machine = Decoder(model, name, circuit=circuit, leaks=settings.leaks, **options)
        return machine, gamma_model(template, machine.gamma) if export else None

    trained = from_lab("training.trained:Trained").load(settings.trained)
    if settings.name not in (None, trained.name):
        raise InputError(f"{settings.trained}: it holds the {trained.name!r} decoder. Drop --decoder.")
    if settings.gamma is not None or settings.iterate:
        raise InputError(f"{settings.trained}: a trained decoder has weights of its own. Drop --gamma and --iterate.")
    registry.lookup(trained.name).chosen(settings.reading)
    exported = trained.matching_model(template) if export else None
    return with_leaks(trained.decoder(template), circuit, settings.leaks), exported


def _has_flips_in(file_format: str, observables: int, path: Path) -> bool:
    """Whether a file could hold earlier predictions."""
    stream = streams.chunks(ShotFile(path, format=file_format), Layout(observables, "observables"))
    return not DATA_NAME.match(path.name) and sum(map(len, stream)) > 0


def _has_probabilities(path: Path) -> bool:
    with open_bytes(path) as stream:
        start = stream.read(128)
    return b"'<f8'" in start if extension(path) == "npy" else bool(re.fullmatch(rb"([\d.e-]+\n)+[\d.e-]*", start))


@contextmanager
def _probability_writer(path: Path) -> Iterator[Callable[[Floats], object]]:
    with output_file(path, _has_probabilities) as stage, stage.open("wb") as stream:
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


class Outputs(NamedTuple):
    """The options of the same names."""

    out: Path
    out_format: str | None
    export_model: Path | None
    probabilities: Path | None


def _helpful_flags(experiment: Experiment, machine: Decoder) -> Shots | None:
    """Its flags, unless they don't belong to its shots, or harm this decoder. A warning then says so."""
    checked = with_checked_flags(experiment)
    if checked.flags is not None and (harm := harm_of_flags(machine, checked)):
        checked = without_flags(checked, harm)
    return checked.flags


def _decode(experiment: Experiment, settings: DecoderSettings, outputs: Outputs, *, named_flags: bool) -> list[str]:
    """Holds one batch at a time. The true flips are a second stream, so whatever they share is read twice."""
    out, out_format, export, probabilities = outputs
    out_format = format_of(out, out_format, flag="--out-format")
    check_apart([out, export, probabilities], [*files_of(experiment), settings.trained])
    if settings.trained is None and export is None:  # Those models are for the circuit's own detectors.
        experiment = with_heralds(experiment)
    template = template_of(experiment)
    flags = None if settings.no_flags else experiment.flags
    if settings.leaks and flags is None:
        raise InputError("--leaks says how to read leakage flags, and there are none. Pass --flags FILE, or drop it.")
    circuit = circuit_of(experiment) if isinstance(flags, Measurements) else None
    machine, exported = _decoder(experiment, settings, circuit, export=export is not None)
    can_read = machine.reads_flags and (circuit or template.circuit) is not None
    leaves_flags = flags is not None and not (can_read or named_flags or settings.leaks)
    if leaves_flags:
        flags = None
    elif flags is not None and can_read:
        flags = _helpful_flags(experiment, machine)
    count = template.num_observables
    if not count:
        raise InputError(
            f"{template.source}: it has no observables, so there is nothing to predict. Use another model."
        )

    totals = _Totals()
    with ExitStack() as opened:  # The other files take their place only once the flips have.
        if export:
            stage = opened.enter_context(output_file(export, partial(is_like, exported)))
            stage.write_text(f"{exported}\n", encoding="utf-8")
        if probabilities:
            batches = predictions_in_batches(machine, experiment.shots, False, experiment.keep, flags)
            predicted = totals.noting_probabilities(batches, opened.enter_context(_probability_writer(probabilities)))
        else:
            predicted = flips_in_batches(machine, experiment.shots, False, experiment.keep, flags)
        if has_flips(experiment):
            actual = streams.flip_chunks(experiment)
            predicted = totals.counting_errors(predicted, actual, streams.describe(experiment.flips))
        predicted = totals.counting_shots(predicted, streams.describe(experiment.keep))
        stage = opened.enter_context(output_file(out, partial(_has_flips_in, out_format, count)))
        write_shots(stage, predicted, count, out_format, observables=True)

    used = f"{machine.name} from {settings.trained}" if settings.trained else machine.name
    lines = [f"Decoded {totals.shots} shots with {used}, and wrote the predicted flips to {out}"]
    if machine.method != machine.name:
        lines.append(f"Method: {machine.method}")
    if flags is not None:
        lines.append(f"Leakage flags: {streams.describe(flags)}, with {settings.leaks or 'a plain leak model'}")
    if leaves_flags:
        reason = "they need the circuit" if machine.reads_flags else "this decoder takes none"
        lines.append(f"The folder's leakage flags were not read: {reason}.")
    if probabilities:
        expected = f"Expected errors: {totals.expected_errors:.1f}"
        lines.append(f"Wrote each one's probability of being wrong to {probabilities}. {expected}")
    if export:
        lines.append(f"Wrote the model for PyMatching's correlated mode to {export}")
    if machine.discarded:
        lines.append(f"It would discard {len(machine.discarded)} shots. Their flips are written and counted too.")
    if totals.errors is not None:
        lines.append(f"Logical errors: {totals.errors} of {totals.shots} shots ({totals.errors / totals.shots:.3%})")
    return lines


def run_decode(folder: Path | None, files: NamedFiles, settings: DecoderSettings, outputs: Outputs) -> list[str]:
    if outputs.export_model and settings.name not in (None, registry.DEFAULT_DECODER, *registry.exporting()):
        raise InputError("--export-model is for the 'correlated' decoder. Drop it, or drop --decoder.")
    if settings.no_flags and files.flags:
        raise InputError("--flags and --no-flags contradict each other. Drop one.")
    check_apart([outputs.out, outputs.probabilities], [])
    if outputs.probabilities and extension(outputs.probabilities) in set(FORMATS) - {"npy", "csv"}:
        raise InputError(
            f"{outputs.probabilities}: probabilities are written as text or as .npy. Use another extension."
        )
    if not outputs.out_format and extension(outputs.out) not in FORMATS:
        outputs = outputs._replace(out_format=files.format or ("01" if is_standard_output(outputs.out) else None))
    shots_have_flips = not files.obs and (files.measurements or files.appended_observables)
    read_twice = ["dets", "measurements", "sweep"] if shots_have_flips else []
    with files.readable_twice("keep", *read_twice) as copies:
        experiment = one_experiment([folder] if folder else [], copies)
        return _decode(experiment, settings, outputs, named_flags=bool(files.flags))
