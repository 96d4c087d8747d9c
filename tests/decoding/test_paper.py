"""The `paper` decoder against a literal reading of the paper."""

import math
from functools import cache

import numpy as np
import pytest
import stim

import demfit
from demfit.circuits.template import Template
from demfit.decoding.matching import MatchingGraph
from demfit.decoding.paper import PaperDecoder
from demfit.decoding.path_sums import connected_parts
from demfit.decoding.syndrome_graph import match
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


def z_edges(literal, shots, gamma, p_of):
    """The literal decoder with another rule for the updated probabilities."""
    for shot in shots:
        x_edges = literal.x.decode(shot, literal.p)
        yield literal.flip(literal.z.decode(shot, literal.p | p_of(sorted(x_edges), gamma)))


@pytest.mark.parametrize("combine", ["last", "product"])
def test_several_updates_of_an_edge_combine_as_asked(noisy, combine):
    dem, literal, _ = noisy
    shots = dem.compile_sampler(seed=1).sample(3000)[0]
    shots = shots[np.argsort(-shots.sum(axis=1))[:250]]

    def p_of(matched, gamma):
        p = {}
        for e in matched:
            for f, joint in literal.joint[e].items():
                before = p.get(f, literal.p[f]) if combine == "product" else literal.p[f]
                p[f] = min(before * (joint / literal.p[e] / literal.p[f]) ** gamma, 1)
        return p

    flips = demfit.Decoder(dem, "paper", gamma=0.7, combine=combine).decode(shots)[:, 0].tolist()
    assert flips == list(z_edges(literal, shots, 0.7, p_of))
    assert flips != demfit.Decoder(dem, "paper", gamma=0.7).decode(shots)[:, 0].tolist()


def literal_flips(dem, shots, gamma, joint_of):
    """The literal decoder, with `joint_of(signature, J)` in the place of each J. With None there is no update."""
    z_detectors = [detector for detector, point in dem.get_detector_coordinates().items() if point[2] % 1 == 0]
    literal = LiteralDecoder(dem, z_detectors)
    for e, row in literal.joint.items():
        changed = {f: joint_of(tuple(sorted(e + f)), joint) for f, joint in row.items()}
        literal.joint[e] = {f: joint for f, joint in changed.items() if joint is not None}
    return [literal.flip(literal.matched_edges(shot, gamma, False)) for shot in shots]


def test_a_negative_joint_estimate_is_raised_floored_or_skipped(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("sample", "--circuit", "surface17_116", "--rounds", 3, "--shots", 600, "--out", "run")
    cli("fit", "run", "--method", "formula", "--pool", "none", "--no-report", "--out", "fit")
    estimate = demfit.fit("run", method="formula", pool="none")
    is_negative = dict(zip(estimate.signatures, estimate.p_raw <= 0))
    shots = demfit.read_shots("run/detection_events.b8", 20)
    found = set()
    for negative, value in (("raise", lambda joint: joint), ("floor", lambda _: 1e-12), ("skip", lambda _: None)):
        flips = demfit.Decoder(estimate, "paper", gamma=0.9, negative=negative).decode(shots)[:, 0].tolist()
        rule = lambda s, joint, value=value: value(joint) if is_negative.get(s) else joint  # noqa: E731
        assert flips == literal_flips(estimate.to_dem(), shots, 0.9, rule)
        found.add(tuple(flips))
    assert len(found) == 3

    decode = ["decode", "run", "--gamma", 0.9, "--negative", "skip", "--out", "flips.01"]
    cli(*decode, "--dem", "fit/model.dem", "--decoder", "paper")
    assert demfit.read_shots("flips.01", 1)[:, 0].tolist() == flips
    assert "needs the estimates" in cli(*decode, "--decoder", "paper", code=2)
    assert "Only the 'paper' decoder" in cli(*decode, code=2)


def test_only_y_errors_cause_updates_if_that_is_asked_for():
    sample = demfit.Simulation("surface17_116", rounds=3).sample(600)
    circuit, shots = sample.experiment.circuit.without_noise(), sample.detectors
    dem = demfit.fit(sample, method="formula", pool="none").to_dem()
    everywhere = "TICK\nY_ERROR(0.01) " + " ".join(map(str, range(17)))
    of_y = truth.signatures(stim.Circuit(str(circuit.flattened()).replace("TICK", everywhere)))
    flips = demfit.Decoder(dem, "paper", gamma=1, correlate="y", circuit=circuit).decode(shots)[:, 0].tolist()
    assert flips == literal_flips(dem, shots, 1, lambda signature, joint: joint if signature in of_y else None)
    assert flips != demfit.Decoder(dem, "paper", gamma=1).decode(shots)[:, 0].tolist()
    with pytest.raises(demfit.InputError, match="needs the circuit"):
        demfit.Decoder(dem, "paper", correlate="y")


def least_weight(weight, boundary):
    @cache
    def lightest(events):
        if not events:
            return 0
        first, *rest = events
        paired = (weight[first, j] + lightest(tuple(k for k in rest if k != j)) for j in rest)
        return min([boundary[first] + lightest(tuple(rest)), *paired])

    return lightest(tuple(range(len(boundary))))


def test_the_matching_of_close_and_of_far_events_is_the_lightest():
    random = np.random.default_rng(0)
    for size in [*range(1, 9), 13, 13, 14] * 4:
        boundary = np.where(random.random(size) < 0.05, np.inf, random.uniform(1, 3, size))
        boundary[0] = 2.0
        weight = random.uniform(0, 5, (size, size))
        left, right = np.nonzero(np.triu(weight < boundary[:, None] + boundary, 1))
        partner = match(left, right, weight[left, right], boundary)
        found = sum(boundary[i] if j < 0 else weight[i, j] * (i < j) for i, j in enumerate(partner))

        assert found == pytest.approx(least_weight(weight, boundary), abs=1e-4)
