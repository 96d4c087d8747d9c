"""A stim circuit as a list of typed operations.

Tags and lines that do nothing change no property of any operation. That takes some care, because stim
joins neighbouring instructions of one name and tag: a tag or an `I` can cut one gate layer in two.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cache, lru_cache
from itertools import pairwise

import stim

from demfit.dem.table import unrolled_lines
from demfit.support.errors import InputError
from demfit.support.machine import check_room

# --- Writing stim circuits without loss.
#
# Circuits are read through stim's objects alone. They are written as text, which stim takes in forty
# times faster than one instruction object after another. stim's own text keeps six digits of each
# number, which would move a coordinate such as sqrt(3) / 2.


def _in_brackets(tag: str) -> str:
    """A tag as stim writes it, with its special characters escaped."""
    if not tag:
        return ""
    if tag.isalnum():
        return f"[{tag}]"
    return str(stim.CircuitInstruction("TICK", tag=tag)).removeprefix("TICK")


@lru_cache(maxsize=4096)
def _in_parentheses(arguments: tuple[float, ...]) -> str:
    if not all(map(math.isfinite, arguments)):
        raise InputError(f"The circuit has the coordinates {arguments}. Give it finite ones.")
    numbers = [repr(float(value)).removesuffix(".0") for value in arguments]
    return f"({', '.join(numbers)})" if numbers else ""


def line(name: str, targets: Iterable[object], arguments: Sequence[float] = (), tag: str = "") -> str:
    """One instruction, with every digit of its arguments.

    >>> line("M", [0, "!1"], [0.123456789], "a]")
    'M[a\\\\C](0.123456789) 0 !1'
    """
    return " ".join([name + _in_brackets(tag) + _in_parentheses(tuple(arguments)), *map(str, targets)])


def target_word(target: stim.GateTarget) -> str:
    """Such as `3`, `!X3`, `rec[-1]` or `sweep[0]`."""
    if target.is_measurement_record_target:
        return f"rec[{target.value}]"
    if target.is_sweep_bit_target:
        return f"sweep[{target.value}]"
    sign = "!" if target.is_inverted_result_target else ""
    pauli = "" if target.is_qubit_target else target.pauli_type
    return f"{sign}{pauli}{target.value}"


def target_words(instruction: stim.CircuitInstruction, count: int) -> list[str]:
    """`target_word` of all `count` targets of an instruction without products. stim writes them ten times faster."""
    return str(instruction).rsplit(" ", count)[1:]


def words_after_arguments(instruction: stim.CircuitInstruction) -> list[str]:
    """The targets of an instruction that has arguments, as stim writes them."""
    return str(instruction).rpartition(")")[2].split()


def exact_lines(circuit: stim.Circuit, arguments_of: Callable[[stim.CircuitInstruction], Sequence[float]]) -> list[str]:
    """The circuit with its loops, and with every digit of the arguments that the function gives each instruction."""
    lines = []
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            lines.append(line("REPEAT", [item.repeat_count, "{"], tag=item.tag))
            lines += [f"    {inner}" for inner in exact_lines(item.body_copy(), arguments_of)]
            lines.append("}")
        elif item.gate_args_copy():
            lines.append(line(item.name, words_after_arguments(item), arguments_of(item), item.tag))
        else:
            lines.append(str(item))
    return lines


def circuit_text(circuit: stim.Circuit) -> str:
    """Text that stim reads back as exactly this circuit. It is stim's own wherever that loses nothing."""
    usual = str(circuit)
    if stim.Circuit(usual) == circuit:
        return usual
    return "\n".join(exact_lines(circuit, stim.CircuitInstruction.gate_args_copy))


# --- A stim circuit as a list of typed operations.


class Kind(Enum):
    """What an operation does."""

    GATE1 = auto()  # A gate on one qubit, which a result or a sweep bit may control.
    GATE2 = auto()  # A gate on two qubits or more.
    IDLE = auto()  # A wait of known duration. A stim circuit has none; a schedule adds them.
    RESET = auto()
    READOUT = auto()  # Of single qubits.
    PRODUCT_READOUT = auto()  # Of products of Paulis, as by MPP or MZZ.
    NOISE = auto()
    NO_OP = auto()  # Such as I, I_ERROR or X_ERROR(0).
    TICK = auto()
    ANNOTATION = auto()  # Detectors, observables, coordinates, and results that are only padding.


ACTING = (Kind.GATE1, Kind.GATE2, Kind.IDLE, Kind.RESET, Kind.READOUT, Kind.PRODUCT_READOUT)
"""The kinds that take time on a device."""

READOUTS = (Kind.READOUT, Kind.PRODUCT_READOUT)

_IDENTITIES = ("I", "II", "I_ERROR", "II_ERROR")
_ON_PRODUCTS = ("MPP", "SPP", "SPP_DAG")
CORRELATED = ("E", "ELSE_CORRELATED_ERROR")
_BYTES_PER_LINE = 2000  # With its waits, its locations and its noise.


@dataclass(frozen=True)
class Operation:
    """One instruction of a circuit whose loops are unrolled. If it acts, it uses no qubit twice.

    Attributes:
        targets: As stim writes them. A product of Paulis is one target.
        qubits: The qubits acted on, in order. Classical controls are left out.
        step: Acting operations have the same number if only their tags keep them apart.
        duration_ns: Of an idle operation, of a readout, or of the layer that a TICK ends.
        idle_layers: How many layers an idle operation spans. The rest of a layer after a short gate is none.
    """

    kind: Kind
    name: str
    targets: list[str] = field(default_factory=list)
    qubits: list[int] = field(default_factory=list)
    arguments: list[float] = field(default_factory=list)
    tag: str = ""
    step: int = 0
    duration_ns: float = 0.0
    idle_layers: int = 0

    @property
    def text(self) -> str:
        return line(self.name, self.targets, self.arguments, self.tag)

    @property
    def groups(self) -> list[tuple[int, ...]]:
        """The qubits of each of its gates, resets or readouts."""
        size = 1
        if self.name in _ON_PRODUCTS:
            size = len(self.qubits) // len(self.targets)
        elif _gate(self.name).is_two_qubit_gate and self.kind is not Kind.GATE1:
            size = 2
        return [tuple(self.qubits[start : start + size]) for start in range(0, len(self.qubits), size)]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of qubits that interact. A longer product of Paulis couples each qubit to the next."""
        return [pair for group in self.groups for pair in pairwise(group)]

    def pauli_on(self, qubit: int) -> str:
        """The factor on one qubit of the product that this measures, or rotates about."""
        if self.name not in _ON_PRODUCTS:
            return self.name[-1]
        factors = [word.lstrip("!") for target in self.targets for word in target.split("*")]
        return next(factor[0] for factor in factors if factor[1:] == str(qubit))

    def check(self, qubits: tuple[int, ...]) -> Hashable:
        """What one of its readouts measures, however that is written: a qubit, or a product of Paulis."""
        return qubits[0] if len(qubits) == 1 else frozenset((qubit, self.pauli_on(qubit)) for qubit in qubits)

    @property
    def controlling_results(self) -> list[int]:
        """How far back in the measurement record each result lies that controls this gate."""
        return [int(target[len("rec[-") : -1]) for target in self.targets if target.startswith("rec")]

    @property
    def flip(self) -> str:
        """The Pauli that flips this readout or reset."""
        return "Z" if self.name.endswith("X") else "X"

    @property
    def is_heralded(self) -> bool:
        return self.name.startswith("HERALDED")

    @property
    def resets(self) -> bool:
        return bool(_gate(self.name).is_reset)

    @property
    def num_results(self) -> int:
        """How many bits it adds to the measurement record."""
        if not _gate(self.name).produces_measurements:
            return 0
        return len(self.targets) // 2 if _gate(self.name).is_two_qubit_gate else len(self.targets)


@cache
def _gate(name: str) -> stim.GateData:
    return stim.gate_data(name)


@cache
def _kind_by_name(name: str) -> Kind:
    gate = _gate(name)
    if name == "TICK":
        return Kind.TICK
    if name in _IDENTITIES:
        return Kind.NO_OP
    if name.startswith("HERALDED") or (gate.is_noisy_gate and not gate.produces_measurements):
        return Kind.NOISE
    if gate.produces_measurements and name != "MPAD":
        return Kind.READOUT if gate.is_single_qubit_gate else Kind.PRODUCT_READOUT
    if gate.is_reset:
        return Kind.RESET
    if gate.is_unitary:
        return Kind.GATE2 if gate.is_two_qubit_gate else Kind.GATE1
    return Kind.ANNOTATION


def _is_random(instruction: stim.CircuitInstruction) -> bool:
    """Whether an instruction has a chance of changing a qubit or a result."""
    can_err = _gate(instruction.name).is_noisy_gate or instruction.name == "MPAD"
    if not can_err or instruction.name in _IDENTITIES:
        return False
    return any(instruction.gate_args_copy()) and bool(instruction.targets_copy())


def has_noise(circuit: stim.Circuit, *, heralded: bool = True) -> bool:
    """Whether any instruction is random. Without `heralded`, such channels don't count."""
    return any(
        has_noise(item.body_copy(), heralded=heralded)
        if isinstance(item, stim.CircuitRepeatBlock)
        else _is_random(item) and (heralded or not item.name.startswith("HERALDED"))
        for item in circuit
    )


def _operation(instruction: stim.CircuitInstruction) -> Operation:
    """The whole instruction. `_steps` cuts it up where need be."""
    name = instruction.name
    kind = _kind_by_name(name)
    arguments = instruction.gate_args_copy()
    given = instruction.targets_copy()
    if name in _ON_PRODUCTS:
        targets = ["*".join(map(target_word, group)) for group in instruction.target_groups()]
    elif name in CORRELATED:
        targets = [target_word(target) for target in given if not target.is_combiner]
    else:
        targets = target_words(instruction, len(given))
    if kind in (Kind.TICK, Kind.ANNOTATION):
        return Operation(kind, name, targets, [], arguments, instruction.tag)
    # A herald is a result even if it never fires, and a chain of correlated errors needs its head.
    can_be_dropped = not name.startswith(("HERALDED", "E"))
    if can_be_dropped and (not given or (kind is Kind.NOISE and not any(arguments))):
        kind = Kind.NO_OP
    qubits = [target.qubit_value for target in given]
    return Operation(kind, name, targets, [qubit for qubit in qubits if qubit is not None], arguments, instruction.tag)


def _one_by_one(op: Operation) -> list[Operation]:
    """An operation for each gate of an instruction."""
    pieces = []
    for group in stim.CircuitInstruction(op.text).target_groups():
        words = [target_word(target) for target in group]
        qubits = [qubit for qubit in dict.fromkeys(target.qubit_value for target in group) if qubit is not None]
        kind = op.kind
        if kind in (Kind.GATE1, Kind.GATE2):
            kind = Kind.GATE2 if len(qubits) > 1 else Kind.GATE1
        targets = ["*".join(words)] if op.name in _ON_PRODUCTS else words
        pieces.append(replace(op, kind=kind, targets=targets, qubits=qubits))
    return pieces


def _steps(run: list[Operation]) -> list[list[Operation]]:
    """A run of one gate as steps that follow each other.

    It is one step if each target is another qubit. Otherwise each gate is a step of its own.
    """
    qubits = [qubit for op in run for qubit in op.qubits]
    targets = [target for op in run for target in op.targets]
    has_products = run[0].name in _ON_PRODUCTS and any("*" in target for target in targets)
    if has_products or not len(targets) == len(qubits) == len(set(qubits)):
        return [[piece] for op in run for piece in _one_by_one(op)]
    joined = [run[0]]
    for op in run[1:]:
        if op.tag == joined[-1].tag:
            joined[-1] = replace(op, targets=joined[-1].targets + op.targets, qubits=joined[-1].qubits + op.qubits)
        else:
            joined.append(op)
    return [joined]


def _runs(circuit: stim.Circuit) -> Iterator[tuple[list[Operation], list[Operation]]]:
    """Each run of acting instructions of one gate, with the no-ops among them and all else up to the next."""
    run: list[Operation] = []
    others: list[Operation] = []
    is_open = False
    for op in map(_operation, circuit.flattened()):
        if op.kind not in ACTING:
            others.append(op)
            is_open = is_open and op.kind is Kind.NO_OP
        elif is_open and op.name == run[0].name and sum(op.arguments) == sum(run[0].arguments):
            run.append(op)
        else:
            yield run, others
            run = [op]
            others = []
            is_open = True
    yield run, others


def check_room_for_lines(lines: int) -> None:
    check_room(_BYTES_PER_LINE * lines, f"A circuit of {lines:,} lines", "use fewer rounds")


def operations(circuit: stim.Circuit) -> list[Operation]:
    """The circuit's instructions with loops unrolled, cut so that none that acts uses a qubit twice."""
    check_room_for_lines(unrolled_lines(circuit))
    found: list[Operation] = []
    step = 0
    for run, others in _runs(circuit):
        for together in _steps(run) if run else []:
            step += 1
            found += [replace(operation, step=step) for operation in together]
        found += others
    return found


def without_no_ops(circuit: stim.Circuit) -> stim.Circuit:
    """The circuit without its tags and the lines that do nothing. Loops stay rolled."""
    items = list(circuit.without_tags())
    if not any(isinstance(item, stim.CircuitRepeatBlock) or _operation(item).kind is Kind.NO_OP for item in items):
        return circuit.without_tags()
    bare = stim.Circuit()
    for item in items:
        if isinstance(item, stim.CircuitRepeatBlock):
            bare.append(stim.CircuitRepeatBlock(item.repeat_count, without_no_ops(item.body_copy())))
        elif _operation(item).kind is not Kind.NO_OP:
            bare.append(item)
    return bare


# --- The names and places of a circuit's qubits.


def qubit_tags(circuit: stim.Circuit) -> dict[int, str]:
    """The tag on each qubit's QUBIT_COORDS, for those that have one."""
    tags: dict[int, str] = {}
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            tags |= qubit_tags(item.body_copy())
        elif item.name == "QUBIT_COORDS" and item.tag:
            tags |= {target.value: item.tag for target in item.targets_copy()}
    return tags


def qubit_places(circuit: stim.Circuit, qubits: Iterable[int]) -> dict[int, tuple[float, ...]]:
    """The coordinates of these qubits, to four decimals. It is empty unless each has a place of its own."""
    coordinates = circuit.get_final_qubit_coordinates()
    places = {qubit: tuple(round(x, 4) for x in coordinates.get(qubit, [])) for qubit in qubits}
    return places if all(places.values()) and len(set(places.values())) == len(places) else {}


def qubit_names(circuit: stim.Circuit) -> list[str]:
    """A name of its own for each qubit: its tag on QUBIT_COORDS, or else `q` and its index.

    A tag is no name if it would also name another qubit.

    >>> qubit_names(stim.Circuit("QUBIT_COORDS[A](0) 0 \\n QUBIT_COORDS[data](1) 1 2 \\n QUBIT_COORDS[q1](2) 3"))
    ['A', 'q1', 'q2', 'q3']
    """
    names = [f"q{qubit}" for qubit in range(circuit.num_qubits)]
    tags = qubit_tags(circuit)
    uses = Counter(tags.values())
    named = {qubit: tag for qubit, tag in tags.items() if uses[tag] == 1}
    while True:
        numbered = {name for qubit, name in enumerate(names) if qubit not in named}
        clashing = [qubit for qubit, tag in named.items() if tag in numbered]
        if not clashing:
            return [named.get(qubit, name) for qubit, name in enumerate(names)]
        for qubit in clashing:
            del named[qubit]
