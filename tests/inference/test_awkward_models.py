import numpy as np
import pymatching
import pytest
import stim

import demfit
from tests import truth

TRIANGLE = truth.model("error(0.1) D0 D1; error(0.1) D0; error(0.1) D1")


def test_a_negative_estimate_stays_visible():
    shots = np.array([[1, 0], [0, 1]] + [[0, 0]] * 8)
    estimate = demfit.fit(TRIANGLE, shots)
    assert estimate.p_raw[0] == pytest.approx(-0.016, abs=5e-4)
    assert estimate.status[0] == "negative"
    assert estimate.p[0] > 0
    assert pymatching.Matching(estimate.to_dem()).decode([1, 1]).size == 0


@pytest.mark.parametrize("quiet_shots", [1, 2])
def test_a_moment_that_is_not_positive_is_undefined(quiet_shots):
    with pytest.warns(demfit.DemfitWarning, match="more shots"):
        estimate = demfit.fit(TRIANGLE, np.array([[1, 0], [0, 1]] + [[0, 0]] * quiet_shots))
    assert np.isnan(estimate.p_raw[0])
    assert estimate.status[0] == "undefined"
    assert all(0 < p < 0.5 for p in truth.mechanisms(estimate.to_dem()).values())


def test_splits_of_one_error_are_one_mechanism():
    dem = truth.model("error(0.1) D0 L0 ^ D1 L0; error(0.1) D0 ^ D1")
    estimate = demfit.fit_exact(dem, dem)
    assert truth.mechanisms(estimate.to_dem()) == {((0, 1), ()): pytest.approx(0.18)}


def test_errors_that_differ_in_observables_share_the_estimate():
    dem = truth.model("error(0.1) D0; error(0.2) D0 L0; error(0.01) L0")
    assert truth.mechanisms(demfit.fit_exact(dem, dem).to_dem()) == pytest.approx(truth.mechanisms(dem))
    estimate = demfit.fit_exact(dem, truth.model("error(0.003) D0"))
    fitted = truth.mechanisms(estimate.to_dem())
    assert fitted[(0,), (0,)] / fitted[(0,), ()] == pytest.approx(2)
    assert truth.signatures(estimate.to_dem())[(0,)] == pytest.approx(0.003)
    assert estimate.to_table()["status"][-1] == "not_estimated"


@pytest.mark.filterwarnings("ignore::demfit.DemfitWarning")
@pytest.mark.parametrize("rate", [0, 0.5, 1])
def test_a_broken_detector_leaves_the_others_usable(surface17, rate):
    shots = surface17.sample(100_000).detectors
    shots[:, 60] = np.random.default_rng(1).random(len(shots)) < rate
    estimate = demfit.fit(surface17.circuit, shots)
    others = np.array([60 not in signature for signature in estimate.signatures])
    assert np.isfinite(estimate.p_raw[others]).all()
    neighbours = {d for signature in estimate.signatures if 60 in signature for d in signature}
    far = np.array([not set(signature) <= neighbours for signature in estimate.signatures])
    assert np.abs((estimate.p_raw - estimate.p_template) / estimate.stderr)[far].max() < 5
    pymatching.Matching.from_detector_error_model(estimate.to_dem(), enable_correlations=True)


def test_probabilities_are_those_of_independent_mechanisms():
    circuit = stim.Circuit("DEPOLARIZE2(0.15) 0 1 \n M 0 1 \n DETECTOR rec[-1] \n DETECTOR rec[-2]")
    estimate = demfit.fit(circuit, circuit.compile_detector_sampler(seed=0).sample(2_000_000))
    np.testing.assert_allclose(estimate.p_raw, [0.04174] * 3, atol=6e-4)  # Four standard errors.


def test_a_circuit_without_noise_gets_signatures_from_inserted_noise():
    noisy = truth.generated("surface_code:rotated_memory_z", 3, 4)
    estimate = demfit.fit(noisy.without_noise(), noisy.compile_detector_sampler(seed=0).sample(5000))
    assert set(estimate.signatures) >= set(truth.signatures(noisy))
    assert "no noise" in estimate.notes[0]


@pytest.mark.parametrize(
    "template",
    [
        truth.model_of({tuple(range(40)): 0.1}),
        truth.model("repeat 1000000000 {; error(0.1) D0; shift_detectors 1; }"),
        stim.Circuit("REPEAT 1000000000 {\n X_ERROR(0.1) 0 \n}\n M 0 \n DETECTOR rec[-1]"),
    ],
)
def test_huge_inputs_are_refused_with_the_limit(template):
    with pytest.raises(demfit.InputError, match="limit is"):
        demfit.fit(template, np.zeros((1, 40), bool))
