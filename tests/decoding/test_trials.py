"""Fits, flags and trained tables are tried on outcomes that they have not seen."""

import numpy as np
import pytest
import stim

import demfit
from demfit.circuits.template import Template
from demfit.inference.joint_fit import joint_fit
from demfit.shots.flags import with_checked_flags
from tests import truth

CHAIN = "error(0.02) D0 L0; error(0.02) D0 D1; error(0.02) D1 D2; error(0.02) D2"
TEMPLATE = truth.model(CHAIN)
CROSSING = truth.model(f"{CHAIN}; error(0.05) D0 D2 L0; error(0.04) D0 D1 L0")


def sample(model, seed, shots=20_000):
    return model.compile_sampler(seed=seed).sample(shots)[:2]


def errors(model, events, flips):
    return int(np.sum(demfit.Decoder(model).decode(events) != flips))


def test_the_joint_fit_finds_each_error_with_its_observable():
    """The tolerance is some four standard errors."""
    fitted = Template.load(joint_fit(Template.load(TEMPLATE), *sample(CROSSING, 1, 100_000))).table.mechanisms
    true = Template.load(CROSSING).table.mechanisms
    expected = dict(zip(true.targets(), true.p))
    found = dict(zip(fitted.targets(), fitted.p))
    assert all(abs(found.get(key, 0) - expected.get(key, 0)) < 0.003 for key in {*found, *expected})


@pytest.mark.parametrize("signatures", ["template", "discover"])
def test_a_rival_that_decodes_better_becomes_the_model(signatures):
    events, flips = sample(CROSSING, 1)
    blind = demfit.fit(TEMPLATE, events, signatures=signatures)
    tried = demfit.fit(demfit.Experiment(TEMPLATE, events, flips), signatures=signatures)
    fresh = sample(CROSSING, 2)
    assert errors(tried, *fresh) < 1.1 * errors(CROSSING, *fresh) < 0.7 * errors(blind, *fresh)
    np.testing.assert_array_equal(tried.p_fit, blind.p_fit)
    assert "the template with no fit" in tried.notes[-1] and "(p) is a fit of events and outcomes" in tried.notes[-1]
    assert tried.p[tried.index([2])] == pytest.approx(0.02, abs=0.005)  # The formula leaves the wrong value there.


def test_a_right_fit_is_kept():
    for seed in range(5):
        events, flips = sample(TEMPLATE, seed, 5000)
        tried = demfit.fit(TEMPLATE, events, observables=flips)
        assert tried.to_dem() == demfit.fit(TEMPLATE, events).to_dem() and "the fit is kept" in tried.notes[-1]


def test_outcomes_that_do_not_belong_change_nothing():
    events, flips = sample(CROSSING + truth.model("error(0.1) D0 L0"), 1)
    plain = demfit.fit(TEMPLATE, events).to_dem()
    for outcomes, words in ((~flips, "inverted"), (np.roll(flips, 7), "no clear relation"), (flips[1:], "not used")):
        tried = demfit.fit(demfit.Experiment(TEMPLATE, events, outcomes))
        assert tried.to_dem() == plain and words in tried.notes[-1]


def test_a_trained_table_learns_what_no_error_model_has(tmp_path):
    """A third of the syndromes have the opposite outcome. The best decoder is then wrong as often as before."""
    circuit = truth.generated("repetition_code:memory", 3, 2, 0.03)
    is_opposite = np.append(False, np.random.default_rng(1).random(63) < 1 / 3)
    sampler = circuit.compile_detector_sampler(seed=1)
    (events, flips), (fresh, fresh_flips) = (sampler.sample(8000, separate_observables=True) for _ in range(2))

    def altered(shots, outcomes):
        return outcomes ^ is_opposite[shots @ (1 << np.arange(6)), None]

    trained = demfit.train(demfit.Experiment(circuit, events, altered(events, flips)), simulated_shots=0)
    trained.save(tmp_path / "best.npz")
    decoder = demfit.Trained.load(tmp_path / "best.npz").decoder(circuit)
    least = np.sum(demfit.Decoder(circuit, "best").decode(fresh) != fresh_flips)
    assert np.sum(decoder.decode(fresh) != altered(fresh, fresh_flips)) < 1.1 * least
    assert "table" in decoder.method and "table of outcomes is added" in trained.lines[0]
    assert "table" not in trained.decoder(stim.Circuit("H 20\n") + circuit).method


def test_training_warns_of_inverted_outcomes():
    circuit = truth.generated("repetition_code:memory", 3, 2, 0.03)
    events, flips = circuit.compile_detector_sampler(seed=1).sample(1000, separate_observables=True)
    with pytest.warns(demfit.DemfitWarning, match="may be inverted"):
        demfit.train(demfit.Experiment(circuit, events, ~flips), decoder="correlated", simulated_shots=0)


def test_flags_that_do_not_belong_are_left_out():
    simulation = demfit.Simulation(rounds=3, noise=["device", "leakage"], overrides={"reject": "none"})
    run = simulation.sample(12_000, seed=1).experiment
    flags = demfit.read_shots(run.flags, simulation.circuit.num_measurements)
    events = demfit.read_shots(run.shots, simulation.circuit.num_detectors)
    decoder = demfit.Decoder(simulation.circuit)
    plain = decoder.decode(events)
    for wrong, words in ((~flags, "fewer detection events"), (np.roll(flags, 99, axis=0), "other shots")):
        with pytest.warns(demfit.DemfitWarning, match=words):
            np.testing.assert_array_equal(decoder.decode(demfit.Experiment(run.circuit, events, flags=wrong)), plain)
    assert with_checked_flags(run).flags is not None
