"""Belief propagation that passes what each stabilizer type knows to the other.

The variables are the edges and the errors, and there are two kinds of parity check:

    an edge XOR all the errors that flip it = 0,
    the XOR of a detector's edges = its event.

This graph has far fewer short loops than the one of errors and detectors.

All values are odds, P(1) / P(0). A variable's belief is its prior times the messages from its checks. The
prior of an error is p / (1 - p), and that of an edge is 1. The sum-product rule updates a check c of parity s:

    incoming(v) = belief(v) / message(c, v)                  what v knows without c
    bias(v)     = (1 - incoming(v)) / (1 + incoming(v))      that is P(0) - P(1)
    t(v)        = (-1)^s * the product of bias(u) over c's other variables u
    message(c, v) = (1 - t(v)) / (1 + t(v))
    belief(v)     = incoming(v) * message(c, v)

A pass updates the edges' checks and then the detectors', one after another. The result is exact on a tree.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from demfit.decoding.matching import MatchingGraph
from demfit.lab.decoding.groups import GROUP
from demfit.support.arrays import Floats, Ints
from demfit.support.kernels import kernel

# --- How the result of belief propagation depends on each error's prior, by undoing its updates in reverse order.
#
# Take any function F of the edges' final messages, and write d(x) = dF / d ln x. With the names of beliefs.py,
# one update of a check c is undone by
#
#     d(t(v))        = -2 (d(message(c, v)) + d(belief(v))) / (1 - t(v)^2)      here d is by t itself, not ln t
#     d(bias(u))     = the sum over v other than u of d(t(v)) * t(v) / bias(u)   also by the bias itself
#     d(incoming(u)) = d(belief(u)) - d(bias(u)) (1 - bias(u)^2) / 2
#
# after which d(belief(u)) = d(incoming(u)) and d(message(c, u)) = -d(incoming(u)). A bias may be zero, so the
# second line is built from running products, without dividing.


@kernel
def undo_pass(bounds: Ints, variable: Ints, sign: Floats, biases: Floats, d_belief: Floats, d_message: Floats) -> None:
    """The module's rule for one pass over all checks, for GROUP shots at once.

    Args:
        bounds, variable, sign: As the pass had them. The sign includes any constant factor on t.
        biases: Entry connection * GROUP + shot, as the pass recorded them.
        d_belief: Shape (variables, GROUP). Is updated.
        d_message: Entry connection * GROUP + shot. Is updated.
    """
    one = np.float32(1)
    half = np.float32(0.5)
    room = np.max(np.diff(bounds)) * GROUP
    d_own = np.empty(room, np.float32)
    d_t = np.empty(room, np.float32)
    before = np.empty(room, np.float32)  # The sign times the biases of the variables before k.
    after = np.empty(room, np.float32)
    from_before = np.empty(room, np.float32)  # The sum over v before k, without the biases after k.
    from_after = np.empty(room, np.float32)

    for check in range(len(bounds) - 2, -1, -1):
        first = bounds[check]
        degree = bounds[check + 1] - first
        last = (degree - 1) * GROUP
        bias = biases[first * GROUP :]
        d_sent = d_message[first * GROUP :]
        for k in range(degree):
            source = d_belief[variable[first + k]]
            target = d_own[k * GROUP :]
            for shot in range(GROUP):
                target[shot] = source[shot]

        # Unsigned indices spare numba's test for a negative one, which would stop the vectorizer.
        for shot in range(GROUP):
            before[shot] = sign[check, shot]
            after[last + shot] = one
            from_before[shot] = 0
            from_after[last + shot] = 0
        for i in range(last):
            before[np.uint64(i + GROUP)] = before[i] * bias[i]
        for i in range(last - 1, -1, -1):
            following = np.uint64(i + GROUP)
            after[np.uint64(i)] = after[following] * bias[following]
        for i in range(degree * GROUP):
            t = before[i] * after[i]
            d_t[i] = -(d_sent[i] + d_own[i]) / (half * (one - t) * (one + t))
        for i in range(last):
            from_before[np.uint64(i + GROUP)] = from_before[i] * bias[i] + d_t[i] * before[i]
        for i in range(last - 1, -1, -1):
            following = np.uint64(i + GROUP)
            from_after[np.uint64(i)] = from_after[following] * bias[following] + d_t[following] * after[following]

        for i in range(degree * GROUP):
            d_bias = from_before[i] * after[i] + from_after[i] * before[i]
            d_own[i] -= d_bias * half * (one - bias[i]) * (one + bias[i])
            d_sent[i] = -d_own[i]
        for k in range(degree):
            source = d_own[k * GROUP :]
            target = d_belief[variable[first + k]]
            for shot in range(GROUP):
                target[shot] = source[shot]


# --- Belief propagation that passes what each stabilizer type knows to the other.


PASSES = 8
PRIOR_ODDS = (1e-12, 0.9996)  # Inside these, belief propagation is stable in float32.
_LARGEST_BIAS = 1 - 1e-6  # A factor on each t, which keeps every message finite and above zero in float32.


@kernel
def _propagate(bounds: Ints, variable: Ints, sign: Floats, belief: Floats, message: Floats, biases: Floats) -> None:
    """One pass of the module's rule, for GROUP shots at once.

    Args:
        bounds: Check c has the connections from bounds[c] to before bounds[c + 1].
        variable: Shape (connections,), the variable of each.
        sign: Shape (checks, GROUP), (-1)^s times the largest bias.
        belief: Shape (variables, GROUP). Starts as the priors, and is updated.
        message: Entry connection * GROUP + shot. Starts as 1, and is updated.
        biases: Laid out like `message`. Gets each bias, for the gradient.
    """
    one = np.float32(1)
    # In these, entry k * GROUP + shot is for the check's k-th variable.
    room = np.max(np.diff(bounds)) * GROUP
    incoming = np.empty(room, np.float32)
    before = np.empty(room, np.float32)  # The sign times the biases of the variables before k.
    after = np.empty(room, np.float32)  # The product of the biases of those after k.

    for check in range(len(bounds) - 1):
        first = bounds[check]
        degree = bounds[check + 1] - first
        last = (degree - 1) * GROUP
        sent = message[first * GROUP :]
        bias = biases[first * GROUP :]

        for k in range(degree):
            source = belief[variable[first + k]]
            target = incoming[k * GROUP :]
            for shot in range(GROUP):
                target[shot] = source[shot]
        for i in range(degree * GROUP):
            incoming[i] /= sent[i]
            bias[i] = (one - incoming[i]) / (one + incoming[i])

        # Unsigned indices spare numba's test for a negative one, which would stop the vectorizer.
        for shot in range(GROUP):
            before[shot] = sign[check, shot]
            after[last + shot] = one
        for i in range(last):
            before[np.uint64(i + GROUP)] = before[i] * bias[i]
        for i in range(last - 1, -1, -1):
            following = np.uint64(i + GROUP)
            after[np.uint64(i)] = after[following] * bias[following]

        for i in range(degree * GROUP):
            t = before[i] * after[i]
            sent[i] = (one - t) / (one + t)
            incoming[i] *= sent[i]
        for k in range(degree):
            source = incoming[k * GROUP :]
            target = belief[variable[first + k]]
            for shot in range(GROUP):
                target[shot] = source[shot]


class EdgeOdds(NamedTuple):
    """What belief propagation finds for each edge. Both have shape (edges, GROUP).

    Attributes:
        extrinsic: The message from the edge's errors, which leaves out what its own detectors tell it.
            It is the prior for an exact decoding of the edge's own graph, which adds that back.
        posterior: The odds given all detectors.
    """

    extrinsic: Floats
    posterior: Floats


class Trace(NamedTuple):
    """A run of belief propagation: the result after each pass, and what its gradient needs."""

    passes: list[EdgeOdds]
    sign: Floats
    biases: Floats
    num_errors: int


class Beliefs:
    """The parity checks of a matching graph."""

    def __init__(self, graph: MatchingGraph) -> None:
        # The variables are numbered edges first and then errors; the checks, edges first and then detectors.
        num_edges = len(graph.edges)
        edges = np.arange(num_edges)
        error, part = np.nonzero(graph.parts >= 0)
        edge, end = np.nonzero(graph.edges.detectors >= 0)
        connections = [
            (edges, edges),  # An edge's check has the edge itself, as its first variable,
            (graph.parts[error, part], num_edges + error),  # and the errors that flip it.
            (num_edges + graph.edges.detectors[edge, end], edge),  # A detector's check has its edges.
        ]
        check, variable = np.concatenate(connections, axis=1)
        by_check = np.argsort(check, kind="stable")
        checks, starts = np.unique(check[by_check], return_index=True)

        self._num_edges = num_edges
        self._bounds = np.append(starts, len(check))
        self._variable = variable[by_check]
        self._detectors = checks[num_edges:] - num_edges  # A detector without edges has no check.

    def _start(self, error_odds: Floats, events: Floats) -> tuple[Floats, Floats, Floats]:
        """The signs, beliefs and messages before the first pass."""
        belief = np.ones((self._num_edges + len(error_odds), GROUP), np.float32)
        belief[self._num_edges :] = np.clip(error_odds, *PRIOR_ODDS).reshape(len(error_odds), -1)
        sign = np.ones((self._num_edges + len(self._detectors), GROUP), np.float32)
        sign[self._num_edges :] = 1 - 2 * events[self._detectors]
        message = np.ones((len(self._variable), GROUP), np.float32)
        return sign * np.float32(_LARGEST_BIAS), belief, message

    def _edge_odds(self, belief: Floats, message: Floats) -> EdgeOdds:
        return EdgeOdds(extrinsic=message[self._bounds[: self._num_edges]], posterior=belief[: self._num_edges].copy())

    def edge_odds(self, error_odds: Floats, events: Floats) -> EdgeOdds:
        """Runs PASSES passes.

        Args:
            error_odds: Shape (errors,), the prior odds of the template's mechanisms, or (errors, GROUP).
            events: Shape (detectors, GROUP), 0 or 1.
        """
        sign, belief, message = self._start(error_odds, events)
        biases = np.empty(message.size, np.float32)
        for _ in range(PASSES):
            _propagate(self._bounds, self._variable, sign, belief, message.reshape(-1), biases)
        return self._edge_odds(belief, message)

    def traced(self, error_odds: Floats, events: Floats) -> Trace:
        """As `edge_odds`, and keeps what each pass found."""
        sign, belief, message = self._start(error_odds, events)
        biases = np.empty((PASSES, message.size), np.float32)
        passes = []
        for recorded in biases:
            _propagate(self._bounds, self._variable, sign, belief, message.reshape(-1), recorded)
            passes.append(self._edge_odds(belief, message))
        return Trace(passes, sign, biases, len(error_odds))

    def slopes(self, trace: Trace, edges: Ints, by_pass: Mapping[int, EdgeOdds]) -> Floats:
        """Shape (errors, GROUP): dF / d ln(prior odds), given dF / d ln(odds) of some `edges` in some passes."""
        d_belief = np.zeros((self._num_edges + trace.num_errors, GROUP), np.float32)
        d_message = np.zeros((len(self._variable), GROUP), np.float32)
        for number in reversed(range(PASSES)):
            if number in by_pass:
                d_message[self._bounds[edges]] += by_pass[number].extrinsic
                d_belief[edges] += by_pass[number].posterior
            undo_pass(self._bounds, self._variable, trace.sign, trace.biases[number], d_belief, d_message.reshape(-1))
        return d_belief[self._num_edges :]
