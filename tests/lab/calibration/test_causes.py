"""Each cause must be named for itself, and a uniform device for none. `benchmarks/advice.py` has the rates."""

import numpy as np
import pytest
import stim

import demfit
from benchmarks.advice import Device
from demfit.lab.calibration import least_squares
from demfit.lab.calibration.result import headline, rows_of
from tests import truth

SURFACE = "surface_code:rotated_memory_z"
PLAIN = truth.generated(SURFACE, 3, 6, 0.004)


def after(circuit, name, line, qubits=()):
    """The circuit with a line after each instruction of that name which has all these qubits."""
    result = stim.Circuit()
    for operation in circuit.flattened():
        result.append(operation)
        if operation.name == name and set(qubits) <= {target.value for target in operation.targets_copy()}:
            result += stim.Circuit(line)
    return result


def events(circuit, shots=40_000, seed=1):
    return circuit.compile_detector_sampler(seed=seed).sample(shots)


def calibrated(circuit, shots):
    return demfit.calibrate(demfit.Experiment(circuit.without_noise(), shots))


def repairs(result):
    return [row for row in rows_of(result.components) if row["significant"]]


@pytest.mark.parametrize(
    ("name", "line", "pair", "p"),
    [
        ("CX", "E(0.01) Z8 Z17", (8, 17), 0.01),
        ("MR", "E(0.02) X9 X11", (9, 11), 0.02),
        ("MR", "E(0.02) X2 X25", (2, 25), 0.02),  # These are at opposite ends.
    ],
)
def test_crosstalk_is_named_and_is_no_leak(name, line, pair, p):
    device = after(PLAIN, name, line, pair)
    result = calibrated(PLAIN, events(device))
    [first] = repairs(result)
    assert (first["kind"], first["name"]) == ("crosstalk", f"q{pair[0]}-q{pair[1]}")
    assert abs(first["size"] - p) < 4 * first["stderr"] < 0.3 * p
    assert "leakage" not in result.components["kind"] and not result.findings
    ours = demfit.Simulation(PLAIN.without_noise(), noise=[], overrides=result.noise).sample(40_000).detectors
    assert np.abs(np.cov(ours.T) - np.cov(events(device, seed=2).T)).max() < 0.006  # Without it, 0.02 or more.


def test_weak_crosstalk_on_all_diagonal_pairs_is_one_cause():
    ideal = PLAIN.without_noise()
    device = demfit.Simulation(ideal, noise="depolarizing", overrides={"p": 0.003, "crosstalk_zz": 0.001})
    result = calibrated(ideal, device.sample(60_000).detectors)
    assert [row["name"] for row in repairs(result)] == ["all diagonal pairs"]
    assert result.noise["crosstalk_zz"] == pytest.approx(0.001, rel=0.15)
    assert np.mean(list(result.noise["p2_by_gate"].values())) == pytest.approx(0.003, rel=0.1)


def test_drift_is_named_and_is_no_leak():
    shots = np.vstack([events(truth.generated(SURFACE, 3, 6, p), 30_000) for p in (0.003, 0.005)])
    result = calibrated(PLAIN, shots)
    [first] = repairs(result)
    assert first["kind"] == "drift" and first["size"] == pytest.approx(0.25, rel=0.1)
    assert [finding.kind for finding in result.findings] == ["drift"]
    assert not {"leakage", "episode"} & set(result.components["kind"])
    assert np.mean(list(result.noise["p2_by_gate"].values())) == pytest.approx(0.004, rel=0.06)
    ours = demfit.Simulation(PLAIN.without_noise(), noise=[], overrides=result.noise).sample(40_000).detectors
    assert ours.sum(axis=1).std() == pytest.approx(shots.sum(axis=1).std(), rel=0.02)  # Without drift, 5% less.


def test_what_nothing_explains_has_its_place_and_no_repair():
    shots = events(PLAIN)
    place = {tuple(point): detector for detector, point in PLAIN.get_detector_coordinates().items()}
    for cycle in (1, 2):
        flipped = np.random.default_rng(cycle).random(len(shots)) < 0.03
        shots[:, [place[2, 0, cycle], place[4, 6, cycle + 3]]] ^= flipped[:, None]
    result = calibrated(PLAIN, shots)
    [finding] = result.findings
    assert finding.kind == "unexplained" and finding.details["qubits"] == ["q2", "q25"]
    assert finding.details["pairs"][0]["probability"] == pytest.approx(0.03, rel=0.1)
    assert not repairs(result)
    assert result.experiments["simulated_mean_events"] >= result.experiments["mean_events"]


def test_causes_that_look_alike_are_both_named_with_what_would_decide():
    """ZZ on q3 and q5 in their gate layers flips the same detectors as the idling of q1."""
    result = calibrated(PLAIN, events(after(PLAIN, "CX", "E(0.02) Z3 Z5", (3, 5))))
    first = repairs(result)[0]
    assert {first["name"], *first["confused_with"].split()} >= {"q1", "q3-q5"}
    assert "benchmark q3-q5 one at a time and together" in first["to_decide"]
    assert any("To decide" in line for line in headline(result))


@pytest.mark.parametrize("code", ["repetition_code:memory", "surface_code:unrotated_memory_z"])
def test_a_uniform_device_gets_no_repair(code):
    circuit = truth.generated(code, 3, 4, 0.01)
    result = calibrated(circuit, events(circuit))
    assert not repairs(result) and not result.findings and result.converged
    assert "No repair is significant" in headline(result)[-1]


def test_an_outside_simulators_leaks_are_measured_and_more_gates_are_no_fault():
    pytest.importorskip("deltakit_stim")
    device = Device.uniform(6, outside=True)
    device.leaks["q8"] *= 5
    result = device.calibration(60_000, seed=0)
    assert [(row["kind"], row["name"]) for row in repairs(result)] == [("leakage", "q8")]
    for row in rows_of(result.components):
        if row["kind"] == "leakage" and row["name"] not in device.auxiliary:
            assert abs(row["size"] - device.leaks[row["name"]]) < 4 * row["stderr"]
    assert min(result.noise["leak_at_gates_by_qubit"].values()) > 0.7


def test_leaks_that_a_reset_removes_are_told_from_lasting_ones():
    overrides = {"reject": "none", "leak_data": 0, "leak_auxiliary": 0.03, "leak_removal": 1, "leak_partner_flip": 0.5}
    device = demfit.Simulation(PLAIN.without_noise(), noise="depolarizing+leakage", overrides=overrides)
    noise = calibrated(PLAIN, device.sample(100_000).detectors).noise
    assert min(noise["leak_removal_by_qubit"].values()) > 0.8
    assert "crosstalk" not in noise and "episodes" not in noise


def test_a_rate_that_is_not_seen_gets_an_upper_limit_above_it():
    overrides = {"reject": "none", "leak_data": 1e-4, "leak_auxiliary": 0}
    device = demfit.Simulation(rounds=6, noise="leakage", overrides=overrides)
    result = calibrated(device.circuit, device.sample(10_000).detectors)
    limits = [row["upper_limit"] for row in rows_of(result.parameters) if row["name"].startswith("leak_by_qubit.D")]
    assert len(limits) == 9 and min(limits) > 1e-4 and max(limits) < 0.01
    assert any("data qubits" in note and "upper limit" in note for note in result.notes)


def test_a_fit_that_has_not_converged_says_so(monkeypatch):
    monkeypatch.setattr(least_squares, "_MOST_STEPS", 1)
    monkeypatch.setattr("demfit.lab.calibration.fitting._MOST_ROUNDS", 2)
    device = demfit.Simulation(rounds=4, noise="leakage", overrides={"reject": "none"})
    result = calibrated(device.circuit, device.sample(20_000).detectors)
    assert not result.converged and "has not converged" in headline(result)[0]


def test_runs_that_scatter_widen_the_error_bars():
    def stderr(rates):
        circuits = [after(PLAIN, "CX", f"DEPOLARIZE2({p}) 11 10", (11, 10)) for p in rates]
        runs = [demfit.Experiment(PLAIN, events(circuit, 20_000, seed)) for seed, circuit in enumerate(circuits)]
        [gate] = [row for row in rows_of(demfit.calibrate(runs).components) if row["title"] == "gate q11-q10"]
        return gate["stderr"]

    assert stderr([0.001, 0.003, 0.007, 0.009]) > 2 * stderr([0.005] * 4)
