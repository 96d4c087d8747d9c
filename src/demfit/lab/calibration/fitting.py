"""Fitting a device: the generalized method of moments, with stepwise selection of the causes.

For a given set of causes, the values v of the device minimize

    cost(v) = sum over the observations of (observed - predicted(v))^2 / variance  +  the prior of `unknowns`.

That is Hansen's generalized method of moments (1982), with diagonal weights and a hierarchical prior. The causes are
chosen by Efroymson's stepwise regression (1960), starting from none:

1. Fit the model.
2. Forward: test each cause that it lacks by its score (`score_tests`). If it would lower the cost by F, with z
   standard errors where `candidates.thresholds_of` asks for t, then its merit is F (1 - t^2 / z^2). Add the one with
   the most merit, then test the others as if that were fitted too, and so on while any merit exceeds 1. A score is
   only a linear guess, so those that a choice puts in doubt wait for the next fit (`_may_follow`, `_least_falls`).
3. Backward: drop each cause whose size is no longer significant, by Wald's test. One that is dropped twice stays out.
4. Go back to 1, until nothing changes. Where no model fits, stop also once a round gains under 2% of the misfit. If it
   would still have changed a cause, the search has *stalled*, and the fit has not converged.

Where a misfit is left, the chosen causes are fitted once more, with the isolated events of `refit` as further
observations in the same sum, at ten times their weight. They never take part in the choice.
`device_fit` gives the error bars under the chosen causes. `model_uncertainty` and `resampling` add that of the choice.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from demfit.lab.calibration.candidates import (
    OUTLIER_SIGMAS,
    Candidate,
    CandidateColumns,
    CandidateFinder,
    Trial,
    thresholds_of,
    with_settings,
)
from demfit.lab.calibration.causes import Cause, Causes, Effect, leaks, parts_of
from demfit.lab.calibration.device_fit import DeviceFit
from demfit.lab.calibration.device_model import DeviceModel, Parts
from demfit.lab.calibration.least_squares import LeastSquares, minimize
from demfit.lab.calibration.observations import Data
from demfit.lab.calibration.score_tests import LinearizedFit
from demfit.lab.calibration.unknowns import default_values, typical_terms, unknowns_of
from demfit.noise.chain_moments import REJECTED
from demfit.support.arrays import Floats, Ints

_MOST_ROUNDS = 20
_SIGMAS_TO_STAY = 3.0  # Below those to enter, as usual, so that a cause at the limit does not come and go.
_MOST_TESTED = 500  # In one round, beside the chains and the outliers. The rest have their turn later.
_SIDE_EFFECT = 0.03  # Of a round's largest fall in the cost. Less may be due to taking that cause as linear, and waits.
# No model fits real hardware exactly, and with enough shots all is significant. So these shares of the misfit count:
_WORTH_A_ROUND = 0.02
_WORTH_A_STRAY = 0.02
_ONE_AT_A_TIME = (Effect.EPISODE, Effect.GATE_ZZ)  # Their candidates are other forms of one thing.
_SMALLEST_GATE_ERROR = 1e-7
_LARGEST_START = 0.05  # Of a leak rate. The score's size holds only for rare leaks.
_SAME_SCATTER = 0.25  # The prior is set from the fit before. It has settled when it changes by less than this share.


@dataclass(frozen=True)
class LinearData:
    """Further observations, with the variance that weighs them, and their derivatives by the Pauli terms."""

    data: Data
    variance: Floats
    response: sparse.csr_array


@dataclass(frozen=True)
class Fitter:
    """Fits one device model under any causes. `gate_error` is a first guess, and `advance` is called at each step."""

    model: DeviceModel
    gate_error: float
    advance: Callable[[int], None]

    @staticmethod
    def of(model: DeviceModel, advance: Callable[[int], None]) -> "Fitter":
        """The first guess is the one factor on a typical device that fits best."""
        predicted = model.linear[:, : model.noise_map.num_terms] @ typical_terms(model)
        weighted = predicted / model.data.variance
        factor = float(weighted @ model.data.value / (weighted @ predicted))
        return Fitter(model, max(factor, _SMALLEST_GATE_ERROR), advance)

    def fit(self, causes: Causes, start: Floats, further: LinearData | None = None) -> DeviceFit:
        model = self.model
        unknowns = unknowns_of(model, causes, start, self.gate_error)
        slopes, parts, terms = unknowns.slopes, parts_of(causes), model.noise_map.num_terms
        data, variance, response = model.data, model.data.variance, sparse.csr_array((0, terms))
        if further is not None:
            data, variance = Data.joined([data, further.data]), np.append(variance, further.variance)
            response = further.response
        of_further = response @ slopes[:terms]

        def predict(x: Floats) -> Floats:
            values = unknowns.values(x)
            return np.append(model.predict(values, parts), response @ values[:terms])

        def jacobian(x: Floats, parts: Parts = parts) -> sparse.csr_array:
            return sparse.vstack([model.jacobian(unknowns.values(x), parts, slopes), of_further], format="csr")

        linear = jacobian(unknowns.start, Parts())[:, : unknowns.num_linear]
        problem = LeastSquares(predict, jacobian, linear, data, variance**-0.5, unknowns.prior)
        optimum, converged = minimize(problem, unknowns.start, self.advance)
        return DeviceFit(self.model, causes, unknowns, optimum, converged)

    def has_settled(self, fit: DeviceFit) -> bool:
        """Whether the fitted values give the families the scatter that they were fitted with."""
        scatter = unknowns_of(self.model, fit.causes, fit.values, self.gate_error).scatter
        return np.allclose(scatter, fit.unknowns.scatter, rtol=_SAME_SCATTER, atol=0)


def _worth_testing(linear: LinearizedFit, candidates: CandidateColumns, thresholds: Floats, signs: Floats) -> Ints:
    """The candidates that could reach their thresholds, by a quick bound."""
    is_main = np.array([one.is_structural or one.trial is Trial.OUTLIER for one in candidates.listed])
    most = _in_direction(linear.most_sigmas(candidates.columns), signs)
    ranked = np.flatnonzero((most > thresholds) & ~is_main)
    return np.append(np.flatnonzero(is_main & (most > thresholds)), ranked[np.argsort(-most[ranked])[:_MOST_TESTED]])


def _in_direction(sigmas: Floats, signs: Floats) -> Floats:
    return np.where(signs == 0, np.abs(sigmas), signs * sigmas)


def _least_falls(listed: list[Candidate], largest_fall: float, excess: float) -> Floats:
    """What each must take off the cost, beside the largest fall of this round and the cost's `excess`."""
    least = np.array([0.0 if one.trial is Trial.OUTLIER else _SIDE_EFFECT * largest_fall for one in listed])
    is_stray = [one.trial is Trial.STRAY for one in listed]
    return np.where(is_stray, np.maximum(least, _WORTH_A_STRAY * excess), least)


def _may_follow(chosen: Candidate, other: Candidate) -> bool:
    """Whether the other may be added in the same round."""
    first, second = chosen.causes[0], other.causes[0]
    if first.effect is second.effect and first.effect in _ONE_AT_A_TIME:
        return False
    if chosen.is_structural:  # A chain's column is only roughly what it will explain, so the details wait.
        return other.is_structural and first != second
    return other is not chosen


def forward(linear: LinearizedFit, candidates: CandidateColumns, barred: set[Cause]) -> list[tuple[Candidate, float]]:
    """The candidates to add, each with its size."""
    thresholds = thresholds_of(candidates.listed)
    signs = np.array([candidate.sign for candidate in candidates.listed])
    tested = _worth_testing(linear, candidates, thresholds, signs)
    listed = [candidates.listed[k] for k in tested]
    scores = linear.scores(candidates.columns[:, tested])

    excess = linear.fit.optimum.excess
    is_switch = np.array([one.causes[0].effect is Effect.REJECTION for one in listed], np.bool_)
    is_open = np.array([one.causes[0] not in barred for one in listed], np.bool_)
    chosen = []
    falls: list[float] = []
    while is_open.any():
        sigmas = _in_direction(scores.sigmas, signs[tested])
        fall = scores.score * scores.size
        # Of two causes that explain the same, the one with the lower threshold is the likelier beforehand.
        merit = fall * (1 - (thresholds[tested] / np.maximum(sigmas, 1e-9)) ** 2)
        passes = is_open & (merit > 1) & (fall > _least_falls(listed, max(falls, default=0.0), excess))
        passes &= ~(is_switch & (scores.size < 0.5))  # It is all or nothing, so the shots must be nearer to all.
        if not passes.any():
            break
        best = int(np.argmax(np.where(passes, merit, 0)))
        chosen.append((listed[best], float(scores.size[best])))
        falls.append(float(fall[best]))
        scores.sweep(best)
        is_open &= [_may_follow(listed[best], other) for other in listed]
    is_decisive = any(one.is_structural or one.trial is Trial.OUTLIER for one, _ in chosen) and linear.fit.is_good
    return chosen if is_decisive or sum(falls) > _WORTH_A_ROUND * excess else []


def _chain_test(fit: DeviceFit, cause: Cause) -> tuple[float, Floats]:
    """The size of all that some chains add to the observations, and its derivatives by the unknowns.

    Their rate alone would be a poor test, since a higher rate of shorter leaks does much the same.
    """
    parts = parts_of(frozenset([cause]))
    added = fit.model.of_chains(fit.values, parts) * fit.optimum.problem.weight
    is_own = np.isin(np.arange(len(fit.optimum.x)), fit.unknowns.of_value[fit.model.places_of(parts)])
    return float(added @ added), added @ fit.optimum.jacobian * is_own


def excess_of_zz(model: DeviceModel, cause: Cause) -> Floats:
    """The weight of each value in the mean over the gates of the attenuation of ZZ, less that of the other Paulis."""
    bounds = model.noise_map.term_bounds
    weights = np.zeros(model.size)
    for place in cause.places:
        gate = np.searchsorted(bounds, place, "right") - 1
        weights[bounds[gate] : bounds[gate + 1]] = -1 / (bounds[gate + 1] - bounds[gate] - 1)
        weights[place] = 1
    return weights / len(cause.places)


class WaldTests(NamedTuple):
    """The size of each of some causes, which is zero without it.

    Attributes:
        combinations: Shape (unknowns, causes): the derivatives of the sizes.
        by_chance: For an outlier, the scatter of its peers. That is part of `stderr`.
    """

    size: Floats
    stderr: Floats
    combinations: Floats
    by_chance: Floats


def wald_tests(linear: LinearizedFit, causes: list[Cause]) -> WaldTests:
    fit = linear.fit
    unknowns = fit.unknowns
    combinations = np.zeros((len(unknowns.start), len(causes)))
    own_rows = np.full(len(causes), -1)
    sizes, by_chance = np.zeros((2, len(causes)))
    for k, cause in enumerate(causes):
        if not cause.places:
            sizes[k], combinations[:, k] = _chain_test(fit, cause)
            continue
        if cause.effect is Effect.GATE_ZZ:
            combinations[:, k] = excess_of_zz(fit.model, cause) @ unknowns.slopes
            sizes[k] = fit.optimum.x @ combinations[:, k]
            continue
        own = own_rows[k] = unknowns.of_value[list(cause.places)].min()  # Values of their own come after the shared.
        parent = unknowns.parent[own]
        combinations[own, k] = 1
        if parent >= 0:
            combinations[parent, k] = -unknowns.factor[own]
        sizes[k] = fit.optimum.x @ combinations[:, k] - (0.0 if parent >= 0 else unknowns.fixed[cause.places[0]])
        by_chance[k] = unknowns.scatter[own] if cause.effect is Effect.OUTLIER else 0.0
    return WaldTests(sizes, np.hypot(linear.stderr(combinations, own_rows), by_chance), combinations, by_chance)


def backward(linear: LinearizedFit) -> set[Cause]:
    """The causes to drop. Rejection is a switch, which `forward` turns either way."""
    causes = [cause for cause in linear.fit.causes if cause.effect is not Effect.REJECTION]
    sizes, stderr, _, _ = wald_tests(linear, causes)
    limits = [OUTLIER_SIGMAS - 0.5 if cause.effect is Effect.OUTLIER else _SIGMAS_TO_STAY for cause in causes]
    return {cause for cause, size, error, limit in zip(causes, sizes, stderr, limits) if abs(size) <= limit * error}


def _consistent(causes: set[Cause], model: DeviceModel) -> Causes:
    """Without the details of leaks that are no longer in the model."""
    shared = {place for cause in causes if cause.effect is Effect.SHARED for place in cause.places}

    def stands(cause: Cause) -> bool:
        if not cause.places or cause.places[0] < model.num_linear:
            return True
        auxiliary = bool(model.auxiliary[model.leak_parameters[cause.places[0] - model.num_linear].qubits[0]])
        return leaks(auxiliary=auxiliary) in causes and (cause.effect is not Effect.OWN or cause.places[0] in shared)

    return frozenset(filter(stands, causes))


def _next_model(fit: DeviceFit, added: list[tuple[Candidate, float]], dropped: set[Cause]) -> tuple[Causes, Floats]:
    """(Its causes, the values to start from)."""
    causes = set(fit.causes) - dropped
    values = fit.values
    for candidate, size in added:
        values = with_settings(values, candidate)
        causes ^= (
            set(candidate.causes) if candidate.causes[0].effect is Effect.REJECTION else set(candidate.causes) - causes
        )
        if candidate.is_structural and candidate.causes[0].effect is not Effect.EPISODE:
            values[list(candidate.places)] += min(size, _LARGEST_START)
    return _consistent(causes, fit.model), values


def select(fitter: Fitter, reject: str | None) -> tuple[LinearizedFit, CandidateColumns]:
    """(The final fit, the causes that it lacks). `reject` is the rule for leakage flags, or None to find it out."""
    model = fitter.model
    values = default_values(model)
    values[: model.noise_map.num_terms] = fitter.gate_error * typical_terms(model)
    values[model.rejection] = REJECTED if reject in ("data", "both") else 0.0
    causes: Causes = frozenset()
    finder = CandidateFinder(reject)
    tried = set()
    drops: Counter[Cause] = Counter()
    cost = np.inf
    for _ in range(_MOST_ROUNDS):
        tried.add(causes)
        fit = fitter.fit(causes, values)
        linear = LinearizedFit(fit)
        candidates = finder.of(fit)
        added = forward(linear, candidates, barred={cause for cause, times in drops.items() if times > 1})
        dropped = backward(linear)
        drops.update(dropped)
        causes, values = _next_model(fit, added, dropped)

        same_chains = parts_of(causes) == fit.parts and not any(one.is_structural for one, _ in added)
        has_stalled = cost - fit.optimum.cost < _WORTH_A_ROUND * fit.optimum.excess or not added
        if same_chains and has_stalled and not fit.is_good:
            stalled = bool(added or dropped)
            linear.fit = replace(fit, stalled=stalled, converged=fit.converged and not stalled)
            return linear, candidates
        if causes in tried and fitter.has_settled(fit):
            return linear, candidates
        if causes in tried:
            causes, values = fit.causes, fit.values
        cost = fit.optimum.cost
    return LinearizedFit(replace(fit, converged=False)), candidates
