import math

import numpy as np
import pymatching
import pytest

import demfit
from tests import truth
from tests.decoding.literal_paper import edge_statistics


def graph_of(probabilities, flips):
    matching = pymatching.Matching()
    for edge, p in probabilities.items():
        add = matching.add_edge if len(edge) == 2 else matching.add_boundary_edge
        add(*edge, fault_ids=flips[edge], weight=math.log((1 - p) / p))
    return matching


@pytest.fixture(scope="module")
def small():
    simulation = demfit.Simulation("surface17_116", rounds=3, noise="heterogeneous")
    return demfit.fit_exact(simulation.circuit, simulation.circuit).to_dem(), simulation.sample(1500).detectors


@pytest.mark.parametrize("gamma", [0.09, 0.5, 1])
def test_the_rewriting_agrees_with_reweighting_each_shot(small, gamma):
    """Only ties may differ, and the drawn rates make those rare."""
    dem, shots = small
    marginal, joint, flips = edge_statistics(dem)
    first, expected = graph_of(marginal, flips), []
    for shot in shots:
        p = dict(marginal)
        for e in (tuple(sorted(int(d) for d in edge if d >= 0)) for edge in first.decode_to_edges_array(shot)):
            for f, together in joint[e].items():
                p[f] = max(p[f], min(marginal[f] ** (1 - gamma) * (together / marginal[e]) ** gamma, 0.5))
        expected.append(graph_of(p, flips).decode(shot))
    ours = demfit.Decoder(dem, gamma=gamma).decode(shots)
    assert np.mean(ours != expected) < 0.003
    exported = pymatching.Matching.from_detector_error_model(demfit.gamma_model(dem, gamma), enable_correlations=True)
    np.testing.assert_array_equal(exported.decode_batch(shots, enable_correlations=True), ours)


def test_gamma_zero_is_plain_matching(small):
    dem, shots = small
    assert np.mean(demfit.Decoder(dem, gamma=0).decode(shots) != pymatching.Matching(dem).decode_batch(shots)) < 0.002


@pytest.mark.parametrize("iterate", [False, True])
def test_the_paper_decoder_is_near_the_fast_one(small, iterate):
    dem, shots = small
    paper = demfit.Decoder(dem, "paper", gamma=0.5, iterate=iterate).decode(shots)
    assert np.mean(paper != demfit.Decoder(dem, gamma=0.5).decode(shots)) < 0.03


def test_a_fitted_model_beats_stims_own_split(surface17):
    """The gain is about 9%, and its standard error here 0.6%."""
    model = demfit.fit(surface17.circuit, surface17.sample(200_000).detectors).to_dem()
    fresh = surface17.sample(40_000, seed=1)
    true_model = surface17.circuit.detector_error_model(decompose_errors=True)
    peer = pymatching.Matching.from_detector_error_model(true_model, enable_correlations=True)
    baseline = peer.decode_batch(fresh.detectors, enable_correlations=True)
    score = demfit.paired_score(demfit.Decoder(model).decode(fresh.detectors), baseline, fresh.observables)
    assert score.errors < 0.95 * score.baseline_errors


@pytest.mark.parametrize("gamma", [0.5, 1])
def test_the_rewriting_keeps_the_probability_of_every_edge(gamma):
    """An error of three edges gives each two links, which at gamma 1 add up to more than the edge has."""
    dem = truth.model("error(0.1) D0 L0 ^ D1 ^ D2; error(0.01) D0 L0; error(0.02) D1")
    before, _, _ = edge_statistics(dem)
    after, joint, _ = edge_statistics(demfit.gamma_model(dem, gamma))
    assert after == pytest.approx(before)
    assert len(joint) == 3
