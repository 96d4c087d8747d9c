"""Findings, and the thresholds that keep false ones rare."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from demfit.moments.moments import degrees_of_freedom

FALSE_ALARM = 0.001
"""For each of the eleven families of tests, after a Bonferroni correction inside the family."""

Table = dict[str, Any]
"""Equally long columns, by name."""


@dataclass(frozen=True)
class Finding:
    """Something wrong with the device or the model.

    Attributes:
        kind: One of those in docs/diagnosis.md.
        message: Plain sentences, with the size and significance.
        details: The same facts as numbers.
    """

    kind: str
    message: str
    details: dict[str, Any] = field(default_factory=dict)


@dataclass
class Results:
    """What the checks add to, as they run."""

    findings: list[Finding] = field(default_factory=list)
    tables: dict[str, Table] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def found(self, *kinds: str) -> bool:
        return any(finding.kind in kinds for finding in self.findings)


def lane_threshold(tests: int, shots: float) -> float:
    """The one-sided threshold for a value over its error bar, which is itself measured from lanes."""
    return float(-special.stdtrit(degrees_of_freedom(shots), FALSE_ALARM / max(tests, 1)))


def normal_threshold(tests: int) -> float:
    return sigmas(FALSE_ALARM / max(tests, 1))


def sigmas(p_value: float) -> float:
    """The normal deviate with this tail, up to 37."""
    return float(-special.ndtri(np.clip(p_value, 1e-300, 0.5)))


def listing(items: list[str], total: int | None = None) -> str:
    """
    >>> listing(["a", "b"], 5), listing(["a", "b", "c"])
    ('a; b; and 3 more', 'a; b; c')
    """
    more = (total or len(items)) - len(items)
    return "; ".join(items) + (f"; and {more:,} more" if more else "")
