"""Independent errors, as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.support.arrays import Bools, Floats, Ints, Keys


@dataclass(frozen=True)
class Mechanisms:
    """Independent errors: what each one flips, and how likely it is.

    Attributes:
        detectors: A row for each error.
        observables: A row for each error.
        p: Shape (errors,).
    """

    detectors: Rows
    observables: Rows
    p: Floats

    def __len__(self) -> int:
        return len(self.p)

    def take(self, index: Ints) -> Mechanisms:
        """The errors at these indices."""
        return Mechanisms(self.detectors[index], self.observables[index], self.p[index])

    def where(self, chosen: Bools) -> Mechanisms:
        """The chosen errors as they are, and the others without effect."""
        detectors, observables = (np.where(chosen[:, None], rows, -1) for rows in (self.detectors, self.observables))
        return Mechanisms(detectors, observables, self.p)

    def times(self, other: Mechanisms) -> Mechanisms:
        """What each error flips together with the one in the same row of `other`."""
        detectors = sig.tidy(np.hstack([self.detectors, other.detectors]))
        return Mechanisms(detectors, sig.tidy(np.hstack([self.observables, other.observables])), self.p)

    def join(self, other: Mechanisms) -> Mechanisms:
        """These errors, and then the others."""
        return Mechanisms(
            sig.stack(self.detectors, other.detectors),
            sig.stack(self.observables, other.observables),
            np.concatenate([self.p, other.p]),
        )

    @cached_property
    def detector_keys(self) -> Keys:
        """Equal for errors that flip the same detectors."""
        return sig.keys(self.detectors)

    @property
    def effect_keys(self) -> Keys:
        """Equal for errors that flip the same detectors and observables."""
        return sig.combine(self.detector_keys, sig.keys(self.observables))

    def merged(self) -> Mechanisms:
        """One mechanism for each distinct effect."""
        effect, first = sig.group(self.effect_keys)
        return Mechanisms(self.detectors[first], self.observables[first], sig.merge_probabilities(effect, self.p))

    def targets(self) -> list[str]:
        """Each mechanism in stim's words, such as `D0 D3 L0`."""
        words = zip(sig.to_text(self.detectors, "D"), sig.to_text(self.observables, "L"))
        return [f"{detectors} {observables}".strip() for detectors, observables in words]
