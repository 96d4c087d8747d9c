"""From the evidence to one finding for each cause, with its symptoms after it."""

from dataclasses import dataclass, field, replace

import numpy as np

from demfit.circuits.classes import Causes
from demfit.dem import signatures as sig
from demfit.diagnostics import attribution, wording
from demfit.diagnostics.anomalies import Anomalies
from demfit.diagnostics.balance import Balance, signatures_at
from demfit.diagnostics.evidence import Evidence
from demfit.diagnostics.findings import Finding
from demfit.diagnostics.subject import Subject
from demfit.diagnostics.survey import Survey
from demfit.support.arrays import Bools, Floats


@dataclass
class _Cause:
    """A finding of its own, and what it accounts for.

    Attributes:
        most_added: Shape (signatures,), the most that it can raise each estimate.
        most_removed: Shape (signatures,), the most that it can lower each.
    """

    finding: Finding
    most_added: Floats | None = None
    most_removed: Floats | None = None
    symptoms: list[Finding] = field(default_factory=list)

    @property
    def size(self) -> float:
        return max(finding.size for finding in (self.finding, *self.symptoms))


def _with_correlations(subject: Subject, finding: Finding, sets: Anomalies) -> _Cause:
    """A cause whose symptom is the unmodelled `sets`, if there are any."""
    bias = attribution.largest_bias(subject, sets)
    cause = _Cause(finding, most_added=bias, most_removed=bias)
    if sets:
        cause.symptoms.append(wording.correlation_symptom(subject, sets))
    return cause


def _changes_of_rates(subject: Subject, evidence: Evidence) -> tuple[list[Finding], float]:
    """Drift and bursts, and the variance that they add to the events in a shot. The one that adds more is first."""
    by_variance = []
    if evidence.drift:
        by_variance.append((evidence.drift.rms_events**2, wording.drift(subject, evidence.drift)))
    if evidence.bursts:
        squares = sum(burst.excess_events**2 / (burst.stop - burst.start) for burst in evidence.bursts)
        by_variance.append((squares / subject.estimate.num_shots, wording.burst(subject, evidence.bursts)))
    by_variance.sort(key=lambda entry: -entry[0])
    return [finding for _, finding in by_variance], sum(variance for variance, _ in by_variance)


def _correlated_causes(subject: Subject, survey: Survey | None, evidence: Evidence) -> list[_Cause]:
    """Leakage, drift and bursts with the unmodelled sets that each accounts for, and then the other such sets."""
    sets = evidence.unmodelled.sets
    changes, variance = _changes_of_rates(subject, evidence)
    leaked: Bools = np.zeros(len(sets), np.bool_)
    common: Bools = np.zeros(len(sets), np.bool_)
    if sets and survey is not None and (evidence.leakage or changes):
        background = attribution.Background(subject, survey)
        if evidence.leakage and subject.geometry:
            leaked = attribution.from_leakage(subject.geometry, evidence.unmodelled, background)
        if changes:
            common = attribution.from_changing_rates(sets, background, variance) & ~leaked

    causes = []
    if evidence.leakage:
        leakage = wording.long_time_correlation(subject, evidence.leakage)
        cause = _with_correlations(subject, leakage, sets.select(leaked))
        cause.most_added = attribution.largest_bias(subject, sets.select(leaked), evidence.leakage.covariance)
        cause.most_removed = np.full(len(subject.plan), np.inf)  # Its many heavy errors add up, on every stabilizer.
        causes.append(cause)
    if changes:
        is_removed = bool(subject.estimate.drift)  # Its correlations are then in the shots, but bias nothing.
        causes.append(_with_correlations(subject, changes[0], sets.select(common & (not is_removed))))
        causes += [_Cause(finding) for finding in changes[1:]]
    for distant in (False, True):
        own = sets.select(~leaked & ~common & (evidence.unmodelled.distant == distant))
        if own:
            bias = attribution.largest_bias(subject, own)
            causes.append(_Cause(wording.unmodelled_correlation(subject, own, distant=distant), bias, bias))
    return causes


def _imbalances(subject: Subject, faults: Causes, balance: Balance, *, leaks: bool) -> list[_Cause]:
    """The worst places. Each accounts for any excess of its own X and Y, and the last for the unnamed places too."""
    findings = wording.xy_imbalances(balance, symptom=False, leaks=leaks)
    causes = []
    for rank, finding in enumerate(findings):
        places = balance.worst_first[rank:] if rank == len(findings) - 1 else [balance.worst_first[rank]]
        most_added = np.zeros(len(subject.plan))
        most_added[signatures_at(faults, balance.slots[places])] = np.inf
        causes.append(_Cause(finding, most_added))
    return causes


def _split(subject: Subject, sets: Anomalies, bound: Floats | None) -> tuple[Anomalies, Anomalies]:
    """The signatures that are off by no more than a cause's `bound`, and the others."""
    explained = np.zeros(len(sets), np.bool_)
    if bound is not None:
        index = sig.find(sig.keys(subject.plan.signatures), sig.keys(sets.rows))
        explained = np.abs(sets.p - sets.expected) <= bound[index]
    return sets.select(explained), sets.select(~explained)


def findings_of(subject: Subject, survey: Survey | None, evidence: Evidence) -> tuple[Finding, ...]:
    """The causes from the largest, each followed by its symptoms from the largest."""
    correlated = _correlated_causes(subject, survey, evidence)
    causes = []
    balance = evidence.balance
    if balance and subject.causes:
        changes, variance = _changes_of_rates(subject, evidence)
        if changes and survey is not None:
            explained_places = attribution.imbalance_from_changing_rates(balance, survey.rates, variance)
            [change] = [cause for cause in correlated if cause.finding.kind == changes[0].kind]
            change.symptoms += wording.xy_imbalances(replace(balance, outlier=explained_places), symptom=True)
            balance = replace(balance, outlier=balance.outlier & ~explained_places)
        causes += _imbalances(subject, subject.causes, balance, leaks=bool(evidence.leakage))
    causes += correlated

    negative = evidence.negative
    mismatches = evidence.mismatches
    for cause in causes:
        explained, negative = _split(subject, negative, cause.most_removed)
        if explained:
            cause.symptoms.append(wording.negative_estimate(subject, explained, symptom=True))
        explained, mismatches = _split(subject, mismatches, cause.most_added)
        if explained:
            cause.symptoms.append(wording.template_mismatch(subject, explained, symptom=True))
    if negative:
        causes.append(_Cause(wording.negative_estimate(subject, negative, symptom=False)))
    if mismatches:
        causes.append(_Cause(wording.template_mismatch(subject, mismatches, symptom=False)))
    if evidence.overdispersion and not correlated:  # Any correlation widens the counts.
        causes.append(_Cause(wording.overdispersion(evidence.overdispersion)))
    causes += [_Cause(wording.dead_detector(subject, broken)) for broken in evidence.broken]

    findings = []
    for cause in sorted(causes, key=lambda cause: -cause.size):
        findings.append(replace(cause.finding, size=cause.size))
        for symptom in sorted(cause.symptoms, key=lambda symptom: -symptom.size):
            findings.append(replace(symptom, symptom_of=cause.finding.kind))
    return tuple(findings)
