"""Decoding each half of the shots with what was learnt from the other half."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from demfit.circuits.template import Template
from demfit.decoding import registry
from demfit.decoding.decoder import Decoder
from demfit.decoding.error_rates import failures
from demfit.decoding.preparation import are_enough_unflagged
from demfit.inference.estimate import details_of
from demfit.inference.fitting import fit
from demfit.lab.scoring.experiments import Labelled
from demfit.shots.experiment import Experiment, circuit_of
from demfit.support.arrays import Bools, Floats, Packed, pack, unpack
from demfit.support.errors import InputError, Note, Severity, command, option
from demfit.support.machine import cpu_seconds
from demfit.support.progress import progress

if TYPE_CHECKING:
    import sinter

TRAINABLE = ("correlated", "best")
_CHUNK = 2048  # Shots between two reports of progress: about a second of the slowest decoders.


class Half(Enum):
    """Every other shot. The value is the first one's number, counting from 0."""

    EVEN = 0
    ODD = 1

    @property
    def shots(self) -> slice:
        return slice(self.value, None, 2)

    @property
    def other(self) -> Half:
        return Half.ODD if self is Half.EVEN else Half.EVEN

    def __str__(self) -> str:
        return self.name.lower()


class Origin(Enum):
    """Where a row's predictions come from."""

    FIT = "fit"
    TRAINED = "trained"
    FILE = "file"


class TrainingResult(Protocol):
    """What a training gives."""

    @property
    def lines(self) -> Sequence[str]: ...

    def decoder(self, circuit: Any) -> Decoder: ...


Trainer = Callable[[list[Experiment], str], TrainingResult]
"""Trains the decoder of this name on all the experiments."""


@dataclass
class Entrant:
    """One row of the score, and what it made of each experiment.

    Attributes:
        decoder: What `Decoder` takes for it, or the name in its files' names.
        flags: Whether it reads the leakage flags.
        methods: What it ran, over all experiments.
        wrong: By experiment, shape (shots,). An experiment without its file is missing.
        p_wrong: The same, for the experiments in which it gives probabilities.
        decode_seconds, learn_seconds: CPU time. All rows of `Origin.FIT` share one fit, and each has its time.
        discards, discarded_errors: The shots that it would discard, and its errors among them.
    """

    label: str
    source: Origin
    decoder: str | sinter.Decoder
    gamma: float | None = None
    flags: bool = False
    methods: list[str] = field(default_factory=list)
    wrong: dict[int, Bools] = field(default_factory=dict)
    p_wrong: dict[int, Floats] = field(default_factory=dict)
    decode_seconds: float = 0.0
    learn_seconds: float = 0.0
    discards: int = 0
    discarded_errors: int = 0


@dataclass
class Remarks:
    """Caveats of the fits, and how each training went."""

    notes: list[str] = field(default_factory=list)
    training: list[str] = field(default_factory=list)
    beaten_fits: int = 0


def own_entrants(
    decoders: Sequence[str | sinter.Decoder], gammas: Sequence[float], train: bool, flags: bool = False
) -> list[Entrant]:
    """Each decoder as it is, then with any leakage flags, then at each gamma if it takes one, then trained."""
    if not decoders:
        raise InputError(f"There is no decoder to score. Name one with {option('decoders', flag='--decoder')}.")
    entrants = []
    names: list[str] = []
    for decoder in decoders:
        entry = registry.lookup(decoder)
        name = entry.name
        if name in names and isinstance(decoder, str):
            continue
        if name in names:  # Two objects of one class.
            name += f" {len(names) + 1}"
        names.append(name)
        entrants.append(Entrant(name, Origin.FIT, decoder))
        if flags and entry.reads_flags:
            entrants.append(Entrant(f"{name}, flags", Origin.FIT, decoder, flags=True))
        if "gamma" in entry.options:
            for gamma in dict.fromkeys(gammas):
                entry.resolve(gamma=gamma)
                entrants.append(Entrant(f"{name}, gamma {gamma:.10g}", Origin.FIT, name, gamma))
        if train and name in TRAINABLE:
            entrants.append(Entrant(f"trained {name}", Origin.TRAINED, name))
    if len(gammas) and all(entrant.gamma is None for entrant in entrants):
        others = " or ".join(repr(entry.name) for entry in registry.taking("gamma"))
        raise InputError(
            f"None of these decoders has a gamma. Drop {option('gammas', flag='--gamma')}, or add {others}."
        )
    if train and not set(names) & set(TRAINABLE):
        others = " or ".join(map(repr, TRAINABLE))
        raise InputError(f"None of these decoders can be trained. Drop {option('train', True)}, or add {others}.")
    return entrants


def published_entrants(experiments: list[Labelled], taken: Sequence[str]) -> list[Entrant]:
    """A row for each name among the prediction files. One whose name is `taken` is marked as a file."""
    entrants = []
    for name in sorted({name for experiment in experiments for name in experiment.published}):
        label = f"{name} (file)" if name in taken else name
        entrant = Entrant(label, Origin.FILE, name, decode_seconds=math.nan, learn_seconds=math.nan)
        for number, experiment in enumerate(experiments):
            if name in experiment.published:
                entrant.wrong[number] = failures(experiment.published[name], experiment.flips)
        entrants.append(entrant)
    return entrants


@contextmanager
def _explained(experiment: Labelled, entrant: Entrant) -> Iterator[None]:
    """Says in a refusal which of the many decoders and experiments it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(
            f"{experiment.source.name}: {entrant.label!r} can't decode it, so leave out one of the two. {error}"
        ) from None


def _fit(experiment: Labelled, half: Half, remarks: Remarks, *, unflagged: bool) -> tuple[Template, float]:
    """(The default fit to a half of the shots, or to those of them that have no flag; its CPU seconds)."""
    start = cpu_seconds()
    events, flips = experiment.events[half.shots], pack(experiment.flips[half.shots])
    if unflagged and experiment.flags is not None:
        is_unflagged = ~experiment.flags[half.shots].any(axis=1)
        events, flips = events[is_unflagged], flips[is_unflagged]
    estimate = fit(experiment.template, events, observables=flips, bit_packed=True)
    trial = details_of(estimate).trial
    model = replace(Template.load(estimate.to_dem()), source=f"the fit to {experiment.name}")
    for note in estimate.notes:
        tells_of_rival = trial and trial.winner and note == trial.note
        if tells_of_rival:
            remarks.beaten_fits += 1
        elif isinstance(note, Note) and note.severity is Severity.WARNING:
            which = f"{half} unflagged" if unflagged else half
            remarks.notes.append(f"The fit to the {which} shots of {experiment.name}: {note}")
    return model, cpu_seconds() - start


def _has_enough_unflagged(experiment: Labelled, half: Half) -> bool:
    if experiment.flags is None:
        return False
    is_unflagged = ~experiment.flags[half.shots].any(axis=1)
    return are_enough_unflagged(int(is_unflagged.sum()), is_unflagged.size)


def _fitted_decoders(
    experiments: list[Labelled], entrants: list[Entrant], half: Half, remarks: Remarks
) -> dict[str, list[Decoder]]:
    """By label, a decoder for each experiment, with the default fit to that experiment's `half`."""
    decoders: dict[str, list[Decoder]] = {entrant.label: [] for entrant in entrants}
    with progress(f"Fitting the {half} shots of each experiment", len(experiments)) as advance:
        for experiment in experiments:
            on_all = for_flags = _fit(experiment, half, remarks, unflagged=False)
            if any(entrant.flags for entrant in entrants) and _has_enough_unflagged(experiment, half):
                for_flags = _fit(experiment, half, remarks, unflagged=True)
            circuit = circuit_of(experiment.source)
            for entrant in entrants:
                model, seconds = for_flags if entrant.flags else on_all
                entrant.learn_seconds += seconds
                with _explained(experiment, entrant):
                    decoder = Decoder(model, entrant.decoder, gamma=entrant.gamma, circuit=circuit)
                decoders[entrant.label].append(decoder)
                if entrant.flags and (experiment.flags is None or not decoder.reads_flags):
                    cause = "it has none" if experiment.flags is None else f"{decoder.method} reads none"
                    remarks.notes.append(f"{entrant.label!r} decodes {experiment.name} without flags: {cause}.")
            advance(1)
    return decoders


def _trained_decoders(
    experiments: list[Labelled], entrant: Entrant, half: Half, train: Trainer, remarks: Remarks
) -> list[Decoder]:
    """A decoder for each experiment, from one training on the `half` of them all."""
    halves = []
    for experiment in experiments:
        events = unpack(experiment.events[half.shots], experiment.template.num_detectors)
        halves.append(
            Experiment(experiment.template, events, experiment.flips[half.shots], name=experiment.source.name)
        )
    start = cpu_seconds()
    trained = train(halves, entrant.decoder)
    entrant.learn_seconds += cpu_seconds() - start
    remarks.training += [f"{entrant.decoder}, on the {half} shots: {line}" for line in trained.lines]
    decoders = []
    for experiment in experiments:
        with _explained(experiment, entrant):
            decoders.append(trained.decoder(experiment.template))
    return decoders


def _decode(
    number: int, experiment: Labelled, entrant: Entrant, decoder: Decoder, half: Half, advance: Callable[[int], None]
) -> None:
    """Enters the results of one half of one experiment."""
    shots = len(experiment.events)
    keep = np.zeros(shots, np.bool_)  # With a mask, a message gives a shot its number in the file.
    keep[half.shots] = True

    def chunks() -> Iterator[Packed]:
        for start in range(0, shots, _CHUNK):
            yield experiment.events[start : start + _CHUNK]
            advance(int(keep[start : start + _CHUNK].sum()))

    flags = experiment.flags if entrant.flags and decoder.reads_flags else None
    if decoder.method not in entrant.methods:
        entrant.methods.append(decoder.method)

    # One shot first, so that loading and compiling the decoder's code is not timed.
    first = slice(half.value + 1)
    first_flags = None if flags is None else flags[first]
    decoder.decode(experiment.events[first], bit_packed=True, keep=keep[first], flags=first_flags)
    start = cpu_seconds()
    if decoder.gives_probabilities:
        predictions = decoder.decode_with_probabilities(chunks(), bit_packed=True, keep=keep, flags=flags)
        predicted = predictions.flips
        entrant.p_wrong.setdefault(number, np.full(shots, np.nan))[half.shots] = predictions.p_wrong
    else:
        predicted = decoder.decode(chunks(), bit_packed=True, keep=keep, flags=flags)
    entrant.decode_seconds += cpu_seconds() - start
    wrong = entrant.wrong.setdefault(number, np.zeros(shots, np.bool_))
    wrong[half.shots] = failures(predicted, experiment.flips[half.shots])
    entrant.discards += len(decoder.discarded)
    entrant.discarded_errors += int(wrong[half.shots][decoder.discarded].sum())


def decode_held_out(
    experiments: list[Labelled], entrants: list[Entrant], scored: Sequence[Half], train: Trainer
) -> Remarks:
    """Fills in the results of demfit's own `entrants` on each `scored` half, having learnt from the other.

    All decoders of a half are built before any decodes, so that a refusal comes early.
    """
    remarks = Remarks()
    for half in scored:
        fitted = [entrant for entrant in entrants if entrant.source is Origin.FIT]
        decoders = _fitted_decoders(experiments, fitted, half.other, remarks)
        for entrant in entrants:
            if entrant.source is Origin.TRAINED:
                decoders[entrant.label] = _trained_decoders(experiments, entrant, half.other, train, remarks)
        total = sum(len(experiment.flips[half.shots]) for experiment in experiments)
        for entrant in entrants:
            with progress(f"Decoding the {half} shots with {entrant.label}", total) as advance:
                for number, (experiment, decoder) in enumerate(zip(experiments, decoders.pop(entrant.label))):
                    with _explained(experiment, entrant):
                        _decode(number, experiment, entrant, decoder, half, advance)

    remarks.notes = list(dict.fromkeys(remarks.notes))
    if remarks.beaten_fits:
        remarks.notes.append(
            f"{remarks.beaten_fits} of the fits lost to another model on outcomes of their own half, so that model "
            f"decodes the other half. {command('fit')} says what it tries."
        )
    for entrant in entrants:  # One half's fit may allow a trellis that the other's does not.
        for number, p_wrong in list(entrant.p_wrong.items()):
            if any(np.isnan(p_wrong[half.shots]).any() for half in scored):
                del entrant.p_wrong[number]
    return remarks
