"""Leakage as two-state Markov chains: the one table that the sampler and the moments both read.

Each qubit is a chain z(t). It starts leaked with some probability, and then leaks and seeps back at
constant rates. Its *events* are its two-qubit gates and its readouts. If it is leaked at an event,
each fault of that event happens with its own probability, the fault's *strength*. Leaking does not
depend on the Pauli frame, so these faults add to the Pauli noise by XOR.

An *episode* is a chain that belongs to no qubit. Its events are every layer of readouts, and its
faults are on any qubit of the chip.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from demfit.circuits.faults import Faults
from demfit.circuits.locations import Place
from demfit.dem.table import Mechanisms
from demfit.noise.parameters import NoiseModel
from demfit.noise.rates import Names
from demfit.support.arrays import Bools, Floats, Ints

SLOTS = 4
"""The most faults that an event has."""


class Role(Enum):
    """What a parameter of a chain means. The value is its key in a noise file."""

    START = "leak_start_by_qubit"
    LEAK = "leak_by_qubit"
    SEEP = "seep_by_qubit"
    OWN_FLIP = "leak_own_flip_by_qubit"
    OWN_PHASE = "leak_own_phase_by_qubit"
    PARTNER_PHASE = "leak_partner_phase_by_gate"
    PARTNER_FLIP = "leak_partner_flip_by_gate"
    MISREAD = "leak_misread_by_qubit"
    READOUT_FLIP = "leak_readout_flip_by_qubit"
    EPISODE_START = "start"
    EPISODE_ONSET = "onset"
    EPISODE_RECOVERY = "recovery"
    EPISODE_FLIP = "flip"
    EPISODE_PHASE = "phase"
    EPISODE_MISREAD = "misread"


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
    time: float
    faults: list[tuple[int, ChainParameter]]
    result: int = -1


@dataclass(frozen=True)
class Chains:
    """The chains of one circuit: one for each qubit, and then the episodes.

    Attributes:
        parameters: All that the chains depend on. Arrays of values have this order.
        rates: Shape (chains, 3): the parameters for starting leaked, for leaking and for seeping.
        bounds: Chain k has the events `bounds[k]` up to `bounds[k + 1]`, in order of time.
        time: Of each event, in cycles.
        result: The place in the measurement record of each event that reads its chain's qubit, else -1.
        fault: Shape (events, SLOTS): rows of `effects`, or -1.
        strength: Shape (events, SLOTS): the parameter that is each fault's probability, or -1.
        auxiliary: Whether each qubit is an auxiliary one.
    """

    parameters: list[ChainParameter]
    rates: Ints
    bounds: Ints
    time: Floats
    result: Ints
    fault: Ints
    strength: Ints
    effects: Mechanisms
    auxiliary: Bools

    @staticmethod
    def of(faults: Faults, episodes: Sequence[str] = ()) -> Chains:
        """The chains of a circuit's qubits, and of episodes with these names."""
        effects = faults.gates.effects.join(faults.readouts.effects)
        chains = _qubit_events(faults)
        rates = [
            [ChainParameter(role, (q,)) for role in (Role.START, Role.LEAK, Role.SEEP)] for q in range(len(chains))
        ]
        for name in episodes:
            chains.append(_episode_events(faults, name))
            roles = (Role.EPISODE_START, Role.EPISODE_ONSET, Role.EPISODE_RECOVERY)
            rates.append([ChainParameter(role, episode=name) for role in roles])
        if episodes:
            effects = effects.join(faults.at(Place.IDLE_READOUT).effects)

        index = {parameter: number for number, parameter in enumerate(p for chain in rates for p in chain)}
        events = [event for chain in chains for event in sorted(chain, key=lambda event: event.time)]
        fault = np.full((len(events), SLOTS), -1)
        strength = np.full((len(events), SLOTS), -1)
        for number, event in enumerate(events):
            for slot, (row, parameter) in enumerate(event.faults):
                fault[number, slot] = row
                strength[number, slot] = index.setdefault(parameter, len(index))
        return Chains(
            parameters=list(index),
            rates=np.arange(3 * len(chains)).reshape(-1, 3),
            bounds=np.cumsum([0, *map(len, chains)]),
            time=np.array([event.time for event in events], np.float64),
            result=np.array([event.result for event in events], np.int64),
            fault=fault,
            strength=strength,
            effects=effects,
            auxiliary=faults.auxiliary,
        )

    def __len__(self) -> int:
        return len(self.rates)

    def rejects(self, rule: str) -> Bools:
        """For each chain, whether a run is dropped when a readout finds it leaked."""
        by_qubit = np.where(self.auxiliary, rule in ("auxiliary", "both"), rule in ("data", "both"))
        return np.append(by_qubit, np.zeros(len(self) - len(by_qubit), np.bool_))

    def values(self, model: NoiseModel, names: Names) -> Floats:
        """The value of each parameter under a noise model."""
        tables = _tables(model, names, self.auxiliary)
        return np.array([tables[p.episode, p.role].get(p.qubits) for p in self.parameters])


def _qubit_events(faults: Faults) -> list[list[_Event]]:
    """Each qubit's gates and readouts. The rows of their faults count the gates' first."""
    chains: list[list[_Event]] = [[] for _ in faults.names]
    for side in (0, 1):
        for number, gate in enumerate(faults.gates.locations):
            qubits = gate.qubits[::-1] if side else gate.qubits
            own_x = 4 * number + 2 * side
            partner_x = 4 * number + 2 * (1 - side)
            slots = [
                (own_x, ChainParameter(Role.OWN_FLIP, qubits[:1])),
                (own_x + 1, ChainParameter(Role.OWN_PHASE, qubits[:1])),
                (partner_x + 1, ChainParameter(Role.PARTNER_PHASE, qubits)),
                (partner_x, ChainParameter(Role.PARTNER_FLIP, qubits)),
            ]
            chains[qubits[0]].append(_Event(gate.time, slots))
    for number, readout in enumerate(faults.readouts.locations):
        misread = len(faults.gates.effects) + 2 * number
        slots = [
            (misread, ChainParameter(Role.MISREAD, readout.qubits)),
            (misread + 1, ChainParameter(Role.READOUT_FLIP, readout.qubits)),
        ]
        chains[readout.qubits[0]].append(_Event(readout.time, slots, readout.result))
    return chains


def _episode_events(faults: Faults, name: str) -> list[_Event]:
    """Every readout, and every wait in a layer of readouts. The rows of the waits' faults come last."""
    events = []
    for number, readout in enumerate(faults.readouts.locations):
        misread = len(faults.gates.effects) + 2 * number
        events.append(_Event(readout.time, [(misread, ChainParameter(Role.EPISODE_MISREAD, readout.qubits, name))]))
    for number, wait in enumerate(faults.at(Place.IDLE_READOUT).locations):
        x = len(faults.gates.effects) + len(faults.readouts.effects) + 2 * number
        slots = [
            (x, ChainParameter(Role.EPISODE_FLIP, wait.qubits, name)),
            (x + 1, ChainParameter(Role.EPISODE_PHASE, wait.qubits, name)),
        ]
        events.append(_Event(wait.time, slots))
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
        Role.OWN_FLIP: 0.5,
        Role.OWN_PHASE: 0.5,
        Role.MISREAD: 0.5,
        Role.READOUT_FLIP: 0.5,
    }
    tables = {("", role): by_qubit(getattr(model, role.value), role.value, value) for role, value in defaults.items()}
    for role, default in ((Role.PARTNER_PHASE, 0.5), (Role.PARTNER_FLIP, model.leak_partner_flip)):
        listed = {names.gate(name, role.value): value for name, value in getattr(model, role.value).items()}
        tables["", role] = _Table(listed, default)
    for name, episode in model.episodes.items():
        for role in (Role.EPISODE_START, Role.EPISODE_ONSET, Role.EPISODE_RECOVERY):
            tables[name, role] = _Table({}, getattr(episode, role.value))
        for role in (Role.EPISODE_FLIP, Role.EPISODE_PHASE, Role.EPISODE_MISREAD):
            tables[name, role] = by_qubit(getattr(episode, role.value), f"episodes.{name}.{role.value}", 0.0)
    return tables
