"""Connected sets, colourings and geometry, against plain references."""

import itertools

import networkx
import numpy as np
import pytest

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.dem.splitting import components, two_colouring
from tests import truth


def test_components_are_labelled_by_their_smallest_node():
    left, right = np.random.default_rng(0).integers(0, 40, (2, 25))
    graph = networkx.Graph(zip(left.tolist(), right.tolist()))
    graph.add_nodes_from(range(40))
    expected = [min(networkx.node_connected_component(graph, node)) for node in range(40)]
    assert components(40, left, right).tolist() == expected


@pytest.mark.parametrize("seed", range(5))
def test_the_colouring_of_eight_nodes_is_the_cheapest_of_all(seed):
    random = np.random.default_rng(seed)
    terms = [random.permutation(8)[: random.integers(2, 5)] for _ in range(20)]
    costs = random.random(20)

    def total(colours):
        broken = []
        for term in terms:
            counts = np.bincount(np.asarray(colours)[term], minlength=2)
            broken.append(counts.max() == 1 if len(term) == 2 else counts.max() > 2)
        return costs[broken].sum()

    found = two_colouring(8, sig.from_tuples(terms), costs)
    assert total(found) == pytest.approx(min(map(total, itertools.product([0, 1], repeat=8))))


def test_shifts_in_time_have_one_shape_and_the_ends_are_not_bulk():
    """Two sites, measured every 2.5 units of time. Detector 2 * cycle + x is at site x."""
    geometry = Geometry.from_coordinates({2 * cycle + x: [x, 2.5 * cycle] for cycle in range(4) for x in range(2)})
    assert geometry.cycle.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    rows = sig.from_tuples([(0, 3), (2, 5), (4, 7), (3, 4), (2, 3)])
    assert sig.group(geometry.shapes(rows)).number.tolist() == [0, 0, 0, 1, 2]
    assert geometry.in_bulk(rows).tolist() == [False, True, False, True, True]


def test_a_final_detector_in_googles_coordinates_joins_its_stabilizer():
    coordinates = {0: [1, 1, 0], 1: [1, 1, 1, 1, 1, 0], 2: [0, 1, 2, 2, 1, 2, 1, 1, 1]}
    assert Geometry.from_coordinates(coordinates).site.tolist() == [0, 0, 0]


def test_a_split_keeps_the_observables():
    """The likeliest edge on D0 and D1 flips nothing, so the product needs the other one."""
    dem = truth.model("error(0.1) D0 D1; error(0.01) D0 D1 L0; error(0.1) D2 D3; error(0.01) D0 D1 D2 D3 L0")
    splitter = Template.load(dem).splitter
    assert sorted(splitter.edges.take(splitter.parts[3]).targets()) == ["D0 D1 L0", "D2 D3"]
