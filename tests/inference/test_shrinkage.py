"""The shrinkage, against Bayes's rule by quadrature and against values whose truth is known."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from demfit.inference.residuals import PSEUDO_COUNTS, WIDTHS, shrinkage


def sparse_values(size, seed):
    """Four in five are zero, and the others have a width of 0.3. The noise differs from value to value."""
    random = np.random.default_rng(seed)
    true = np.where(random.random(size) < 0.2, random.normal(0, 0.3, size), 0)
    sigma = random.uniform(0.03, 0.1, size)
    return true, random.normal(true, sigma), sigma


def most_probable_proportions(measured, sigma):
    """By a general optimizer, under the Dirichlet prior that the pseudo-counts stand for."""
    density = stats.norm.pdf(measured[:, None], scale=np.hypot(sigma[:, None], WIDTHS))

    def cost(logits):
        proportions = special.softmax(logits)
        return -np.log(density @ proportions).sum() - PSEUDO_COUNTS @ np.log(proportions)

    return special.softmax(optimize.minimize(cost, np.zeros(len(WIDTHS))).x)


def posterior_mean(measured, sigma, proportions):
    true = measured + sigma * np.linspace(-8, 8, 4001)
    prior = stats.norm.pdf(true[:, None], scale=WIDTHS[1:]) @ proportions[1:]
    density = prior * stats.norm.pdf(measured, true, sigma) * (true[1] - true[0])
    at_zero = proportions[0] * stats.norm.pdf(measured, 0, sigma)
    return density @ true / (density.sum() + at_zero)


def test_gives_the_posterior_mean():
    """A tenth of a standard error allows for the fixed number of steps that learn the proportions."""
    _, measured, sigma = sparse_values(300, seed=0)
    proportions = most_probable_proportions(measured, sigma)
    expected = np.array([posterior_mean(x, s, proportions) for x, s in zip(measured[:60], sigma)])
    found = measured * shrinkage(measured, sigma**2, evidence=3)
    assert np.abs((found[:60] - expected) / sigma[:60]).max() < 0.1


def test_is_nearly_as_good_as_knowing_the_distribution():
    true, measured, sigma = sparse_values(5000, seed=1)
    wide = 0.2 * stats.norm.pdf(measured, scale=np.hypot(sigma, 0.3))
    narrow = 0.8 * stats.norm.pdf(measured, scale=sigma)
    oracle = measured * wide / (wide + narrow) * 0.3**2 / (0.3**2 + sigma**2)
    found = measured * shrinkage(measured, sigma**2, evidence=3)
    assert np.mean((found - true) ** 2) == pytest.approx(np.mean((oracle - true) ** 2), rel=0.05)


def test_pure_noise_is_dropped_and_an_outlier_passes():
    variance = np.full(200, 0.1**2)
    measured = stats.norm.ppf((np.arange(200) + 0.5) / 200, scale=0.1)
    assert not shrinkage(measured, variance, evidence=3).any()
    measured[0] = 2.0
    factor = shrinkage(measured, variance, evidence=3)
    assert factor[0] > 0.98 and factor[1:].max() < 0.2
