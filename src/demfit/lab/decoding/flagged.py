"""Each decoder's way to read leakage flags. All take shots in which the bytes of the flags follow the events'."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from demfit.circuits.faults import Faults
from demfit.circuits.template import Template
from demfit.decoding.compiled import CompiledDecoder, OnAllCores, predict
from demfit.decoding.matching import LARGEST_P, BatchMatcher
from demfit.lab.decoding.ensemble import Ensemble
from demfit.lab.decoding.erasures import Erasures, load_leaks
from demfit.lab.decoding.flagged_matching import FlaggedMatcher
from demfit.lab.decoding.likelihood import BeliefsThenExact, Exact, OutcomeDecoder
from demfit.lab.decoding.outside import BpLsd, Tesseract
from demfit.noise.parameters import NoiseModel
from demfit.support.arrays import Floats, Packed, pack
from demfit.support.reading import PathLike


class FlaggedTrellis(OutcomeDecoder):
    """The trellis and belief propagation take other odds for each shot at no cost."""

    def __init__(self, decoder: Exact | BeliefsThenExact, erasures: Erasures) -> None:
        super().__init__(erasures.template)
        self.method = decoder.method
        self._decoder = decoder
        self._erasures = erasures
        self._bits = erasures.first_flag + erasures.num_flags

    def outcomes(self, events: Floats) -> Floats:
        p = self._erasures.probabilities(pack(events[self._erasures.first_flag :].T > 0))
        detected = events[: self._template.num_detectors]
        return self._decoder.outcomes_at(self._decoder.odds_from(p / (1 - p), detected), detected)


class ShotByShot:
    """Sets a search up anew for each shot that has a flag, which takes less time than most searches."""

    batch = 16

    def __init__(self, decoder: Tesseract | BpLsd, erasures: Erasures) -> None:
        self.method = decoder.method
        self._decoder = decoder
        self._erasures = erasures

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = bit_packed_detection_event_data
        events, flags = self._erasures.split(events)
        template = self._erasures.template
        is_flagged = flags.any(axis=1)
        flips = np.zeros((len(events), (template.num_observables + 7) // 8), np.uint8)
        flips[~is_flagged] = predict(self._decoder, events[~is_flagged])
        for shot, p in zip(np.flatnonzero(is_flagged), self._erasures.probabilities(flags[is_flagged]).T):
            errors = replace(template.table.mechanisms, p=np.minimum(p, LARGEST_P))
            erased = replace(template, table=replace(template.table, mechanisms=errors))
            flips[shot] = predict(self._decoder.for_model(erased), events[shot : shot + 1])
        return flips


def can_read_flags(predictor: CompiledDecoder) -> bool:
    if isinstance(predictor, OnAllCores):
        return can_read_flags(predictor.predictor)
    return isinstance(predictor, BatchMatcher | Exact | BeliefsThenExact | Ensemble | Tesseract | BpLsd)


def reading_flags(predictor: CompiledDecoder, erasures: Erasures) -> CompiledDecoder:
    """The same decoder with flags, for one that `can_read_flags`."""
    if isinstance(predictor, OnAllCores):
        return OnAllCores(reading_flags(predictor.predictor, erasures))
    if isinstance(predictor, BatchMatcher):
        return FlaggedMatcher(predictor, erasures)
    if isinstance(predictor, Ensemble):
        return Ensemble(predictor.graph, erasures)
    if isinstance(predictor, Exact | BeliefsThenExact):
        return FlaggedTrellis(predictor, erasures)
    assert isinstance(predictor, Tesseract | BpLsd)
    return ShotByShot(predictor, erasures)


def with_flags(
    decoder: CompiledDecoder,
    template: Template,
    faults: Faults,
    leaks: PathLike | Sequence[PathLike] | NoiseModel | None,
) -> CompiledDecoder:
    """`reading_flags` for a model, the faults of its circuit, and a model of how the device leaks."""
    return reading_flags(decoder, Erasures.of(template, faults, load_leaks(leaks, faults)))
