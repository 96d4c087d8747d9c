"""Calibrations of simulated devices, against what was put in."""

import json
import tomllib

import numpy as np
import pytest
import sinter

import demfit
from demfit.lab.calibration import candidates
from tests import truth

LEAKY = {"reject": "none", "leak_data": 0.005}


def calibrated(noise, overrides=None, *, rounds=6, shots=50_000, **options):
    device = demfit.Simulation(rounds=rounds, noise=noise, overrides=overrides)
    return demfit.calibrate(
        demfit.Experiment(device.circuit.without_noise(), device.sample(shots).detectors), **options
    )


def values(result, prefix):
    table = result.parameters
    return np.array([value for name, value in zip(table["name"], table["value"]) if name.startswith(prefix)])


def first(result, kind):
    return result.components["name"][result.components["kind"].index(kind)]


@pytest.fixture(scope="module")
def leaky(tmp_path_factory):
    out = tmp_path_factory.mktemp("calibration")
    return calibrated("leakage", LEAKY, shots=200_000, out=out), out


def test_gates_and_leaks_are_recovered(leaky):
    result, _ = leaky
    assert "reject" not in result.noise and not result.findings
    table = result.parameters
    for prefix, count, true, tolerance in (
        ("p2_by_gate.", 24, 0.015, 0.05),
        ("leak_by_qubit.D", 9, 0.005, 0.2),
        (("leak_by_qubit.X", "leak_by_qubit.Z"), 8, 0.0094, 0.1),
        (("seep_by_qubit.X", "seep_by_qubit.Z"), 8, 0.11, 0.3),
    ):
        rows = [k for k, name in enumerate(table["name"]) if name.startswith(prefix)]
        found = np.array(table["value"])[rows]
        assert len(rows) == count
        assert found.mean() == pytest.approx(true, rel=tolerance)
        assert np.all(np.abs(found - true) < 4 * np.array(table["stderr"])[rows])


def test_the_device_file_predicts_other_rounds(leaky):
    result, out = leaky
    assert tomllib.loads((out / "device.toml").read_text())["p2_by_gate"] == result.noise["p2_by_gate"]
    ours = demfit.Simulation(rounds=12, noise=str(out / "device.toml")).sample(20_000).detectors.sum(axis=1)
    true = demfit.Simulation(rounds=12, noise="leakage", overrides=LEAKY).sample(20_000).detectors.sum(axis=1)
    assert ours.mean() == pytest.approx(true.mean(), rel=0.03)  # Without its leaks it is a third lower.
    assert ours.std() == pytest.approx(true.std(), rel=0.04)


def test_a_sweep_takes_the_device_file(leaky, cli):
    result, out = leaky
    (out / "sweep.toml").write_text('max_shots = 4000\n[grid]\nrounds = 6\nnoise = "device.toml"\n')
    cli("sweep", out / "sweep.toml", "--workers", 1, "--out", out / "sweep")
    [stats] = sinter.read_stats_from_csv_files(out / "sweep/stats.csv")
    expected = result.experiments["simulated_error_rate"][0]
    assert stats.errors / stats.shots == pytest.approx(expected, rel=0.35)  # The sweep's decoder knows no leaks.


def test_no_leakage_is_invented():
    result = calibrated("device")
    assert not values(result, "leak").any()
    assert not {"leak_by_qubit", "episodes"} & set(result.noise)
    assert sum("The upper limit on their mean rate" in note for note in result.notes) == 2


def test_rejection_is_found_from_the_shots():
    result = calibrated(
        "leakage", {"reject": "data", "leak_data": 0.01, "leak_auxiliary": 0, "seep_data": 0.2}, rounds=10
    )
    assert result.noise["reject"] == "data"
    assert values(result, "leak_by_qubit.D").mean() == pytest.approx(0.01, rel=0.3)


def test_a_zz_gate_is_released_and_named():
    result = calibrated("zz", {"zz": 0.03})
    assert first(result, "gate") == "Z3-D5"
    shares = result.noise["paulis"]["p2_by_gate.Z3-D5"]
    assert max(shares, key=shares.get) == "ZZ"


def test_a_leaky_qubit_is_named():
    assert first(calibrated("leakage", LEAKY | {"leak_by_qubit": {"D5": 0.025}}, reject="none"), "leakage") == "D5"


def test_an_episode_is_found():
    strength = dict.fromkeys(["D1", "D5", "D9"], 0.1)
    episode = {"start": 0.05, "onset": 0.01, "recovery": 0.1, "strength": strength}
    result = calibrated("uniform", {"episodes": {"A": episode}})
    [finding] = result.findings
    assert finding.kind == "episode" and set(finding.details["A"]["qubits"]) == set(strength)
    table = result.parameters
    for key in ("start", "onset", "recovery"):
        row = table["name"].index(f"episodes.A.{key}")
        assert abs(table["value"][row] - episode[key]) < 3 * table["stderr"][row] < 3 * episode[key]


def test_the_gain_of_an_episode_is_measured_if_runs_only_start_in_it():
    """Over ten seeds, the gain is 0.205 and scatters by 0.014."""
    episode = {"start": 0.1, "onset": 0, "recovery": 0.05, "strength": dict.fromkeys(["D1", "D5", "D9"], 0.1)}
    table = calibrated("uniform", {"episodes": {"A": episode}}, rounds=6, shots=50_000).components
    row = table["kind"].index("episode")
    assert 0.01 < table["gain_stderr"][row] < table["gain"][row] / 4


def test_bursts_are_left_out_with_a_note():
    device = demfit.Simulation(rounds=4)
    events = device.sample(30_000).detectors
    events[10_000:10_300] = np.random.default_rng(0).random((300, events.shape[1])) < 0.5
    result = demfit.calibrate(demfit.Experiment(device.circuit, events))
    assert any("in bursts are left out" in note for note in result.notes)
    assert 29_000 < result.experiments["shots"][0] <= 29_710
    assert not {"leak_by_qubit", "episodes"} & set(result.noise)


def test_a_dead_qubit_is_named():
    result = calibrated("uniform", {"misclassification_by_qubit": {"X2": 0.5}}, shots=20_000)
    assert result.findings[0].kind == "dead_detector" and result.findings[0].details["qubits"] == ["X2"]
    assert result.noise["misclassification_by_qubit"]["X2"] == 0.5


def test_validate_passes_a_right_fit_and_fails_a_wrong_one(cli, tmp_path, monkeypatch):
    command = ["validate", "--calibrate", "--strict", "--noise", "leakage", "--set", "reject=none", "--rounds", 6]
    command += ["--shots", 50_000, "--no-report", "--out", tmp_path]
    assert "PASS" in cli(*command)
    assert sum(row["true"] != "" for row in truth.read_csv(tmp_path / "parameters.csv")) >= 24 + 17 + 8
    monkeypatch.setattr(candidates, "_new_leaks", lambda *_, **__: [])
    assert "FAIL" in cli(*command, code=1)
    assert not json.loads((tmp_path / "summary.json").read_text())["validation"]["passed"]


def test_a_sycamore_run_is_matched(hardware):
    result = demfit.calibrate(min(hardware.glob("sycamore/*_d3_r05_*")))
    table = result.experiments
    assert table["simulated_mean_events"] == pytest.approx(table["mean_events"], rel=0.03)
    assert table["simulated_spread"] == pytest.approx(table["spread"], rel=0.05)
    assert values(result, "leak_by_qubit").any()
