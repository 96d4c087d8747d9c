import numpy as np
import pandas as pd
import pytest
import stim
from hypothesis import given, settings
from hypothesis import strategies as st

import demfit
from benchmarks.likelihood import exact_fits
from demfit.likelihood import information

SMALL = demfit.Simulation(rounds=2)
errors = st.dictionaries(st.frozensets(st.integers(0, 6), min_size=1), st.floats(0.001, 0.2), min_size=1, max_size=9)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def model_of(probabilities):
    lines = (f"error({p}) {' '.join(f'D{d}' for d in signature)}" for signature, p in probabilities.items())
    return stim.DetectorErrorModel("\n".join(lines))


def distribution(signatures, p):
    """By listing every set of errors that can happen together."""
    happens = (np.arange(2 ** len(p))[:, None] >> np.arange(len(p))) & 1
    syndromes = np.bitwise_xor.reduce(happens * [sum(1 << d for d in one) for one in signatures], axis=1)
    return np.bincount(syndromes, np.where(happens, p, 1 - p).prod(axis=1))


def covariance(bound):
    """The inverse Fisher matrix of one shot. P is linear in each p, so a finite difference is exact."""
    table = distribution(bound.signatures, bound.p_true)
    steps = 0.1 * np.eye(len(bound.p_true))
    slopes = np.array([distribution(bound.signatures, bound.p_true + step) - table for step in steps])[:, table > 0]
    return np.linalg.inv(slopes / table[table > 0] @ slopes.T / 0.01)


@settings(max_examples=25)
@given(errors)
def test_the_bound_is_that_of_brute_force_for_each_signature_and_each_total(probabilities):
    bound = demfit.bound(model_of(probabilities), 400)
    expected = covariance(bound) / 400
    assert bound.exact and bound.stderr == pytest.approx(np.sqrt(expected.diagonal()), rel=2e-3)
    for name, total in bound.by_class().items():
        members = np.array([name == f"weight {len(signature)}" for signature in bound.signatures])
        assert total["true"] == pytest.approx(bound.p_true[members].sum())
        assert total["stderr"] == pytest.approx(np.sqrt(members @ expected @ members), rel=5e-3)


def test_exact_maximum_likelihood_scatters_as_the_bound_says():
    """The RMS of 60 fits of about 100 signatures is uncertain by 1.5%."""
    bound = demfit.bound(SMALL, 2_000_000)
    assert rms(exact_fits(bound, 60) - bound.p_true) == pytest.approx(bound.rms, rel=0.05)


def test_the_approximation_is_within_five_percent_of_the_exact_bound():
    simulation = demfit.Simulation(rounds=3, noise="device")
    exact, approximate = (demfit.bound(simulation, 1, exact=choice) for choice in (True, False))
    assert exact.exact and not approximate.exact and np.any(exact.stderr != approximate.stderr)
    assert approximate.stderr == pytest.approx(exact.stderr, rel=0.05)
    assert list(pd.DataFrame(exact.to_table())) == ["detectors", "p_true", "stderr"]


def test_local_inverses_give_the_variances_of_the_whole_inverse(surface17, monkeypatch):
    whole = demfit.bound(surface17, 1)
    monkeypatch.setattr(information, "_LARGEST_DENSE", 0)
    assert demfit.bound(surface17, 1).stderr == pytest.approx(whole.stderr, rel=0.03)


def test_a_validation_reports_the_error_over_the_bound_where_the_truth_is_an_error_model():
    validation = demfit.validate(SMALL)
    ratio = validation.statistics["rms_error"] / demfit.bound(SMALL, 200_000).rms
    assert validation.statistics["error_over_bound"] == pytest.approx(ratio)
    assert f"{ratio:.2f} times the Cramér-Rao bound" in str(validation)
    leaky = demfit.Simulation(rounds=2, noise="leakage")
    for other in (demfit.validate(leaky, 20_000), demfit.validate(SMALL, 20_000, signatures="pairs")):
        assert other.statistics["error_over_bound"] is None and "Rao" not in str(other)
    with pytest.warns(demfit.DemfitWarning, match="Pauli noise alone"):
        demfit.bound(leaky, 1)


def test_a_recovery_sweep_sets_each_method_against_the_bound(tmp_path):
    """A sweep draws fresh shots. 24 repeats of about 100 signatures give the ratios, 1.0 and 1.4, to 2%."""
    grid = {"rounds": 2, "calibration_shots": 100_000, "method": ["formula", "likelihood"], "pool": "none"}
    tables = demfit.sweep({"measure": "recovery", "repeats": 24, "grid": grid}, tmp_path / "out").tables
    rows = pd.DataFrame(tables["recovery"]).set_index("method")
    bound = demfit.bound(SMALL, 100_000)
    assert list(rows.error_over_bound) == pytest.approx(list(rows.rms_error / bound.rms))
    assert rows.error_over_bound["likelihood"] < 1.25 < rows.error_over_bound["formula"]
    assert rows.fit_seconds["likelihood"] > 0
    for row in pd.DataFrame(tables["classes"]).to_dict("records"):
        assert row["error_over_bound"] == pytest.approx(row["rms_error"] / bound.by_class()[row["class"]]["rms"])


@pytest.mark.parametrize(
    ("truth", "shots", "exact", "cause"),
    [
        (SMALL, 0, None, "positive number"),
        (SMALL, "many", None, "positive number"),
        (SMALL.circuit.without_noise(), 10, None, "Give it noise"),
        (demfit.Simulation(rounds=5), 10, True, "up to 26 detectors"),
    ],
)
def test_bad_input_is_refused(truth, shots, exact, cause):
    with pytest.raises(demfit.InputError, match=cause):
        demfit.bound(truth, shots, exact=exact)
