"""A circuit under a noise model, ready to be sampled."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import stim

from demfit.circuits.builder import Memory
from demfit.circuits.channels import Noise, with_noise
from demfit.circuits.definition import definition_files, load_definition
from demfit.circuits.faults import Faults
from demfit.circuits.operations import READOUTS, Operation, has_noise, operations, without_no_ops
from demfit.circuits.template import Template, check_circuit_size, read_stim_file
from demfit.circuits.waits import with_idling
from demfit.noise.chain_sampler import ChainSampler
from demfit.noise.chains import Chains
from demfit.noise.influence import Influence, notes_on
from demfit.noise.keys import KeyPath
from demfit.noise.noise_pass import add_noise
from demfit.noise.parameters import EFFECT_KEYS, NoiseModel
from demfit.noise.rates import Names
from demfit.noise.reading import load_noise, noise_files, own_settings
from demfit.noise.scaling import scaled
from demfit.shots.layout import Layout
from demfit.simulation.acquisition import Acquisition
from demfit.simulation.batches import Batch
from demfit.simulation.drift import Drift
from demfit.support.errors import DemfitWarning, InputError
from demfit.support.notes import Note
from demfit.support.progress import progress
from demfit.support.reading import PathLike, extension

Seed = int | Sequence[int] | None

_POINT_OF_A_PRESET = [("leak_data",), ("zz",), ("excess_x_ratio",)]
"""Presets are made for the built-in circuits. On another, it is no news that `p1` finds no gate, but it is that
the fault which the preset is about finds no place."""


@dataclass(frozen=True)
class SimulatedDevice:
    """What stands behind `Simulation`.

    Attributes:
        base: The circuit before `model` acts, with any noise of its own.
        timed: Its operations with their waits, if it has no noise of its own.
        settings: What was asked for, with the defaults filled in and the noise parameters spelt out.
        files: Every file that it was made from.
        asked: The noise settings that the user should hear about if they have no effect.
    """

    base: stim.Circuit
    timed: list[Operation] | None
    model: NoiseModel
    seed: int
    settings: dict[str, Any]
    files: list[Path]
    asked: list[KeyPath]

    @staticmethod
    def of(circuit: stim.Circuit, model: NoiseModel, seed: int = 0) -> "SimulatedDevice":
        """A stim circuit under a model. If it has noise, it takes only the model's scale, leakage and drift."""
        timed = None if has_noise(circuit) else _timed(circuit)
        return SimulatedDevice(circuit, timed, model, seed, {}, [], [(key,) for key in msgspec.to_builtins(model)])

    @cached_property
    def circuit(self) -> stim.Circuit:
        """The circuit with all the noise that stim can express: the truth, but for leakage and drift."""
        if self.timed is None:
            return scaled(self.base, self.model.scale)
        return add_noise(self.timed, self.names, self.model, self.seed)

    @cached_property
    def task_circuit(self) -> stim.Circuit:
        """`circuit` as a sweep hashes it. In version 1 of a sweep, readouts that were given noise have no tags."""
        if self.timed is None or not any(op.tag for op in self.timed if op.kind in READOUTS):
            return self.circuit
        untagged = [replace(op, tag="") if op.kind in READOUTS else op for op in self.timed]
        return add_noise(untagged, self.names, self.model, self.seed)

    @cached_property
    def _bare_circuit(self) -> stim.Circuit:
        """Tags and no-ops cut stim's instructions apart, which would change the shots that a seed gives."""
        if self.timed is None or not any(op.tag for op in self.timed if op.qubits):
            return without_no_ops(self.circuit)
        return without_no_ops(add_noise(_timed(self.base.without_tags()), self.names, self.model, self.seed))

    @cached_property
    def template(self) -> Template:
        return Template.load(self.circuit)

    @cached_property
    def faults(self) -> Faults:
        return Faults(self.base)

    @cached_property
    def chains(self) -> Chains:
        return Chains.of(self.faults, list(self.model.episodes), removal=self.model.removes_leaks)

    @cached_property
    def names(self) -> Names:
        return Names(self.base, self.faults.ops if self.timed is None else self.timed)

    @cached_property
    def leakage(self) -> ChainSampler | None:
        if not self.model.leaks:
            return None
        return ChainSampler(self.circuit, self.chains, self.chains.values(self.model, self.names), self.model.reject)

    def without_effect(self, settings: Iterable[KeyPath]) -> dict[KeyPath, str]:
        """Those of some noise settings that don't change the shots of this circuit, each with the reason."""
        influence = Influence(self.model, self.timed, self.circuit, self.names, lambda: self.chains)
        return {path: reason for path in settings if (reason := influence.why_none(path))}

    @cached_property
    def notes(self) -> list[Note]:
        """A warning for each reason why settings that were asked for have no effect."""
        return notes_on(self.without_effect(self.asked)) if self.asked else []

    def acquisition(self, drift_period: int, seed: Seed) -> Acquisition:
        """A run of the experiment, in which a step or a ramp of the rates takes `drift_period` shots."""
        random = np.random.default_rng(self.seed if seed is None else seed)
        return Acquisition(self._bare_circuit, Drift(self.model, drift_period, random), self.leakage, random)

    def batches(self, shots: int, seed: Seed = None) -> Iterator[Batch]:
        """`shots` shots that pass any leakage rejection, a chunk at a time."""
        if not isinstance(shots, int | np.integer) or shots < 1:
            raise InputError(f"The shots must be an integer of at least 1, but are {shots!r}.")
        acquisition = self.acquisition(shots, seed)
        size = Layout(self.circuit.num_detectors).chunk_shots
        with progress("Sampling shots", shots) as advance:
            for start in range(0, shots, size):
                yield acquisition.take(min(size, shots - start))
                advance(min(size, shots - start))


def _timed(circuit: stim.Circuit) -> list[Operation]:
    return with_idling(operations(circuit), load_definition("surface17").timing)


def _read_circuit(circuit: PathLike | stim.Circuit, source: str) -> stim.Circuit:
    loaded = circuit if isinstance(circuit, stim.Circuit) else read_stim_file(circuit)
    if not isinstance(loaded, stim.Circuit) or not loaded.num_detectors:
        raise InputError(f"{source}: expected a stim circuit with detectors. Name another file.")
    check_circuit_size(loaded, source)
    return loaded


def load_device(
    circuit: PathLike | stim.Circuit = "surface17",
    *,
    distance: int | None = None,
    rounds: int | None = None,
    basis: str | None = None,
    state: str | None = None,
    reset: bool = False,
    noise: PathLike | Sequence[PathLike] | None = None,
    overrides: Mapping[str, Any] | None = None,
    seed: int = 0,
    warn: bool = True,
) -> SimulatedDevice:
    """The device that a user asks for. `Simulation` describes the arguments. With `warn`, its notes are warnings."""
    if seed < 0:
        raise InputError(f"The seed must not be negative, but is {seed}.")
    source = "the circuit" if isinstance(circuit, stim.Circuit) else str(circuit)
    settings: dict[str, Any] = {"circuit": source, "seed": seed}
    is_finished = isinstance(circuit, stim.Circuit) or extension(circuit) in ("stim", "dem")
    if is_finished:
        if reset or any(value is not None for value in (distance, rounds, basis, state)):
            raise InputError(f"{source} is a finished circuit. Drop distance, rounds, basis, state and reset.")
        base = _read_circuit(circuit, source)
        timed = None if has_noise(base) else _timed(base)
        files = [] if isinstance(circuit, stim.Circuit) else [Path(circuit)]
    else:
        memory = Memory.of(circuit, distance=distance, rounds=rounds, basis=basis, state=state, reset=reset)
        settings |= memory.settings
        timed = memory.operations()
        base = with_noise(timed, [Noise()] * len(timed))
        files = definition_files(circuit)

    is_ideal = timed is not None
    if noise is None:
        noise = "uniform" if is_ideal else []
    model = load_noise(noise, overrides or {}, bases=is_ideal)
    parameters = msgspec.to_builtins(model)
    pauli_keys = [key for key in parameters if key not in (*EFFECT_KEYS, "scale")]
    if pauli_keys and not is_ideal:
        raise InputError(
            f"{source} has noise already, so {', '.join(pauli_keys)} can't apply. Drop that noise "
            "model, or give the circuit without noise."
        )
    settings |= {"noise": noise, "noise_parameters": parameters}
    asked = own_settings(noise, overrides or {}, bases=is_ideal)
    if is_finished:
        asked += [path for path in _POINT_OF_A_PRESET if path[0] in parameters and path not in asked]
    device = SimulatedDevice(base, timed, model, seed, settings, files + noise_files(noise, bases=is_ideal), asked)
    for note in device.notes if warn else []:
        warnings.warn(note, DemfitWarning, stacklevel=3)
    return device
