import math
from collections import defaultdict
from functools import cache

import numpy as np
import pymatching
import pytest

import demfit
from tests import truth


def edge_statistics(dem):
    """From a split model: each edge's P and observables, and J for each ordered pair of edges."""
    marginal, joint, flips = defaultdict(float), defaultdict(lambda: defaultdict(float)), {}
    for error in (line for line in dem if line.type == "error"):
        p, edges = error.args_copy()[0], []
        for group in error.target_groups():
            edges.append(tuple(t.val for t in group if t.is_relative_detector_id()))
            flips.setdefault(edges[-1], {t.val for t in group if t.is_logical_observable_id()})
        for e in edges:
            marginal[e] += p - 2 * p * marginal[e]
            for f in set(edges) - {e}:
                joint[e][f] += p - 2 * p * joint[e][f]
    return marginal, joint, flips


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


def plain_paper_matching(probabilities, flips, nodes, fired):
    """The best matching of all, by path sums from a power series. Returns the logical flip."""
    at = {node: i for i, node in enumerate(nodes)}
    same, flipping = np.zeros((2, len(nodes) + 1, len(nodes) + 1))
    for edge, p in probabilities.items():
        if edge[0] in at:
            matrix = flipping if flips[edge] else same
            matrix[at[edge[0]], at[edge[1]] if len(edge) == 2 else -1] = p
            if len(edge) == 2:
                matrix[at[edge[1]], at[edge[0]]] = p
    step = np.block([[same, flipping], [flipping, same]])
    sums = sum(np.linalg.matrix_power(step, n) for n in range(1, 30))[: len(same)].reshape(len(same), 2, -1)

    @cache
    def best(left):
        if not left:
            return 1.0, 0
        options = []
        for other in (-1, *left[1:]):
            weight, flip = best(tuple(node for node in left[1:] if node != other))
            options.append((weight * sums[left[0], :, other].max(), flip ^ sums[left[0], :, other].argmax()))
        return max(options)

    return best(tuple(at[node] for node in fired if node in at))[1]


def test_the_paper_decoder_is_the_best_path_sum_matching(small):
    dem, shots = small
    marginal, _, flips = edge_statistics(dem)
    nodes = [d for d, point in dem.get_detector_coordinates().items() if point[2] % 1 == 0]
    expected = [plain_paper_matching(marginal, flips, nodes, np.flatnonzero(shot)) for shot in shots[:300]]
    assert demfit.Decoder(dem, "paper", gamma=0).decode(shots[:300])[:, 0].tolist() == expected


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


@pytest.mark.parametrize("iterate", [False, True])
def test_the_paper_decoder_is_near_the_fast_one(small, iterate):
    dem, shots = small
    paper = demfit.Decoder(dem, "paper", gamma=0.5, iterate=iterate).decode(shots)
    assert np.mean(paper != demfit.Decoder(dem, gamma=0.5).decode(shots)) < 0.03


def test_a_diverging_path_sum_is_named():
    star = truth.model(";".join(f"error(0.4) D0 D{k}; error(0.1) D{k} L0" for k in range(1, 9)))
    with pytest.raises(demfit.InputError, match=r"diverges.*1\.131"):
        demfit.Decoder(star, "paper")


def test_a_fitted_model_beats_stims_own_split(surface17):
    """The gain is about 9%, and its standard error here 0.6%."""
    model = demfit.fit(surface17.circuit, surface17.sample(200_000).detectors).to_dem()
    fresh = surface17.sample(40_000, seed=1)
    true_model = surface17.circuit.detector_error_model(decompose_errors=True)
    peer = pymatching.Matching.from_detector_error_model(true_model, enable_correlations=True)
    baseline = peer.decode_batch(fresh.detectors, enable_correlations=True)
    score = demfit.paired_score(demfit.Decoder(model).decode(fresh.detectors), baseline, fresh.observables)
    assert score.errors < 0.95 * score.baseline_errors
