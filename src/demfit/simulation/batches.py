"""Simulated shots, packed and unpacked."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import stim

from demfit.shots.experiment import Experiment
from demfit.support.arrays import Bools, Floats, Packed, unpack
from demfit.support.display import Shown
from demfit.support.errors import InputError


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


@dataclass(frozen=True, repr=False)
class Sample(Shown):
    """Simulated shots, in order of acquisition. It stands wherever a function takes shots or an `Experiment`.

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
    _circuit: stim.Circuit | None = field(default=None, kw_only=True, compare=False)
    _reject: str | None = field(default=None, kw_only=True, compare=False)

    def __repr__(self) -> str:
        return f"<Sample of {len(self.detectors):,} shots with {self.detectors.shape[1]:,} detectors>"

    @cached_property
    def experiment(self) -> Experiment:
        """The shots as a lab would have them, with the circuit but not its noise. So a fit can't lean on the truth."""
        if self._circuit is None:
            raise InputError("This Sample was not made by a simulation, so it has no circuit. Use an Experiment.")
        return Experiment(
            self._circuit.without_noise(),
            self.detectors,
            self.observables,
            flags=self.leakage_flags,
            reject=self._reject,
            kept_fraction=self.kept_fraction,
        )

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
            _circuit=circuit,
        )


def rejected_on(sample: Sample, reject: str) -> Sample:
    """The same sample, which also knows whose leakage flags its runs were rejected on."""
    return replace(sample, _reject=reject)
