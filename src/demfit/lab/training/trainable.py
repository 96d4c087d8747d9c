"""What the optimizer needs of a decoder."""

from abc import ABC, abstractmethod
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from demfit.circuits.template import Template
from demfit.decoding.compiled import CompiledDecoder
from demfit.lab.training.log_odds import Linearized, Solver
from demfit.lab.training.terms import Terms
from demfit.support.arrays import Floats, Keys


class Method(StrEnum):
    """How a trained decoder works. The values are stored in trained files."""

    EXACT = "exact"
    BELIEFS_THEN_TRELLIS = "beliefs, then trellis"
    BELIEFS_THEN_MATCHING = "beliefs, then matching"
    TWO_MATCHINGS = "two matchings"


class Weights(NamedTuple):
    """The probability of a logical flip is 1 / (1 + exp(-(scale * L + bias))), for the decoder's log-odds L.

    Attributes:
        values: Shape (weights,), the weights of the terms, on which L depends.
    """

    values: Floats
    scale: float = 1.0
    bias: float = 0.0


class Trainable(ABC):
    """A decoder for one experiment, as a function of its weights. Events have shape (detectors, GROUP)."""

    template: Template
    solver: Solver
    trains_output = True
    """Whether the scale and the bias are trained along with the weights."""

    @abstractmethod
    def terms(self) -> Terms:
        """All that it has."""

    @abstractmethod
    def number_weights(self, names: Keys) -> None:
        """Says which weight each entry of `Weights.values` is. The methods below need that first."""

    @abstractmethod
    def log_odds(self, weights: Floats, events: Floats) -> Floats:
        """Shape (GROUP,), L."""

    @abstractmethod
    def linearized(self, weights: Floats, events: Floats) -> Linearized:
        """L with its derivatives."""

    @abstractmethod
    def predictor(self, weights: Weights) -> CompiledDecoder:
        """The decoder with these weights."""


def log_odds_of(p: Floats) -> Floats:
    """Shape (errors, 1), ln(p / (1 - p))."""
    return np.log(p / (1 - p)).astype(np.float32)[:, None]
