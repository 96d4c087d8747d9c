"""Shots that remember how many faults each part of the device had, which gives derivatives from one sample.

An independent error of attenuation a is the same as a Poisson number of flips with mean a / 2. If a
part has n such flips in a shot, with mean m, then for any quantity f of a shot

    d E[f] / d ln(m) = covariance of f and n

This is the score-function (likelihood-ratio) estimator. `Leaks.scores` does the same for the chains.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.table import Mechanisms
from demfit.noise.chain_sampler import ChainSampler
from demfit.noise.map import NoiseMap
from demfit.support.arrays import Floats, Ints, Packed, sum_by
from demfit.support.kernels import kernel

_MOST_FAULTS = 4  # Elementary ones, in one Pauli.
_MOST_RUNS_PER_SHOT = 1000


class _PoissonErrors(NamedTuple):
    """For each error: the mean flips up to and with it, its part, and its elementary faults, as rows of `bits`."""

    cumulative: Floats
    part: Ints
    faults: Ints
    bits: Ints


@kernel
def _sample(random: np.random.Generator, errors: _PoissonErrors, factor: Floats, rows: Packed, counts: Floats) -> None:
    """Each shot is a Poisson process along the errors, each of which takes up its mean number of flips."""
    cumulative, part, faults, bits = errors
    for shot in range(len(rows)):
        position = random.standard_exponential() / factor[shot]
        while position < cumulative[-1]:
            error = np.searchsorted(cumulative, position, "right")
            counts[shot, part[error]] += 1
            for fault in faults[error]:
                for bit in bits[fault]:
                    if bit < 0:
                        break
                    rows[shot, bit >> 3] ^= 1 << (bit & 7)
            position += random.standard_exponential() / factor[shot]


@dataclass(frozen=True)
class TracedShots:
    """Packed shots, with scores of shape (shots, parts) for the Pauli noise and (shots, chains) for the leakage."""

    detectors: Packed
    observables: Packed
    part_scores: Floats
    chain_scores: Floats


class TracedSampler:
    """Samples the map's terms with the given attenuations.

    Args:
        part_of_term: The number of each term's part.
        further: More errors, and the term of each.
        drift: Each shot has all these rates higher or lower by this share, at random.
    """

    def __init__(
        self,
        noise_map: NoiseMap,
        terms: Floats,
        part_of_term: Ints,
        leakage: ChainSampler | None,
        further: tuple[Mechanisms, Ints] | None = None,
        drift: float = 0.0,
    ) -> None:
        circuit = noise_map.faults.circuit
        self._detector_bytes = (circuit.num_detectors + 7) // 8
        self._row_bytes = self._detector_bytes + (circuit.num_observables + 7) // 8
        self._leakage = leakage
        self._drift = drift
        tables = [(own.table.effects, own.table.size, own.product, own.term) for own in noise_map.pauli_faults.values()]
        if further is not None:
            tables.append((further[0], 1, np.zeros((len(further[1]), 1), np.int64), further[1]))
        bits = []
        elementary = []
        first_row = 0
        for effects, size, product, _ in tables:
            observables = np.where(effects.observables >= 0, effects.observables + 8 * self._detector_bytes, -1)
            bits.append(sig.tidy(np.hstack([effects.detectors, observables])))
            slot = np.arange(_MOST_FAULTS)
            rows = first_row + size * np.arange(len(product))[:, None, None] + slot
            takes_part = (product[:, :, None] + 1) >> slot & 1 == 1
            elementary.append(np.where(takes_part, rows, -1).reshape(-1, _MOST_FAULTS))
            first_row += len(effects)
        term = np.concatenate([own.ravel() for *_, own in tables])
        part = part_of_term[term].astype(np.int64)
        all_bits = sig.stack(*bits, np.full((1, 1), -1))  # Row -1 flips nothing.
        self._errors = _PoissonErrors(np.cumsum(terms[term] / 2), part, np.concatenate(elementary), all_bits)
        self._mean_flips = sum_by(part, terms[term] / 2, int(part_of_term.max()) + 1)

    def sample(self, shots: int, random: np.random.Generator) -> TracedShots:
        """`shots` shots, or fewer if leakage rejection keeps hardly any."""
        leaks = None
        if self._leakage is not None:
            leaks = self._leakage.sample(shots, _MOST_RUNS_PER_SHOT * shots, random, scores=True)
            shots = len(leaks.detectors)
        rows = np.zeros((shots, self._row_bytes), np.uint8)
        factor = 1 + self._drift * random.choice([-1.0, 1.0], shots)
        scores = np.outer(-factor, self._mean_flips)
        _sample(random, self._errors, factor, rows, scores)
        detectors, observables = np.hsplit(rows, [self._detector_bytes])
        if leaks is None:
            return TracedShots(detectors, observables, scores, np.zeros((shots, 0)))
        return TracedShots(detectors ^ leaks.detectors, observables ^ leaks.observables, scores, leaks.scores)
