"""Each decoder's way to read leakage flags. All take shots in which the bytes of the flags follow the events'."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from demfit.decoding.cores import OnAllCores
from demfit.decoding.ensemble import Ensemble
from demfit.decoding.erasures import Erasures
from demfit.decoding.flagged_matching import FlaggedMatcher
from demfit.decoding.graph import LARGEST_P
from demfit.decoding.likelihood import BeliefsThenExact, Exact, OutcomeDecoder
from demfit.decoding.matching import BatchMatcher
from demfit.decoding.outside import BpLsd, Tesseract
from demfit.decoding.predictor import Predictor
from demfit.support.arrays import Floats, Packed, pack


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

    def predict(self, events: Packed) -> Packed:
        events, flags = self._erasures.split(events)
        template = self._erasures.template
        is_flagged = flags.any(axis=1)
        flips = np.zeros((len(events), (template.num_observables + 7) // 8), np.uint8)
        flips[~is_flagged] = self._decoder.predict(events[~is_flagged])
        for shot, p in zip(np.flatnonzero(is_flagged), self._erasures.probabilities(flags[is_flagged]).T):
            errors = replace(template.table.mechanisms, p=np.minimum(p, LARGEST_P))
            erased = replace(template, table=replace(template.table, mechanisms=errors))
            flips[shot] = self._decoder.for_model(erased).predict(events[shot : shot + 1])
        return flips


def can_read_flags(predictor: Predictor) -> bool:
    if isinstance(predictor, OnAllCores):
        return can_read_flags(predictor.predictor)
    return isinstance(predictor, BatchMatcher | Exact | BeliefsThenExact | Ensemble | Tesseract | BpLsd)


def reading_flags(predictor: Predictor, erasures: Erasures) -> Predictor:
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
