"""What a diagnosis is made of: findings, tables, and notes on what was left out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Protocol

import numpy as np
from scipy import special

from demfit.moments.moments import degrees_of_freedom
from demfit.support.errors import Note

# --- What a diagnosis is made of: findings, tables, and notes on what was left out.


Table = dict[str, Any]
"""Equally long columns, by name."""


class FindingKind(StrEnum):
    """The kinds of finding, which docs/diagnosis.md describes. A `Finding` holds the plain string."""

    DEAD_DETECTOR = "dead_detector"
    DRIFT = "drift"
    BURST = "burst"
    LONG_TIME_CORRELATION = "long_time_correlation"
    RELAXATION = "relaxation"
    XY_IMBALANCE = "xy_imbalance"
    UNMODELLED_CORRELATION = "unmodelled_correlation"
    OVERDISPERSION = "overdispersion"
    NEGATIVE_ESTIMATE = "negative_estimate"
    TEMPLATE_MISMATCH = "template_mismatch"


@dataclass(frozen=True)
class Finding:
    """Something wrong with the device or the model.

    Attributes:
        kind: One of those in docs/diagnosis.md.
        message: Plain sentences, with the size and significance.
        details: The same facts as numbers.
        size: Roughly how many detection events of a shot it concerns. It orders the findings, and is no estimate.
        symptom_of: None for a cause. For a symptom, the kind of its cause, which is the last cause listed before it.
    """

    kind: str
    message: str
    details: dict[str, Any] = field(default_factory=dict, repr=False)
    size: float = 0.0
    symptom_of: str | None = None


class Diagnosed(Protocol):
    """A `Diagnosis`, as its plots read it."""

    @property
    def findings(self) -> Sequence[Finding]: ...

    @property
    def tables(self) -> dict[str, Table]: ...

    @property
    def notes(self) -> Sequence[str]: ...


def finding_lines(findings: Sequence[Finding]) -> list[str]:
    """The findings as a command prints them, with the symptoms indented beneath their causes."""
    lines = []
    for finding in findings:
        label = "Finding" if finding.symptom_of is None else "  Symptom"
        lines.append(f"{label} ({finding.kind}): {finding.message}")
    return lines or ["No findings."]


class LeftOut(Note):
    """A note that a test or a table does not apply. The commands store these, and print only the other notes."""


class NotApplicableError(Exception):
    """A statistic can't be had from this circuit or these shots. The message says why, and becomes a `LeftOut`."""


# --- The thresholds that keep false findings rare.


FALSE_ALARM = 0.001
"""For each of the twelve families of tests, after a Bonferroni correction inside the family."""


def subsample_threshold(tests: int, shots: float) -> float:
    """The one-sided threshold for a value over its error bar from subsamples. That ratio follows Student's t."""
    return float(-special.stdtrit(degrees_of_freedom(shots), FALSE_ALARM / max(tests, 1)))


def normal_threshold(tests: int) -> float:
    """The one-sided threshold for a standard normal value."""
    return sigmas(FALSE_ALARM / max(tests, 1))


def sigmas(p_value: float) -> float:
    """The normal deviate with this tail, up to 37."""
    return float(-special.ndtri(np.clip(p_value, 1e-300, 0.5)))


MOST_DETAILS = 20
