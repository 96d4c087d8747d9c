"""Fitting a simulated device's shots, without holding them in memory."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from demfit.circuits.template import Template
from demfit.inference.estimate import Estimate
from demfit.inference.fitting import fit
from demfit.moments.plan import Family
from demfit.simulation.device import SimulatedDevice
from demfit.simulation.limit import FactorTally
from demfit.support.arrays import Packed
from demfit.support.notes import Note

_DISCOVERED_APART = Note(
    "The signatures were discovered in other shots. A search picks those that chance has raised in its own."
)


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


def fit_simulated(template: Template, stream: Resampled, options: dict[str, Any]) -> Estimate:
    """`fit` with these options, except that discovery searches other shots than it estimates."""
    if options["signatures"] != Family.DISCOVER:
        return fit(template, stream, bit_packed=True, **options)
    found = fit(template, stream.others(), method="formula", pool="none", signatures="discover", bit_packed=True)
    options = options | {"signatures": found.signatures}
    estimate = fit(template, stream, bit_packed=True, **options)
    return replace(estimate, notes=(_DISCOVERED_APART, *estimate.notes))
