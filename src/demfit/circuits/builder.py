"""The ideal circuit of a pipelined memory experiment, with the time that each qubit waits."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from demfit.circuits.definition import Basis, Definition, load_definition
from demfit.circuits.operations import Kind, Operation, check_room_for_lines
from demfit.circuits.waits import wait
from demfit.dem import limits
from demfit.support.errors import InputError, check_choice
from demfit.support.reading import PathLike

_LINES_OF_GATES = 50  # In one round, with their waits and ticks.
_PAPERS_ROUNDS = 16
_BASIS_OF_STATE: dict[str, Basis] = {"0": "Z", "1": "Z", "+": "X", "-": "X"}
_TICK = Operation(Kind.TICK, "TICK")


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
            self.ops.append(Operation(kind, name, [str(index) for index in indices], indices, step=len(self.ops)))

    def layer(self, name: str, qubits: list[str], ns: float) -> None:
        """One layer of `ns`, in which all other qubits wait, but for the time they are being read."""
        self.gate(Kind.GATE2 if name == "CZ" else Kind.GATE1, name, qubits)
        waiting: dict[float, list[int]] = {}
        active = set(qubits)
        for qubit, left in self.readout_left_ns.items():
            self.readout_left_ns[qubit] = max(left - ns, 0)
            if qubit not in active and ns > left:
                waiting.setdefault(ns - left, []).append(self.index[qubit])
        self.ops += [wait(together, duration) for duration, together in waiting.items()]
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


@dataclass(frozen=True)
class Memory:
    """The memory experiment of Remm et al., appendix "Full Circuit Diagram"."""

    definition: Definition
    rounds: int
    state: str
    reset: bool

    @staticmethod
    def of(
        name: PathLike, *, distance: int | None, rounds: int | None, basis: str | None, state: str | None, reset: bool
    ) -> "Memory":
        """Checks a user's settings, and fills in the defaults. `name` is a preset or a definition's file."""
        definition = load_definition(name, distance)
        rounds = _PAPERS_ROUNDS if rounds is None else rounds
        if rounds < 1:
            raise InputError(f"There must be at least 1 round, but there are {rounds}.")
        limits.check_count(name, "detectors", rounds * len(definition.stabilizers), limits.MAX_DETECTORS)
        check_room_for_lines(rounds * (len(definition.stabilizers) + _LINES_OF_GATES))
        basis = basis and basis.upper()
        check_choice("basis", basis or "Z", ("X", "Z"))
        if state is None:
            state = "+" if basis == "X" else "0"
        check_choice("state", str(state), _BASIS_OF_STATE)
        if basis not in (None, _BASIS_OF_STATE[str(state)]):
            raise InputError(f"The state {state} is not in the {basis} basis. Drop one of the two.")
        return Memory(definition, rounds, str(state), reset)

    @property
    def basis(self) -> Basis:
        return _BASIS_OF_STATE[self.state]

    @property
    def settings(self) -> dict[str, Any]:
        distance = min(map(len, self.definition.logical.values()))
        return {
            "distance": distance,
            "rounds": self.rounds,
            "basis": self.basis,
            "state": self.state,
            "reset": self.reset,
        }

    def operations(self) -> list[Operation]:
        """The ideal circuit with its waits. Qubits carry their names as tags on QUBIT_COORDS.

        Each cycle measures the prepared type and then the other, whose readout overlaps the next gates.
        The first cycle leaves out the prepared type.
        """
        definition = self.definition
        schedule = _Schedule(definition)
        other: Basis = "X" if self.basis == "Z" else "Z"
        schedule.gate(Kind.RESET, "R", schedule.index)
        schedule.ops.append(_TICK)
        if self.state in ("1", "-"):
            schedule.layer("Y", definition.logical[other], definition.timing.gate_ns)
        if self.basis == "X":
            schedule.layer("H", list(definition.data), definition.timing.gate_ns)
        for cycle in range(1, self.rounds + 1):
            if cycle > 1:
                _half_cycle(schedule, definition, self.basis, cycle, cycle - 1.0, self.reset)
            _half_cycle(schedule, definition, other, cycle, cycle - 0.5, self.reset)
        self._read_data(schedule)
        return schedule.ops

    def _read_data(self, schedule: _Schedule) -> None:
        definition = self.definition
        last = self.rounds
        if self.basis == "X":
            schedule.layer("H", list(definition.data), definition.timing.gate_ns)
        schedule.measure("M", list(definition.data), last, definition.timing.readout_ns)
        for name, stabilizer in definition.of_basis(self.basis).items():
            results = [(qubit, last) for qubit in stabilizer.order]
            results += [(name, last)] if self.reset else [(name, last), (name, last - 1)]
            schedule.annotate("DETECTOR", [*stabilizer.position, last], results)
        schedule.annotate("OBSERVABLE_INCLUDE", [0], [(qubit, last) for qubit in definition.logical[self.basis]])
