"""The rescaling, against a general least-squares solver and against planted factors."""

import numpy as np
from scipy import optimize, sparse

from demfit.circuits.template import Template
from demfit.inference.rescaling import FactorModel, RescalingData, Sources, attribution, gauss_newton_step, rescaled
from demfit.moments.moments import Uncertain
from demfit.moments.plan import Plan

SIZE = 240
RANDOM = np.random.default_rng(0)
GATES = RANDOM.uniform(1e-3, 3e-3, (SIZE, 8)) * (RANDOM.random((SIZE, 8)) < 0.2)
PLACES = 2e-3 * np.eye(5)[RANDOM.integers(5, size=SIZE)]
KIND = np.arange(SIZE) % 3
RESPONSE = np.eye(SIZE) + np.eye(SIZE, k=1)
SOURCES = Sources(sparse.csr_array(GATES), sparse.csr_array(PLACES), KIND)
PLANTED = np.append(RANDOM.normal(0, 0.4, 8 + 5 + 3), np.log(2))


def attenuations(theta):
    gate, place, kind, overall = np.split(np.exp(theta), [8, 13, 16])
    return overall * kind[KIND] * (GATES @ gate + PLACES @ place)


TRUE = attenuations(PLANTED)
SIGMA = 0.05 * RESPONSE @ TRUE


def measurement(seed):
    return np.random.default_rng(seed).normal(RESPONSE @ TRUE, SIGMA)


def fit(measured):
    """Each observation's noise gets a subsample of its own, so the noise of the result is exact."""
    observed = Uncertain(measured, np.diag(SIGMA))
    return rescaled(SOURCES, RescalingData(sparse.csr_array(RESPONSE), observed, SIGMA**2, np.zeros(SIZE, int)))


def test_the_steps_reach_the_least_squares_optimum():
    measured = measurement(0)
    spread = np.linspace(0.01, 1, len(PLANTED))

    def residuals(theta):
        return np.append((measured - RESPONSE @ attenuations(theta)) / SIGMA, theta / spread**0.5)

    theta = np.zeros(len(PLANTED))
    expected = optimize.least_squares(residuals, theta, ftol=1e-14, xtol=1e-14, jac="3-point")
    model = FactorModel(SOURCES)
    for _ in range(15):
        a, jacobian = model.predict(theta)
        slope = sparse.csr_array(RESPONSE @ jacobian)
        step = gauss_newton_step(theta, slope, measured - RESPONSE @ a, SIGMA**2, spread)
        theta = theta + step.change
    np.testing.assert_allclose(theta, expected.x, atol=1e-5)
    np.testing.assert_allclose(step.covariance, np.linalg.inv(expected.jac.T @ expected.jac), atol=1e-5)


def test_planted_factors_are_found_within_the_stated_errors():
    """Twenty fits have about 300 independent errors, so their spread is known to 4%. The tolerance is 15%."""
    fits = [fit(measurement(seed)) for seed in range(20)]
    errors = np.array([found.value - TRUE for found in fits])
    stderr = np.array([found.variance**0.5 for found in fits])
    assert np.sqrt(np.mean((errors / TRUE) ** 2)) < 0.025  # Half the noise of one observation.
    assert abs(np.sqrt(np.mean((errors / stderr) ** 2)) - 1) < 0.15


def test_factors_that_the_data_do_not_need_are_pulled_together():
    """A free fit of its 15 independent factors would leave 15 in chi-squared. Learning the spread must save a third."""
    uniform = 2 * attenuations(np.zeros(len(PLANTED)))
    sigma = 0.3 * RESPONSE @ uniform
    chi_squared = []
    for seed in range(10):
        measured = Uncertain(np.random.default_rng(seed).normal(RESPONSE @ uniform, sigma), np.zeros((SIZE, 1)))
        found = rescaled(SOURCES, RescalingData(sparse.csr_array(RESPONSE), measured, sigma**2, np.zeros(SIZE, int)))
        chi_squared.append(np.sum((RESPONSE @ (found.value - uniform) / sigma) ** 2))
    assert np.mean(chi_squared) < 10


def test_observations_that_no_factor_explains_do_not_spoil_the_others():
    """Half are off by 50%, a hundred times their stated error. They have a misfit of their own, and count little."""
    weight = np.arange(SIZE) % 2
    scatter = np.where(weight == 1, 0.5, 0.005)
    measured = Uncertain(np.random.default_rng(0).normal(TRUE, scatter * TRUE), np.zeros((SIZE, 1)))
    found = rescaled(
        SOURCES, RescalingData(sparse.eye_array(SIZE, format="csr"), measured, (0.005 * TRUE) ** 2, weight)
    )
    assert np.abs(found.value / TRUE - 1).max() < 0.02


def test_the_sources_add_up_to_the_template(surface17):
    plan = Plan.of(Template.load(surface17.circuit), "template")
    expected = -np.log1p(-2 * plan.p_template)
    sources = attribution(plan, expected, by_place=True)
    np.testing.assert_allclose(sources.gates.sum(axis=1) + sources.places.sum(axis=1), expected, rtol=1e-12)
    assert np.count_nonzero(sources.gates.sum(axis=0)) == 24  # The couplers of a distance-3 surface code.
