"""From experiments to a trained decoder."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import stim

from demfit import __version__
from demfit.circuits.template import Template
from demfit.decoding.possible_shots import conserved_sets, impossible
from demfit.decoding.predictor import Predictor
from demfit.dem import signatures as sig
from demfit.inference.fitting import fit
from demfit.shots.experiment import Experiment, template_of
from demfit.shots.streams import read_labelled
from demfit.support.arrays import Bools, Floats, Ints, Keys, Packed, pack
from demfit.support.errors import InputError, check_choice
from demfit.support.progress import progress
from demfit.training.files import Checkpoint
from demfit.training.lattice import Lattice, check_one_observable
from demfit.training.loss import Examples
from demfit.training.methods import METHODS, common_method
from demfit.training.optimizer import Optimizer, State, standard_error, weights_of
from demfit.training.patch import TrainedPatch
from demfit.training.start import StartingModel
from demfit.training.terms import WeightFamily
from demfit.training.trainable import Method, Trainable
from demfit.training.trained import Trained, untrained

_HELD_BACK = 1 / 8
_FEWEST_SHOTS = 100  # For a patch.
_FEWEST_ERRORS = 10  # Among the held-back shots. With fewer, a decoder lowers the loss merely by being overconfident.
_MOST_WEIGHTS = 4000  # A step's linear algebra then takes seconds.
_SHUFFLE_SEED = 0

DeviceModel = Callable[[Template], stim.Circuit]
"""Gives an experiment's circuit the noise of a calibrated device."""


@dataclass(frozen=True)
class _Loaded:
    """An experiment in memory, with its shots in a fixed random order, so that any part of them sees all drifts."""

    name: str
    lattice: Lattice
    model: Template
    events: Packed
    flipped: Bools


def _load(experiment: Experiment, device: DeviceModel | None) -> _Loaded:
    template = template_of(experiment)
    check_one_observable(template)
    events, flips = read_labelled(experiment)
    noisy = fit(template, events, bit_packed=True).to_dem() if device is None else device(template)
    model = Template.load(noisy)
    if np.any(model.table.mechanisms.p > 0.5):
        raise InputError(
            f"{experiment.name}: its model has errors of probability above 1/2, as when a detector is inverted. "
            "Mend the circuit, so that a shot without errors has no events."
        )
    signatures = template.table.signatures
    explained = events & pack(np.isin(np.arange(template.num_detectors), signatures)[None])
    refused = np.flatnonzero(impossible(explained, conserved_sets(signatures, template.num_detectors)))
    if len(refused):
        raise InputError(
            f"{experiment.name}: no errors of its circuit can cause the events of shot {refused[0]} (counting from 0). "
            "Check that the circuit and the shots belong together."
        )
    order = np.random.default_rng(_SHUFFLE_SEED).permutation(len(events))
    return _Loaded(experiment.name, Lattice.of(template), model, explained[order], flips[order, 0])


def _fingerprint(decoder: str, experiments: Sequence[_Loaded]) -> str:
    digest = hashlib.sha256(f"{__version__} {decoder}".encode())
    for experiment in experiments:
        digest.update(f"{experiment.lattice.template.dem} {experiment.model.dem}".encode())
        digest.update(experiment.events.tobytes())
        digest.update(experiment.flipped.tobytes())
    return digest.hexdigest()


def _weight_names(decoders: Sequence[Trainable]) -> tuple[Keys, Ints]:
    """The name and the family of each weight, for as many whole families as _MOST_WEIGHTS allows."""
    names: Keys = np.zeros(0, np.uint64)
    family: Ints = np.zeros(0, np.int64)
    for decoder in decoders:
        terms = decoder.terms()
        names = np.concatenate([names, terms.name])
        first = sig.group(names).first
        names = names[first]
        family = np.concatenate([family, terms.family])[first]
    affordable = np.cumsum(np.bincount(family, minlength=len(WeightFamily))) <= _MOST_WEIGHTS
    return names[affordable[family]], family[affordable[family]]


def _mistakes(held_back: Sequence[Examples], predictor_of: Callable[[Trainable], Predictor]) -> Floats:
    """Shape (shots,): 1 where the decoder is wrong, and else 0."""
    wrong = []
    for examples in held_back:
        predictor = predictor_of(examples.decoder)
        start = 0
        while start < len(examples):
            batch = examples.part(start, start + predictor.batch)
            wrong.append(predictor.predict(batch.events)[:, 0] != batch.flipped)
            start += len(batch)
    return np.concatenate(wrong).astype(np.float64)


def _judge(decoder: str, method: Method, state: State, held_back: Sequence[Examples]) -> tuple[bool, str]:
    """Whether training helped, and a sentence on it.

    The loss must fall by a standard error. Counts of errors are noisier, so they must only not rise by two.
    Beyond the trellis the untrained `best` is another method, whose loss is unknown, so there the errors must fall.
    """
    weights = weights_of(state.parameters)
    before = _mistakes(held_back, lambda trainable: untrained(decoder, trainable.template))
    after = _mistakes(held_back, lambda trainable: trainable.predictor(weights))
    gain = state.untrained_losses - state.losses
    allowed_rise = (-1 if method is Method.BELIEFS_THEN_MATCHING else 2) * standard_error(after - before)
    helped = gain.mean() > standard_error(gain) and (after - before).mean() <= allowed_rise
    figures = (
        f"On {len(gain):,} held-back shots the log-loss went from {state.untrained_losses.mean():.4f} to "
        f"{state.losses.mean():.4f} (a gain of {gain.mean():.4f} ± {standard_error(gain):.4f}), and the logical "
        f"errors from {before.sum():,.0f} to {after.sum():,.0f}."
    )
    if before.sum() < _FEWEST_ERRORS:
        reason = f"there are too few logical errors to show that training helps (it takes {_FEWEST_ERRORS} held back)"
        return False, f"{reason}, so the untrained decoder is kept. {figures}"
    if helped:
        return True, f"training helped. {figures}"
    return False, f"training did not help, so the untrained decoder is kept. {figures}"


def _train_patch(decoder: str, experiments: Sequence[_Loaded], checkpoint: Checkpoint) -> TrainedPatch:
    label = experiments[0].name
    if len(experiments) > 1:
        label += f" and {len(experiments) - 1} more"
    counts = [len(experiment.flipped) for experiment in experiments]
    if sum(counts) < _FEWEST_SHOTS:
        raise InputError(f"{label}: {sum(counts)} shots are too few to train on. Give at least {_FEWEST_SHOTS}.")
    lattices = [experiment.lattice for experiment in experiments]
    layout = lattices[0].layout
    start = StartingModel.mean_of(lattices, [experiment.model for experiment in experiments], counts)
    method, decoders = common_method(decoder, lattices, [start.template_for(lattice) for lattice in lattices])
    names, family = _weight_names(decoders)

    training = []
    held_back = []
    for experiment, trainable in zip(experiments, decoders):
        trainable.number_weights(names)
        examples = Examples(trainable, experiment.events, experiment.flipped)
        cut = math.ceil(_HELD_BACK * len(examples))
        held_back.append(examples.part(0, cut))
        training.append(examples.part(cut, len(examples)))

    optimizer = Optimizer(training, held_back, family)
    resumed = checkpoint.state_of(layout)
    state = resumed or optimizer.first_state()
    doing = "Training" if resumed is None else f"Resuming after step {resumed.steps}: training"
    with progress(f"{doing} on {label}, shots", optimizer.shots_left(state)) as advance:
        state = optimizer.finish(state, advance, partial(checkpoint.save, layout))
    helped, verdict = _judge(decoder, method, state, held_back)
    return TrainedPatch(layout, method, start, names, weights_of(state.parameters), helped, f"{label}: {verdict}")


def train_on(
    experiments: Sequence[Experiment],
    *,
    decoder: str,
    device: DeviceModel | None = None,
    checkpoint: Path | None = None,
) -> Trained:
    """Trains on each layout among the experiments. With a `checkpoint`, it resumes from there and keeps it current."""
    check_choice("decoder to train", decoder, METHODS)
    loaded = []
    with progress("Fitting experiments", len(experiments)) as advance:
        for experiment in experiments:
            loaded.append(_load(experiment, device))
            advance(1)
    by_layout: dict[int, list[_Loaded]] = {}
    for item in loaded:
        by_layout.setdefault(item.lattice.layout, []).append(item)
    states = Checkpoint(checkpoint, _fingerprint(decoder, loaded))
    return Trained(decoder, [_train_patch(decoder, patch, states) for patch in by_layout.values()])
