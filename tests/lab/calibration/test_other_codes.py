"""Codes and chips beyond the paper's: each gets a logical error that stim's own shots confirm."""

import json
import tomllib

import numpy as np
import pytest
import stim

import demfit
from demfit.lab.calibration.long_runs import shortened
from demfit.lab.calibration.result import rows_of
from tests import truth

SURFACE = "surface_code:rotated_memory_z"


def experiment(circuit, shots=20_000, seed=1):
    return demfit.Experiment(circuit, circuit.compile_detector_sampler(seed=seed).sample(shots))


def error_rate(circuit, shots=20_000):
    events, flips = circuit.compile_detector_sampler(seed=2).sample(shots, separate_observables=True)
    return np.mean(demfit.Decoder(circuit).decode(events) != flips)


def test_a_colour_code_gets_a_logical_error_and_gains(outside_decoders):
    circuit = truth.generated("color_code:memory_xyz", 3, 4, 0.004)
    result = demfit.calibrate(experiment(circuit))
    assert result.experiments["simulated_error_rate"][0] == pytest.approx(error_rate(circuit), rel=0.35)
    assert np.isfinite(result.components["gain"]).all()


def test_a_long_run_is_decoded_in_a_shorter_copy():
    circuit = truth.generated("repetition_code:memory", 3, 250, 0.03)
    result = demfit.calibrate(experiment(circuit.flattened(), 2000))
    assert result.experiments["simulated_error_rate"][0] > 0.49
    short = error_rate(truth.generated("repetition_code:memory", 3, 20, 0.03))
    assert result.error_per_round.value == pytest.approx((1 - (1 - 2 * short) ** (1 / 20)) / 2, rel=0.15)


def test_leakage_that_builds_up_is_in_a_long_runs_logical_error():
    """A copy of 20 rounds has less than half the errors per round. The tolerance is three standard errors."""
    circuit = stim.Circuit.generated("repetition_code:memory", distance=5, rounds=80)
    device = demfit.Simulation(circuit, noise=[], overrides={"p": 0.006, "leak_data": 0.004, "seep_data": 0.05})
    sample = device.sample(10_000, seed=1)
    result = demfit.calibrate(demfit.Experiment(circuit, sample.detectors))
    decoder = demfit.Decoder(demfit.fit(circuit, sample.detectors).to_dem())
    real = np.mean(decoder.decode(sample.detectors) != sample.observables)
    assert result.experiments["simulated_error_rate"][0] == pytest.approx(real, rel=0.15)
    assert result.error_per_round.value == pytest.approx((1 - (1 - 2 * real) ** (1 / 80)) / 2, rel=0.15)


@pytest.mark.parametrize("code", [SURFACE, "color_code:memory_xyz"])
def test_a_shorter_copy_is_stims_circuit_of_fewer_rounds(code):
    short = shortened(truth.generated(code, 3, 40).flattened(), 0.25)
    rounds = next(r for r in range(5, 16) if truth.generated(code, 3, r).num_detectors == short.num_detectors)
    ours, stims = (
        {str(error) for error in circuit.detector_error_model(flatten_loops=True) if error.type == "error"}
        for circuit in (short, truth.generated(code, 3, rounds).flattened())
    )
    assert ours == stims


def test_a_device_with_few_logical_errors_is_extrapolated():
    circuit = truth.generated(SURFACE, 3, 3, 0.0004)
    result = demfit.calibrate(experiment(circuit, 100_000))
    assert any("too few logical errors" in note for note in result.notes)
    assert result.error_per_round.low < error_rate(circuit, 1_000_000) / 3 < result.error_per_round.high


def erasure_circuit():
    text = "R 0 1 2 3 4\n"
    for cycle in range(4):
        text += "TICK\nHERALDED_ERASE(0.1) 0\nHERALDED_ERASE(0.25) 2\nHERALDED_ERASE(0.1) 4\n"
        text += "DETECTOR rec[-3]\nDETECTOR rec[-2]\nDETECTOR rec[-1]\n"
        text += "CX 0 1 2 3\nDEPOLARIZE2(0.005) 0 1 2 3\nTICK\nCX 2 1 4 3\nDEPOLARIZE2(0.005) 2 1 4 3\nTICK\n"
        text += "MR(0.005) 1 3\n" + "".join(f"DETECTOR rec[{k - 2}]{f' rec[{k - 7}]' * (cycle > 0)}\n" for k in (0, 1))
    text += "TICK\nM(0.005) 0 2 4\nDETECTOR rec[-3] rec[-2] rec[-5]\nDETECTOR rec[-2] rec[-1] rec[-4]\n"
    return stim.Circuit(text + "OBSERVABLE_INCLUDE(0) rec[-1]")


def test_heralded_erasure_is_measured_simulated_and_mended():
    circuit = erasure_circuit()
    result = demfit.calibrate(experiment(circuit))
    assert result.noise["erasure_by_qubit"] == pytest.approx({"q0": 0.1, "q2": 0.25, "q4": 0.1}, rel=0.05)
    assert result.components["title"][0] == "erasure of q2" and sum(result.components["significant"]) == 1
    assert result.experiments["simulated_error_rate"][0] == pytest.approx(error_rate(circuit, 100_000), rel=0.3)
    bare = [line for line in str(circuit).replace("(0.005)", "").splitlines() if "DEPOLARIZE" not in line]
    device = demfit.Simulation(stim.Circuit("\n".join(bare).replace("0.25", "0.01")), overrides=result.noise)
    assert device.sample(20_000).detectors.sum(axis=1).mean() == pytest.approx(
        result.experiments["mean_events"][0], rel=0.03
    )


def test_heralds_without_their_channels_are_named():
    circuit = erasure_circuit()
    result = demfit.calibrate(demfit.Experiment(circuit.without_noise(), experiment(circuit).shots))
    assert any("If they are heralds" in note for note in result.notes)


def test_a_round_without_noise_and_an_unused_detector_are_no_faults():
    noisy = truth.generated("repetition_code:memory", 3, 6, 0.02).flattened()
    readouts = [index for index, operation in enumerate(noisy) if operation.name == "MR"]
    cut = next(index for index in range(readouts[-2], len(noisy)) if noisy[index].name == "TICK")
    circuit = noisy[:cut] + noisy[cut:].without_noise() + stim.Circuit("DETECTOR")
    result = demfit.calibrate(experiment(circuit, 50_000))
    assert not result.findings and not any(result.components["significant"])
    assert result.experiments["simulated_mean_events"] == pytest.approx(result.experiments["mean_events"], rel=0.03)
    assert np.mean(list(result.noise["p2_by_gate"].values())) == pytest.approx(0.02, rel=0.15)


def on_the_chip(distance, shift=0):
    """stim's code, moved along the diagonal. Each numbers its qubits in its own way."""
    lines = []
    for operation in truth.generated(SURFACE, distance, 4).without_noise().flattened():
        if operation.name == "QUBIT_COORDS":
            x, y = operation.gate_args_copy()
            operation = stim.CircuitInstruction("QUBIT_COORDS", operation.targets_copy(), [x + shift, y + shift])
        lines.append(str(operation))
    return stim.Circuit("\n".join(lines))


def name_at(circuit, *places):
    at = {tuple(place): f"q{qubit}" for qubit, place in circuit.get_final_qubit_coordinates().items()}
    return "-".join(at[place] for place in places)


def chip_noise(circuit, **more):
    """Uniform, but for the gate from (6, 6) to (5, 5) and the readout at (2, 2)."""
    places = [tuple(place) for place in circuit.get_final_qubit_coordinates().values()]
    noise = {"p2": 0.005, "readout_flip": 0.01}
    if (6, 6) in places and (5, 5) in places:
        noise["p2_by_gate"] = {name_at(circuit, (6, 6), (5, 5)): 0.03}
    if (2, 2) in places:
        noise["readout_flip_by_qubit"] = {name_at(circuit, (2, 2)): 0.05}
    return demfit.Simulation(circuit, noise=[], overrides=noise | more).circuit


def test_patches_calibrate_together_and_predict_a_larger_code(tmp_path):
    patches = [experiment(chip_noise(on_the_chip(3, shift)), 50_000) for shift in (0, 4)]
    result = demfit.calibrate(patches, out=tmp_path)
    found = [row["name"] for row in rows_of(result.components) if row["significant"]]
    assert sorted(found) == ["q2_2", "q5_5-q6_6"]
    large = on_the_chip(5)
    with pytest.warns(demfit.DemfitWarning, match="has not seen 1[0-9] of this circuit's 49 qubits"):
        device = demfit.Simulation(large, noise=tmp_path / "device.toml")
    gates = device.settings["noise_parameters"]["p2_by_gate"]
    assert len(gates) == 80 and gates[name_at(large, (5, 5), (6, 6))] == result.noise["p2_by_gate"]["q5_5-q6_6"]
    real = experiment(chip_noise(large)).shots
    ours = device.sample(20_000).detectors
    assert ours.mean() == pytest.approx(real.mean(), rel=0.2)  # A bad part may be drawn again.
    assert tomllib.loads((tmp_path / "device.toml").read_text())["places"]["q2_2"] == [2, 2]


def changed(result):
    return {(row["kind"], row["name"]): row for row in rows_of(result.changes) if row["significant"]}


def test_against_a_calibration_names_what_changed_and_nothing_else(cli, tmp_path):
    device = ["--noise", "device", "--shots", 60_000]
    cli("sample", *device, "--rounds", 6, "--out", tmp_path / "monday")
    cli("sample", *device, "--rounds", 4, "--seed", 1, "--set", "p2_by_gate.Z2-D5=0.03", "--out", tmp_path / "friday")
    cli("calibrate", tmp_path / "monday", "--no-report", "--out", tmp_path / "first")
    printed = cli("calibrate", tmp_path / "friday", "--against", tmp_path / "first", "--out", tmp_path / "second")
    rows = json.loads((tmp_path / "second/summary.json").read_text())["changes"]
    [row] = [row for row in rows if row["significant"]]
    assert (row["kind"], row["name"]) == ("gate", "Z2-D5") and "Changed: the gate Z2-D5" in printed
    assert abs(row["after"] - row["before"] - 0.02) < 4 * row["stderr"] < 0.015
    assert "summary.json" in cli(
        "calibrate", tmp_path / "friday", "--against", tmp_path, "--out", tmp_path / "x", code=2
    )


def test_against_a_circuit_compares_with_its_stated_noise():
    stated = chip_noise(on_the_chip(3))
    assert not changed(demfit.calibrate(experiment(stated, 50_000), against=stated))
    gate = name_at(stated, (3, 3), (4, 4))
    worse = experiment(chip_noise(on_the_chip(3), p2_by_gate={gate: 0.02}), 50_000)
    [(part, row)] = changed(demfit.calibrate(worse, against=stated)).items()
    assert part == ("gate", gate) and row["before"] == pytest.approx(0.005, rel=1e-3)
    with pytest.raises(demfit.InputError, match="states no noise"):
        demfit.calibrate(worse, against=stated.without_noise())
