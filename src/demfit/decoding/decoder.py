"""One interface to every decoder."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import stim

from demfit.circuits.faults import Faults
from demfit.circuits.template import Template, TemplateLike
from demfit.decoding import registry
from demfit.decoding.compiled import CompiledDecoder, Predictions, predict
from demfit.decoding.matching import automatic_choice, correlated_matcher
from demfit.decoding.preparation import FoldedModel, conserved_sets, fold, impossible
from demfit.decoding.reading import Reading
from demfit.inference.estimate import Estimate, details_of
from demfit.noise.parameters import NoiseModel
from demfit.shots import streams
from demfit.shots.experiment import Experiment, HasExperiment, Shots, circuit_of, faults_of
from demfit.shots.flags import with_checked_flags
from demfit.shots.layout import Layout
from demfit.support.arrays import Bools, Floats, Packed, pack, unpack
from demfit.support.errors import DemfitWarning, InputError, option
from demfit.support.plugins import from_lab
from demfit.support.progress import progress
from demfit.support.reading import PathLike

if TYPE_CHECKING:
    import sinter


def model_and_circuit(model: TemplateLike | Estimate) -> tuple[TemplateLike, stim.Circuit | None]:
    """(The model, the circuit that it was fitted to), for an `Estimate`. Any other model stays as it is."""
    if isinstance(model, Template | stim.Circuit | stim.DetectorErrorModel | str | os.PathLike):
        return model, None
    if not isinstance(model, Estimate):
        raise InputError(
            f"Expected an Estimate, a stim circuit or error model, or a path, but got {type(model).__name__}."
        )
    return model.to_dem(), details_of(model).plan.template.circuit


def load_for_decoding(model: TemplateLike | Estimate) -> FoldedModel:
    """The model as the decoders take it, with a warning if its rates are made up."""
    template = Template.load(model_and_circuit(model)[0])
    if template.guessed:
        message = (
            f"{template.source}: it has no noise, so the decoder assumes placeholder error rates. "
            "For fewer logical errors, fit the circuit to shots and decode with the fitted model.dem."
        )
        warnings.warn(message, DemfitWarning, stacklevel=3)
    return fold(template)


class Decoder:
    """Predicts observable flips from detection events, with one error model.

    Args:
        model: An `Estimate`, a stim error model or noisy circuit, or the path of a file.
        name: "auto" for a fast decoder that suits the model, or "best" for the most accurate that is practical.
            Or one of "matching", "correlated", "paper", "tesseract", "tesseract-quick", "chromobius" and "bplsd".
            Or any `sinter.Decoder`: the object, one of sinter's built-in names, or "module:attribute".
        gamma: The strength of the paper's correlated update, from 0 (none) to 1 (full). Without it, "paper"
            uses 0.09, and "correlated" an update of its own that does better. With it, "auto" is "correlated".
        iterate: For "paper": repeat the update until nothing changes, and not just once.
        negative: For "paper", a joint estimate that is not positive: "raise" it as the fit does, put it on a "floor"
            of 1e-12, or "skip" its update. The last two need an `Estimate`, or the model.dem in a fit's folder.
        combine: For "paper", several updates of one edge: the "largest" holds, or the "last", or their "product".
        correlate: For "paper", the errors that cause updates: "all" that flip both types, or "y" errors alone. That
            needs the `circuit`.
        circuit: For leakage flags, the circuit that was run, or its path. A bare error model needs it.
        leaks: For leakage flags, a preset or a noise file that says how the device leaks, such as a calibration's
            `device.toml`. By default a plain model, which does nearly as well.

    Attributes:
        name: The decoder's name. For "auto", that of the one that was chosen.
        method: What it runs on this model, in a few words.
        gamma: The gamma that it uses, or None.
        discarded: The rows of the latest `decode` that a `sinter.Decoder` has marked for discarding.

    >>> model = stim.DetectorErrorModel("error(0.1) D0 L0 \\n error(0.1) D0 D1 \\n error(0.1) D1")
    >>> Decoder(model).decode([[1, 0], [1, 1]]).tolist()
    [[True], [False]]
    """

    def __init__(
        self,
        model: TemplateLike | Estimate,
        name: str | sinter.Decoder = registry.DEFAULT_DECODER,
        *,
        gamma: float | None = None,
        iterate: bool = False,
        negative: str = "raise",
        combine: str = "largest",
        correlate: str = "all",
        circuit: stim.Circuit | PathLike | None = None,
        leaks: PathLike | Sequence[PathLike] | NoiseModel | None = None,
    ) -> None:
        entry = registry.lookup(name, gamma=gamma).resolve(gamma=gamma, iterate=iterate)
        choices = {"negative": negative, "combine": combine, "correlate": correlate}
        is_other_reading = entry.chosen(choices)
        bare_model, fitted_circuit = model_and_circuit(model)
        folded = load_for_decoding(bare_model)
        if is_other_reading:
            known = (fitted_circuit or folded.template.circuit) if circuit is None else Template.load(circuit).circuit
            entry = replace(entry, reading=Reading.of(choices, model, known))
        if entry.name == registry.DEFAULT_DECODER:
            chosen, predictor = automatic_choice(folded.template)
            self._set_up(folded, chosen, None, predictor)
        else:
            self._set_up(folded, entry.name, entry.gamma, entry.compile_decoder_for_dem(dem=folded.template))
        self._circuit = fitted_circuit if circuit is None else circuit
        self._leaks = leaks

    def __repr__(self) -> str:
        return f"<Decoder {self.name!r}: {self.method}>"

    def _set_up(self, folded: FoldedModel, name: str, gamma: float | None, predictor: CompiledDecoder) -> None:
        self.name = name
        self.method = predictor.method
        self.gamma = gamma
        self.discarded: list[int] = []
        self._folded = folded
        self._template = folded.template
        self._predictor = predictor
        self._circuit = self._leaks = None

        errors = self._template.table.mechanisms
        signatures = errors.detectors[errors.p > 0]
        touched = np.isin(np.arange(self._template.num_detectors), signatures)
        self._untouched = pack(~touched[None])
        self._conserved = conserved_sets(signatures, self._template.num_detectors)

    @property
    def reads_flags(self) -> bool:
        """Whether it takes leakage flags. All do but "paper", "chromobius", a trained "best" and sinter's decoders."""
        return bool(from_lab("decoding.flagged:can_read_flags")(self._predictor))

    @cached_property
    def _faults(self) -> Faults:
        template = self._template
        circuit = template.circuit if self._circuit is None else self._circuit
        if circuit is None:
            raise InputError(
                f"{template.source}: leakage flags need the circuit, which shows what each qubit touches. "
                f"Give it as {option('circuit')} too."
            )
        faults = faults_of(Experiment(circuit, []))
        ours = (template.num_detectors, template.num_observables)
        if ours != (faults.circuit.num_detectors, faults.circuit.num_observables):
            raise InputError(
                f"{template.source}: it has {ours[0]} detectors and {ours[1]} observables, but the circuit has "
                f"{faults.circuit.num_detectors} and {faults.circuit.num_observables}. Give the circuit of this model."
            )
        return faults

    @cached_property
    def _flagged_predictor(self) -> CompiledDecoder:
        if not self.reads_flags:
            raise InputError(
                f"The {self.name!r} decoder ({self.method}) reads no leakage flags. Drop {option('flags')}, or use "
                "'correlated', 'tesseract' or an untrained 'best'."
            )
        with_flags = from_lab("decoding.flagged:with_flags")
        flagged: CompiledDecoder = with_flags(self._predictor, self._template, self._faults, self._leaks)
        return flagged

    def _flags_of(self, shots: Shots) -> Shots | None:
        """Those of an experiment, whose circuit then serves if the decoder has none."""
        if isinstance(shots, HasExperiment):
            shots = shots.experiment
        if not isinstance(shots, Experiment) or shots.flags is None:
            return None
        if not self.reads_flags:
            warnings.warn(f"{self.method} reads no leakage flags, so they are left out.", DemfitWarning, stacklevel=3)
            return None
        if self._circuit is None and self._template.circuit is None:
            self._circuit = circuit_of(shots)
        return with_checked_flags(shots).flags

    def _events_to_explain(self, shots: Shots, bit_packed: bool, keep: Shots | None) -> Iterator[Packed]:
        """The kept shots, less the events that always happen. Refuses a shot that no errors can cause."""
        template = self._template
        layout = Layout(template.num_detectors, observables=template.num_observables)
        stream = streams.chunks(shots, layout, bit_packed=bit_packed)
        certain = pack(self._folded.events[None])
        for packed, numbers in streams.selected_with_numbers(stream, keep):
            events = packed
            if certain.any():
                events = events ^ certain
            if self._untouched.any():
                events = self._without_stray_events(events)
            refused = numbers[impossible(events, self._conserved)]
            if len(refused):
                raise InputError(
                    f"{streams.describe(shots)}: no errors of {template.source} can cause the events of shot "
                    f"{refused[0]} (counting from 0). Check that the model and the shots are from the same circuit."
                )
            yield events

    def _without_stray_events(self, events: Packed) -> Packed:
        """Clears the detectors that the model holds constant, with a warning if one is not."""
        stray = np.bitwise_or.reduce(events & self._untouched)
        if stray.any():
            detector = unpack(stray[None], self._template.num_detectors).argmax()
            cause = "no error flips detector"
            if self._folded.events[detector]:
                cause = "every shot should fire detector"
            message = f"{self._template.source}: {cause} D{detector}, so its events are ignored."
            warnings.warn(message, DemfitWarning, stacklevel=1)
        return events & ~self._untouched

    def _batches(
        self, predictor: CompiledDecoder, shots: Shots, bit_packed: bool, keep: Shots | None, flags: Shots | None
    ) -> Iterator[Packed]:
        """The events to explain, each followed by any flags, in batches of the predictor's size."""
        if flags is not None and not streams.can_be_read_again(keep):
            keep = streams.read_shots(keep or [], 1)
        with progress("Decoding shots") as advance:
            events = self._events_to_explain(shots, bit_packed, keep)
            if flags is not None:
                name = streams.describe(flags, unnamed="the flags")
                kept = streams.flag_chunks(flags, self._faults.circuit.num_measurements, bit_packed=bit_packed)
                for mask in (shots.keep if isinstance(shots, Experiment) else None, keep):
                    kept = streams.selected(kept, mask, of=name)
                events = map(np.hstack, streams.side_by_side(events, kept, name))
            for packed in streams.rechunk(events, lambda: predictor.batch):
                yield np.ascontiguousarray(packed)
                advance(len(packed))

    def decode(
        self, shots: Shots, *, bit_packed: bool = False, keep: Shots | None = None, flags: Shots | None = None
    ) -> Bools:
        """Predicts which observables each shot has flipped.

        Args:
            shots: Detection events in any form that `fit` takes, such as an array of shape
                (shots, detectors) or a file.
            bit_packed: Whether arrays hold eight detectors to a byte, as stim packs them.
            keep: A mask of shape (shots,), or its file. Only the shots that it marks are decoded.
            flags: Leakage flags of the same shots, in any such form: a bit for each measurement, which is set if
                that readout found its qubit leaked or lost. By default those of an `Experiment` or a `Sample`.

        Returns:
            Bools of shape (kept shots, observables).

        Raises:
            InputError: If no errors of the model can cause some shot.
        """
        flags = self._flags_of(shots) if flags is None else flags
        return streams.read_all(flips_in_batches(self, shots, bit_packed, keep, flags), self._template.num_observables)

    @property
    def gives_probabilities(self) -> bool:
        """Whether `decode_with_probabilities` works: for "best", on a model that is small enough for its trellis."""
        return hasattr(self._predictor, "predict_with_probabilities")

    def decode_with_probabilities(
        self, shots: Shots, *, bit_packed: bool = False, keep: Shots | None = None, flags: Shots | None = None
    ) -> Predictions:
        """Predicts as `decode` does, and gives each prediction's probability of being wrong.

        Args:
            shots, bit_packed, keep, flags: As for `decode`.

        Returns:
            The flips and the probabilities of the kept shots.

        Raises:
            InputError: If this decoder gives no probabilities, or no errors of the model can cause some shot.

        >>> model = stim.DetectorErrorModel("error(0.2) D0 L0 \\n error(0.1) D0")
        >>> Decoder(model, "best").decode_with_probabilities([[1]]).p_wrong.round(3).tolist()
        [0.308]
        """
        flags = self._flags_of(shots) if flags is None else flags
        flips = [np.zeros((0, self._template.num_observables), np.bool_)]
        p_wrong: list[Floats] = [np.zeros(0)]
        for batch in predictions_in_batches(self, shots, bit_packed, keep, flags):
            flips.append(batch.flips)
            p_wrong.append(batch.p_wrong)
        return Predictions(np.concatenate(flips), np.concatenate(p_wrong))

    def _why_no_probabilities(self) -> str:
        if self.name != "best":
            return f"The {self.name!r} decoder gives no probabilities. Use the 'best' decoder, or ask for none."
        cause = "it is too large for the trellis of 'best', which reaches a surface code of distance 5"
        if not np.any(self._template.table.mechanisms.p > 0):
            cause = "none of its errors flips a detector, so 'best' runs no trellis"
        return f"{self._template.source}: {cause}. Only the trellis gives probabilities, so decode without them."


def flips_in_batches(
    decoder: Decoder, shots: Shots, bit_packed: bool, keep: Shots | None, flags: Shots | None = None
) -> Iterator[Packed]:
    """`Decoder.decode` as a stream, which holds one batch at a time."""
    certain = pack(decoder._folded.flips[None])
    decoder.discarded = []
    done = 0
    predictor = decoder._predictor if flags is None else decoder._flagged_predictor
    for events in decoder._batches(predictor, shots, bit_packed, keep, flags):
        flips, marks = np.hsplit(predict(predictor, events), [certain.shape[1]])
        decoder.discarded += (done + np.flatnonzero(marks.any(axis=1))).tolist()
        done += len(events)
        yield flips ^ certain


def predictions_in_batches(
    decoder: Decoder, shots: Shots, bit_packed: bool, keep: Shots | None, flags: Shots | None = None
) -> Iterator[Predictions]:
    """`Decoder.decode_with_probabilities` as a stream."""
    predictor = decoder._predictor if flags is None else decoder._flagged_predictor
    if not hasattr(predictor, "predict_with_probabilities"):
        raise InputError(decoder._why_no_probabilities())
    for events in decoder._batches(predictor, shots, bit_packed, keep, flags):
        batch = predictor.predict_with_probabilities(events)
        yield Predictions(batch.flips ^ decoder._folded.flips, batch.p_wrong)


def decoder_from(template: Template, name: str, predictor: CompiledDecoder) -> Decoder:
    """A `Decoder` that reads and checks shots as usual, for a predictor that is not in the registry."""
    decoder = Decoder.__new__(Decoder)
    decoder._set_up(fold(template), name, None, predictor)
    return decoder


def with_leaks(decoder: Decoder, circuit: stim.Circuit | None, leaks: PathLike | NoiseModel | None) -> Decoder:
    """The same decoder, with these arguments of `Decoder` for leakage flags."""
    decoder._circuit, decoder._leaks = circuit, leaks
    return decoder


def gamma_model(model: TemplateLike | Estimate, gamma: float | None = None) -> stim.DetectorErrorModel:
    """The model with which PyMatching's correlated mode is the `correlated` decoder at this gamma.

    Its probabilities are weights for that purpose, and no longer describe the noise. That mode takes
    no probability above 1/2, so a model whose likeliest shot has an event or a flip is refused.

    Args:
        model: As for `Decoder`.
        gamma: As for `Decoder`.

    Returns:
        A model for `pymatching.Matching.from_detector_error_model(..., enable_correlations=True)`.
    """
    options = registry.lookup("correlated").resolve(gamma=gamma)
    folded = load_for_decoding(model)
    if folded.events.any() or folded.flips.any():
        raise InputError(
            f"{folded.template.source}: it has errors of probability above 1/2, which no model for PyMatching's "
            "correlated mode can hold. Decode with demfit itself, and export no model."
        )
    return correlated_matcher(folded.template, options.gamma).model
