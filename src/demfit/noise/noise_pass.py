"""Noise as a pass over an ideal circuit."""

from collections.abc import Iterable
from dataclasses import replace

import stim

from demfit.circuits.channels import Channel, Misread, Noise, with_noise
from demfit.circuits.faults import numbered_effects, numbered_fault
from demfit.circuits.operations import ACTING, Kind, Operation, cycle_times
from demfit.circuits.template import Template
from demfit.noise.rates import Rates
from demfit.noise.scaling import scaled_probabilities
from demfit.support.errors import InputError

_SHORTEST_WAIT_NS = 1e-4  # Anything shorter is left over from rounding.


def _joined(channels: Iterable[Channel], factor: float) -> list[Channel]:
    """The channels times `factor`, with equal ones on one line and impossible ones left out."""
    targets: dict[tuple[str, tuple[float, ...]], list[int | str]] = {}
    for channel in channels:
        if any(channel.probabilities) and factor:
            targets.setdefault((channel.name, channel.probabilities), []).extend(channel.targets)
    return [
        Channel(name, scaled_probabilities(name, probabilities, factor), together)
        for (name, probabilities), together in targets.items()
    ]


def _idling(qubit: int, ns: float, rates: Rates) -> Channel:
    flip, phase = rates.idle(qubit, ns)
    if abs(flip - phase) <= 1e-9 * flip:
        return Channel("DEPOLARIZE1", (3 * flip,), (qubit,))
    return Channel("PAULI_CHANNEL_1", (flip, flip, phase), (qubit,))


def _after(op: Operation, rates: Rates) -> list[Channel]:
    """The channels that follow an acting operation."""
    model = rates.model
    if op.kind is Kind.GATE2:
        channels = [Channel("DEPOLARIZE2", (rates.p2[frozenset(pair)],), pair) for pair in op.pairs]
        channels += [Channel("DEPOLARIZE2", (model.p,), pair) for pair in op.pairs]
        for pair in op.pairs:
            if frozenset(pair) == rates.zz_gate:
                channels.append(Channel("E", (model.zz,), [f"Z{qubit}" for qubit in sorted(pair)]))
        return channels
    channels = [Channel("DEPOLARIZE1", (model.p,), op.qubits)]
    if op.kind is Kind.GATE1:
        channels += [Channel("DEPOLARIZE1", (rates.p1[qubit],), (qubit,)) for qubit in op.qubits]
    elif op.kind is Kind.IDLE and op.duration_ns >= _SHORTEST_WAIT_NS:
        channels += [_idling(qubit, op.duration_ns, rates) for qubit in op.qubits]
    return channels


def _around(op: Operation, rates: Rates, factor: float) -> Noise:
    if op.kind not in ACTING or not op.qubits:
        return Noise()
    before = []
    wrong = []
    if op.kind is Kind.READOUT:
        before = [Channel(f"{op.flip}_ERROR", (rates.readout_flip[qubit],), (qubit,)) for qubit in op.qubits]
        wrong = [rates.misclassification[qubit] for qubit in op.qubits]
    elif op.kind is Kind.PRODUCT_READOUT:
        wrong = [rates.model.readout_flip + rates.model.misclassification] * op.num_results
    misreads = [Misread(min(p * factor, 0.5)) for p in wrong]
    return Noise(_joined(before, factor), misreads, _joined(_after(op, rates), factor))


def _second_gates(ops: list[Operation], rates: Rates) -> list[int]:
    """The operations that are the excess-X qubit's second gate of the chosen parity map."""
    model = rates.model
    qubit = rates.qubit(model.excess_x_qubit, "excess_x_qubit")
    found = []
    gates_since_readout = 0
    for index, op in enumerate(ops):
        if op.kind is Kind.READOUT:
            gates_since_readout = 0
        elif op.kind is Kind.GATE2 and qubit in op.qubits:
            partner = next(sum(pair) - qubit for pair in op.pairs if qubit in pair)
            if rates.names[partner].startswith(model.excess_x_map):
                gates_since_readout += 1
            if gates_since_readout == 2:
                found.append(index)
    initials = {rates.names[q][:1] for op in ops if op.kind is Kind.GATE2 for q in op.qubits}
    if not found and model.excess_x_map in initials:
        raise InputError(
            f"{model.excess_x_qubit} has no two gates in the {model.excess_x_map} parity map, so excess X errors "
            "have no place of their own. Choose another excess_x_qubit or excess_x_map."
        )
    return found


def _with_excess_x(ops: list[Operation], noise: list[Noise], rates: Rates) -> list[Noise]:
    """Plants X errors between two gates of one qubit, until their signature is that much likelier than Y's."""
    model = rates.model
    places = _second_gates(ops, rates)
    if not places:
        return noise
    qubit = rates.names.index(model.excess_x_qubit)
    y_faults = [Noise()] * len(ops)
    for number, place in enumerate(places):
        y_faults[place] = Noise(before=[numbered_fault(number, "Y", qubit)])
    y_signatures = numbered_effects(ops, y_faults, len(places)).detectors
    p_y = Template.load(with_noise(ops, noise)).table.p_of(y_signatures)
    planted = list(noise)
    for place, p in zip(places, p_y.tolist()):
        excess = Channel("X_ERROR", scaled_probabilities("X_ERROR", [p], model.excess_x_ratio - 1), (qubit,))
        planted[place] = replace(noise[place], before=[excess])
    return planted


def add_noise(ops: list[Operation], rates: Rates) -> stim.Circuit:
    """The circuit with the Pauli part of the noise model. Leakage and drift act when sampling."""
    model = rates.model
    noise = [_around(op, rates, model.scale * (1 + model.growth * time)) for op, time in zip(ops, cycle_times(ops))]
    if model.excess_x_ratio > 1:
        noise = _with_excess_x(ops, noise, rates)
    return with_noise(ops, noise)
