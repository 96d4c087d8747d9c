"""One run of a simulated experiment: Pauli noise, drift and leakage together."""

from typing import Any

import numpy as np
import stim

from demfit.noise.chain_sampler import Leakage
from demfit.noise.scaling import scaled
from demfit.simulation.batches import Batch
from demfit.simulation.drift import Drift
from demfit.support.arrays import Packed
from demfit.support.errors import InputError

_SMALLEST_KEPT_FRACTION = 1e-3


class Acquisition:
    def __init__(
        self, circuit: stim.Circuit, drift: Drift, leakage: Leakage | None, random: np.random.Generator
    ) -> None:
        self._circuit, self._drift, self._leakage, self._random = circuit, drift, leakage, random
        self._samplers: dict[float, Any] = {}

    def _pauli(self, shots: int) -> tuple[Packed, Packed]:
        circuit, factors = self._circuit, self._drift.factors(shots)
        detectors = np.empty((shots, (circuit.num_detectors + 7) // 8), np.uint8)
        observables = np.empty((shots, (circuit.num_observables + 7) // 8), np.uint8)
        for factor in np.unique(factors).tolist():
            if factor not in self._samplers:
                seed = int(self._random.integers(1 << 63))
                self._samplers[factor] = scaled(circuit, factor).compile_detector_sampler(seed=seed)
            where = np.flatnonzero(factors == factor)
            detectors[where], observables[where] = self._samplers[factor].sample(
                len(where), bit_packed=True, separate_observables=True
            )
        return detectors, observables

    def attempt(self, runs: int, most_kept: int | None = None) -> Batch:
        """Makes `runs` runs, or fewer once `most_kept` of them have passed rejection."""
        shots = min(runs, most_kept or runs)
        if self._leakage is None:
            return Batch(*self._pauli(shots), np.zeros((shots, 0), np.uint8), shots)
        leaks = self._leakage.sample(shots, runs, self._random)
        detectors, observables = self._pauli(len(leaks))
        return Batch(detectors ^ leaks.detectors, observables ^ leaks.observables, leaks.flags, leaks.attempts)

    def take(self, shots: int) -> Batch:
        """Makes runs until `shots` have passed rejection."""
        batch = self.attempt(int((shots + 100) / _SMALLEST_KEPT_FRACTION), shots)
        if len(batch) < shots:
            raise InputError(
                f"Leakage rejection kept {len(batch):,} of {batch.attempts:,} runs, under the limit of "
                f"{_SMALLEST_KEPT_FRACTION:.1%}. Use fewer rounds, less leakage, or --set reject=none."
            )
        return batch
