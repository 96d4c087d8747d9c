"""Decoders and samplers for sinter."""

import multiprocessing
import os
import threading
import time
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import sinter
import stim

from demfit.circuits.template import Template
from demfit.decoding import registry
from demfit.decoding.decoder import Decoder
from demfit.inference.fitting import fit
from demfit.simulation.device import SimulatedDevice, load_device
from demfit.simulation.drift import RAMP_LEVELS
from demfit.support.arrays import Packed, pack
from demfit.support.errors import InputError
from demfit.sweeps.metadata import SamplerSettings

# A sampler's batches double until one takes about this long, so that sinter hears from it often.
_BATCH_SECONDS = 0.3
_FIRST_BATCH = 256
_LARGEST_BATCH = 1 << 17


class _CompiledDecoder(sinter.CompiledDecoder):  # type: ignore[misc]
    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        return pack(self._decoder.decode(bit_packed_detection_event_data, bit_packed=True))


class _BlindDecoder(sinter.CompiledDecoder):  # type: ignore[misc]
    """For a model without detectors: every shot gets the prediction for a shot without events."""

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        decoder = Decoder(dem + stim.DetectorErrorModel("detector D0"))
        self._prediction = pack(decoder.decode([[False]]))

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        return self._prediction.repeat(len(bit_packed_detection_event_data), axis=0)


@dataclass(frozen=True)
class SinterDecoder(sinter.Decoder):  # type: ignore[misc]
    """Decodes with the task's own error model."""

    name: str
    gamma: float | None = None

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> sinter.CompiledDecoder:
        if not dem.num_detectors:
            return _BlindDecoder(dem)
        return _CompiledDecoder(Decoder(dem, self.name, gamma=self.gamma))


@cache
def _exit_with_parent() -> None:
    """sinter's workers would otherwise outlive a manager that is killed."""
    parent = multiprocessing.parent_process()
    if parent is not None:

        def watch() -> None:
            parent.join()
            os._exit(1)

        threading.Thread(target=watch, daemon=True).start()


def _calibrated_model(circuit: stim.Circuit, simulation: SimulatedDevice, settings: SamplerSettings) -> Template:
    """A model that is fitted to shots alone, and never sees the true rates."""
    batches = simulation.batches(settings.calibration_shots, [settings.seed, 1])  # The same for every worker.
    events = (batch.detectors for batch in batches)
    blind = Template.load(circuit.without_noise())
    fitted = fit(blind, events, bit_packed=True, **settings.fit_options())
    return Template.load(fitted.to_dem())


class _CompiledSampler(sinter.CompiledSampler):  # type: ignore[misc]
    def __init__(self, circuit: stim.Circuit, settings: SamplerSettings) -> None:
        _exit_with_parent()
        simulation = load_device(circuit, noise=[], overrides=settings.noise_overrides(), warn=False)
        if settings.calibration_shots:
            self.model = _calibrated_model(circuit, simulation, settings)
        else:
            self.model = Template.load(circuit)
        self._decoder = Decoder(self.model, settings.decoder, gamma=settings.gamma, iterate=settings.iterate)
        # Fresh entropy gives every worker and every resumed run other shots. A short period of
        # drift lets each batch see all its levels, which is all that an error rate depends on.
        fresh_seed = np.random.SeedSequence().generate_state(8).tolist()
        self.acquisition = simulation.acquisition(2 * RAMP_LEVELS, fresh_seed)
        self._batch = _FIRST_BATCH

    def handles_throttling(self) -> bool:
        return True

    def sample(self, suggested_shots: int) -> sinter.AnonTaskStats:
        start = time.monotonic()
        batch = self.acquisition.attempt(max(1, min(suggested_shots, self._batch)))
        predicted = pack(self._decoder.decode(batch.detectors, bit_packed=True))
        errors = int((predicted != batch.observables).any(axis=1).sum())
        seconds = time.monotonic() - start
        if batch.attempts == self._batch and seconds < _BATCH_SECONDS / 2:
            self._batch = min(2 * self._batch, _LARGEST_BATCH)
        discards = batch.attempts - len(batch)
        return sinter.AnonTaskStats(shots=batch.attempts, errors=errors, discards=discards, seconds=seconds)


@dataclass(frozen=True)
class SinterSampler(sinter.Sampler):  # type: ignore[misc]
    """Calibrates, simulates and decodes by `settings`, or by the task's metadata if that is None.

    So every setting is either in the sampler's name or in the metadata, both of which sinter hashes.
    """

    settings: dict[str, Any] | None = field(default=None, hash=False)

    def compiled_sampler_for_task(self, task: sinter.Task) -> _CompiledSampler:
        settings = task.json_metadata if self.settings is None else self.settings
        if not isinstance(settings, dict):
            raise InputError("demfit-sampler takes its settings from the task's metadata. Pass --metadata_func auto.")
        if task.postselection_mask is not None or task.postselected_observables_mask is not None:
            raise InputError("demfit's samplers don't apply sinter's postselection masks. Use a demfit decoder.")
        return _CompiledSampler(task.circuit, SamplerSettings.read(settings))


def sinter_decoders() -> dict[str, sinter.Decoder | sinter.Sampler]:
    """For `sinter collect --custom_decoders_module_function demfit:sinter_decoders`.

    Returns:
        Each decoder and sampler by its name, as sinter's `custom_decoders` takes them.
        docs/clusters.md lists the names.
    """
    plugins: dict[str, Any] = {entry.sinter_name: SinterDecoder(entry.name) for entry in registry.entries()}
    for entry in registry.taking("gamma"):
        for gamma in (registry.PAPER_GAMMA, *(step / 10 for step in range(11))):
            plugins[f"{entry.sinter_name}-g{gamma}"] = SinterDecoder(entry.name, gamma)
    for shots in (1000, 10_000, 100_000, 1_000_000):
        plugins[f"demfit-calibrated-{shots}"] = SinterSampler({"calibration_shots": shots})
    for effect in ("leakage", "drift"):
        plugins[f"demfit-{effect}"] = SinterSampler({"effects": effect})
    return plugins | {"demfit-sampler": SinterSampler()}
