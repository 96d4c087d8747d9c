import numpy as np
import pytest

import demfit


def covers(interval, value):
    return interval.low <= value <= interval.high


def test_intervals_cover_the_truth():
    """400 trials give a coverage of 0.95 to within 0.011, and the tolerance is 0.035."""
    random, hits = np.random.default_rng(0), []
    for _ in range(400):
        draw = random.random(2000)
        ours, theirs = draw < 0.2, (draw > 0.02) & (draw < 0.25)
        score = demfit.paired_score(ours, theirs, np.zeros(2000))
        hits.append(
            [
                covers(score.fidelity_gain, 0.03),
                covers(score.relative_improvement, 0.03 / 0.785),
                covers(demfit.fidelity(score.errors, 2000), 0.8),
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
