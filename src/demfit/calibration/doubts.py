"""What the choice of causes leaves in doubt: leaks that are too rare to be seen, and rival causes.

A *rival* is a cause that could stand in for a chosen one. If the swap raises chi-squared by D, with the thresholds of
the two as their prior odds, then the rival has the odds exp(-D / 2). Each rival adds the square of the shift that it
would bring, times its probability, to the variance of every value. That is model averaging (Buckland et al. 1997).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from demfit.calibration.candidates import Candidate, Candidates, Trial, directions_of, thresholds_of
from demfit.calibration.causes import Cause, Effect
from demfit.calibration.fitting import wald_tests
from demfit.calibration.score_tests import Linearized
from demfit.noise.chains import Role
from demfit.support.arrays import Floats, Ints

_ONE_SIDED_95 = 1.645
_WINDOW = 8.0  # Of D. A rival beyond it has odds below 1 to 50.
_SURE_SIGMAS = 4.0  # A cause that keeps so many beside a rival is needed in any case.
_CLOSEST = 24  # The rivals of each cause that are worked out: those whose columns are most like its own.
_TRIAL_OF = {Effect.OUTLIER: Trial.OUTLIER, Effect.OWN: Trial.DETAIL, Effect.CROSSTALK: Trial.CROSSTALK}


class UnseenLeaks(NamedTuple):
    """The 95% upper limits on the leak rates of one kind of qubit: on their mean, and on each, by its place."""

    auxiliary: bool
    removed_by_reset: bool
    mean: float
    each: dict[int, float]


class Rival(NamedTuple):
    chosen: Cause
    other: Cause
    probability: float


@dataclass(frozen=True)
class Doubts:
    """`unseen_moves` and `rival_moves` are those of `DeviceFit`."""

    unseen: list[UnseenLeaks]
    rivals: list[Rival]
    unseen_moves: Floats
    rival_moves: Floats


def _unseen(linear: Linearized, candidates: Candidates) -> tuple[list[UnseenLeaks], list[Floats]]:
    """Each limit is the rate that the score suggests, if positive, plus 1.645 standard errors.

    It is for the way of acting on partners that is hardest to see.
    """
    fit = linear.fit
    found: dict[tuple[bool, bool], tuple[UnseenLeaks, Floats]] = {}
    removal = set(fit.model.places(Role.REMOVAL, auxiliary=True).tolist())
    for first, candidate in enumerate(candidates.listed):
        effect = candidate.causes[0].effect
        if candidate.trial is not Trial.CHAINS or effect not in (Effect.DATA_LEAKS, Effect.AUXILIARY_LEAKS):
            continue
        columns = candidates.columns[:, first : first + 1 + len(candidate.places)]  # Then each qubit alone.
        scores = linear.scores(columns)
        size, stderr = np.maximum(scores.size, 0), scores.stderr / scores.own_information
        mean, *each = np.minimum(size + _ONE_SIDED_95 * stderr, 1).tolist()
        kind = effect is Effect.AUXILIARY_LEAKS, any(place in removal for place, _ in candidate.settings)
        if kind not in found or mean > found[kind][0].mean:
            follows = linear.solve(linear.overlaps(columns[:, :1]))[:, 0]
            move = fit.unknowns.slopes @ follows * min(np.hypot(size[0], stderr[0]), 1)
            found[kind] = UnseenLeaks(*kind, mean, dict(zip(candidate.places, each))), move
    return [leaks for leaks, _ in found.values()], [move for _, move in found.values()]


def _closest(candidates: Candidates, overlaps: Floats) -> Ints:
    """For each chosen cause, the candidates that are one plain cause, by the cosine between their columns."""
    lengths = np.sqrt(candidates.columns.power(2).sum(axis=0)) + 1e-150
    is_plain = [one.trial in (*_TRIAL_OF.values(), Trial.ALL_PAIRS) for one in candidates.listed]
    return np.argsort(-np.abs(overlaps.T) / lengths * is_plain)[:, : min(_CLOSEST, sum(is_plain))]


def _rivals(linear: Linearized, candidates: Candidates) -> tuple[list[Rival], list[Floats]]:
    """For a cause of the size t and the variance h, which a rival's column overlaps by b, the swap gives

    the rival the size (u + b t / h) / (s + b^2 / h),   and beside the rival, the cause has (t - b u / s) with the
    variance h + b^2 / s.
    """
    fit = linear.fit
    chosen = sorted((cause for cause in fit.causes if cause.effect in _TRIAL_OF), key=lambda cause: cause.places)
    tests = wald_tests(linear, chosen)
    influences = linear.solve(tests.combinations)
    all_overlaps = candidates.columns.T @ (fit.optimum.jacobian @ influences)
    thresholds = thresholds_of(candidates.listed)
    of_trial = {candidate.trial: limit for candidate, limit in zip(candidates.listed, thresholds)}
    found = []
    moves = []
    for k, (cause, closest) in enumerate(zip(chosen, _closest(candidates, all_overlaps))):
        t, h = tests.size[k], tests.combinations[:, k] @ influences[:, k] + tests.by_chance[k] ** 2
        if h <= 0:
            continue
        listed: list[Candidate] = [candidates.listed[number] for number in closest]
        columns = sparse.csc_array(candidates.columns[:, closest])
        scores = linear.scores(columns)
        u, s, b = scores.score, scores.own_information, all_overlaps[closest, k]
        to_chi_squared = h / tests.stderr[k] ** 2
        beside = (t - b * u / s) ** 2 / (h + b**2 / s) * to_chi_squared
        rise = beside - u**2 / s * to_chi_squared + thresholds[closest] ** 2
        rise -= of_trial.get(_TRIAL_OF[cause.effect], 0.0) ** 2
        size = (u + b * t / h) / (s + b**2 / h)
        is_rival = (rise < _WINDOW) & (beside < _SURE_SIGMAS**2) & (size * [one.sign for one in listed] >= 0)
        odds = np.exp(-np.maximum(rise, -_WINDOW) / 2) * is_rival
        follows = linear.solve(linear.overlaps(columns)) - np.outer(influences[:, k], b / h)
        shifts = fit.unknowns.slopes @ (-influences[:, [k]] * t / h - follows * size)
        shifts += directions_of(listed, fit.model.size) * size
        for number in np.flatnonzero(is_rival):
            found.append(Rival(cause, listed[number].causes[0], float(odds[number] / (1 + odds.sum()))))
            moves.append(shifts[:, number] * np.sqrt(found[-1].probability))
    return found, moves


def doubts_of(linear: Linearized, candidates: Candidates) -> Doubts:
    unseen, unseen_moves = _unseen(linear, candidates)
    rivals, rival_moves = _rivals(linear, candidates)
    size = linear.fit.model.size
    return Doubts(unseen, rivals, *(np.reshape(moves, (-1, size)).T for moves in (unseen_moves, rival_moves)))
