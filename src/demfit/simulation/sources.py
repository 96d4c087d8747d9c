"""Fitting a simulated device's shots, without holding them in memory."""

from collections.abc import Iterator

from demfit.simulation.device import SimulatedDevice
from demfit.simulation.limit import FactorTally
from demfit.support.arrays import Packed


class Resampled:
    """Detection events that are sampled again, from the same seed, each time that they are read.

    Attributes:
        attempts: The runs before rejection, once all have been read.
        factors: The drift's factors on their rates, by then.
    """

    def __init__(self, device: SimulatedDevice, shots: int, seed: list[int], drift_block: int | None = None) -> None:
        self._device = device
        self._shots = shots
        self._seed = seed
        self._drift_block = drift_block
        self.attempts = 0
        self.factors = FactorTally(shots)

    def __iter__(self) -> Iterator[Packed]:
        attempts = 0
        factors = FactorTally(self._shots, self._drift_block)
        for batch in self._device.batches(self._shots, self._seed):
            attempts += batch.attempts
            factors.add(batch.factors)
            yield batch.detectors
        self.attempts = attempts
        self.factors = factors

    def others(self) -> "Resampled":
        """As many shots of the same device, independent of these."""
        return Resampled(self._device, self._shots, [*self._seed, 2])
