"""The layers of a circuit, for noise that is counted by the layer and needs no durations.

A layer is what stands between two TICKs. A stretch is divided if it plainly holds several: a qubit has more than one
two-qubit gate or readout in it, or a product is measured twice. Each layer then holds one kind of operation, and an
operation joins the first layer of its kind that comes after the earlier operations on its qubits.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from demfit.circuits.operations import ACTING, READOUTS, Kind, Operation


class Gate(NamedTuple):
    """One gate, reset or readout: the index of its operation, and its qubits."""

    operation: int
    qubits: tuple[int, ...]


def between_ticks(ops: list[Operation]) -> Iterator[range]:
    """The indices of the operations up to each TICK, without it, and then of those after the last."""
    start = 0
    for index, op in enumerate(ops):
        if op.kind is Kind.TICK:
            yield range(start, index)
            start = index + 1
    yield range(start, len(ops))


def layer_kind(op: Operation) -> Kind:
    """The kind of layer that an operation makes: one of readouts, of two-qubit gates, or of one-qubit gates."""
    if op.kind in READOUTS:
        return Kind.READOUT
    return Kind.GATE2 if op.kind is Kind.GATE2 else Kind.GATE1


def _are_several_layers(ops: list[Operation], gates: list[Gate]) -> bool:
    """Whether a qubit has more than one two-qubit gate or readout, or a product is measured more than once.

    Products that merely overlap are the usual way to write one layer of checks.
    """
    uses: Counter[Hashable] = Counter()
    for gate in gates:
        kind = ops[gate.operation].kind
        if kind is Kind.PRODUCT_READOUT:
            uses[ops[gate.operation].check(gate.qubits)] += 1
        elif kind in (Kind.GATE2, Kind.READOUT):
            uses.update(gate.qubits)
    return max(uses.values(), default=0) > 1


def layers_of(ops: list[Operation], stretch: range) -> list[list[Gate]]:
    """The layers of one stretch from `between_ticks`.

    TICKs mark layers, so a stretch is usually one. It is cut up if the circuit has no TICKs, or if it plainly holds
    several. Each gate then joins the first layer of its kind that comes after the earlier gates of its qubits.
    """
    acting = [index for index in stretch if ops[index].kind in ACTING and ops[index].kind is not Kind.IDLE]
    gates = [Gate(index, qubits) for index in acting for qubits in ops[index].groups]
    if len(stretch) < len(ops) and not _are_several_layers(ops, gates):
        return [gates] if gates else []

    layers: list[list[Gate]] = []
    kinds: list[Kind] = []
    free_from: dict[int, int] = {}
    for gate in gates:
        kind = layer_kind(ops[gate.operation])
        number = max(free_from.get(qubit, 0) for qubit in gate.qubits)
        while number < len(layers) and kinds[number] is not kind:
            number += 1
        if number == len(layers):
            layers.append([])
            kinds.append(kind)
        layers[number].append(gate)
        free_from |= dict.fromkeys(gate.qubits, number + 1)
    return layers
