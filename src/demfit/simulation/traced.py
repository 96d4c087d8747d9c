"""Shots that remember how many faults each part of the device had, which gives derivatives from one sample.

An independent error of attenuation a is the same as a Poisson number of flips with mean a / 2. If a
part has n such flips in a shot, with mean m, then for any quantity f of a shot

    d E[f] / d ln(m) = covariance of f and n

This is the score-function (likelihood-ratio) estimator. `Leaks.scores` does the same for the chains.
"""

from dataclasses import dataclass

import numpy as np

from demfit.dem import signatures as sig
from demfit.noise.chain_sampler import ChainSampler
from demfit.noise.map import NoiseMap
from demfit.support.arrays import Floats, Ints, Packed
from demfit.support.kernels import kernel

_MOST_FAULTS = 4  # Elementary ones, in one Pauli.
_MOST_RUNS_PER_SHOT = 1000


@kernel
def _sample(
    random: np.random.Generator, cumulative: Floats, part: Ints, faults: Ints, bits: Ints, rows: Packed, counts: Floats
) -> None:
    """Each shot is a Poisson process along the errors, each of which takes up its mean number of flips."""
    for shot in range(len(rows)):
        position = random.standard_exponential()
        while position < cumulative[-1]:
            error = np.searchsorted(cumulative, position, "right")
            counts[shot, part[error]] += 1
            for fault in faults[error]:
                for bit in bits[fault]:
                    if bit < 0:
                        break
                    rows[shot, bit >> 3] ^= 1 << (bit & 7)
            position += random.standard_exponential()


@dataclass(frozen=True)
class TracedShots:
    """Packed shots, with scores of shape (shots, parts) for the Pauli noise and (shots, chains) for the leakage."""

    detectors: Packed
    observables: Packed
    part_scores: Floats
    chain_scores: Floats


class TracedSampler:
    """Samples the map's terms with the given attenuations. `part_of_term` numbers the part of each."""

    def __init__(self, noise_map: NoiseMap, terms: Floats, part_of_term: Ints, leakage: ChainSampler | None) -> None:
        circuit = noise_map.faults.circuit
        self._detector_bytes = (circuit.num_detectors + 7) // 8
        self._row_bytes = self._detector_bytes + (circuit.num_observables + 7) // 8
        self._num_parts = int(part_of_term.max()) + 1
        self._leakage = leakage
        bits = []
        elementary = []
        term = []
        first_row = 0
        for paulis in noise_map.pauli_faults.values():
            effects = paulis.table.effects
            observables = np.where(effects.observables >= 0, effects.observables + 8 * self._detector_bytes, -1)
            bits.append(sig.tidy(np.hstack([effects.detectors, observables])))
            slot = np.arange(_MOST_FAULTS)
            rows = first_row + paulis.table.size * np.arange(len(paulis.table))[:, None, None] + slot
            takes_part = (paulis.product[:, :, None] + 1) >> slot & 1 == 1
            elementary.append(np.where(takes_part, rows, -1).reshape(-1, _MOST_FAULTS))
            term.append(paulis.term.ravel())
            first_row += len(effects)
        self._bits = sig.stack(*bits, np.full((1, 1), -1))  # Row -1 flips nothing.
        self._faults = np.concatenate(elementary)
        self._part = part_of_term[np.concatenate(term)].astype(np.int64)
        self._cumulative = np.cumsum(terms[np.concatenate(term)] / 2)

    def sample(self, shots: int, random: np.random.Generator) -> TracedShots:
        """`shots` shots, or fewer if leakage rejection keeps hardly any."""
        leaks = None
        if self._leakage is not None:
            leaks = self._leakage.sample(shots, _MOST_RUNS_PER_SHOT * shots, random, scores=True)
            shots = len(leaks.detectors)
        rows = np.zeros((shots, self._row_bytes), np.uint8)
        counts = np.zeros((shots, self._num_parts))
        _sample(random, self._cumulative, self._part, self._faults, self._bits, rows, counts)
        detectors, observables = np.hsplit(rows, [self._detector_bytes])
        if leaks is None:
            return TracedShots(detectors, observables, counts, np.zeros((shots, 0)))
        return TracedShots(detectors ^ leaks.detectors, observables ^ leaks.observables, counts, leaks.scores)
