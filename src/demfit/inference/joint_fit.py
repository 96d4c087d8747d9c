"""Maximum likelihood for a small circuit, from its detection events and logical outcomes together.

A shot is a pattern x of k bits: its detectors, and then its observables. Each error e flips the bits of its mask with
the probability p(e), or the attenuation a(e). With H the Walsh-Hadamard transform,

    P = H[ exp((H[a] - sum of a) / 2) ] / 2^k

is the probability of every pattern. Expectation-maximization (Dempster, Laird and Rubin 1977) replaces each p by the
mean over the shots of the chance that the error happened:

    p  <-  p ((1 - p) c - p) / (1 - 2 p),    with c the mean of P(x xor mask) / P(x).

No probability turns negative on the way, so a correlation that the model lacks can't take an edge away, as it does in
the formula. The errors are the template's, and all with up to two detectors and any observables.
"""

import numpy as np
import stim
from scipy.linalg import hadamard

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.table import model_text
from demfit.support.arrays import Bools, Floats, Ints

MOST_BITS = 14
"""Detectors and observables together. Each further one doubles the work."""

_STEPS = 60  # More gained nothing on the even shots of IBM's repetition codes.
_START_KNOWN, _START_NEW = 1e-2, 1e-4
_P_RANGE = (1e-9, 0.49)
_ROUNDING = 1e-15  # Of the transform.


def _likeliest(frequency: Floats, masks: Ints, p: Floats) -> Floats:
    """`frequency` is the share of the shots with each pattern, and `p` the first guess."""
    bits = len(frequency).bit_length() - 1
    high, low = hadamard(2 ** (bits // 2), float), hadamard(2 ** (bits - bits // 2), float)

    def transform(table: Floats) -> Floats:
        """The high and the low bits of a pattern are transformed apart, so that the matrices stay small."""
        return np.asarray(high @ table.reshape(len(high), len(low)) @ low).ravel()

    for _ in range(_STEPS):
        a = np.zeros(len(frequency))
        a[masks] = sig.attenuation(p)
        moments = np.exp((transform(a) - a.sum()) / 2)
        patterns = np.maximum(transform(moments) / len(a), _ROUNDING)
        c = transform(transform(frequency / patterns) * moments)[masks] / len(a)
        p = np.clip(p * ((1 - p) * c - p) / (1 - 2 * p), *_P_RANGE)
    return p


def joint_fit(template: Template, events: Bools, flips: Bools) -> stim.DetectorErrorModel:
    """The template's errors, and each other one that happens once in these shots."""
    detectors, observables = template.num_detectors, template.num_observables
    place_value = 1 << np.arange(detectors + observables)
    counts = np.bincount(np.hstack([events, flips]) @ place_value, minlength=2 * place_value[-1])

    errors = template.table.mechanisms
    known = sig.incidence(errors.detectors, detectors) @ place_value[:detectors]
    known += sig.incidence(errors.observables, observables) @ place_value[detectors:]
    every = np.arange(1, len(counts))
    is_known = np.isin(every, known)
    is_fitted = is_known | (np.bitwise_count(every % (1 << detectors)) <= 2)
    masks, is_known = every[is_fitted], is_known[is_fitted]
    p = _likeliest(counts / len(events), masks, np.where(is_known, _START_KNOWN, _START_NEW))

    is_kept = is_known | (p * len(events) >= 1)
    words = np.array([f"D{k}" for k in range(detectors)] + [f"L{k}" for k in range(observables)])
    targets = [" ".join(words[(mask & place_value) > 0]) for mask in masks[is_kept]]
    return stim.DetectorErrorModel(model_text(p[is_kept], targets, template.coordinates, observables))
