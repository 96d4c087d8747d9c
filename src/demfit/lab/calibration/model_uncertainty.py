"""What the choice of causes leaves in doubt: leaks that are too rare to be seen, and rival causes.

A *rival* is a cause that could stand in for a chosen one. If the swap raises chi-squared by D, with the thresholds of
the two as their prior odds, then the rival has the odds exp(-D / 2). Each rival adds the square of the shift that it
would bring, times its probability, to the variance of every value. That is model averaging (Buckland et al. 1997).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from demfit.lab.calibration.candidates import CandidateColumns, Trial, directions_of, thresholds_of
from demfit.lab.calibration.causes import Cause, Effect
from demfit.lab.calibration.device_model import DeviceModel
from demfit.lab.calibration.fitting import WaldTests, wald_tests
from demfit.lab.calibration.score_tests import LinearizedFit
from demfit.noise.chains import Role
from demfit.support.arrays import Bools, Floats, Ints

_ONE_SIDED_95 = 1.645
_WINDOW = 8.0  # Of D. A rival beyond it has odds below 1 to 50.
_SURE_SIGMAS = 4.0  # A cause that keeps so many beside a rival is needed in any case.
_CLOSEST = 24  # The rivals of each cause that are worked out: those whose columns are most like its own.
_TRIAL_OF = {Effect.OUTLIER: Trial.OUTLIER, Effect.OWN: Trial.DETAIL, Effect.CROSSTALK: Trial.ZZ}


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


def _unseen(linear: LinearizedFit, candidates: CandidateColumns) -> tuple[list[UnseenLeaks], list[Floats]]:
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


class _Swaps(NamedTuple):
    """Taking back something that the fit has, and adding each of some candidates in its place.

    If it has the size t with the variance h, and a candidate's column overlaps with it by b, then

        the candidate gets the size (u + b t / h) / (s + b^2 / h),

    and beside the candidate, the size t - b u / s with the variance h + b^2 / s is left. `score_tests` has u and s.

    Attributes:
        alone: Its chi-squared without any candidate, and `beside` that beside each.
        rise: That of chi-squared in each swap.
        moves: Shape (values, candidates): how each swap would move the values.
    """

    numbers: Ints
    alone: float
    beside: Floats
    rise: Floats
    moves: Floats


def _swaps(linear: LinearizedFit, candidates: CandidateColumns, tests: WaldTests, allowed: Bools) -> Iterator[_Swaps]:
    """For each test, those of the `allowed` candidates whose columns are most like its own."""
    fit = linear.fit
    influences = linear.solve(tests.combinations)
    all_overlaps = candidates.columns.T @ (fit.optimum.jacobian @ influences)
    lengths = np.sqrt(candidates.columns.power(2).sum(axis=0)) + 1e-150
    closest = np.argsort(-np.abs(all_overlaps.T) / lengths * allowed)[:, : min(_CLOSEST, allowed.sum())]
    for k, numbers in enumerate(closest):
        t, h = tests.size[k], max(tests.combinations[:, k] @ influences[:, k] + tests.by_chance[k] ** 2, 1e-150)
        listed = [candidates.listed[number] for number in numbers]
        columns = sparse.csc_array(candidates.columns[:, numbers])
        scores = linear.scores(columns)
        u, s, b = scores.score, scores.own_information, all_overlaps[numbers, k]
        size = (u + b * t / h) / (s + b**2 / h)
        to_chi_squared = h / max(tests.stderr[k] ** 2, 1e-150)  # The cost's own scale ignores the correlations.
        beside = (t - b * u / s) ** 2 / (h + b**2 / s) * to_chi_squared
        beside[size * [one.sign for one in listed] < 0] = np.inf
        follows = linear.solve(linear.overlaps(columns)) - np.outer(influences[:, k], b / h)
        moves = fit.unknowns.slopes @ (-influences[:, [k]] * t / h - follows * size)
        moves += directions_of(listed, fit.model.size) * size
        yield _Swaps(numbers, t**2 / h * to_chi_squared, beside, beside - u**2 / s * to_chi_squared, moves)


def _same_pair(model: DeviceModel, *causes: Cause) -> bool:
    """Another mode of crosstalk on the same qubits is the same repair."""
    if any(cause.effect is not Effect.CROSSTALK for cause in causes):
        return False
    return len({model.crosstalk[cause.places[0] - model.first_crosstalk].qubits for cause in causes}) == 1


def _rivals(linear: LinearizedFit, candidates: CandidateColumns) -> tuple[list[Rival], list[Floats]]:
    chosen = sorted((cause for cause in linear.fit.causes if cause.effect in _TRIAL_OF), key=lambda cause: cause.places)
    thresholds = thresholds_of(candidates.listed)
    of_trial = {candidate.trial: limit for candidate, limit in zip(candidates.listed, thresholds)}
    allowed = np.array([one.causes[0].effect in _TRIAL_OF for one in candidates.listed])
    found = []
    moves = []
    for cause, swaps in zip(chosen, _swaps(linear, candidates, wald_tests(linear, chosen), allowed)):
        rise = swaps.rise + thresholds[swaps.numbers] ** 2 - of_trial.get(_TRIAL_OF[cause.effect], 0.0) ** 2
        is_rival = (rise < _WINDOW) & (swaps.beside < _SURE_SIGMAS**2)
        is_rival &= [not _same_pair(linear.fit.model, cause, candidates.listed[k].causes[0]) for k in swaps.numbers]
        odds = np.exp(-np.maximum(rise, -_WINDOW) / 2) * is_rival
        for k in np.flatnonzero(is_rival):
            found.append(Rival(cause, candidates.listed[swaps.numbers[k]].causes[0], float(odds[k] / (1 + odds.sum()))))
            moves.append(swaps.moves[:, k] * np.sqrt(found[-1].probability))
    return found, moves


@dataclass(frozen=True)
class ModelUncertainty:
    """`unseen_moves` and `rival_moves` are those of `DeviceFit`."""

    linear: LinearizedFit
    candidates: CandidateColumns
    unseen: list[UnseenLeaks]
    unseen_moves: Floats
    rivals: list[Rival]
    rival_moves: Floats

    @staticmethod
    def of(linear: LinearizedFit, candidates: CandidateColumns) -> "ModelUncertainty":
        unseen, unseen_moves = _unseen(linear, candidates)
        rivals, rival_moves = _rivals(linear, candidates)
        as_columns = [np.reshape(moves, (-1, linear.fit.model.size)).T for moves in (unseen_moves, rival_moves)]
        return ModelUncertainty(linear, candidates, unseen, as_columns[0], rivals, as_columns[1])

    def look_alikes(self, excess: Floats, slopes: sparse.csr_array) -> list[list[Cause]]:
        """For each of some excesses, the faults elsewhere that the shots can't tell from it, however unlikely they are.

        `slopes` has a row for each, with its derivatives by the values.
        """
        listed = self.candidates.listed
        combinations = (slopes @ self.linear.fit.unknowns.slopes).toarray().T
        stderr = self.linear.stderr(combinations, np.full(len(excess), -1))
        tests = WaldTests(excess, stderr, combinations, np.zeros(len(excess)))
        allowed = np.array([one.causes[-1].effect in (Effect.OUTLIER, Effect.CROSSTALK) for one in listed])
        found = []
        for swaps in _swaps(self.linear, self.candidates, tests, allowed):
            is_alike = (swaps.rise < _WINDOW / 2) & (swaps.beside < min(_SURE_SIGMAS**2, swaps.alone / 4))
            found.append([listed[swaps.numbers[k]].causes[-1] for k in np.argsort(swaps.rise) if is_alike[k]])
        return found
