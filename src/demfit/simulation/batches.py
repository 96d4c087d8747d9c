"""Simulated shots, packed and unpacked."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import stim

from demfit.support.arrays import Bools, Floats, Packed, unpack


@dataclass(frozen=True)
class Batch:
    """Packed shots. `attempts` counts the rejected ones too; `flags` has no columns without leakage.

    `factors` has the drift's factor on the rates of each shot.
    """

    detectors: Packed
    observables: Packed
    flags: Packed
    attempts: int
    factors: Floats

    def __len__(self) -> int:
        return len(self.detectors)


@dataclass(frozen=True)
class Sample:
    """Simulated shots, in order of acquisition.

    Attributes:
        detectors: Shape (shots, detectors).
        observables: Shape (shots, observables).
        leakage_flags: Shape (shots, measurements): whether that readout found its qubit leaked.
            None if the noise has no leakage.
        kept_fraction: The share of runs that passed leakage rejection.
    """

    detectors: Bools
    observables: Bools
    leakage_flags: Bools | None
    kept_fraction: float

    @staticmethod
    def gather(batches: Iterable[Batch], circuit: stim.Circuit) -> Sample:
        """Joins and unpacks a simulator's batches.

        Args:
            batches: Packed shots, in order of acquisition.
            circuit: Their circuit, which gives the number of bits of each kind.

        Returns:
            All their shots.
        """
        listed = list(batches)
        detectors = np.concatenate([batch.detectors for batch in listed])
        observables = np.concatenate([batch.observables for batch in listed])
        flags = np.concatenate([batch.flags for batch in listed])
        attempts = sum(batch.attempts for batch in listed)
        return Sample(
            detectors=unpack(detectors, circuit.num_detectors),
            observables=unpack(observables, circuit.num_observables),
            leakage_flags=unpack(flags, circuit.num_measurements) if flags.shape[1] else None,
            kept_fraction=len(detectors) / attempts,
        )
