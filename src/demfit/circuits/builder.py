"""The ideal circuit of a pipelined memory experiment, with the time that each qubit waits."""

from collections.abc import Iterable

from demfit.circuits.channels import six_digits
from demfit.circuits.definition import Basis, Definition, Timing
from demfit.circuits.operations import ACTING, Kind, Operation

_TICK = Operation(Kind.TICK, "TICK")


def _on_qubits(kind: Kind, name: str, qubits: list[int], step: int = 0) -> Operation:
    return Operation(kind, name, [str(qubit) for qubit in qubits], qubits, step=step)


def _wait(qubits: list[int], ns: float) -> Operation:
    return Operation(Kind.IDLE, "I", qubits=qubits, duration_ns=six_digits(ns))


class _Schedule:
    """Lays out layers of gates on named qubits, and finds measurements by (qubit, cycle)."""

    def __init__(self, definition: Definition) -> None:
        positions = definition.data | {name: s.position for name, s in definition.stabilizers.items()}
        self.index = {name: index for index, name in enumerate(positions)}
        self.records: dict[tuple[str, int], int] = {}
        self.readout_left_ns = dict.fromkeys(positions, 0.0)
        self.ops = [
            Operation(Kind.ANNOTATION, "QUBIT_COORDS", [str(self.index[name])], arguments=list(position), tag=name)
            for name, position in positions.items()
        ]

    def gate(self, kind: Kind, name: str, qubits: Iterable[str]) -> None:
        indices = [self.index[qubit] for qubit in qubits]
        if indices:
            self.ops.append(_on_qubits(kind, name, indices, step=len(self.ops)))

    def layer(self, name: str, qubits: list[str], ns: float) -> None:
        """One layer of `ns`, in which all other qubits wait, but for the time they are being read."""
        self.gate(Kind.GATE2 if name == "CZ" else Kind.GATE1, name, qubits)
        waiting: dict[float, list[int]] = {}
        active = set(qubits)
        for qubit, left in self.readout_left_ns.items():
            self.readout_left_ns[qubit] = max(left - ns, 0)
            if qubit not in active and ns > left:
                waiting.setdefault(ns - left, []).append(self.index[qubit])
        self.ops += [_wait(together, duration) for duration, together in waiting.items()]
        self.ops.append(_TICK)

    def measure(self, name: str, qubits: list[str], cycle: int, ns: float) -> None:
        self.gate(Kind.READOUT, name, qubits)
        for qubit in qubits:
            self.records[qubit, cycle] = len(self.records)
            self.readout_left_ns[qubit] = ns

    def annotate(self, name: str, arguments: list[float], results: Iterable[tuple[str, int]]) -> None:
        """Skips results from before the experiment, when the auxiliary qubits were zero."""
        targets = [f"rec[{self.records[key] - len(self.records)}]" for key in results if key in self.records]
        self.ops.append(Operation(Kind.ANNOTATION, name, targets, arguments=arguments))


def _parity_map(schedule: _Schedule, definition: Definition, basis: Basis) -> None:
    timing = definition.timing
    stabilizers = definition.of_basis(basis)
    data = list(definition.data)
    rotated = [*data, *stabilizers] if basis == "X" else list(stabilizers)
    schedule.layer("H", rotated, timing.gate_ns)
    for step in range(definition.steps):
        if step == definition.steps // 2:
            schedule.layer("Y", data, timing.gate_ns)  # The echo.
        pairs = [(name, s.order[step]) for name, s in stabilizers.items() if s.order[step]]
        schedule.layer("CZ", [qubit for pair in pairs for qubit in pair], timing.cz_ns)
    schedule.layer("H", rotated, timing.gate_ns)


def _half_cycle(
    schedule: _Schedule, definition: Definition, basis: Basis, cycle: int, time: float, reset: bool
) -> None:
    _parity_map(schedule, definition, basis)
    stabilizers = definition.of_basis(basis)
    schedule.measure("MR" if reset else "M", list(stabilizers), cycle, definition.timing.readout_ns)
    if cycle > 1:
        # Without reset, a stabilizer's value is the change in readout, so its own change compares
        # readouts two cycles apart.
        earlier = cycle - 1 if reset else cycle - 2
        for name, stabilizer in stabilizers.items():
            schedule.annotate("DETECTOR", [*stabilizer.position, time], [(name, cycle), (name, earlier)])
    schedule.layer("I", [], definition.timing.cycle_ns / 2 - definition.gates_ns)


def build_circuit(definition: Definition, *, rounds: int, basis: Basis, flipped: bool, reset: bool) -> list[Operation]:
    """The experiment of Remm et al., appendix "Full Circuit Diagram".

    Each cycle measures the prepared type and then the other, whose readout overlaps the next gates.
    The first cycle leaves out the prepared type. `flipped` prepares 1 or - in place of 0 or +.
    Qubits carry their names as tags on QUBIT_COORDS.
    """
    schedule = _Schedule(definition)
    timing = definition.timing
    data = list(definition.data)
    other: Basis = "X" if basis == "Z" else "Z"
    schedule.gate(Kind.RESET, "R", schedule.index)
    schedule.ops.append(_TICK)
    if flipped:
        schedule.layer("Y", definition.logical[other], timing.gate_ns)
    if basis == "X":
        schedule.layer("H", data, timing.gate_ns)
    for cycle in range(1, rounds + 1):
        if cycle > 1:
            _half_cycle(schedule, definition, basis, cycle, cycle - 1.0, reset)
        _half_cycle(schedule, definition, other, cycle, cycle - 0.5, reset)
    if basis == "X":
        schedule.layer("H", data, timing.gate_ns)
    schedule.measure("M", data, rounds, timing.readout_ns)
    for name, stabilizer in definition.of_basis(basis).items():
        results = [(qubit, rounds) for qubit in stabilizer.order]
        results += [(name, rounds)] if reset else [(name, rounds), (name, rounds - 1)]
        schedule.annotate("DETECTOR", [*stabilizer.position, rounds], results)
    schedule.annotate("OBSERVABLE_INCLUDE", [0], [(qubit, rounds) for qubit in definition.logical[basis]])
    return schedule.ops


def with_idling(ops: list[Operation], timing: Timing) -> list[Operation]:
    """Adds waits to a circuit from elsewhere. Each layer lasts as long as its slowest gate.

    A layer with nothing but `I` is a wait as long as a one-qubit gate.
    """
    duration_ns = {Kind.GATE2: timing.cz_ns, Kind.READOUT: timing.readout_ns, Kind.PRODUCT_READOUT: timing.readout_ns}
    used = {qubit for op in ops if op.kind in ACTING or op.name == "I" for qubit in op.qubits}
    timed = []
    waiting = set(used)
    layer_ns = 0.0
    for op in ops:
        if op.kind is Kind.TICK:
            if layer_ns and waiting:
                timed.append(_wait(sorted(waiting), layer_ns))
            waiting = set(used)
            layer_ns = 0.0
        elif op.qubits and op.kind in ACTING:
            layer_ns = max(layer_ns, duration_ns.get(op.kind, timing.gate_ns))
            waiting -= set(op.qubits)
        elif op.qubits and op.name == "I":
            layer_ns = max(layer_ns, timing.gate_ns)
        timed.append(op)
    return timed
