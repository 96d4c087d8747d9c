"""The four verdicts of `validate`, and the biases that it predicts."""

import json
import math
import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import stim

import demfit
from demfit.inference.fitting import fit_packed
from tests import truth

AMPLITUDE = 0.9


def formula_on_a_mixture(wanted, models):
    """The paper's formula for infinitely many shots, of which each model gives an equal share."""

    def moment(subset):
        return np.mean(
            [math.prod(1 - 2 * p for s, p in model.items() if len(subset.intersection(s)) % 2) for model in models]
        )

    p = {}
    for signature in sorted(wanted, key=len, reverse=True):
        n = len(signature)
        subsets = [set(subset) for m in range(1, n + 1) for subset in combinations(signature, m)]
        product = math.prod(moment(subset) ** ((-1) ** (len(subset) - 1) / 2 ** (n - 1)) for subset in subsets)
        supersets = math.prod(1 - 2 * q for other, q in p.items() if set(other) > set(signature))
        p[signature] = (1 - product / supersets) / 2
    return np.array([p[signature] for signature in wanted])


def test_the_verdict_gives_the_bias_of_a_step_in_all_rates(cli, tmp_path):
    """The tolerances are four standard errors, and half a unit of a printed figure."""
    options = ["--rounds", 4, "--noise", "drift", "--set", f"drift_amplitude={AMPLITUDE}", "--no-report", "--strict"]
    printed = cli("validate", *options, "--out", tmp_path)
    assert printed.startswith(
        "BIAS: the estimates differ from the Pauli truth, by what the closed forms predict for drift."
    )
    classes = json.loads((tmp_path / "summary.json").read_text())["validation"]["classes"]

    nominal = demfit.Simulation(rounds=4).circuit
    halves = [demfit.Simulation(rounds=4, overrides={"scale": 1 + step}).circuit for step in (-AMPLITUDE, AMPLITUDE)]
    listed = demfit.fit_exact(nominal, nominal)  # Only for the signatures and their classes.
    labels = demfit.classify(listed).classes
    true = truth.true_values(listed, nominal)
    expected = formula_on_a_mixture(listed.signatures, [truth.signatures(half) for half in halves])
    for name, total in classes.items():
        assert total["true"] == pytest.approx(true[labels == name].sum())
        assert total["predicted"] == pytest.approx(expected[labels == name].sum(), rel=1e-4)
        assert total["recovered"] == pytest.approx(expected[labels == name].sum(), abs=4 * total["stderr"])

    [line] = [line for line in printed.splitlines() if line.startswith("Bias by class")]
    shown = {name: int(percent) / 100 for name, percent in re.findall(r"(\S+) ([+-]\d+)% \(predicted", line)}
    assert len(shown) >= 2
    assert list(shown.values()) == sorted(shown.values(), key=abs, reverse=True)
    for name, bias in shown.items():
        total = classes[name]
        tolerance = 4 * total["stderr"] / total["true"] + 0.005
        assert bias == pytest.approx(expected[labels == name].sum() / total["true"] - 1, abs=tolerance)


def small(noise=None, **overrides):
    return demfit.Simulation(rounds=4, noise=noise, overrides=overrides)


@pytest.mark.parametrize(
    ("simulation", "shots", "settings", "outcome"),
    [
        (small(), 20_000, {}, "pass"),
        (small("heterogeneous"), 10_000, {"method": "regularized", "pool": "cycles"}, "pass"),
        (small(), 50_000, {"signatures": "correlated"}, "pass"),
        (small(), 50_000, {"signatures": "discover"}, "pass"),
        (small(), 200_000, {"signatures": "pairs"}, "bias"),
        (small("leakage", leak_data=1e-9, leak_auxiliary=0), 20_000, {}, "pass"),
        (demfit.Simulation(rounds=8, noise="leakage"), 50_000, {}, "bias"),
        (small("leakage", reject="none"), 50_000, {"signatures": "correlated"}, "bias"),
        (small("bursts", burst_rate=0.0005), 100_000, {}, "bias"),
        (small("bursts", burst_rate=0.0005), 100_000, {"remove_drift": True}, "pass"),
        (small("drift", drift_amplitude=0.5), 50_000, {"drift_block": 5000}, "pass"),
        (small("drift", drift_amplitude=0.5, drift_period=100), 50_000, {"drift_block": 5000}, "bias"),
        (small("drift", drift_amplitude=0.5, drift="telegraph"), 50_000, {}, "bias"),
        (small("drift", drift_amplitude=0.5, drift="telegraph"), 50_000, {"remove_drift": True}, "pass"),
        (
            small("drift", drift_amplitude=0.5, drift="telegraph", telegraph_shots=2),
            50_000,
            {"remove_drift": True},
            "bias",
        ),
        (small("drift+leakage", drift_amplitude=0.5, reject="none"), 50_000, {"remove_drift": True}, "bias"),
        (small(), 200, {}, "too_few_shots"),
        (small(), 1, {}, "too_few_shots"),
        (small(scale=1e-4), 200, {"method": "regularized"}, "too_few_shots"),
        (demfit.Simulation(truth.generated("surface_code:rotated_memory_z", 3, 3, 1e-4)), 20_000, {}, "too_few_shots"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*undefined")
def test_each_noise_gets_its_verdict(simulation, shots, settings, outcome):
    result = demfit.validate(simulation, shots, **settings)
    assert result.outcome == outcome, str(result)
    assert str(result).startswith(outcome.replace("_", " ").upper())


@pytest.mark.parametrize("noise", ["uniform", "leakage", "drift"])
@pytest.mark.parametrize(
    ("spoil", "test"),
    [
        (lambda fit: replace(fit, p_raw=1.05 * fit.p_raw), "totals"),
        (lambda fit: replace(fit, stderr=fit.stderr / 2), "spread"),
        (lambda fit: replace(fit, p_raw=fit.p_raw + 10 * fit.stderr * (np.arange(len(fit.p_raw)) == 40)), "outlier"),
    ],
    ids=["5% off", "half error bars", "one wild"],
)
def test_a_spoilt_fit_fails_and_the_verdict_names_the_test(noise, spoil, test):
    result = demfit.validate(
        small(noise), 100_000, method=lambda *given: spoil(demfit.fit(*given, method="formula", pool="none"))
    )
    assert result.outcome == "fail"
    reference = "the truth" if noise == "uniform" else "the closed forms"
    assert f"Against {reference}, the {test} test fails" in str(result)


def test_a_regularized_fit_that_is_off_fails_though_the_formula_is_right(cli, tmp_path, monkeypatch):
    def spoilt(*given, **options):
        estimate = fit_packed(*given, **options)
        return replace(estimate, p_fit=1.06 * estimate.p_fit)

    monkeypatch.setattr("demfit.validation.comparison.fit_packed", spoilt)
    options = ["--rounds", 4, "--method", "regularized", "--no-report", "--strict", "--out", tmp_path]
    assert "but the regularized fit does not" in cli("validate", *options, code=1)
    assert json.loads((tmp_path / "summary.json").read_text())["validation"]["outcome"] == "fail"


@pytest.mark.parametrize("simulation", [small(), small(scale=0.01), small(scale=4)], ids=["usual", "rare", "saturated"])
@pytest.mark.filterwarnings("ignore:.*undefined")
def test_the_advised_shots_are_enough_and_a_twentieth_of_them_is_not(simulation):
    needed = demfit.validate(simulation, 1000).statistics["shots_needed"]
    assert demfit.validate(simulation, needed).outcome == "pass"
    assert demfit.validate(simulation, needed // 20).outcome == "too_few_shots"


@pytest.mark.filterwarnings("ignore:.*undefined")
def test_a_drift_block_that_is_too_short_is_named():
    result = demfit.validate(small("drift"), 50_000, drift_block=100)
    assert result.outcome == "too_few_shots"
    block = int(re.search(r"drift_block=(\d+)", str(result))[1])
    assert demfit.validate(small("drift"), 50_000, drift_block=block).outcome == "pass"


def test_the_error_is_the_chosen_methods_and_zeros_do_not_dilute_it():
    def rms(values):
        return np.sqrt(np.mean(values**2))

    formula = demfit.validate(small(), 20_000)
    regularized = demfit.validate(small(), 20_000, method="regularized", pool="cycles")
    with_zeros = demfit.validate(small(), 20_000, signatures="correlated")
    true = truth.true_values(regularized.estimate, small().circuit)
    assert regularized.statistics["rms_error"] == pytest.approx(rms((regularized.estimate.p_fit - true)[true > 0]))
    assert f"{regularized.statistics['rms_error']:.2e}" in str(regularized)
    assert regularized.statistics["rms_error"] < formula.statistics["rms_error"]

    true = truth.true_values(with_zeros.estimate, small().circuit)
    error = with_zeros.estimate.p_raw - true
    assert with_zeros.statistics["rms_error"] == pytest.approx(rms(error[true > 0]))
    assert with_zeros.statistics["rms_error_of_zeros"] == pytest.approx(rms(error[true == 0]))


def test_errors_that_exclude_each_other_have_an_exact_prediction_and_an_approximate_truth():
    """Each detector alone fires with probability 0.2, and never both, so m = 0.6, 0.6 and 0.2."""
    chain = "R 0 1\n E(0.2) X0\n ELSE_CORRELATED_ERROR(0.25) X1\n E(1e-9) X0 X1\n M 0 1\n"
    result = demfit.validate(demfit.Simulation(stim.Circuit(chain + "DETECTOR rec[-2]\n DETECTOR rec[-1]")), 20_000)
    pair = math.sqrt(0.6 * 0.6 / 0.2)
    assert result.p_predicted[result.estimate.index([0, 1])] == pytest.approx((1 - pair) / 2)
    assert result.p_predicted[result.estimate.index([0])] == pytest.approx((1 - 0.6 / pair) / 2)
    assert result.outcome == "bias"
    assert "approximate" in result.statistics["compared_with"]


@pytest.mark.parametrize(
    "options",
    [
        ["--noise", "leakage+drift+bursts", "--set", "burst_rate=0.0002", "--shots", 100_000],
        ["--shots", 300, "--signatures", "discover", "--no-report"],
        ["--noise", "drift", "--drift-block", 100, "--shots", 20_000, "--no-report"],
    ],
    ids=["biased", "few shots", "short blocks"],
)
def test_every_cure_is_an_option_of_the_command_and_the_page_says_what_ran(cli, tmp_path, options):
    printed = cli("validate", "--rounds", 6, *options, "--out", tmp_path)
    offered = set(re.findall(r"--[a-z-]+", printed))
    assert offered
    assert offered <= set(re.findall(r"--[a-z-]+", cli("validate", "--help")))
    assert "`demfit" not in printed
    if "--no-report" not in options:
        page = (tmp_path / "report.html").read_text()
        assert "Circuit: surface17 (distance 3, rounds 6, basis Z). Noise: leakage+drift+bursts" in page
        assert '<p class="outcome">BIAS: ' in page
        assert 'alt="Bias by class"' in page
        assert 'alt="Gamma"' in page
