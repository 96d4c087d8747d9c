"""A user's source of shots."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import stim

import demfit

CIRCUIT = demfit.Simulation(rounds=3).circuit


class Stim:
    circuit = CIRCUIT

    def sample(self, shots, seed):
        return demfit.Sample(*self.circuit.compile_detector_sampler(seed=seed).sample(shots, separate_observables=True))


class Changed(demfit.Simulation):
    def __init__(self, change, **settings):
        super().__init__(rounds=3, **settings)
        self.change = change

    def sample(self, shots, *, seed=None):
        return self.change(super().sample(shots, seed=seed))


def test_any_object_with_a_circuit_and_shots_is_validated(tmp_path):
    assert demfit.validate(Stim(), 100_000, out=tmp_path).outcome == "pass"
    assert "Source of the shots: " in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("noise", ["uniform", "drift", "leakage"])
def test_a_subclass_that_changes_nothing_gets_the_result_of_the_simulation(noise):
    ours = demfit.validate(demfit.Simulation(rounds=3, noise=noise, seed=3), 150_000)
    theirs = demfit.validate(Changed(lambda sample: sample, noise=noise, seed=3), 150_000)
    assert theirs.verdict == ours.verdict
    assert theirs.statistics["kept_fraction"] == pytest.approx(ours.statistics["kept_fraction"])


def test_the_shots_of_a_subclass_are_the_ones_that_are_tested():
    def stuck(sample):
        return replace(sample, detectors=sample.detectors & (np.arange(20) != 7))

    result = demfit.validate(Changed(stuck), 100_000)
    assert result.outcome == "fail"
    assert result.estimate.p_raw[result.estimate.index([7, 15])] == pytest.approx(0, abs=1e-9)


def test_a_source_may_drop_shots():
    result = demfit.validate(Changed(lambda s: demfit.Sample(s.detectors[::2], s.observables[::2])), 200_000)
    assert (result.outcome, result.estimate.num_shots) == ("pass", 100_000)


def test_a_circuit_that_a_subclass_puts_in_place_is_the_truth():
    simulation = demfit.Simulation(rounds=3)
    simulation.circuit = demfit.Simulation(rounds=3, overrides={"scale": 1.3}).circuit
    assert demfit.validate(simulation, 100_000).statistics["relative_bias"] == pytest.approx(1 / 1.3 - 1, abs=0.01)


def test_shots_that_ignore_the_seed_are_not_taken_for_fresh_ones(tmp_path):
    class Recorded(Stim):
        stored = Stim().sample(50_000, 1)

        def sample(self, shots, seed):
            return demfit.Sample(self.stored.detectors[:shots], self.stored.observables[:shots])

    with pytest.warns(demfit.DemfitWarning, match="same shots for two seeds.*gamma is not swept"):
        assert demfit.validate(Recorded(), 50_000, out=tmp_path).outcome == "pass"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (Changed(lambda sample: sample.detectors), "returned ndarray"),
        (Changed(lambda sample: replace(sample, detectors=sample.detectors.T)), "with a row for each shot"),
        (Changed(lambda sample: replace(sample, detectors=2 * sample.detectors)), "needs bools"),
        (Changed(lambda s: demfit.Sample(s.detectors[:0], s.observables[:0])), "gave no shots"),
        (stim.Circuit(), "Expected a demfit.Simulation"),
    ],
)
def test_a_bad_source_is_refused_with_its_cause(source, message):
    with pytest.raises(demfit.InputError, match=message):
        demfit.validate(source, 1000)


def test_the_commands_give_a_source_their_settings(examples, cli):
    for name, source in (("ours", []), ("lossy", ["--source", "my_source:Lossy"])):
        cli("sample", *source, "--rounds", 3, "--noise", "device", "--seed", 4, "--shots", 20_000, "--out", name)
    ours, lossy = (demfit.read_shots(f"{name}/detection_events.b8", 20) for name in ("ours", "lossy"))
    assert not (lossy & ~ours).any() and 1 - lossy.sum() / ours.sum() == pytest.approx(0.02, abs=0.004)
    Path("made.py").write_text("import demfit\nsource = demfit.Simulation(rounds=2)\n")
    assert "Drop rounds" in cli("sample", "--source", "made:source", "--rounds", 3, "--shots", 9, "--out", "a", code=2)
