"""Choosing among decoders by a short simulation of their model."""

from collections.abc import Sequence

import numpy as np
import stim

from demfit.circuits.template import Template
from demfit.decoding.predictor import Predictor
from demfit.dem import signatures as sig
from demfit.dem import text
from demfit.support.arrays import Bools, Packed, pack

_EVENTS = 150_000  # In a trial. Matching takes about a microsecond for each.
_SHOTS = (500, 30_000)
_ENOUGH_ERRORS = 150  # They tell two decoders apart that differ by about a tenth.
_NOISE_FACTORS = (1, 2, 4, 8, 16, 32, 64)  # Where the model's own noise gives too few errors, the next is tried.
_LEAD = 2.0  # In standard errors of the paired difference.
_SEED = 0

_MOST_SINGLE_ERRORS = 5000  # The likeliest are tried.
_RARE = 1e-3  # Of the likeliest error. Two others together may well explain a rarer one better.
_FAILING_SHARE = 1e-3


def mean_events(template: Template) -> float:
    """About how many detection events a shot has."""
    errors = template.table.mechanisms
    return float(errors.p @ sig.weights(errors.detectors))


def trial_shots(template: Template, noise_factor: float = 1, events: int = _EVENTS) -> tuple[Packed, Packed]:
    """(Events, flips) of the model with each attenuation multiplied. The same model gives the same shots."""
    errors = template.table.mechanisms
    p = sig.probability(noise_factor * sig.attenuation(errors.p))
    last_detector: dict[int, list[float]] = {template.num_detectors - 1: []}
    model = stim.DetectorErrorModel(text.model_text(p, errors.targets(), last_detector, template.num_observables))
    shots = int(np.clip(events / (noise_factor * mean_events(template) + 1), *_SHOTS))
    detectors, flips, _ = model.compile_sampler(seed=_SEED).sample(shots, bit_packed=True)
    return detectors, flips


def _mistakes(predictor: Predictor, events: Packed, flips: Packed) -> Bools:
    try:
        return np.asarray((predictor.predict(events) != flips).any(axis=1))
    except ValueError:  # It finds no explanation of some shot, as when a split has cut the graph apart.
        return np.ones(len(events), np.bool_)


def winner(template: Template, predictors: Sequence[Predictor], events: int = _EVENTS) -> int:
    """The index of the predictor with the fewest errors, if it leads the first one clearly. Else 0."""
    if len(predictors) == 1 or not template.num_observables:
        return 0
    for noise_factor in _NOISE_FACTORS:
        shots, flips = trial_shots(template, noise_factor, events)
        first = _mistakes(predictors[0], shots, flips)
        if first.sum() >= _ENOUGH_ERRORS:
            break
    wrong = np.array([first, *(_mistakes(predictor, shots, flips) for predictor in predictors[1:])])
    fewest = int(wrong.sum(axis=1).argmin())
    lead = first.sum() - wrong[fewest].sum()
    return fewest if lead > _LEAD * np.sqrt(np.sum(first != wrong[fewest])) else 0


def fails_on_single_errors(template: Template, predictor: Predictor) -> bool:
    """Whether it gets some errors wrong even when they come alone, and no likelier error has the same events.

    Then it fails at first order in the noise, at any noise level.
    """
    errors = template.table.mechanisms
    errors = errors.take(np.argsort(-errors.p, kind="stable"))
    errors = errors.take(sig.group(errors.detector_keys).first[:_MOST_SINGLE_ERRORS])
    errors = errors.take(np.flatnonzero(errors.p > _RARE * errors.p[0]))
    events = pack(sig.incidence(errors.detectors, template.num_detectors).astype(np.bool_).toarray())
    flips = pack(sig.incidence(errors.observables, template.num_observables).astype(np.bool_).toarray())
    return bool(errors.p[_mistakes(predictor, events, flips)].sum() > _FAILING_SHARE * errors.p.sum())
