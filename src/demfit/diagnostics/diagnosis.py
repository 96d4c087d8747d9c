"""The diagnosis: a survey of the shots, then statistics, then findings."""

from dataclasses import dataclass

import numpy as np

from demfit.diagnostics import wording
from demfit.diagnostics.evidence import Record, add_chip_tables, gather
from demfit.diagnostics.findings import Finding, Table
from demfit.diagnostics.goodness import event_count_table
from demfit.diagnostics.mask import MaskCheck
from demfit.diagnostics.misclassification import plans_for_t_prime, t_prime_table
from demfit.diagnostics.subject import Subject
from demfit.diagnostics.survey import Survey
from demfit.diagnostics.verdicts import findings_of
from demfit.inference.estimate import Estimate
from demfit.shots.experiment import Experiment, Shots
from demfit.shots.order import mixed_if_unordered
from demfit.support.display import Shown
from demfit.support.notes import Note


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Shown):
    """What is wrong with the device or the model, and the numbers behind each plot.

    Attributes:
        findings: The causes from the largest, each followed by its symptoms. It is empty for clean data.
        tables: By name, each a dict of equally long columns. docs/diagnosis.md lists them.
        notes: Sentences on what was left out and why, and on detectors that a mask selects on.
    """

    findings: tuple[Finding, ...]
    tables: dict[str, Table]
    notes: tuple[Note, ...]

    def __repr__(self) -> str:
        causes = [finding.kind for finding in self.findings if finding.symptom_of is None]
        return f"<Diagnosis: {', '.join(dict.fromkeys(causes)) or 'no findings'}>"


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
    if isinstance(shots, Experiment) and keep is None:
        keep, shots = shots.keep, shots.shots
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
        survey.read(mixed_if_unordered(mask.kept_chunks(shots, bit_packed, keep)))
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
    return Diagnosis(findings_of(subject, survey, evidence), record.tables, tuple(record.notes))
