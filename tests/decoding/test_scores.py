from functools import cache

import numpy as np
import pytest
from scipy.stats import norm

import demfit


def covers(interval, value):
    return interval.low <= value <= interval.high


def test_intervals_cover_the_truth():
    """400 trials give a coverage of 0.95 to within 0.011, and the tolerance is 0.035."""
    random = np.random.default_rng(0)
    fidelity = cache(demfit.fidelity)
    hits = []
    for _ in range(400):
        draw = random.random(2000)
        ours, theirs = draw < 0.2, (draw > 0.02) & (draw < 0.25)
        score = demfit.paired_score(ours, theirs, np.zeros(2000))
        hits.append(
            [
                covers(score.fidelity_gain, 0.03),
                covers(score.relative_improvement, 0.03 / 0.785),
                covers(fidelity(score.errors, 2000), 0.8),
            ]
        )
    assert np.mean(hits, axis=0) == pytest.approx([0.95] * 3, abs=0.035)


@pytest.mark.parametrize("epsilon", [1e-4, 0.03])
def test_error_per_cycle(epsilon):
    cycles, shots = np.array([1, 2, 4, 8, 16]), 10**7
    errors = np.random.default_rng(1).binomial(shots, (1 - 0.98 * (1 - 2 * epsilon) ** cycles) / 2)
    fit = demfit.error_per_cycle(cycles, errors, [shots] * 5)
    assert abs(fit.value - epsilon) < fit.high - fit.low < 2e-4  # Four standard errors.
    assert demfit.error_per_cycle([2], [18_000], [100_000]).value == pytest.approx(0.1)


@pytest.mark.parametrize(("errors", "shots"), [(10, 100), (0, 20), (20, 20), (3.0, 1e6)])
def test_fidelity_has_wilsons_interval(errors, shots):
    """Its ends are the true values from which the observed one is 1.96 standard errors away."""
    interval = demfit.fidelity(errors, shots)
    assert interval.low <= interval.value == 1 - errors / shots <= interval.high
    assert interval.low < interval.high
    for end in (interval.low, interval.high):
        assert abs(end - interval.value) == pytest.approx(norm.ppf(0.975) * np.sqrt(end * (1 - end) / shots), abs=1e-9)


def test_the_interval_of_one_experiment_is_the_binomial_one():
    """With one cycle, epsilon is the error rate. At 10,000 errors the likelihood is normal to within 1%."""
    fit = demfit.error_per_cycle([1], [10_000], [100_000])
    half_width = 1.96 * np.sqrt(0.1 * 0.9 / 100_000)
    assert [fit.value - fit.low, fit.high - fit.value] == pytest.approx([half_width] * 2, rel=0.01)


def test_scores_add_up():
    ours, theirs, actual = np.random.default_rng(0).integers(0, 2, (3, 50, 2))
    first = demfit.paired_score(ours[:20], theirs[:20], actual[:20])
    second = demfit.paired_score(ours[20:], theirs[20:], actual[20:])
    assert first + second == demfit.paired_score(ours, theirs, actual)
    assert (first + second).errors == sum(list(guess) != list(flips) for guess, flips in zip(ours, actual))


@pytest.mark.parametrize("name", ["correlated", "paper"])
def test_sweep_gamma_scores_each_gamma_against_no_update(name):
    simulation = demfit.Simulation(rounds=3)
    sample = simulation.sample(1000)
    scores = demfit.sweep_gamma(simulation.circuit, sample.detectors, sample.observables, [0, 0.5], decoder=name)
    predicted = demfit.Decoder(simulation.circuit, name, gamma=0.5).decode(sample.detectors)
    assert scores[0.5].errors == np.sum(predicted != sample.observables)
    assert scores[0.5].baseline_errors == scores[0].errors
    assert scores[0.5].disagreements > scores[0].disagreements == 0
