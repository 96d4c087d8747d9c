"""Training where a patch has few outcomes or none, and which shots decide what."""

import numpy as np
import pytest
import stim

import demfit
from demfit.lab.training import optimizer, train
from demfit.lab.training.loss import Examples

CIRCUIT = stim.Circuit.generated("repetition_code:memory", distance=5, rounds=6)
DEVICE = {"p": 0.004, "leak_data": 0.03, "seep_data": 0.1}


def sample(shots, seed):
    return demfit.Simulation(CIRCUIT, noise=[], overrides=DEVICE).sample(shots, seed=seed)


def wrong(decoder, shots):
    return (decoder.decode(shots.detectors) != shots.observables)[:, 0]


@pytest.fixture(scope="module")
def unlabelled():
    return demfit.Experiment(CIRCUIT, sample(10_000, 1).detectors, name="unlabelled")


@pytest.fixture(scope="module")
def without_outcomes(unlabelled):
    return demfit.train(unlabelled, simulated_shots=30_000)


def test_training_without_outcomes_beats_the_fit_and_says_what_it_did(unlabelled, without_outcomes):
    fresh = sample(30_000, 2)
    before = wrong(demfit.Decoder(demfit.fit(unlabelled).to_dem(), "best"), fresh)
    after = wrong(without_outcomes.decoder(CIRCUIT), fresh)
    assert before.sum() - after.sum() > 3 * np.sqrt((before != after).sum())
    [line] = without_outcomes.lines
    assert "no outcomes" in line and "30,000 simulated shots" in line and "No real outcome has checked" in line


def test_a_few_outcomes_do_no_harm(unlabelled, without_outcomes):
    few, fresh = sample(1000, 3), sample(30_000, 4)
    both = [unlabelled, demfit.Experiment(CIRCUIT, few.detectors, few.observables)]
    trained = demfit.train(both, simulated_shots=30_000)
    assert "With those weights as the prior" in trained.lines[0]
    before, after = (wrong(each.decoder(CIRCUIT), fresh) for each in (without_outcomes, trained))
    assert after.sum() - before.sum() <= 3 * np.sqrt((before != after).sum())


def test_what_cannot_be_simulated_is_refused(unlabelled):
    with pytest.raises(demfit.InputError, match="0 outcomes are too few"):
        demfit.train(unlabelled, simulated_shots=0)
    with pytest.raises(demfit.InputError, match=r"needs a simulated device.*a calibration needs 1,000"):
        demfit.train(demfit.Experiment(CIRCUIT, sample(500, 5).detectors))
    with pytest.raises(demfit.InputError, match="must be 0 or at least 1000"):
        demfit.train(unlabelled, simulated_shots=-5)


@pytest.mark.parametrize("shots", [100, 5000, 400_000])
def test_no_shot_both_accepts_a_step_and_judges_the_result(shots):
    numbers = np.arange(shots)
    parts = [np.concatenate([one.events for one in part]) for part in train._parts([Examples(None, numbers, numbers)])]
    assert all(map(len, parts))
    assert np.array_equal(np.concatenate(parts), numbers)


def test_a_large_training_linearizes_each_shot_once():
    numbers = np.arange(320_000)
    steps = optimizer.Optimizer([Examples(None, numbers, numbers)], [], np.zeros(0, int))
    used = np.concatenate([steps._shots_of(step)[0].events for step in range(len(optimizer.SHARES))])
    assert np.array_equal(used, numbers)


def test_a_changed_leak_rate_of_the_device_is_not_resumed(tmp_path, monkeypatch):
    def killed(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("demfit.lab.training.train._Trainer.judge", killed)
    device = tmp_path / "device.toml"
    experiment = demfit.Experiment(CIRCUIT, sample(200, 1).detectors)

    def train(leak):
        device.write_text(f"p = 0.01\nleak_auxiliary = {leak}\n")
        with pytest.raises(KeyboardInterrupt):
            demfit.train(experiment, noise=device, simulated_shots=1000, out=tmp_path / "decoder.npz")

    train(0.01)
    with pytest.warns(demfit.DemfitWarning, match="starts afresh"):
        train(0.02)


def test_an_experiment_too_small_to_calibrate_does_not_stop_the_simulation():
    many, few = sample(3000, 1), sample(200, 2)
    experiments = [
        demfit.Experiment(CIRCUIT, many.detectors),
        demfit.Experiment(CIRCUIT, few.detectors, few.observables),
    ]
    [line] = demfit.train(experiments, decoder="correlated", simulated_shots=1000).lines
    assert "simulated shots of a device that was calibrated" in line
