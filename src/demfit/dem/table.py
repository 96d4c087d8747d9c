"""A detector error model as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import stim

from demfit.dem import signatures as sig
from demfit.dem import text
from demfit.dem.mechanisms import Mechanisms
from demfit.dem.signatures import Rows
from demfit.support.arrays import Floats, Ints

__all__ = ["ErrorTable", "Mechanisms"]


@dataclass(frozen=True)
class ErrorTable:
    """An error model, with equal errors merged however `^` splits them.

    Attributes:
        mechanisms: The errors that flip a detector. Several may share a signature, and differ
            in their observables.
        undetectable: The errors that flip observables alone.
        hints: Every part of every error, if the model came split with `^`. Else empty.
    """

    mechanisms: Mechanisms
    undetectable: Mechanisms
    hints: Mechanisms
    num_detectors: int
    num_observables: int

    @staticmethod
    def from_dem(dem: stim.DetectorErrorModel, source: object = "the error model") -> ErrorTable:
        """Reads a model, unless it is too large. `source` names it in messages."""
        parsed = text.read_errors(dem, source)
        errors = parsed.errors.merged()
        flips_detector = errors.detectors[:, 0] >= 0
        flips_observable = errors.observables[:, 0] >= 0
        return ErrorTable(
            mechanisms=errors.take(np.flatnonzero(flips_detector)),
            undetectable=errors.take(np.flatnonzero(flips_observable & ~flips_detector)),
            hints=parsed.parts,
            num_detectors=dem.num_detectors,
            num_observables=dem.num_observables,
        )

    @cached_property
    def _grouping(self) -> sig.Grouping:
        return sig.group(self.mechanisms.detector_keys)

    @property
    def signature_of(self) -> Ints:
        """Each mechanism's index in `signatures`."""
        return self._grouping.number

    @cached_property
    def signatures(self) -> Rows:
        """The distinct sets of detectors that the mechanisms flip."""
        return self.mechanisms.detectors[self._grouping.first]

    @cached_property
    def p(self) -> Floats:
        """The probability of each signature."""
        return sig.merge_probabilities(self.signature_of, self.mechanisms.p)

    def p_of(self, rows: Rows) -> Floats:
        """The probability of any signatures: zero for those that the model lacks."""
        index = sig.find(sig.keys(self.signatures), sig.keys(rows))
        return np.append(self.p, 0.0)[index]  # The index -1 finds the appended zero.
