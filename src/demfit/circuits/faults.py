"""What each fault of a circuit flips.

A location has a few elementary faults, and every Pauli error there is a product of them:

    two-qubit gate     X and Z on its first qubit, then X and Z on its second, just after it
    one-qubit gate     X and Z, just after it; the same for an idle period
    readout            a wrong result, and a flip afterwards; without reset, both together are a flip before
    product readout    a wrong result; for each of its qubits, a flip afterwards; for each pair, those of a gate
    reset              a flip afterwards

At a two-qubit gate, Paulis are named as for a CZ: on each qubit, Z is the Pauli that commutes with the gate, or
with the product that is measured.
"""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import stim

from demfit.circuits.channels import Channel, Misread, Noise, with_noise
from demfit.circuits.cycles import auxiliary_qubits
from demfit.circuits.locations import IDLES, Location, Place, active_locations, idle_locations
from demfit.circuits.operations import Kind, Operation, operations
from demfit.circuits.qubits import qubit_names
from demfit.dem import signatures as sig
from demfit.dem.table import Mechanisms
from demfit.dem.text import numbered_errors
from demfit.support.arrays import Bools, Floats, Ints, Keys
from demfit.support.errors import InputError, first_lines

ONE_QUBIT_PAULIS = ("X", "Z", "Y")
TWO_QUBIT_PAULIS = tuple(first + second for second in "IXZY" for first in "IXZY")[1:]
"""Both are in the order of `FaultTable.product_keys`."""

_TWO_QUBIT_CHANNELS = ("DEPOLARIZE2", "PAULI_CHANNEL_2")
_ANY_PROBABILITY = 0.125
# All other places have two.
_FAULTS_AT = {Place.GATE2: 4, Place.PRODUCT_PAIR: 4, Place.RESET: 1, Place.PRODUCT_READOUT: 1, Place.PRODUCT_QUBIT: 1}


@cache
def _axes_of_gate(name: str) -> tuple[str, str] | None:
    tableau = stim.gate_data(name).tableau
    axes = []
    for form in ("{}_", "_{}"):
        paulis = [stim.PauliString(form.format(pauli)) for pauli in "ZXY"]
        axes.append([pauli for pauli, word in zip("ZXY", paulis) if tableau(word) == word])
    return (axes[0][0], axes[1][0]) if all(axes) else None


def _axes(op: Operation, pair: Sequence[int]) -> tuple[str, str] | None:
    """The Pauli on each qubit that a controlled gate leaves alone: Z and Z for CZ, Z and X for CX."""
    if op.name.startswith("SPP") or op.kind is Kind.PRODUCT_READOUT:
        return op.pauli_on(pair[0]), op.pauli_on(pair[1])
    return _axes_of_gate(op.name)


def physical_paulis(op: Operation, pair: Sequence[int]) -> list[dict[str, str]]:
    """For each qubit of a gate, the Pauli that each name stands for."""
    by_axis = {"Z": "IXZY", "X": "IZXY", "Y": "IXYZ"}
    return [dict(zip("IXZY", by_axis[axis])) for axis in _axes(op, pair) or "ZZ"]


def numbered_fault(number: int, pauli: str, qubit: int) -> Channel:
    """One Pauli on one qubit, for `numbered_effects`."""
    return Channel(f"{pauli}_ERROR", (_ANY_PROBABILITY,), (qubit,), str(number))


def _noiseless(op: Operation) -> Operation:
    if op.name.startswith("HERALDED") or op.name == "MPAD":
        return Operation(Kind.ANNOTATION, "MPAD", ["0"] * op.num_results)
    if op.kind in (Kind.NOISE, Kind.NO_OP):
        return Operation(Kind.NO_OP, "I")
    if op.tag or (op.arguments and op.num_results):
        return replace(op, tag="", arguments=[] if op.num_results else op.arguments)
    return op


def numbered_effects(ops: Sequence[Operation], faults: dict[int, Noise], count: int) -> Mechanisms:
    """What each of `count` faults flips. `faults` has those around each operation, by its index.

    Each fault has its number as a tag, which keeps stim from merging it with another.
    """
    nothing = Noise()
    circuit = with_noise(map(_noiseless, ops), [faults.get(index, nothing) for index in range(len(ops))])
    try:
        dem = circuit.detector_error_model()
    except ValueError as error:
        raise InputError(
            f"stim can't tell what the faults of this circuit flip ({first_lines(error, 1)}). "
            "Its detectors and observables must be deterministic without noise."
        ) from None
    return numbered_errors(dem, _ANY_PROBABILITY, count)


def _add_faults(location: Location, op: Operation, first: int, noise: Noise) -> None:
    """Adds a location's elementary faults to the noise of its operation, numbered from `first`."""
    qubit = location.qubits[0]
    if location.place in (Place.GATE2, Place.PRODUCT_PAIR):
        for side, (qubit, names) in enumerate(zip(location.qubits, physical_paulis(op, location.qubits))):
            noise.after.append(numbered_fault(first + 2 * side, names["X"], qubit))
            noise.after.append(numbered_fault(first + 2 * side + 1, names["Z"], qubit))
    elif location.place is Place.READOUT:
        noise.misreads.append(Misread(_ANY_PROBABILITY, str(first)))
        noise.after.append(numbered_fault(first + 1, op.flip, qubit))
    elif location.place is Place.PRODUCT_READOUT:
        noise.misreads.append(Misread(_ANY_PROBABILITY, str(first)))
    elif location.place is Place.PRODUCT_QUBIT:
        noise.after.append(numbered_fault(first, "Z" if op.pauli_on(qubit) == "X" else "X", qubit))
    elif location.place is Place.RESET:
        noise.after.append(numbered_fault(first, op.flip, qubit))
    else:
        noise.after.append(numbered_fault(first, "X", qubit))
        noise.after.append(numbered_fault(first + 1, "Z", qubit))


@dataclass(frozen=True)
class FaultTable:
    """All locations of one kind, with the effects of their elementary faults.

    Attributes:
        effects: Row `size * i + k` is fault k of location i.
        size: The number of elementary faults at a location.
    """

    locations: list[Location]
    effects: Mechanisms
    size: int

    def __len__(self) -> int:
        return len(self.locations)

    @cached_property
    def qubits(self) -> Ints:
        """Shape (locations, 2) for two-qubit gates. For other places shape (locations,), with the first qubit."""
        if self.size == 4:
            return np.array([location.qubits for location in self.locations], np.int64).reshape(-1, 2)
        return np.array([location.qubits[0] for location in self.locations], np.int64)

    @cached_property
    def time(self) -> Floats:
        return np.array([location.time for location in self.locations], np.float64)

    def product_keys(self, fault_keys: Keys) -> Keys:
        """Shape (locations, 2^size - 1): the key of every product of faults, from one key for each fault.

        The bits of a column's index + 1 say which elementary faults make it up.
        """
        products = np.zeros((len(self), 1), np.uint64)
        for column in fault_keys.reshape(-1, self.size).T:
            products = np.hstack([products, products ^ column[:, None]])
        return products[:, 1:]

    def signatures(self, keys: Keys) -> Ints:
        """Shaped like `product_keys`: which of `keys` is the signature of each product, or -1."""
        products = self.product_keys(self.effects.detector_keys)
        return sig.find(keys, products.ravel()).reshape(products.shape)


class NoisySpan(NamedTuple):
    """The first and the last time, in cycles, at which anything goes wrong. `of_idling` has them for some qubits."""

    start: float = -np.inf
    end: float = np.inf
    of_idling: Mapping[int, tuple[float, float]] = {}

    @property
    def is_whole(self) -> bool:
        return self.start == -np.inf and self.end == np.inf

    def has(self, location: Location) -> bool:
        own = self.of_idling.get(location.qubits[0]) if location.place in IDLES else None
        start, end = own or (self.start, self.end)
        return start <= location.time <= end


class Faults:
    """The faults of one circuit, whatever noise it has. Each kind of location is worked out on first use."""

    def __init__(self, circuit: stim.Circuit, span: NoisySpan | None = None) -> None:
        self.circuit = circuit
        self.span = span or NoisySpan()
        self.ops = operations(circuit)
        self.names = qubit_names(circuit)
        self.active = self._within_span(active_locations(self.ops))
        self._tables: dict[Place, FaultTable] = {}

    def _within_span(self, locations: list[Location]) -> list[Location]:
        return locations if self.span.is_whole else list(filter(self.span.has, locations))

    @cached_property
    def _idle(self) -> list[Location]:
        return self._within_span(idle_locations(self.ops))

    @cached_property
    def used(self) -> list[int]:
        """The qubits that anything acts on."""
        return sorted({qubit for location in self.active for qubit in location.qubits})

    def locations(self, place: Place) -> list[Location]:
        return [location for location in (self._idle if place in IDLES else self.active) if location.place is place]

    def at(self, place: Place) -> FaultTable:
        if place not in self._tables:
            locations = self.locations(place)
            size = _FAULTS_AT.get(place, 2)
            noise = {location.operation: Noise() for location in locations}
            for number, location in enumerate(locations):
                _add_faults(location, self.ops[location.operation], size * number, noise[location.operation])
            effects = numbered_effects(self.ops if locations else [], noise, size * len(locations))
            self._tables[place] = FaultTable(locations, effects, size)
        return self._tables[place]

    @property
    def gates(self) -> FaultTable:
        return self.at(Place.GATE2)

    def interactions(self, pairs: Container[frozenset[int]] | None = None) -> FaultTable:
        """The two-qubit gates, and then the pairs of qubits in measured products: all of them, or those in `pairs`."""
        products = self.at(Place.PRODUCT_PAIR)
        chosen = [k for k, pair in enumerate(products.locations) if pairs is None or frozenset(pair.qubits) in pairs]
        rows = products.size * np.array(chosen, np.int64)[:, None] + np.arange(products.size)
        locations = self.gates.locations + [products.locations[k] for k in chosen]
        return FaultTable(locations, self.gates.effects.join(products.effects.take(rows.ravel())), products.size)

    @property
    def readouts(self) -> FaultTable:
        return self.at(Place.READOUT)

    @cached_property
    def all_controlled(self) -> bool:
        """Whether there are two-qubit gates, and each is a controlled Pauli, for which the names of a CZ hold."""
        gates = self.locations(Place.GATE2)
        return bool(gates) and all(_axes(self.ops[gate.operation], gate.qubits) for gate in gates)

    @cached_property
    def auxiliary(self) -> Bools:
        """Whether each qubit is an auxiliary one."""
        return np.isin(np.arange(len(self.names)), list(auxiliary_qubits(self.ops)))

    @cached_property
    def gate_noise(self) -> Floats:
        """The total probability of the circuit's own two-qubit channels that follow each gate."""
        noise: list[float] = []
        latest_gate: dict[frozenset[int], int] = {}
        for op in self.ops:
            if op.kind is Kind.GATE2:
                for pair in op.pairs:
                    latest_gate[frozenset(pair)] = len(noise)
                    noise.append(0.0)
            elif op.kind is Kind.PRODUCT_READOUT:  # The noise that follows is its own.
                for pair in op.pairs:
                    latest_gate.pop(frozenset(pair), None)
            elif op.name in _TWO_QUBIT_CHANNELS:
                for pair in op.pairs:
                    if frozenset(pair) in latest_gate:
                        noise[latest_gate[frozenset(pair)]] += sum(op.arguments)
        return np.array(noise)
