"""The ideal circuit of a pipelined memory experiment, with the time that each qubit waits."""

import dataclasses
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec.structs import replace

from demfit.circuits.channels import Noise, with_noise, with_placeholder_noise
from demfit.circuits.operations import Kind, Operation, check_room_for_lines
from demfit.circuits.schedule import Timing, wait
from demfit.support.errors import InputError, check_choice, option, suggest
from demfit.support.machine import MAX_DETECTORS, check_count
from demfit.support.reading import PathLike, convert, locate, read_toml

# --- Circuit definitions: stabilizers, gate order and durations, read from TOML and checked.


Basis = Literal["X", "Z"]
Corner = Literal["NW", "NE", "SW", "SE"]
MAX_DISTANCE = 51
_LONGEST_CHAIN = 16  # Of files that extend each other. A longer one is taken for a circle.
_CORNERS = {"NW": (-1, -1), "NE": (1, -1), "SW": (-1, 1), "SE": (1, 1)}


class Stabilizer(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    basis: Basis
    position: tuple[float, float]
    order: list[str]


class Definition(msgspec.Struct, frozen=True):
    """A CSS code, or its XZZX form, and its pipelined schedule. docs/circuits.md describes the keys."""

    timing: Timing
    data: dict[str, tuple[float, float]]
    logical: dict[Basis, list[str]]
    stabilizers: dict[str, Stabilizer]
    corner_order: dict[Basis, list[Corner]] = {}
    any_distance: bool = False
    xzzx: bool = False

    @property
    def distance(self) -> int:
        """As its logical operators state it."""
        return min(map(len, self.logical.values()))

    @property
    def steps(self) -> int:
        return max(len(stabilizer.order) for stabilizer in self.stabilizers.values())

    @property
    def gates_ns(self) -> float:
        """One parity map: two basis changes, an echo and the CZ steps."""
        return 3 * self.timing.gate_ns + self.steps * self.timing.cz_ns

    def of_basis(self, basis: str) -> dict[str, Stabilizer]:
        return {name: stabilizer for name, stabilizer in self.stabilizers.items() if stabilizer.basis == basis}

    def turned(self, basis: str) -> list[str]:
        """The data qubits on which the operators of this type are X, so that they need a Hadamard to be read.

        The XZZX code exchanges X and Z on a checkerboard. The data qubits are two apart.
        """
        exchanged = {name: self.xzzx and round((x + y) / 2) % 2 == 0 for name, (x, y) in self.data.items()}
        return [name for name in self.data if (basis == "X") != exchanged[name]]


def _merge(base: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """`base` with the values of `own`. Tables that both have are merged in turn."""
    merged = base | own
    for key, value in own.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            merged[key] = _merge(base[key], value)
    return merged


def _read(path: Path, depth: int = 0) -> dict[str, Any]:
    table = read_toml(path)
    if "extends" not in table:
        return table
    if depth > _LONGEST_CHAIN:
        raise InputError(f"{path}: `extends` goes round in a circle. End the chain at a complete definition.")
    parent = str(table.pop("extends"))
    base = _read(locate("circuits", parent, beside=path), depth + 1)
    if "stabilizers" in table and base.get("corner_order") and "corner_order" not in table:
        raise InputError(f"{path}: {parent!r} sets its gates by corner_order. Change that, or extend 'surface17'.")
    return _merge(base, table)


def definition_files(name: PathLike) -> list[Path]:
    """The file of a definition that has been loaded, and those that it extends."""
    paths = [locate("circuits", name)]
    while "extends" in read_toml(paths[-1]):
        paths.append(locate("circuits", str(read_toml(paths[-1])["extends"]), beside=paths[-1]))
    return paths


def _rotated_lattice(definition: Definition, distance: int) -> Definition:
    """The rotated surface code, numbered so that distance 3 has the paper's names."""
    data = {f"D{y * distance + x + 1}": (2.0 * x + 1, 2.0 * y + 1) for y in range(distance) for x in range(distance)}
    # Data qubits sit at odd coordinates, and stabilizers on a checkerboard of the even ones.
    inner = range(1, distance)
    full = range(distance + 1)
    cells: dict[Basis, list[tuple[int, int]]] = {
        "Z": [(x, y) for x in full for y in inner if (x + y) % 2],
        "X": [(x, y) for y in full for x in inner if (x + y) % 2 == 0],
    }
    stabilizers = {
        f"{basis}{number}": Stabilizer(basis, (2 * x, 2 * y), [])
        for basis, places in cells.items()
        for number, (x, y) in enumerate(places, 1)
    }
    logical: dict[Basis, list[str]] = {"Z": list(data)[:distance], "X": list(data)[::distance]}
    return replace(definition, data=data, stabilizers=stabilizers, logical=logical)


def _ordered_by_corner(definition: Definition, source: object) -> Definition:
    """Gives each stabilizer its gates in the order of `corner_order`. It idles where a corner has no qubit."""
    for basis in ("X", "Z"):
        if sorted(definition.corner_order.get(basis, [])) != sorted(_CORNERS):
            raise InputError(f"{source}: corner_order.{basis} must list NW, NE, SW and SE once each.")
    at = {position: name for name, position in definition.data.items()}
    stabilizers = {}
    for name, stabilizer in definition.stabilizers.items():
        x, y = stabilizer.position
        steps = (_CORNERS[corner] for corner in definition.corner_order[stabilizer.basis])
        stabilizers[name] = replace(stabilizer, order=[at.get((x + dx, y + dy), "") for dx, dy in steps])
    return replace(definition, stabilizers=stabilizers)


def _code_problem(code: Definition) -> str | None:
    """Why these are not the stabilizers and logical operators of a code, if they are not."""
    shared = code.data.keys() & code.stabilizers.keys()
    if shared:
        return f"{min(shared)} is both a data and an auxiliary qubit. Rename one."
    # The basis and the data qubits of each stabilizer and logical operator.
    operators: dict[str, tuple[str, list[str]]] = {
        name: (stabilizer.basis, stabilizer.order) for name, stabilizer in code.stabilizers.items()
    }
    for basis in ("X", "Z"):
        if not code.of_basis(basis) or not code.logical.get(basis):
            return f"it lacks {basis} stabilizers or logical.{basis}. Give both types."
        operators[f"logical.{basis}"] = (basis, code.logical[basis])
    users: dict[str, list[str]] = {qubit: [] for qubit in code.data}
    for name, (_, qubits) in operators.items():
        if not any(qubits):
            return f"{name} has no data qubit. Give it one, or remove it."
        for qubit in filter(None, qubits):
            if qubit not in users:
                return f"{name} uses {qubit!r}, which is no data qubit. {suggest(qubit, users)}"
            if name in users[qubit]:
                return f"{name} uses {qubit} twice. List each qubit once."
            users[qubit].append(name)
    # An X and a Z operator commute if they share an even number of qubits.
    overlaps = Counter(pair for names in users.values() for pair in combinations(names, 2))
    if overlaps.pop(("logical.X", "logical.Z"), 0) % 2 == 0:
        return "logical.X and logical.Z commute. They must share an odd number of qubits."
    for (first, second), shared_qubits in overlaps.items():
        if shared_qubits % 2 and operators[first][0] != operators[second][0]:
            return f"{first} and {second} don't commute. They must share an even number of qubits."
    return None


def _schedule_problem(code: Definition) -> str | None:
    """Why the gates can't run as scheduled, if they can't."""
    busy: dict[tuple[str, int, str], str] = {}
    for name, stabilizer in code.stabilizers.items():
        if len(stabilizer.order) != code.steps:
            return f'{name} has {len(stabilizer.order)} steps, and others have {code.steps}. Pad it with "".'
        for step, qubit in enumerate(stabilizer.order, 1):
            other = busy.setdefault((stabilizer.basis, step, qubit), name)
            if qubit and other != name:
                return f"{qubit} has gates with both {other} and {name} in step {step}. Move one to another step."
    timing = code.timing
    if 2 * code.gates_ns > timing.cycle_ns:
        return f"a parity map takes {code.gates_ns:g} ns, over half of cycle_ns = {timing.cycle_ns:g}. Raise cycle_ns."
    if code.gates_ns + timing.readout_ns > timing.cycle_ns:
        free = timing.cycle_ns - code.gates_ns
        return f"readout_ns = {timing.readout_ns:g}, but an auxiliary qubit is free for {free:g} ns. Raise cycle_ns."
    return None


def load_definition(name: PathLike, distance: int | None = None) -> Definition:
    """The checked definition of a preset or a TOML file, at `distance` if it allows any."""
    path = locate("circuits", name)
    definition = convert(_read(path), Definition, path)
    if definition.any_distance:
        distance = 3 if distance is None else distance
        if distance % 2 == 0 or not 3 <= distance <= MAX_DISTANCE:
            raise InputError(f"The distance must be odd and from 3 to {MAX_DISTANCE}, but is {distance}.")
        definition = _rotated_lattice(definition, distance)
    if definition.corner_order or definition.any_distance:
        definition = _ordered_by_corner(definition, path)
    problem = _code_problem(definition) or _schedule_problem(definition)
    if problem:
        raise InputError(f"{path}: impossible circuit: {problem}")
    if distance not in (None, definition.distance):
        raise InputError(
            f"{name} has distance {definition.distance}, not {distance}. "
            f"For other distances use {option('circuit', 'rotated')}."
        )
    return definition


# --- The ideal circuit of a pipelined memory experiment, with the time that each qubit waits.


_LINES_OF_GATES = 50  # In one round, with their waits and ticks.
_PAPERS_ROUNDS = 16

_ROUNDS_FOR_DISTANCE = 3  # Every kind of fault has then happened.
BASIS_OF_STATE: dict[str, Basis] = {"0": "Z", "1": "Z", "+": "X", "-": "X"}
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

    def gate(self, kind: Kind, name: str, qubits: Iterable[str], ns: float = 0.0) -> None:
        indices = [self.index[qubit] for qubit in qubits]
        if indices:
            self.ops.append(
                Operation(kind, name, [str(index) for index in indices], indices, step=len(self.ops), duration_ns=ns)
            )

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
        self.ops.append(Operation(Kind.TICK, "TICK", duration_ns=ns))

    def measure(self, name: str, qubits: list[str], cycle: int, ns: float) -> None:
        self.gate(Kind.READOUT, name, qubits, ns)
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
    rotated = [*definition.turned(basis), *stabilizers]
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
        check_count(name, "detectors", rounds * len(definition.stabilizers), MAX_DETECTORS)
        check_room_for_lines(rounds * (len(definition.stabilizers) + _LINES_OF_GATES))
        basis = basis and basis.upper()
        check_choice("basis", basis or "Z", ("X", "Z"))
        if state is None:
            state = "+" if basis == "X" else "0"
        check_choice("state", str(state), BASIS_OF_STATE)
        if basis not in (None, BASIS_OF_STATE[str(state)]):
            raise InputError(f"The state {state} is not in the {basis} basis. Drop one of the two.")
        return Memory(definition, rounds, str(state), reset)

    @property
    def basis(self) -> Basis:
        return BASIS_OF_STATE[self.state]

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "distance": self.definition.distance,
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
        if turned := definition.turned(self.basis):
            schedule.layer("H", turned, definition.timing.gate_ns)
        for cycle in range(1, self.rounds + 1):
            if cycle > 1:
                _half_cycle(schedule, definition, self.basis, cycle, cycle - 1.0, self.reset)
            _half_cycle(schedule, definition, other, cycle, cycle - 0.5, self.reset)
        self._read_data(schedule)
        return schedule.ops

    def circuit_distance(self) -> int | None:
        """The fewest faults that flip the observable unseen, in a few rounds. None if stim's search finds none.

        It sees only faults that flip up to two detectors, so the real distance may be lower still.
        """
        ops = dataclasses.replace(self, rounds=min(self.rounds, _ROUNDS_FOR_DISTANCE)).operations()
        noisy = with_placeholder_noise(with_noise(ops, [Noise()] * len(ops)))
        try:
            return len(noisy.shortest_graphlike_error(ignore_ungraphlike_errors=True))
        except ValueError:
            return None

    def _read_data(self, schedule: _Schedule) -> None:
        definition = self.definition
        last = self.rounds
        if turned := definition.turned(self.basis):
            schedule.layer("H", turned, definition.timing.gate_ns)
        schedule.measure("M", list(definition.data), last, definition.timing.readout_ns)
        for name, stabilizer in definition.of_basis(self.basis).items():
            results = [(qubit, last) for qubit in stabilizer.order]
            results += [(name, last)] if self.reset else [(name, last), (name, last - 1)]
            schedule.annotate("DETECTOR", [*stabilizer.position, last], results)
        schedule.annotate("OBSERVABLE_INCLUDE", [0], [(qubit, last) for qubit in definition.logical[self.basis]])
