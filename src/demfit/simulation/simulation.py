"""A circuit under a noise model, with its ground truth."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import msgspec
import numpy as np
import stim

from demfit.circuits.builder import build_circuit, with_idling
from demfit.circuits.channels import Noise, with_noise
from demfit.circuits.definition import Basis, definition_files, load_definition
from demfit.circuits.operations import READOUTS, Operation, has_noise, operations, without_no_ops
from demfit.circuits.template import Template, check_circuit_size, read_stim_file
from demfit.dem import limits
from demfit.noise.chain_sampler import Leakage
from demfit.noise.noise_pass import add_noise
from demfit.noise.parameters import EFFECT_KEYS, load_noise, noise_files
from demfit.noise.rates import Rates
from demfit.noise.scaling import scaled
from demfit.shots.layout import Layout
from demfit.simulation.acquisition import Acquisition
from demfit.simulation.batches import Batch, Sample
from demfit.simulation.drift import Drift
from demfit.support.errors import InputError, check_choice
from demfit.support.progress import progress
from demfit.support.reading import PathLike, extension

_STATES = {"0": ("Z", False), "1": ("Z", True), "+": ("X", False), "-": ("X", True)}


class Simulation:
    """A memory experiment on a simulated device.

    Args:
        circuit: "surface17", "surface17_116", "rotated", a TOML definition, or a stim circuit or
            file. A stim circuit that has noise keeps it, and takes only leakage and drift on top.
        distance: For "rotated"; odd.
        rounds: The number of cycles; 16 by default.
        basis: "Z" (the default) or "X".
        state: "0", "1", "+" or "-". It implies the basis.
        reset: Whether auxiliary qubits are reset after readout.
        noise: Presets or TOML files, as a list or joined by "+". By default "uniform".
        overrides: Noise parameters to change, such as {"p2": 0.01}.
        seed: Fixes the device's drawn rates, and by default its shots.

    >>> Simulation(rounds=16).sample(1000).detectors.shape
    (1000, 124)
    """

    def __init__(
        self,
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
    ) -> None:
        if seed < 0:
            raise InputError(f"The seed must not be negative, but is {seed}.")
        self._seed = seed
        self._source = "the circuit" if isinstance(circuit, stim.Circuit) else str(circuit)
        self._settings: dict[str, Any] = {"circuit": self._source, "seed": seed}
        is_finished = isinstance(circuit, stim.Circuit) or extension(circuit) in ("stim", "dem")
        if is_finished and (reset or any(value is not None for value in (distance, rounds, basis, state))):
            raise InputError(f"{self._source} is a finished circuit. Drop distance, rounds, basis, state and reset.")
        given = self._given(circuit) if is_finished else None
        self._has_noise = given is not None and has_noise(given)
        if noise is None:
            noise = [] if self._has_noise else "uniform"
        if given is None:
            ops = self._built(circuit, distance, 16 if rounds is None else rounds, basis, state, reset)
        self._model = load_noise(noise, overrides or {}, bases=not self._has_noise)
        parameters = msgspec.to_builtins(self._model)
        if self._has_noise and (pauli := [k for k in parameters if k not in (*EFFECT_KEYS, "scale")]):
            raise InputError(
                f"{self._source} has noise already, so {', '.join(pauli)} can't apply. Drop that noise "
                "model, or give the circuit without noise."
            )
        self._settings |= {"noise": noise, "noise_parameters": parameters}
        self._files = noise_files(noise, bases=not self._has_noise)
        if not isinstance(circuit, stim.Circuit):
            self._files = [*([Path(circuit)] if is_finished else definition_files(circuit)), *self._files]

        self.circuit: stim.Circuit
        """The circuit with all the noise that stim can express: the truth, but for leakage and drift."""
        if given is None:
            ideal = with_noise(ops, [Noise()] * len(ops))
            self.circuit = self._sampled = self._for_tasks = add_noise(ops, Rates(self._model, ideal, ops, seed))
        elif self._has_noise:
            self.circuit = self._for_tasks = scaled(given, self._model.scale)
            self._sampled = without_no_ops(self.circuit)
        else:
            timing = load_definition("surface17").timing
            ops = with_idling(operations(given), timing)
            rates = Rates(self._model, given, ops, seed)
            self.circuit = add_noise(ops, rates)
            self._sampled = self._for_tasks = self.circuit
            if given != given.without_tags():
                # Tags cut stim's instructions apart, which would change the shots that a seed gives.
                self._sampled = add_noise(with_idling(operations(given.without_tags()), timing), rates)
                # A task's identity includes its circuit, which has no tags on readouts in version 1 of a sweep.
                self._for_tasks = add_noise([replace(op, tag="") if op.kind in READOUTS else op for op in ops], rates)
            self._sampled = without_no_ops(self._sampled)

    def _given(self, circuit: PathLike | stim.Circuit) -> stim.Circuit:
        loaded = circuit if isinstance(circuit, stim.Circuit) else read_stim_file(circuit)
        if not isinstance(loaded, stim.Circuit) or not loaded.num_detectors:
            raise InputError(f"{self._source}: expected a stim circuit with detectors. Name another file.")
        check_circuit_size(loaded, self._source)
        return loaded

    def _built(
        self,
        name: PathLike,
        distance: int | None,
        rounds: int,
        basis: str | None,
        state: str | None,
        reset: bool,
    ) -> list[Operation]:
        definition = load_definition(name, distance)
        if rounds < 1:
            raise InputError(f"There must be at least 1 round, but there are {rounds}.")
        limits.check_count(name, "detectors", rounds * len(definition.stabilizers), limits.MAX_DETECTORS)
        basis = basis and basis.upper()
        check_choice("basis", basis or "Z", ("X", "Z"))
        state = ("+" if basis == "X" else "0") if state is None else str(state)
        check_choice("state", state, _STATES)
        own_basis, flipped = _STATES[state]
        if basis not in (None, own_basis):
            raise InputError(f"The state {state} is not in the {basis} basis. Drop one of the two.")
        distance = min(map(len, definition.logical.values()))
        self._settings |= {
            "distance": distance,
            "rounds": rounds,
            "basis": own_basis,
            "state": state,
            "reset": reset,
        }
        return build_circuit(definition, rounds=rounds, basis=cast(Basis, own_basis), flipped=flipped, reset=reset)

    @property
    def settings(self) -> dict[str, Any]:
        """What was asked for, with the defaults filled in and the noise parameters spelt out."""
        return dict(self._settings)

    @cached_property
    def _template(self) -> Template:
        return Template.load(self.circuit)

    @cached_property
    def _leakage(self) -> Leakage | None:
        return Leakage(self.circuit, self._model) if self._model.leaks else None

    def _acquisition(self, shots: int, seed: int | Sequence[int] | None) -> Acquisition:
        random = np.random.default_rng(self._seed if seed is None else seed)
        return Acquisition(self._sampled, Drift(self._model, shots, random), self._leakage, random)

    def _batches(self, shots: int, seed: int | Sequence[int] | None = None) -> Iterator[Batch]:
        if not isinstance(shots, int | np.integer) or shots < 1:
            raise InputError(f"The shots must be an integer of at least 1, but are {shots!r}.")
        acquisition, size = self._acquisition(shots, seed), Layout(self.circuit.num_detectors).chunk_shots
        with progress("Sampling shots", shots) as advance:
            for start in range(0, shots, size):
                yield acquisition.take(min(size, shots - start))
                advance(min(size, shots - start))

    def sample(self, shots: int, *, seed: int | Sequence[int] | None = None) -> Sample:
        """Takes runs until `shots` have passed any leakage rejection. Another seed gives other shots."""
        return Sample.gather(self._batches(shots, seed), self.circuit)
