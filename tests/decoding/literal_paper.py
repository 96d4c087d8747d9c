"""The decoder of Remm et al., one shot at a time and as the paper words it. It shares no code with demfit."""

import math
from collections import defaultdict
from functools import cache

import networkx
import numpy as np


def edge_statistics(dem):
    """From a split model: each edge's P and observables, and J for each ordered pair of edges."""
    marginal = defaultdict(float)
    joint = defaultdict(lambda: defaultdict(float))
    flips = {}
    for error in (line for line in dem if line.type == "error"):
        p = error.args_copy()[0]
        edges = []
        for group in error.target_groups():
            edges.append(tuple(t.val for t in group if t.is_relative_detector_id()))
            flips.setdefault(edges[-1], {t.val for t in group if t.is_logical_observable_id()})
        for e in edges:
            marginal[e] += p - 2 * p * marginal[e]
            for f in set(edges) - {e}:
                joint[e][f] += p - 2 * p * joint[e][f]
    return marginal, joint, flips


class AuxiliaryQubitGraph:
    """The edges of one stabilizer type. Its boundaries are "east" and "west"."""

    def __init__(self, detectors, p, flips):
        self.detectors = sorted(detectors)
        self.edges = [edge for edge in p if edge[0] in detectors]
        bulk = networkx.Graph(edge for edge in self.edges if len(edge) == 2)
        self.arrows = networkx.DiGraph()  # None leaves a boundary.
        for edge in self.edges:
            arrows = [edge, edge[::-1]]
            if len(edge) == 1:  # A path from east to west flips the observable.
                path = networkx.shortest_path(bulk, self.detectors[0], edge[0])
                crossed = [edge, *(tuple(sorted(step)) for step in networkx.utils.pairwise(path))]
                arrows = [(edge[0], "west" if sum(len(flips[step]) for step in crossed) % 2 else "east")]
            self.arrows.add_edges_from(arrows, edge=edge, weight=-math.log(p[edge]))
        self.likeliest_path = dict(networkx.all_pairs_dijkstra_path(self.arrows))

    def weights(self, p):
        """eq:weight-calculation-bulk, with A as in eq:adjacency-matrix."""
        nodes = [*self.detectors, "east", "west"]
        at = {node: index for index, node in enumerate(nodes)}
        a = np.zeros((len(nodes), len(nodes)))
        for start, end, edge in self.arrows.edges(data="edge"):
            a[at[start], at[end]] = p[edge]
        assert np.abs(np.linalg.eigvals(a)).max() < 1
        one = np.eye(len(nodes))
        sums = np.linalg.inv(one - a) - one
        return lambda start, end: -math.log(sums[at[start], at[end]]) if end in self.arrows else math.inf

    def decode(self, shot, p):
        """The edges of the likeliest errors behind the lightest of all perfect matchings."""
        weight = self.weights(p)

        @cache
        def lightest(events):
            if not events:
                return 0.0, ()
            options = []
            for partner in ("east", "west", *events[1:]):
                total, pairs = lightest(tuple(event for event in events[1:] if event != partner))
                options.append((total + weight(events[0], partner), ((events[0], partner), *pairs)))
            return min(options, key=lambda option: option[0])

        matched = set()
        for start, end in lightest(tuple(detector for detector in self.detectors if shot[detector]))[1]:
            for step in networkx.utils.pairwise(self.likeliest_path[start][end]):
                matched ^= {self.arrows.edges[step]["edge"]}
        return matched


class LiteralDecoder:
    """For a memory in the Z basis, whose Z-type detectors are given."""

    def __init__(self, dem, z_detectors):
        self.p, self.joint, self.flips = edge_statistics(dem)
        self.z = AuxiliaryQubitGraph(set(z_detectors), self.p, self.flips)
        self.x = AuxiliaryQubitGraph(set(range(dem.num_detectors)) - set(z_detectors), self.p, self.flips)

    def updated(self, matched, gamma):
        """w' = -(1 - gamma) ln p - gamma ln p(f | e), with eq:update_example for p(f | e)."""
        weights = defaultdict(list)
        for e in matched:
            for f, together in self.joint[e].items():
                weights[f].append(-(1 - gamma) * math.log(self.p[f]) - gamma * math.log(together / self.p[e]))
        return self.p | {f: math.exp(-min(options)) for f, options in weights.items()}

    def matched_edges(self, shot, gamma, iterate):
        x_edges = self.x.decode(shot, self.p)
        if not iterate:
            return x_edges | self.z.decode(shot, self.updated(x_edges, gamma))
        z_edges = self.z.decode(shot, self.p)
        for _ in range(10):
            before = x_edges | z_edges
            z_edges = self.z.decode(shot, self.updated(x_edges, gamma))
            x_edges = self.x.decode(shot, self.updated(z_edges, gamma))
            if x_edges | z_edges == before:
                break
        return x_edges | z_edges

    def flip(self, edges):
        return sum(len(self.flips[edge]) for edge in edges) % 2 == 1
