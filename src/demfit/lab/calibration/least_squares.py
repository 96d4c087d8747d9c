"""Least squares with bounds and a normal prior.

    cost(x) = sum of (observed - predicted(x))^2 / variance  +  |R x - t|^2

Many combinations of parameters are fixed by the prior alone, and many parameters end on a bound.
SciPy's sparse solver crawls along such valleys, so each step here solves the normal equations exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from demfit.lab.calibration.observations import Data
from demfit.support.arrays import Bools, Floats, Ints
from demfit.support.kernels import in_parallel, kernel

# --- Two products of sparse matrices, which with SciPy's general routines would take most of a calibration's time.


@kernel
def _add_products(bounds: Ints, columns: Ints, entries: Floats, total: Floats) -> None:
    """Adds the product of each two entries of a row, once."""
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


def sum_of_products(lefts: list[sparse.csr_array], rights: list[sparse.csr_array]) -> sparse.csr_array:
    """lefts[0] @ rights[0] + lefts[1] @ rights[1] + ..., on all cores."""
    products: list[sparse.csr_array] = list(lefts)

    def work(first: int, stop: int) -> None:
        for k in range(first, stop):
            products[k] = lefts[k] @ rights[k]

    in_parallel(work, len(lefts))
    return sparse.csr_array(sum(products[1:], products[0]))


# --- Least squares with bounds and a normal prior.


_MOST_STEPS = 40
_WEAK_DAMPING = 1e-6
_STRONG_DAMPING = 1e-4
_MOST_EXCHANGES = 12
_SETTLED = 1.0  # A fall in the cost, over the cost per observation. One standard error of one parameter is 1.
_SETTLED_SHARE = 1e-2  # Of the cost in excess of a good fit, where the model does not fit anyway.


@dataclass(frozen=True)
class Prior:
    """Each row of `rows @ x - target` is expected to be a standard normal number. x lies from `low` to `high`.

    Attributes:
        among_peers: Whether each row is the scatter of a part around its peers. The others only say what is plausible.
    """

    rows: sparse.csr_array
    target: Floats
    among_peers: Bools
    low: Floats
    high: Floats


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


class LeastSquares(NamedTuple):
    """What is minimized. `weight` is one over each observation's standard error.

    Attributes:
        linear: The first columns of the Jacobian, which never change. Their parameters come first in x.
    """

    predict: Callable[[Floats], Floats]
    jacobian: Callable[[Floats], sparse.csr_array]
    linear: sparse.csr_array
    data: Data
    weight: Floats
    prior: Prior

    def weighted(self, columns: sparse.csr_array) -> sparse.csr_array:
        """Changes of the observations, in units of their standard errors."""
        scaled = columns.data * np.repeat(self.weight, np.diff(columns.indptr))
        return sparse.csr_array((scaled, columns.indices.copy(), columns.indptr), columns.shape)


@dataclass(frozen=True)
class Optimum:
    """Parameters `x` with what they predict."""

    problem: LeastSquares
    x: Floats
    predicted: Floats

    @property
    def prior(self) -> Prior:
        return self.problem.prior

    @cached_property
    def pulls(self) -> Floats:
        return np.asarray((self.problem.data.value - self.predicted) * self.problem.weight)

    @cached_property
    def subsamples(self) -> Floats:
        """Each subsample's share in the error of each pull."""
        return self.problem.data.subsamples * self.problem.weight[:, None]

    @cached_property
    def prior_pulls(self) -> Floats:
        return np.asarray(self.prior.target - self.prior.rows @ self.x)

    @cached_property
    def cost(self) -> float:
        return float(self.pulls @ self.pulls + self.prior_pulls @ self.prior_pulls)

    @property
    def excess(self) -> float:
        """The cost beyond that of a right model."""
        return max(self.cost - self.problem.data.added - len(self.pulls), 0.0)

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        """J, in units of the standard errors."""
        return self.problem.weighted(self.problem.jacobian(self.x))

    @cached_property
    def curvature(self) -> Floats:
        """H = J' J + R' R: half the cost's second derivative, as Gauss and Newton take it."""
        return gram(self.jacobian) + gram(self.prior.rows)

    @cached_property
    def slope(self) -> Floats:
        """Minus half the cost's derivative."""
        return np.asarray(self.pulls @ self.jacobian + self.prior_pulls @ self.prior.rows)

    @cached_property
    def subsample_slopes(self) -> Floats:
        """Shape (parameters, subsamples): each subsample's share in the error of `slope`."""
        return np.asarray(self.jacobian.T @ self.subsamples)


def _with_best_linear(problem: LeastSquares, x: Floats, curvature: Floats) -> Optimum:
    """Solves for the linear parameters, whose block of H this is."""
    prior = problem.prior
    x = np.clip(x, prior.low, prior.high)
    start = Optimum(problem, x, problem.predict(x))
    own = slice(len(curvature))
    slope = (start.pulls * problem.weight) @ problem.linear + (start.prior_pulls @ prior.rows)[own]
    step = bounded_minimum(curvature, slope, (prior.low - x)[own], (prior.high - x)[own])
    moved = Optimum(problem, np.append(x[own] + step, x[len(step) :]), start.predicted + problem.linear @ step)
    return moved if moved.cost < start.cost else start


def minimize(problem: LeastSquares, start: Floats, advance: Callable[[int], None]) -> tuple[Optimum, bool]:
    """(The optimum, whether it has converged), by the method of Levenberg and Marquardt. Each step is an `advance`.

    After each step, the linear parameters are solved for again: variable projection (Golub and Pereyra 1973).
    """
    prior = problem.prior
    size = problem.linear.shape[1]
    linear_block = gram(problem.weighted(problem.linear)) + gram(prior.rows)[:size, :size]
    best = _with_best_linear(problem, start, linear_block)
    damping = _WEAK_DAMPING
    for _ in range(_MOST_STEPS):
        advance(1)
        curvature = best.curvature.copy()
        others = np.arange(size, len(start))
        curvature[others, others] *= 1 + damping
        step = bounded_minimum(curvature, best.slope, prior.low - best.x, prior.high - best.x)
        expected_fall = 2 * best.slope @ step - step @ best.curvature @ step
        enough = max(_SETTLED * best.cost / len(best.pulls), _SETTLED_SHARE * best.excess)
        # Damping holds a step back most along the flat valleys, so a small fall proves nothing while it is strong.
        if 0 <= expected_fall < enough and damping <= _WEAK_DAMPING:
            return best, True
        trial = _with_best_linear(problem, best.x + step, linear_block)
        fall = best.cost - trial.cost
        if 0 <= expected_fall < enough and fall < 0.6 * expected_fall:
            return best, True
        if fall > 0:
            best = trial
        if not fall > 0.25 * abs(expected_fall):
            damping = max(10 * damping, _STRONG_DAMPING)
        elif fall > 0.6 * expected_fall:
            damping = max(damping / 10, _WEAK_DAMPING)
    return best, False
