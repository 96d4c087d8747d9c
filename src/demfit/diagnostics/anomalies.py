"""Detector sets whose probability is not what it should be."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Anomalies:
    """The sets that fail one test, from the most significant. Every array has one entry for each.

    Attributes:
        rows: The detector sets. One that was pooled over cycles stands for its pool.
        p: The estimated probability.
        expected: What the test compared it with.
        sigma: The significance of the difference, which is positive.
        cycles: The number of sets in its pool.
    """

    rows: Rows
    p: Floats
    expected: Floats
    sigma: Floats
    cycles: Ints

    def __len__(self) -> int:
        return len(self.p)

    @property
    def events(self) -> float:
        """The detection events in a shot that errors of the size of these differences would cause."""
        return float(np.sum(np.abs(self.p - self.expected) * sig.weights(self.rows) * self.cycles))

    def largest_p(self, detectors: int) -> Floats:
        """Shape (detectors,), the largest p of a set that has each."""
        largest = np.zeros(detectors)
        owner, column = np.nonzero(self.rows >= 0)
        np.maximum.at(largest, self.rows[owner, column], self.p[owner])
        return largest

    def select(self, chosen: Bools | Ints) -> Anomalies:
        """Some of them, by a mask or by their indices."""
        return Anomalies(
            self.rows[chosen], self.p[chosen], self.expected[chosen], self.sigma[chosen], self.cycles[chosen]
        )

    def by_significance(self) -> Anomalies:
        """The same, in order."""
        return self.select(np.argsort(-self.sigma, kind="stable"))
