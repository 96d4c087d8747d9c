"""One run of a simulated experiment: Pauli noise, drift and leakage together."""

import numpy as np
import stim

from demfit.noise.chain_sampler import ChainSampler
from demfit.noise.scaling import scaled
from demfit.simulation.batches import Batch
from demfit.simulation.drift import Drift
from demfit.support.arrays import Floats, Packed
from demfit.support.errors import InputError

_SMALLEST_KEPT_FRACTION = 1e-3  # Below this, sampling would seem to hang.
_SPARE_SHOTS = 100  # Keeps chance from failing a request for a few shots.


class Acquisition:
    """Takes shots in order. stim samples the Pauli noise, and leakage is added by XOR."""

    def __init__(
        self, circuit: stim.Circuit, drift: Drift, leakage: ChainSampler | None, random: np.random.Generator
    ) -> None:
        self._circuit = circuit
        self._drift = drift
        self._leakage = leakage
        self._random = random
        self._samplers: dict[float, stim.CompiledDetectorSampler] = {}

    def _pauli(self, factors: Floats) -> tuple[Packed, Packed]:
        """(Detectors, observables). Each level of the drift has a sampler of its own."""
        shots = len(factors)
        detectors = np.empty((shots, (self._circuit.num_detectors + 7) // 8), np.uint8)
        observables = np.empty((shots, (self._circuit.num_observables + 7) // 8), np.uint8)
        for factor in np.unique(factors).tolist():
            if factor not in self._samplers:
                seed = int(self._random.integers(1 << 63))
                self._samplers[factor] = scaled(self._circuit, factor).compile_detector_sampler(seed=seed)
            where = np.flatnonzero(factors == factor)
            detectors[where], observables[where] = self._samplers[factor].sample(
                len(where), bit_packed=True, separate_observables=True
            )
        return detectors, observables

    def attempt(self, runs: int, most_kept: int | None = None) -> Batch:
        """Makes `runs` runs, or fewer once `most_kept` of them have passed rejection."""
        shots = min(runs, most_kept or runs)
        if self._leakage is None:
            factors = self._drift.factors(shots)
            return Batch(*self._pauli(factors), np.zeros((shots, 0), np.uint8), shots, factors)
        leaks = self._leakage.sample(shots, runs, self._random)
        factors = self._drift.factors(len(leaks.detectors))
        detectors, observables = self._pauli(factors)
        return Batch(detectors ^ leaks.detectors, observables ^ leaks.observables, leaks.flags, leaks.attempts, factors)

    def take(self, shots: int) -> Batch:
        """Makes runs until `shots` have passed rejection."""
        batch = self.attempt(int((shots + _SPARE_SHOTS) / _SMALLEST_KEPT_FRACTION), shots)
        if len(batch) < shots:
            raise InputError(
                f"Leakage rejection kept {len(batch):,} of {batch.attempts:,} runs, under the limit of "
                f"{_SMALLEST_KEPT_FRACTION:.1%}. Use fewer rounds, less leakage, or the noise setting reject=none."
            )
        return batch
