"""The same circuit, written so that neither the order of its lines nor the form of its observables matters."""

from dataclasses import replace

import stim

from demfit.circuits.operations import ACTING, READOUTS, Kind, Operation, line, operations
from demfit.circuits.schedule import as_if_reused

_INCLUDE = "OBSERVABLE_INCLUDE"


def includes_a_pauli(instruction: stim.CircuitInstruction) -> bool:
    """Whether it adds a qubit's Pauli to an observable, and not only results."""
    return instruction.name == _INCLUDE and any(target.pauli_type != "I" for target in instruction.targets_copy())


def has_pauli_targets(circuit: stim.Circuit) -> bool:
    return any(
        has_pauli_targets(item.body_copy()) if isinstance(item, stim.CircuitRepeatBlock) else includes_a_pauli(item)
        for item in circuit
    )


def with_measured_observables(circuit: stim.Circuit) -> stim.Circuit | None:
    """Each Pauli target becomes the result that reads it. None unless that readout is the qubit's next operation."""
    if not has_pauli_targets(circuit):
        return circuit
    waiting: dict[int, list[tuple[str, list[float]]]] = {}  # By qubit: the Pauli, and the number of its observable.
    lines = []
    for op in operations(circuit):
        if op.name == _INCLUDE:
            paulis = [target.lstrip("!") for target in op.targets if not target.startswith("rec")]
            for pauli in paulis:
                waiting.setdefault(int(pauli[1:]), []).append((pauli[0], op.arguments))
            op = replace(op, targets=[target for target in op.targets if target.startswith("rec")])
        lines.append(op.text)
        for back, qubit in enumerate(op.qubits if op.kind in ACTING else [], -len(op.qubits)):
            for pauli, observable in waiting.pop(qubit, []):
                if op.kind is not Kind.READOUT or pauli != (op.name[-1] if op.name[-1] in "XY" else "Z"):
                    return None
                lines.append(line(_INCLUDE, [f"rec[{back}]"], observable))
    return None if waiting else stim.Circuit("\n".join(lines))


def generations(ops: list[Operation]) -> list[list[int]]:
    """For each gate, reset or readout of each operation, the most readouts in a row that it has to wait for.

    That holds for any order of the lines which keeps each qubit's own. A readout that is simply repeated counts once.
    """
    reached: dict[int, int] = {}
    just_read: set[int] = set()
    found = []
    for op in as_if_reused(ops):
        numbers = []
        for qubits in op.groups if op.kind in ACTING else []:
            if len(qubits) > 1:
                for qubit in just_read.intersection(qubits):
                    reached[qubit] = reached.get(qubit, 0) + 1
                reached |= dict.fromkeys(qubits, max(reached.get(qubit, 0) for qubit in qubits))
                just_read.difference_update(qubits)
            if op.kind in READOUTS:
                just_read.update(qubits)
            numbers.append(reached.get(qubits[0], 0))
        found.append(numbers)
    return found


def in_generations(circuit: stim.Circuit) -> stim.Circuit | None:
    """Its gates and observables, with the readouts of each generation together.

    None if it has what ties a line to its place: feedback, a measured product, or a Pauli target.
    """
    ops = operations(circuit.without_noise())
    is_tied = any(op.kind is Kind.PRODUCT_READOUT or (op.kind in ACTING and op.controlling_results) for op in ops)
    if is_tied or has_pauli_targets(circuit):
        return None
    observables_of: dict[int, list[list[float]]] = {}
    results = 0
    for op in ops:
        results += op.num_results
        for back in op.controlling_results if op.name == _INCLUDE else []:
            observables_of.setdefault(results - back, []).append(op.arguments)

    placed = []  # Each line, after its generation and whether it follows the gates of that generation.
    read_in: dict[int, int] = {}
    results = 0
    for op, numbers in zip(ops, generations(ops)):
        for offset, (qubits, number) in enumerate(zip(op.groups, numbers) if len(op.qubits) == len(op.targets) else []):
            lines = [line(op.name, qubits)]
            if op.kind is Kind.READOUT:
                read_in[qubits[0]] = number
                lines += [line(_INCLUDE, ["rec[-1]"], index) for index in observables_of.get(results + offset, [])]
            placed.append((number, read_in.get(qubits[0]) == number, "\n".join(lines)))
        results += op.num_results
    return stim.Circuit("\n".join(text for *_, text in sorted(placed, key=lambda each: each[:2])))
