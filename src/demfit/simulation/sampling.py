"""Taking simulated shots: Pauli noise, drift and leakage together."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
import stim

from demfit.circuits.channels import scaled
from demfit.circuits.physics import has_physics, steps_of
from demfit.noise.chain_sampler import ChainSampler
from demfit.report.shown import Shown
from demfit.report.style import BLUE, finish
from demfit.shots.experiment import Experiment
from demfit.simulation.amplitudes import AmplitudeSampler
from demfit.simulation.decays import DecaySampler, is_classical
from demfit.simulation.drift import Drift
from demfit.support.arrays import Bools, Floats, Packed, unpack
from demfit.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# --- Simulated shots, packed and unpacked.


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
    leakage_flags: Bools | None = None
    kept_fraction: float = 1.0
    _factors: Floats | None = field(default=None, kw_only=True, compare=False)
    _circuit: stim.Circuit | None = field(default=None, kw_only=True, compare=False)
    _reject: str | None = field(default=None, kw_only=True, compare=False)

    def __repr__(self) -> str:
        return f"<Sample of {len(self.detectors):,} shots with {self.detectors.shape[1]:,} detectors>"

    def _lines(self) -> Sequence[str]:
        found = [
            f"{len(self.detectors):,} simulated shots, with {self.detectors.sum(axis=1).mean():.3g} detection events "
            f"on average in {self.detectors.shape[1]:,} detectors."
        ]
        if self.kept_fraction < 1:
            found.append(f"They are the {self.kept_fraction:.1%} of the runs that passed leakage rejection.")
        return found

    def _main_plot(self) -> Callable[[Axes], object] | None:
        return self._draw

    def _draw(self, ax: Axes) -> None:
        counts = np.bincount(self.detectors.sum(axis=1))
        ax.stairs(counts, np.arange(len(counts) + 1) - 0.5, fill=True, color=BLUE)
        ax.locator_params(axis="x", integer=True)
        finish(ax, "Detection events in a shot", "Shots")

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
            _factors=np.concatenate([batch.factors for batch in listed]),
            _circuit=circuit,
        )


def rejected_on(sample: Sample, reject: str) -> Sample:
    """The same sample, which also knows whose leakage flags its runs were rejected on."""
    return replace(sample, _reject=reject)


def factors_of(sample: Sample) -> Floats:
    """The drift's factor on the rates of each shot. It is 1 unless these are the shots of a `Simulation`."""
    factors = getattr(sample, "_factors", None)
    shots = len(sample.detectors)
    return factors if factors is not None and len(factors) == shots else np.ones(shots)


# --- One run of a simulated experiment: Pauli noise, drift and leakage together.


_SMALLEST_KEPT_FRACTION = 1e-3  # Below this, sampling would seem to hang.
_SPARE_SHOTS = 100  # Keeps chance from failing a request for a few shots.


class ShotTaker(Protocol):
    """Gives a sweep its batches."""

    def attempt(self, runs: int) -> Batch: ...


class _PauliSampler:
    def __init__(self, circuit: stim.Circuit, seed: int) -> None:
        self._sampler = circuit.compile_detector_sampler(seed=seed)

    def sample(self, shots: int) -> tuple[Packed, Packed]:
        detectors, observables = self._sampler.sample(shots, bit_packed=True, separate_observables=True)
        return detectors, observables


def sampler_for(circuit: stim.Circuit, seed: int) -> _PauliSampler | DecaySampler | AmplitudeSampler:
    """The fastest one that is exact for the circuit's noise."""
    if not has_physics(circuit):
        return _PauliSampler(circuit, seed)
    steps = steps_of(circuit)
    return (DecaySampler if is_classical(steps) else AmplitudeSampler)(circuit, steps, seed)


class Acquisition:
    """Takes shots in order. A sampler runs the circuit, and leakage is added by XOR."""

    def __init__(
        self, circuit: stim.Circuit, drift: Drift, leakage: ChainSampler | None, random: np.random.Generator
    ) -> None:
        self._circuit = circuit
        self._drift = drift
        self._leakage = leakage
        self._random = random
        self._samplers: dict[float, _PauliSampler | DecaySampler | AmplitudeSampler] = {}

    def _of_circuit(self, factors: Floats) -> tuple[Packed, Packed]:
        """(Detectors, observables). Each level of the drift has a sampler of its own."""
        shots = len(factors)
        detectors = np.empty((shots, (self._circuit.num_detectors + 7) // 8), np.uint8)
        observables = np.empty((shots, (self._circuit.num_observables + 7) // 8), np.uint8)
        for factor in np.unique(factors).tolist():
            if factor not in self._samplers:
                seed = int(self._random.integers(1 << 63))
                self._samplers[factor] = sampler_for(scaled(self._circuit, factor), seed)
            where = np.flatnonzero(factors == factor)
            detectors[where], observables[where] = self._samplers[factor].sample(len(where))
        return detectors, observables

    def attempt(self, runs: int, most_kept: int | None = None) -> Batch:
        """Makes `runs` runs, or fewer once `most_kept` of them have passed rejection."""
        shots = min(runs, most_kept or runs)
        if self._leakage is None:
            factors = self._drift.factors(shots)
            return Batch(*self._of_circuit(factors), np.zeros((shots, 0), np.uint8), shots, factors)
        leaks = self._leakage.sample(shots, runs, self._random)
        factors = self._drift.factors(len(leaks.detectors))
        detectors, observables = self._of_circuit(factors)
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
