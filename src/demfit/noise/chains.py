"""Leakage as two-state Markov chains: the one table that the sampler and the moments both read.

Each qubit is a chain z(t). It starts leaked with some probability, and then leaks and seeps back at
its own rates. Its *events* are its two-qubit gates and its readouts. If it is leaked at an event,
each fault of that event happens with its own probability, the fault's *strength*. Leaking does not
depend on the Pauli frame, so these faults add to the Pauli noise by XOR.

The rates are per cycle, and by default even in time. But a qubit may leak or seep just after each of its gates, or
seep while the chip is read. So there are three *clocks*, which each advance by one in a cycle: the time t, the gates G
and the readouts R. With the shares w, g and r of a chain's `timing`, it leaks and seeps by the clocks

    t + w (G - t)    and    g G + (1 - g) (t + r (R - t)).

Each event has one more fault, the *jump*, which can happen if the qubit has leaked or come back since
its previous event. It flips what the qubit reads. So a leaked qubit that reads as 1, where it should
read 0, has a jump of strength 1 and no misreads.

The measurement of a product of Paulis is a readout of each of its qubits, and a gate between each and the next.
It shows no leak to the experimenter, so it neither sets a flag nor rejects a run.

A *reset* is a row of the table too, but has no faults. With some probability it starts the chain afresh: unleaked,
and with no jump to come from whatever happened before. Otherwise it does nothing at all.

An *episode* is a chain that belongs to no qubit. Its events are all two-qubit gates of the chip.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from demfit.circuits.faults import Faults, Location, Place
from demfit.dem.table import Mechanisms
from demfit.noise.parameters import NoiseModel
from demfit.noise.rates import Names
from demfit.support.arrays import Bools, Floats, Ints

SLOTS = 4
"""The most faults that an event has, besides its jump."""


class Role(Enum):
    """What a parameter of a chain means. The value is its key in a noise file."""

    START = "leak_start_by_qubit"
    LEAK = "leak_by_qubit"
    SEEP = "seep_by_qubit"
    REMOVAL = "leak_removal_by_qubit"
    LEAK_AT_GATES = "leak_at_gates_by_qubit"
    SEEP_AT_GATES = "seep_at_gates_by_qubit"
    SEEP_AT_READOUT = "seep_at_readout_by_qubit"
    OWN_FLIP = "leak_own_flip_by_qubit"
    OWN_PHASE = "leak_own_phase_by_qubit"
    PARTNER_PHASE = "leak_partner_phase_by_gate"
    PARTNER_FLIP = "leak_partner_flip_by_gate"
    MISREAD = "leak_misread_by_qubit"
    READOUT_FLIP = "leak_readout_flip_by_qubit"
    JUMP = "leak_jump_by_qubit"
    EPISODE_START = "start"
    EPISODE_ONSET = "onset"
    EPISODE_RECOVERY = "recovery"
    EPISODE_STRENGTH = "strength"


STANDARD_STRENGTHS = {
    Role.OWN_FLIP: 0.5,
    Role.OWN_PHASE: 0.5,
    Role.PARTNER_PHASE: 0.5,
    Role.PARTNER_FLIP: 0.0,
    Role.MISREAD: 0.5,
    Role.READOUT_FLIP: 0.5,
    Role.JUMP: 0.0,
}
"""A standard leak leaves its qubit random, dephases its partners, and reads at random."""

TIMING = (Role.LEAK_AT_GATES, Role.SEEP_AT_GATES, Role.SEEP_AT_READOUT)
_SAME_TIME = 1e-9  # Cycles.


@dataclass(frozen=True)
class ChainParameter:
    """One number of a chain.

    Attributes:
        qubits: The leaked qubit, followed by any partner. For an episode, the qubit that it acts on, if any.
        episode: The name of its episode, if it belongs to one.
    """

    role: Role
    qubits: tuple[int, ...] = ()
    episode: str = ""

    def name(self, qubit_names: Sequence[str]) -> str:
        """Its key in a noise file."""
        entry = "-".join(qubit_names[qubit] for qubit in self.qubits)
        parts = ["episodes", self.episode] if self.episode else []
        return ".".join(filter(None, [*parts, self.role.value, entry]))


@dataclass(frozen=True)
class _Event:
    location: Location
    faults: list[tuple[int, ChainParameter]]
    jump: tuple[int, ChainParameter] | None = None
    result: int = -1
    removal: ChainParameter | None = None


@dataclass(frozen=True)
class Chains:
    """The chains of one circuit: one for each qubit, and then the episodes.

    Attributes:
        parameters: All that the chains depend on. Arrays of values have this order.
        rates: Shape (chains, 3): the parameters for starting leaked, for leaking and for seeping.
        timing: Shape (chains, 3): those of `TIMING`. An episode's clocks are all the time, so any would do for it.
        bounds: Chain k has the events `bounds[k]` up to `bounds[k + 1]`, in order of time.
        time: Of each event, in cycles.
        clocks: Shape (events, 2): the clocks of the gates and of the readouts at each.
        result: The place in the measurement record of each event that reads its chain's qubit, else -1.
        fault: Shape (events, SLOTS): rows of `effects`, or -1.
        strength: Shape (events, SLOTS): the parameter that is each fault's probability, or -1.
        jump_fault, jump_strength: The same for each event's jump.
        removal: For a reset, the parameter that is its chance to start the chain afresh. For other events -1.
        auxiliary: Whether each qubit is an auxiliary one.
    """

    parameters: list[ChainParameter]
    rates: Ints
    timing: Ints
    bounds: Ints
    time: Floats
    clocks: Floats
    result: Ints
    fault: Ints
    strength: Ints
    jump_fault: Ints
    jump_strength: Ints
    removal: Ints
    effects: Mechanisms
    auxiliary: Bools

    @staticmethod
    def of(faults: Faults, episodes: Sequence[str] = (), *, removal: bool = False) -> Chains:
        """The chains of a circuit's qubits, and of episodes with these names.

        Without `removal`, resets are left out. That is the same as a removal of 0, and quicker.
        """
        gates = faults.interactions()
        readouts, readout_effects = _readouts(faults)
        qubits = len(faults.names)
        chains: list[list[_Event]] = [[] for _ in range(qubits)]
        _add_readouts(chains, readouts, len(gates.effects))
        _add_gates(chains, gates.locations)
        if removal:
            _add_resets(chains, faults.locations(Place.RESET))
        rates = [[ChainParameter(role, (q,)) for role in (Role.START, Role.LEAK, Role.SEEP)] for q in range(qubits)]
        for name in episodes:
            chains.append(_episode_events(gates.locations, name))
            roles = (Role.EPISODE_START, Role.EPISODE_ONSET, Role.EPISODE_RECOVERY)
            rates.append([ChainParameter(role, episode=name) for role in roles])

        index = {parameter: number for number, parameter in enumerate(p for chain in rates for p in chain)}
        timing = [[index.setdefault(ChainParameter(role, (q,)), len(index)) for role in TIMING] for q in range(qubits)]
        # The sort is stable: within one operation, a readout comes before its gates and its reset.
        chains = [sorted(chain, key=lambda event: event.location.operation) for chain in chains]
        events = [event for chain in chains for event in chain]
        time = np.array([event.location.time for event in events], np.float64)
        clocks = np.column_stack([time, time])
        read_at = np.unique([reading.time for reading in readouts])
        if own := [_clocks(chain, read_at) for chain in chains[:qubits] if chain]:
            clocks[: sum(map(len, own))] = np.concatenate(own)
        fault = np.full((len(events), SLOTS), -1)
        strength = np.full((len(events), SLOTS), -1)
        jump_fault = np.full(len(events), -1)
        jump_strength = np.full(len(events), -1)
        removals = np.full(len(events), -1)
        for number, event in enumerate(events):
            if event.removal:
                removals[number] = index.setdefault(event.removal, len(index))
            if event.jump:
                jump_fault[number] = event.jump[0]
                jump_strength[number] = index.setdefault(event.jump[1], len(index))
            for slot, (row, parameter) in enumerate(event.faults):
                fault[number, slot] = row
                strength[number, slot] = index.setdefault(parameter, len(index))
        return Chains(
            parameters=list(index),
            rates=np.arange(3 * len(chains)).reshape(-1, 3),
            timing=np.array(timing + [[0] * len(TIMING)] * len(episodes), np.int64),
            bounds=np.cumsum([0, *map(len, chains)]),
            time=time,
            clocks=clocks,
            result=np.array([event.result for event in events], np.int64),
            fault=fault,
            strength=strength,
            jump_fault=jump_fault,
            jump_strength=jump_strength,
            removal=removals,
            effects=gates.effects.join(readout_effects),
            auxiliary=faults.auxiliary,
        )

    def with_episodes(self, names: Sequence[str]) -> Chains:
        """For chains with one episode: the same with these in its place. It is quicker than making them anew."""
        first = self.bounds[-2]
        own = [number for number, parameter in enumerate(self.parameters) if parameter.episode]
        parameters = list(self.parameters)
        strength, rates = [self.strength[:first]], [self.rates[:-1]]
        for name in names:
            number = np.full(len(self.parameters), -1)
            number[own] = len(parameters) + np.arange(len(own))
            parameters += [replace(self.parameters[k], episode=name) for k in own]
            strength.append(number[self.strength[first:]])
            rates.append(number[self.rates[-1:]])
        events = np.concatenate([np.arange(first), *[np.arange(first, self.bounds[-1])] * len(names)])
        by_event = ("time", "clocks", "result", "fault", "jump_fault", "jump_strength", "removal")
        return replace(
            self,
            parameters=parameters,
            rates=np.concatenate(rates),
            timing=self.timing[[*range(len(self) - 1), *[-1] * len(names)]],
            bounds=np.append(self.bounds[:-1], first + (self.bounds[-1] - first) * np.arange(1, len(names) + 1)),
            strength=np.concatenate(strength),
            **{key: getattr(self, key)[events] for key in by_event},
        )

    def __len__(self) -> int:
        return len(self.rates)

    def rejects(self, rule: str) -> Bools:
        """For each chain, whether a run is dropped when a readout finds it leaked."""
        by_qubit = np.where(self.auxiliary, rule in ("auxiliary", "both"), rule in ("data", "both"))
        return np.append(by_qubit, np.zeros(len(self) - len(by_qubit), np.bool_))

    @property
    def of_event(self) -> Ints:
        """The chain of each event."""
        return np.repeat(np.arange(len(self)), np.diff(self.bounds))

    def leak_and_seep_clocks(self, values: Floats) -> tuple[Floats, Floats]:
        """Their readings at each event."""
        w, g, r = values[self.timing[self.of_event].T]
        gates, readouts = (self.clocks - self.time[:, None]).T
        return self.time + w * gates, self.time + g * gates + (1 - g) * r * readouts

    def values(self, model: NoiseModel, names: Names) -> Floats:
        """The value of each parameter under a noise model."""
        tables = _tables(model, names, self.auxiliary)
        return np.array([tables[p.episode, p.role].get(p.qubits) for p in self.parameters])


def _per_cycle(times: Floats) -> int:
    """The most of these rising times that lie in any one cycle."""
    return int(np.max(np.searchsorted(times, times + 1 - _SAME_TIME) - np.arange(len(times))))


def _clocks(events: list[_Event], read_at: Floats) -> Floats:
    """Shape (events, 2): the chain's gates before each event, and the layers of readouts up to it, both in cycles."""
    time = np.array([event.location.time for event in events])
    gate_at = time[[len(event.faults) == SLOTS for event in events]]
    gates = np.searchsorted(gate_at, time - _SAME_TIME) / _per_cycle(gate_at) if len(gate_at) else time
    readouts = np.searchsorted(read_at, time + _SAME_TIME) / _per_cycle(read_at) if len(read_at) else time
    return np.column_stack([gates, np.where(time > 0, readouts, 0.0)])


def _readouts(faults: Faults) -> tuple[list[Location], Mechanisms]:
    """Each reading of a qubit, by itself or in a product, with the effects of its three faults.

    They are a wrong result, a flip afterwards, and a flip before. The last is the other two together, unless
    the qubit is reset. Row `k * len(readings) + i` has fault k of reading i.
    """
    singles = faults.readouts
    products = faults.at(Place.PRODUCT_READOUT)
    readings = list(singles.locations)
    product_of = []
    for number, product in enumerate(products.locations):
        result = product.result if len(product.qubits) == 1 else -1
        readings += [replace(product, qubits=(qubit,), result=result) for qubit in product.qubits]
        product_of += [number] * len(product.qubits)
    first_rows = 2 * np.arange(len(singles))
    misread = singles.effects.take(first_rows).join(products.effects.take(np.array(product_of, np.int64)))
    after = singles.effects.take(first_rows + 1).join(faults.at(Place.PRODUCT_QUBIT).effects)
    resets = np.array([faults.ops[reading.operation].resets for reading in readings], np.bool_)
    return readings, misread.join(after).join(misread.times(after.where(~resets)))


def flips_before_readout(faults: Faults) -> Mechanisms:
    """What a flip just before each readout of a single qubit flips."""
    readings, effects = _readouts(faults)
    return effects.take(2 * len(readings) + np.arange(len(faults.readouts)))


def _add_readouts(chains: list[list[_Event]], readings: list[Location], first_row: int) -> None:
    for number, reading in enumerate(readings):
        misread, flip_after, flip_before = (first_row + k * len(readings) + number for k in range(3))
        slots = [
            (misread, ChainParameter(Role.MISREAD, reading.qubits)),
            (flip_after, ChainParameter(Role.READOUT_FLIP, reading.qubits)),
        ]
        jump = (flip_before, ChainParameter(Role.JUMP, reading.qubits))
        chains[reading.qubits[0]].append(_Event(reading, slots, jump, reading.result))


def _add_gates(chains: list[list[_Event]], gates: list[Location]) -> None:
    for number, gate in enumerate(gates):
        for side, qubits in enumerate([gate.qubits, gate.qubits[::-1]]):
            own_x = 4 * number + 2 * side
            partner_x = 4 * number + 2 * (1 - side)
            slots = [
                (own_x, ChainParameter(Role.OWN_FLIP, qubits[:1])),
                (own_x + 1, ChainParameter(Role.OWN_PHASE, qubits[:1])),
                (partner_x + 1, ChainParameter(Role.PARTNER_PHASE, qubits)),
                (partner_x, ChainParameter(Role.PARTNER_FLIP, qubits)),
            ]
            chains[qubits[0]].append(_Event(gate, slots, (own_x + 1, ChainParameter(Role.JUMP, qubits[:1]))))


def _add_resets(chains: list[list[_Event]], resets: list[Location]) -> None:
    """Adds the resets that some event follows. The others can change nothing."""
    last = [max((event.location.operation for event in chain), default=-1) for chain in chains]
    for reset in resets:
        if reset.operation < last[reset.qubits[0]]:
            chains[reset.qubits[0]].append(_Event(reset, [], removal=ChainParameter(Role.REMOVAL, reset.qubits)))


def _episode_events(gates: list[Location], name: str) -> list[_Event]:
    """Every two-qubit gate, with X and Z on each of its qubits."""
    events = []
    for number, gate in enumerate(gates):
        first, second = (ChainParameter(Role.EPISODE_STRENGTH, (qubit,), name) for qubit in gate.qubits)
        events.append(_Event(gate, list(enumerate([first, first, second, second], 4 * number))))
    return events


@dataclass(frozen=True)
class _Table:
    """Values by qubit or by gate, with one for those that are not listed."""

    listed: dict[tuple[int, ...], float]
    default: float = 0.0

    def get(self, qubits: tuple[int, ...]) -> float:
        return self.listed.get(qubits, self.default)


def _tables(model: NoiseModel, names: Names, auxiliary: Bools) -> dict[tuple[str, Role], _Table]:
    """The table of each role, by the name of its episode. The qubits' own chains have the empty name."""

    def by_qubit(table: dict[str, float], key: str, default: float | Floats) -> _Table:
        return _Table({(qubit,): value for qubit, value in enumerate(names.by_qubit(table, key, default).tolist())})

    defaults: dict[Role, float | Floats] = {
        Role.START: 0.0,
        Role.LEAK: np.where(auxiliary, model.leak_auxiliary, model.leak_data),
        Role.SEEP: np.where(auxiliary, model.seep_auxiliary, model.seep_data),
        Role.REMOVAL: model.leak_removal,
        **dict.fromkeys(TIMING, 0.0),
        **STANDARD_STRENGTHS,
    }
    by_gate = {Role.PARTNER_PHASE: STANDARD_STRENGTHS[Role.PARTNER_PHASE], Role.PARTNER_FLIP: model.leak_partner_flip}
    tables = {}
    for role, default in defaults.items():
        table = getattr(model, role.value)
        if role in by_gate:
            listed = {names.gate(name, role.value): value for name, value in table.items()}
            tables["", role] = _Table(listed, by_gate[role])
        else:
            tables["", role] = by_qubit(table, role.value, default)
    for name, episode in model.episodes.items():
        for role in (Role.EPISODE_START, Role.EPISODE_ONSET, Role.EPISODE_RECOVERY):
            tables[name, role] = _Table({}, getattr(episode, role.value))
        tables[name, Role.EPISODE_STRENGTH] = by_qubit(episode.strength, f"episodes.{name}.strength", 0.0)
    return tables
