import warnings

import numpy as np
import pytest
import stim
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import demfit
from demfit.likelihood import estimator
from tests.likelihood.test_bound import SMALL, distribution, errors, model_of, rms


def fit(template, shots, **options):
    return demfit.fit(template, shots, method="likelihood", **{"pool": "none"} | options)


def test_on_few_detectors_it_is_exact_maximum_likelihood():
    model = model_of({(0,): 0.02, (0, 1): 0.1, (1, 2): 0.05, (0, 1, 2, 3): 0.03, (3,): 0.2, (1, 3, 4): 0.01, (4,): 0.1})
    shots = model.compile_sampler(seed=1).sample(20_000)[0]
    estimate = fit(model, shots)
    syndromes, counts = np.unique(shots @ (1 << np.arange(5)), return_counts=True)
    best = optimize.minimize(
        lambda log_p: -counts @ np.log(distribution(estimate.signatures, np.exp(log_p))[syndromes]),
        np.full(7, -3.0),
        method="L-BFGS-B",
        bounds=[(-9, -1)] * 7,
        tol=1e-14,
    )
    assert np.abs((estimate.p_raw - np.exp(best.x)) / estimate.stderr).max() < 0.05


def test_it_reaches_the_bound_with_honest_error_bars_on_a_circuit_longer_than_its_windows():
    """Three seeds of 763 signatures give each figure to 3%."""
    simulation = demfit.Simulation(rounds=8, noise="device")
    found = [
        demfit.compare(fit(simulation.circuit, simulation.sample(200_000, seed=k).detectors), simulation)
        for k in range(3)
    ]
    assert not any(one.estimate.notes for one in found)
    assert rms([one.estimate.p_raw - one.p_true for one in found]) < 1.12 * demfit.bound(simulation, 200_000).rms
    assert 0.9 < rms([one.pulls for one in found]) < 1.1


def test_pooling_shares_one_value_and_lowers_the_error():
    simulation = demfit.Simulation(rounds=8)
    single, pooled = (demfit.validate(simulation, method="likelihood", pool=pool) for pool in ("none", "cycles"))
    assert single.outcome == pooled.outcome == "pass"
    formula = demfit.validate(simulation, pool="cycles").estimate
    assert len(set(pooled.estimate.p_raw)) == len(set(formula.p_raw)) < len(formula.p_raw) / 1.5
    assert pooled.statistics["rms_error"] < 0.8 * single.statistics["rms_error"]


def test_it_takes_errors_that_are_heavier_than_its_windows():
    model = model_of({tuple(range(17)): 0.05, (0, 16): 0.02, (3,): 0.1, tuple(range(8, 20)): 0.03, (19,): 0.04})
    comparison = demfit.compare(fit(model, model.compile_sampler(seed=0).sample(20_000)[0]), model)
    assert len(comparison.pulls) == 5 and np.abs(comparison.pulls).max() < 3.5


def test_it_beats_the_formula_on_a_colour_code():
    circuit = stim.Circuit.generated("color_code:memory_xyz", distance=5, rounds=3)
    validation = demfit.validate(demfit.Simulation(circuit, noise="uniform"), method="likelihood")
    assert validation.outcome == "pass"
    assert validation.statistics["rms_error"] < 0.85 * validation.statistics["rms_error_of_formula"]


@settings(max_examples=15)
@given(errors, st.sampled_from([1, 40, 3000]), st.sampled_from([0.0, 0.02, 0.5, 0.9, 1.0]))
def test_any_shots_give_probabilities_up_to_a_half(probabilities, count, rate):
    model = model_of(probabilities)
    shots = np.random.default_rng(0).random((count, model.num_detectors)) < rate
    with warnings.catch_warnings(action="ignore", category=demfit.DemfitWarning):
        estimate = fit(model, shots)
    assert np.all((estimate.p_raw >= 0) & (estimate.p_raw <= 0.5) & (estimate.stderr > 0))
    assert np.all((estimate.p_fit > 0) & (estimate.p_fit <= 0.5))


def test_a_decoder_keeps_an_error_that_the_shots_lack():
    estimate = fit(model_of({(0,): 0.1, (1,): 0.1}), np.arange(2000)[:, None] % [7, 9999] == [0, -1])
    unseen = estimate.index([1])
    assert estimate.p_raw[unseen] < 1e-5 and 0.1 / 2000 < estimate.p_fit[unseen] < 1 / 2000


def test_it_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(estimator, "_MOST_STEPS", 1)
    with pytest.warns(demfit.DemfitWarning, match="has not converged"):
        fit(SMALL.circuit, SMALL.sample(20_000).detectors)


@pytest.mark.parametrize(
    ("noise", "overrides", "sign"),
    [("leakage", {"leak_data": 0.005, "reject": "none"}, "correlations"), ("drift", {"drift_amplitude": 0.4}, "drift")],
)
def test_it_warns_of_shots_that_do_not_fit_its_model(noise, overrides, sign):
    simulation = demfit.Simulation(rounds=5, noise=noise, overrides=overrides)
    with pytest.warns(demfit.DemfitWarning, match=f"don't fit.*{sign}"):
        fit(simulation.circuit, simulation.sample(100_000).detectors)


def test_it_runs_the_same_as_a_users_function():
    shots = SMALL.sample(5000).detectors
    theirs = demfit.fit(SMALL.circuit, shots, method="demfit.likelihood.estimator:likelihood", pool="none")
    assert np.array_equal(theirs.p_raw, fit(SMALL.circuit, iter([shots])).p_raw)


def test_what_it_can_not_do_is_refused():
    shots = SMALL.sample(100).detectors
    with pytest.raises(demfit.InputError, match="remove_drift"):
        fit(SMALL.circuit, shots, remove_drift=True)
    counts = demfit.Counts(SMALL.circuit)
    counts.add(shots)
    with pytest.raises(demfit.InputError, match="needs the single shots"):
        counts.fit(method="likelihood")


def test_on_sycamore_it_warns_and_decodes_no_worse_than_the_formula(hardware):
    """The limit is two standard errors of the paired difference."""
    folder = hardware / "sycamore" / "surface_code_bZ_d3_r05_center_3_5"
    circuit = stim.Circuit.from_file(folder / "circuit_ideal.stim")
    events = demfit.read_shots(folder / "detection_events.b8", circuit.num_detectors)
    flips = demfit.read_shots(folder / "obs_flips_actual.01", 1)
    with pytest.warns(demfit.DemfitWarning, match="don't fit"):
        fits = fit(circuit, events[::2]), demfit.fit(circuit, events[::2], method="formula", pool="none")
    ours, formula = (demfit.Decoder(one.to_dem()).decode(events[1::2]) != flips[1::2] for one in fits)
    assert ours.sum() <= formula.sum() + 2 * np.sqrt((ours != formula).sum())
