"""The ideal circuit of a pipelined memory experiment.

Qubits carry their names as tags on QUBIT_COORDS. Each idling step is an `I` gate tagged with its
duration in nanoseconds, which is all that a noise pass needs to know about timing.
"""

from collections.abc import Iterable

import stim

from demfit.model.operations import operations
from demfit.simulation.definition import Basis, Definition, Timing


class _Writer:
    """Writes layers of gates on named qubits, and finds measurements by key."""

    def __init__(self, definition: Definition) -> None:
        positions = definition.data | {name: s.position for name, s in definition.stabilizers.items()}
        self.index = {name: index for index, name in enumerate(positions)}
        self.records: dict[tuple[str, int], int] = {}
        self.readout_left = dict.fromkeys(positions, 0.0)
        self.lines = [
            str(stim.CircuitInstruction("QUBIT_COORDS", [self.index[name]], position, tag=name))
            for name, position in positions.items()
        ]

    def gate(self, name: str, qubits: Iterable[str]) -> None:
        if targets := " ".join(str(self.index[qubit]) for qubit in qubits):
            self.lines.append(f"{name} {targets}")

    def layer(self, name: str, qubits: list[str], ns: float) -> None:
        """One step of `ns`, in which all other qubits idle, but for the time they are being read."""
        self.gate(name, qubits)
        idle: dict[float, list[str]] = {}
        active = set(qubits)
        for qubit, left in self.readout_left.items():
            self.readout_left[qubit] = max(left - ns, 0)
            if qubit not in active and ns > left:
                idle.setdefault(ns - left, []).append(qubit)
        for duration, waiting in idle.items():
            self.gate(f"I[{duration:g}]", waiting)
        self.lines.append("TICK")

    def measure(self, name: str, qubits: list[str], cycle: int, ns: float) -> None:
        self.gate(name, qubits)
        for qubit in qubits:
            self.records[qubit, cycle] = len(self.records)
            self.readout_left[qubit] = ns

    def annotate(self, head: str, keys: Iterable[tuple[str, int]]) -> None:
        """Skips measurements from before the experiment, when the auxiliary qubits were zero."""
        offsets = [self.records[key] - len(self.records) for key in keys if key in self.records]
        self.lines.append(" ".join([head, *(f"rec[{offset}]" for offset in offsets)]))


def _parity_map(writer: _Writer, definition: Definition, basis: Basis) -> None:
    timing, stabilizers, data = definition.timing, definition.of_basis(basis), list(definition.data)
    rotated = [*(data if basis == "X" else []), *stabilizers]
    writer.layer("H", rotated, timing.gate_ns)
    for step in range(definition.steps):
        if step == definition.steps // 2:
            writer.layer("Y", data, timing.gate_ns)  # The echo.
        pairs = [(name, s.order[step]) for name, s in stabilizers.items() if s.order[step]]
        writer.layer("CZ", [qubit for pair in pairs for qubit in pair], timing.cz_ns)
    writer.layer("H", rotated, timing.gate_ns)


def build_circuit(definition: Definition, *, rounds: int, basis: Basis, flipped: bool, reset: bool) -> stim.Circuit:
    """The experiment of Remm et al., appendix "Full Circuit Diagram".

    Each cycle measures the prepared type and then the other, whose readout overlaps the next gates.
    The first cycle leaves out the prepared type. `flipped` prepares 1 or - in place of 0 or +.
    """
    writer, timing, data = _Writer(definition), definition.timing, list(definition.data)
    other: Basis = "X" if basis == "Z" else "Z"
    writer.gate("R", writer.index)
    writer.lines.append("TICK")
    if flipped:
        writer.layer("Y", definition.logical[other], timing.gate_ns)
    if basis == "X":
        writer.layer("H", data, timing.gate_ns)
    for cycle in range(1, rounds + 1):
        for kind, time in ((basis, cycle - 1.0), (other, cycle - 0.5))[cycle == 1 :]:
            _parity_map(writer, definition, kind)
            stabilizers = definition.of_basis(kind)
            writer.measure("MR" if reset else "M", list(stabilizers), cycle, timing.readout_ns)
            for name, stabilizer in stabilizers.items() if cycle > 1 else ():
                # Without reset, a stabilizer's value is the change in readout, so its own change
                # compares readouts two cycles apart.
                x, y = stabilizer.position
                writer.annotate(f"DETECTOR({x}, {y}, {time})", [(name, cycle), (name, cycle - (1 if reset else 2))])
            writer.layer("I", [], timing.cycle_ns / 2 - definition.gates_ns)
    if basis == "X":
        writer.layer("H", data, timing.gate_ns)
    writer.measure("M", data, rounds, timing.readout_ns)
    for name, stabilizer in definition.of_basis(basis).items():
        x, y = stabilizer.position
        last = [(name, rounds)] if reset else [(name, rounds), (name, rounds - 1)]
        writer.annotate(f"DETECTOR({x}, {y}, {rounds})", [*((qubit, rounds) for qubit in stabilizer.order), *last])
    writer.annotate("OBSERVABLE_INCLUDE(0)", [(qubit, rounds) for qubit in definition.logical[basis]])
    return stim.Circuit("\n".join(writer.lines))


def with_idling(circuit: stim.Circuit, timing: Timing) -> stim.Circuit:
    """Adds idling steps to a circuit from elsewhere. Each layer lasts as long as its slowest gate."""
    ops = list(operations(circuit))
    if any(op.kind == "idle" and op.tag for op in ops):
        return circuit
    durations = {"gate2": timing.cz_ns, "measure": timing.readout_ns, "product": timing.readout_ns}
    used = {qubit for op in ops for qubit in op.qubits}
    lines: list[str] = []
    waiting, ns = set(used), 0.0
    for op in ops:
        if op.kind == "tick":
            if ns and waiting:
                lines.append(f"I[{ns:g}] {' '.join(map(str, sorted(waiting)))}")
            waiting, ns = set(used), 0.0
        elif op.qubits:
            ns = max(ns, durations.get(op.kind, timing.gate_ns))
            if op.kind == "idle":
                continue
            waiting -= set(op.qubits)
        lines.append(op.text)
    return stim.Circuit("\n".join(lines))
