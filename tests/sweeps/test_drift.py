"""Sweeps under drift, against one long `sample`."""

import numpy as np
import pytest
import sinter

import demfit
from demfit.sweeps import scatter
from tests.sweeps.in_process import sweep, take_shots

SHOTS = 20_000
GRID = "[grid]\nrounds = 2\ndecoder = 'matching'\n"
STEP = "set = {drift = 'step', drift_amplitude = 0.9, drift_period = 200000}"
SOURCES = """
import numpy as np
import demfit

class Wrapped(demfit.Simulation):
    def sample(self, shots, *, seed=None):
        return super().sample(shots, seed=seed)

class Moody:
    # Each call finds the device in one of two states.
    circuit = demfit.Simulation(rounds=2).circuit
    states = [demfit.Simulation(rounds=2, overrides={"scale": scale}) for scale in (0.3, 1.7)]

    def sample(self, shots, *, seed):
        return self.states[np.random.default_rng(seed).integers(2)].sample(shots, seed=seed)
"""


def long_run_rate(**drift):
    simulation = demfit.Simulation(rounds=2, overrides=drift)
    sample = simulation.sample(200_000)
    return np.mean(demfit.Decoder(simulation.circuit, "matching").decode(sample.detectors) != sample.observables)


def assert_agrees(row, rate):
    """Within four standard errors."""
    assert abs(row.errors - rate * row.shots) < 4 * np.sqrt(1.1 * rate * row.shots)


@pytest.mark.parametrize("shape", ["step", "ramp", "sine"])
def test_a_task_much_shorter_than_the_period_gives_the_mean_over_it(tmp_path, shape):
    [row] = take_shots(tmp_path, f"max_shots = {SHOTS}\n{GRID}{STEP.replace('step', shape)}")
    assert_agrees(row, long_run_rate(drift=shape, drift_amplitude=0.9))


def test_a_telegraph_that_never_switches_within_a_task_gives_the_mean_of_its_levels(tmp_path):
    drift = "set = {drift = 'telegraph', drift_amplitude = 0.9, telegraph_shots = 1000000}"
    [row] = take_shots(tmp_path, f"max_shots = {SHOTS}\n{GRID}{drift}")
    assert_agrees(row, long_run_rate(drift="telegraph", drift_amplitude=0.9, telegraph_shots=2))


def test_so_does_a_source_that_is_built_on_a_simulation(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "wrapped_source.py").write_text(SOURCES)
    [row] = take_shots(tmp_path, f"max_shots = {SHOTS}\n{GRID}source = 'wrapped_source:Wrapped'\n{STEP}")
    assert_agrees(row, long_run_rate(drift="step", drift_amplitude=0.9))
    assert scatter.design_effect(row) == 1


def test_a_source_with_a_memory_of_its_own_gets_wider_intervals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "moody_source.py").write_text(SOURCES)
    with pytest.warns(demfit.DemfitWarning, match="not independent.*sinter plot"):
        points = sweep(tmp_path, f"max_shots = {SHOTS}\n[grid]\nsource = 'moody_source:Moody'").tables["points"]
    binomial = demfit.fidelity(points["errors"][0], SHOTS)
    assert points["high"][0] - points["low"][0] > 3 * (binomial.high - binomial.low)


@pytest.mark.parametrize(("rates", "least", "most"), [((0.03, 0.03), 0.92, 0.98), ((0.01, 0.05), 0.92, 0.99)])
def test_intervals_with_the_design_effect_cover(rates, least, most):
    random = np.random.default_rng(0)
    held = []
    for _ in range(500):
        errors = random.binomial(600, random.choice(rates, scatter.FEWEST_BATCHES)).tolist()
        batches = [sinter.AnonTaskStats(custom_counts=scatter.counts_of(count, 600)) for count in errors]
        effect = scatter.design_effect(sum(batches, sinter.AnonTaskStats()))
        right = demfit.fidelity(sum(errors) / effect, 600 * len(errors) / effect)
        held.append(right.low <= 0.97 <= right.high)
    assert least <= np.mean(held) <= most


def test_the_repeats_of_a_recovery_begin_anywhere_in_the_drift(tmp_path):
    """At the start, the rates are a tenth of their mean, and the errors of the estimates a third of the usual."""
    head = "measure = 'recovery'\nrepeats = 12\n[grid]\nrounds = 2\nmethod = 'formula'\ncalibration_shots = 2000\n"
    (tmp_path / "calm").mkdir()
    [calm] = sweep(tmp_path / "calm", head).tables["recovery"]["rms_error"]
    with pytest.warns(demfit.DemfitWarning, match="too short for a drift.*2,000 repeats"):
        [drifting] = sweep(tmp_path, head + STEP).tables["recovery"]["rms_error"]
    assert drifting > 0.75 * calm


def test_a_fit_for_decoding_that_sees_one_stretch_of_the_drift_is_named(tmp_path):
    with pytest.warns(demfit.DemfitWarning, match="learns one stretch"):
        take_shots(tmp_path, f"max_shots = 10\n{GRID}calibration_shots = 1000\n{STEP}")
