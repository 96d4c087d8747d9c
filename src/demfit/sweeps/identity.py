"""Keeping shots apart that were taken under different rules.

sinter knows a task by a hash of its circuit and its metadata. Pauli noise is in the circuit, so a change in it gives
another task. Leakage, the template of a fit and the installed decoders are not. Where one of them differs from that of
version 1, a mark in the task's metadata says so. All other tasks keep their identity, and their sweeps resume.
"""

import json
from collections.abc import Iterable
from itertools import pairwise
from statistics import median

import sinter
import stim

from demfit.circuits.operations import READOUTS, Kind, Operation, operations
from demfit.circuits.schedule import auxiliary_qubits, clocks, cycle_times, read_before_the_last
from demfit.noise.parameters import NoiseModel
from demfit.sweeps.pairing import DECODERS

LEAKAGE_VERSION = "leakage_version"
TEMPLATE_VERSION = "template_version"
MISSING_PACKAGES = "missing_packages"
MARKS = (LEAKAGE_VERSION, TEMPLATE_VERSION, MISSING_PACKAGES)


def _times_in_version_1(ops: list[Operation]) -> list[float]:
    """There, a cycle was the median time between any two readouts of a qubit, by TICKs if the circuit had any."""
    clock = clocks(ops)[0]
    read_at: dict[int, set[int]] = {}
    for op, now in zip(ops, clock):
        for qubit in op.qubits if op.kind in READOUTS else []:
            read_at.setdefault(qubit, set()).add(now)
    gaps = [later - earlier for times in read_at.values() for earlier, later in pairwise(sorted(times))]
    cycle = median(gaps) if gaps else max([*clock, 1])
    return [now / cycle for now in clock]


def _has_simultaneous_events(ops: list[Operation], times: list[float]) -> bool:
    """Version 1 did not keep these in order, which decides where a jump acts."""
    kinds = (Kind.GATE2, Kind.READOUT)
    events = [(qubit, time) for op, time in zip(ops, times) if op.kind in kinds for qubit in op.qubits]
    return len(set(events)) < len(events)


def leakage_metadata(circuit: stim.Circuit, model: NoiseModel) -> dict[str, int]:
    """What a task's metadata needs to tell the model's leakage from that of version 1. Mostly that is nothing."""
    ops = operations(circuit)
    times = cycle_times(ops)
    differs = (
        any(op.kind is Kind.PRODUCT_READOUT for op in ops)
        or times != _times_in_version_1(ops)
        or auxiliary_qubits(ops) != read_before_the_last(ops, times)
        or (any(model.leak_jump_by_qubit.values()) and _has_simultaneous_events(ops, times))
    )
    return {LEAKAGE_VERSION: 2} if differs else {}


def _settings(task: sinter.Task | sinter.TaskStats) -> str:
    metadata = task.json_metadata
    if isinstance(metadata, dict):
        metadata = {key: value for key, value in metadata.items() if key not in (*MARKS, DECODERS)}
    return json.dumps([task.decoder, metadata], sort_keys=True)


def set_apart(stats: Iterable[sinter.TaskStats], tasks: list[sinter.Task]) -> list[sinter.TaskStats]:
    """The recorded rows that have the settings of one of the tasks, but another simulation or other decoders."""
    identities = {task.strong_id() for task in tasks}
    settings = set(map(_settings, tasks))
    return [row for row in stats if row.strong_id not in identities and _settings(row) in settings]
