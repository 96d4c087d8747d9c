"""Outcomes for a patch that has few or none: those of a simulated device that is calibrated to its events."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from demfit.lab.calibration.calibration import device_table
from demfit.lab.calibration.counted import FEWEST_SHOTS
from demfit.noise.reading import NoiseFiles
from demfit.shots.experiment import Experiment, circuit_of
from demfit.simulation.device import SimulatedDevice, load_device
from demfit.support.arrays import Bools, Packed

_FEW_OUTCOMES = 10_000  # Of a patch. With more, the simulation adds little.
_MOST_SHOTS = 400_000
_SHOTS_PER_REAL_SHOT = 8  # A device that was calibrated on few shots is not worth learning in detail.
_SEED = 0


@dataclass(frozen=True)
class Simulator:
    """Where simulated outcomes come from.

    Attributes:
        noise: The device. Without it, one is calibrated.
        shots: For a patch. By default it gets some only if it has few outcomes.
    """

    noise: NoiseFiles | None = None
    shots: int | None = None

    @property
    def origin(self) -> str:
        if self.noise is None:
            return "a device that was calibrated to the detection events"
        return f"the device of {self.noise.names}"

    def shots_for(self, real_shots: int, outcomes: int) -> int:
        if self.shots is not None:
            return self.shots
        return min(_SHOTS_PER_REAL_SHOT * real_shots, _MOST_SHOTS) if outcomes < _FEW_OUTCOMES else 0

    def _devices(self, experiments: Sequence[Experiment], real_shots: Sequence[int]) -> list[SimulatedDevice]:
        circuits = [circuit_of(experiment).without_noise() for experiment in experiments]
        if self.noise is not None:
            return [load_device(circuit, noise=self.noise.names, warn=False) for circuit in circuits]
        # An experiment that is too small to calibrate is simulated with what the others show.
        large = [experiment for experiment, shots in zip(experiments, real_shots) if shots >= FEWEST_SHOTS]
        table = device_table(large or list(experiments))
        return [load_device(circuit, noise=[], overrides=table, warn=False) for circuit in circuits]

    def sample(
        self, experiments: Sequence[Experiment], real_shots: Sequence[int], shots: int
    ) -> list[tuple[Packed, Bools]]:
        """(Events, outcomes) of each experiment, in random order. They share the `shots` as they do the real ones."""
        counts = [math.ceil(shots * own / sum(real_shots)) for own in real_shots]
        samples = []
        for number, (device, count) in enumerate(zip(self._devices(experiments, real_shots), counts)):
            batches = list(device.batches(count, [_SEED, number]))
            order = np.random.default_rng(_SEED).permutation(count)
            events = np.concatenate([batch.detectors for batch in batches])
            flipped = np.concatenate([batch.observables[:, 0] for batch in batches]) > 0
            samples.append((events[order], flipped[order]))
        return samples
