"""What a cycle is, and which qubits are auxiliary, in a circuit that says neither.

A cycle is the median time after which the same qubit or product is measured again. A readout that is simply repeated
counts once. Time is counted in TICKs, or in instructions if TICKs don't keep the cycles apart. A circuit that measures
nothing twice is one cycle, and its data qubits are those that are read last.
"""

from collections.abc import Hashable
from itertools import accumulate
from statistics import median

from demfit.circuits.operations import READOUTS, Kind, Operation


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
    end = max((index for index, op in enumerate(ops) if op.kind in (Kind.GATE2, *READOUTS) and op.pairs), default=-1)
    if not any(op.kind in READOUTS for op in ops[: end + 1]):
        return read_before_the_last(ops, cycle_times(ops))
    return {qubit for index in _single_readouts(ops) if index < end for qubit in ops[index].qubits}
