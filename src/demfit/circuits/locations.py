"""The places in a circuit where a fault can happen."""

from bisect import bisect_left, bisect_right
from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto
from itertools import accumulate

from demfit.circuits.cycles import cycle_times
from demfit.circuits.layers import between_ticks, layers_of
from demfit.circuits.operations import READOUTS, Kind, Operation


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
