"""Least squares with bounds and a normal prior, and its error bars.

    cost(x) = sum of (observed - predicted(x))^2 / variance  +  sum of (x - mean)^2 / width^2

Many combinations of parameters are fixed by the prior alone, and many parameters end on a bound.
SciPy's sparse solver crawls along such valleys, so each step here solves the normal equations exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from demfit.calibration.response import Prediction
from demfit.shots.transposed import LANES
from demfit.support.arrays import Bools, Floats

MOSTLY_PRIOR = 0.5
"""With this share of a variance from the prior, the shots don't determine the value by itself."""

_MOST_STEPS = 40
_FIRST_DAMPING = 1e-5
_WEAK_DAMPING = 1e-6
_MOST_EXCHANGES = 12
_SETTLED = 1.0  # A fall in the cost, over the cost per observation. One standard error of one parameter is 1.
_SETTLED_SHARE = 1e-3  # Of the cost in excess of a good fit, where the model does not fit anyway.


def is_good_fit(pulls: Floats) -> bool:
    """Whether a model explains the observations. With errors from 64 lanes, a right one has chi-squared 1.03 each."""
    return bool(np.mean(pulls**2) < 1.08 + 3 / np.sqrt(len(pulls)))


@dataclass(frozen=True)
class Data:
    """Observations with their variances and lanes, as in `Observations`."""

    value: Floats
    variance: Floats
    lanes: Floats

    @staticmethod
    def joined(parts: "list[Data]") -> "Data":
        return Data(
            np.concatenate([part.value for part in parts]),
            np.concatenate([part.variance for part in parts]),
            np.concatenate([part.lanes for part in parts]),
        )


@dataclass(frozen=True)
class Prior:
    """Each parameter's normal prior, and its bounds.

    Attributes:
        shifts: Shape (parameters, groups): the standard error of a `mean` that a whole group has in common.
    """

    mean: Floats
    width: Floats
    low: Floats
    high: Floats
    shifts: Floats


def bounded_minimum(curvature: Floats, slope: Floats, low: Floats, high: Floats) -> Floats:
    """The s from `low` to `high` that minimizes s.curvature.s / 2 - slope.s, by exchanging active bounds."""
    at_low = (low >= 0) & (slope <= 0)
    at_high = (high <= 0) & (slope >= 0) & ~at_low
    for _ in range(_MOST_EXCHANGES):
        step = np.where(at_low, low, np.where(at_high, high, 0.0))
        free = np.flatnonzero(~at_low & ~at_high)
        factor = linalg.cho_factor(curvature[np.ix_(free, free)], overwrite_a=True, check_finite=False)
        step[free] = linalg.cho_solve(factor, (slope - curvature @ step)[free], check_finite=False)
        push = slope - curvature @ step
        now_low = np.where(at_low, push <= 0, step < low)
        now_high = np.where(at_high, push >= 0, step > high)
        if np.array_equal(now_low, at_low) and np.array_equal(now_high, at_high):
            break
        at_low = now_low
        at_high = now_high
    return np.clip(step, low, high)


@dataclass(frozen=True)
class Optimum:
    """Parameters `x` with what they predict."""

    x: Floats
    prediction: Prediction
    data: Data
    prior: Prior

    @cached_property
    def pulls(self) -> Floats:
        return np.asarray((self.data.value - self.prediction.value) / np.sqrt(self.data.variance))

    @cached_property
    def cost(self) -> float:
        return float(np.sum(self.pulls**2) + np.sum(((self.x - self.prior.mean) / self.prior.width) ** 2))

    @property
    def misfit(self) -> float:
        """Chi-squared per observation."""
        return float(np.mean(self.pulls**2))

    @cached_property
    def _whitened(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(self.data.variance**-0.5) @ self.prediction.jacobian)

    @cached_property
    def curvature(self) -> Floats:
        """H = J' J / variance + 1 / width^2: half the cost's second derivative, as Gauss and Newton take it."""
        matrix = (sparse.csr_array(self._whitened.T) @ self._whitened).toarray()
        matrix[np.diag_indices_from(matrix)] += self.prior.width**-2
        return np.asarray(matrix)

    @cached_property
    def slope(self) -> Floats:
        """Minus half the cost's derivative."""
        return np.asarray(self._whitened.T @ self.pulls - (self.x - self.prior.mean) / self.prior.width**2)

    @cached_property
    def _lane_slopes(self) -> Floats:
        """Shape (parameters, lanes): each lane's share in the error of `slope`."""
        return np.asarray(self._whitened.T @ (self.data.lanes / np.sqrt(self.data.variance)[:, None]))

    @cached_property
    def errors(self) -> "Errors":
        """The sandwich estimate. The observations are correlated, which the lanes know and the cost does not."""
        scale = np.diag(self.curvature) ** -0.5
        inverse = linalg.inv(self.curvature * scale * scale[:, None]) * scale * scale[:, None]
        inflation = (
            1.0 if is_good_fit(self.pulls) else np.sqrt(self.misfit)
        )  # A model that fits badly has less certain parameters.
        # The variances come from the same lanes, which makes the sandwich too small by this much.
        inflation *= np.sqrt((LANES - 1) / (LANES - 5))
        by_mean = inverse / self.prior.width
        by_shift = by_mean @ (self.prior.shifts / self.prior.width[:, None])
        return Errors(inflation * inverse @ self._lane_slopes, np.hstack([by_mean, by_shift]))

    @cached_property
    def residual_lanes(self) -> Floats:
        """Shaped like `data.lanes`: their part that the free parameters don't follow."""
        free: Bools = (self.x > self.prior.low) & (self.x < self.prior.high)
        moves = np.zeros_like(self._lane_slopes)
        factor = linalg.cho_factor(self.curvature[np.ix_(free, free)], overwrite_a=True, check_finite=False)
        moves[free] = linalg.cho_solve(factor, self._lane_slopes[free])
        return np.asarray(self.data.lanes - self.prediction.jacobian @ moves)


@dataclass(frozen=True)
class Errors:
    """Independent shares in the error of each parameter: the covariance is shots.shots' + prior.prior'."""

    shots: Floats
    prior: Floats

    def of(self, combinations: sparse.csr_array) -> "Errors":
        """The errors of linear combinations, one for each row."""
        return Errors(combinations @ self.shots, combinations @ self.prior)

    def of_mean(self) -> float:
        """The standard error of the mean of all rows."""
        return float(np.hypot(np.linalg.norm(self.shots.mean(axis=0)), np.linalg.norm(self.prior.mean(axis=0))))

    @cached_property
    def stderr(self) -> Floats:
        return np.asarray(np.sqrt(np.sum(self.shots**2, axis=1) + np.sum(self.prior**2, axis=1)))

    @property
    def from_prior(self) -> Floats:
        """The prior's share in each variance. Near 1, the shots don't determine the value."""
        return np.asarray(np.sum(self.prior**2, axis=1) / np.maximum(self.stderr**2, 1e-300))


def minimize(
    predict: Callable[[Floats], Prediction], data: Data, prior: Prior, start: Floats, advance: Callable[[int], None]
) -> Optimum:
    """The method of Levenberg and Marquardt. `advance` is called at each step."""

    def at(x: Floats) -> Optimum:
        x = np.clip(x, prior.low, prior.high)
        return Optimum(x, predict(x), data, prior)

    best = at(start)
    damping = _FIRST_DAMPING
    for _ in range(_MOST_STEPS):
        advance(1)
        curvature = best.curvature + np.diag(damping * np.diag(best.curvature))
        step = bounded_minimum(curvature, best.slope, prior.low - best.x, prior.high - best.x)
        expected_fall = 2 * best.slope @ step - step @ best.curvature @ step
        enough = max(_SETTLED * best.misfit, _SETTLED_SHARE * (best.cost - len(data.value)))
        trial = at(best.x + step)
        fall = best.cost - trial.cost
        if fall > 0:
            best = trial
        # Damping holds a step back most along the flat valleys, so a small fall proves nothing while it is strong.
        if 0 <= expected_fall < enough and (damping < _WEAK_DAMPING or fall < 0.25 * expected_fall):
            break
        if not fall > 0.25 * abs(expected_fall):
            damping = max(8 * damping, _WEAK_DAMPING)
        elif fall > 0.6 * expected_fall:
            damping /= 8
    return best
