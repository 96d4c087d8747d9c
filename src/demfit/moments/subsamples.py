"""Dealing shots to the subsamples by what they show, and not by their place in the run."""

import numpy as np

from demfit.dem import signatures as sig
from demfit.moments.counting import SUBSAMPLES
from demfit.support.arrays import Ints, Keys, Packed


def _keys_of(packed: Packed) -> Keys:
    """A random-looking key for each shot, from its bits and the number of its equals before it."""
    padded = np.zeros((len(packed), -(-packed.shape[1] // 8) * 8), np.uint8)
    padded[:, : packed.shape[1]] = packed
    words = padded.view(np.uint64)
    content = words @ (sig.combine(np.arange(words.shape[1])) | np.uint64(1))
    order = np.argsort(content, kind="stable")
    equals_before = np.empty(len(packed), np.int64)
    equals_before[order] = np.arange(len(packed)) - np.searchsorted(content[order], content[order])
    return sig.combine(content, equals_before)


def order_by_content(packed: Packed) -> Ints:
    """An order of these shots that is as good as random, but keeps nearly each in its subsample if a few are left out.

    Shot i of a tally goes to subsample i mod 64. In the order of time, a drift with a period of 64 shots would set the
    subsamples apart. And in that order or a random one, a few shots less would deal all the others anew, and change
    each estimated variance by a quarter. Here the lowest 1/64 of the keys go to the first subsample, and so on.
    """
    order = np.empty(len(packed), np.int64)
    order[np.argsort(np.arange(len(packed)) % SUBSAMPLES, kind="stable")] = np.argsort(_keys_of(packed))
    return order
