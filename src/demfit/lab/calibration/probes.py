"""The sets of detectors whose correlations a calibration fits.

The subsets of the signatures measure the Pauli errors. *Near* probes lie around one qubit and many
cycles apart, where only its leakage correlates them. Their pairs give how long a leak lasts. Their
triples tell a rare strong leak from a frequent weak one, which pairs can't. *Far* probes lie across
the chip, and show episodes.
"""

from itertools import combinations, product

import numpy as np

from demfit.circuits.faults import Faults
from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.dem.signatures import Rows
from demfit.lab.calibration.pair_errors import HEAVIEST
from demfit.moments.lattice import Subsets
from demfit.support.arrays import Ints

_LARGEST_GROUP = 6  # Sites around one qubit. The surface code has up to five.
_NEAR_LAGS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 14)  # Leaks last for about ten cycles.
_FAR_LAGS = (1, 3, 6, 12)
_FAR_PARTNERS = 10  # Of each site. That is all of them at distance 3, and keeps the cost linear beyond.


def _groups(faults: Faults, grid: Geometry) -> set[tuple[int, ...]]:
    """For each qubit, the sites that see it leaked: those that its partners' dephasing or its readout flips."""
    seen: list[set[int]] = [set() for _ in faults.names]
    site = np.append(grid.site, -1)
    gates = faults.gates
    for side in (0, 1):
        partner_phase = gates.effects.detectors[2 * (1 - side) + 1 :: 4]
        for qubit, sites in zip(gates.qubits[:, side].tolist(), site[partner_phase].tolist()):
            seen[qubit].update(sites)
    for qubit, sites in zip(faults.readouts.qubits.tolist(), site[faults.readouts.effects.detectors[::2]].tolist()):
        seen[qubit].update(sites)
    groups = {tuple(sorted(sites - {-1})[:_LARGEST_GROUP]) for sites in seen}
    return groups | {(site,) for site in range(len(grid.qubits))}


def _as_rows(site_tuples: set[tuple[int, ...]], size: int) -> Ints:
    return np.array(sorted(site_tuples), np.int64).reshape(-1, size)


def near_probes(faults: Faults, grid: Geometry) -> Rows:
    groups = _groups(faults, grid)
    pairs = _as_rows({pair for group in groups for pair in product(group, repeat=2)}, 2)
    triples = _as_rows({triple for group in groups for triple in combinations(group, 3)}, 3)
    one_site = np.repeat(np.arange(len(grid.qubits))[:, None], 3, axis=1)
    return sig.union(
        *(grid.shifted(pairs, (0, lag)) for lag in _NEAR_LAGS),
        grid.shifted(pairs[:, [0, 1, 0]], (0, 1, 3)),
        grid.shifted(triples, (0, 2, 4)),
        *(grid.shifted(one_site, offsets) for offsets in ((0, 1, 2), (0, 2, 4), (0, 3, 6))),
    )


def far_probes(grid: Geometry) -> Rows:
    count = len(grid.qubits)
    site = np.arange(count)[:, None]
    steps = np.unique(np.linspace(1, max(count - 1, 1), _FAR_PARTNERS).round().astype(np.int64))
    pairs = np.stack(np.broadcast_arrays(site, (site + steps) % count), axis=-1).reshape(-1, 2)
    few = steps[:: max(1, len(steps) // 4)]
    triples = np.stack(np.broadcast_arrays(site, (site + few) % count, (site + 2 * few) % count), axis=-1)
    return sig.union(
        *(grid.shifted(pairs, (0, lag)) for lag in _FAR_LAGS), grid.shifted(triples.reshape(-1, 3), (0, 3, 6))
    )


def sets_to_fit(signatures: Rows, faults: Faults, grid: Geometry) -> Rows:
    """Each detector by itself, and then the signatures and the probes. A heavy signature enters by its pairs."""
    is_heavy = sig.weights(signatures) > HEAVIEST
    return sig.union(
        np.arange(len(grid.site))[:, None],
        signatures[~is_heavy, :HEAVIEST],
        sig.pairs_within(signatures[is_heavy])[1],
        near_probes(faults, grid),
        far_probes(grid),
    )


def with_pairs(sets: Rows, further: Rows) -> Rows:
    """The sets and the pairs within the `further` ones, with all their subsets. The last row is the empty set."""
    return sig.stack(Subsets.of(sig.union(sets, sig.pairs_within(further)[1])).rows, np.full((1, 1), -1))
