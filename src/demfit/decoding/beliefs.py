"""Belief propagation that passes what each stabilizer type knows to the other.

The variables are the edges and the errors. An edge is the parity of its errors, and a detector the
parity of its edges. This graph has far fewer short loops than the one of errors and detectors.
"""

import numpy as np

from demfit.decoding.graph import MatchingGraph
from demfit.decoding.trellis import GROUP
from demfit.support.arrays import Floats, Ints
from demfit.support.kernels import kernel

_PASSES = 8


@kernel
def _propagate(bounds: Ints, variable: Ints, sign: Floats, odds: Floats, message: Floats, passes: int) -> None:
    """Sum-product on parity checks, one check after another. All values are odds, GROUP to a row."""
    one, limit = np.float32(1), np.float32(1 - 1e-6)
    size = np.max(np.diff(bounds)) * GROUP
    incoming, bias, others, product = np.empty((4, size), np.float32)
    for _ in range(passes):
        for check in range(len(bounds) - 1):
            first, count = bounds[check], bounds[check + 1] - bounds[check]
            sent = message[first * GROUP :]
            for k in range(count):
                row, target = odds[variable[first + k]], incoming[k * GROUP :]
                for lane in range(GROUP):
                    target[lane] = row[lane]
            for i in range(count * GROUP):
                incoming[i] /= sent[i]
                bias[i] = (one - incoming[i]) / (one + incoming[i])
            for lane in range(GROUP):
                others[lane], product[(count - 1) * GROUP + lane] = sign[check, lane] * limit, one
            for i in range((count - 1) * GROUP):
                others[np.uint64(i + GROUP)] = others[i] * bias[i]
            for i in range((count - 1) * GROUP - 1, -1, -1):
                j = np.uint64(i + GROUP)
                product[np.uint64(i)] = product[j] * bias[j]
            for i in range(count * GROUP):
                total = others[i] * product[i]
                sent[i] = (one - total) / (one + total)
                incoming[i] *= sent[i]
            for k in range(count):
                row, source = odds[variable[first + k]], incoming[k * GROUP :]
                for lane in range(GROUP):
                    row[lane] = source[lane]


class Beliefs:
    def __init__(self, graph: MatchingGraph) -> None:
        edges, (error, column) = len(graph.edges), np.nonzero(graph.parts >= 0)
        edge, end = np.nonzero(graph.edges.detectors >= 0)
        # Checks: the edges, then the detectors. Variables: the edges, then the errors.
        check = np.r_[np.arange(edges), graph.parts[error, column], edges + graph.edges.detectors[edge, end]]
        order = np.argsort(check, kind="stable")
        checks, starts = np.unique(check[order], return_index=True)
        self._bounds, self._variable = np.r_[starts, len(check)], np.r_[np.arange(edges), edges + error, edge][order]
        self._edges, self._detectors = edges, checks[edges:] - edges

    def edge_odds(self, error_odds: Floats, events: Floats) -> tuple[Floats, Floats]:
        """Each edge's odds: (given the detectors of all other edges, given all detectors).

        The first kind is the prior for an exact decoding of the edge's own graph.
        """
        odds = np.r_[np.ones((self._edges, GROUP)), error_odds].astype(np.float32)
        sign = np.r_[np.ones((self._edges, GROUP)), 1 - 2 * events[self._detectors]].astype(np.float32)
        message = np.ones((len(self._variable), GROUP), np.float32)
        _propagate(self._bounds, self._variable, sign, odds, message.reshape(-1), _PASSES)
        return message[self._bounds[: self._edges]], odds[: self._edges]
