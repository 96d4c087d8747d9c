"""Noise as a pass over an ideal circuit."""

from collections.abc import Iterable

import stim

from demfit.circuits.channels import Channel, Misread, Noise, with_noise
from demfit.circuits.cycles import cycle_times
from demfit.circuits.faults import numbered_effects, numbered_fault, physical_paulis
from demfit.circuits.locations import Location, Place, active_locations, idle_locations
from demfit.circuits.operations import ACTING, Kind, Operation
from demfit.circuits.template import Template
from demfit.noise import sources
from demfit.noise.parameters import NoiseModel
from demfit.noise.rates import Names, Rates
from demfit.noise.scaling import scaled_probabilities
from demfit.noise.sources import Source
from demfit.support.errors import InputError

_SHORTEST_WAIT_NS = 1e-4  # Anything shorter is left over from rounding.
_STIM_PAULIS = [first + second for first in "IXYZ" for second in "IXYZ"][1:]  # The order of PAULI_CHANNEL_2.
_CHANNEL_AT = {source.place: source for source in (sources.GATE2, sources.GATE1, *sources.IDLING)}
_CHANNEL_AT[Place.PRODUCT_PAIR] = sources.GATE2


def _pauli_channel(source: Source, qubits: tuple[int, ...], op: Operation, rates: Rates) -> Channel:
    if rates.is_depolarizing(source, qubits):
        return Channel(f"DEPOLARIZE{len(qubits)}", (rates.total(source, qubits),), qubits)
    p = dict(zip(source.paulis, rates.channel(source, qubits).tolist()))
    if len(qubits) == 1:
        return Channel("PAULI_CHANNEL_1", (p["X"], p["Y"], p["Z"]), qubits)
    first, second = physical_paulis(op, qubits)
    physical = {first[name[0]] + second[name[1]]: value for name, value in p.items()}
    return Channel("PAULI_CHANNEL_2", tuple(physical[name] for name in _STIM_PAULIS), qubits)


def _located(op: Operation, locations: list[Location], rates: Rates) -> Noise:
    """The noise of the model's tables, at the locations of one operation."""
    noise = Noise()
    for location in locations:
        qubits = location.qubits
        if location.place is Place.READOUT:
            noise.before.append(Channel(f"{op.flip}_ERROR", (rates.total(sources.READOUT_FLIP, qubits),), qubits))
            noise.misreads.append(Misread(rates.total(sources.MISREAD, qubits)))
        elif location.place is Place.PRODUCT_READOUT:
            noise.misreads.append(Misread(rates.total(sources.PRODUCT_MISREAD, qubits)))
        elif location.place is Place.RESET:
            noise.after.append(Channel(f"{op.flip}_ERROR", (rates.total(sources.RESET, qubits),), qubits))
        elif location.place in _CHANNEL_AT:
            noise.after.append(_pauli_channel(_CHANNEL_AT[location.place], qubits, op, rates))
    return noise


def _relaxation(qubit: int, ns: float, rates: Rates) -> Channel:
    flip, phase = rates.relaxation(qubit, ns)
    if abs(flip - phase) <= 1e-9 * flip:
        return Channel("DEPOLARIZE1", (3 * flip,), (qubit,))
    return Channel("PAULI_CHANNEL_1", (flip, flip, phase), (qubit,))


def _add_common_noise(op: Operation, rates: Rates, after: list[Channel]) -> None:
    """Adds `p`, `zz` and relaxation. The order of the lines is part of a sweep's identity."""
    model = rates.model
    if op.kind is Kind.GATE2:
        after += [Channel("DEPOLARIZE2", (model.p,), pair) for pair in op.pairs]
    elif op.kind in ACTING and op.qubits:
        times = op.idle_layers if op.kind is Kind.IDLE else 1
        after[:0] = [Channel("DEPOLARIZE1", (model.p,), op.qubits)] * times
    if rates.zz_gate and op.kind in (Kind.GATE2, Kind.PRODUCT_READOUT) and rates.zz_gate in map(frozenset, op.pairs):
        after.append(Channel("E", (model.zz,), [f"Z{qubit}" for qubit in sorted(rates.zz_gate)]))
    if op.kind is Kind.IDLE and op.duration_ns >= _SHORTEST_WAIT_NS:
        after += [_relaxation(qubit, op.duration_ns, rates) for qubit in op.qubits]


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


def _second_gates(ops: list[Operation], rates: Rates) -> list[int]:
    """The operations that are the excess-X qubit's second gate of the chosen parity map."""
    model = rates.model
    names = rates.names.qubits
    qubit = rates.names.qubit(model.excess_x_qubit, "excess_x_qubit")
    found = []
    gates_since_readout = 0
    for index, op in enumerate(ops):
        if op.kind is Kind.READOUT:
            gates_since_readout = 0
        elif op.kind is Kind.GATE2 and qubit in op.qubits:
            partner = next(sum(pair) - qubit for pair in op.pairs if qubit in pair)
            if names[partner].startswith(model.excess_x_map):
                gates_since_readout += 1
            if gates_since_readout == 2:
                found.append(index)
    initials = {names[q][:1] for op in ops if op.kind is Kind.GATE2 for q in op.qubits}
    if not found and model.excess_x_map in initials:
        raise InputError(
            f"{model.excess_x_qubit} has no two gates in the {model.excess_x_map} parity map, so excess X errors "
            "have no place of their own. Choose another excess_x_qubit or excess_x_map."
        )
    return found


def _add_excess_x(ops: list[Operation], noise: list[Noise], rates: Rates) -> None:
    """Plants X errors between two gates of one qubit, until their signature is that much likelier than Y's."""
    model = rates.model
    places = _second_gates(ops, rates)
    if not places:
        return
    qubit = rates.names.qubit(model.excess_x_qubit, "excess_x_qubit")
    y_faults = {place: Noise(before=[numbered_fault(number, "Y", qubit)]) for number, place in enumerate(places)}
    y_signatures = numbered_effects(ops, y_faults, len(places)).detectors
    p_y = Template.load(with_noise(ops, noise)).table.p_of(y_signatures)
    for place, p in zip(places, p_y.tolist()):
        excess = scaled_probabilities("X_ERROR", [p], model.excess_x_ratio - 1)
        noise[place].before.append(Channel("X_ERROR", excess, (qubit,)))


def add_noise(ops: list[Operation], names: Names, model: NoiseModel, seed: int) -> stim.Circuit:
    """The operations with the Pauli part of the noise model. Leakage and drift act when sampling.

    `seed` fixes the drawn rates.
    """
    locations = active_locations(ops)
    rates = Rates(model, names, seed)
    if any(getattr(model, source.key) for source in sources.IDLING):
        locations += idle_locations(ops)
    by_operation: list[list[Location]] = [[] for _ in ops]
    for location in locations:
        by_operation[location.operation].append(location)

    noise = []
    for op, here, time in zip(ops, by_operation, cycle_times(ops)):
        around = _located(op, here, rates)
        _add_common_noise(op, rates, around.after)
        factor = model.scale * (1 + model.growth * time)
        misreads = [Misread(min(misread.probability * factor, 0.5)) for misread in around.misreads]
        noise.append(Noise(_joined(around.before, factor), misreads, _joined(around.after, factor)))
    if model.excess_x_ratio > 1 and model.excess_x_qubit:
        _add_excess_x(ops, noise, rates)
    return with_noise(ops, noise)
