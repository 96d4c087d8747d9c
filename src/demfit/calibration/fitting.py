"""Fitting a device: the simplest model first, and then whatever more the data demand."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from demfit.calibration.device_model import MOST_EPISODES, DeviceModel, Parts
from demfit.calibration.least_squares import Data, Errors, Optimum, is_good_fit, minimize
from demfit.calibration.response import Prediction
from demfit.calibration.unknowns import Free, Unknowns, typical_terms
from demfit.noise.chain_moments import REJECTED
from demfit.noise.chains import Role
from demfit.shots.transposed import LANES
from demfit.support.arrays import Bools, Floats

_FALSE_ALARM = 0.001  # For each decision to add to the model, over all that it is tested on.
_MOST_RELEASES = 4
_RELEASED_WITH_STRONGEST = 0.25  # A demand this far below the strongest may be its side effect, and waits.
_UNEXPLAINED_SHARE = 0.01  # Of a value's information. With less of its own, it only repeats what is fitted already.
_EPISODE_MISFIT = 2.0  # Chi-squared per far probe that calls for another episode. Simulated shots give up to 1.3.
_EPISODE_GAIN = 0.03  # The share of the cost that a further episode must remove.
_STANDARD_SIGMAS = 3.0  # How far a leak's strength may be from the standard one, and still be taken for it.
_SMALLEST_GATE_ERROR = 1e-7


def _threshold(tests: int) -> float:
    """The one-sided limit for the largest of some values over their errors, which come from the lanes."""
    return float(-special.stdtrit(LANES - 1, _FALSE_ALARM / max(tests, 1)))


@dataclass(frozen=True)
class LinearData:
    """Further observations, with their derivatives by the Pauli terms."""

    data: Data
    response: sparse.csr_array


@dataclass(frozen=True)
class DeviceFit:
    """The values of a device model, with the errors of those that were fitted.

    Attributes:
        pulls: (Observed - predicted) / standard error, for the moments of all experiments.
    """

    model: DeviceModel
    parts: Parts
    in_use: Bools
    free: Free
    solution: Optimum
    pulls: Floats

    @cached_property
    def values(self) -> Floats:
        return self.free.values(self.solution.x)

    @property
    def misfit(self) -> float:
        """Chi-squared per observation."""
        return float(np.mean(self.pulls**2))

    @property
    def is_good(self) -> bool:
        return is_good_fit(self.pulls)

    @property
    def rejects_data(self) -> bool:
        return bool(self.values[self.model.rejection] == REJECTED)

    def errors(self, combinations: sparse.csr_array) -> Errors:
        """The errors of linear combinations of the values, one for each row."""
        return self.solution.errors.of(combinations @ self.free.slopes)


class Search:
    """The steps from the simplest model to the final one. `advance` is called at each step of a fit.

    Attributes:
        held_stderr: The standard error of each value that was tested and then held at its default, by its place.
    """

    def __init__(self, model: DeviceModel, data: Data, advance: Callable[[int], None]) -> None:
        self._model = model
        self._data = data
        self._advance = advance
        self._all_values = sparse.eye_array(model.size, format="csr")
        self._unknowns = Unknowns(model, self._gate_error())
        self.held_stderr: dict[int, float] = {}

    def run(self, reject: str | None) -> DeviceFit:
        """Fits Pauli errors and leaks together. `reject` is the rule for leakage flags, or None to find it out."""
        if reject is not None:
            self._unknowns.fix(self._model.rejection, REJECTED if reject in ("data", "both") else 0.0)
        # A leak that every readout would reject leaves no trace in the kept shots.
        tried = Parts(True, reject not in ("auxiliary", "both"), 1 if self._shows_episodes() else 0)
        first = self.fit(tried)
        parts = replace(
            tried,
            data_leaks=self._shows_leaks(first, auxiliary=False),
            auxiliary_leaks=tried.auxiliary_leaks and self._shows_leaks(first, auxiliary=True),
        )
        if parts != tried:
            first = self.fit(parts)
        self._settle_rejection(first)
        self._settle_strengths(first)
        self._settle_starts(first)
        # The simpler model measures the leaks better, so their priors are learnt from it.
        second = self.fit(parts) if first.is_good else first
        self._unknowns.learn_priors(parts, lambda places: second.errors(self._all_values[places]))
        return self._with_releases(self._with_episodes(self.fit(parts)))

    def fit(self, parts: Parts, further: LinearData | None = None) -> DeviceFit:
        """Goes on from the present values."""
        free = self._unknowns.free(parts)
        terms = slice(self._model.noise_map.num_terms)

        def predict(x: Floats) -> Prediction:
            values = free.values(x)
            moments = self._model.predict(values, parts, free.slopes)
            if further is None:
                return moments
            return Prediction(
                np.append(moments.value, further.response @ values[terms]),
                sparse.vstack([moments.jacobian, further.response @ free.slopes[terms]], format="csr"),
            )

        data = self._data if further is None else Data.joined([self._data, further.data])
        solution = minimize(predict, data, free.prior, free.start, self._advance)
        self._unknowns.values = free.values(solution.x)
        pulls = solution.pulls[: len(self._data.value)]
        return DeviceFit(self._model, parts, self._unknowns.in_use(parts), free, solution, pulls)

    def _gate_error(self) -> float:
        """The one factor on the typical device that fits best."""
        values = np.zeros(self._model.size)
        values[: self._model.noise_map.num_terms] = typical_terms(self._model)
        typical = self._model.predict(values, Parts(), self._all_values).value
        weighted = typical / self._data.variance
        return max(float(weighted @ self._data.value / (weighted @ typical)), _SMALLEST_GATE_ERROR)

    def _shows_episodes(self) -> bool:
        """Whether the probes that no one qubit can correlate are above zero as a whole."""
        precision = np.where(self._model.beyond_leaks, 1 / self._data.variance, 0.0)
        return bool(precision @ self._data.value > _threshold(1) * np.linalg.norm(precision @ self._data.lanes))

    def _shows_leaks(self, fit: DeviceFit, *, auxiliary: bool) -> bool:
        """Whether the leaks of one kind of qubit explain a significant part of the probes, together or on one qubit.

        With P the probes' prediction by those leaks, this tests the factor on P that fits best.
        """
        leak = self._model.places(Role.LEAK, auxiliary=auxiliary)
        if not len(leak):
            return False
        start = self._model.places(Role.START, auxiliary=auxiliary)
        by_qubit = sparse.csr_array(sum(self._all_values[:, k].multiply(fit.values[k]) for k in (leak, start)))
        added = self._model.predict(fit.values, fit.parts, by_qubit).jacobian
        precision = np.where(self._model.beyond_pauli, 1 / self._data.variance, 0.0)
        weighted = sparse.csr_array(added.multiply(precision[:, None])).T
        residual = self._data.value - fit.solution.prediction.value
        lanes = weighted @ self._data.lanes
        each = weighted @ residual + (weighted @ added).diagonal()
        together = np.sum(weighted @ (residual + added.sum(axis=1)))
        # The fit chose P to match these very probes. By chance, half of the qubits gain one unit of chi-squared.
        if together > (_threshold(1) + np.sqrt(len(leak) / 2)) * np.linalg.norm(lanes.sum(axis=0)):
            return True
        if np.any(each > (_threshold(len(leak)) + 1) * np.linalg.norm(lanes, axis=1)):
            return True
        self.held_stderr |= dict(zip(leak.tolist(), fit.errors(self._all_values[leak]).stderr.tolist()))
        return False

    def _settle_rejection(self, fit: DeviceFit) -> None:
        """Rejection on the data qubits' flags shows as leaks that never last to the end.

        A model that does not fit can mimic that, so it is believed only of one that does.
        """
        place = self._model.rejection
        if self._unknowns.tie[place] >= 0:
            stderr = fit.errors(self._all_values[[place]]).stderr[0]
            is_shown = fit.parts.data_leaks and fit.values[place] > max(REJECTED / 2, _STANDARD_SIGMAS * stderr)
            self._unknowns.fix(place, REJECTED if is_shown and fit.is_good else 0.0)

    def _settle_strengths(self, fit: DeviceFit) -> None:
        """Takes leaks for the standard ones, which randomize all that they touch, unless the data object."""
        places, standard = self._unknowns.standard_strengths(fit.parts)
        stderr = fit.errors(self._all_values[places]).stderr
        if fit.is_good and np.all(np.abs(fit.values[places] - standard) < _STANDARD_SIGMAS * stderr):
            self._unknowns.hold(places, standard)
            self.held_stderr |= dict(zip(places.tolist(), stderr.tolist()))

    def _settle_starts(self, fit: DeviceFit) -> None:
        """Takes every qubit to start unleaked, unless the data object."""
        places = np.append(*(self._model.places(Role.START, auxiliary=kind) for kind in (False, True)))
        places = places[fit.in_use[places]]
        stderr = fit.errors(self._all_values[places]).stderr
        if fit.is_good and np.all(fit.values[places] < _threshold(len(places)) * stderr):
            self._unknowns.hold(places, np.zeros(len(places)))
            self.held_stderr |= dict(zip(places.tolist(), stderr.tolist()))

    def _with_episodes(self, fit: DeviceFit) -> DeviceFit:
        far = self._model.beyond_leaks
        while 0 < fit.parts.episodes < MOST_EPISODES and np.mean(fit.pulls[far] ** 2) > _EPISODE_MISFIT:
            larger = self.fit(replace(fit.parts, episodes=fit.parts.episodes + 1))
            if larger.solution.cost > (1 - _EPISODE_GAIN) * fit.solution.cost:
                self._unknowns.values = fit.values.copy()
                break
            fit = larger
        return fit

    def _demands(self, fit: DeviceFit) -> Floats:
        """For each tied value, how many standard errors the cost's slope along it is from zero: a score test."""
        unknowns = self._unknowns
        tested = np.flatnonzero(fit.in_use & (unknowns.group >= 0))
        jacobian = self._model.predict(fit.values, fit.parts, self._all_values[:, tested]).jacobian
        weighted = sparse.csr_array(jacobian.multiply(1 / self._data.variance[:, None])).T
        slope = weighted @ (self._data.value - fit.solution.prediction.value)
        variance = np.sum((weighted @ fit.solution.residual_lanes) ** 2, axis=1)
        variance += _UNEXPLAINED_SHARE * np.sum((weighted @ self._data.lanes) ** 2, axis=1)
        can_move = np.where(slope > 0, fit.values[tested] < unknowns.high[tested], fit.values[tested] > 0)
        can_move &= variance > 0
        sigmas = np.zeros(self._model.size)
        sigmas[tested[can_move]] = np.abs(slope[can_move]) / np.sqrt(variance[can_move])
        return sigmas

    def _with_releases(self, fit: DeviceFit) -> DeviceFit:
        for releases_left in reversed(range(_MOST_RELEASES)):
            sigmas = self._demands(fit)
            limit = _threshold(2 * int(np.count_nonzero(sigmas)))
            if sigmas.max() < limit:
                break
            if releases_left:
                limit = max(limit, _RELEASED_WITH_STRONGEST * sigmas.max())
            self._unknowns.release(self._unknowns.group[sigmas >= limit])
            fit = self.fit(fit.parts)
        return fit
