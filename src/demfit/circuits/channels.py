"""Noise channels: the one place where they are put into a circuit, scaled, and told apart if exclusive."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np
import stim

from demfit.circuits.operations import ACTING, READOUTS, Kind, Operation, line, operations, words_after_arguments
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.dem.table import ErrorTable
from demfit.support.arrays import Floats, Ints

# --- The one place where noise is inserted into a circuit.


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


def channel_lines(channels: Iterable[Channel]) -> list[str]:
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
    lines = channel_lines(around.before)
    if around.misreads:
        lines += _readout_lines(op, around.misreads)
    elif op.name != "I" or op.tag:
        lines.append(op.text)
    return "\n".join(lines + channel_lines(around.after))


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


# --- Multiplying the probabilities of noise channels by a factor.


# The total probability at which a channel leaves nothing of its input. It is 1/2 for a flip.
_FULLY_MIXING = {
    "DEPOLARIZE1": 3 / 4,
    "PAULI_CHANNEL_1": 3 / 4,
    "DEPOLARIZE2": 15 / 16,
    "PAULI_CHANNEL_2": 15 / 16,
    "HERALDED_ERASE": 1.0,
    "HERALDED_PAULI_CHANNEL_1": 1.0,
    "I_ERROR": 1.0,
    "II_ERROR": 1.0,
}
_JUST_UNDER = 0.9999  # Leaves room for rounding to six digits, and keeps every moment positive.


def scaled_probabilities(name: str, probabilities: Sequence[float], factor: float) -> tuple[float, ...]:
    """A channel's probabilities times `factor`, in the same proportions.

    A rate that rises stops at complete randomness. A channel that is past that point already stops
    at certainty. One that is certain is an operation and not a rate, so it stays as it is.

    >>> [round(scaled_probabilities("X_ERROR", [p], 2)[0], 3) for p in (0.1, 0.3, 0.5, 0.6, 1)]
    [0.2, 0.5, 0.5, 1.0, 1]
    """
    total = sum(probabilities)
    if total == 0 or total > 1 - 1e-12:
        return tuple(probabilities)
    mixing = _FULLY_MIXING.get(name, 1 / 2)
    limit = max(total, _JUST_UNDER * (mixing if total <= mixing else 1.0))
    factor = min(factor, limit / total)
    return tuple(p * factor for p in probabilities)


def _scaled_chain(conditional: list[float], factor: float) -> list[float]:
    """The arguments of an E and its ELSE_CORRELATED_ERRORs, with each error's own probability scaled.

    An argument is the error's probability given that no earlier one happened. An argument of 1
    takes whatever the earlier ones leave, and still does.
    """
    absolute = []
    left = 1.0
    for p in conditional:
        absolute.append(left * p if p < 1 else 0.0)
        left *= 1 - p
    factor = min(factor, 1 / sum(absolute)) if any(absolute) else factor
    result = []
    left = 1.0
    for given, p in zip(conditional, absolute):
        result.append(min(p * factor / left, 1.0) if given < 1 and left > 0 else given)
        left *= 1 - result[-1]
    return result


def _scaled_lines(circuit: stim.Circuit, factor: float) -> list[str]:
    items = list(circuit)
    in_chains: dict[int, float] = {}
    lines = []
    for index, item in enumerate(items):
        if isinstance(item, stim.CircuitRepeatBlock):
            lines.append(line("REPEAT", [item.repeat_count, "{"], tag=item.tag))
            lines += [*_scaled_lines(item.body_copy(), factor), "}"]
            continue
        stop = index + 1
        while item.name == "E" and stop < len(items) and items[stop].name == "ELSE_CORRELATED_ERROR":
            stop += 1
        if stop > index + 1:
            chain = [member.gate_args_copy()[0] for member in items[index:stop]]
            in_chains = dict(enumerate(_scaled_chain(chain, factor), index))
        arguments = item.gate_args_copy()
        if not arguments:
            lines.append(str(item))
            continue
        if index in in_chains:
            arguments = [six_digits(in_chains[index])]
        elif stim.gate_data(item.name).is_noisy_gate or item.name == "MPAD":
            changed = scaled_probabilities(item.name, arguments, factor)
            arguments = arguments if list(changed) == arguments else [six_digits(p) for p in changed]
        lines.append(line(item.name, words_after_arguments(item), arguments, item.tag))
    return lines


def scaled(circuit: stim.Circuit, factor: float) -> stim.Circuit:
    """A noisy circuit with the probability of every error multiplied by `factor`."""
    return circuit if factor == 1 else stim.Circuit("\n".join(_scaled_lines(circuit, factor)))


# --- Channels whose errors exclude each other. stim's error model takes them as independent, which is approximate.


_HERALDED = ("HERALDED_ERASE", "HERALDED_PAULI_CHANNEL_1")
_PAULIS = {
    "PAULI_CHANNEL_1": ["X", "Y", "Z"],
    "PAULI_CHANNEL_2": [first + second for first in "IXYZ" for second in "IXYZ"][1:],
}
_CHAINED = ("E", "ELSE_CORRELATED_ERROR")


@dataclass(frozen=True)
class ExclusiveErrors:
    """A circuit's noise as channels, in each of which at most one error happens, and the `independent` rest.

    Attributes:
        detectors: What each error of those channels flips.
        p: Its probability.
        channel: The number of its channel.
    """

    detectors: Rows
    p: Floats
    channel: Ints
    independent: ErrorTable


def _acts_independently(item: stim.CircuitInstruction) -> bool:
    """Whether a channel on one qubit is the same as independent X, Y and Z errors. stim's model then has those.

    That is so if each of its three eigenvalues is at least the product of the other two.
    """
    if item.name != "PAULI_CHANNEL_1":
        return False
    p = np.array(item.gate_args_copy())
    eigenvalues = 1 - 2 * (p.sum() - p)
    return bool(np.all((eigenvalues > 0) & (eigenvalues**2 >= eigenvalues.prod() * (1 - 1e-14))))


def _pauli_lines(item: stim.CircuitInstruction, channels: Iterator[int]) -> Iterator[str]:
    for group in item.target_groups():
        channel = next(channels)
        for paulis, p in zip(_PAULIS[item.name], item.gate_args_copy()):
            targets = [f"{pauli}{target.value}" for pauli, target in zip(paulis, group) if pauli != "I"]
            if p:
                yield line("E", targets, [p], f"{channel}x{paulis}")


def _tagged_lines(circuit: stim.Circuit) -> Iterator[str]:
    """The circuit with each exclusive error tagged `CHANNELxERROR`. stim merges no errors with different tags.

    A heralded channel stays whole, and stim lists its errors with their own probabilities.
    """
    channels = count()
    chain = 0
    left = 1.0
    for place, item in enumerate(circuit.without_tags().flattened()):
        if item.name in _PAULIS and not _acts_independently(item):
            yield from _pauli_lines(item, channels)
        elif item.name in _HERALDED:
            for target in words_after_arguments(item):
                yield line(item.name, [target], item.gate_args_copy(), f"{next(channels)}x")
        elif item.name in _CHAINED:
            if item.name == "E":
                chain, left = next(channels), 1.0
            [given_none_before] = item.gate_args_copy()
            yield line("E", words_after_arguments(item), [left * given_none_before], f"{chain}x{place}")
            left *= 1 - given_none_before
        elif item.gate_args_copy():
            yield line(item.name, words_after_arguments(item), item.gate_args_copy())
        else:
            yield str(item)


def _has_exclusive_errors(circuit: stim.Circuit) -> bool:
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            if _has_exclusive_errors(item.body_copy()):
                return True
        elif item.name in (*_PAULIS, *_HERALDED, "ELSE_CORRELATED_ERROR") and not _acts_independently(item):
            return True
    return False


def exclusive_errors(circuit: stim.Circuit) -> ExclusiveErrors | None:
    """None if stim's error model of the circuit is exact."""
    if not _has_exclusive_errors(circuit):
        return None
    model = stim.Circuit("\n".join(_tagged_lines(circuit))).detector_error_model(approximate_disjoint_errors=True)
    independent = stim.DetectorErrorModel()
    detectors = []
    p = []
    channel = []
    for item in model.flattened():
        if item.type != "error" or not item.tag:
            independent.append(item)
            continue
        detectors.append([target.val for target in item.targets_copy() if target.is_relative_detector_id()])
        p += item.args_copy()
        channel.append(int(item.tag.partition("x")[0]))
    if not p:
        return None
    return ExclusiveErrors(sig.from_tuples(detectors), np.array(p), np.array(channel), ErrorTable.from_dem(independent))
