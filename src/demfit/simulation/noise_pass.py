"""Noise as a pass over an ideal circuit."""

import re
from collections.abc import Iterable

import stim

from demfit.model.faults import numbered_effects
from demfit.model.operations import Operation, cycle_times, operations, qubit_names
from demfit.model.template import Template
from demfit.simulation.noise_model import NoiseModel
from demfit.simulation.rates import Rates
from demfit.support.errors import InputError

Channel = tuple[str, tuple[float, ...], tuple[int, ...]]
"""A noise instruction's name, probabilities and qubits."""

_NOISY_LINE = re.compile(r"^( *(?!DETECTOR|OBSERVABLE|QUBIT_|SHIFT_)([A-Z_0-9]+)(?:\[.*?\])?)\(([^)]*)\)", re.M)
_FULLY_MIXING = {
    "DEPOLARIZE1": 3 / 4,
    "PAULI_CHANNEL_1": 3 / 4,
    "DEPOLARIZE2": 15 / 16,
    "PAULI_CHANNEL_2": 15 / 16,
}


def _arguments(name: str, values: Iterable[float], factor: float) -> str:
    """Scaled probabilities, held below complete randomness, to the six digits that stim saves."""
    listed = list(values)
    factor = min(factor, _FULLY_MIXING.get(name, 0.5) * 0.9999 / (sum(listed) or 1))
    return ", ".join(f"{value * factor:.6g}" for value in listed)


def scaled(circuit: stim.Circuit, factor: float) -> stim.Circuit:
    """A noisy circuit with every probability multiplied by `factor`."""

    def rewrite(line: re.Match[str]) -> str:
        return f"{line[1]}({_arguments(line[2], map(float, line[3].split(',')), factor)})"

    return circuit if factor == 1 else stim.Circuit(_NOISY_LINE.sub(rewrite, str(circuit)))


def _lines(channels: Iterable[Channel], factor: float) -> list[str]:
    targets: dict[tuple[str, tuple[float, ...]], list[int]] = {}
    for name, values, qubits in channels:
        if any(values) and factor:
            targets.setdefault((name, values), []).extend(qubits)
    return [
        f"{name}({_arguments(name, values, factor)}) {' '.join(map(str, qubits))}"
        for (name, values), qubits in targets.items()
    ]


def _after(op: Operation, rates: Rates) -> list[Channel]:
    """The ordinary noise that follows an operation."""
    model = rates.model
    if op.kind == "gate2":
        channels: list[Channel] = [("DEPOLARIZE2", (rates.p2[frozenset(pair)],), pair) for pair in op.pairs]
        return channels + [("DEPOLARIZE2", (model.p,), pair) for pair in op.pairs]
    channels = [("DEPOLARIZE1", (model.p,), tuple(op.qubits))] if op.qubits and op.kind != "noise" else []
    if op.kind == "gate1":
        channels += [("DEPOLARIZE1", (rates.p1[qubit],), (qubit,)) for qubit in op.qubits]
    for qubit in op.qubits if op.kind == "idle" and op.tag.replace(".", "", 1).isdecimal() else ():
        flip, phase = rates.idle(qubit, float(op.tag))
        equal = abs(flip - phase) <= 1e-9 * flip
        channels.append(
            ("DEPOLARIZE1", (3 * flip,), (qubit,)) if equal else ("PAULI_CHANNEL_1", (flip, flip, phase), (qubit,))
        )
    return channels


def _second_gates(ops: list[Operation], rates: Rates) -> list[int]:
    """The operations that are the excess-X qubit's second gate of the chosen parity map."""
    model = rates.model
    qubit = rates.qubit(model.excess_x_qubit, "excess_x_qubit")
    found, gates = [], 0
    for index, op in enumerate(ops):
        if op.kind == "measure":
            gates = 0
        elif op.kind == "gate2" and qubit in op.qubits:
            gates += rates.names[op.qubits[op.qubits.index(qubit) ^ 1]].startswith(model.excess_x_map)
            found += [index] * (gates == 2)
    partners = {rates.names[q][:1] for op in ops if op.kind == "gate2" for q in op.qubits}
    if not found and model.excess_x_map in partners:
        raise InputError(
            f"{model.excess_x_qubit} has no two gates in the {model.excess_x_map} parity map, so excess X errors "
            "have no place of their own. Choose another excess_x_qubit or excess_x_map."
        )
    return found


def _with_excess_x(blocks: list[str], places: list[int], qubit: int, ratio: float) -> list[str]:
    """Plants X errors before the given blocks, until their signature is `ratio` times as likely as Y's."""

    def planted(faults: list[str]) -> list[str]:
        before = dict(zip(places, faults))
        return [f"{before.get(index, '')}\n{block}" for index, block in enumerate(blocks)]

    y = numbered_effects(planted([f"Y_ERROR[{k}](0.1) {qubit}" for k in range(len(places))]), len(places))
    p_y = Template.load(stim.Circuit("\n".join(blocks))).table.p_of(y.detectors)
    return planted([f"X_ERROR({_arguments('X_ERROR', [p], ratio - 1)}) {qubit}" for p in p_y.tolist()])


def add_noise(ideal: stim.Circuit, model: NoiseModel, seed: int) -> stim.Circuit:
    """The circuit with the Pauli part of the model. Leakage and drift act when sampling."""
    ops = list(operations(ideal))
    rates = Rates(model, qubit_names(ideal), {pair for op in ops if op.kind == "gate2" for pair in op.pairs}, seed)
    zz_gate = rates.gate(model.zz_gate, "zz_gate") if model.zz else None
    blocks = []
    for op, time in zip(ops, cycle_times(ops)):
        factor = model.scale * (1 + model.growth * time)
        lines: list[str] = []
        if op.kind == "measure":
            lines += _lines([(op.flip, (rates.readout_flip[qubit],), (qubit,)) for qubit in op.qubits], factor)
            wrong = [min(rates.misclassification[qubit] * factor, 0.5) for qubit in op.qubits]
            lines += [op.misread(p, [target]) for p, target in zip(wrong, op.targets)]
        elif op.kind == "product":
            lines.append(op.misread(min((model.readout_flip + model.misclassification) * factor, 0.5), op.targets))
        elif op.kind != "idle":
            lines.append(op.text)
        lines += _lines(_after(op, rates), factor)
        if op.kind == "gate2" and any(frozenset(pair) == zz_gate for pair in op.pairs):
            lines.append(
                f"E({_arguments('E', [model.zz], factor)}) " + " ".join(f"Z{q}" for q in sorted(zz_gate or ()))
            )
        blocks.append("\n".join(lines))
    if model.excess_x_ratio > 1 and (places := _second_gates(ops, rates)):
        blocks = _with_excess_x(blocks, places, rates.names.index(model.excess_x_qubit), model.excess_x_ratio)
    return stim.Circuit("\n".join(blocks))
