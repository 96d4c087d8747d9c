"""The places in a circuit where a fault can happen."""

from dataclasses import dataclass
from enum import Enum, auto

from demfit.circuits.operations import ACTING, READOUTS, Kind, Operation, cycle_times


class Place(Enum):
    """A kind of location. Idling is told apart by what else happens in the layer, which needs no durations."""

    GATE2 = auto()
    GATE1 = auto()
    RESET = auto()
    READOUT = auto()
    PRODUCT_READOUT = auto()
    IDLE_1Q = auto()  # A qubit sits out a layer of one-qubit gates or resets.
    IDLE_2Q = auto()  # It sits out a layer with two-qubit gates.
    IDLE_READOUT = auto()  # It sits out a layer with readouts, or waits after its own.


IDLES = (Place.IDLE_1Q, Place.IDLE_2Q, Place.IDLE_READOUT)
_PLACE_OF = {Kind.GATE1: Place.GATE1, Kind.RESET: Place.RESET, Kind.READOUT: Place.READOUT}


@dataclass(frozen=True, slots=True)
class Location:
    """One gate, reset, readout or idle period.

    Attributes:
        operation: The index of its operation. For an idle period, that of the last one in its layer.
        time: In cycles.
        result: A readout's place in the measurement record.
    """

    place: Place
    qubits: tuple[int, ...]
    operation: int
    time: float
    result: int = -1


def _groups(op: Operation) -> list[tuple[int, ...]]:
    """The qubits of each gate or readout of an operation."""
    if op.kind is Kind.GATE2:
        return list(op.pairs)
    size = len(op.qubits) // op.num_results if op.kind is Kind.PRODUCT_READOUT else 1
    return [tuple(op.qubits[start : start + size]) for start in range(0, len(op.qubits), size)]


def active_locations(ops: list[Operation]) -> list[Location]:
    """Every gate, reset and readout, in order. A readout with reset is both."""
    found = []
    results = 0
    for index, (op, time) in enumerate(zip(ops, cycle_times(ops))):
        if op.kind in READOUTS:
            place = _PLACE_OF.get(op.kind, Place.PRODUCT_READOUT)
            found += [Location(place, qubits, index, time, results + k) for k, qubits in enumerate(_groups(op))]
            if op.resets:
                found += [Location(Place.RESET, qubits, index, time) for qubits in _groups(op)]
        elif op.kind in (Kind.GATE1, Kind.GATE2, Kind.RESET):
            place = _PLACE_OF.get(op.kind, Place.GATE2)
            found += [Location(place, qubits, index, time) for qubits in _groups(op)]
        results += op.num_results
    return found


def _layers(ops: list[Operation]) -> list[list[int]]:
    """The indices of the acting operations between TICKs. Without TICKs, each step is a layer."""
    has_ticks = any(op.kind is Kind.TICK for op in ops)
    layers: dict[int, list[int]] = {}
    ticks = 0
    for index, op in enumerate(ops):
        if op.kind is Kind.TICK:
            ticks += 1
        elif op.kind in ACTING and op.kind is not Kind.IDLE:
            layers.setdefault(ticks if has_ticks else op.step, []).append(index)
    return list(layers.values())


def _idle_place(kinds_in_layer: set[Kind]) -> Place:
    if kinds_in_layer.intersection(READOUTS):
        return Place.IDLE_READOUT
    return Place.IDLE_2Q if Kind.GATE2 in kinds_in_layer else Place.IDLE_1Q


def idle_locations(ops: list[Operation]) -> list[Location]:
    """Every layer that a qubit sits out, between its first gate after a reset or readout and its next one.

    The wait after a reset is part of that reset. The wait after a readout is one location, however long.
    """
    times = cycle_times(ops)
    layers = _layers(ops)
    last_layer = {
        qubit: number for number, layer in enumerate(layers) for index in layer for qubit in ops[index].qubits
    }
    in_use: set[int] = set()
    found = []
    for number, layer in enumerate(layers):
        last_kind = {qubit: ops[index].kind for index in layer for qubit in ops[index].qubits}
        place = _idle_place({ops[index].kind for index in layer})
        just_read = {qubit for qubit, kind in last_kind.items() if kind in READOUTS}
        idle = [qubit for qubit in sorted((in_use - last_kind.keys()) | just_read) if last_layer[qubit] > number]
        found += [Location(place, (qubit,), layer[-1], times[layer[-1]]) for qubit in idle]
        in_use |= last_kind.keys()
        in_use -= {qubit for qubit, kind in last_kind.items() if kind in (Kind.READOUT, Kind.RESET)}
    return found
