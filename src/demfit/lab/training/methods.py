"""Which trainable decoder suits an experiment."""

from collections.abc import Sequence

import numpy as np

from demfit.circuits.template import Template
from demfit.decoding.matching import MatchingGraph
from demfit.lab.decoding.likelihood import affordable_trellis
from demfit.lab.training.best import TrainableBeliefs, TrainableExact
from demfit.lab.training.correlated import TrainableCorrelated
from demfit.lab.training.lattice import Lattice
from demfit.lab.training.trainable import Method, Trainable
from demfit.support.errors import InputError

METHODS = {
    "best": (Method.EXACT, Method.BELIEFS_THEN_TRELLIS, Method.BELIEFS_THEN_MATCHING),
    "correlated": (Method.TWO_MATCHINGS,),
}
"""For each decoder that can be trained, its methods from the most accurate."""


def trainable(method: Method, lattice: Lattice, start: Template, *, is_trained: bool = False) -> Trainable | None:
    """That method's decoder, or None if it needs a trellis and the experiment is too large for one.

    A longer experiment has a slightly costlier trellis. Once the method `is_trained`, that is no reason to drop it.
    """
    if method is Method.EXACT:
        trellis = affordable_trellis(start.table.mechanisms, start, at_any_cost=is_trained)
        return None if trellis is None else TrainableExact(lattice, start, trellis)
    if not start.splitter.complete:
        raise InputError(
            f"{start.source}: its hyperedges don't split into one edge for each stabilizer type, which this training "
            "needs. Decode with the fitted model instead."
        )
    graph = MatchingGraph.of(start, "best")
    if not graph.deciding.any():
        raise InputError(
            f"{start.source}: no error that a detector sees flips its observable, so nothing can be trained."
        )
    if method is Method.BELIEFS_THEN_MATCHING:
        return TrainableBeliefs(lattice, graph, None)
    trellis = affordable_trellis(graph.edges.take(np.flatnonzero(graph.deciding)), start, at_any_cost=is_trained)
    if method is Method.TWO_MATCHINGS:
        return TrainableCorrelated(lattice, graph, trellis)
    return None if trellis is None else TrainableBeliefs(lattice, graph, trellis)


def common_method(
    decoder: str, lattices: Sequence[Lattice], starts: Sequence[Template]
) -> tuple[Method, list[Trainable]]:
    """The most accurate method that suits all the experiments, and its decoder for each."""
    longest_first = sorted(range(len(starts)), key=lambda index: -starts[index].num_detectors)
    for method in METHODS[decoder]:
        found = {}
        for index in longest_first:
            candidate = trainable(method, lattices[index], starts[index])
            if candidate is None:
                break
            found[index] = candidate
        else:
            return method, [found[index] for index in range(len(starts))]
    raise AssertionError("The last method of each decoder needs no trellis.")
