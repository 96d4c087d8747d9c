"""A calibration checks itself against the shots. `benchmarks/self_checks.py` has the rates."""

from dataclasses import replace

import numpy as np
import pytest
import stim

import demfit
from benchmarks.self_checks import with_gate_zz
from demfit.decoding.error_rates import Interval
from demfit.lab.calibration import calibration, fitting, long_runs, resampling
from demfit.lab.calibration.outcome_check import OutcomeCheck
from demfit.lab.calibration.result import headline, rows_of
from demfit.lab.calibration.stated import Stated
from demfit.support.machine import SETTING
from tests import truth
from tests.lab.calibration.test_causes import after

CHAIN = truth.generated("repetition_code:memory", 5, 6, 0.02)


def run_of(device, shots=20_000, seed=1):
    events, flips = device.compile_detector_sampler(seed=seed).sample(shots, separate_observables=True)
    return demfit.Experiment(device.without_noise(), events, flips)


def kinds(result):
    return {finding.kind: finding.details for finding in result.findings}


def test_zz_at_every_gate_is_one_cause():
    plain = truth.generated("surface_code:rotated_memory_z", 3, 4, 0.004)
    result = demfit.calibrate(run_of(with_gate_zz(plain, 0.006), 60_000))
    found = kinds(result)["gate_zz"]
    assert abs(found["probability"] - 0.006) < 3 * found["stderr"] < 0.006
    assert not any(result.components["significant"]) and result.error_per_round


def test_logical_errors_that_no_detector_shows_withdraw_the_prediction():
    run = run_of(CHAIN)
    assert demfit.calibrate(run).error_per_round
    hidden = np.random.default_rng(1).random(run.flips.shape) < 0.05
    result = demfit.calibrate(replace(run, flips=run.flips ^ hidden))
    assert result.error_per_round is None and kinds(result)["prediction_withdrawn"]["ratio"] < 0.7
    assert "withdrawn" in headline(result)[0]


def test_a_wide_interval_does_not_save_a_contradicted_prediction(monkeypatch):
    forecast_of, wide = calibration.forecast_of, Interval(0.01, 0.0, 0.1)
    monkeypatch.setattr(calibration, "forecast_of", lambda *given: replace(forecast_of(*given), error_per_round=wide))
    run = run_of(CHAIN)
    hidden = np.random.default_rng(1).random(run.flips.shape) < 0.05
    assert demfit.calibrate(replace(run, flips=run.flips ^ hidden)).error_per_round is None


def test_a_small_mismatch_widens_the_prediction():
    predicted = Interval(0.0105, 0.0104, 0.0106)
    assert OutcomeCheck(1.05, 0.04).applied_to(predicted) == predicted
    widened = OutcomeCheck(1.05, 0.01).applied_to(predicted)
    assert widened.low < 0.01 and (widened.value, widened.high) == (predicted.value, predicted.high)


def test_a_repair_that_the_replicas_lack_is_not_named(monkeypatch):
    run = replace(run_of(after(CHAIN, "MR", "X_ERROR(0.1) 3")), flips=None)
    [first] = [row for row in rows_of(demfit.calibrate(run).components) if row["significant"]]
    assert (first["name"], first["survival"]) == ("q3", 1)

    healthy = calibration.fit_device([run_of(CHAIN)], reject=None, seed=0).uncertainty.linear
    monkeypatch.setattr(resampling, "select", lambda *_: (healthy, None))
    assert not any(demfit.calibrate(run).components["significant"])


def test_a_replica_does_not_take_its_own_noise_for_a_misfit(monkeypatch):
    """That noise doubles chi-squared."""
    fits = []

    def recorded(*arguments):
        linear, candidates = fitting.select(*arguments)
        fits.append(linear.fit)
        return linear, candidates

    monkeypatch.setattr(resampling, "select", recorded)
    calibration.fit_device([run_of(after(CHAIN, "MR", "X_ERROR(0.1) 3"))], reject=None, seed=0, resample=True)
    assert fits and all(fit.is_good and np.mean(fit.pulls**2) > 1.4 for fit in fits)


def test_replicas_are_added_while_a_mean_margin_is_in_doubt():
    margins = np.array([[3, 4, 2, 3], [0, 3, 0, 2], [-1, 0.5, -1, 0.5], [0, 4, 0, 4]])
    replicas = resampling.Replicas(np.zeros((1, 4)), margins, margins, np.array([True, True, True, False]))
    assert replicas.stand_out.tolist() == [True, True, False, False] and not replicas.is_decided
    assert replace(replicas, is_possible=np.array([True, False, True, False])).is_decided


def test_a_rate_that_wanders_within_a_run_has_not_changed(tmp_path):
    def run(levels, seed):
        devices = [after(CHAIN, "MR", f"X_ERROR({level}) 4") for level in levels]
        blocks = [run_of(device, 10_000, seed + k).shots for k, device in enumerate(devices)]
        return demfit.Experiment(CHAIN.without_noise(), np.vstack(blocks))

    def changed(first, second):
        demfit.calibrate(run(first, 10), out=tmp_path)
        return [
            row["name"]
            for row in rows_of(demfit.calibrate(run(second, 20), against=tmp_path).changes)
            if row["significant"]
        ]

    [name] = changed([0.08] * 4, [0.14] * 4)
    assert "q4" in name  # In a repetition code, a gate of that qubit can flip the same detectors.
    assert changed([0.02, 0.14, 0.02, 0.14], [0.2, 0.08, 0.2, 0.08]) == []


def test_stand_ins_for_strays_and_broken_checks_are_no_change(tmp_path):
    run = run_of(CHAIN)
    random = np.random.default_rng(1)
    events = run.shots.copy()
    events[:, 3::4] = random.random(events[:, 3::4].shape) < 0.5
    for first in range(0, events.shape[1] - 12, 4):
        events[:, [first, first + 13]] ^= random.random((len(events), 1)) < 0.05
    run = demfit.Experiment(run.circuit, events)
    assert {"dead_detector", "unexplained"} <= kinds(demfit.calibrate(run, out=tmp_path)).keys()
    changes = demfit.calibrate(run, against=tmp_path).changes
    np.testing.assert_allclose(changes["before"], changes["after"], atol=1e-4)


def test_layers_without_gates_change_no_time():
    ideal = CHAIN.without_noise().flattened()
    padded = stim.Circuit(str(ideal).replace("\nMR", "\nI 0\nTICK\nTICK\nMR"))
    times = [[location.time for location in Stated.of_circuit(circuit).faults.active] for circuit in (ideal, padded)]
    assert times[0] == times[1]


def test_a_long_run_is_fitted_by_its_two_ends(monkeypatch):
    monkeypatch.setattr(long_runs, "_MOST_DETECTORS", 100)
    run = run_of(truth.generated("repetition_code:memory", 3, 80, 0.01), 10_000)
    result = demfit.calibrate(run)
    gates = [row for row in rows_of(result.components) if row["kind"] == "gate"]
    assert all(abs(row["size"] - 0.01) < 3 * row["stderr"] for row in gates) and not result.findings
    assert result.experiments["rounds"] == [80] and result.experiments["chi_squared"][0] < 1.3
    assert any("32 of its 80 rounds" in note for note in result.notes)
    assert result.experiments["spread"][0] == pytest.approx(run.shots[:, :49].sum(axis=1).std())  # Before the seam.


def test_a_calibration_without_room_is_refused_at_once(monkeypatch):
    monkeypatch.setenv(SETTING, "2")
    circuit = truth.generated("surface_code:rotated_memory_z", 7, 30, 0)
    with pytest.raises(demfit.InputError, match="A calibration of 4,320 detectors needs about"):
        demfit.calibrate([demfit.Experiment(circuit, np.zeros((1, circuit.num_detectors), bool))] * 3)


def test_relaxation_is_named_and_no_leak_is_called_measured():
    physics = {
        "relaxation": "after_readout",
        "t1_us": dict.fromkeys(["Z1", "Z2", "Z3", "Z4"], 8),
        "t2_us": dict.fromkeys(["Z1", "Z2", "Z3", "Z4"], 8),
    }
    result = demfit.calibrate(demfit.Simulation(rounds=8, noise="device", overrides=physics).sample(60_000, seed=1))
    assert "relaxation" in kinds(result)
    assert not any(row["name"].startswith("leak") and row["status"] == "measured" for row in rows_of(result.parameters))
