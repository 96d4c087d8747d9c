"""Running every statistic on an estimate and its shots."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from demfit.dem.geometry import Geometry
from demfit.diagnostics import budget, covariance, deviations, drift, goodness, unmodelled
from demfit.diagnostics.anomalies import Anomalies
from demfit.diagnostics.balance import Balance, x_against_y, xy_table
from demfit.diagnostics.bursts import Burst
from demfit.diagnostics.findings import LeftOut, NotApplicableError, Table
from demfit.diagnostics.subject import Subject
from demfit.diagnostics.survey import Survey
from demfit.support.arrays import Bools
from demfit.support.notes import Note


@dataclass(frozen=True)
class Evidence:
    """What the statistics found. None, or an empty result, means that one found nothing or did not apply."""

    broken: list[goodness.BrokenDetectors]
    drift: drift.Drift | None
    bursts: list[Burst]
    leakage: covariance.LongTimeCorrelation | None
    balance: Balance | None
    unmodelled: unmodelled.Unmodelled
    overdispersion: goodness.Overdispersion | None
    negative: Anomalies
    mismatches: Anomalies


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


def _drift(subject: Subject, survey: Survey, record: Record) -> drift.Drift | None:
    record.tables["blocks"] = drift.block_table(survey)
    if survey.block_fits.num_fits < len(survey.block_shots):
        record.leave_out("The signatures have too many subsets for a fit of each block, so neighbours share one.")
    found = None
    with record.if_applicable():
        found = drift.find_drift(subject, survey)
    return found


def _leakage(subject: Subject, survey: Survey, record: Record) -> covariance.LongTimeCorrelation | None:
    if subject.geometry is None:
        return None
    covariances = None
    found = None
    with record.if_applicable():
        covariances = covariance.lag_covariances(subject.geometry, survey)
        found = covariance.find_long_time_correlation(subject, survey, covariances)
    if covariances is not None:
        record.tables["decay"] = covariance.decay_table(covariances, found.decay if found else None)
    return found


def _classes_and_balance(subject: Subject, record: Record) -> Balance | None:
    if subject.causes is None or subject.catalogue is None:
        if subject.geometry is not None:
            record.leave_out(
                "Classes, nu and X against Y are left out: they need a circuit of CZ or CX gates as the template."
            )
        return None
    balance = None
    with record.if_applicable():
        balance = x_against_y(subject, subject.causes, subject.catalogue)
        record.tables["xy"] = xy_table(balance)
    with record.if_applicable():
        shares = budget.cycle_shares(subject, subject.catalogue)
        record.tables["classes"] = budget.class_table(subject, subject.catalogue, shares)
        record.tables["nu"] = budget.nu_table(subject, subject.catalogue, shares)
    return balance


def gather(subject: Subject, survey: Survey | None, selected: Bools, record: Record) -> Evidence:
    """Runs the tests, and records their tables. `selected` marks the detectors that a mask holds constant."""
    found_drift = _drift(subject, survey, record) if survey else None
    leakage = _leakage(subject, survey, record) if survey else None
    balance = _classes_and_balance(subject, record)

    bursts = survey.timeline.bursts if survey else []
    unexplained = unmodelled.find_unmodelled(subject, survey, rates_change=bool(found_drift or bursts))
    record.tables["unmodelled"] = unmodelled.unmodelled_table(subject, unexplained.sets)
    if survey and not survey.all_pairs:
        record.leave_out("Unmodelled pairs were sought among detectors close in time, and among the most suspect.")

    from_template = deviations.deviations_from_template(subject)
    record.tables["deviations"] = deviations.deviation_table(subject, from_template)
    return Evidence(
        broken=goodness.find_broken_detectors(subject, selected),
        drift=found_drift,
        bursts=bursts,
        leakage=leakage,
        balance=balance,
        unmodelled=unexplained,
        overdispersion=goodness.find_overdispersion(subject, survey) if survey else None,
        negative=goodness.find_negative(subject),
        mismatches=deviations.find_mismatches(subject, from_template),
    )


def add_chip_tables(subject: Subject, geometry: Geometry, survey: Survey | None, record: Record) -> None:
    """Records the tables of the chip, which give no finding."""
    rates = survey.rates if survey else subject.solution.rate
    record.tables["detection"] = budget.detection_table(subject, geometry, rates)
    chip = budget.chip_table(subject, geometry)
    if chip is not None:
        record.tables["chip"] = chip
    if survey is not None:
        with record.if_applicable():
            record.tables["covariance"] = covariance.covariance_table(subject, geometry, survey)
