"""Sets of detectors that fire together more than the model explains."""

from dataclasses import dataclass

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.diagnostics.anomalies import Anomalies
from demfit.diagnostics.covariance import pair_covariances
from demfit.diagnostics.findings import Table
from demfit.diagnostics.subject import Subject
from demfit.diagnostics.survey import Survey
from demfit.diagnostics.thresholds import lane_threshold, normal_threshold
from demfit.moments.pair_tests import dependence_sigmas
from demfit.support.arrays import Bools, Floats

_MOST_ROWS = 1000
_SCREENING_SIGMAS = 3  # Below every threshold, so a pair under it needs no exact test.
_ROUNDING_OF_COVARIANCE = 1e-15


@dataclass(frozen=True)
class Unmodelled:
    """The unexplained `sets`, and whether each is `distant`: on stabilizers that no error of the template joins."""

    sets: Anomalies
    distant: Bools


def _against_zero(rows: Rows, p: Floats, sigma: Floats) -> Anomalies:
    return Anomalies(rows, p, np.zeros(len(p)), sigma, np.ones(len(p), np.int64))


def is_unrelated(subject: Subject, pairs: Rows) -> Bools:
    """Whether two working detectors share no signature, so that the model has them independent."""
    plan = subject.plan
    related = np.concatenate([subject.template_pairs, sig.keys(plan.subsets.rows[plan.weight == 2])])
    return np.asarray((sig.find(related, sig.keys(pairs)) < 0) & ~sig.touches(pairs, subject.solution.broken))


def covariance_stderr(survey: Survey) -> Floats:
    """Shape (pairs,), the standard error of C_ij for independent detectors: sqrt(r_i (1 - r_i) r_j (1 - r_j) / N)."""
    spread = np.sqrt(survey.rates * (1 - survey.rates))
    return np.asarray(spread[survey.pairs[:, 0]] * spread[survey.pairs[:, 1]] / survey.shots**0.5)


def _covariance_between_blocks(survey: Survey, pairs: Rows) -> Floats:
    """The part of each pair's covariance that the blocks' changing rates explain."""
    covariance = np.zeros(len(pairs))
    for events, shots in zip(survey.block_events, survey.block_shots):
        change = events / shots - survey.rates
        covariance += change[pairs[:, 0]] * change[pairs[:, 1]] * shots / survey.shots
    return covariance


def _correlated_pairs(subject: Subject, survey: Survey, *, rates_change: bool) -> Anomalies:
    """The unrelated pairs that are correlated, with the probability of an error on both that would explain it.

    That is p = 1/2 - 1/2 sqrt(m / (m + 4 C_ij)), with m = (1 - 2 r_i)(1 - 2 r_j) (eq:corr-to-perr-spitz-double).
    """
    covariance = pair_covariances(survey)
    chosen = np.flatnonzero(covariance > _SCREENING_SIGMAS * covariance_stderr(survey) + _ROUNDING_OF_COVARIANCE)
    chosen = chosen[is_unrelated(subject, survey.pairs[chosen])]
    pairs = survey.pairs[chosen]
    covariance = covariance[chosen]
    if rates_change:
        covariance -= _covariance_between_blocks(survey, pairs)

    shots = survey.shots
    r_i, r_j = survey.rates[pairs].T
    sigma = dependence_sigmas((covariance + r_i * r_j) * shots, r_i * shots, r_j * shots, shots)
    m = np.maximum((1 - 2 * r_i) * (1 - 2 * r_j), 1e-9)
    p = 0.5 - 0.5 * np.sqrt(m / (m + 4 * np.maximum(covariance, 0)))
    return _against_zero(pairs, p, sigma).select(sigma > normal_threshold(len(survey.pairs)))


def _unexplained_subsets(subject: Subject) -> Anomalies:
    """The subsets of signatures that are more correlated than their supersets explain."""
    solution = subject.solution
    others, variance = solution.suspects
    p = sig.probability(solution.a[others])
    stderr = np.sqrt(variance / 4 + solution.one_event[others] ** 2)  # dp/da is 1/2.
    sigma = np.where(subject.trusted[others], subject.null_sigmas(p, stderr, others), 0)
    subsets = _against_zero(subject.plan.subsets.rows[others], p, sigma)
    tests = len(subject.plan.subsets.rows) - len(subject.plan)
    return subsets.select(sigma > lane_threshold(tests, solution.shots))


def _is_distant(subject: Subject, pairs: Rows) -> Bools:
    geometry = subject.geometry
    if geometry is None:
        return np.ones(len(pairs), np.bool_)
    _, joined = sig.pairs_within(subject.plan.template.table.signatures)
    first, second = geometry.site[pairs].T
    neighbours = sig.find(sig.keys(geometry.site[joined]), sig.keys(geometry.site[pairs])) >= 0
    return np.asarray((first != second) & ~neighbours)


def find_unmodelled(subject: Subject, survey: Survey | None, *, rates_change: bool) -> Unmodelled:
    """Tests the subsets of signatures, and with a survey also the pairs that share no signature.

    Args:
        rates_change: Whether to take out of the pairs what the blocks' changing rates explain.
    """
    sets = _unexplained_subsets(subject)
    distant = np.zeros(len(sets), np.bool_)
    if survey is not None:
        pairs = _correlated_pairs(subject, survey, rates_change=rates_change)
        distant = np.concatenate([distant, _is_distant(subject, pairs.rows)])
        sets = _against_zero(
            sig.stack(sets.rows, pairs.rows),
            np.concatenate([sets.p, pairs.p]),
            np.concatenate([sets.sigma, pairs.sigma]),
        )
    order = np.argsort(-sets.sigma, kind="stable")
    return Unmodelled(sets.select(order), distant[order])


def unmodelled_table(subject: Subject, sets: Anomalies) -> Table:
    """The most significant sets."""
    rows = sets.rows[:_MOST_ROWS]
    return {
        "detectors": sig.to_text(rows),
        "where": [subject.where(row) for row in rows.tolist()],
        "p": sets.p[:_MOST_ROWS],
        "sigma": sets.sigma[:_MOST_ROWS],
    }
