"""The experiments of a score: what memory each one is, and its shots with their true outcomes."""

import os
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import stim

from demfit.circuits.rewriting import in_generations, includes_a_pauli
from demfit.circuits.template import Template
from demfit.shots.experiment import Experiment, faults_of, rounds_of, shot_files, template_of
from demfit.shots.flags import with_checked_flags, with_heralds
from demfit.shots.streams import describe, kept_flags, read_events, read_flips, side_by_side
from demfit.support.arrays import Bools, Packed
from demfit.support.errors import InputError
from demfit.support.progress import progress
from demfit.support.reading import readable

# --- What memory experiment a circuit is: its patch, basis, distance and rounds.


Place = tuple[float, ...]
Support = tuple[tuple[int, str], ...]
"""A product of Paulis, as (qubit, letter) pairs."""
Observables = tuple[Support, ...]


@dataclass(frozen=True)
class MemoryFacts:
    """A circuit as a memory experiment.

    Attributes:
        qubits: The index and the coordinates of each qubit in use. Equal sets are one patch.
        logical: Each observable just after the last entangling gate. It is the same for any number of rounds.
        basis: The commonest Pauli of the observables. In the XZZX code, that makes XZXZX the X basis.
        distance: The fewest errors that flip an observable unseen, or None if that is not known.
        is_memory: Whether the observables last through all rounds unchanged, unlike in a stability experiment or
            a logical gate.
    """

    qubits: tuple[tuple[int, Place], ...]
    logical: Observables
    basis: str
    distance: int | None
    rounds: int
    is_memory: bool

    @property
    def patch(self) -> str:
        """The centre of the qubits, or their range if they have no coordinates."""
        places = [place for _, place in self.qubits]
        if len(set(map(len, places))) == 1 and places[0]:
            return "(" + ", ".join(f"{round(value, 1):g}" for value in np.mean(places, axis=0)) + ")"
        if self.qubits:
            return f"q{self.qubits[0][0]} to q{self.qubits[-1][0]}"
        return "no qubits"


def _qubit_groups(instruction: stim.CircuitInstruction) -> list[tuple[int, ...]]:
    """The qubits of each gate, reset or readout in an instruction. Noise and annotations have none."""
    gate = stim.gate_data(instruction.name)
    reads = gate.produces_measurements and not instruction.name.startswith(("MPAD", "HERALDED"))
    if not (reads or gate.is_reset or gate.is_unitary):
        return []
    groups = instruction.target_groups()
    return [tuple(t.qubit_value for t in group if t.qubit_value is not None) for group in groups]


def _observables_before(instructions: list[stim.CircuitInstruction], positions: set[int]) -> dict[int, Observables]:
    """The Paulis whose values, just before each of these instructions, make up each observable."""
    marked = stim.Circuit("\n".join("TICK\n" * (k in positions) + str(item) for k, item in enumerate(instructions)))
    regions = marked.detecting_regions(targets=["L"], ignore_anticommutation_errors=True)
    found = {}
    for tick, position in enumerate(sorted(positions)):
        paulis = [regions[observable].get(tick, stim.PauliString(0)) for observable in sorted(regions, key=str)]
        found[position] = tuple(tuple((qubit, "IXYZ"[p[qubit]]) for qubit in p.pauli_indices()) for p in paulis)
    return found


def _is_memory(at_readouts: list[Observables], early: int | None) -> bool:
    """Each observable is there at every layer of readouts, and ends with a weight that it had early on.

    That is in the first `early` layers, or by default in the first half.
    """
    weights = [tuple(map(len, observables)) for observables in at_readouts]
    return all(map(all, weights)) and (len(weights) < 4 or weights[-2] in weights[: early or len(weights) // 2])


def _commonest_letters(observables: Observables) -> str:
    letters = set()
    for support in filter(None, observables):
        counts = Counter(letter for _, letter in support)
        letters |= {letter for letter, count in counts.items() if count == max(counts.values())}
    return "".join(sorted(letters)) or "?"


def _distance(template: Template) -> int | None:
    if not template.splitter.complete:
        return None  # The search sees edges alone, and hyperedges may give a shorter way.
    try:
        return len(template.dem.shortest_graphlike_error(ignore_ungraphlike_errors=True))
    except ValueError:  # No errors flip an observable unseen.
        return None


def _while_observed(
    positions: list[int], instructions: list[stim.CircuitInstruction], before: dict[int, Observables]
) -> list[Observables]:
    """The observables at these positions. Where Pauli targets begin or end them, what lies beyond is left out."""
    named = [position for position, item in enumerate(instructions) if includes_a_pauli(item)]
    inside = [k for k in positions if not named or any(before[k]) or named[0] < k < named[-1]]
    return [before[position] for position in inside or positions]


def _as_written(circuit: stim.Circuit, distance: int | None, rounds: int, early: int | None = None) -> MemoryFacts:
    flat = circuit.without_noise().flattened()
    instructions = [item for item in flat if isinstance(item, stim.CircuitInstruction) and item.name != "TICK"]
    qubits: set[int] = set()
    layers: dict[int, int] = {}  # The position of the first readout after each entangling instruction.
    after_entangling = 0
    for position, instruction in enumerate(instructions):
        groups = _qubit_groups(instruction)
        qubits.update(*groups)
        if instruction.num_measurements and groups:
            layers.setdefault(after_entangling, position)
        if any(len(group) > 1 for group in groups):
            after_entangling = position + 1

    # The basis is that of the stored state, as it waits for the first readout of the stabilizers. With one round,
    # an XZZX code's data qubits are turned for their own readout by then, and only the earlier form shows it.
    before = _observables_before(instructions, {after_entangling, *layers.values()})
    at_readouts = _while_observed(list(layers.values()), instructions, before)
    logical = tuple(filter(None, before[after_entangling]))
    stored = at_readouts[0]
    is_mixed = len({letter for support in logical for _, letter in support}) > 1
    if rounds == 1 and is_mixed:
        stored = logical

    coordinates = circuit.get_final_qubit_coordinates()
    return MemoryFacts(
        qubits=tuple((qubit, tuple(coordinates.get(qubit, ()))) for qubit in sorted(qubits)),
        logical=logical,
        basis=_commonest_letters(stored),
        distance=distance,
        rounds=rounds,
        is_memory=_is_memory(at_readouts, early),
    )


def memory_of(circuit: stim.Circuit, template: Template, rounds: int) -> MemoryFacts:
    """Describes a circuit. `template` is its own, and gives the distance."""
    facts = _as_written(circuit, _distance(template), rounds)
    if facts.is_memory or circuit.num_ticks or (ordered := in_generations(circuit)) is None:
        return facts
    in_order = _as_written(ordered, facts.distance, rounds, early=1)  # Its lines may mix readouts with gates.
    return replace(in_order, qubits=facts.qubits) if in_order.is_memory else facts


# --- Experiments whose true outcomes are known, read whole and checked before any work.


@dataclass(frozen=True)
class Labelled:
    """One experiment in memory.

    Attributes:
        name: Its folder, less the start that all the folders share.
        events: Bit-packed, with a row for each shot.
        flips: Shape (shots, observables), the true ones.
        published: The same shape, as other decoders predict them, by their names.
        flags: Bit-packed leakage flags, if it has them.
    """

    name: str
    source: Experiment
    template: Template
    memory: MemoryFacts
    events: Packed
    flips: Bools
    published: dict[str, Bools]
    flags: Packed | None = None


def _read(experiment: Experiment, name: str) -> Labelled:
    faults = faults_of(experiment)
    template = template_of(experiment)
    if not template.num_observables:
        raise InputError(
            f"{template.source}: it has no observables, so there is nothing to score. Add OBSERVABLE_INCLUDE."
        )
    events = read_events(experiment)
    flips = read_flips(experiment, len(events))
    if len(events) < 2:
        raise InputError(
            f"{experiment.name}: it has too few shots ({len(events)}) for an even and an odd half. Take more."
        )
    published = {
        decoder: read_flips(replace(experiment, circuit=template, flips=predicted), len(events))
        for decoder, predicted in experiment.predictions.items()
    }
    memory = memory_of(faults.circuit, template, rounds_of(experiment))
    flags = None
    if experiment.flags is not None:
        named = describe(experiment.flags, unnamed=f"The flags of {experiment.name}")
        [(_, flags)] = side_by_side([events], kept_flags(experiment), named)
    return Labelled(name, experiment, template, memory, events, flips, published, flags)


def label(experiments: list[Experiment]) -> list[Labelled]:
    """Reads each experiment's events, true flips and others' predictions, and checks that they belong together."""
    beside = [Path(file.path).parent for each in experiments for file in shot_files(each)]
    folders = {readable(folder): folder.resolve() for folder in beside}
    shared = os.path.commonpath([folder.parent for folder in folders.values()] or [Path()])
    labelled = []
    with progress("Reading experiments", len(experiments)) as advance:
        for each in experiments:
            name = readable(folders[each.name].relative_to(shared)) if each.name in folders else each.name
            labelled.append(_read(with_checked_flags(with_heralds(each)), name))
            advance(1)
    return labelled
