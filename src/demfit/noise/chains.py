"""Leakage as two-state Markov chains: the one table that the sampler and the moments both read.

Each qubit is a chain z(t). It starts leaked with some probability, and then leaks and seeps back at
constant rates. Its *events* are its two-qubit gates and its readouts. If it is leaked at an event,
each fault of that event happens with its own probability, the fault's *strength*. Leaking does not
depend on the Pauli frame, so these faults add to the Pauli noise by XOR.

Each event has one more fault, the *jump*, which can happen if the qubit has leaked or come back since
its previous event. It flips what the qubit reads. So a leaked qubit that reads as 1, where it should
read 0, has a jump of strength 1 and no misreads.

An *episode* is a chain that belongs to no qubit. Its events are all two-qubit gates of the chip.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from demfit.circuits.faults import Faults
from demfit.dem import signatures as sig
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
    jump: tuple[int, ChainParameter] | None = None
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
        jump_fault, jump_strength: The same for each event's jump.
        auxiliary: Whether each qubit is an auxiliary one.
    """

    parameters: list[ChainParameter]
    rates: Ints
    bounds: Ints
    time: Floats
    result: Ints
    fault: Ints
    strength: Ints
    jump_fault: Ints
    jump_strength: Ints
    effects: Mechanisms
    auxiliary: Bools

    @staticmethod
    def of(faults: Faults, episodes: Sequence[str] = ()) -> Chains:
        """The chains of a circuit's qubits, and of episodes with these names."""
        effects = faults.gates.effects.join(faults.readouts.effects).join(_flips_before_readouts(faults))
        chains = _qubit_events(faults)
        rates = [
            [ChainParameter(role, (q,)) for role in (Role.START, Role.LEAK, Role.SEEP)] for q in range(len(chains))
        ]
        for name in episodes:
            chains.append(_episode_events(faults, name))
            roles = (Role.EPISODE_START, Role.EPISODE_ONSET, Role.EPISODE_RECOVERY)
            rates.append([ChainParameter(role, episode=name) for role in roles])

        index = {parameter: number for number, parameter in enumerate(p for chain in rates for p in chain)}
        events = [event for chain in chains for event in sorted(chain, key=lambda event: event.time)]
        fault = np.full((len(events), SLOTS), -1)
        strength = np.full((len(events), SLOTS), -1)
        jump_fault = np.full(len(events), -1)
        jump_strength = np.full(len(events), -1)
        for number, event in enumerate(events):
            if event.jump:
                jump_fault[number] = event.jump[0]
                jump_strength[number] = index.setdefault(event.jump[1], len(index))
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
            jump_fault=jump_fault,
            jump_strength=jump_strength,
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


def _flips_before_readouts(faults: Faults) -> Mechanisms:
    """A flip before a readout is a wrong result, and a flip afterwards unless the qubit is reset."""
    effects = faults.readouts.effects
    resets = np.array([faults.ops[readout.operation].resets for readout in faults.readouts.locations], np.bool_)
    detectors, observables = (
        sig.tidy(np.hstack([rows[::2], np.where(resets[:, None], -1, rows[1::2])]))
        for rows in (effects.detectors, effects.observables)
    )
    return Mechanisms(detectors, observables, effects.p[::2])


def _qubit_events(faults: Faults) -> list[list[_Event]]:
    """Each qubit's gates and readouts. The rows of `effects` are the gates', the readouts', then flips before them."""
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
            chains[qubits[0]].append(_Event(gate.time, slots, (own_x + 1, ChainParameter(Role.JUMP, qubits[:1]))))
    for number, readout in enumerate(faults.readouts.locations):
        misread = len(faults.gates.effects) + 2 * number
        slots = [
            (misread, ChainParameter(Role.MISREAD, readout.qubits)),
            (misread + 1, ChainParameter(Role.READOUT_FLIP, readout.qubits)),
        ]
        flip_before = len(faults.gates.effects) + len(faults.readouts.effects) + number
        jump = (flip_before, ChainParameter(Role.JUMP, readout.qubits))
        chains[readout.qubits[0]].append(_Event(readout.time, slots, jump, readout.result))
    return chains


def _episode_events(faults: Faults, name: str) -> list[_Event]:
    """Every two-qubit gate, with X and Z on each of its qubits."""
    events = []
    for number, gate in enumerate(faults.gates.locations):
        first, second = (ChainParameter(Role.EPISODE_STRENGTH, (qubit,), name) for qubit in gate.qubits)
        events.append(_Event(gate.time, list(enumerate([first, first, second, second], 4 * number))))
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
