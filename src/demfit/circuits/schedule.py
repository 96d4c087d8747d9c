"""Time in a stim circuit: its cycles, its layers, and how long each qubit waits.

An operation starts as soon as its qubits are free, and any result that controls it is known. A TICK holds all qubits
until the last one is done. So a qubit waits

    before an operation:    the operation's start - the end of the qubit's previous one
    before a TICK:          the end of the slowest qubit's work - the end of its own
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import accumulate
from statistics import median
from typing import Annotated, NamedTuple

import msgspec

from demfit.circuits.channels import six_digits
from demfit.circuits.operations import ACTING, READOUTS, Kind, Operation

# --- What a cycle is, and which qubits are auxiliary, in a circuit that says neither.
#
# A cycle is the median time after which the same qubit or product is measured again. A readout that is simply repeated
# counts once. Time is counted in TICKs, or in instructions if TICKs don't keep the cycles apart. A circuit that
# measures nothing twice is one cycle, and its data qubits are those that are read last.


def neighbours_of(gates: Iterable[tuple[int, ...]]) -> dict[int, set[int]]:
    """The qubits that each one has a gate with."""
    neighbours = defaultdict(set)
    for first, second in gates:
        neighbours[first].add(second)
        neighbours[second].add(first)
    return neighbours


def _first_of_each_line(ops: list[Operation]) -> dict[int, int]:
    """For each auxiliary qubit that takes over from another, as fresh atoms do, the first of its line.

    One takes over if it has gates with the same qubits, and a detector compares just their two results.
    """
    partners = neighbours_of(pair for op in ops if op.kind is Kind.GATE2 for pair in op.pairs)
    first_of: dict[int, int] = {}
    if len(set(map(frozenset, partners.values()))) == len(partners):
        return first_of
    qubit_of_result: list[int] = []
    for op in ops:
        qubit_of_result += op.qubits if op.kind is Kind.READOUT else [-1] * op.num_results
        if op.name == "DETECTOR" and len(op.targets) == 2:
            later, earlier = (qubit_of_result[-back] for back in sorted(op.controlling_results))
            if len(partners.get(later, ())) > 1 and partners[later] == partners.get(earlier):
                first_of.setdefault(later, first_of.get(earlier, earlier))
    return {qubit: first for qubit, first in first_of.items() if qubit != first}


def as_if_reused(ops: list[Operation]) -> list[Operation]:
    """The operations, in whose `qubits` one auxiliary qubit stands for all that take over from it. Mostly `ops`."""
    first_of = _first_of_each_line(ops)
    if not first_of:
        return ops
    return [replace(op, qubits=[first_of.get(qubit, qubit) for qubit in op.qubits]) for op in ops]


def clocks(ops: list[Operation]) -> list[list[int]]:
    """The ways to tell when each operation happens, the best first: by counting any TICKs, and by counting steps."""
    ticks = list(accumulate(1 if op.kind is Kind.TICK else 0 for op in ops))
    steps = list(accumulate((op.step for op in ops), max))
    return [ticks, steps] if any(ticks) else [steps]


def _check_intervals(ops: list[Operation], clock: list[int]) -> tuple[list[int], list[int]]:
    """The times from one measurement of a check to its next. A check is a qubit, or a product of Paulis.

    Returns:
        Those in which the check's qubits met others, and those in which it was merely read again.
    """
    latest: dict[Hashable, int] = {}
    latest_round: dict[Hashable, int] = {}
    last_used_by: dict[int, Hashable] = {}
    rounds = []
    repeats = []
    for op, now in zip(ops, clock):
        if op.kind is Kind.GATE2:
            last_used_by |= dict.fromkeys(op.qubits)
        elif op.kind in READOUTS:
            for qubits in op.groups:
                check = op.check(qubits)
                if all(last_used_by.get(qubit) == check for qubit in qubits):
                    repeats.append(now - latest[check])
                else:
                    if check in latest_round:
                        rounds.append(now - latest_round[check])
                    latest_round[check] = now
                latest[check] = now
                last_used_by |= dict.fromkeys(qubits, check)
    return rounds, repeats


def cycle_times(ops: list[Operation]) -> list[float]:
    """When each operation happens, in cycles. A cycle is the median time after which a check is measured again.

    The clock counts TICKs, unless there are none, or too few to keep the cycles apart. A circuit that measures
    nothing twice is one cycle.
    """
    ops = as_if_reused(ops)
    for clock in clocks(ops):
        rounds, repeats = _check_intervals(ops, clock)
        intervals = rounds or repeats
        if not intervals:
            break
        positive = [interval for interval in intervals if interval]
        if 2 * len(positive) >= len(intervals):
            cycle = median(positive)
            return [now / cycle for now in clock]
    length = max([*clock, 1])
    return [now / length for now in clock]


def _single_readouts(ops: list[Operation]) -> list[int]:
    return [index for index, op in enumerate(ops) if op.kind in READOUTS and not op.pairs]


def read_before_the_last(ops: list[Operation], times: list[float]) -> set[int]:
    """The qubits that are read before the circuit's last readout. If all are read at one time, their order tells."""
    readouts = _single_readouts(ops)
    when = [times[index] for index in readouts]
    if len(set(when)) == 1:
        when = [ops[index].step for index in readouts]
    return {qubit for index, time in zip(readouts, when) if time < when[-1] for qubit in ops[index].qubits}


def auxiliary_qubits(ops: list[Operation]) -> set[int]:
    """The qubits that are read by themselves while the experiment goes on: before the last two-qubit operation.

    So the final readout may take any number of instructions and layers. In a circuit of one round, which reads
    nothing that early, the data qubits are those that are read last.
    """
    if first_of := _first_of_each_line(ops):
        reused = auxiliary_qubits(as_if_reused(ops)) | set(first_of.values())
        return reused | first_of.keys()
    end = max((index for index, op in enumerate(ops) if op.kind in (Kind.GATE2, *READOUTS) and op.pairs), default=-1)
    if not any(op.kind in READOUTS for op in ops[: end + 1]):
        return read_before_the_last(ops, cycle_times(ops))
    return {qubit for index in _single_readouts(ops) if index < end for qubit in ops[index].qubits}


# --- The layers of a circuit, for noise that is counted by the layer and needs no durations.
#
# A layer is what stands between two TICKs. A stretch is divided if it plainly holds several: a qubit has more than one
# two-qubit gate or readout in it, or a product is measured twice. Each layer then holds one kind of operation, and an
# operation joins the first layer of its kind that comes after the earlier operations on its qubits.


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


# --- How long each qubit waits, in a stim circuit.


Duration = Annotated[float, msgspec.Meta(gt=0, le=1e12)]


class Timing(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    gate_ns: Duration
    cz_ns: Duration
    readout_ns: Duration
    cycle_ns: Duration


class _Moment(NamedTuple):
    """A time since the last TICK, in nanoseconds and in whole layers."""

    ns: float = 0.0
    layers: int = 0


def wait(qubits: list[int], ns: float, layers: int = 1) -> Operation:
    return Operation(Kind.IDLE, "I", qubits=qubits, duration_ns=six_digits(ns), idle_layers=layers)


def _waits(free: Mapping[int, _Moment], needed: Mapping[int, _Moment]) -> list[Operation]:
    """The waits of some qubits, from when each is free until it is needed. Equal waits share an operation."""
    together: dict[_Moment, list[int]] = {}
    for qubit, until in sorted(needed.items()):
        length = _Moment(until.ns - free[qubit].ns, max(until.layers - free[qubit].layers, 0))
        if any(length):
            together.setdefault(length, []).append(qubit)
    return [wait(qubits, *length) for length, qubits in together.items()]


def with_idling(ops: list[Operation], timing: Timing) -> list[Operation]:
    """The operations with the waits between them. A layer with nothing but `I` lasts as long as a one-qubit gate."""
    duration_ns = {Kind.GATE1: timing.gate_ns, Kind.GATE2: timing.cz_ns, Kind.READOUT: timing.readout_ns}
    used = {qubit for op in ops if op.kind in ACTING or op.name == "I" for qubit in op.qubits}
    timed = []
    for stretch in between_ticks(ops):
        layers = layers_of(ops, stretch)
        layer_of = {gate: number for number, layer in enumerate(layers) for gate in layer}
        free: dict[int, _Moment] = defaultdict(_Moment)
        result_ns: list[float] = []  # When each result of this stretch is known.
        end = _Moment(0.0, len(layers))
        for index in stretch:
            op = ops[index]
            if op.kind in ACTING:
                known_ns = [result_ns[-back] for back in op.controlling_results if back <= len(result_ns)]
                start: dict[int, _Moment] = {}
                for qubits in op.groups:
                    ns = max(known_ns + [free[qubit].ns for qubit in qubits])
                    start |= dict.fromkeys(qubits, _Moment(ns, layer_of[Gate(index, qubits)]))
                timed += _waits(free, start)
                length = duration_ns[layer_kind(op)]
                free |= {qubit: _Moment(ns + length, layer + 1) for qubit, (ns, layer) in start.items()}
                result_ns += [free[qubits[0]].ns for qubits in op.groups if op.kind in READOUTS]
            else:
                result_ns += [0.0] * op.num_results
                if op.name == "I" and op.qubits:
                    end = _Moment(timing.gate_ns, max(len(layers), 1))
            timed.append(replace(op, duration_ns=timing.readout_ns) if op.kind is Kind.READOUT else op)
        if stretch.stop < len(ops):  # After the last TICK, nothing waits for the end.
            end = end._replace(ns=max([end.ns, *(moment.ns for moment in free.values())]))
            timed += [*_waits(free, dict.fromkeys(used, end)), replace(ops[stretch.stop], duration_ns=end.ns)]
    return timed
