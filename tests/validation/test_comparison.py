"""The verdict of a comparison, on truths that are placed to give chosen pulls."""

import numpy as np
import pytest
import stim
from scipy import stats

import demfit

SIZE = 400  # The spread may then be 1.22.
NORMAL = stats.norm.ppf((np.arange(SIZE) + 0.5) / SIZE)
ONE_WILD = np.append(NORMAL[:-1], 9.0)  # Widens the spread by 0.09 only.


def model_with(probabilities):
    return stim.DetectorErrorModel("\n".join(f"error({p}) D{k}" for k, p in enumerate(probabilities)))


@pytest.fixture(scope="module")
def estimate():
    model = model_with([0.2] * SIZE)
    shots, _, _ = model.compile_sampler(seed=1).sample(10_000)
    return demfit.fit(model, shots, method="formula")


@pytest.mark.parametrize(
    ("pulls", "passed"),
    [(NORMAL, True), (NORMAL + 0.5, False), (1.3 * NORMAL, False), (0.7 * NORMAL, True), (ONE_WILD, False)],
    ids=["right", "biased", "wide", "narrow", "one wild"],
)
def test_each_kind_of_wrong_pulls_fails_alone_and_wide_error_bars_do_not(estimate, pulls, passed):
    p_true = estimate.p_raw - pulls * estimate.stderr
    comparison = demfit.compare(estimate, model_with(p_true))
    np.testing.assert_allclose(comparison.pulls, pulls, atol=1e-6)
    statistics = comparison.statistics()
    assert statistics["passed"] == passed
    assert statistics["relative_bias"] == pytest.approx(estimate.p_raw.sum() / p_true.sum() - 1, abs=1e-9)
