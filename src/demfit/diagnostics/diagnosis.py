"""The diagnosis: a survey of the shots, then statistics, then findings."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from demfit.dem.geometry import Geometry
from demfit.diagnostics import budget, covariance, drift, goodness, unmodelled
from demfit.diagnostics.balance import Balance, x_against_y, xy_table
from demfit.diagnostics.budget import plans_for_t_prime, t_prime_table
from demfit.diagnostics.causes import Evidence, findings_of
from demfit.diagnostics.findings import Finding, LeftOut, NotApplicableError, Table, finding_lines
from demfit.diagnostics.fitted_run import FittedRun
from demfit.diagnostics.goodness import (
    deviation_table,
    deviations_from_template,
    event_count_table,
    find_mismatches,
    mask_note,
)
from demfit.diagnostics.relaxation import find_state_dependence
from demfit.diagnostics.survey import MaskCheck, Survey
from demfit.inference.estimate import Estimate, details_of
from demfit.report.shown import Shown
from demfit.shots.experiment import Experiment, Shots
from demfit.shots.layout import PackedShots
from demfit.shots.order import mixed_if_unordered
from demfit.support.arrays import Bools
from demfit.support.errors import Note

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# --- Running every statistic on an estimate and its shots.


@dataclass
class Record:
    """The tables and notes, which grow as the statistics run."""

    tables: dict[str, Table] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)

    def leave_out(self, reason: str) -> None:
        """Notes what is missing, and why."""
        self.notes.append(LeftOut(reason))

    @contextmanager
    def if_applicable(self) -> Iterator[None]:
        """Leaves the block, with a note, at a statistic that does not apply."""
        try:
            yield
        except NotApplicableError as reason:
            self.leave_out(str(reason))


def _drift(run: FittedRun, survey: Survey, record: Record) -> drift.FoundDrift | None:
    record.tables["blocks"] = drift.block_table(survey)
    if survey.block_fits.num_fits < len(survey.block_shots):
        record.leave_out("The signatures have too many subsets for a fit of each block, so neighbours share one.")
    found = None
    with record.if_applicable():
        found = drift.find_drift(run, survey)
    return found


def _leakage(run: FittedRun, survey: Survey, record: Record) -> covariance.LongTimeCorrelation | None:
    if run.geometry is None:
        return None
    covariances = None
    found = None
    with record.if_applicable():
        covariances = covariance.lag_covariances(run.geometry, survey)
        found = covariance.find_long_time_correlation(run, survey, covariances)
    if covariances is not None:
        record.tables["decay"] = covariance.decay_table(covariances, found.decay if found else None)
    return found


def _classes_and_balance(run: FittedRun, record: Record) -> Balance | None:
    if run.causes is None or run.catalogue is None:
        if run.geometry is not None:
            record.leave_out(
                "Classes, nu and X against Y are left out: they need a circuit of CZ or CX gates as the template."
            )
        return None
    balance = None
    with record.if_applicable():
        balance = x_against_y(run, run.causes, run.catalogue)
        record.tables["xy"] = xy_table(balance)
    with record.if_applicable():
        shares = budget.cycle_shares(run, run.catalogue)
        record.tables["classes"] = budget.class_table(run, run.catalogue, shares)
        record.tables["nu"] = budget.nu_table(run, run.catalogue, shares)
    return balance


def gather(run: FittedRun, survey: Survey | None, selected: Bools, record: Record) -> Evidence:
    """Runs the tests, and records their tables. `selected` marks the detectors that a mask holds constant."""
    found_drift = _drift(run, survey, record) if survey else None
    leakage = _leakage(run, survey, record) if survey else None
    balance = _classes_and_balance(run, record)

    bursts = survey.drift_search.bursts if survey else []
    unexplained = unmodelled.find_unmodelled(run, survey, rates_change=bool(found_drift or bursts))
    record.tables["unmodelled"] = unmodelled.unmodelled_table(run, unexplained.sets)
    if survey and not survey.all_pairs:
        record.leave_out("Unmodelled pairs were sought among detectors close in time, and among the most suspect.")

    from_template = deviations_from_template(run)
    record.tables["deviations"] = deviation_table(run, from_template)
    return Evidence(
        broken=goodness.find_broken_detectors(run, selected),
        drift=found_drift,
        bursts=bursts,
        leakage=leakage,
        relaxation=find_state_dependence(survey.states, run.estimate.num_shots) if survey else None,
        balance=balance,
        unmodelled=unexplained,
        overdispersion=goodness.find_overdispersion(run, survey) if survey else None,
        negative=goodness.find_negative(run),
        mismatches=find_mismatches(run, from_template),
    )


def add_chip_tables(run: FittedRun, geometry: Geometry, survey: Survey | None, record: Record) -> None:
    """Records the tables of the chip, which give no finding."""
    rates = survey.rates if survey else run.solution.rate
    record.tables["detection"] = budget.detection_table(run, geometry, rates)
    chip = budget.chip_table(run, geometry)
    if chip is not None:
        record.tables["chip"] = chip
    if survey is not None:
        with record.if_applicable():
            record.tables["covariance"] = covariance.covariance_table(run, geometry, survey)


# --- The diagnosis: a survey of the shots, then statistics, then findings.


_MOST_CAUSES = 4  # When a diagnosis is printed.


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

    def _lines(self) -> Sequence[str]:
        causes = [finding for finding in self.findings if finding.symptom_of is None][:_MOST_CAUSES]
        left_out = len(self.findings) - len(causes)
        rest = [f"`findings` has {left_out} more, with the symptoms of these causes."] if left_out else []
        return [*finding_lines(causes), *rest]

    def _main_plot(self) -> Callable[[Axes], object] | None:
        from demfit.diagnostics.plots import main_plot

        return main_plot(self)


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
    run = FittedRun(details_of(estimate).formula or estimate)  # The findings are on the shots, whatever the estimator.
    geometry = run.geometry
    record = Record()
    if geometry is None:
        record.leave_out(
            "The detectors have no (x, y, t) coordinates, so all that needs a place or a cycle is left out."
        )

    mask = MaskCheck(run)
    survey = None
    t_prime_plans = []
    if shots is None:
        record.leave_out("Without the shots themselves, drift, covariances and distant pairs are left out.")
        selected = np.zeros_like(mask.constant) if keep is None else mask.constant
    else:
        if geometry is not None and not quick:
            with record.if_applicable():
                t_prime_plans = plans_for_t_prime(run)
        survey = Survey(run, t_prime_plans)
        if isinstance(shots, PackedShots) and keep is None:
            survey.read(shots)
        else:
            survey.read(mixed_if_unordered(mask.kept_chunks(shots, bit_packed, keep)))
        selected = mask.selected()
    if selected.any():
        record.notes.append(mask_note(run, selected, certain=shots is not None))

    evidence = gather(run, survey, selected, record)
    if geometry is not None and not quick:
        add_chip_tables(run, geometry, survey, record)
        if survey is not None and t_prime_plans:
            record.tables["t_prime"] = t_prime_table(run, geometry, t_prime_plans, survey.extra)
    if survey is not None and not quick:
        record.tables["event_counts"] = event_count_table(run, survey)
    return Diagnosis(findings_of(run, survey, evidence), record.tables, tuple(record.notes))
