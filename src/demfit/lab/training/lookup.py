"""A table of outcomes on top of a trained decoder, for a circuit so small that its syndromes come again and again.

If a syndrome came n times, and f of them with a flip, then the chance of a flip is

    (f + k p) / (n + k),

where p is what the decoder beneath says. So that decoder counts as k shots, and decides the rare syndromes. The table
is judged by leaving each shot out of the counts that predict it.
"""

from __future__ import annotations

import hashlib

import numpy as np

from demfit.circuits.operations import without_no_ops
from demfit.circuits.template import Template
from demfit.lab.decoding.likelihood import OutcomeDecoder
from demfit.support.arrays import Bools, Floats, Ints, Packed, unpack

MOST_DETECTORS = 16
_PRIOR_SHOTS = 4.0
_SMALLEST_P = 1e-9


def circuit_name(template: Template) -> int | None:
    """A hash of its gates and qubits, if it is small enough for a table. Other qubits need another table."""
    if template.circuit is None or template.num_detectors > MOST_DETECTORS:
        return None
    text = str(without_no_ops(template.circuit.without_noise()).flattened())
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little")


def _syndromes(events: Bools | Floats) -> Ints:
    """The number of each row's syndrome."""
    return np.asarray(events.astype(np.int64) @ (1 << np.arange(events.shape[1])))


def _chance_of_flip(counts: Ints, beneath: Floats) -> Floats:
    chance = (counts[:, 1] + _PRIOR_SHOTS * beneath) / (counts.sum(axis=1) + _PRIOR_SHOTS)
    return np.asarray(np.clip(chance, _SMALLEST_P, 1 - _SMALLEST_P))


class WithTable(OutcomeDecoder):
    """`counts` has shape (syndromes, 2): how often each came without a flip, and with one."""

    method = "a table of outcomes, over a trellis"

    def __init__(self, template: Template, beneath: OutcomeDecoder, counts: Ints) -> None:
        super().__init__(template)
        self._beneath = beneath
        self._counts = counts

    def outcomes(self, events: Floats) -> Floats:
        weights = self._beneath.outcomes(events) + 1e-300
        flip = _chance_of_flip(self._counts[_syndromes(events.T)], weights[1] / weights.sum(axis=0))
        return np.array([1 - flip, flip])


def counts_of(events: Packed, flipped: Bools, num_detectors: int) -> Ints:
    """The table of some shots, as `WithTable` takes it."""
    syndrome = _syndromes(unpack(events, num_detectors))
    return np.column_stack([np.bincount(syndrome[shots], minlength=2**num_detectors) for shots in (~flipped, flipped)])


def left_out_chances(
    counts: Ints, beneath: OutcomeDecoder, events: Packed, flipped: Bools, num_detectors: int
) -> tuple[Floats, Floats]:
    """Each counted shot's chance of a flip: (by the decoder beneath, by the table of all the other shots)."""
    syndrome = _syndromes(unpack(events, num_detectors))
    _, example, of_shot = np.unique(syndrome, return_index=True, return_inverse=True)
    said = beneath.predict_with_probabilities(events[example])
    alone = np.where(said.flips[:, 0], 1 - said.p_wrong, said.p_wrong).clip(_SMALLEST_P, 1 - _SMALLEST_P)[of_shot]
    own_count = np.where(flipped[:, None], [0, 1], [1, 0])
    return alone, _chance_of_flip(counts[syndrome] - own_count, alone)
