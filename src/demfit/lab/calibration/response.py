"""What each part of a noise model adds to the observations of one experiment."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.lab.calibration.counted import Counted
from demfit.lab.calibration.pair_errors import HEAVIEST
from demfit.noise.chain_moments import ChainMoments, reach
from demfit.noise.chains import Chains
from demfit.support.arrays import Ints

_CHUNK = 20_000  # Sets at a time, to bound the memory.
# Cycles. A reset that removes even a quarter of the leaks leaves a thousandth of those from so long ago.
_MEMORY_OF_RESETS = 24.0


def _inside(sets: Rows, families: Rows, num_detectors: int) -> sparse.csr_array:
    """Shape (sets, families): a 1 where the set lies in the family, which may be large."""
    by_detector = sparse.csr_array(sig.incidence(families, num_detectors).T)
    parts = []
    for start in range(0, len(sets), _CHUNK):
        chunk = sets[start : start + _CHUNK]
        shared = sparse.csr_array(sig.incidence(chunk, num_detectors) @ by_detector)
        shared.data = (shared.data == np.repeat(sig.weights(chunk), np.diff(shared.indptr))).astype(np.float64)
        shared.eliminate_zeros()
        parts.append(shared)
    return sparse.csr_array(sparse.vstack(parts))


def _inside_light(sets: Rows, families: Rows) -> sparse.csr_array:
    """The same for small families, by listing their subsets. It leaves out those above `HEAVIEST`."""
    weights = sig.weights(families)
    subsets = [np.zeros(0, np.uint64)]
    owners = [np.zeros(0, np.int64)]
    for weight in range(1, HEAVIEST + 1):
        chosen = np.flatnonzero(weights == weight)
        keys = np.zeros((len(chosen), 1), np.uint64)
        for member in sig.member_keys(families[chosen, :weight]).T:
            keys = np.hstack([keys, keys ^ member[:, None]])
        subsets.append(keys[:, 1:].ravel())
        owners.append(np.repeat(chosen, keys.shape[1] - 1))
    row = sig.find(sig.keys(sets), np.concatenate(subsets))
    cells = row[row >= 0], np.concatenate(owners)[row >= 0]
    return sparse.csr_array((np.ones(len(cells[0])), cells), (len(sets), len(families)))


def of_errors(experiment: Counted, signatures: Rows) -> sparse.csr_array:
    """Shape (observations, signatures): what an independent error adds, for each unit of its attenuation."""
    inside = _inside_light(experiment.sets, signatures)
    is_heavy = sig.weights(signatures) > HEAVIEST
    if is_heavy.any():
        inside += _inside(experiment.sets, np.where(is_heavy[:, None], signatures, -1), len(experiment.grid.site))
    return sparse.csr_array(experiment.observations.pooling @ inside)


class ChainItems(NamedTuple):
    """Some chains add `transform @ moments.evaluate(values).logs` to the observations."""

    moments: ChainMoments
    transform: sparse.csr_array


def of_chains(experiment: Counted, chains: Chains, which: Ints, reject: str) -> ChainItems:
    sets = experiment.sets
    reaches = sig.from_tuples([reach(chains, chain).tolist() for chain in which])
    within = sparse.csc_array(_inside(sets, reaches, len(experiment.grid.site)))
    pooling = sparse.csc_array(experiment.observations.pooling)
    items = {}
    blocks = [sparse.csc_array((pooling.shape[0], 0))]
    for column, chain in enumerate(which.tolist()):
        rows = np.append(within.indices[within.indptr[column] : within.indptr[column + 1]], len(sets) - 1)
        items[chain] = rows
        blocks.append(pooling[:, rows] @ sparse.csc_array(experiment.observations.moebius[rows][:, rows]))
    moments = ChainMoments.of(chains, sets, items, chains.rejects(reject).tolist(), _MEMORY_OF_RESETS)
    return ChainItems(moments, sparse.csr_array(sparse.hstack(blocks, "csc")))
