"""Finding the stabilizer types (X and Z, in a surface code) from an error model alone."""

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.dem.table import Mechanisms
from demfit.support.arrays import Floats, Ints, sum_by

_BEAM = 128
_CROWDING_COST = 1.5


def components(size: int, left: Ints, right: Ints) -> Ints:
    """Labels each node of a graph with the smallest node that it is connected to."""
    label = np.arange(size)
    while np.any(label[left] != label[right]):
        a, b = label[left], label[right]
        np.minimum.at(label, np.maximum(a, b), np.minimum(a, b))
        while np.any(label[label] != label):
            label = label[label]
    return label


def _two_colouring(size: int, terms: Rows, cost: Floats) -> Ints:
    """Colours nodes 0 or 1, at the least total cost of broken terms, by a beam search in node order.

    A term of two nodes wants them equal. A larger one wants at most two nodes of each colour.
    """
    last = terms.max(axis=1)
    order = np.argsort(last, kind="stable")
    terms, cost, bounds = terms[order], cost[order], np.searchsorted(last[order], np.arange(size + 1))
    needed_until = np.arange(size + 1)
    np.maximum.at(needed_until, terms, last[order, None])
    column = np.zeros(size + 1, np.int64)
    active, colours, total = np.zeros(0, np.int64), np.zeros((1, 0), np.int64), np.zeros(1)
    history = []
    for node in range(size):
        active = np.append(active, node)
        column[active] = np.arange(len(active))
        colours = np.c_[np.repeat(colours, 2, axis=0), np.arange(2 * len(colours)) % 2]
        closing = terms[bounds[node] : bounds[node + 1]]
        weight = sig.weights(closing)
        ones = (colours[:, column[closing]] * (closing >= 0)).sum(axis=2)
        broken = np.where(weight == 2, ones == 1, (ones > 2) | (weight - ones > 2))
        total = np.repeat(total, 2) + broken @ cost[bounds[node] : bounds[node + 1]]
        still = needed_until[active] > node
        active, colours = active[still], colours[:, still]
        best = np.argsort(total, kind="stable")
        # States that agree on the open nodes, up to swapping the colours, have the same future.
        state = (colours ^ colours[:, :1]).astype(np.uint64) @ sig.scramble(active)
        best = best[sig.group(sig.scramble(state[best]))[1][:_BEAM]]
        colours, total = colours[best], total[best]
        history.append(best)
    result, choice = np.zeros(size, np.int64), 0
    for node in reversed(range(size)):
        choice, result[node] = divmod(int(history[node][choice]), 2)
    return result


def detector_types(num_detectors: int, edges: Mechanisms, signatures: Rows) -> Ints:
    """Numbers the types 0, 1, ... and gives each detector's. `edges` has the likeliest first.

    An error on two detectors mostly joins detectors of one type. The exception is a Y error where
    two boundaries meet, which is a product of two boundary edges. So the other pairs are joined
    first. The groups that remain (at distance 3, most detectors) are then coloured so that few
    pairs are cut and few larger errors have over two detectors of one colour. Only the structure
    counts, so a fitted model has the same types as its template.
    """
    is_pair = edges.detectors[:, 1] >= 0
    pairs, flips = edges.detectors[is_pair], sig.keys(edges.observables)
    ends = sig.find(edges.detector_keys, sig.scramble(pairs).ravel()).reshape(-1, 2)
    product = (ends >= 0).all(axis=1) & (flips[ends[:, 0]] ^ flips[ends[:, 1]] == flips[is_pair])
    label, first = sig.group(sig.scramble(components(num_detectors, *pairs[~product].T)))

    weight = sig.weights(signatures)
    members = sig.stack(pairs[product], signatures[(weight == 3) | (weight == 4), :4])
    terms = np.sort(np.append(label, -1)[members], axis=1)[:, ::-1]
    term, distinct = sig.group(sig.combine(*terms.T))
    cost = sum_by(term, np.where(sig.weights(members) == 2, 1.0, _CROWDING_COST))
    colour = _two_colouring(len(first), terms[distinct], cost)[label] if product.any() else label
    joined = pairs[colour[pairs[:, 0]] == colour[pairs[:, 1]]]
    return sig.group(sig.scramble(components(num_detectors, *joined.T)))[0]
