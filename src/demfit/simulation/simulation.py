"""The public face of the simulator."""

from collections.abc import Mapping, Sequence
from typing import Any

import stim

from demfit.noise.functions import NoiseLike
from demfit.simulation.device import load_device
from demfit.simulation.sampling import Sample, rejected_on
from demfit.support.reading import PathLike


class Simulation:
    """A memory experiment on a simulated device. A subclass may change `sample`, and `validate` then tests its shots.

    Args:
        circuit: "surface17", "surface17_116", "rotated", "xzzx", a TOML definition, or a stim circuit or file.
            A stim circuit that has noise keeps it, and takes only leakage and drift on top.
        distance: For "rotated" and "xzzx"; odd, and 3 by default.
        rounds: The number of cycles; 16 by default.
        basis: "Z" (the default) or "X".
        state: "0", "1", "+" or "-". It implies the basis.
        reset: Whether auxiliary qubits are reset after readout.
        noise: Presets, TOML files, or functions from circuit to circuit, as a list or joined by "+". A function may
            be named as "module:name". They act in this order. By default "uniform".
        overrides: Noise parameters to change, such as {"p2": 0.01}. One that has no effect on this
            circuit brings a `DemfitWarning`, and so does such a key in a file of your own.
        seed: Fixes the device's drawn rates, and by default its shots.

    Attributes:
        circuit: The stim circuit with all the noise that stim can express: the truth, but for
            leakage and drift.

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
        noise: NoiseLike | None = None,
        overrides: Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> None:
        self._device = load_device(
            circuit,
            distance=distance,
            rounds=rounds,
            basis=basis,
            state=state,
            reset=reset,
            noise=noise,
            overrides=overrides,
            seed=seed,
        )
        self.circuit: stim.Circuit = self._device.circuit

    def __repr__(self) -> str:
        return f"<Simulation of a circuit with {self.circuit.num_detectors:,} detectors>"

    @property
    def settings(self) -> dict[str, Any]:
        """What was asked for, with the defaults filled in and the noise parameters spelt out."""
        return dict(self._device.settings)

    def sample(self, shots: int, *, seed: int | Sequence[int] | None = None) -> Sample:
        """Runs the experiment.

        Args:
            shots: How many runs must pass any leakage rejection.
            seed: Another seed gives other shots of the same device. By default the simulation's own.

        Returns:
            The detection events, observable flips and leakage flags, each with a row for each shot.
        """
        sample = Sample.gather(self._device.batches(shots, seed), self.circuit)
        return rejected_on(sample, self._device.model.reject) if self._device.model.leaks else sample
