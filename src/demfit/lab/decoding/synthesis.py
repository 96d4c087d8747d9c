"""Combining several explanations of a shot into a likelier one (Jones, arXiv:2408.12135).

An explanation is a set of errors that gives the shot's events. Its cost is the sum of ln((1 - p) / p) over them.
Two explanations A and B differ by *cycles*: the connected parts of A xor B, none of which flips a detector.
So A may take any cycle from B by itself, which changes its cost by

    change = cost(the cycle's errors in B) - cost(the cycle's errors in A).

A takes every cycle that lowers its cost and flips no observable. One explanation is kept for each logical outcome.
"""

from typing import NamedTuple

import numpy as np

from demfit.decoding.matching import MatchingGraph
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.support.arrays import Floats, Ints, Keys, Packed
from demfit.support.kernels import inner_kernel, kernel

OUTCOMES = 4
"""The most logical outcomes that are kept for a shot. A new one takes the place of the costliest, if it is cheaper."""

_LONE_EDGE_SHARE = 0.01  # An edge that never happens alone counts as if this share of its probability did.


class ErrorArrays(NamedTuple):
    """The errors that explanations are made of: each edge alone, and then each link, which is two edges together.

    Attributes:
        cost: Shape (errors,).
        edges: Shape (errors, 2). The second of a lone edge is -1.
        detectors: Shape (errors, 4), padded with -1 anywhere.
        outcome: Shape (errors,), a key of the observables that each flips. Keys combine by xor.
        links_from: The links whose first edge is e are the errors from links_from[e] to before links_from[e + 1].
    """

    cost: Floats
    edges: Ints
    detectors: Ints
    outcome: Keys
    links_from: Ints


def errors_of(graph: MatchingGraph) -> ErrorArrays:
    num_edges = len(graph.edges)
    is_single = sig.weights(graph.parts) == 1
    alone = np.zeros(num_edges)
    np.add.at(alone, graph.parts[is_single, 0], graph.template.table.mechanisms.p[is_single])
    alone = np.clip(alone, _LONE_EDGE_SHARE * graph.edges.p, graph.edges.p)

    order = np.argsort(graph.links[:, 0], kind="stable")
    p = np.concatenate([alone, graph.joint[order]])
    edges: Rows = sig.stack(np.arange(num_edges)[:, None], graph.links[order])
    ends = sig.stack(graph.edges.detectors, np.full((1, 2), -1))  # Edge -1 has no ends,
    flips = np.append(sig.keys(graph.edges.observables), np.uint64(0))  # and flips nothing.
    return ErrorArrays(
        cost=np.log((1 - p) / p),
        edges=edges.astype(np.int64),
        detectors=ends[edges].reshape(len(p), 4).astype(np.int64),
        outcome=flips[edges[:, 0]] ^ flips[edges[:, 1]],
        links_from=num_edges + np.searchsorted(graph.links[order, 0], np.arange(num_edges + 1)),
    )


@inner_kernel
def _as_errors(matched: Packed, errors: ErrorArrays) -> Ints:
    """A cheap set of errors that flips the `matched` edges, in order: links join them, the greatest saving first."""
    edges = []
    for byte in range(len(matched)):
        if matched[byte]:
            for bit in range(8):
                if matched[byte] >> bit & 1:
                    edges.append(8 * byte + bit)
    links = []
    for first in edges:
        for link in range(errors.links_from[first], errors.links_from[first + 1]):
            second = errors.edges[link, 1]
            if matched[second >> 3] >> (second & 7) & 1:
                extra_cost = errors.cost[link] - errors.cost[first] - errors.cost[second]
                if extra_cost < 0:
                    links.append((extra_cost, link))
    links.sort()

    is_free = np.zeros(len(errors.links_from), np.bool_)
    for edge in edges:
        is_free[edge] = True
    found = []
    for _, link in links:
        first, second = errors.edges[link]
        if is_free[first] and is_free[second]:
            is_free[first] = False
            is_free[second] = False
            found.append(link)
    for edge in edges:
        if is_free[edge]:
            found.append(edge)
    return np.sort(np.array(found, np.int64))


@inner_kernel
def _root(parent: Ints, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@inner_kernel
def _improved(own: Ints, other: Ints, errors: ErrorArrays, last_error_at: Ints) -> Ints:
    """`own` with the cycles of `other` that make it cheaper. `last_error_at` is -1 for each detector, and stays so."""
    both = np.concatenate((own, other))
    order = np.argsort(both, kind="mergesort")
    differs = np.ones(len(both), np.bool_)
    for position in range(1, len(both)):
        if both[order[position]] == both[order[position - 1]]:
            differs[order[position]] = False
            differs[order[position - 1]] = False

    # Union-find: errors of the difference that share a detector are in one cycle.
    cycle = np.arange(len(both))
    for index in range(len(both)):
        if not differs[index]:
            continue
        for detector in errors.detectors[both[index]]:
            if detector >= 0:
                if last_error_at[detector] >= 0:
                    cycle[_root(cycle, index)] = _root(cycle, last_error_at[detector])
                last_error_at[detector] = index

    change = np.zeros(len(both))
    flips = np.zeros(len(both), np.uint64)
    for index in range(len(both)):
        if not differs[index]:
            continue
        error = both[index]
        root = _root(cycle, index)
        change[root] += -errors.cost[error] if index < len(own) else errors.cost[error]
        flips[root] ^= errors.outcome[error]
        for detector in errors.detectors[error]:
            if detector >= 0:
                last_error_at[detector] = -1

    kept = np.zeros(len(both), np.bool_)
    for index in range(len(both)):
        root = _root(cycle, index)
        is_taken = differs[index] and change[root] < 0 and flips[root] == 0
        kept[index] = is_taken != (index < len(own))
    return both[kept]


@inner_kernel
def _synthesize(
    matchings: Packed, errors: ErrorArrays, last_error_at: Ints, member_of: Ints, votes: Ints
) -> list[Ints]:
    """One shot's cheapest explanation for each outcome. `matchings` has a row for each member."""
    kept: list[Ints] = [np.zeros(0, np.int64) for _ in range(OUTCOMES)]
    outcomes = np.zeros(OUTCOMES, np.uint64)
    cost = np.full(OUTCOMES, np.inf)
    for member in range(len(matchings)):
        new = _as_errors(matchings[member], errors)
        outcome = np.uint64(0)
        for error in new:
            outcome ^= errors.outcome[error]
        is_known = False
        for slot in np.flatnonzero(votes):
            kept[slot] = _improved(kept[slot], new, errors, last_error_at)
            cost[slot] = errors.cost[kept[slot]].sum()
            if outcomes[slot] == outcome:
                votes[slot] += 1
                is_known = True
        if not is_known and errors.cost[new].sum() < cost.max():
            slot = cost.argmax()
            kept[slot] = new
            outcomes[slot] = outcome
            cost[slot] = errors.cost[new].sum()
            member_of[slot] = member
            votes[slot] = 1

    # An outcome that came late has yet to learn what the earlier ones have.
    for slot in np.flatnonzero(votes):
        for other in np.flatnonzero(votes):
            kept[slot] = _improved(kept[slot], kept[other], errors, last_error_at)
    return kept


@kernel
def _synthesize_all(
    matchings: Packed, errors: ErrorArrays, num_detectors: int, member_of: Ints, votes: Ints
) -> list[Ints]:
    last_error_at = np.full(num_detectors, -1)
    kept: list[Ints] = [np.zeros(0, np.int64) for _ in range(0)]  # Empty, with a type that numba can infer.
    for shot in range(len(matchings)):
        kept.extend(_synthesize(matchings[shot], errors, last_error_at, member_of[shot], votes[shot]))
    return kept


class Candidates(NamedTuple):
    """The logical outcomes that each shot's matchings propose.

    Attributes:
        votes: Shape (shots, OUTCOMES), how many matchings have each. 0 where there are fewer outcomes.
        member: Shape (shots, OUTCOMES), one of these matchings.
        explanations: The errors of the cheapest explanation of each, at shot * OUTCOMES + outcome.
    """

    votes: Ints
    member: Ints
    explanations: list[Ints]


def synthesize(matchings: Packed, errors: ErrorArrays, num_detectors: int) -> Candidates:
    """`matchings` has shape (shots, members, bytes), with a bit for each edge."""
    votes = np.zeros((len(matchings), OUTCOMES), np.int64)
    member = np.zeros_like(votes)
    return Candidates(
        votes, member, _synthesize_all(np.ascontiguousarray(matchings), errors, num_detectors, member, votes)
    )
