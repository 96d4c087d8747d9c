"""The diagnosis: a survey of the shots, then statistics, then findings."""

from dataclasses import dataclass

import numpy as np

from demfit.diagnostics import wording
from demfit.diagnostics.evidence import Evidence, Record, add_chip_tables, gather
from demfit.diagnostics.findings import Finding, Table
from demfit.diagnostics.goodness import event_count_table
from demfit.diagnostics.mask import MaskCheck
from demfit.diagnostics.misclassification import plans_for_t_prime, t_prime_table
from demfit.diagnostics.subject import Subject
from demfit.diagnostics.survey import Survey
from demfit.inference.estimate import Estimate
from demfit.shots.streams import Shots
from demfit.support.notes import Note


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What is wrong with the device or the model, and the numbers behind each plot.

    Attributes:
        findings: What the tests found. It is empty for clean data.
        tables: By name, each a dict of equally long columns. docs/diagnosis.md lists them.
        notes: Sentences on what was left out and why, and on detectors that a mask selects on.
    """

    findings: tuple[Finding, ...]
    tables: dict[str, Table]
    notes: tuple[Note, ...]


def _findings(subject: Subject, evidence: Evidence) -> list[Finding]:
    findings = [wording.dead_detector(subject, broken) for broken in evidence.broken]
    if evidence.drift:
        findings.append(wording.drift(subject, evidence.drift))
    if evidence.bursts:
        findings.append(wording.burst(evidence.bursts))
    if evidence.leakage:
        findings.append(wording.long_time_correlation(subject, evidence.leakage))
    if evidence.balance:
        findings += wording.xy_imbalances(evidence.balance)
    for distant in (False, True):
        sets = evidence.unmodelled.sets.select(evidence.unmodelled.distant == distant)
        if sets:
            leaks = evidence.leakage is not None
            findings.append(wording.unmodelled_correlation(subject, sets, distant=distant, leaks=leaks))
    other_cause = evidence.drift or evidence.bursts or evidence.leakage or evidence.unmodelled.sets
    if evidence.overdispersion and not other_cause:
        findings.append(wording.overdispersion(evidence.overdispersion))
    if evidence.negative:
        findings.append(wording.negative_estimate(subject, evidence.negative))
    if evidence.mismatches:
        findings.append(wording.template_mismatch(subject, evidence.mismatches))
    return findings


def diagnose(
    estimate: Estimate,
    shots: Shots | None = None,
    *,
    bit_packed: bool = False,
    keep: Shots | None = None,
    quick: bool = False,
) -> Diagnosis:
    """Tests an estimate and its shots. Clean data gets a finding in about 1% of runs.

    Args:
        estimate: The fit.
        shots: The shots that were fitted, in the same order and in any form that `fit` takes, such as an array
            of shape (shots, detectors). Without them, only the tests on the estimate itself run.
        bit_packed: Whether an array of shots has eight detectors to a byte.
        keep: The mask that the fit had, of shape (shots,).
        quick: Leave out the tables that cost time and give no finding.

    Returns:
        The findings, and the tables that `demfit.plots` draws.
    """
    subject = Subject(estimate)
    geometry = subject.geometry
    record = Record()
    if geometry is None:
        record.leave_out(
            "The detectors have no (x, y, t) coordinates, so all that needs a place or a cycle is left out."
        )

    mask = MaskCheck(subject)
    survey = None
    t_prime_plans = []
    if shots is None:
        record.leave_out("Without the shots themselves, drift, covariances and distant pairs are left out.")
        selected = np.zeros_like(mask.constant) if keep is None else mask.constant
    else:
        if geometry is not None and not quick:
            with record.if_applicable():
                t_prime_plans = plans_for_t_prime(subject)
        survey = Survey(subject, t_prime_plans)
        survey.read(mask.kept_chunks(shots, bit_packed, keep))
        selected = mask.selected()
    if selected.any():
        record.notes.append(wording.mask_note(subject, selected, certain=shots is not None))

    evidence = gather(subject, survey, selected, record)
    if geometry is not None and not quick:
        add_chip_tables(subject, geometry, survey, record)
        if survey is not None and t_prime_plans:
            record.tables["t_prime"] = t_prime_table(subject, geometry, t_prime_plans, survey.extra)
    if survey is not None and not quick:
        record.tables["event_counts"] = event_count_table(subject, survey)
    return Diagnosis(tuple(_findings(subject, evidence)), record.tables, tuple(record.notes))
