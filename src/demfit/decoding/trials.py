"""Trying a fit on logical outcomes that it has not seen, so that it does no harm.

Correlated matching runs with the fit and with its rivals on the same shots. A rival takes the fit's place as the model
for decoding if it makes fewer errors, by two standard errors of the paired difference. Probabilities that come from
detection events alone have seen no outcome. A model that learns from outcomes is made anew for each part of the trial
shots, without that part.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import stim

from demfit.circuits.template import Template, dem_text
from demfit.decoding.decoder import Decoder
from demfit.decoding.error_rates import failures
from demfit.decoding.matching import LEAD, lead
from demfit.inference import joint_fit, outcomes
from demfit.inference.estimate import Estimate, FitTrial, details_of
from demfit.inference.fitted_model import new_signatures
from demfit.shots import streams
from demfit.shots.experiment import Experiment, has_flips, template_of
from demfit.support.arrays import Bools, Packed, unpack
from demfit.support.errors import DemfitWarning, InputError, Note, Severity

Read = Callable[[], Iterable[Packed]]
"""Each call gives all shots, as `outcomes.joint_chunks` does."""


_CLEAR = 4.0  # The standard errors beyond which predictions and outcomes are related.
_MOST_BITS = 1_000_000  # Detectors times trial shots. They take about a tenth of a second to decode.
_MOST_BITS_WITH_FLAGS = 250_000  # The user's own decoder runs on these, and may be slow.
_PARTS = 2
_FIT = "the fit"


def agreement(predicted: Bools, actual: Bools) -> float:
    """The correlation of predicted and true flips in standard errors, for the observable on which it is lowest.

    It is positive for outcomes that belong to the shots, negative for inverted ones, and near 0 for those of others.
    """
    covariance = (predicted & actual).mean(axis=0) - predicted.mean(axis=0) * actual.mean(axis=0)
    spread = np.maximum(predicted.std(axis=0) * actual.std(axis=0), 1e-150)
    return float(np.min(covariance / spread) * np.sqrt(len(actual)))


def inverted_outcomes(predicted: Bools, actual: Bools) -> Note | None:
    """A warning, if the outcomes go against the predictions."""
    if agreement(predicted, actual) > -_CLEAR:
        return None
    text = (
        f"The logical outcomes don't fit the detection events: the decoder is wrong in "
        f"{failures(predicted, actual).mean():.0%} of the shots. They may be inverted. An outcome must be 1 "
        "where the observable differs from its value without noise."
    )
    return Note(text, Severity.WARNING)


def _predicted(model: stim.DetectorErrorModel, events: Packed) -> Bools | None:
    """None if matching can't take the model or the shots."""
    distinct, of_shot = np.unique(events.view(f"V{events.shape[1]}")[:, 0], return_inverse=True)
    with warnings.catch_warnings(action="ignore", category=DemfitWarning):
        try:
            flips = Decoder(model, "correlated").decode(
                distinct.view(np.uint8).reshape(len(distinct), -1), bit_packed=True
            )
        except InputError:
            return None
    return np.asarray(flips[of_shot])


@dataclass(frozen=True)
class _Shots:
    """Part k of the trial has the shots whose number leaves k when divided by `stride`."""

    template: Template
    read: Read
    stride: int
    num_parts: int

    def chunks(self, part: int, *, inside: bool) -> Iterator[Packed]:
        first = 0
        for packed in self.read():
            yield packed[((first + np.arange(len(packed))) % self.stride == part) == inside]
            first += len(packed)

    def without(self, part: int) -> Read:
        return lambda: (packed for packed in self.chunks(part, inside=False) if len(packed))

    def split(self, chunks: Iterable[Packed]) -> tuple[Packed, Bools]:
        """(The events, the flips)."""
        events, flips = np.hsplit(np.concatenate(list(chunks)), [outcomes.detector_bytes(self.template)])
        return np.ascontiguousarray(events), unpack(flips, self.template.num_observables)


@dataclass(frozen=True)
class _Rival:
    """`make` gives its model. If it `learns`, that depends on the shots with outcomes that it is given."""

    name: str
    make: Callable[[Read], stim.DetectorErrorModel]
    learns: bool = False

    def predicted(self, shots: _Shots, parts: list[Packed]) -> Bools | None:
        if not self.learns:
            return _predicted(self.make(shots.read), np.concatenate(parts))
        each = [_predicted(self.make(shots.without(part)), events) for part, events in enumerate(parts)]
        decoded = [flips for flips in each if flips is not None]
        return np.concatenate(decoded) if len(decoded) == len(each) else None


def _rivals(estimate: Estimate, shots: _Shots, template_alone: Callable[[], Estimate]) -> Iterator[_Rival]:
    """The fit itself comes first."""
    details = details_of(estimate)
    template = shots.template

    def fitted(read: Read) -> stim.DetectorErrorModel:
        return stim.DetectorErrorModel(details_of(outcomes.with_outcomes(estimate, read)).dem_text)

    def jointly(read: Read) -> stim.DetectorErrorModel:
        events, flips = shots.split(read())
        model = Template.load(joint_fit.joint_fit(template, unpack(events, template.num_detectors), flips))
        return stim.DetectorErrorModel(dem_text(model, model.table.mechanisms))

    has_new = bool(new_signatures(details.plan, estimate.p_fit, details.significant).any())
    yield _Rival(_FIT, fitted, learns=has_new)
    if has_new:
        plain = stim.DetectorErrorModel(details_of(template_alone()).dem_text)
        yield _Rival("the fit without new signatures", lambda _: plain)
    unfitted = stim.DetectorErrorModel(dem_text(template, template.table.mechanisms))
    yield _Rival("the template with no fit", lambda _: unfitted)
    if template.num_detectors + template.num_observables <= joint_fit.MOST_BITS:
        yield _Rival("a fit of events and outcomes together", jointly, learns=True)


def _trial(estimate: Estimate, read: Read, template_alone: Callable[[], Estimate]) -> FitTrial:
    template = details_of(estimate).plan.template
    wanted = _MOST_BITS / template.num_detectors
    stride = max(_PARTS, int(np.ceil(estimate.num_shots / wanted)))
    shots = _Shots(template, read, stride, _PARTS if estimate.num_shots <= wanted else 1)
    parts, flips = zip(*(shots.split(shots.chunks(part, inside=True)) for part in range(shots.num_parts)))
    actual = np.concatenate(flips)
    rivals = {rival.name: rival for rival in _rivals(estimate, shots, template_alone)}
    every = {name: rival.predicted(shots, list(parts)) for name, rival in rivals.items()}
    predicted = {name: guesses for name, guesses in every.items() if guesses is not None}
    if _FIT not in predicted:
        return FitTrial(Note("The fit was not tried on the logical outcomes, as matching can't decode it."))

    witnesses = [guesses for name, guesses in predicted.items() if name == _FIT or not rivals[name].learns]
    closest = max(witnesses, key=lambda guesses: agreement(guesses, actual))
    if agreement(closest, actual) < _CLEAR:
        unrelated = Note(
            "The logical outcomes show no clear relation to the predicted ones, so they can't try the fit."
        )
        return FitTrial(inverted_outcomes(closest, actual) or unrelated)

    wrong = {name: failures(guesses, actual) for name, guesses in predicted.items()}
    winners = [name for name in wrong if lead(wrong[_FIT], wrong[name]) > LEAD]
    counts = "; ".join(f"{name}, {int(mistakes.sum()):,}" for name, mistakes in wrong.items())
    text = f"Logical errors in {len(actual):,} shots whose outcomes were held out: {counts}."
    if not winners:
        return FitTrial(Note(f"{text} No rival is clearly better, so the fit is kept."))
    best = min(winners, key=lambda name: int(wrong[name].sum()))
    note = Note(f"{text} So the model for decoding (p) is {best}. p_raw and p_fit are still the fit's.")
    return FitTrial(note, Template.load(rivals[best].make(read)))


def tried(estimate: Estimate, read: Read, template_alone: Callable[[], Estimate]) -> Estimate:
    """The estimate, with the model that decodes best. `template_alone` fits the same shots without new signatures."""
    trial = _trial(estimate, read, template_alone)
    return replace(estimate, notes=(*estimate.notes, trial.note), _details=replace(details_of(estimate), trial=trial))


def harm_of_flags(decoder: Decoder, experiment: Experiment) -> str | None:
    """What its flags do to the first shots, if the decoder makes clearly more errors with them."""
    if not has_flips(experiment) or not streams.can_be_read_again([experiment, experiment.flips, experiment.flags]):
        return None
    template = template_of(experiment)
    count = max(_MOST_BITS_WITH_FLAGS // template.num_detectors, 1)
    sources = streams.event_chunks(experiment), streams.flip_chunks(experiment), streams.kept_flags(experiment)
    first = [next(streams.rechunk(source, count), None) for source in sources]
    events, flips, flags = first
    if events is None or flips is None or flags is None or not len(events) == len(flips) == len(flags):
        return None  # Decoding them all will say what is amiss.
    actual = unpack(flips, template.num_observables)
    flagged = failures(decoder.decode(events, bit_packed=True, flags=flags), actual)
    plain = failures(decoder.decode(events, bit_packed=True), actual)
    if lead(flagged, plain) <= LEAD:
        return None
    return (
        f"the first {len(events):,} shots have {flagged.sum():,} logical errors with them, and {plain.sum():,} without"
    )
