"""What a noise model predicts for the observations of one experiment, with the Jacobian."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from demfit.calibration.observations import Observations
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.noise.chain_moments import ChainMoments, reach
from demfit.noise.chains import Chains
from demfit.noise.map import NoiseMap
from demfit.support.arrays import Floats, Ints

_CHUNK = 20_000  # Sets at a time, to bound the memory.


def _inside(sets: Rows, families: sparse.csr_array) -> sparse.csr_array:
    """Shape (sets, families): a 1 where the set lies in the family. `families` has a row of detectors for each."""
    by_detector = sparse.csr_array(families.T)
    parts = []
    for start in range(0, len(sets), _CHUNK):
        chunk = sets[start : start + _CHUNK]
        shared = sparse.csr_array(sig.incidence(chunk, families.shape[1]) @ by_detector)
        shared.data = (shared.data == np.repeat(sig.weights(chunk), np.diff(shared.indptr))).astype(np.float64)
        shared.eliminate_zeros()
        parts.append(shared)
    return sparse.csr_array(sparse.vstack(parts))


@dataclass(frozen=True)
class Prediction:
    """Values, and their derivatives of shape (values, parameters)."""

    value: Floats
    jacobian: sparse.csr_array


class ChainResponse:
    """What some chains add to each observation."""

    def __init__(self, chains: Chains, which: Ints, sets: Rows, observations: Observations, num_detectors: int) -> None:
        reaches = sig.incidence(sig.from_tuples([reach(chains, chain).tolist() for chain in which]), num_detectors)
        within = sparse.csc_array(_inside(sets, reaches))
        pooling = sparse.csc_array(observations.pooling)
        self.reached = np.asarray(observations.pooling @ within.sum(axis=1) > 0)
        """Whether any of the chains adds to each observation."""
        items = {}
        blocks = []
        for column, chain in enumerate(which.tolist()):
            rows = np.append(within.indices[within.indptr[column] : within.indptr[column + 1]], len(sets) - 1)
            items[chain] = rows
            blocks.append(pooling[:, rows] @ sparse.csc_array(observations.moebius[rows][:, rows]))
        self._moments = ChainMoments.of(chains, sets, items, chains.rejects("data").tolist())
        self._transform = sparse.csr_array(sparse.hstack([*blocks, sparse.csc_array((pooling.shape[0], 0))], "csc"))

    def predict(self, values: Floats) -> Prediction:
        """`values` are those of `ChainMoments`."""
        terms = self._moments.evaluate(values)
        return Prediction(self._transform @ terms.logs, self._transform @ terms.jacobian)


EPISODE = "any"
"""All episodes have the same faults, so one chain of this name stands for each in turn."""


class Response:
    """The three parts of a prediction: Pauli errors, the qubits' leaks, and an episode."""

    def __init__(self, noise_map: NoiseMap, signatures: Rows, sets: Rows, observations: Observations) -> None:
        self._sets = sets
        self._observations = observations
        self._num_detectors = noise_map.faults.circuit.num_detectors
        self.chains = Chains.of(noise_map.faults, [EPISODE])
        supersets = observations.pooling @ _inside(sets, sig.incidence(signatures, self._num_detectors))
        self.pauli = sparse.csr_array(supersets @ noise_map.incidence(signatures))
        """Shape (observations, terms). The Pauli part is linear in the terms' attenuations."""

    def _of_chains(self, which: Ints) -> ChainResponse:
        return ChainResponse(self.chains, which, self._sets, self._observations, self._num_detectors)

    def _of_qubits(self, *, auxiliary: bool) -> ChainResponse:
        has_events = np.diff(self.chains.bounds)[:-1] > 0
        return self._of_chains(np.flatnonzero(has_events & (self.chains.auxiliary == auxiliary)))

    @cached_property
    def data_leaks(self) -> ChainResponse:
        return self._of_qubits(auxiliary=False)

    @cached_property
    def auxiliary_leaks(self) -> ChainResponse:
        return self._of_qubits(auxiliary=True)

    @cached_property
    def episode(self) -> ChainResponse:
        return self._of_chains(np.array([len(self.chains) - 1]))
