"""The template, rescaled gate by gate and place by place to follow the data.

Many signatures share each gate, so a few dozen factors explain most of how a device differs from its template,
and each factor is measured far better than any one signature. With theta the logarithms of the factors,

    a(S) = exp(theta_overall + theta_kind(S)) * sum over sources j of exp(theta_j) * part(S, j).

A *source* is a two-qubit gate or a *place*, such as a qubit, and part(S, j) is the attenuation that source j gives
signature S in the template. Signatures of a *kind* have the same weight and number of sites (see `sources`).

Each observation y_i is the measured g, summed over one pool. R_iS counts the members of that pool that are
subsets of S, so y = R a + noise. The fit minimizes

    sum over i of (y_i - (R a)_i)^2 / (v_i + misfit_i (R a)_i^2)  +  sum over j of theta_j^2 / spread_j,

where v is the variance of sampling. The *misfit* is the relative variance that no factor explains, one for each
weight of signature. The *spread* is the prior variance of theta (not its standard deviation), one each for
gates, places and kinds. Both are learnt between the Gauss-Newton steps, from the posterior covariance that a
step computes anyway. A library's least-squares solver would have to converge afresh after each such update.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from demfit.inference.sources import Sources
from demfit.moments.uncertain import TINY, Uncertain
from demfit.support.arrays import Floats, Ints, sum_by

_STEPS = 6  # The shrinkage that follows takes up what these leave.
_STEPS_OF_SOURCES = 12  # Their factors are few, and may be far from 1.
_LARGEST_STEP = 1.0  # In theta. The linearization of exp(theta) holds no further.
_LARGEST_FIRST_SCALE = 1e3  # Bounds the first guess of the overall factor, both ways.
_OVERALL_SPREAD = 9.0  # A factor of e^3 = 20: the template may be far off.
_FIRST_SPREAD = 0.25  # A factor of e^0.5 = 1.6.
# A weak prior on each spread: half a factor's worth of data, which by itself gives a scatter of 14%.
_PSEUDO_FACTORS = 0.5
_PSEUDO_SQUARES = 0.01
_FIRST_MISFIT = 0.1  # A scatter of 30%.
_MISFIT_RANGE = (1e-5, 100)  # From 0.3% to ten times the prediction.


class _Scope(IntEnum):
    """What a factor applies to. Theta lists the factors in this order."""

    GATE = 0
    PLACE = 1
    KIND = 2
    OVERALL = 3


@dataclass(frozen=True)
class RescalingData:
    """Measured sums of attenuations.

    Attributes:
        response: Shape (observations, signatures), the matrix R.
        measured: y, with its noise.
        variance: Shape (observations,), v.
        weight: Shape (observations,), the weight of the signature measured. Those of one weight share a misfit.
        per_event: What one event adds to an observation: 2 / shots.
    """

    response: sparse.csr_array
    measured: Uncertain
    variance: Floats
    weight: Ints
    per_event: float = 0.0

    def variance_at(self, predicted: Floats) -> Floats:
        """v, as it would be if each observation had the `predicted` number of events.

        A count that is low by chance also shows a low variance. Weighted by that, the fit would come out too low.
        So Poisson's part, per_event * y, is exchanged for per_event * predicted. At least half of that remains.
        """
        exchanged = self.variance + self.per_event * (predicted - self.measured.value)
        return np.asarray(np.maximum(exchanged, self.per_event * (predicted / 2 + self.per_event)))


class RescaledValues(NamedTuple):
    """The attenuations `a` of shape (signatures,), and da/dtheta of shape (signatures, factors)."""

    a: Floats
    jacobian: sparse.csr_array


class FactorModel:
    """The map from theta to attenuations.

    Attributes:
        scope: Shape (factors,), what each factor applies to.
    """

    def __init__(self, sources: Sources) -> None:
        size = len(sources.kind)
        self._kind = sources.kind
        self._parts = sparse.hstack([sources.gates, sources.places], format="csr")
        self._is_of_kind = sparse.csr_array((np.ones(size), (np.arange(size), sources.kind)))
        counts = [sources.gates.shape[1], sources.places.shape[1], self._is_of_kind.shape[1], 1]
        self.scope = np.repeat(list(_Scope), counts)

    def predict(self, theta: Floats) -> RescaledValues:
        source_factor = np.exp(theta[self.scope <= _Scope.PLACE])
        signature_factor = np.exp(theta[self.scope == _Scope.KIND][self._kind] + theta[self.scope == _Scope.OVERALL])
        parts = sparse.csr_array(self._parts.multiply(signature_factor[:, None]).multiply(source_factor))
        a = parts.sum(axis=1)
        # The derivative by the logarithm of a factor is the part that the factor multiplies.
        by_kind = sparse.csr_array(self._is_of_kind.multiply(a[:, None]))
        return RescaledValues(a, sparse.hstack([parts, by_kind, sparse.csr_array(a[:, None])], format="csr"))


class RescalingStep(NamedTuple):
    """One Gauss-Newton step.

    Attributes:
        change: Shape (factors,), what to add to theta.
        covariance: Shape (factors, factors), the posterior covariance C of theta.
        weighted_slope: Shape (factors, observations), the slope of each prediction divided by its variance.
            A change dy in the observations moves theta by C @ weighted_slope @ dy.
    """

    change: Floats
    covariance: Floats
    weighted_slope: sparse.csr_array


def _symmetric_inverse(matrix: Floats) -> Floats:
    """By Cholesky's factor, in a third of the general inverse's time, unless rounding has spoilt positivity."""
    factor, failed = lapack.dpotrf(matrix)
    if failed:
        return np.asarray(np.linalg.inv(matrix), np.float64)
    upper, _ = lapack.dpotri(factor, overwrite_c=True)
    return np.asarray(upper + np.triu(upper, 1).T)


def gauss_newton_step(
    theta: Floats, slope: sparse.csr_array, residual: Floats, variance: Floats, spread: Floats
) -> RescalingStep:
    """With J the `slope` of the predictions, r their `residual` and P = 1 / `variance`,

    C = (J' P J + 1 / spread)^-1,    change = C (J' P r - theta / spread).
    """
    weighted_slope = sparse.csr_array(slope.multiply(1 / variance[:, None])).T
    covariance = _symmetric_inverse((weighted_slope @ slope).toarray() + np.diag(1 / spread))
    change = covariance @ (weighted_slope @ residual - theta / spread)
    return RescalingStep(np.clip(change, -_LARGEST_STEP, _LARGEST_STEP), covariance, weighted_slope)


def _first_theta(model: FactorModel, observations: RescalingData) -> Floats:
    """All factors are 1, except the overall one, which is fitted alone by linear least squares."""
    theta = np.zeros(len(model.scope))
    predicted = observations.response @ model.predict(theta).a
    weighted_slope = predicted / observations.variance
    scale = (weighted_slope @ observations.measured.value) / max(weighted_slope @ predicted, TINY)
    theta[model.scope == _Scope.OVERALL] = np.log(np.clip(scale, 1 / _LARGEST_FIRST_SCALE, _LARGEST_FIRST_SCALE))
    return theta


def _learnt_misfit(observations: RescalingData, predicted: Floats, misfit: Floats) -> Floats:
    """The method of moments: r^2 - v has the mean misfit * predicted^2. Each term counts by its precision."""
    residual = observations.measured.value - predicted
    precision = predicted**2 / (observations.variance + misfit * predicted**2) ** 2
    excess = sum_by(observations.weight, precision * (residual**2 - observations.variance))
    scale = sum_by(observations.weight, precision * predicted**2)
    return np.asarray(np.clip(excess / (scale + TINY), *_MISFIT_RANGE)[observations.weight])


def _learnt_spread(scope: Ints, theta: Floats, covariance: Floats, spread: Floats) -> Floats:
    """MacKay's update: the sum of theta^2, over the effective number of factors that the data determine."""
    determined = sum_by(scope, 1 - np.diag(covariance) / spread)
    by_scope = (sum_by(scope, theta**2) + _PSEUDO_SQUARES) / (determined + _PSEUDO_FACTORS)
    by_scope[_Scope.OVERALL] = _OVERALL_SPREAD
    return by_scope[scope]


def _fitted_theta(model: FactorModel, observations: RescalingData, steps: int) -> tuple[Floats, RescalingStep]:
    """(Theta, the last step)."""
    theta = _first_theta(model, observations)
    spread = np.where(model.scope == _Scope.OVERALL, _OVERALL_SPREAD, _FIRST_SPREAD)
    misfit: Floats = np.full(len(observations.variance), _FIRST_MISFIT)
    for number in range(steps):
        prediction = model.predict(theta)
        predicted = observations.response @ prediction.a
        if number > 0:  # Before the first step, the residuals hold what the factors are about to explain.
            misfit = _learnt_misfit(observations, predicted, misfit)
        step = gauss_newton_step(
            theta,
            slope=observations.response @ prediction.jacobian,
            residual=observations.measured.value - predicted,
            variance=observations.variance_at(predicted) + misfit * predicted**2,
            spread=spread,
        )
        theta = theta + step.change
        spread = _learnt_spread(model.scope, theta, step.covariance, spread)
    return theta, step


def source_factors(sources: Sources, observations: RescalingData) -> Floats:
    """The whole factor of each source, where all signatures are of one kind."""
    model = FactorModel(sources)
    theta, _ = _fitted_theta(model, observations, _STEPS_OF_SOURCES)
    return np.asarray(np.exp(theta[model.scope <= _Scope.PLACE] + theta[model.scope > _Scope.PLACE].sum()))


def rescaled(sources: Sources, observations: RescalingData) -> Uncertain:
    """Each signature's rescaled attenuation, with the noise that it takes from the observations."""
    model = FactorModel(sources)
    theta, step = _fitted_theta(model, observations, _STEPS)
    prediction = model.predict(theta)
    theta_noise = step.covariance @ (step.weighted_slope @ observations.measured.noise)
    return Uncertain(prediction.a, prediction.jacobian @ theta_noise)
