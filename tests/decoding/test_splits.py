"""Matching takes whatever PyMatching takes, and does no worse."""

import numpy as np
import pymatching
import pytest

import demfit
from demfit.circuits.template import Template
from demfit.decoding.matching import winner
from tests import truth
from tests.decoding.codes import errors, flagged_steane, sample


@pytest.fixture(scope="module")
def flagged():
    circuit = flagged_steane()
    return circuit, circuit.detector_error_model(decompose_errors=True), *sample(circuit, 100_000)


def model_from(source, circuit):
    if source == "circuit":
        return circuit
    if source == "split model":
        return circuit.detector_error_model(decompose_errors=True)
    template = circuit if source == "fit" else circuit.without_noise()
    return demfit.fit(template, sample(circuit, 100_000, seed=1)[0]).to_dem()


@pytest.mark.parametrize("source", ["circuit", "split model", "fit", "fit without noise"])
@pytest.mark.parametrize("name", ["correlated", "matching"])
def test_a_flag_circuit_is_matched_as_well_as_by_pymatching_with_the_same_model(flagged, source, name):
    """Within 2%, which is about a standard error of the paired difference."""
    circuit, split, shots, flips = flagged
    correlated = name == "correlated"
    model = model_from(source, circuit)
    theirs = split if source == "circuit" else model
    peer = pymatching.Matching.from_detector_error_model(theirs, enable_correlations=correlated)
    limit = 1.02 * errors(peer.decode_batch(shots, enable_correlations=correlated), flips)
    assert errors(demfit.Decoder(model, name).decode(shots), flips) <= limit


def test_with_a_fit_the_default_beats_pymatching_with_the_true_model(flagged, outside_decoders):
    circuit, split, shots, flips = flagged
    peer = pymatching.Matching.from_detector_error_model(split, enable_correlations=True)
    ours = demfit.Decoder(model_from("fit without noise", circuit)).decode(shots)
    assert errors(ours, flips) < errors(peer.decode_batch(shots, enable_correlations=True), flips)


def test_a_fitted_model_keeps_stims_split_and_the_exported_one_is_the_decoder(flagged):
    circuit, split, shots, _ = flagged
    fitted = demfit.fit_exact(circuit, circuit).to_dem()
    assert truth.mechanisms(fitted) == pytest.approx(truth.mechanisms(split), abs=1e-10)
    assert pymatching.Matching(fitted).num_edges == pymatching.Matching(split).num_edges
    exported = pymatching.Matching.from_detector_error_model(demfit.gamma_model(fitted), enable_correlations=True)
    expected = demfit.Decoder(fitted, "correlated").decode(shots[:5000])
    np.testing.assert_array_equal(exported.decode_batch(shots[:5000], enable_correlations=True), expected)


def test_the_simulation_finds_a_split_that_beats_stims():
    """On stim's smallest colour code, PyMatching makes about twice the errors of a split into the model's own edges."""
    circuit = truth.generated("color_code:memory_xyz", 3, 3, 0.002)
    shots, flips = sample(circuit, 20_000)
    split = circuit.detector_error_model(decompose_errors=True)
    peer = pymatching.Matching.from_detector_error_model(split, enable_correlations=True)
    theirs = errors(peer.decode_batch(shots, enable_correlations=True), flips)
    assert errors(demfit.Decoder(split, "correlated").decode(shots), flips) < 0.7 * theirs


@pytest.mark.parametrize("name", ["matching", "correlated", "paper"])
@pytest.mark.parametrize("text", ["error(0.1) D0 D1 ^ D2 D3 ^ L0", "error(0.1) D0 D1 L0 ^ D1 D2 ^ D3 D4"])
def test_any_model_whose_parts_are_edges_is_taken(text, name):
    model = truth.model(text)
    shots = model.compile_sampler(seed=1).sample(100)[0]
    np.testing.assert_array_equal(
        demfit.Decoder(model, name).decode(shots), pymatching.Matching(model).decode_batch(shots)
    )


class Fixed:
    def __init__(self, decide):
        self.decide = decide

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        events = bit_packed_detection_event_data
        return self.decide(events)


def test_a_trial_keeps_the_first_decoder_unless_another_leads_clearly():
    template = Template.load(truth.model("error(1e-4) D0 L0; error(1e-7) D1 L0"))  # Too few errors without more noise.
    never = Fixed(np.zeros_like)
    first_detector = Fixed(lambda events: events & 1)
    either = Fixed(lambda events: (events > 0).astype(np.uint8))
    assert winner(template, [never, never, first_detector]) == 2
    assert winner(template, [first_detector, either]) == 0
