"""The split into edges that a model came with, as stim writes it with `^`.

Unlike the split by stabilizer type, it may use edges that no error flips alone, and it may split one error in
several ways, each on a line of its own. So it reaches flag circuits and transversal gates too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.mechanisms import Mechanisms
from demfit.dem.signatures import Rows
from demfit.dem.text import ParsedErrors
from demfit.support.arrays import Floats, Ints, Keys, sum_by


@dataclass(frozen=True)
class GivenSplit:
    """The lines of a model in which every part has at most two detectors.

    Attributes:
        edges: The distinct parts. One may flip observables alone.
        parts: For each line, its indices in `edges`.
        effect: Shape (lines,), the key of what each line flips in all.
        share: Shape (lines,), its part of the attenuation of all lines with that effect.
    """

    edges: Mechanisms
    parts: Rows
    effect: Keys
    share: Floats

    @staticmethod
    def of(parsed: ParsedErrors) -> GivenSplit | None:
        """None if the model has no `^`, or some part that can happen is a hyperedge."""
        is_edge = sig.weights(parsed.parts.detectors) <= 2
        if not len(is_edge) or np.any(~is_edge & (parsed.parts.p > 0)):
            return None
        lines = np.setdiff1d(np.arange(len(parsed.errors)), parsed.line_of_part[~is_edge])
        usable = np.flatnonzero(is_edge)
        pieces = parsed.parts.take(usable)
        edge, first = sig.group(pieces.effect_keys)
        edges = Mechanisms(sig.as_pairs(pieces.detectors[first]), pieces.observables[first], pieces.p[first])
        parts = sig.from_members(parsed.line_of_part[usable], edge, len(parsed.errors))[lines]

        effect = parsed.errors.effect_keys[lines]
        same_effect = sig.group(effect).number
        attenuation = sig.attenuation(parsed.errors.p[lines]) + np.finfo(np.float64).tiny
        return GivenSplit(edges, parts, effect, attenuation / sum_by(same_effect, attenuation)[same_effect])

    def likeliest_parts(self, errors: Mechanisms) -> Rows:
        """For each error, the parts of its likeliest line. A row of padding means that it has no line."""
        ranked = np.argsort(-self.share, kind="stable")
        line = sig.find(self.effect[ranked], errors.effect_keys)
        return sig.stack(self.parts[ranked], np.full((1, 1), -1))[line]

    def lines_of(self, errors: Mechanisms) -> tuple[Ints, Floats]:
        """(The lines that make up these errors, their probabilities). Each error is shared out as it was before."""
        error = sig.find(errors.effect_keys, self.effect)
        lines = np.flatnonzero(error >= 0)
        return lines, sig.probability(self.share[lines] * sig.attenuation(errors.p[error[lines]]))

    def detected(self, parts: Rows) -> Rows:
        """The same rows, without the parts that flip observables alone. Matching has no use for those."""
        is_detected = np.append(self.edges.detectors[:, 0] >= 0, False)
        return sig.tidy(np.where(is_detected[parts], parts, -1))
