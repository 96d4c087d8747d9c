"""A circuit before a noise model acts on it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import stim

from demfit.circuits.builder import Memory
from demfit.circuits.channels import Noise, with_noise
from demfit.circuits.definition import definition_files, load_definition
from demfit.circuits.faults import Faults
from demfit.circuits.operations import READOUTS, Operation, has_noise, operations
from demfit.circuits.template import check_circuit_size, read_stim_file
from demfit.circuits.waits import with_idling
from demfit.noise.noise_pass import NoisePass
from demfit.noise.rates import Names
from demfit.support.errors import InputError
from demfit.support.reading import PathLike, extension


@dataclass(frozen=True)
class BaseCircuit:
    """What all devices with one circuit share, so that a sweep works it out once.

    Attributes:
        circuit: With any noise of its own.
        timed: Its operations with their waits, if it has no noise of its own.
        is_finished: Whether it came as a stim circuit, and not from a definition.
        settings: What was asked for, with the defaults filled in.
        files: Every file that it was made from.
    """

    circuit: stim.Circuit
    timed: list[Operation] | None
    is_finished: bool = True
    settings: dict[str, Any] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)

    @staticmethod
    def of(circuit: stim.Circuit) -> BaseCircuit:
        return BaseCircuit(circuit, None if has_noise(circuit) else with_waits(circuit))

    @cached_property
    def taking_noise(self) -> BaseCircuit | None:
        """The same, ready for the noise pass. None if it has other noise of its own than heralded channels."""
        if self.timed is not None:
            return self
        return None if has_noise(self.circuit, heralded=False) else replace(self, timed=with_waits(self.circuit))

    @cached_property
    def faults(self) -> Faults:
        return Faults(self.circuit)

    @cached_property
    def names(self) -> Names:
        return Names(self.circuit, self.faults.ops if self.timed is None else self.timed)

    @cached_property
    def noise_pass(self) -> NoisePass | None:
        """None if the circuit has noise of its own."""
        return None if self.timed is None else NoisePass(self.timed, self.names)

    @cached_property
    def has_tagged_readouts(self) -> bool:
        return any(op.tag for op in self.timed or [] if op.kind in READOUTS)


def with_waits(circuit: stim.Circuit) -> list[Operation]:
    """A stim circuit's operations, timed as on the paper's device."""
    return with_idling(operations(circuit), load_definition("surface17").timing)


def load_base(
    circuit: PathLike | stim.Circuit = "surface17",
    *,
    distance: int | None = None,
    rounds: int | None = None,
    basis: str | None = None,
    state: str | None = None,
    reset: bool = False,
) -> BaseCircuit:
    """The circuit that a user asks for. `Simulation` describes the arguments."""
    source = "the circuit" if isinstance(circuit, stim.Circuit) else str(circuit)
    if not (isinstance(circuit, stim.Circuit) or extension(circuit) in ("stim", "dem")):
        memory = Memory.of(circuit, distance=distance, rounds=rounds, basis=basis, state=state, reset=reset)
        timed = memory.operations()
        ideal = with_noise(timed, [Noise()] * len(timed))
        return BaseCircuit(ideal, timed, False, {"circuit": source} | memory.settings, definition_files(circuit))

    if reset or any(value is not None for value in (distance, rounds, basis, state)):
        raise InputError(f"{source} is a finished circuit. Drop distance, rounds, basis, state and reset.")
    loaded = circuit if isinstance(circuit, stim.Circuit) else read_stim_file(circuit)
    if not isinstance(loaded, stim.Circuit) or not loaded.num_detectors:
        raise InputError(f"{source}: expected a stim circuit with detectors. Name another file.")
    check_circuit_size(loaded, source)
    files = [] if isinstance(circuit, stim.Circuit) else [Path(circuit)]
    return BaseCircuit(loaded, BaseCircuit.of(loaded).timed, True, {"circuit": source}, files)
