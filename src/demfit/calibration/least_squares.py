"""Least squares with bounds and a normal prior.

    cost(x) = sum of (observed - predicted(x))^2 / variance  +  |R x - t|^2

Many combinations of parameters are fixed by the prior alone, and many parameters end on a bound.
SciPy's sparse solver crawls along such valleys, so each step here solves the normal equations exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from demfit.calibration.device_model import Prediction
from demfit.calibration.observations import Data
from demfit.support.arrays import Bools, Floats, Ints
from demfit.support.kernels import kernel

_MOST_STEPS = 40
_FIRST_DAMPING = 1e-6
_WEAK_DAMPING = 2e-6
_MOST_EXCHANGES = 12
_SETTLED = 1.0  # A fall in the cost, over the cost per observation. One standard error of one parameter is 1.
_SETTLED_SHARE = 4e-3  # Of the cost in excess of a good fit, where the model does not fit anyway.


@dataclass(frozen=True)
class Prior:
    """Each row of `rows @ x - target` is expected to be a standard normal number. x lies from `low` to `high`.

    Attributes:
        among_peers: Whether each row is the scatter of a part around its peers. The others only say what is plausible.
        num_linear: The prediction is linear in so many parameters, which come first.
    """

    rows: sparse.csr_array
    target: Floats
    among_peers: Bools
    low: Floats
    high: Floats
    num_linear: int


def bounded_minimum(curvature: Floats, slope: Floats, low: Floats, high: Floats) -> Floats:
    """The s from `low` to `high` that minimizes s.curvature.s / 2 - slope.s, by exchanging active bounds."""
    at_low = (low >= 0) & (slope <= 0)
    at_high = (high <= 0) & (slope >= 0) & ~at_low
    for _ in range(_MOST_EXCHANGES):
        step = np.where(at_low, low, np.where(at_high, high, 0.0))
        free = np.flatnonzero(~at_low & ~at_high)
        factor = linalg.cho_factor(curvature[free][:, free].T, overwrite_a=True, check_finite=False)
        step[free] = linalg.cho_solve(factor, (slope - curvature @ step)[free], check_finite=False)
        push = slope - curvature @ step
        now_low = np.where(at_low, push <= 0, step < low)
        now_high = np.where(at_high, push >= 0, step > high)
        if np.array_equal(now_low, at_low) and np.array_equal(now_high, at_high):
            break
        at_low = now_low
        at_high = now_high
    return np.clip(step, low, high)


@kernel
def _add_products(bounds: Ints, columns: Ints, entries: Floats, total: Floats) -> None:
    """Adds the product of each two entries of a row, once. It is ten times as fast as a sparse J' J."""
    for row in range(len(bounds) - 1):
        for i in range(bounds[row], bounds[row + 1]):
            target = total[columns[i]]
            entry = entries[i]
            for j in range(np.uint64(bounds[row]), np.uint64(i)):
                target[np.uint64(columns[j])] += entry * entries[j]
            target[columns[i]] += entry * entry / 2


def gram(matrix: sparse.csr_array) -> Floats:
    """matrix' matrix, as a dense array."""
    half = np.zeros((matrix.shape[1],) * 2)
    _add_products(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data, half)
    return half + half.T


@dataclass(frozen=True)
class Optimum:
    """Parameters `x` with what they predict. `weight` is one over each observation's standard error."""

    x: Floats
    prediction: Prediction
    data: Data
    weight: Floats
    prior: Prior

    @cached_property
    def pulls(self) -> Floats:
        return np.asarray((self.data.value - self.prediction.value) * self.weight)

    @cached_property
    def prior_pulls(self) -> Floats:
        return np.asarray(self.prior.target - self.prior.rows @ self.x)

    @cached_property
    def cost(self) -> float:
        return float(self.pulls @ self.pulls + self.prior_pulls @ self.prior_pulls)

    @property
    def excess(self) -> float:
        """The cost beyond that of a right model."""
        return max(self.cost - len(self.pulls), 0.0)

    def weighted(self, columns: sparse.csr_array) -> sparse.csr_array:
        """Changes of the observations, in units of their standard errors."""
        scaled = columns.data * np.repeat(self.weight, np.diff(columns.indptr))
        return sparse.csr_array((scaled, columns.indices.copy(), columns.indptr), columns.shape)

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        """J, in units of the standard errors."""
        return self.weighted(self.prediction.jacobian)

    @cached_property
    def curvature(self) -> Floats:
        """H = J' J + R' R: half the cost's second derivative, as Gauss and Newton take it."""
        return gram(sparse.vstack([self.jacobian, self.prior.rows], format="csr"))

    @cached_property
    def slope(self) -> Floats:
        """Minus half the cost's derivative."""
        return np.asarray((self.pulls * self.weight) @ self.prediction.jacobian + self.prior.rows.T @ self.prior_pulls)

    @cached_property
    def lane_slopes(self) -> Floats:
        """Shape (parameters, lanes): each lane's share in the error of `slope`."""
        return np.asarray(self.jacobian.T @ (self.data.lanes * self.weight[:, None]))


def _with_best_linear(optimum: Optimum, curvature: Floats) -> Optimum:
    """Solves for the first parameters, in which the prediction is linear, and whose block of H this is."""
    own = slice(len(curvature))
    x, prior = optimum.x, optimum.prior
    step = np.zeros(len(x))
    step[own] = bounded_minimum(curvature, optimum.slope[own], (prior.low - x)[own], (prior.high - x)[own])
    value, jacobian = optimum.prediction
    moved = replace(optimum, x=x + step, prediction=Prediction(value + jacobian @ step, jacobian))
    return moved if moved.cost < optimum.cost else optimum


def minimize(
    predict: Callable[[Floats], Prediction],
    data: Data,
    variance: Floats,
    prior: Prior,
    start: Floats,
    advance: Callable[[int], None],
) -> tuple[Optimum, bool]:
    """(The optimum, whether it has converged), by the method of Levenberg and Marquardt. Each step is an `advance`.

    After each step, the linear parameters are solved for again: variable projection (Golub and Pereyra 1973).
    """
    weight = variance**-0.5

    def at(x: Floats) -> Optimum:
        x = np.clip(x, prior.low, prior.high)
        return Optimum(x, predict(x), data, weight, prior)

    best = at(start)
    linear_block = best.curvature[: prior.num_linear, : prior.num_linear].copy()
    damping = _FIRST_DAMPING
    for _ in range(_MOST_STEPS):
        advance(1)
        curvature = best.curvature.copy()
        curvature[np.diag_indices_from(curvature)] *= 1 + damping
        step = bounded_minimum(curvature, best.slope, prior.low - best.x, prior.high - best.x)
        expected_fall = 2 * best.slope @ step - step @ best.curvature @ step
        enough = max(_SETTLED * best.cost / len(weight), _SETTLED_SHARE * best.excess)
        trial = _with_best_linear(at(best.x + step), linear_block)
        fall = best.cost - trial.cost
        if fall > 0:
            best = trial
        # Damping holds a step back most along the flat valleys, so a small fall proves nothing while it is strong.
        if 0 <= expected_fall < enough and (damping < _WEAK_DAMPING or fall < 0.25 * expected_fall):
            return best, True
        if not fall > 0.25 * abs(expected_fall):
            damping = max(8 * damping, _WEAK_DAMPING)
        elif fall > 0.6 * expected_fall:
            damping /= 8
    return best, False
