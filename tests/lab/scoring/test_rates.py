import numpy as np
import pytest

from demfit.lab.scoring import tables as confidence
from demfit.lab.scoring.rates import FailureRates


def with_rates(rates, shots=1_000_000):
    """One decoder that has these error rates in its experiments."""
    return FailureRates([np.arange(shots)[None] < round(rate * shots) for rate in rates])


def decayed(epsilon, rounds, amplitude=1.0):
    return (1 - amplitude * (1 - 2 * epsilon) ** np.asarray(rounds)) / 2


def test_the_fit_leaves_out_one_round_and_needs_two_lengths_that_beat_guessing():
    rates = with_rates([0.2, *decayed(0.03, [3, 7, 15], 0.9), 0.5])
    line, _ = rates.per_round(dict(enumerate([1, 3, 7, 15, 999])), 0, 1)
    assert not line.used[0] and line.used[1:].all()
    assert line.epsilon == pytest.approx(0.03, rel=1e-4)
    assert line.intercept == pytest.approx(np.log(0.9), rel=1e-3)
    assert np.isnan(rates.per_round({3: 15, 4: 999}, 0, 1)[0].epsilon)


def test_the_fit_is_near_numpys_weighted_line():
    rounds = np.array([3, 5, 9, 17])
    measured = decayed(0.03, rounds, 0.97) + np.array([5e-4, -7e-4, 4e-4, 2e-4])
    stderr = 2 * np.sqrt(measured * (1 - measured) / 1e6) / (1 - 2 * measured)
    (slope, _), misfit, *_ = np.polyfit(rounds, np.log(1 - 2 * measured), 1, w=1 / stderr, full=True)
    line, _ = with_rates(measured).per_round(dict(enumerate(rounds)), 0, 1)
    assert line.epsilon == pytest.approx((1 - np.exp(slope)) / 2, rel=1e-4)
    assert line.chi_squared == pytest.approx(misfit[0] / 2, rel=0.02)


@pytest.mark.parametrize("rounds", [1, 10])
def test_a_single_experiment_has_no_intercept(rounds):
    line, _ = with_rates(decayed(0.02, [rounds])).per_round({0: rounds}, 0, 1)
    assert not line.free_intercept
    assert line.epsilon == pytest.approx(0.02, rel=1e-4)


def test_paired_intervals_hold_the_truth_19_times_in_20():
    """Two decoders that mostly fail together. In 200 repeats, the coverage has a standard error of 1.5%."""
    random = np.random.default_rng(0)
    rounds = {0: 3, 1: 7, 2: 13}
    true = np.array([decayed(0.027, list(rounds.values()), 0.95), decayed(0.03, list(rounds.values()), 0.95)]).T
    covered = []
    for _ in range(200):
        wrong = []
        for pair in true:
            luck = np.where(random.random((2, 4000)) < 0.9, random.random(4000), random.random((2, 4000)))
            wrong.append(luck < pair[:, None])
        rates = FailureRates(wrong)
        ours, theirs = (rates.per_round(rounds, k, 1)[1] for k in (0, 1))
        intervals = (
            rates.interval(ours),
            rates.ratio(ours, theirs),
            rates.ratio(rates.total([0, 1, 2], 0), rates.total([0, 1, 2], 1)),
        )
        truths = (0.027, 0.9, true[:, 0].sum() / true[:, 1].sum())
        covered.append([interval.low < value < interval.high for interval, value in zip(intervals, truths)])
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 3, abs=0.045)


def test_no_errors_give_no_ratio_and_no_certainty():
    rates = with_rates([0.0, 0.0], shots=1000)
    epsilon = rates.per_round({0: 3, 1: 9}, 0, 1)[1]
    assert epsilon.value == 0
    assert rates.interval(epsilon).high > 1e-4
    assert np.isnan(rates.ratio(epsilon, epsilon).value)


def test_each_experiment_discards_its_own_most_doubtful_shots():
    p_wrong = [np.linspace(0.01, 0.1, 10), np.linspace(0.5, 0.41, 10)]
    wrong = [np.arange(10) == 9, np.arange(10) == 4]
    errors, shots = confidence.after_discarding(p_wrong, wrong)
    left = dict(zip(confidence.DISCARDED_SHARES.tolist(), zip(shots, errors)))
    assert [left[share] for share in (0, 0.1, 0.4, 0.5)] == [(20, 2), (18, 1), (12, 1), (10, 0)]
