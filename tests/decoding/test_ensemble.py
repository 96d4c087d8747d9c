"""The parts of the ensemble, against brute force."""

import itertools
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import demfit
from demfit.circuits.template import Template
from demfit.decoding.compiled import predict
from demfit.decoding.matching import MatchingGraph
from demfit.lab.decoding.ensemble import Ensemble
from demfit.lab.decoding.pruned_trellis import Problem, outcome_weights
from demfit.lab.decoding.synthesis import errors_of, synthesize
from demfit.support.arrays import pack, unpack
from tests import truth
from tests.decoding.codes import sample

an_error = st.tuples(st.frozensets(st.integers(0, 5), min_size=1, max_size=4), st.integers(0, 3), st.floats(0.01, 0.9))


def problem_of(errors, events):
    sets, outcomes, odds = zip(*errors)
    detectors = np.array([detector for members in sets for detector in sorted(members)])
    return Problem(np.array(odds), np.array(outcomes, np.uint64), np.cumsum([0, *map(len, sets)]), detectors, events)


@given(st.lists(an_error, min_size=1, max_size=9), st.integers(0, 511))
def test_the_trellis_sums_all_explanations_and_pruning_only_loses_some(errors, happened):
    totals = defaultdict(lambda: defaultdict(float))
    for number, chosen in enumerate(itertools.product([False, True], repeat=len(errors))):
        events, outcome, odds = frozenset(), 0, 1.0
        for detectors, flips, factor in itertools.compress(errors, chosen):
            events, outcome, odds = events ^ detectors, outcome ^ flips, odds * factor
        totals[events][outcome] += odds
        if number == happened % 2 ** len(errors):
            shot = events
    problem = problem_of(errors, np.isin(range(6), list(shot)))
    assert dict(zip(*outcome_weights(problem, 512))) == pytest.approx(dict(totals[shot]))
    for outcome, weight in zip(*outcome_weights(problem, 2)):
        assert weight <= totals[shot][outcome] * (1 + 1e-9)


def test_too_many_open_detectors_give_no_outcome():
    errors = [({detector}, 0, 0.1) for detector in range(64)] * 2
    assert len(outcome_weights(problem_of(errors, np.zeros(64, bool)), 8)[0]) == 0


def test_synthesis_takes_the_better_half_of_each_matching():
    """Each of two events has a likely boundary edge, and an unlikely detour. Each matching has one of the detours."""
    text = "error(.1) D0; error(.01) D0 D1; error(.01) D1; error(.1) D2; error(.01) D2 D3; error(.01) D3; detector D4"
    graph = MatchingGraph.of(Template.load(truth.model(text)), "best")
    names = np.array(graph.edges.targets())
    matchings = pack(np.array([np.isin(names, ["D0", "D2 D3", "D3"]), np.isin(names, ["D0 D1", "D1", "D2"])]))
    found = synthesize(matchings[None], errors_of(graph), 5)
    assert found.votes.tolist() == [[2, 0, 0, 0]]
    assert sorted(names[found.explanations[0]]) == ["D0", "D2"]


def test_the_ensemble_nearly_always_finds_the_likeliest_outcome():
    """By the exact trellis's own probabilities, it loses under a fifth of what correlated matching loses."""
    circuit = truth.generated("surface_code:rotated_memory_z", 3, 4, 0.01)
    shots, _ = sample(circuit, 3000)
    exact = demfit.Decoder(circuit, "best").decode_with_probabilities(shots)

    def loss(predicted):
        return (1 - 2 * exact.p_wrong)[(predicted != exact.flips)[:, 0]].sum()

    ensemble = Ensemble(MatchingGraph.of(Template.load(circuit), "best"))
    assert loss(unpack(predict(ensemble, pack(shots)), 1)) < loss(demfit.Decoder(circuit).decode(shots)) / 5
