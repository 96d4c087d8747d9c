"""The matching graph and the syndrome graph of one shot: fig:2."""

import networkx
import numpy as np

import demfit
from experiments.study import Study, Tables, rows_of

PARTS = ("all",)
_EVENTS = 5


def run(study: Study, part: str) -> Tables:
    data = study.device("+", 8)
    model = demfit.fit(data.circuit, data.detectors, method="formula").to_dem()
    points = data.circuit.get_detector_coordinates()
    first = model.shortest_graphlike_error()[0].targets_copy()[0].val
    edges = demfit.matching_graphs(model, np.zeros(len(points), bool))[0]
    graph = networkx.Graph(edge for edge in zip(edges["first"], edges["second"]) if min(edge) >= 0)
    x_type = sorted(networkx.node_connected_component(graph, first))  # The type that carries the observable.
    shot = data.detectors[np.abs(data.detectors[:, x_type].sum(axis=1) - _EVENTS).argmin()]
    graphs = dict(zip(("matching_graph", "syndrome_graph"), demfit.matching_graphs(model, shot)))
    tables = {name: [row for row in rows_of(graph) if row["first"] in x_type] for name, graph in graphs.items()}
    # The X stabilizers form a chain from north to south.
    chain = sorted({(points[d][1], points[d][0]) for d in x_type})
    tables["nodes"] = [
        {
            "detector": d,
            "position": chain.index((points[d][1], points[d][0])),
            "cycle": points[d][2],
            "fired": bool(shot[d]),
            **data.labels,
        }
        for d in x_type
    ]
    return tables
