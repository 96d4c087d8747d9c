"""A circuit under a noise model, ready to be sampled."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import stim

from demfit.circuits.builder import Memory, definition_files, load_definition
from demfit.circuits.channels import Noise, scaled, with_noise
from demfit.circuits.faults import Faults
from demfit.circuits.operations import READOUTS, Operation, has_noise, operations, without_no_ops
from demfit.circuits.physics import check_tags, has_physics, steps_of, with_twirls
from demfit.circuits.schedule import with_idling
from demfit.circuits.template import Template, check_circuit_size, read_stim_file
from demfit.noise.chain_sampler import ChainSampler
from demfit.noise.chains import Chains
from demfit.noise.functions import NoiseLike, NoiseSteps, noise_steps
from demfit.noise.noise_pass import NoisePass
from demfit.noise.parameters import EFFECT_KEYS, NON_PAULI_KEYS, NoiseModel, with_scaled_effects
from demfit.noise.places import PLACE_KEYS, carried_over
from demfit.noise.rates import Names
from demfit.noise.reading import KeyPath, NoiseFiles
from demfit.noise.unused import Influence, idle_factors, notes_on
from demfit.shots.layout import Layout
from demfit.simulation.amplitudes import AmplitudeSampler
from demfit.simulation.decays import is_classical
from demfit.simulation.drift import Drift, DriftTiming, timed
from demfit.simulation.sampling import Acquisition, Batch, ShotTaker
from demfit.support.errors import DemfitWarning, InputError, Note
from demfit.support.progress import progress
from demfit.support.reading import PathLike, extension, preset_folder

# --- A circuit before a noise model acts on it.


@dataclass(frozen=True)
class BaseCircuit:
    """What all devices with one circuit share, so that a sweep works it out once.

    Attributes:
        circuit: With any noise of its own.
        timed: Its operations with their waits, if it has no noise of its own.
        is_finished: Whether it came as a stim circuit, and not from a definition.
        settings: What was asked for, with the defaults filled in.
        files: Every file that it was made from.
        made_by: The name of the noise function that has acted on it, if one has.
    """

    circuit: stim.Circuit
    timed: list[Operation] | None
    is_finished: bool = True
    settings: dict[str, Any] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    made_by: str | None = None

    @staticmethod
    def of(circuit: stim.Circuit) -> BaseCircuit:
        """Tagged rotations and damping count as part of an ideal circuit, so a noise model can add to them."""
        twirled = with_twirls(circuit)
        return BaseCircuit(twirled, None if has_noise(circuit) else with_waits(twirled))

    def replaced(self, circuit: stim.Circuit, function: str) -> BaseCircuit:
        """The same settings, with the circuit that a noise function of this name has made."""
        check_circuit_size(circuit, function)
        if circuit == self.circuit:
            return self
        made = BaseCircuit.of(circuit)
        return replace(self, circuit=made.circuit, timed=made.timed, is_finished=True, made_by=function)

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


def _check_distance(memory: Memory, source: str) -> None:
    real, stated = memory.circuit_distance(), memory.settings["distance"]
    if real is not None and real < stated:
        warnings.warn(
            f"{source}: the circuit's distance is {real} in the {memory.basis} basis, though its logical operators "
            f"have {stated} qubits. One fault can spread along them, as a hook error does. "
            "Check the order of the gates.",
            DemfitWarning,
            stacklevel=1,
        )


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
        files = definition_files(circuit)
        if files[0].parent != preset_folder("circuits"):
            _check_distance(memory, source)
        return BaseCircuit(ideal, timed, False, {"circuit": source} | memory.settings, files)

    if reset or any(value is not None for value in (distance, rounds, basis, state)):
        raise InputError(f"{source} is a finished circuit. Drop distance, rounds, basis, state and reset.")
    loaded = circuit if isinstance(circuit, stim.Circuit) else read_stim_file(circuit)
    if not isinstance(loaded, stim.Circuit) or not loaded.num_detectors:
        raise InputError(f"{source}: expected a stim circuit with detectors. Name another file.")
    check_circuit_size(loaded, source)
    files = [] if isinstance(circuit, stim.Circuit) else [Path(circuit)]
    return replace(BaseCircuit.of(loaded), settings={"circuit": source}, files=files)


# --- A circuit under a noise model, ready to be sampled.


Seed = int | Sequence[int] | None

_POINT_OF_A_PRESET = [("leak_data",), ("zz",), ("excess_x_ratio",)]
"""Presets are made for the built-in circuits. On another, it is no news that `p1` finds no gate, but it is that
the fault which the preset is about finds no place."""


_LONG_SECONDS = 600


def check_shots(shots: object) -> None:
    if not isinstance(shots, int | np.integer) or shots < 1:
        raise InputError(f"The shots must be an integer of at least 1, but are {shots!r}.")


@dataclass(frozen=True)
class SimulatedDevice:
    """What stands behind `Simulation`.

    Attributes:
        base: The circuit before `model` acts.
        settings: What was asked for, with the defaults filled in and the noise parameters spelt out.
        files: Every file that it was made from.
        asked: The noise settings that the user should hear about if they have no effect.
        remarks: What was assumed to put the model on this circuit.
    """

    base: BaseCircuit
    model: NoiseModel
    seed: int
    settings: dict[str, Any]
    files: list[Path]
    asked: list[KeyPath]
    remarks: list[Note] = field(default_factory=list)

    @staticmethod
    def of(circuit: stim.Circuit, model: NoiseModel, seed: int = 0) -> SimulatedDevice:
        """A stim circuit under a model. If it has noise, it takes only the model's scale, leakage and drift."""
        asked: list[KeyPath] = [(key,) for key in msgspec.to_builtins(model)]
        base = BaseCircuit.of(circuit)
        return SimulatedDevice(base.taking_noise or base, model, seed, {}, [], asked)

    @cached_property
    def circuit(self) -> stim.Circuit:
        """The circuit with all the noise that stim can express: the truth, but for leakage and drift."""
        if self.base.noise_pass is None:
            return scaled(self.base.circuit, self.model.scale)
        return self.base.noise_pass.circuit(self.model, self.seed)

    @cached_property
    def task_circuit(self) -> stim.Circuit:
        """`circuit` as a sweep hashes it. In version 1 of a sweep, readouts that were given noise have no tags."""
        if not self.base.has_tagged_readouts:
            return self.circuit
        untagged = [replace(op, tag="") if op.kind in READOUTS else op for op in self.base.timed or []]
        return NoisePass(untagged, self.names).circuit(self.model, self.seed)

    @cached_property
    def is_pauli(self) -> bool:
        """Whether `circuit` is the noise itself, and not its twirl."""
        return not has_physics(self.circuit)

    def twirled(self) -> SimulatedDevice:
        """The same device with the Pauli twirl in the place of its real noise."""
        base = BaseCircuit(self.circuit.without_tags(), None)
        return SimulatedDevice(base, msgspec.structs.replace(self.model, scale=1.0), self.seed, self.settings, [], [])

    def check_physics(self) -> None:
        """Refuses tags and combinations that can't be simulated. It is quick."""
        check_tags(self.base.circuit, self.settings.get("circuit", "the circuit"))
        keys = [key for key in NON_PAULI_KEYS if not self.model.is_default(key)]
        needs_pauli_noise = self.model.leaks or self.model.scale_by_kind
        if needs_pauli_noise and (keys or has_physics(self.base.circuit)):
            other = "leakage" if self.model.leaks else "scale_by_kind"
            raise InputError(
                f"{', '.join(keys) or 'The tags of the circuit'} can't be combined with {other}, which is "
                "simulated only for Pauli noise. Drop one of the two."
            )

    @cached_property
    def _slow_sampler(self) -> AmplitudeSampler | None:
        if self.is_pauli or is_classical(steps := steps_of(self.circuit)):
            return None
        return AmplitudeSampler(self.circuit, steps, 0)

    def warn_if_slow(self, shots: int) -> None:
        """Says so if this many shots would take long."""
        seconds = shots * self._slow_sampler.seconds_per_shot() if self._slow_sampler else 0.0
        if seconds > _LONG_SECONDS:
            duration = f"{seconds / 3600:,.1f} hours" if seconds > 3600 else f"{seconds / 60:.0f} minutes"
            warnings.warn(
                f"{shots:,} shots of this noise will take about {duration} of one core. Fewer rounds, or rotations and "
                "relaxation on fewer qubits, are faster.",
                DemfitWarning,
                stacklevel=1,
            )

    @cached_property
    def _bare_circuit(self) -> stim.Circuit:
        """Tags and no-ops cut stim's instructions apart, which would change the shots that a seed gives."""
        self.check_physics()
        if not self.is_pauli:
            return self.circuit
        if not any(op.tag for op in self.base.timed or [] if op.qubits):
            return without_no_ops(self.circuit)
        untagged = with_waits(self.base.circuit.without_tags())
        return without_no_ops(NoisePass(untagged, self.names).circuit(self.model, self.seed))

    @cached_property
    def template(self) -> Template:
        return Template.load(self.circuit)

    @property
    def faults(self) -> Faults:
        return self.base.faults

    @cached_property
    def chains(self) -> Chains:
        return Chains.of(self.faults, list(self.model.episodes), removal=self.model.removes_leaks)

    @property
    def names(self) -> Names:
        return self.base.names

    @cached_property
    def leakage(self) -> ChainSampler | None:
        if not self.model.leaks:
            return None
        model = self.model
        values = self.chains.values(model, self.names)
        return ChainSampler(
            self.circuit, self.chains, values, model.reject, model.leak_flag_missed, model.leak_flag_false
        )

    def without_effect(self, settings: Iterable[KeyPath]) -> dict[KeyPath, str]:
        """Those of some noise settings that don't change the shots of this circuit, each with the reason."""
        influence = Influence(self.model, self.base.timed, self.circuit, self.names, lambda: self.chains)
        return {path: reason for path in settings if (reason := influence.why_none(path))}

    @cached_property
    def notes(self) -> list[Note]:
        """The remarks, and a warning for each reason why settings that were asked for have no effect."""
        return self.remarks + (notes_on(self.without_effect(self.asked)) if self.asked else [])

    def _acquisition(self, drift_period: int, seed: Seed) -> Acquisition:
        random = np.random.default_rng(self.seed if seed is None else seed)
        return Acquisition(self._bare_circuit, Drift(self.model, drift_period, random), self.leakage, random)

    def independent_shots(self, seed: Seed) -> ShotTaker:
        """Shots from all over the drift. In any batches they give its average, and they have no memory of it."""
        with timed(DriftTiming.EACH_ANYWHERE):
            return self._acquisition(1, seed)

    def num_given(self, shots: int, seed: Seed) -> int:
        """How many shots `batches` gives when it is asked for so many. A user's source may drop some."""
        return shots

    def batches(self, shots: int, seed: Seed = None) -> Iterator[Batch]:
        """`shots` shots that pass any leakage rejection, a chunk at a time."""
        check_shots(shots)
        acquisition = self._acquisition(shots, seed)
        size = Layout(self.circuit.num_detectors).chunk_shots
        if self._slow_sampler:
            self.warn_if_slow(shots)
            size = min(size, self._slow_sampler.shots_at_once)
        with progress("Sampling shots", shots) as advance:
            for start in range(0, shots, size):
                yield acquisition.take(min(size, shots - start))
                advance(min(size, shots - start))


def _pauli_keys(model: NoiseModel) -> list[str]:
    return [key for key in msgspec.to_builtins(model) if key not in (*EFFECT_KEYS, *PLACE_KEYS, "scale")]


def _too_late(pauli_keys: list[str], function: str) -> InputError:
    return InputError(
        f"{function} has added noise already, so {', '.join(pauli_keys)} can't apply. "
        "Put a preset first, and the function after it."
    )


def _under_model(base: BaseCircuit, noise: NoiseFiles, overrides: Mapping[str, Any], seed: int) -> SimulatedDevice:
    """The circuit under the model of some presets and files."""
    if seed < 0:
        raise InputError(f"The seed must not be negative, but is {seed}.")
    source = base.settings["circuit"]
    remarks: list[Note] = []

    def carry(table: dict[str, Any]) -> dict[str, Any]:
        carried, notes = carried_over(table, base.faults, seed)
        remarks.extend(notes)
        return carried

    unscaled = noise.model(overrides, carry)
    model = with_scaled_effects(unscaled)
    remarks += idle_factors(unscaled) if unscaled.scale_by_kind else []
    parameters = msgspec.to_builtins(model)
    if pauli_keys := _pauli_keys(model):
        if base.taking_noise is None and base.made_by:
            raise _too_late(pauli_keys, base.made_by)
        if base.taking_noise is None:
            raise InputError(
                f"{source} has noise already, so {', '.join(pauli_keys)} can't apply. Drop that noise "
                "model, or give the circuit without noise."
            )
        base = base.taking_noise
    settings = (
        {"circuit": source, "seed": seed} | base.settings | {"noise": noise.names, "noise_parameters": parameters}
    )
    asked = [path for path in noise.own_settings(overrides) if path[0] not in PLACE_KEYS]
    if base.is_finished:
        asked += [path for path in _POINT_OF_A_PRESET if path[0] in parameters and path not in asked]
    return SimulatedDevice(base, model, seed, settings, base.files + noise.paths, asked, remarks)


class NoisyCircuit:
    """A circuit and the noise that a user asks for, read once for all the points of a sweep.

    A circuit with noise of its own gets no more by default, and none from what a preset extends. To the presets, the
    noise of an earlier function is the circuit's own.
    """

    def __init__(self, base: BaseCircuit, steps: NoiseSteps) -> None:
        self._steps = steps
        self._base = base
        for function in steps.before:
            self._base = self._base.replaced(function(self._base.circuit), function.name)
        is_ideal = self._base.timed is not None
        default = "uniform" if is_ideal else []
        self._files = NoiseFiles(default if steps.files is None else steps.files, bases=is_ideal)
        if steps.late_files and (keys := _pauli_keys(NoiseFiles(steps.late_files, bases=False).model({}))):
            raise _too_late(keys, steps.after[0].name)

    def device(self, overrides: Mapping[str, Any], seed: int) -> SimulatedDevice:
        """With these changes to the noise parameters. `scale` acts on the noise of the functions too."""
        steps = self._steps
        device = _under_model(self._base, self._files, overrides, seed)
        if steps.before or steps.after:
            device = replace(device, settings=device.settings | {"noise": steps.names})
        if not steps.after:
            return device
        circuit = replace(device, model=msgspec.structs.replace(device.model, scale=1.0)).circuit
        for function in steps.after:
            circuit = with_twirls(function(circuit))
            check_circuit_size(circuit, function.name)
        at_sampling = [path for path in device.asked if path[0] in (*EFFECT_KEYS, "scale")]
        remarks = replace(device, asked=[path for path in device.asked if path not in at_sampling]).notes
        return replace(
            device, base=replace(device.base, circuit=circuit, timed=None), asked=at_sampling, remarks=remarks
        )


def load_device(
    circuit: PathLike | stim.Circuit = "surface17",
    *,
    distance: int | None = None,
    rounds: int | None = None,
    basis: str | None = None,
    state: str | None = None,
    reset: bool = False,
    noise: NoiseLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    seed: int = 0,
    warn: bool = True,
) -> SimulatedDevice:
    """The device that a user asks for. `Simulation` describes the arguments. With `warn`, its notes are warnings."""
    base = load_base(circuit, distance=distance, rounds=rounds, basis=basis, state=state, reset=reset)
    device = NoisyCircuit(base, noise_steps(noise)).device(overrides or {}, seed)
    if warn:
        device.check_physics()
    for note in device.notes if warn else []:
        warnings.warn(note, DemfitWarning, stacklevel=3)
    return device
