import numpy as np
import pytest
import stim

import demfit
from demfit.simulation import amplitudes, device

pytest.importorskip("symft")
REPETITION = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=3)
FLIP = "{}\nM 0\nDETECTOR rec[-1]"


def causes(noise, **options):
    sample = demfit.Simulation(noise=noise, rounds=10, **options).sample(100_000)
    findings = demfit.diagnose(demfit.fit(sample, method="formula"), sample, quick=True).findings
    return {finding.kind: finding for finding in findings if finding.symptom_of is None}


def rate(circuit, **options):
    return demfit.Simulation(stim.Circuit(circuit), **options).sample(40_000).detectors.mean()


def test_relaxation_is_named_and_not_called_leakage():
    found = causes("relaxing_device")
    assert list(found) == ["relaxation"] and "eak" not in found["relaxation"].message
    assert found["relaxation"].details["decay_per_cycle"] == pytest.approx(0.89, abs=0.12)


def test_leakage_and_drift_are_not_called_relaxation_and_drift_does_not_hide_it():
    assert not {"relaxation"} & {*causes("device+leakage"), *causes("device+drift")}
    assert set(causes("relaxing_device+drift")) == {"drift", "relaxation"}


def test_a_short_run_says_that_it_can_not_tell():
    sample = demfit.Simulation(noise="relaxing_device", rounds=6).sample(300_000)
    assert "Relaxation could also" in demfit.diagnose(demfit.fit(sample), sample, quick=True).findings[0].message


def test_a_validation_tells_the_twirls_error_from_the_methods():
    simulation = demfit.Simulation(noise="relaxing_device", rounds=4)
    validation = demfit.validate(simulation)
    control = validation.statistics["control"]
    assert validation.outcome == "bias" and control["outcome"] == "pass" and "twirl" in validation.verdict[0]
    assert control["rms_error_of_twirl"] > control["rms_error"] and validation.statistics["error_over_bound"] is None
    assert demfit.validate(simulation, method=lambda template, detectors: template).outcome == "fail"


def test_rotations_that_add_up_get_a_finding():
    """Two turns by 0.2 flip with sin^2(0.2), twice as often as their twirls, beside flips of 0.06."""
    circuit = stim.Circuit(FLIP.format("X_ERROR(0.06) 0\n" + f"I[R_X(theta={0.2 / np.pi}*pi)] 0\n" * 2))
    simulation = demfit.Simulation(circuit)
    shots = simulation.sample(40_000).detectors
    [finding] = demfit.diagnose(demfit.fit(simulation.circuit, shots), shots).findings
    assert finding.kind == "template_mismatch" and "coherent" in finding.message


def test_scale_and_drift_multiply_the_probability_of_a_rotation():
    """The tolerance is four standard errors."""
    twice = FLIP.format(f"I[R_X(theta={2 * np.arcsin(0.1**0.5) / np.pi}*pi)] 0\n" * 2)
    flips = {p: 4 * p * (1 - p) for p in (0.05, 0.1, 0.15)}
    assert rate(twice, noise=[]) == pytest.approx(flips[0.1], abs=0.01)
    assert rate(twice, noise=[], overrides={"scale": 0.5}) == pytest.approx(flips[0.05], abs=0.01)
    drift = {"drift": "step", "drift_amplitude": 0.5}
    shots = demfit.Simulation(stim.Circuit(twice), noise=[], overrides=drift).sample(80_000).detectors
    assert shots.reshape(2, -1).mean(axis=1) == pytest.approx([flips[0.05], flips[0.15]], abs=0.01)


def test_a_written_circuit_keeps_its_physics_and_its_seed(cli, tmp_path):
    settings = {"rotations.Y.D2.X": 0.3, "misread_1": 0.05, "relaxation": "after_readout"}
    options = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    assert "twirl" in cli("circuit", "--rounds", 2, "--noise", "device", *options, "--out", tmp_path / "c.stim")
    made = demfit.Simulation(rounds=2, noise="device", overrides=settings).sample(500).detectors
    assert np.array_equal(demfit.Simulation(tmp_path / "c.stim").sample(500).detectors, made)


def test_long_records_are_converted_like_short_ones(monkeypatch):
    simulation = demfit.Simulation(rounds=2, state="1", overrides={"rotations.Y.D2.X": 0.3})
    short = simulation.sample(300)
    monkeypatch.setattr(amplitudes, "_LARGEST_TABLE", 0)
    long = simulation.sample(300)
    assert np.array_equal(short.detectors, long.detectors) and np.array_equal(short.observables, long.observables)


def test_a_sweeps_workers_simulate_the_real_noise(tmp_path):
    """The twirl would give no bias. The noise of this total is 0.3%."""
    settings = {"relaxation": "after_readout", "coherence_us": 10.0}
    grid = {"rounds": 4, "calibration_shots": 100_000, "method": "formula", "set": settings}
    spec = {"measure": "recovery", "repeats": 1, "grid": grid}
    assert demfit.sweep(spec, tmp_path / "out").tables["recovery"]["relative_bias"][0] < -0.03
    with pytest.raises(demfit.InputError, match="no closed form"):
        demfit.sweep(spec | {"grid": grid | {"calibration_shots": np.inf}}, tmp_path / "limit")


def test_a_long_run_says_so_before_it_starts(monkeypatch):
    simulation = demfit.Simulation(rounds=2, overrides={"rotations.Y.D2.X": 0.3})
    monkeypatch.setattr(amplitudes.AmplitudeSampler, "seconds_per_shot", lambda _: 72.0)
    with pytest.warns(demfit.DemfitWarning, match="about 2.0 hours"):
        next(device.SimulatedDevice.batches(simulation._device, 100))


@pytest.mark.parametrize(
    "line",
    [
        "I[R_X(theta=0.3)] 0",
        "I_ERROR[LEAKAGE](0.1) 0",
        "I[T] 0",
        "X[R_Z(theta=0.1*pi)] 0",
        "I_ERROR[AMPLITUDE_DAMPING(gamma=2)] 0",
    ],
)
def test_other_tags_that_look_like_physics_are_refused(line):
    with pytest.raises(demfit.InputError, match="looks like physics"):
        demfit.Simulation(stim.Circuit(FLIP.format(line)))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"misread_1": 0.1, "leak_data": 0.01}, "misread_1 can't be combined with leakage"),
        ({"rotations.echo.all.X": 0.1}, "no gate of stim"),
        ({"rotations.Y.D22.X": 0.1}, "no qubit of this circuit"),
        ({"rotations.CZ.all.Z": 0.1}, "the axis 'Z'"),
        ({"rotations.Y.all.X": 15}, "rotations"),
        ({"residual_zz.D1": 0.1}, "Join two"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(demfit.InputError, match=cause):
        demfit.Simulation(rounds=2, overrides=settings)


def test_too_many_amplitudes_are_refused():
    simulation = demfit.Simulation("rotated", distance=7, rounds=2, overrides={"rotations.Y.all.Y": 0.1})
    with pytest.raises(demfit.InputError, match="fewer qubits"):
        simulation.sample(1)


@pytest.mark.parametrize("settings", [{"rotations.Y.all.X": 0.1}, {"relaxation": "all"}])
def test_a_setting_without_effect_warns(settings):
    with pytest.warns(demfit.DemfitWarning, match="no effect"):
        demfit.Simulation(REPETITION, noise="depolarizing", overrides=settings)
