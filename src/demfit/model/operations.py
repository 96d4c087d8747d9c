"""What a stim instruction does, in the terms that noise passes need."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import accumulate
from statistics import median
from typing import Literal

import stim

Kind = Literal["gate1", "gate2", "idle", "measure", "reset", "product", "noise", "tick", "other"]


@dataclass(frozen=True)
class Operation:
    """One line of a flat circuit.

    Attributes:
        qubits: The qubits acted on, in order; for `gate2`, in pairs. Classical controls are left out.
    """

    kind: Kind
    name: str
    tag: str
    qubits: list[int]
    text: str

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(zip(self.qubits[::2], self.qubits[1::2]))

    @property
    def flip(self) -> str:
        """The error channel that flips this measurement or reset."""
        return "Z_ERROR" if self.name.endswith("X") else "X_ERROR"

    @cached_property
    def probability(self) -> float:
        """The total of a noise channel."""
        return sum(map(float, self.text.rpartition("(")[2].partition(")")[0].split(",")))

    @property
    def targets(self) -> list[str]:
        return self.text.rpartition(")" if ")" in self.text else "]" if self.tag else self.name)[2].split()

    def misread(self, p: float, targets: list[str]) -> str:
        """This measurement on some of its targets, reporting the wrong result with probability `p`."""
        return " ".join([f"{self.name}({p:.6g})" if p else self.name, *targets])


@cache
def _kind(name: str) -> Kind:
    gate = stim.gate_data(name)
    if name in ("I", "TICK"):
        return "idle" if name == "I" else "tick"
    if name.startswith("HERALDED") or (gate.is_noisy_gate and not gate.produces_measurements):
        return "noise"
    if gate.produces_measurements:
        return "other" if name == "MPAD" else "measure" if gate.is_single_qubit_gate else "product"
    if gate.is_reset:
        return "reset"
    if gate.is_unitary:
        return "gate2" if gate.is_two_qubit_gate else "gate1"
    return "other"


def operations(circuit: stim.Circuit) -> Iterator[Operation]:
    """The circuit's instructions with loops unrolled, cut so that none uses a qubit twice."""
    for instruction in circuit.flattened():
        name, tag, text = instruction.name, instruction.tag, str(instruction)
        kind = _kind(name)
        if kind in ("other", "tick"):
            yield Operation(kind, name, tag, [], text)
            continue
        qubits = [target.qubit_value for target in instruction.targets_copy()]
        if kind == "noise" or (None not in qubits and len(set(qubits)) == len(qubits)):
            yield Operation(kind, name, tag, [q for q in qubits if q is not None], text)
            continue
        for targets in instruction.target_groups():
            qubits = [target.qubit_value for target in targets if target.qubit_value is not None]
            joined = stim.target_combined_paulis(targets) if name in ("MPP", "SPP", "SPP_DAG") else targets
            part = stim.CircuitInstruction(name, joined, instruction.gate_args_copy(), tag=tag)
            controlled = kind == "gate2" and len(qubits) < 2
            yield Operation("gate1" if controlled else kind, name, tag, qubits, str(part))


def channel(name: str, p: float, qubits: list[int]) -> list[str]:
    """A noise instruction as zero or one lines. Six digits are all that a .stim file keeps."""
    return [f"{name}({p:.6g}) {' '.join(map(str, qubits))}"] if p and qubits else []


def with_placeholder_noise(circuit: stim.Circuit) -> stim.Circuit:
    """Puts noise around every operation of an ideal circuit, to learn which signatures can occur.

    The rates are typical of superconducting devices. A fit uses them only as a starting guess.
    """
    lines: list[str] = []
    for op in operations(circuit):
        if op.kind in ("measure", "product"):
            lines += [*channel("DEPOLARIZE1", 0.005, op.qubits), op.misread(0.005, op.targets)]
            lines += channel("DEPOLARIZE1", 0.001, op.qubits)
        elif op.kind == "gate2":
            lines += [op.text, *channel("DEPOLARIZE2", 0.005, op.qubits)]
        elif op.kind != "noise" or op.name.startswith("HERALDED"):
            lines += [op.text, *channel("DEPOLARIZE1", 0.002, op.qubits)]
    return stim.Circuit("\n".join(lines))


def qubit_names(circuit: stim.Circuit) -> list[str]:
    """Each qubit's tag on QUBIT_COORDS, or else `q` and its index."""
    names = [f"q{qubit}" for qubit in range(circuit.num_qubits)]
    for line in re.findall(r"^QUBIT_COORDS\[.*", str(circuit), re.MULTILINE):
        instruction = stim.Circuit(line)[0]
        for target in instruction.targets_copy():
            names[target.value] = instruction.tag
    return names


def cycle_times(ops: list[Operation]) -> list[float]:
    """When each operation happens, in cycles. A cycle is the usual time between a qubit's readouts."""
    has_ticks = any(op.kind == "tick" for op in ops)
    clock = list(accumulate(int(op.kind == "tick" if has_ticks else bool(op.qubits)) for op in ops))
    last: dict[int, int] = {}
    gaps = []
    for op, now in zip(ops, clock):
        for qubit in op.qubits if op.kind in ("measure", "product") else ():
            gaps.append(now - last.get(qubit, now))
            last[qubit] = now
    cycle = median([gap for gap in gaps if gap] or [max([*clock, 1])])
    return [now / cycle for now in clock]
