"""Crosstalk: one error on two qubits that are worked at the same time.

It has six *modes*. ZZ, XX, XZ and ZX follow each layer in which both qubits are in two-qubit gates, but not with each
other. `readout` flips both before they are read together, and `reset` after they are reset together in the
course of a run.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from demfit.circuits.channels import Channel
from demfit.circuits.faults import Faults, Location, Place, physical_paulis, simultaneous
from demfit.circuits.operations import Operation
from demfit.circuits.schedule import neighbours_of
from demfit.dem.table import Mechanisms
from demfit.noise.chains import flips_before_readout
from demfit.support.arrays import Ints

PLACE_OF_MODE = dict.fromkeys(("ZZ", "XX", "XZ", "ZX"), Place.GATE2) | {"readout": Place.READOUT, "reset": Place.RESET}
_STRAIGHT = 0.95  # Three qubits are in line if the outer two are nearly as far apart as the way through the middle.

Pair = tuple[int, int]


def diagonal_pairs(gates: Iterable[tuple[int, ...]], coordinates: dict[int, list[float]]) -> list[Pair]:
    """The pairs that share a neighbour, around a corner. Where there is no corner, all that share one.

    >>> diagonal_pairs([(0, 1), (1, 2), (1, 3)], {0: [0, 0], 1: [1, 0], 2: [2, 0], 3: [1, 1]})
    [(0, 3), (2, 3)]
    """
    neighbours = neighbours_of(gates)
    sharing = set()
    around_corner = set()
    for middle, others in neighbours.items():
        for first, second in combinations(sorted(others), 2):
            sharing.add((first, second))
            a, m, b = (np.array([*coordinates.get(qubit, []), 0, 0, 0][:3]) for qubit in (first, middle, second))
            if np.linalg.norm(a - b) < _STRAIGHT * (np.linalg.norm(a - m) + np.linalg.norm(m - b)):
                around_corner.add((first, second))
    return sorted(around_corner or sharing)


class Meetings(NamedTuple):
    """Each time that a pair of qubits is worked together.

    Attributes:
        pair: Its row in the list of pairs.
        location: Shape (meetings, 2): the location of each of its qubits.
        side: Shape (meetings, 2): the place of each qubit among those of its location.
    """

    pair: Ints
    location: Ints
    side: Ints


def meetings(ops: list[Operation], active: list[Location], place: Place, pairs: Ints) -> Meetings:
    """Locations are numbered among those of `active` that are at this place. `pairs` has shape (pairs, 2)."""
    layer = simultaneous(ops, active, place)
    located = [location for location in active if location.place is place]
    size = max([int(pairs.max(initial=0)), *(max(location.qubits) for location in located)]) + 1
    slot = np.full((max(layer, default=0) + 1, size), -1)  # Twice the qubit's location in each layer, plus its side.
    first_use = {qubit: location.operation for location in reversed(active) for qubit in location.qubits}
    for number, location in enumerate(located):
        for side, qubit in enumerate(location.qubits):
            if place is not Place.RESET or location.operation > first_use[qubit]:
                slot[layer[number], qubit] = 2 * number + side
    slots = slot[:, pairs]
    together = (slots >= 0).all(axis=2) & (slots[..., 0] // 2 != slots[..., 1] // 2)
    return Meetings(np.nonzero(together)[1], *np.divmod(slots[together], 2))


def channels(
    ops: list[Operation], active: list[Location], mode: str, rates: dict[Pair, float]
) -> Iterator[tuple[int, Channel]]:
    """Each error of one mode, with its operation. It comes before that for a readout, and else after it."""
    place = PLACE_OF_MODE[mode]
    located = [location for location in active if location.place is place]
    pairs = list(rates)
    met = meetings(ops, active, place, np.array(pairs))
    for number, both in zip(met.pair.tolist(), met.location.tolist()):
        indices = [located[k].operation for k in both]
        paulis = mode if place is Place.GATE2 else [ops[index].flip for index in indices]
        targets = [f"{pauli}{qubit}" for pauli, qubit in zip(paulis, pairs[number])]
        yield min(indices) if place is Place.READOUT else max(indices), Channel("E", (rates[pairs[number]],), targets)


def _after_gates(faults: Faults, pauli: str) -> Mechanisms:
    """Row 2 i + k is what this Pauli flips on qubit k of gate i. The gates' own table names Paulis as for a CZ."""
    names = [
        next(name for name, physical in side.items() if physical == pauli)
        for gate in faults.gates.locations
        for side in physical_paulis(faults.ops[gate.operation], gate.qubits)
    ]
    first_rows = 2 * np.arange(len(names))
    x, z = (faults.gates.effects.take(first_rows + k).where(np.isin(names, [own, "Y"])) for k, own in enumerate("XZ"))
    return x.times(z)


def halves(faults: Faults, pairs: Ints) -> Iterator[tuple[str, Ints, Mechanisms, Mechanisms]]:
    """For each mode: the pair of each of its errors, and what the error flips on the one qubit and on the other."""
    after_gates = {pauli: _after_gates(faults, pauli) for pauli in "XZ"}
    on_one_qubit = {Place.READOUT: flips_before_readout(faults), Place.RESET: faults.at(Place.RESET).effects}
    met_at = {place: meetings(faults.ops, faults.active, place, pairs) for place in set(PLACE_OF_MODE.values())}
    for mode, place in PLACE_OF_MODE.items():
        met = met_at[place]
        if place is Place.GATE2:
            first, second = (after_gates[mode[k]].take(2 * met.location[:, k] + met.side[:, k]) for k in (0, 1))
        else:
            first, second = (on_one_qubit[place].take(met.location[:, k]) for k in (0, 1))
        yield mode, met.pair, first, second
