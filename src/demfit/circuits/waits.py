"""How long each qubit waits, in a stim circuit.

An operation starts as soon as its qubits are free, and any result that controls it is known. A TICK holds all qubits
until the last one is done. So a qubit waits

    before an operation:    the operation's start - the end of the qubit's previous one
    before a TICK:          the end of the slowest qubit's work - the end of its own
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from demfit.circuits.channels import six_digits
from demfit.circuits.definition import Timing
from demfit.circuits.layers import Gate, between_ticks, layer_kind, layers_of
from demfit.circuits.operations import ACTING, READOUTS, Kind, Operation


class _Moment(NamedTuple):
    """A time since the last TICK, in nanoseconds and in whole layers."""

    ns: float = 0.0
    layers: int = 0


def wait(qubits: list[int], ns: float, layers: int = 1) -> Operation:
    return Operation(Kind.IDLE, "I", qubits=qubits, duration_ns=six_digits(ns), idle_layers=layers)


def _waits(free: Mapping[int, _Moment], needed: Mapping[int, _Moment]) -> list[Operation]:
    """The waits of some qubits, from when each is free until it is needed. Equal waits share an operation."""
    together: dict[_Moment, list[int]] = {}
    for qubit, until in sorted(needed.items()):
        length = _Moment(until.ns - free[qubit].ns, max(until.layers - free[qubit].layers, 0))
        if any(length):
            together.setdefault(length, []).append(qubit)
    return [wait(qubits, *length) for length, qubits in together.items()]


def with_idling(ops: list[Operation], timing: Timing) -> list[Operation]:
    """The operations with the waits between them. A layer with nothing but `I` lasts as long as a one-qubit gate."""
    duration_ns = {Kind.GATE1: timing.gate_ns, Kind.GATE2: timing.cz_ns, Kind.READOUT: timing.readout_ns}
    used = {qubit for op in ops if op.kind in ACTING or op.name == "I" for qubit in op.qubits}
    timed = []
    for stretch in between_ticks(ops):
        layers = layers_of(ops, stretch)
        layer_of = {gate: number for number, layer in enumerate(layers) for gate in layer}
        free: dict[int, _Moment] = defaultdict(_Moment)
        result_ns: list[float] = []  # When each result of this stretch is known.
        end = _Moment(0.0, len(layers))
        for index in stretch:
            op = ops[index]
            if op.kind in ACTING:
                known_ns = [result_ns[-back] for back in op.controlling_results if back <= len(result_ns)]
                start: dict[int, _Moment] = {}
                for qubits in op.groups:
                    ns = max(known_ns + [free[qubit].ns for qubit in qubits])
                    start |= dict.fromkeys(qubits, _Moment(ns, layer_of[Gate(index, qubits)]))
                timed += _waits(free, start)
                length = duration_ns[layer_kind(op)]
                free |= {qubit: _Moment(ns + length, layer + 1) for qubit, (ns, layer) in start.items()}
                result_ns += [free[qubits[0]].ns for qubits in op.groups if op.kind in READOUTS]
            else:
                result_ns += [0.0] * op.num_results
                if op.name == "I" and op.qubits:
                    end = _Moment(timing.gate_ns, max(len(layers), 1))
            timed.append(op)
        if stretch.stop < len(ops):  # After the last TICK, nothing waits for the end.
            end = end._replace(ns=max([end.ns, *(moment.ns for moment in free.values())]))
            timed += [*_waits(free, dict.fromkeys(used, end)), ops[stretch.stop]]
    return timed
