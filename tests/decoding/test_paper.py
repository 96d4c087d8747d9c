"""The `paper` decoder against a literal reading of the paper."""

import math

import numpy as np
import pytest
import stim

import demfit
from demfit.circuits.template import Template
from demfit.decoding.matching import MatchingGraph
from demfit.decoding.paper import PaperDecoder, connected_parts
from demfit.dem import signatures as sig
from tests import truth
from tests.decoding.literal_paper import LiteralDecoder


@pytest.fixture(scope="module")
def noisy():
    """(A model, its literal decoder, shots). A random factor on each error rules out ties."""
    circuit = demfit.Simulation(rounds=3).circuit
    random = np.random.default_rng(0)
    dem = stim.DetectorErrorModel()
    for line in demfit.fit_exact(circuit, circuit).to_dem():
        if line.type == "error":
            dem.append("error", line.args_copy()[0] * random.uniform(1, 2), line.targets_copy())
        else:
            dem.append(line)
    z_detectors = [detector for detector, point in dem.get_detector_coordinates().items() if point[2] % 1 == 0]
    return dem, LiteralDecoder(dem, z_detectors), dem.compile_sampler(seed=0).sample(300)[0]


def test_every_shot_is_matched_as_the_paper_says(noisy):
    dem, literal, shots = noisy
    graph = MatchingGraph.of(Template.load(dem), "paper")
    edges = sig.to_tuples(graph.edges.detectors)
    predictions = set()
    settings = [(0, False), (0.09, False), (0.6, False), (0.6, True)]
    for gamma, iterate in settings:
        expected = [literal.matched_edges(shot, gamma, iterate) for shot in shots]
        matched = PaperDecoder(graph, gamma, iterate).matched_edges(shots)
        assert [{edges[edge] for edge in np.flatnonzero(row)} for row in matched] == expected
        flips = demfit.Decoder(dem, "paper", gamma=gamma, iterate=iterate).decode(shots)[:, 0].tolist()
        assert flips == [literal.flip(matching) for matching in expected]
        predictions.add(tuple(flips))
    assert len(predictions) == len(settings)  # So no setting can pass for another.


def test_one_shots_graphs_have_the_papers_weights_and_matching(noisy):
    dem, literal, shots = noisy
    shot = shots[shots.sum(axis=1).argmax()]
    edges, pairs = demfit.matching_graphs(dem, shot)
    ends = [tuple(node for node in pair if node >= 0) for pair in zip(edges["first"], edges["second"])]
    assert dict(zip(ends, edges["p"])) == pytest.approx(literal.p)
    matched = []
    for first, second, weight, is_matched in zip(*pairs.values()):
        between = (literal.z if first in literal.z.detectors else literal.x).weights(literal.p)
        partners = [second] if second >= 0 else ["east", "west"]
        assert any(math.isclose(weight, between(first, partner)) for partner in partners)
        if is_matched:
            matched += [node for node in (first, second) if node >= 0]
    assert sorted(matched) == np.flatnonzero(shot).tolist()


def test_a_shot_whose_updated_path_sum_diverges_gets_no_update():
    """D0, D4 and D5 make the three edges of a triangle nearly certain, and the spectral radius nearly 2."""
    dem = truth.model(
        "error(0.01) D0 ^ D1 D2; error(0.01) D4 ^ D2 D3; error(0.01) D5 ^ D1 D3;"
        "error(0.1) D1 L0; error(0.001) D2; error(0.0001) D0; error(0.0001) D4; error(0.0001) D5"
    )
    shot = [[1, 1, 0, 0, 1, 1]]
    with pytest.warns(demfit.DemfitWarning, match="diverges in some shots"):
        assert demfit.Decoder(dem, "paper", gamma=1).decode(shot).tolist() == [[True]]


@pytest.mark.parametrize(("gamma", "flipped"), [(0, False), (0.2, False), (0.3, True), (1, True)])
def test_the_papers_update_by_hand(gamma, flipped):
    """D1 makes D0's flipping edge 0.02^(1-gamma) 0.5^gamma, which passes the other path's 0.0441 at 0.246."""
    dem = truth.model(
        "error(0.01) D0 L0; error(0.01) D1; error(0.01) D0 L0 ^ D1; "
        "error(0.21) D0 D2; error(0.21) D2; error(0.001) D1 D3; error(0.0001) D0 D2 ^ D1 D3"
    )
    assert demfit.Decoder(dem, "paper", gamma=gamma).decode([[1, 1, 0, 0], [1, 0, 0, 0]]).tolist() == [
        [flipped],
        [False],
    ]


def test_a_diverging_path_sum_is_named():
    star = truth.model(";".join(f"error(0.4) D0 D{k}; error(0.1) D{k} L0" for k in range(1, 9)))
    with pytest.raises(demfit.InputError, match=r"diverges.*1\.131"):
        demfit.Decoder(star, "paper")


def test_diverging_shots_are_matched_with_the_models_own_path_sums(noisy):
    dem, _, shots = noisy
    for part in connected_parts(MatchingGraph.of(Template.load(dem), "paper")):
        plain = part.pair_up(shots)
        diverging = part.pair_up(shots, np.full((len(shots), len(part.edges)), 0.9))
        assert diverging.diverged and not plain.diverged
        np.testing.assert_array_equal(diverging.partner, plain.partner)
