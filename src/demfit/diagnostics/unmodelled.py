"""Sets of detectors that fire together more than the model explains."""

from dataclasses import dataclass

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.diagnostics.covariance import pair_covariances
from demfit.diagnostics.findings import (
    MOST_DETAILS,
    Finding,
    FindingKind,
    Table,
    normal_threshold,
    subsample_threshold,
)
from demfit.diagnostics.fitted_run import Anomalies, FittedRun
from demfit.diagnostics.survey import Survey
from demfit.moments.pair_tests import dependence_sigmas
from demfit.support.arrays import Bools, Floats
from demfit.support.errors import listing, option, plural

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


def is_unrelated(run: FittedRun, pairs: Rows) -> Bools:
    """Whether two working detectors share no signature, so that the model has them independent."""
    plan = run.plan
    related = np.concatenate([run.template_pairs, sig.keys(plan.subsets.rows[plan.weight == 2])])
    return np.asarray((sig.find(related, sig.keys(pairs)) < 0) & ~sig.touches(pairs, run.solution.broken))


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


def _correlated_pairs(run: FittedRun, survey: Survey, *, rates_change: bool) -> Anomalies:
    """The unrelated pairs that are correlated, with the probability of an error on both that would explain it.

    That is p = 1/2 - 1/2 sqrt(m / (m + 4 C_ij)), with m = (1 - 2 r_i)(1 - 2 r_j) (eq:corr-to-perr-spitz-double).
    """
    covariance = pair_covariances(survey)
    chosen = np.flatnonzero(covariance > _SCREENING_SIGMAS * covariance_stderr(survey) + _ROUNDING_OF_COVARIANCE)
    chosen = chosen[is_unrelated(run, survey.pairs[chosen])]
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


def _unexplained_subsets(run: FittedRun) -> Anomalies:
    """The subsets of signatures that are more correlated than their supersets explain."""
    solution = run.solution
    others, variance = solution.suspects
    p = sig.probability(solution.a[others])
    stderr = np.sqrt(variance / 4 + solution.one_event[others] ** 2)  # dp/da is 1/2.
    sigma = np.where(run.trusted[others], run.null_sigmas(p, stderr, others), 0)
    subsets = _against_zero(run.plan.subsets.rows[others], p, sigma)
    tests = len(run.plan.subsets.rows) - len(run.plan)
    return subsets.select(sigma > subsample_threshold(tests, solution.shots))


def _is_distant(run: FittedRun, pairs: Rows) -> Bools:
    geometry = run.geometry
    if geometry is None:
        return np.ones(len(pairs), np.bool_)
    _, joined = sig.pairs_within(run.plan.template.table.signatures)
    first, second = geometry.site[pairs].T
    neighbours = sig.find(sig.keys(geometry.site[joined]), sig.keys(geometry.site[pairs])) >= 0
    return np.asarray((first != second) & ~neighbours)


def find_unmodelled(run: FittedRun, survey: Survey | None, *, rates_change: bool) -> Unmodelled:
    """Tests the subsets of signatures, and with a survey also the pairs that share no signature.

    Args:
        rates_change: Whether to take out of the pairs what the blocks' changing rates explain.
    """
    sets = _unexplained_subsets(run)
    distant = np.zeros(len(sets), np.bool_)
    if survey is not None:
        pairs = _correlated_pairs(run, survey, rates_change=rates_change)
        distant = np.concatenate([distant, _is_distant(run, pairs.rows)])
        sets = _against_zero(
            sig.stack(sets.rows, pairs.rows),
            np.concatenate([sets.p, pairs.p]),
            np.concatenate([sets.sigma, pairs.sigma]),
        )
    order = np.argsort(-sets.sigma, kind="stable")
    return Unmodelled(sets.select(order), distant[order])


def unmodelled_table(run: FittedRun, sets: Anomalies) -> Table:
    """The most significant sets."""
    rows = sets.rows[:_MOST_ROWS]
    return {
        "detectors": sig.to_text(rows),
        "where": [run.where(row) for row in rows.tolist()],
        "p": sets.p[:_MOST_ROWS],
        "sigma": sets.sigma[:_MOST_ROWS],
    }


_MOST_CORRELATIONS = 3


def _clearest_correlations(run: FittedRun, sets: Anomalies, count: int) -> str:
    clearest = [
        f"{run.describe(row)} with p = {p:.2g} ({sigma:.0f} sigma)"
        for row, p, sigma in zip(sets.rows[:count], sets.p, sets.sigma)
    ]
    return listing(clearest, len(sets))


def unmodelled_correlation(run: FittedRun, sets: Anomalies, *, distant: bool) -> Finding:
    place = ""
    if run.geometry:
        place = " far apart" if distant else " on the same or neighbouring stabilizers"
    text = (
        f"The model does not explain {len(sets):,} {plural('correlation', len(sets))} between detectors{place}: "
        f"{_clearest_correlations(run, sets, _MOST_CORRELATIONS)}. "
        f"{option('signatures', 'discover')} estimates them."
    )
    return _correlation_finding(run, sets, text)


def correlation_symptom(run: FittedRun, sets: Anomalies) -> Finding:
    text = f"The model lacks {len(sets):,} {plural('correlation', len(sets))}: {_clearest_correlations(run, sets, 1)}."
    return _correlation_finding(run, sets, text)


def _correlation_finding(run: FittedRun, sets: Anomalies, text: str) -> Finding:
    details = {
        "count": len(sets),
        "detectors": sig.to_tuples(sets.rows[:MOST_DETAILS]),
        "p": sets.p[:MOST_DETAILS],
        "sigma": sets.sigma[0],
    }
    # One heavy error shows in many pairs, so each detector counts once.
    events = sets.largest_p(run.plan.template.num_detectors).sum()
    return Finding(FindingKind.UNMODELLED_CORRELATION.value, text, details, float(events))
