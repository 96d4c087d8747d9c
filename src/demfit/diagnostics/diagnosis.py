"""Running every check on an estimate."""

from dataclasses import dataclass

from demfit.diagnostics import budget, covariance, deviations, drift, goodness, misclassification
from demfit.diagnostics.findings import Finding, Results, Table
from demfit.diagnostics.mask import MaskCheck
from demfit.diagnostics.subject import Subject
from demfit.diagnostics.survey import Survey
from demfit.inference.estimate import Estimate
from demfit.shots.streams import Shots


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What is wrong with the device or the model, and the numbers behind each plot.

    Attributes:
        tables: Each is a dict of equally long columns. docs/diagnosis.md lists them.
        notes: What was left out, and why.
    """

    findings: tuple[Finding, ...]
    tables: dict[str, Table]
    notes: tuple[str, ...]


def diagnose(
    estimate: Estimate,
    shots: Shots | None = None,
    *,
    bit_packed: bool = False,
    keep: Shots | None = None,
    quick: bool = False,
) -> Diagnosis:
    """Tests the estimate and its shots. Clean data gets a finding in about 1% of runs.

    Args:
        shots: The shots that were fitted, in the same order, with `bit_packed` and `keep` as for
            `fit`. Without them, only the checks on the estimate itself run.
        quick: Leave out the tables that cost time and give no finding.
    """
    subject, results = Subject(estimate), Results()
    geometry, survey = subject.geometry, None
    mask = MaskCheck(subject)
    if geometry is None:
        results.notes.append(
            "The detectors have no (x, y, t) coordinates, so all that needs a place or a cycle is left out."
        )
    if shots is None:
        goodness.check_detectors(subject, mask.selected_unseen(keep, results), results)
        results.notes.append("Without the shots themselves, drift, covariances and distant pairs are left out.")
    else:
        plans = [] if quick or geometry is None else misclassification.plans_for_t_prime(subject, results)
        survey = Survey(subject, plans).read(mask.kept_chunks(shots, bit_packed, keep))
        goodness.check_detectors(subject, mask.selected(results), results)
        drift.check_drift(subject, survey, results)
        drift.check_bursts(survey, results)
        if geometry is not None:
            covariance.check_long_time(subject, geometry, survey, results)
            misclassification.t_prime_table(subject, survey, plans, results)
    if subject.causes and subject.catalogue:
        budget.check_x_against_y(subject, subject.causes, subject.catalogue, results)
        budget.class_tables(subject, subject.catalogue, results)
    elif geometry is not None:
        results.notes.append(
            "Classes, nu and X against Y are left out: they need a circuit of CZ or CX gates as the template."
        )
    goodness.check_unmodelled(subject, survey, results)
    if survey is not None:
        goodness.check_event_counts(subject, survey, results)
    goodness.check_negative(subject, results)
    deviations.check_deviations(subject, results)
    if not quick and geometry is not None:
        covariance.detection_table(subject, geometry, survey.rates if survey else subject.solution.rate, results)
        budget.chip_table(subject, geometry, results)
        if survey is not None:
            covariance.covariance_table(subject, geometry, survey, results)
    if not quick and survey is not None:
        goodness.event_count_table(subject, survey, results)
    return Diagnosis(tuple(results.findings), results.tables, tuple(results.notes))
