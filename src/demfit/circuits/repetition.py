"""Whether detectors that the coordinates call one site at several times really repeat one measurement."""

import numpy as np
import stim

from demfit.support.arrays import Ints


def _qubits(targets: list[stim.GateTarget]) -> list[int]:
    """Leaves out measurement records and sweep bits."""
    return [target.qubit_value for target in targets if target.qubit_value is not None]


def detector_supports(circuit: stim.Circuit) -> Ints:
    """Shape (detectors,): equal numbers mark detectors that watch the same qubits.

    A measurement watches the qubits that it reads, and those that shared a gate with them since
    they were last read. So one auxiliary qubit that serves several stabilizers tells them apart.
    """
    partners: dict[int, set[int]] = {}
    records: list[set[int]] = []
    numbers: dict[frozenset[int], int] = {}
    supports = []
    for instruction in circuit.flattened():
        gate = stim.gate_data(instruction.name)
        if gate.name == "DETECTOR":
            watched: set[int] = set()
            for target in instruction.targets_copy():
                watched |= records[target.value]
            supports.append(numbers.setdefault(frozenset(watched), len(numbers)))
        elif gate.name == "MPAD":
            records.extend(set() for _ in instruction.targets_copy())
        elif gate.name.startswith("HERALDED"):
            records.extend({target.value} for target in instruction.targets_copy())
        elif gate.produces_measurements:
            for group in instruction.target_groups():
                watched = set(_qubits(group))
                for qubit in _qubits(group):
                    watched |= partners.pop(qubit, set())
                records.append(watched)
        elif gate.is_unitary and not gate.is_single_qubit_gate:
            for group in instruction.target_groups():
                qubits = _qubits(group)
                for qubit in qubits:
                    partners.setdefault(qubit, set()).update(qubits)
    return np.array(supports, np.int64)


def _shifted_axes(model: stim.DetectorErrorModel) -> set[int]:
    """The coordinates that some `shift_detectors` advances."""
    axes: set[int] = set()
    for instruction in model:
        if isinstance(instruction, stim.DemRepeatBlock):
            axes |= _shifted_axes(instruction.body_copy())
        elif instruction.type == "shift_detectors":
            axes.update(np.flatnonzero(instruction.args_copy()).tolist())
    return axes


def has_time_axis(model: stim.DetectorErrorModel, coordinates: dict[int, list[float]]) -> bool:
    """Whether a model, which names no qubits, gives reason to read its coordinates as (x, t) or (x, y, t).

    Two coordinates are as likely to be (x, y), so they count only if `shift_detectors` advances the
    second. The third of three is time by convention, unless the detectors are listed in the order
    of another coordinate instead, as (t, x, y) and (x, y, z, t) are.
    """
    width = min(len(point) for point in coordinates.values())
    if width == 2:
        return 1 in _shifted_axes(model)
    points = np.array([coordinates[detector][:width] for detector in range(len(coordinates))])
    steps = np.diff(points, axis=0)
    ascending = np.all(steps >= 0, axis=0) & np.any(steps > 0, axis=0)
    if ascending[2] or not ascending.any():
        return True
    return 2 in _shifted_axes(model)
