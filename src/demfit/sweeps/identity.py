"""Keeping shots apart that were taken under different rules.

sinter knows a task by a hash of its circuit and its metadata. Pauli noise is in the circuit, so a change in it gives
another task. Leakage, drift, the template of a fit and the installed decoders are not. Where one of them differs from
that of version 1, a mark in the task's metadata says so. All other tasks keep their identity, and their sweeps resume.

Nor is a user's estimator, decoder or source in the circuit, so the mark `code` has the fingerprint of each.
"""

import json
import warnings
from collections.abc import Container, Iterable, Mapping
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any

import sinter
import stim

from demfit.circuits.operations import READOUTS, Kind, Operation, operations
from demfit.circuits.schedule import as_if_reused, auxiliary_qubits, clocks, cycle_times, read_before_the_last
from demfit.noise.parameters import NoiseModel
from demfit.support.errors import DemfitWarning, InputError, listing
from demfit.support.plugins import names_code
from demfit.support.reading import read_json, without_version
from demfit.support.writing import output_file, write_json
from demfit.sweeps.own_code import fingerprint
from demfit.sweeps.pairing import DECODERS

LEAKAGE_VERSION = "leakage_version"
DRIFT_VERSION = "drift_version"
TEMPLATE_VERSION = "template_version"
MISSING_PACKAGES = "missing_packages"
CODE = "code"
MARKS = (LEAKAGE_VERSION, DRIFT_VERSION, TEMPLATE_VERSION, MISSING_PACKAGES, CODE)
_ADOPTED = "adopted_code.json"
_MOST_NAMED = 3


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
    if as_if_reused(ops) is not ops:  # Until version 3, such a circuit was taken for fewer cycles.
        return {LEAKAGE_VERSION: 3}
    times = cycle_times(ops)
    differs = (
        any(op.kind is Kind.PRODUCT_READOUT for op in ops)
        or times != _times_in_version_1(ops)
        or auxiliary_qubits(ops) != read_before_the_last(ops, times)
        or (any(model.leak_jump_by_qubit.values()) and _has_simultaneous_events(ops, times))
    )
    return {LEAKAGE_VERSION: 2} if differs else {}


def drift_metadata(model: NoiseModel) -> dict[str, int]:
    """In version 1, each worker and each repeat began the drift anew, so that a slow one never ran its course."""
    return {DRIFT_VERSION: 2} if model.drifts else {}


def _settings(task: sinter.Task | sinter.TaskStats) -> str:
    metadata = task.json_metadata
    if isinstance(metadata, dict):
        metadata = {key: value for key, value in metadata.items() if key not in (*MARKS, DECODERS)}
    return json.dumps([task.decoder, metadata], sort_keys=True)


def _own_code(metadata: Mapping[str, Any]) -> dict[str, str]:
    """What each `module:name` in a task's metadata is: a source, an estimator or a decoder."""
    named = [("source", metadata.get("source")), ("estimator", metadata.get("method"))]
    named += [("decoder", each.get("decoder")) for each in metadata.get(DECODERS, [metadata])]
    return {
        name: what
        for what, name in named
        if isinstance(name, str) and names_code(name) and not name.startswith("demfit:")
    }


class CodeMarks:
    """The fingerprints of a user's code, each worked out once."""

    def __init__(self, folder: Path | None) -> None:
        self._fingerprint = cache(partial(fingerprint, folder=folder))

    def of(self, metadata: Mapping[str, Any]) -> dict[str, dict[str, str]]:
        """What a task's metadata gains. That is nothing if all its code is demfit's."""
        marks = {name: self._fingerprint(what, name) for name, what in _own_code(metadata).items()}
        return {CODE: marks} if marks else {}


def check_code(task: sinter.Task, folder: Path | None) -> None:
    """Loads the user's code in a worker. It refuses code that was edited since the task was made."""
    metadata = task.json_metadata if isinstance(task.json_metadata, dict) else {}
    for name, found in CodeMarks(folder).of(metadata).get(CODE, {}).items():
        if metadata.get(CODE, {}).get(name, found) != found:
            raise InputError(f"{name} has been edited since the sweep was started. Start the sweep again.")


def _without_code(task: sinter.Task) -> sinter.Task:
    return sinter.Task(
        circuit=task.circuit,
        decoder=task.decoder,
        detector_error_model=task.detector_error_model,
        json_metadata={key: value for key, value in task.json_metadata.items() if key != CODE},
        collection_options=task.collection_options,
    )


def with_adopted_code(
    tasks: list[sinter.Task], recorded: Container[str], out: Path, *, write: bool
) -> list[sinter.Task]:
    """The tasks, under their identity in version 1 wherever that has shots and still stands for the same code.

    Version 1 knew a user's decoder by its name alone. The code that such a sweep is first resumed with is taken to be
    that decoder, and a file beside the shots has its fingerprint from then on.
    """
    path = out / _ADOPTED
    known = without_version(read_json(path), path)[CODE] if path.exists() else {}
    adopted = dict(known)
    found = []
    for task in tasks:
        marks = task.json_metadata.get(CODE, {})
        earlier = _without_code(task) if marks and recorded else None
        if earlier is not None and earlier.strong_id() in recorded:
            task = earlier if all(adopted.setdefault(name, mark) == mark for name, mark in marks.items()) else task
        found.append(task)
    if write and adopted != known:
        with output_file(path, lambda _: True, certain=True) as stage:
            write_json(stage, {"format_version": 1, CODE: adopted})
        message = (
            f"{out}: its shots for {' and '.join(sorted(adopted.keys() - known.keys()))} are from before demfit kept "
            "track of edits. They count for the code as it is now. If that has changed, use another folder."
        )
        warnings.warn(message, DemfitWarning, stacklevel=1)
    return found


def set_apart(stats: Iterable[sinter.TaskStats], tasks: list[sinter.Task]) -> list[sinter.TaskStats]:
    """The recorded rows that have the settings of one of the tasks, but another simulation or other code."""
    identities = {task.strong_id() for task in tasks}
    settings = set(map(_settings, tasks))
    return [row for row in stats if row.strong_id not in identities and _settings(row) in settings]


def why_apart(rows: list[sinter.TaskStats], tasks: list[sinter.Task]) -> str:
    """Names the rows that are set apart, and what has changed since."""
    now = {name: mark for task in tasks for name, mark in task.json_metadata.get(CODE, {}).items()}
    drifting = {_settings(task) for task in tasks if DRIFT_VERSION in task.json_metadata}
    causes = []
    for row in rows:
        metadata = row.json_metadata
        if DRIFT_VERSION not in metadata and _settings(row) in drifting:
            causes.append("they are from an older demfit, which did not average over the whole drift")
            continue
        edited = [name for name in _own_code(metadata) if metadata.get(CODE, {}).get(name) != now.get(name, "")]
        functions = [part for part in str(metadata.get("noise")).split("+") if ":" in part]
        causes += [f"{name} has been edited" for name in edited if name in now] or [
            f"the circuit with the noise {' and '.join(functions)} has changed"
            if functions
            else "a circuit, a noise file, the paired decoders or the installed ones have changed, or an older demfit "
            "simulated or fitted that circuit differently"
        ]
    names = listing([row.strong_id[:12] for row in rows[:_MOST_NAMED]], len(rows))
    return f"{'; '.join(dict.fromkeys(causes))}. They stay in jobs/ and stats.csv under their own strong_id ({names})"
