import json

import numpy as np
import pytest

import demfit
from demfit.circuits.operations import qubit_names
from demfit.support.reading import preset_folder
from tests import truth


def gate_rates(circuit):
    names, rates = qubit_names(circuit), {}
    for op in circuit:
        for pair in op.target_groups() if op.name == "DEPOLARIZE2" else ():
            rates.setdefault("-".join(names[t.value] for t in pair), set()).add(op.gate_args_copy()[0])
    return rates


def changes(noise, **overrides):
    """The signatures of a middle cycle whose probability differs from uniform noise: (class, before, after)."""
    circuit = demfit.Simulation(rounds=8, noise=noise, overrides=overrides).circuit
    estimate = demfit.fit_exact(circuit, circuit)
    known, before = demfit.classify(estimate), truth.true_values(estimate, demfit.Simulation(rounds=8).circuit)
    chosen = (known.cycle // 1 == 4) & (np.abs(estimate.p_raw - before) > 1e-9)
    return list(zip(known.classes[chosen], before[chosen], estimate.p_raw[chosen]))


@pytest.mark.parametrize("preset", sorted(path.stem for path in preset_folder("noise_models").glob("*.toml")))
def test_every_preset_validates_and_is_reproducible(cli, tmp_path, preset):
    printed = cli("validate", "--noise", preset, "--rounds", 6, "--shots", 50_000, "--no-report", "--out", tmp_path)
    has_truth = preset not in ("leakage", "drift", "bursts", "simulated_device", "paper_device", "relaxing_device")
    assert printed.startswith("PASS" if has_truth else ("PASS", "BIAS"))
    reference = json.loads((tmp_path / "summary.json").read_text())["validation"]["compared_with"]
    assert any(word in reference for word in ("leakage", "mean rates", "twirl")) != has_truth
    first, again, other = (demfit.Simulation(noise=preset, rounds=3, seed=s).sample(300).detectors for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_heterogeneous_rates_are_drawn_once():
    """960 draws fix the mean to 1e-4 and the width to 2.3%; the tolerances are four times that."""
    drawn = []
    for seed in range(40):
        rates = gate_rates(
            demfit.Simulation(rounds=3, noise="heterogeneous", overrides={"delta": 0.3}, seed=seed).circuit
        )
        assert [len(values) for values in rates.values()] == [1] * 24
        drawn += [min(values) for values in rates.values()]
    assert np.mean(drawn) == pytest.approx(0.015, abs=4e-4)
    assert np.std(drawn) == pytest.approx(0.003, rel=0.1)
    assert demfit.Simulation(noise="heterogeneous", overrides={"delta": 0}).circuit == demfit.Simulation().circuit


def test_device_rates_and_overrides():
    rates = gate_rates(demfit.Simulation(noise="device+leakage", overrides={"p2_by_gate.Z1-D1": 0.03}).circuit)
    assert (rates["X1-D3"], rates["Z4-D9"], rates["Z1-D1"]) == ({0.054}, {0.007}, {0.03})


def test_a_later_model_does_not_bring_its_base():
    assert gate_rates(demfit.Simulation(noise=["depolarizing", "leakage"]).circuit)["X1-D3"] == {0.001}


def test_misclassification_adds_the_t_prime_class_alone():
    assert [(name, after) for name, _, after in changes("misclassification")] == [("T'", pytest.approx(0.003))] * 8


def test_excess_x_doubles_one_signature():
    [(name, before, after)] = changes("excess_x")
    assert (name, after / before) == ("STX", pytest.approx(2, rel=0.01))


def test_zz_raises_one_signature():
    [(name, before, after)] = changes("zz")
    assert (name, after - before) == ("MZZ", pytest.approx(0.01, rel=0.02))


def test_noise_passes_over_any_ideal_circuit():
    circuit = demfit.Simulation(truth.generated("surface_code:rotated_memory_x", 3, 3).without_noise()).circuit
    assert len(circuit.shortest_graphlike_error()) == 3
    with pytest.raises(demfit.InputError, match="noise already"):
        demfit.Simulation(circuit, noise="uniform")


def activity(noise, **overrides):
    return demfit.Simulation(rounds=8, noise=noise, overrides=overrides).sample(40_000).detectors


def test_a_step_and_a_ramp_follow_the_scaled_models():
    """Each mean is over at least 1,250 shots of 60 detectors: 3% is over three standard errors."""
    low, high = (activity("uniform", scale=scale).mean() for scale in (0.8, 1.2))
    assert activity("drift").reshape(2, -1).mean(axis=1) == pytest.approx([low, high], rel=0.01)
    ramp = activity("drift", drift="ramp").reshape(32, -1).mean(axis=1)
    assert ramp == pytest.approx(np.linspace(low, high, 32), rel=0.05)


def test_a_sine_repeats_with_its_period():
    """Each mean is over 1,250 shots, as above."""
    factors = 1 + 0.2 * np.sin(2 * np.pi * (np.arange(32) + 0.5) / 32)
    low, high = (activity("uniform", scale=scale).mean() for scale in (0.8, 1.2))
    by_phase = activity("drift", drift="sine", drift_period=32).reshape(-1, 32, 60).mean(axis=(0, 2))
    assert by_phase == pytest.approx(np.interp(factors, [0.8, 1.2], [low, high]), rel=0.05)


def test_telegraph_bursts_and_growth():
    quiet = activity("drift", drift="telegraph", drift_amplitude=1, telegraph_shots=400).sum(axis=1) == 0
    lasting = np.convolve(quiet, np.ones(5), "valid") == 5
    assert 60 < np.count_nonzero(np.diff(lasting)) < 140  # 100 switches, within four standard errors.
    loud = activity("bursts", burst_rate=0.001, burst_shots=50, scale=0.01, burst_scale=1000).sum(axis=1) > 10
    assert loud.mean() == pytest.approx(0.05, rel=0.6)
    growing = activity("uniform", growth=0.1).mean(axis=0)
    assert growing[44:52].mean() > 1.2 * growing[12:20].mean()


@pytest.mark.parametrize("basis", "XZ")
def test_one_round_takes_settings_for_the_parity_map_that_it_lacks(basis):
    assert len(gate_rates(demfit.Simulation(rounds=1, basis=basis, noise="simulated_device+zz").circuit)) == 12
