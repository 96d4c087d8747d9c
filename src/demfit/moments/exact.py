"""The moments of a noisy circuit or an error model, for infinitely many shots.

Channels are independent of each other. One that flips the parity of a set B with the probability P(B) gives

    m(B) = product over the channels of (1 - 2 P(B)).

In an error model, each error is a channel. In a circuit, P(B) may be the sum over errors that exclude each other.
"""

import numpy as np
from scipy import sparse

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.support.arrays import Floats, Ints

_SETS_AT_ONCE = 1 << 14  # Each may meet a thousand errors.


def _product(rows: Rows, errors: Rows, p: Floats, channel: Ints) -> Floats:
    """m(B) for the sets `rows`, from errors with these probabilities and numbers of their channels."""
    size = int(max(rows.max(initial=0), errors.max(initial=0))) + 1
    flips = sig.incidence(errors, size).T.tocsr()
    in_channel = sparse.csr_matrix((p, (np.arange(len(p)), channel)), (len(p), int(channel.max(initial=0)) + 1))
    means = [np.zeros(0)]
    for start in range(0, len(rows), _SETS_AT_ONCE):
        is_odd = sig.incidence(rows[start : start + _SETS_AT_ONCE], size) @ flips
        is_odd.data %= 2
        flipping = is_odd @ in_channel
        # A last factor of 1 keeps `reduceat` within the array, and a set that nothing flips has the moment 1.
        products = np.multiply.reduceat(np.append(1 - 2 * flipping.data, 1.0), flipping.indptr[:-1])
        means.append(np.where(np.diff(flipping.indptr) > 0, products, 1.0))
    return np.concatenate(means)


def independent_means(signatures: Rows, p: Floats, rows: Rows) -> Floats:
    """m(B) for the detector sets `rows`, if each signature has one independent error."""
    happens = p > 0
    return _product(rows, signatures[happens], p[happens], np.arange(np.count_nonzero(happens)))


def exact_means(truth: Template, rows: Rows) -> Floats:
    """m(B) for the detector sets `rows`."""
    if truth.guessed:  # The circuit has no noise.
        return np.ones(len(rows))
    exclusive = truth.exclusive_errors
    table = truth.table if exclusive is None else exclusive.independent
    means = independent_means(table.signatures, table.p, rows)
    if exclusive is not None:
        means *= _product(rows, exclusive.detectors, exclusive.p, exclusive.channel)
    return means
