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

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cache, cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import stim

from demfit.circuits.channels import Channel, Misread, Noise, with_noise
from demfit.circuits.operations import READOUTS, Kind, Operation, operations, qubit_names
from demfit.circuits.schedule import auxiliary_qubits, between_ticks, cycle_times, layers_of
from demfit.dem import signatures as sig
from demfit.dem.table import Mechanisms, numbered_errors
from demfit.support.arrays import Bools, Floats, Ints, Keys
from demfit.support.errors import InputError, first_lines

# --- The places in a circuit where a fault can happen.


class Place(Enum):
    """A kind of location. Idling is told apart by what else happens in the layer, which needs no durations."""

    GATE2 = auto()
    GATE1 = auto()
    RESET = auto()
    READOUT = auto()
    PRODUCT_READOUT = auto()
    PRODUCT_QUBIT = auto()  # Each qubit of a product that is measured.
    PRODUCT_PAIR = auto()  # Each of those qubits with the next, which interact as in a two-qubit gate.
    IDLE_1Q = auto()  # A qubit sits out a layer of one-qubit gates or resets.
    IDLE_2Q = auto()  # It sits out a layer with two-qubit gates.
    IDLE_READOUT = auto()  # It sits out a layer with readouts, or waits after its own.


IDLES = (Place.IDLE_1Q, Place.IDLE_2Q, Place.IDLE_READOUT)
_PLACE_OF = {Kind.GATE1: Place.GATE1, Kind.RESET: Place.RESET, Kind.READOUT: Place.READOUT}


@dataclass(frozen=True, slots=True)
class Location:
    """One gate, reset, readout or idle period.

    Attributes:
        operation: The index of its operation. For an idle period, that of one which it follows.
        time: In cycles.
        result: A readout's place in the measurement record.
    """

    place: Place
    qubits: tuple[int, ...]
    operation: int
    time: float
    result: int = -1


def active_locations(ops: list[Operation]) -> list[Location]:
    """Every gate, reset and readout, in order. A readout with reset is both."""
    found = []
    results = 0
    for index, (op, time) in enumerate(zip(ops, cycle_times(ops))):
        if op.kind in READOUTS:
            place = _PLACE_OF.get(op.kind, Place.PRODUCT_READOUT)
            found += [Location(place, qubits, index, time, results + k) for k, qubits in enumerate(op.groups)]
            if op.resets:
                found += [Location(Place.RESET, qubits, index, time) for qubits in op.groups]
            if op.kind is Kind.PRODUCT_READOUT:
                found += [Location(Place.PRODUCT_QUBIT, (qubit,), index, time) for qubit in op.qubits]
                found += [Location(Place.PRODUCT_PAIR, pair, index, time) for pair in op.pairs]
        elif op.kind is Kind.GATE2:
            found += [Location(Place.GATE2, pair, index, time) for pair in op.pairs]
        elif op.kind in (Kind.GATE1, Kind.RESET):
            found += [Location(_PLACE_OF[op.kind], qubits, index, time) for qubits in op.groups]
        results += op.num_results
    return found


def simultaneous(ops: list[Operation], active: list[Location], place: Place) -> list[int]:
    """A number for each of the `active` locations at a place. It is the same for those that happen together.

    They do if no TICK parts them, and nothing acts on the qubits of either from the first of them to the last.
    """
    ticks = list(accumulate(int(op.kind is Kind.TICK) for op in ops))
    numbers = []
    number, tick, is_open = -1, -1, False
    members: set[int] = set()
    busy: set[int] = set()
    for location in active:
        op = ops[location.operation]
        if location.place is place:
            if not is_open or ticks[location.operation] != tick or busy.intersection(location.qubits):
                number, tick, is_open = number + 1, ticks[location.operation], True
                members, busy = set(), set()
            members.update(location.qubits)
            numbers.append(number)
        elif op.kind is Kind.READOUT and op.resets and place in (Place.READOUT, Place.RESET):
            continue  # The other half of the same operation.
        elif members.intersection(location.qubits):
            is_open = False
        busy.update(location.qubits)
    return numbers


def waits_before_gates(active: list[Location]) -> Counter[int]:
    """For each qubit, the layers of two-qubit gates that it sits out after a reset or readout."""
    layers = sorted({location.time for location in active if location.place is Place.GATE2})
    waiting_since: dict[int, float] = {}
    waits: Counter[int] = Counter()
    for location in active:
        for qubit in location.qubits:
            since = waiting_since.pop(qubit, location.time)
            if location.place is not Place.RESET:
                waits[qubit] += max(bisect_left(layers, location.time) - bisect_right(layers, since), 0)
            if location.place in (Place.RESET, Place.READOUT):
                waiting_since[qubit] = location.time
    return waits


def _idle_place(kinds_in_layer: set[Kind]) -> Place:
    if kinds_in_layer.intersection(READOUTS):
        return Place.IDLE_READOUT
    return Place.IDLE_2Q if Kind.GATE2 in kinds_in_layer else Place.IDLE_1Q


def idle_locations(ops: list[Operation]) -> list[Location]:
    """Every layer that a qubit sits out, between its first gate after a reset or readout and its next one.

    The wait after a reset is part of that reset. The wait after a readout is one location, however long.
    """
    times = cycle_times(ops)
    stretches = [layers_of(ops, stretch) for stretch in between_ticks(ops)]
    layers = [(layer, len(stretch) > 1) for stretch in stretches for layer in stretch]
    last_layer = {qubit: number for number, (layer, _) in enumerate(layers) for gate in layer for qubit in gate.qubits}
    latest_operation: dict[int, int] = {}
    in_use: set[int] = set()
    found = []
    for number, (layer, is_part_of_stretch) in enumerate(layers):
        acted = {qubit: gate.operation for gate in layer for qubit in gate.qubits}
        latest_operation |= acted
        place = _idle_place({ops[gate.operation].kind for gate in layer})
        just_read = {qubit for qubit, index in acted.items() if ops[index].kind in READOUTS}
        for qubit in sorted((in_use - acted.keys()) | just_read):
            if last_layer[qubit] > number:
                # The layers of one stretch need not be in the order of its lines.
                follows = latest_operation[qubit] if is_part_of_stretch else layer[-1].operation
                found.append(Location(place, (qubit,), follows, times[follows]))
        in_use |= acted.keys()
        in_use -= {qubit for qubit, index in acted.items() if ops[index].kind in (Kind.READOUT, Kind.RESET)}
    return found


# --- What each fault of a circuit flips.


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
