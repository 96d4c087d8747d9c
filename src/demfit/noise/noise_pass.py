"""Noise as a pass over an ideal circuit."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from math import isnan

import stim

from demfit.circuits import physics
from demfit.circuits.channels import Channel, Misread, Noise, noisy_text, scaled_probabilities, with_noise
from demfit.circuits.faults import (
    Location,
    Place,
    active_locations,
    idle_locations,
    numbered_effects,
    numbered_fault,
    physical_paulis,
)
from demfit.circuits.operations import ACTING, Kind, Operation
from demfit.circuits.schedule import cycle_times
from demfit.circuits.template import Template
from demfit.noise import crosstalk, sources
from demfit.noise.non_pauli import CoherentErrors
from demfit.noise.parameters import NoiseKind, NoiseModel
from demfit.noise.rates import Names, Rates
from demfit.noise.sources import Source
from demfit.support.errors import InputError

_SHORTEST_WAIT_NS = 1e-4  # Anything shorter is left over from rounding.
_STIM_PAULIS = [first + second for first in "IXYZ" for second in "IXYZ"][1:]  # The order of PAULI_CHANNEL_2.
_CHANNEL_AT = {source.place: source for source in (sources.GATE2, sources.GATE1, *sources.IDLING)}
_CHANNEL_AT[Place.PRODUCT_PAIR] = sources.GATE2
_NOTHING = Operation(Kind.NO_OP, "I")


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
            noise.misreads.append(_biased(Misread(rates.total(sources.MISREAD, qubits)), qubits[0], rates))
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


def _add_common_noise(op: Operation, rates: Rates, after: list[Channel], damped: Sequence[int]) -> None:
    """Adds `p`, `zz` and relaxation, which is real for `damped`. The order of lines is part of a sweep's identity."""
    model = rates.model
    if op.kind is Kind.GATE2:
        after += [Channel("DEPOLARIZE2", (model.p,), pair) for pair in op.pairs]
    elif op.kind in ACTING and op.qubits:
        times = op.idle_layers if op.kind is Kind.IDLE else 1
        after[:0] = [Channel("DEPOLARIZE1", (model.p,), op.qubits)] * times
    if rates.zz_gate and op.kind in (Kind.GATE2, Kind.PRODUCT_READOUT) and rates.zz_gate in map(frozenset, op.pairs):
        after.append(Channel("E", (model.zz,), [f"Z{qubit}" for qubit in sorted(rates.zz_gate)]))
    if op.kind is Kind.IDLE and op.duration_ns >= _SHORTEST_WAIT_NS:
        after += [_relaxation(qubit, op.duration_ns, rates) for qubit in op.qubits if qubit not in damped]
    after += [physics.damping([qubit], *rates.relaxation(qubit, op.duration_ns, is_real=True)) for qubit in damped]


def _damped_qubits(op: Operation, settled: frozenset[int], relaxation: str) -> tuple[int, ...]:
    """Those that really relax during this wait or readout. A readout gives its result at its start."""
    if relaxation == "twirled" or op.duration_ns < _SHORTEST_WAIT_NS or not (op.kind is Kind.IDLE or op.name == "M"):
        return ()
    return tuple(qubit for qubit in op.qubits if relaxation == "all" or op.name == "M" or qubit in settled)


def _biased(misread: Misread, qubit: int, rates: Rates) -> Misread:
    """With the errors that depend on the state. Two errors cancel."""
    p, extras = misread.probability, (float(rates.misread_0[qubit]), float(rates.misread_1[qubit]))
    return physics.misread(*(p + extra - 2 * p * extra for extra in extras)) if any(extras) else misread


def _apart(channels: Iterable[Channel], factor: float) -> list[Channel]:
    """The channels times `factor`, in their order, which matters for rotations."""
    scaled = (one._replace(probabilities=scaled_probabilities(one.name, one.probabilities, factor)) for one in channels)
    return [channel for channel in scaled if any(channel.probabilities)]


def _joined(channels: Iterable[Channel], factor: float) -> list[Channel]:
    """The channels times `factor`, with equal ones on one line and impossible ones left out."""
    targets: dict[tuple[str, tuple[float, ...], str], list[int | str]] = {}
    for channel in channels:
        if any(channel.probabilities) and factor:
            targets.setdefault((channel.name, channel.probabilities, channel.tag), []).extend(channel.targets)
    return [
        Channel(name, scaled_probabilities(name, probabilities, factor), together, tag)
        for (name, probabilities, tag), together in targets.items()
    ]


def _scaled_by_kind(op: Operation, around: Noise, rates: Rates) -> Noise:
    def factor(qubit: int | str | None) -> float:
        """For an error on one qubit. None stands for the result of a product."""
        kind = NoiseKind.ENDS if op.kind in (Kind.READOUT, Kind.RESET) and qubit in op.qubits else NoiseKind.IDLE
        is_of_check = qubit is None or qubit in rates.names.auxiliary
        return rates.model.scale_by_kind.get(NoiseKind.READOUT if is_of_check else kind, 1.0)

    def scaled(channels: list[Channel]) -> list[Channel]:
        found = []
        for name, probabilities, targets, _ in channels:
            if name.endswith("2") or name == "E":
                gate_factor = rates.model.scale_by_kind.get(NoiseKind.GATE, 1.0)
                found.append(Channel(name, scaled_probabilities(name, probabilities, gate_factor), targets))
            else:
                found += [Channel(name, scaled_probabilities(name, probabilities, factor(q)), [q]) for q in targets]
        return found

    read = [qubits[0] if op.kind is Kind.READOUT else None for qubits in op.groups] if around.misreads else []
    misreads = [Misread(misread.probability * factor(qubit)) for misread, qubit in zip(around.misreads, read)]
    return Noise(scaled(around.before), misreads, scaled(around.after))


def _erasures(op: Operation, rates: Rates, factor: float) -> list[Channel]:
    """A heralded channel, qubit by qubit: as the circuit states it, or with the total of `erasure_by_qubit`."""
    factor *= rates.model.scale_by_kind.get(NoiseKind.ERASURE, 1.0)
    stated = sum(op.arguments)
    shares = [p / stated if stated else 1 / len(op.arguments) for p in op.arguments]
    found = []
    for qubit, target in zip(op.qubits, op.targets):
        total = stated if isnan(rates.erasure[qubit]) else float(rates.erasure[qubit])
        probabilities = scaled_probabilities(op.name, [total * share for share in shares], factor)
        found.append(Channel(op.name, probabilities, [target], op.tag))
    return found


def _noise_of(
    op: Operation, locations: list[Location], damped: Sequence[int], rates: Rates, turns: CoherentErrors, factor: float
) -> Noise:
    """All the noise around one operation, with `factor` on its rates."""
    if op.is_heralded:
        return Noise(after=_erasures(op, rates, factor))
    if physics.is_twirl(op):
        return Noise(after=_apart([Channel(op.name, tuple(op.arguments), op.targets, op.tag)], factor))
    around = _located(op, locations, rates)
    _add_common_noise(op, rates, around.after, damped)
    if rates.model.scale_by_kind:
        around = _scaled_by_kind(op, around, rates)
    misreads = [misread._replace(probability=min(misread.probability * factor, 0.5)) for misread in around.misreads]
    return Noise(
        _joined(around.before, factor), misreads, _apart(turns.after(op), factor) + _joined(around.after, factor)
    )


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


def _with_excess_x(ops: list[Operation], noise: list[Noise], rates: Rates) -> list[Noise]:
    """Plants X errors between two gates of one qubit, until their signature is that much likelier than Y's."""
    model = rates.model
    places = _second_gates(ops, rates)
    if not places:
        return noise
    qubit = rates.names.qubit(model.excess_x_qubit, "excess_x_qubit")
    y_faults = {place: Noise(before=[numbered_fault(number, "Y", qubit)]) for number, place in enumerate(places)}
    y_signatures = numbered_effects(ops, y_faults, len(places)).detectors
    p_y = Template.load(with_noise(ops, noise)).table.p_of(y_signatures)
    planted = list(noise)
    for place, p in zip(places, p_y.tolist()):
        excess = scaled_probabilities("X_ERROR", [p], model.excess_x_ratio - 1)
        planted[place] = replace(noise[place], before=[*noise[place].before, Channel("X_ERROR", excess, (qubit,))])
    return planted


def _with_crosstalk(ops: list[Operation], noise: list[Noise], rates: Rates, factors: list[float]) -> list[Noise]:
    """`factors` are those on the rates at each operation."""
    model = rates.model
    active = active_locations(ops)
    tables = [
        (mode, {pair: getattr(modes, mode) for pair, modes in rates.crosstalk.items() if getattr(modes, mode)})
        for mode in crosstalk.PLACE_OF_MODE
    ]
    if model.crosstalk_zz:
        gates = {location.qubits for location in active if location.place is Place.GATE2}
        pairs = crosstalk.diagonal_pairs(gates, rates.names.coordinates)
        tables.append(("ZZ", dict.fromkeys(pairs, model.crosstalk_zz)))
    planted = [replace(around, before=list(around.before), after=list(around.after)) for around in noise]
    for mode, table in tables:
        for index, channel in crosstalk.channels(ops, active, mode, table) if table else []:
            factor = factors[index] * model.scale_by_kind.get(NoiseKind.CROSSTALK, 1.0)
            side = planted[index].before if mode == "readout" else planted[index].after
            side += _joined([channel], factor)
    return planted


class NoisePass:
    """Puts the Pauli part of any noise model on one list of operations. Leakage and drift act when sampling.

    Rounds repeat, so most operations are like an earlier one. The noise is worked out for the first of each kind.
    """

    def __init__(self, ops: list[Operation], names: Names) -> None:
        self._ops = ops
        self._names = names
        self._times = cycle_times(ops)
        self._waiting_qubits = {qubit for op in ops if op.kind is Kind.IDLE for qubit in op.qubits}
        settled = zip(ops, physics.settled_qubits(ops))
        self._settled = [
            frozenset(qubits.intersection(op.qubits)) if op.kind is Kind.IDLE else frozenset() for op, qubits in settled
        ]
        self._layouts: dict[bool, tuple[list[list[Location]], list[int]]] = {}

    def _layout(self, *, with_idles: bool) -> tuple[list[list[Location]], list[int]]:
        """For each operation: its locations, and the index of the first operation that is like it."""
        if with_idles not in self._layouts:
            locations: list[list[Location]] = [[] for _ in self._ops]
            for location in active_locations(self._ops) + (idle_locations(self._ops) if with_idles else []):
                locations[location.operation].append(location)
            firsts: dict[Hashable, int] = {}
            likes = []
            for index, (op, here, settled) in enumerate(zip(self._ops, locations, self._settled)):
                places = tuple((location.place, location.qubits) for location in here)
                likeness = (op.kind, op.text, tuple(op.qubits), op.duration_ns, op.idle_layers, places, settled)
                likes.append(firsts.setdefault(likeness, index))
            self._layouts[with_idles] = locations, likes
        return self._layouts[with_idles]

    def check(self, model: NoiseModel) -> None:
        """Refuses a model that names what the circuit lacks, or whose lifetimes are impossible. It is quick."""
        rates = Rates(model, self._names)
        CoherentErrors(model, self._names)
        for qubit in self._waiting_qubits:
            rates.relaxation(qubit, 1.0)

    def circuit(self, model: NoiseModel, seed: int) -> stim.Circuit:
        """The noisy circuit. `seed` fixes the drawn rates."""
        ops = self._ops
        rates = Rates(model, self._names, seed)
        locations, likes = self._layout(with_idles=any(getattr(model, source.key) for source in sources.IDLING))
        keys = [(like, model.scale * (1 + model.growth * time)) for like, time in zip(likes, self._times)]
        turns = CoherentErrors(model, self._names)
        noise = {}
        for k, factor in dict.fromkeys(keys):
            damped = _damped_qubits(ops[k], self._settled[k], model.relaxation)
            noise[k, factor] = _noise_of(ops[k], locations[k], damped, rates, turns, factor)
        ops = [_NOTHING if op.is_heralded or physics.is_twirl(op) else op for op in ops]  # Their noise stands for them.
        has_excess = model.excess_x_ratio > 1 and model.excess_x_qubit
        if not (has_excess or model.crosstalk or model.crosstalk_zz):
            text = {(k, factor): noisy_text(ops[k], around) for (k, factor), around in noise.items()}
            return stim.Circuit("\n".join(text[key] for key in keys))
        each = [noise[key] for key in keys]
        if has_excess:
            each = _with_excess_x(ops, each, rates)
        return with_noise(ops, _with_crosstalk(ops, each, rates, [factor for _, factor in keys]))
