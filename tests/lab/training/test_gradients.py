"""The derivatives that training follows, against brute force and finite differences."""

import itertools

import numpy as np
import pymatching
import pytest
import stim

import demfit
from demfit.circuits.template import Template
from demfit.decoding.compiled import predict
from demfit.decoding.matching import MatchingGraph
from demfit.dem import signatures as sig
from demfit.lab.decoding import trellis_gradient
from demfit.lab.decoding.beliefs import Beliefs
from demfit.lab.decoding.groups import GROUP
from demfit.lab.decoding.likelihood import BeliefsThenExact, Exact, affordable_trellis
from demfit.lab.training.correlated import TrainableCorrelated
from demfit.lab.training.lattice import Lattice
from demfit.lab.training.log_odds import GapSolver, TrellisSolver
from demfit.lab.training.methods import trainable
from demfit.lab.training.trainable import Method, Weights
from demfit.lab.training.trained import untrained
from demfit.support.arrays import pack, unpack

# The observable is flipped by inner edges, and the model has a loop and two boundaries.
GRAPH = """
error(0.1) D0
error(0.1) D0 D1 L0
error(0.1) D1 D2
error(0.1) D2
error(0.1) D3
error(0.1) D3 D4 L0
error(0.1) D4 D5
error(0.1) D5
error(0.1) D0 D3
error(0.1) D1 D4
error(0.1) D2 D5
"""
HYPEREDGES = GRAPH + "error(0.1) D0 D2 D4 L0\nerror(0.1) D1 D2 D3 D5"


def every_set_of_errors(template, theta, events):
    """(The sets that cause the events, their total log-odds, their outcomes)."""
    errors = template.table.mechanisms
    sets = np.array(list(itertools.product([0, 1], repeat=len(errors))))
    caused = sets @ sig.incidence(errors.detectors, template.num_detectors).toarray().astype(int) % 2
    sets = sets[(caused == events).all(axis=1)]
    return sets, sets @ theta, sets @ (errors.observables[:, 0] >= 0) % 2 == 1


def random_case(text, seed):
    random = np.random.default_rng(seed)
    template = Template.load(stim.DetectorErrorModel(text))
    theta = random.normal(-1.5, 1.5, (len(template.table.mechanisms), GROUP)).astype(np.float32)
    return template, theta, random.integers(0, 2, (template.num_detectors, GROUP)).astype(np.float32)


@pytest.mark.parametrize("segment_bytes", [1, 1 << 22])
@pytest.mark.parametrize("text", [GRAPH, HYPEREDGES], ids=["graph", "hyperedges"])
def test_a_slope_is_the_posterior_given_a_flip_minus_that_given_none(text, segment_bytes, monkeypatch):
    monkeypatch.setattr(trellis_gradient, "_SEGMENT_BYTES", segment_bytes)
    template, theta, events = random_case(text, seed=1)
    verdict = TrellisSolver(affordable_trellis(template.table.mechanisms, template)).with_slopes(theta, events)
    for shot in range(GROUP):
        sets, total, flipped = every_set_of_errors(template, theta[:, shot], events[:, shot])
        odds = np.exp(total)
        posterior = [np.average(sets[side], weights=odds[side], axis=0) for side in (~flipped, flipped)]
        assert verdict.log_odds[shot] == pytest.approx(np.log(odds[flipped].sum() / odds[~flipped].sum()), abs=1e-4)
        assert verdict.slopes[:, shot] == pytest.approx(posterior[1] - posterior[0], abs=1e-4)


def test_the_gap_is_between_the_likeliest_sets_of_each_outcome():
    template, theta, events = random_case(GRAPH, seed=2)
    verdict = GapSolver(template.table.mechanisms, template).with_slopes(theta, events)
    for shot in range(GROUP):
        sets, total, flipped = every_set_of_errors(template, theta[:, shot], events[:, shot])
        none, flip = (sets[side][total[side].argmax()] for side in (~flipped, flipped))
        assert verdict.log_odds[shot] == pytest.approx(total[flipped].max() - total[~flipped].max(), abs=1e-4)
        assert verdict.slopes[:, shot].tolist() == (flip - none).tolist()


def test_the_gap_refuses_a_loop_that_flips_the_observable():
    template = Template.load(stim.DetectorErrorModel("error(0.1) D0 D1 L0\nerror(0.1) D1 D2\nerror(0.1) D0 D2"))
    with pytest.raises(demfit.InputError, match="torus"):
        GapSolver(template.table.mechanisms, template)


@pytest.fixture(scope="module")
def memory():
    noise = dict.fromkeys(["after_clifford_depolarization", "before_measure_flip_probability"], 0.015)
    circuit = stim.Circuit.generated("surface_code:rotated_memory_z", distance=3, rounds=3, **noise)
    template = Template.load(circuit)
    return template, Lattice.of(template), circuit.compile_detector_sampler(seed=3).sample(50 * GROUP)


def with_all_weights(decoder):
    terms = decoder.terms()
    names, first = np.unique(terms.name, return_index=True)
    decoder.number_weights(names)
    return terms.family[first]


@pytest.mark.parametrize("method", list(Method))
def test_the_gradient_of_each_family_matches_finite_differences(memory, method):
    template, lattice, shots = memory
    decoder = trainable(method, lattice, template)
    family = with_all_weights(decoder)
    events = shots[:GROUP].T.astype(np.float32)
    random = np.random.default_rng(4)
    weights = random.normal(0, 0.03, len(family))
    found = decoder.linearized(weights, events)
    assert found.log_odds == pytest.approx(decoder.log_odds(weights, events), abs=1e-4)
    for one in np.unique(family):
        step = np.where(family == one, random.normal(0, 0.001, len(family)), 0)
        change = (decoder.log_odds(weights + step, events) - decoder.log_odds(weights - step, events)) / 2
        # Within 2% of the largest change, for rounding in float32. One shot may sit on a kink.
        agrees = np.abs(step @ found.slopes - change) < 0.02 * np.abs(change).max()
        assert agrees.sum() >= GROUP - 1, one


class BeliefMatching:
    """Matching on the deciding edges, with the weights -ln P(edge | shot) from belief propagation."""

    def __init__(self, graph):
        self.graph = graph

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        packed = bit_packed_detection_event_data
        template = self.graph.template
        p = template.table.mechanisms.p
        edges = self.graph.edges.take(np.flatnonzero(self.graph.deciding))
        checks = sig.incidence(edges.detectors, template.num_detectors).T.astype(np.uint8)
        flips = []
        for group in unpack(packed, template.num_detectors).reshape(-1, GROUP, template.num_detectors):
            odds = Beliefs(self.graph).edge_odds(p / (1 - p), group.T.astype(np.float32)).posterior[self.graph.deciding]
            for shot, weights in zip(group, np.log1p(1 / np.clip(odds.T.astype(float), 1e-14, 1e14))):
                matching = pymatching.Matching.from_check_matrix(checks, weights, use_virtual_boundary_node=True)
                flips.append(matching.decode(shot & (checks.getnnz(axis=1) > 0)) @ (edges.observables >= 0) % 2)
        return np.array(flips, np.uint8)


@pytest.mark.parametrize("method", list(Method))
def test_zero_weights_give_the_untrained_decoder(memory, method):
    template, lattice, shots = memory
    graph = MatchingGraph.of(template, "best")
    deciding = graph.edges.take(np.flatnonzero(graph.deciding))
    expected = predict(
        {
            Method.EXACT: lambda: Exact(template, affordable_trellis(template.table.mechanisms, template)),
            Method.BELIEFS_THEN_TRELLIS: lambda: BeliefsThenExact(graph, affordable_trellis(deciding, template)),
            Method.BELIEFS_THEN_MATCHING: lambda: BeliefMatching(graph),
            Method.TWO_MATCHINGS: lambda: untrained("correlated", template),
        }[method](),
        pack(shots),
    )
    decoder = trainable(method, lattice, template)
    zeros = Weights(np.zeros(len(with_all_weights(decoder))))
    assert np.mean(predict(decoder.predictor(zeros), pack(shots)) != expected) < 0.004  # Ties may fall either way.


def test_pymatching_runs_the_correlated_decoder_that_was_trained(memory):
    template, lattice, shots = memory
    decoder = TrainableCorrelated(lattice, MatchingGraph.of(template, "correlated"), trellis=None)
    values = np.random.default_rng(5).normal(0, 0.7, len(with_all_weights(decoder)))
    gaps = [decoder.log_odds(values, group.T.astype(np.float32)) for group in shots.reshape(-1, GROUP, shots.shape[1])]
    predicted = predict(decoder.predictor(Weights(values)), pack(shots))[:, 0]
    assert np.mean(predicted != (np.concatenate(gaps) > 0)) < 0.004  # The first matching has ties.
    assert np.mean(predicted != predict(untrained("correlated", template), pack(shots))[:, 0]) > 0.02
