"""Sources of shots: any object with a `circuit`, which is the truth, and a method `sample`."""

from __future__ import annotations

import inspect
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import stim

from demfit.noise.parameters import NoiseModel
from demfit.shots.layout import Layout, PackedShots, spooled
from demfit.simulation.device import Seed, SimulatedDevice, check_shots, load_device
from demfit.simulation.drift import DriftTiming, timed
from demfit.simulation.limit import FactorTally
from demfit.simulation.sampling import Batch, Sample, ShotTaker, factors_of
from demfit.simulation.simulation import Simulation
from demfit.support.arrays import Packed, pack
from demfit.support.errors import InputError
from demfit.support.plugins import call, load, name_of, names_code

_COMPARED_SHOTS = 1024
_TELLING_SHOTS = 30  # So many distinct shots don't come again, in the same order, by chance.

_MOST_KEPT_BYTES = 1 << 28


class ShotSource(Protocol):
    """Gives shots. The noise of its circuit is what they are compared with."""

    circuit: stim.Circuit

    def sample(self, shots: int, *, seed: int) -> Sample: ...


class RepeatedShotsError(InputError):
    """A source gave the same shots for another seed."""


def _is_source(thing: object) -> bool:
    return hasattr(thing, "circuit") and callable(getattr(thing, "sample", None)) and not isinstance(thing, type)


def _one_seed(seed: Seed) -> int:
    """A user's `sample` gets a single integer, which stim and numpy both take."""
    words = np.ravel(0 if seed is None else seed).tolist()
    return int(words[0] if len(words) == 1 else np.random.SeedSequence(words).generate_state(1, np.uint64)[0] >> 1)


class _UsersShots:
    """Calls a source's `sample`, and checks what it returns.

    It keeps the latest shots, which are read several times.
    """

    def __init__(self, source: ShotSource, name: str) -> None:
        self._source = source
        self._name = name
        self._latest: tuple[int, int, Batch] | None = None

    def _packed(self, bits: object, what: str, shape: tuple[int, int]) -> Packed:
        array = np.asarray(bits)
        is_bits = array.dtype == np.bool_ or (array.dtype.kind in "iu" and np.isin(array, (0, 1)).all())
        if array.shape != shape or not is_bits:
            raise InputError(
                f"The source {self._name} gave {what} as {array.dtype} of shape {array.shape}. "
                f"Its circuit needs bools of shape {shape}, with a row for each shot."
            )
        return pack(array)

    def _batch(self, sample: Any, asked: int) -> Batch:
        if not (hasattr(sample, "detectors") and hasattr(sample, "observables")):
            raise InputError(
                f"The source {self._name} returned {type(sample).__name__}. "
                "Its `sample` must return demfit.Sample(detectors, observables)."
            )
        circuit = self._source.circuit
        shots = len(np.atleast_1d(sample.detectors))
        detectors = self._packed(sample.detectors, "detectors", (shots, circuit.num_detectors))
        observables = self._packed(sample.observables, "observables", (shots, circuit.num_observables))
        flags = np.zeros((shots, 0), np.uint8)
        if getattr(sample, "leakage_flags", None) is not None:
            flags = self._packed(sample.leakage_flags, "leakage flags", (shots, circuit.num_measurements))
        kept = getattr(sample, "kept_fraction", 1.0)
        if shots and not 0 < kept <= 1:
            raise InputError(f"The source {self._name} gave the kept fraction {kept}. It must be above 0, up to 1.")
        return Batch(detectors, observables, flags, round(shots / kept) if shots else asked, factors_of(sample))

    def take(self, shots: int, seed: int) -> Batch:
        if self._latest is not None and self._latest[:2] == (shots, seed):
            return self._latest[2]
        batch = self._batch(call("source", self._name, self._source.sample, shots, seed=seed), shots)
        if self._latest is not None and self._latest[1] != seed:
            earlier = self._latest[2].detectors[: min(len(batch), _COMPARED_SHOTS)]
            is_same = np.array_equal(earlier, batch.detectors[: len(earlier)])
            if is_same and len(np.unique(earlier, axis=0)) >= _TELLING_SHOTS:
                raise RepeatedShotsError(
                    f"The source {self._name} gave the same shots for two seeds. Let its `sample` use `seed`."
                )
        self._latest = shots, seed, batch
        return batch


@dataclass
class _UsersAcquisition:
    """Batches for a sweep, each from a seed of its own."""

    shots: _UsersShots
    random: np.random.Generator
    kept_fraction: float = 1.0

    def attempt(self, runs: int) -> Batch:
        """About so many runs, of which the source may reject some."""
        with timed(DriftTiming.EACH_ANYWHERE):
            batch = self.shots.take(max(round(runs * self.kept_fraction), 1), int(self.random.integers(1 << 63)))
        self.kept_fraction = len(batch) / batch.attempts or self.kept_fraction
        return batch


@dataclass(frozen=True)
class SourcedDevice(SimulatedDevice):
    """A device whose shots come from a user's `sample`. All else describes the truth that they are held to."""

    users_shots: _UsersShots = field(kw_only=True)

    def independent_shots(self, seed: Seed) -> ShotTaker:
        return _UsersAcquisition(self.users_shots, np.random.default_rng(self.seed if seed is None else seed))

    def check_physics(self) -> None:
        """What its circuit's tags mean is the source's own affair."""

    def warn_if_slow(self, shots: int) -> None:
        """A source's speed is not known."""

    def _all(self, shots: int, seed: Seed) -> Batch:
        check_shots(shots)
        batch = self.users_shots.take(shots, _one_seed(self.seed if seed is None else seed))
        if not len(batch):
            raise InputError(f"The source {self.settings['source']} gave no shots when it was asked for {shots:,}.")
        return batch

    def num_given(self, shots: int, seed: Seed) -> int:
        return len(self._all(shots, seed))

    def batches(self, shots: int, seed: Seed = None) -> Iterator[Batch]:
        """The shots of one call, so that any drift in it runs its course."""
        whole = self._all(shots, seed)
        size = Layout(self.circuit.num_detectors).chunk_shots
        for start in range(0, len(whole), size):
            part = slice(start, start + size)
            attempts = 0 if start else whole.attempts
            yield Batch(
                whole.detectors[part], whole.observables[part], whole.flags[part], attempts, whole.factors[part]
            )


def device_of(source: ShotSource | str, name: str | None = None, seed: int | None = None) -> SimulatedDevice:
    """A source as the rest of the library uses it. A `Simulation` that is left as it is gives its shots in chunks."""
    if names_code(source):
        return load_source(str(source), {})
    if isinstance(source, str) or not _is_source(source):
        raise InputError(
            f"Expected a demfit.Simulation, or another source with `circuit` and `sample`, but got "
            f"{type(source).__name__}. Make one from the circuit."
        )
    name = name or name_of(source)
    if not isinstance(source.circuit, stim.Circuit):
        raise InputError(f"The source {name} has a {type(source.circuit).__name__} as its circuit. Give it stim's.")
    device: SimulatedDevice | None = getattr(source, "_device", None) if isinstance(source, Simulation) else None
    if device is None or source.circuit != device.circuit:
        device = load_device(source.circuit, noise=[], seed=seed or 0, warn=False)  # The source reads its own tags.
    elif getattr(source.sample, "__func__", None) is Simulation.sample and seed in (None, device.seed):
        return device
    parts = {part.name: getattr(device, part.name) for part in fields(device)}
    parts["seed"] = device.seed if seed is None else seed
    parts["settings"] = device.settings | {"source": name, "seed": parts["seed"]}
    return SourcedDevice(**parts, users_shots=_UsersShots(source, name))


def load_source(name: str, settings: Mapping[str, Any], folder: Path | None = None) -> SimulatedDevice:
    """The source `module:name`: an object, or a class or function that makes one from the settings of a simulation.

    One that takes no `seed` still gets it for its shots.
    """
    if not names_code(name):
        raise InputError(f"The source {name!r} must be written as module:name.")
    found = load("source", name, folder)
    others = {key: value for key, value in settings.items() if key != "seed"}
    if _is_source(found):
        if others:
            raise InputError(f"The source {name} is made already. Drop {', '.join(others)}, or name its class.")
    elif callable(found):
        signature = inspect.signature(found)
        takes_seed = any(p.name == "seed" or p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
        given = dict(settings) if takes_seed else others
        try:
            signature.bind(**given)
        except TypeError as error:
            raise InputError(f"The source {name} can't be made from these settings: {error}.") from None
        found = call("source", name, found, **given)
    if not _is_source(found):
        raise InputError(f"The source {name} gives a {type(found).__name__}, which lacks `circuit` or `sample`.")
    return device_of(found, name, settings.get("seed"))


class SimulatedShots(PackedShots):
    """A device's detection events. They are sampled again, from the same seed, each time that they are read.

    Attributes:
        factors: The drift's factors on their rates, once all have been read.
        cpu_seconds: What sampling them has cost so far.
    """

    def __init__(self, device: SimulatedDevice, shots: int, seed: list[int], drift_block: int | None = None) -> None:
        super().__init__(self._sampled)
        self._device = device
        self._shots = shots
        self._seed = seed
        self._drift_block = drift_block
        self.reject = device.model.reject if device.model.leaks else NoiseModel().reject
        self.factors = FactorTally(shots)
        self.cpu_seconds = 0.0

    def _sampled(self) -> Iterator[Packed]:
        shots = self._device.num_given(self._shots, self._seed)
        attempts = 0
        factors = FactorTally(shots, self._drift_block)
        start = time.thread_time()
        for batch in self._device.batches(self._shots, self._seed):
            attempts += batch.attempts
            factors.add(batch.factors)
            self.cpu_seconds += time.thread_time() - start
            yield batch.detectors
            start = time.thread_time()
        self.kept_fraction = shots / attempts
        self.factors = factors

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Inside this block they are sampled only once, unless they are too many for a temporary file."""
        is_small = self._shots * self._device.circuit.num_detectors <= 8 * _MOST_KEPT_BYTES
        with spooled(self._sampled()) if is_small else nullcontext(self._sampled) as self._read:
            yield
        self._read = self._sampled

    def others(self) -> SimulatedShots:
        """As many shots of the same device, independent of these."""
        return SimulatedShots(self._device, self._shots, [*self._seed, 2])
