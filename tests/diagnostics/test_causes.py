"""One finding for each cause, and a finding of its own for each independent fault."""

import json

import numpy as np
import pytest

import demfit

pytestmark = pytest.mark.filterwarnings("ignore::demfit.DemfitWarning")

SHOTS = 60_000
LEAKAGE = "long_time_correlation"


def findings(circuit, shots):
    return demfit.diagnose(demfit.fit(circuit, shots, method="formula"), shots, quick=True).findings


def causes(found):
    return [finding for finding in found if finding.symptom_of is None]


def kinds(found):
    return sorted(finding.kind for finding in causes(found))


def flipped(shots, detectors, p):
    changed = shots.copy()
    changed[:, detectors] ^= np.random.default_rng(0).random((len(shots), 1)) < p
    return changed


def with_ray(shots, decay_shots, strength=0.4):
    changed = shots.copy()
    p = strength * np.exp(-np.arange(10 * decay_shots) / decay_shots)
    changed[20_000 : 20_000 + len(p)] ^= np.random.default_rng(0).random((len(p), shots.shape[1])) < p[:, None]
    return changed


@pytest.fixture(scope="module")
def leaky():
    return demfit.Simulation(noise="leakage").sample(SHOTS).detectors


@pytest.fixture(scope="module")
def clean(surface17):
    return surface17.sample(SHOTS).detectors


def test_leakage_is_one_finding_with_symptoms_of_the_released_kinds(surface17, leaky):
    cause, *symptoms = findings(surface17.circuit, leaky)
    assert (cause.kind, cause.symptom_of) == (LEAKAGE, None)
    assert "budget is biased" in cause.message and "`demfit.calibrate`" in cause.message
    assert {symptom.kind for symptom in symptoms} == {"unmodelled_correlation", "template_mismatch"}
    assert {symptom.symptom_of for symptom in symptoms} == {LEAKAGE}


@pytest.mark.parametrize("pair", [(12, 101), (20, 63), (40, 47)], ids=["late", "far", "near"])
def test_a_pair_beside_leakage_is_its_own_finding(surface17, leaky, pair):
    leakage, own = causes(findings(surface17.circuit, flipped(leaky, pair, 0.015)))
    assert (leakage.kind, own.kind) == (LEAKAGE, "unmodelled_correlation")
    assert own.details["detectors"] == [pair]


@pytest.mark.parametrize(
    ("noise", "kind"), [("excess_x", "xy_imbalance"), ("drift", "drift"), ("zz", "template_mismatch")]
)
def test_a_planted_fault_beside_leakage_is_its_own_finding(surface17, noise, kind):
    found = findings(surface17.circuit, demfit.Simulation(noise=f"leakage+{noise}").sample(SHOTS).detectors)
    assert kinds(found) == sorted([LEAKAGE, kind])
    sizes = [finding.size for finding in causes(found)]
    assert sizes[0] > sizes[1] > 0


def test_a_dead_detector_beside_leakage_is_its_own_finding(surface17, leaky):
    shots = leaky.copy()
    shots[:, 60] = False
    assert [finding.kind for finding in causes(findings(surface17.circuit, shots))] == [LEAKAGE, "dead_detector"]


@pytest.mark.parametrize("decay_shots", [10, 100, 500])
def test_one_cosmic_ray_is_a_burst_only(surface17, clean, decay_shots):
    found = findings(surface17.circuit, with_ray(clean, decay_shots))
    assert kinds(found) == ["burst"]
    assert "drift" not in [finding.kind for finding in found]
    [(start, stop)] = found[0].details["spans"]
    assert abs(start - 20_000) <= 32
    assert 1.5 * decay_shots < stop - 20_000 < 5 * decay_shots + 32


def test_real_drift_is_found_beside_a_burst(surface17):
    shots = demfit.Simulation(noise="drift", overrides={"drift_amplitude": 0.03}).sample(SHOTS).detectors
    assert kinds(findings(surface17.circuit, with_ray(shots, 100))) == ["burst", "drift"]


@pytest.mark.parametrize("noise", ["excess_x", "excess_x+leakage"])
def test_an_imbalance_names_leakage_as_a_suspect_only_if_there_is_some(surface17, noise):
    found = causes(findings(surface17.circuit, demfit.Simulation(noise=noise).sample(SHOTS).detectors))
    assert {"Leakage" in finding.message for finding in found if finding.kind == "xy_imbalance"} == {"leakage" in noise}


def test_an_excess_of_x_beside_strong_drift_is_its_own_finding(surface17):
    found = causes(findings(surface17.circuit, demfit.Simulation(noise="excess_x+drift").sample(SHOTS).detectors))
    assert [finding.details["qubit"] for finding in found if finding.kind == "xy_imbalance"] == ["D2"]


def test_the_correlations_of_bursts_are_their_symptom_and_a_pair_is_not(surface17, clean):
    shots = flipped(clean, (20, 63), 0.015)
    for start in range(1000, SHOTS, 4000):
        shots[start : start + 40] ^= np.random.default_rng(start).random((40, shots.shape[1])) < 0.5
    found = findings(surface17.circuit, shots)
    by_cause = {finding.symptom_of: finding for finding in found if finding.kind == "unmodelled_correlation"}
    assert by_cause["burst"].details["count"] > 20
    assert by_cause[None].details["detectors"] == [(20, 63)]
    assert "drift" not in kinds(found)


def test_the_command_and_the_page_put_symptoms_beneath_their_cause(cli, tmp_path, surface17, leaky):
    surface17.circuit.to_file(tmp_path / "c.stim")
    np.save(tmp_path / "d.npy", leaky)
    inputs = ["--circuit", tmp_path / "c.stim", "--dets", tmp_path / "d.npy", "--method", "formula"]
    printed = cli("fit", *inputs, "--out", tmp_path)
    assert printed.count("Finding (") == 1
    assert "\n  Symptom (unmodelled_correlation)" in printed and "`demfit calibrate`" in printed
    stored = json.loads((tmp_path / "summary.json").read_text())["findings"]
    assert {finding["kind"]: finding["symptom_of"] for finding in stored}["unmodelled_correlation"] == LEAKAGE
    page = (tmp_path / "report.html").read_text()
    assert (page.count('class="box finding"'), page.count("<li>")) == (1, len(stored) - 1)
    assert "Leakage biases this budget" in page


@pytest.mark.parametrize(
    ("folder", "circuit"),
    [("sycamore/surface_code_bX_d5_r15_center_5_5", "circuit_noisy.stim"), ("ibm_miami/d3_r10", "circuit_ideal.stim")],
)
def test_on_hardware_leakage_comes_first_and_has_the_correlations(hardware, folder, circuit):
    found = findings(hardware / folder / circuit, hardware / folder / "detection_events.b8")
    assert found[0].kind == LEAKAGE
    for kind in ("unmodelled_correlation", "negative_estimate"):
        assert [finding.symptom_of for finding in found if finding.kind == kind] == [LEAKAGE]
