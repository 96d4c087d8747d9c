"""The one place where noise is inserted into a circuit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import stim

from demfit.circuits.operations import ACTING, READOUTS, Kind, Operation, operations
from demfit.circuits.text import line


class Channel(NamedTuple):
    """A noise instruction of stim."""

    name: str
    probabilities: tuple[float, ...]
    targets: Sequence[int | str]
    tag: str = ""


class Misread(NamedTuple):
    """The chance that one result of a readout is reported wrong. A `tag` replaces the readout's own."""

    probability: float
    tag: str = ""


@dataclass(frozen=True)
class Noise:
    """The noise around one operation. `misreads` is empty, or has one entry for each result."""

    before: list[Channel] = field(default_factory=list)
    misreads: list[Misread] = field(default_factory=list)
    after: list[Channel] = field(default_factory=list)


def six_digits(value: float) -> float:
    """A .stim file keeps six digits. Rounding to them makes a circuit equal to its file."""
    return float(f"{value:.6g}")


@lru_cache(maxsize=4096)
def _rounded(probabilities: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(map(six_digits, probabilities))


def _channel_lines(channels: Iterable[Channel]) -> list[str]:
    return [line(name, targets, _rounded(probabilities), tag) for name, probabilities, targets, tag in channels]


def _readout_lines(op: Operation, misreads: Sequence[Misread]) -> list[str]:
    size = len(op.targets) // len(misreads)
    lines = []
    for index, misread in enumerate(misreads):
        arguments = [six_digits(misread.probability)] if misread.probability else []
        lines.append(line(op.name, op.targets[index * size : (index + 1) * size], arguments, misread.tag or op.tag))
    return lines


def noisy_text(op: Operation, around: Noise) -> str:
    """One operation with its noise, in stim's words. A wait or a plain `I` leaves only its noise."""
    lines = _channel_lines(around.before)
    if around.misreads:
        lines += _readout_lines(op, around.misreads)
    elif op.name != "I" or op.tag:
        lines.append(op.text)
    return "\n".join(lines + _channel_lines(around.after))


def with_noise(ops: Iterable[Operation], noise: Iterable[Noise]) -> stim.Circuit:
    """The circuit of these operations, each with its noise."""
    return stim.Circuit("\n".join(noisy_text(op, around) for op, around in zip(ops, noise, strict=True)))


# Typical of superconducting devices. A fit uses them only as a starting guess.
PLACEHOLDER_READOUT = 0.005
_PLACEHOLDER_AFTER_READOUT = 0.001
PLACEHOLDER_TWO_QUBITS = 0.005
PLACEHOLDER_ONE_QUBIT = 0.002


def _placeholder(op: Operation) -> Noise:
    if op.kind not in ACTING or not op.qubits:
        return Noise()
    if op.kind in READOUTS:
        return Noise(
            before=[Channel("DEPOLARIZE1", (PLACEHOLDER_READOUT,), op.qubits)],
            misreads=[Misread(PLACEHOLDER_READOUT)] * op.num_results,
            after=[Channel("DEPOLARIZE1", (_PLACEHOLDER_AFTER_READOUT,), op.qubits)],
        )
    if op.kind is Kind.GATE2:
        qubits = [qubit for pair in op.pairs for qubit in pair]
        return Noise(after=[Channel("DEPOLARIZE2", (PLACEHOLDER_TWO_QUBITS,), qubits)])
    return Noise(after=[Channel("DEPOLARIZE1", (PLACEHOLDER_ONE_QUBIT,), op.qubits)])


def with_placeholder_noise(circuit: stim.Circuit) -> stim.Circuit:
    """The circuit with noise around every operation, in place of its own, to learn which signatures can occur."""
    ops = operations(circuit.without_noise())
    return with_noise(ops, map(_placeholder, ops))
