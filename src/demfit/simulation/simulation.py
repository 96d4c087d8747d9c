"""A circuit under a noise model, with its ground truth."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import msgspec
import numpy as np
import stim

from demfit.model import limits
from demfit.model.operations import operations
from demfit.model.template import Template, check_circuit_size, read_stim_file
from demfit.shots.layout import Layout
from demfit.simulation.acquisition import Acquisition
from demfit.simulation.batches import Batch, Sample
from demfit.simulation.builder import build_circuit, with_idling
from demfit.simulation.definition import Basis, load_definition
from demfit.simulation.drift import Drift
from demfit.simulation.leakage import Leakage
from demfit.simulation.noise_model import EFFECT_KEYS, load_noise
from demfit.simulation.noise_pass import add_noise, scaled
from demfit.support.errors import InputError, check_choice
from demfit.support.progress import progress
from demfit.support.reading import PathLike, extension

_STATES = {"0": ("Z", False), "1": ("Z", True), "+": ("X", False), "-": ("X", True)}


def _is_noisy(circuit: stim.Circuit) -> bool:
    return any(
        op.kind == "noise" or (op.kind in ("measure", "product") and "(" in op.text) for op in operations(circuit)
    )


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
        if isinstance(circuit, stim.Circuit) or extension(circuit) in ("stim", "dem"):
            if reset or any(value is not None for value in (distance, rounds, basis, state)):
                raise InputError(
                    f"{self._source} is a finished circuit. Drop distance, rounds, basis, state and reset."
                )
            self._base = self._given(circuit)
            self._has_noise = _is_noisy(self._base)
        else:
            self._base = self._built(circuit, distance, 16 if rounds is None else rounds, basis, state, reset)
            self._has_noise = False
        noise = noise if noise is not None else [] if self._has_noise else "uniform"
        self._model = load_noise(noise, overrides or {}, bases=not self._has_noise)
        parameters = msgspec.to_builtins(self._model)
        if self._has_noise and (pauli := [k for k in parameters if k not in (*EFFECT_KEYS, "scale")]):
            raise InputError(
                f"{self._source} has noise already, so {', '.join(pauli)} can't apply. Drop that noise "
                "model, or give the circuit without noise."
            )
        self._settings |= {"noise": noise, "noise_parameters": parameters}
        self.circuit: stim.Circuit = (
            scaled(self._base, self._model.scale) if self._has_noise else add_noise(self._base, self._model, seed)
        )
        """The circuit with all the noise that stim can express: the truth, but for leakage and drift."""

    def _given(self, circuit: PathLike | stim.Circuit) -> stim.Circuit:
        loaded = circuit if isinstance(circuit, stim.Circuit) else read_stim_file(circuit)
        if not isinstance(loaded, stim.Circuit) or not loaded.num_detectors:
            raise InputError(f"{self._source}: expected a stim circuit with detectors. Name another file.")
        check_circuit_size(loaded, self._source)
        return loaded if _is_noisy(loaded) else with_idling(loaded, load_definition("surface17").timing)

    def _built(
        self,
        name: PathLike,
        distance: int | None,
        rounds: int,
        basis: str | None,
        state: str | None,
        reset: bool,
    ) -> stim.Circuit:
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
        return Acquisition(self.circuit, Drift(self._model, shots, random), self._leakage, random)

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
