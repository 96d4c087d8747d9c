"""From experiments to a trained decoder."""

from __future__ import annotations

import hashlib
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import stim

from demfit import __version__
from demfit.circuits.template import Template
from demfit.decoding.compiled import predict
from demfit.decoding.matching import plain_matcher
from demfit.decoding.preparation import conserved_sets, impossible
from demfit.decoding.trials import inverted_outcomes
from demfit.dem import signatures as sig
from demfit.inference.fitting import fit
from demfit.lab.decoding.likelihood import OutcomeDecoder
from demfit.lab.training.files import Checkpoint, Tables, TrainedPatch
from demfit.lab.training.judging import Judgement, Performance
from demfit.lab.training.lattice import Lattice, check_one_observable
from demfit.lab.training.lookup import circuit_name, counts_of, left_out_chances
from demfit.lab.training.loss import Examples
from demfit.lab.training.methods import METHODS, common_method
from demfit.lab.training.optimizer import Optimizer, weights_of
from demfit.lab.training.simulated import Simulator
from demfit.lab.training.start import StartingModel
from demfit.lab.training.terms import WeightFamily
from demfit.lab.training.trainable import Method, Trainable
from demfit.lab.training.trained import Trained, predictor_of
from demfit.shots.experiment import Experiment, has_flips, template_of
from demfit.shots.streams import read_events, read_flips
from demfit.support.arrays import Bools, Floats, Ints, Keys, Packed, pack, unpack
from demfit.support.errors import DemfitWarning, InputError, check_choice, option
from demfit.support.progress import progress

_TO_JUDGE = (1 / 8, 20_000)  # The share of the shots that judge the result, and the most of them.
_TO_ACCEPT = (1 / 16, 8000)  # The same for those that accept each step.
_FEWEST_SHOTS = 100  # For a patch.
_MOST_WEIGHTS = 4000  # A step's linear algebra then takes seconds.
_LARGE = 2000  # Detectors. From here on, a shot takes so long that their number is limited:
_MOST_BITS = 1.2e8  # Detectors times shots.
_SHUFFLE_SEED = 0
_BITS_TO_CHECK = 200_000  # Detectors times shots, to see whether the outcomes belong to them.

DeviceModel = Callable[[Template], stim.Circuit]
"""Gives an experiment's circuit the noise of a calibrated device."""


@dataclass(frozen=True)
class _Loaded:
    """An experiment in memory, with its shots in a fixed random order, so that any part of them sees all drifts.

    Without outcomes it has no `events` either, and only its number of `shots` is kept.
    """

    source: Experiment
    shots: int
    lattice: Lattice
    model: Template
    events: Packed
    flipped: Bools


def _check_outcomes(loaded: _Loaded) -> None:
    """Warns of inverted outcomes, from which a training would learn to do the opposite."""
    first = slice(max(_BITS_TO_CHECK // loaded.model.num_detectors, _FEWEST_SHOTS))
    if len(loaded.flipped) and loaded.model.splits:
        predicted = unpack(predict(plain_matcher(loaded.model), loaded.events[first]), 1)
        if doubt := inverted_outcomes(predicted, loaded.flipped[first, None]):
            warnings.warn(f"{loaded.source.name}: {doubt}", DemfitWarning, stacklevel=1)


def _load(experiment: Experiment, device: DeviceModel | None) -> _Loaded:
    template = template_of(experiment)
    check_one_observable(template)
    events = read_events(experiment)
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
    flipped = read_flips(experiment, len(events))[:, 0] if has_flips(experiment) else np.zeros(0, np.bool_)
    order = np.random.default_rng(_SHUFFLE_SEED).permutation(len(flipped))
    loaded = _Loaded(experiment, len(events), Lattice.of(template), model, explained[order], flipped[order])
    _check_outcomes(loaded)
    return loaded


def _fingerprint(decoder: str, simulator: Simulator | None, experiments: Sequence[_Loaded]) -> str:
    digest = hashlib.sha256(f"{__version__} {decoder} {simulator and simulator.shots}".encode())
    for path in simulator.noise.paths if simulator and simulator.noise else []:
        digest.update(path.read_bytes())
    for experiment in experiments:
        digest.update(f"{experiment.lattice.template.dem} {experiment.model.dem}".encode())
        digest.update(experiment.events.tobytes())
        digest.update(experiment.flipped.tobytes())
        if experiment.model.num_detectors > _LARGE:  # The limit decides which of its shots are used.
            digest.update(str(_MOST_BITS).encode())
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


def _affordable(experiments: Sequence[Examples]) -> list[Examples]:
    """Fewer shots of the large experiments. Each weight acts in every round, so a long shot says much about it."""
    sizes = [examples.decoder.template.num_detectors for examples in experiments]
    bits = sum(size * len(examples) for size, examples in zip(sizes, experiments) if size > _LARGE)
    share = min(_MOST_BITS / max(bits, 1), 1.0)
    return [
        examples.part(0, math.ceil(share * len(examples))) if size > _LARGE else examples
        for size, examples in zip(sizes, experiments)
    ]


def _parts(experiments: Sequence[Examples]) -> tuple[list[Examples], list[Examples], list[Examples]]:
    """The shots (that judge the result, that accept each step, that are trained on). None is in two parts."""
    total = sum(map(len, experiments))
    to_judge, to_accept = (min(share, most / total) for share, most in (_TO_JUDGE, _TO_ACCEPT))
    judging, accepting, training = [], [], []
    for examples in experiments:
        first = math.ceil(to_judge * len(examples))
        second = first + math.ceil(to_accept * len(examples))
        judging.append(examples.part(0, first))
        accepting.append(examples.part(first, second))
        training.append(examples.part(second, len(examples)))
    return judging, accepting, training


class _Learnt(NamedTuple):
    """The parameters after one training, those that it started from, and how the two compare."""

    parameters: Floats
    start: Floats
    judgement: Judgement


@dataclass(frozen=True)
class _Trainer:
    """Trains the weights of one patch, on real or simulated shots."""

    decoder: str
    method: Method
    family: Ints
    layout: int
    checkpoint: Checkpoint

    def judge(self, shots: Sequence[Examples], before: Floats, after: Floats) -> Judgement:
        shots = _affordable(shots)
        return Judgement(self.method, *(Performance.of(self.decoder, shots, each) for each in (before, after)))

    def learn(self, shots: Sequence[Examples], label: str, stage: str, centre: Floats | None = None) -> _Learnt:
        judging, accepting, training = _parts(_affordable(shots))
        optimizer = Optimizer(training, accepting, self.family, centre)
        stage = f"{stage}_{self.layout}"
        resumed = self.checkpoint.state_of(stage)
        state = resumed or optimizer.first_state()
        doing = "Training" if resumed is None else f"Resuming after step {resumed.steps}: training"
        with progress(f"{doing} on {label}, shots of all steps", optimizer.shots_left(state)) as advance:
            state = optimizer.finish(state, advance, partial(self.checkpoint.save, stage))
        start = np.append(state.untrained_scale, np.zeros(len(self.family) + 1)) if centre is None else centre
        return _Learnt(state.parameters, start, self.judge(judging, start, state.parameters))

    def on_real_shots(self, real: Sequence[Examples], label: str) -> tuple[Floats, bool, str]:
        """(The parameters, whether they help, the verdict)."""
        learnt = self.learn(real, label, "real")
        verdict = learnt.judgement.verdict("held-back shots", "the untrained decoder is kept")
        return learnt.parameters, learnt.judgement.helped, verdict

    def after_simulation(self, simulated: _Learnt, real: Sequence[Examples], label: str) -> tuple[Floats, bool, str]:
        """As `on_real_shots`, with the simulated weights as the prior. The real shots may also refuse those."""
        check = self.judge(real, simulated.start, simulated.parameters)
        if check.harmed:
            parameters, helped, verdict = self.on_real_shots(real, label)
            refusal = (
                f"Those weights are dropped, as the real outcomes do not favour them. {check.figures('real shots')}"
            )
            return parameters, helped, f"{refusal} On the real outcomes alone, {verdict}"
        learnt = self.learn(real, label, "refined", simulated.parameters)
        verdict = learnt.judgement.verdict("held-back shots", "the simulated weights are kept")
        parameters = learnt.parameters if learnt.judgement.helped else simulated.parameters
        return parameters, True, f"{check.figures('real shots')} With those weights as the prior, further {verdict}"


def _train_patch(
    decoder: str, experiments: Sequence[_Loaded], simulator: Simulator | None, checkpoint: Checkpoint
) -> TrainedPatch:
    label = experiments[0].source.name
    if len(experiments) > 1:
        label += f" and {len(experiments) - 1} more"
    counts = [experiment.shots for experiment in experiments]
    if sum(counts) < _FEWEST_SHOTS:
        raise InputError(f"{label}: {sum(counts)} shots are too few to train on. Give at least {_FEWEST_SHOTS}.")
    outcomes = sum(len(experiment.flipped) for experiment in experiments)
    to_simulate = simulator.shots_for(sum(counts), outcomes) if simulator else 0
    if outcomes < _FEWEST_SHOTS and not to_simulate:
        raise InputError(
            f"{label}: {outcomes} outcomes are too few to train on. Add obs_flips_actual, or drop "
            f"{option('simulated_shots', 0)}."
        )

    lattices = [experiment.lattice for experiment in experiments]
    start = StartingModel.mean_of(lattices, [experiment.model for experiment in experiments], counts)
    method, decoders = common_method(decoder, lattices, [start.template_for(lattice) for lattice in lattices])
    names, family = _weight_names(decoders)
    for trainable in decoders:
        trainable.number_weights(names)
    trainer = _Trainer(decoder, method, family, lattices[0].layout, checkpoint)
    real = [Examples(each, one.events, one.flipped) for each, one in zip(decoders, experiments) if len(one.flipped)]

    def result(parameters: Floats, helped: bool, verdict: str) -> TrainedPatch:
        if (used := sum(map(len, _affordable(real)))) < outcomes:
            verdict += f" The runs are long, so {used:,} of their {outcomes:,} outcomes are used."
        return TrainedPatch(trainer.layout, method, start, names, weights_of(parameters), helped, f"{label}: {verdict}")

    if simulator is None or not to_simulate:
        return result(*trainer.on_real_shots(real, label))
    try:
        samples = simulator.sample([experiment.source for experiment in experiments], counts, to_simulate)
    except InputError as error:
        if outcomes < _FEWEST_SHOTS or simulator.shots:
            raise InputError(
                f"{label}: without outcomes in obs_flips_actual, training needs a simulated device. {error}"
            ) from None
        parameters, helped, verdict = trainer.on_real_shots(real, label)
        return result(parameters, helped, f"{verdict} No simulated device could add to these few outcomes. {error}")

    shots = [Examples(each, *sample) for each, sample in zip(decoders, samples)]
    simulated = trainer.learn(shots, f"a simulation of {label}", "simulated")
    verdict = (
        f"it has {f'{outcomes:,}' if outcomes else 'no'} outcomes, so it learnt from {sum(map(len, shots)):,} "
        f"simulated shots of {simulator.origin}. There "
        f"{simulated.judgement.verdict('held-back simulated shots', 'those weights are dropped')}"
    )
    if outcomes < _FEWEST_SHOTS:
        unchecked = (
            "No real outcome has checked that." if simulated.judgement.helped else "The untrained decoder is kept."
        )
        return result(simulated.parameters, simulated.judgement.helped, f"{verdict} {unchecked}")
    if simulated.judgement.helped:
        parameters, helped, more = trainer.after_simulation(simulated, real, label)
        return result(parameters, helped, f"{verdict} {more}")
    parameters, helped, more = trainer.on_real_shots(real, label)
    return result(parameters, helped, f"{verdict} On the real outcomes, {more}")


def _with_tables(decoder: str, patch: TrainedPatch, experiments: Sequence[_Loaded]) -> tuple[TrainedPatch, Tables]:
    """(The patch, with a word on the tables in its verdict; the tables that help)."""
    by_circuit: dict[int, list[_Loaded]] = {}
    for item in experiments:
        if decoder == "best" and len(item.flipped) and (name := circuit_name(item.lattice.template)):
            by_circuit.setdefault(name, []).append(item)
    tables = {}
    without = with_table = 0.0
    for name, runs in by_circuit.items():
        start, beneath = predictor_of(Trained(decoder, [patch]), runs[0].lattice.template)
        if not isinstance(beneath, OutcomeDecoder):
            continue
        events = np.concatenate([run.events for run in runs])
        flipped = np.concatenate([run.flipped for run in runs])
        counts = counts_of(events, flipped, start.num_detectors)
        chances = left_out_chances(counts, beneath, events, flipped, start.num_detectors)
        before, after = (Performance.of_chances(p_flip, flipped) for p_flip in chances)
        if Judgement(Method.EXACT, before, after).helped:
            tables[name] = counts
            without += before.mistakes.sum()
            with_table += after.mistakes.sum()
    if not tables:
        return patch, {}
    verdict = (
        f"{patch.verdict} A table of outcomes is added for {len(tables)} of {len(by_circuit)} small circuits. With "
        f"each shot left out in turn, it takes their logical errors from {without:,.0f} to {with_table:,.0f}."
    )
    return replace(patch, verdict=verdict), tables


def train_on(
    experiments: Sequence[Experiment],
    *,
    decoder: str,
    device: DeviceModel | None = None,
    simulator: Simulator | None = None,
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
    states = Checkpoint(checkpoint, _fingerprint(decoder, simulator, loaded))
    patches = []
    tables: Tables = {}
    for on_patch in by_layout.values():
        patch, own_tables = _with_tables(decoder, _train_patch(decoder, on_patch, simulator, states), on_patch)
        patches.append(patch)
        tables |= own_tables
    return Trained(decoder, patches, _tables=tables)
