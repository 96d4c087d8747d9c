"""Leaving out the stabilizer type that carries no observable, in a model with hyperedges.

In a CSS code, each error is a product of an X part and a Z part, which are errors of the model themselves. So the
errors that are no such product connect the detectors of one type. A decoder that reads only the type with the
observables has several times fewer errors to search, and loses what the other type says about Y errors.
"""

from itertools import combinations

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.detector_types import components
from demfit.dem.mechanisms import Mechanisms
from demfit.support.arrays import Bools

_HEAVIEST = 4  # Lighter errors connect each type already: a data error and a readout error do.
_MOST_MISFITS = 0.01  # Of the total probability. It allows for a few discovered errors.


def _is_product(errors: Mechanisms, known: Mechanisms) -> Bools:
    """Whether each error's detectors fall into two sets that both are among the `known` signatures."""
    keys = sig.member_keys(errors.detectors[:, :_HEAVIEST])
    found = np.zeros(len(errors), np.bool_)
    for size in (1, 2):
        for columns in combinations(range(keys.shape[1]), size):
            part = sig.xor_columns(keys[:, list(columns)])
            rest = errors.detector_keys ^ part
            found |= (sig.find(known.detector_keys, part) >= 0) & (sig.find(known.detector_keys, rest) >= 0)
    return found


def _restricted(errors: Mechanisms, kept: Bools) -> Mechanisms:
    detectors = np.where(np.append(kept, False)[errors.detectors], errors.detectors, -1)
    return Mechanisms(sig.tidy(detectors), errors.observables, errors.p)


def projected(errors: Mechanisms, num_detectors: int) -> Mechanisms:
    """The errors as the type with the observables sees them, or the same errors if the model has no such types."""
    light = errors.take(np.flatnonzero(sig.weights(errors.detectors) <= _HEAVIEST))
    pure = light.take(np.flatnonzero(~_is_product(light, errors)))
    _, pairs = sig.pairs_within(pure.detectors)
    detector_type = components(num_detectors, pairs[:, 0], pairs[:, 1])
    carriers = pure.detectors[pure.observables[:, 0] >= 0, 0]
    seen = _restricted(errors, np.isin(detector_type, detector_type[carriers]))

    # If the types are right, what is left of each error is an error of the model, or nothing at all.
    is_detected = seen.detectors[:, 0] >= 0
    is_nothing = ~is_detected & (seen.observables[:, 0] < 0)
    fits = is_nothing | (sig.find(errors.effect_keys, seen.effect_keys) >= 0)
    if not is_detected.any() or errors.p[~fits].sum() > _MOST_MISFITS * errors.p.sum():
        return errors
    return seen.take(np.flatnonzero(is_detected)).merged()
