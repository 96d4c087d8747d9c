"""Belief propagation against brute force on a tree, and against a plain twin where there are loops."""

import itertools
import math

import numpy as np
import pytest

from demfit.circuits.template import Template
from demfit.decoding.matching import MatchingGraph
from demfit.dem import signatures as sig
from demfit.lab.decoding.beliefs import PASSES, Beliefs
from demfit.lab.decoding.groups import GROUP
from tests import truth


def graph_and_odds(model):
    template = Template.load(model)
    p = template.table.mechanisms.p
    return MatchingGraph.of(template, "best"), p / (1 - p)


def test_beliefs_are_exact_on_a_tree():
    """Two chains, which one error joins. The tolerance is for float32 and the cap on each message."""
    graph, odds = graph_and_odds(
        truth.model(
            "error(0.1) D0 L0; error(0.05) D0 D1; error(0.2) D1; error(0.15) D2; error(0.02) D2 D3; error(0.3) D3;"
            "error(0.08) D0 D1 ^ D2 D3"
        )
    )
    assert len(graph.links) == 1
    events = np.array(list(itertools.product([0, 1], repeat=4)))
    found = Beliefs(graph).edge_odds(odds, events.T)

    happened = np.array(list(itertools.product([0, 1], repeat=len(odds))))
    likelihood = np.where(happened, odds, 1).prod(axis=1)
    flipped = happened @ sig.incidence(graph.parts, len(graph.edges)) % 2
    caused = flipped @ sig.incidence(graph.edges.detectors, 4) % 2
    for shot, edge in itertools.product(range(GROUP), range(len(graph.edges))):
        other_chain = [2, 3] if graph.edges.detectors[edge, 0] < 2 else [0, 1]
        for ours, seen in ((found.posterior, [0, 1, 2, 3]), (found.extrinsic, other_chain)):
            fits = (caused[:, seen] == events[shot, seen]).all(axis=1)
            off, on = np.bincount(flipped[fits, edge], likelihood[fits])
            assert ours[edge, shot] == pytest.approx(on / off, rel=2e-3)


def plain_beliefs(graph, odds, events):
    """The sum-product rule in log-likelihood ratios. Returns each edge's (extrinsic, posterior) odds."""
    edges = range(len(graph.edges))
    checks = {("edge", edge): [("edge", edge)] for edge in edges}
    for error, parts in enumerate(sig.to_tuples(graph.parts)):
        for edge in parts:
            checks["edge", edge].append(("error", error))
    for detector in range(len(events)):
        checks["detector", detector] = [("edge", edge) for edge in edges if detector in graph.edges.detectors[edge]]

    ratio = {("edge", edge): 0.0 for edge in edges}
    ratio |= {("error", error): -math.log(value) for error, value in enumerate(odds)}
    message = {(check, variable): 0.0 for check, variables in checks.items() for variable in variables}
    for _ in range(PASSES):
        for check, variables in checks.items():
            kind, index = check
            sign = -1 if kind == "detector" and events[index] else 1
            incoming = {variable: ratio[variable] - message[check, variable] for variable in variables}
            for variable in variables:
                others = math.prod(math.tanh(incoming[other] / 2) for other in variables if other != variable)
                message[check, variable] = 2 * math.atanh(sign * others)
                ratio[variable] = incoming[variable] + message[check, variable]
    extrinsic = [math.exp(-message[("edge", edge), ("edge", edge)]) for edge in edges]
    return extrinsic, [math.exp(-ratio["edge", edge]) for edge in edges]


def test_beliefs_agree_with_a_plain_twin_on_a_surface_code():
    """The tolerance is for float32 and the cap on each message, which the twin lacks."""
    circuit = truth.generated("surface_code:rotated_memory_z", 3, 2, 0.02)
    graph, odds = graph_and_odds(circuit)
    events = circuit.compile_detector_sampler(seed=0).sample(GROUP)
    found = Beliefs(graph).edge_odds(odds, events.T)
    for shot in range(GROUP):
        extrinsic, posterior = plain_beliefs(graph, odds, events[shot])
        assert found.extrinsic[:, shot] == pytest.approx(extrinsic, rel=0.01)
        assert found.posterior[:, shot] == pytest.approx(posterior, rel=0.01)
