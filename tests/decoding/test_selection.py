"""The intervals of a sweep's answers, on counts that are drawn from known rates."""

import numpy as np
import pytest

from demfit.decoding.error_rates import Contest, Interval, best_gamma, fidelity
from demfit.decoding.per_round import crossings, suppression_factor

GAMMAS = np.linspace(0, 1, 11)
RUNS = 400  # A coverage of 95% then shows as over 91%, but once in 3,000 times.


def contest(random, rates, shots, *, paired):
    """Paired decoders share the shots that all get wrong, and have the others to themselves."""
    if not paired:
        return Contest(random.binomial(shots, rates), np.full(len(rates), shots))
    shared = 0.9 * rates.min()
    own = random.binomial(shots, rates - shared)
    disagreements = (own[:, None] + own) * (1 - np.eye(len(rates), dtype=int))
    return Contest(own + random.binomial(shots, shared), np.full(len(rates), shots), disagreements)


@pytest.mark.parametrize("paired", [True, False])
@pytest.mark.parametrize(("optimum", "depth", "shots"), [(0.64, 0.3, 30_000), (0.03, 0.3, 10**6), (0.5, 0, 5000)])
def test_the_best_gamma_and_its_gain_are_covered(paired, optimum, depth, shots):
    random = np.random.default_rng(1)
    rates = 0.05 * (1 + depth * (GAMMAS - optimum) ** 2)
    gain = 1 - rates.min() / rates[0]
    covered = np.zeros(2)
    for _ in range(RUNS):
        drawn = contest(random, rates, shots, paired=paired)
        intervals = best_gamma(GAMMAS, drawn), drawn.best_gain(range(11), 0)
        covered += [found.low <= true <= found.high for found, true in zip(intervals, (optimum, gain))]
    assert np.all(covered / RUNS > 0.91)


def test_many_shots_narrow_it_down_to_the_neighbours():
    drawn = contest(np.random.default_rng(2), 0.05 * (1 + (GAMMAS - 0.6) ** 2), 10**8, paired=True)
    found = best_gamma(GAMMAS, drawn)
    assert (found.value, found.low, found.high) == pytest.approx((0.6, 0.5, 0.7))


def measured(random, rate, shots):
    success = fidelity(random.binomial(shots, rate), shots)
    return Interval(1 - success.value, 1 - success.high, 1 - success.low)


@pytest.mark.parametrize("shots", [1000, 100_000])
def test_lambda_is_covered_even_with_few_errors(shots):
    random = np.random.default_rng(3)
    found = [suppression_factor(measured(random, 0.018, shots), measured(random, 0.002, shots), 4) for _ in range(RUNS)]
    assert 0.91 < np.mean([factor.low <= 3 <= factor.high for factor in found]) < 0.99


@pytest.mark.parametrize("stderr", [0.05, 0.001])
def test_a_crossing_is_covered_on_a_bent_curve_and_none_is_invented(stderr):
    random = np.random.default_rng(4)
    p = np.array([0.001, 0.002, 0.004, 0.008, 0.016])

    def found(factors):
        drawn = [Interval.around(factor * (1 + stderr * random.normal()), factor * stderr) for factor in factors]
        return list(crossings(p.tolist(), drawn))

    runs = [found(0.5 + 0.5 * 0.0055 / p) for _ in range(RUNS)]
    assert np.mean([len(run) == 1 and run[0].low <= 0.0055 <= run[0].high for run in runs]) > 0.91
    assert np.mean([bool(found(np.ones(5))) for _ in range(RUNS)]) < 0.04
