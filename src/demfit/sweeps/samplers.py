"""sinter samplers that simulate a task's circuit with its leakage and drift, and decode the shots."""

import multiprocessing
import os
import threading
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import sinter
import stim

from demfit.circuits.template import Template, blinded
from demfit.decoding import registry
from demfit.decoding.decoder import Decoder
from demfit.decoding.preparation import are_enough_unflagged, fold, with_ruled_out_faults
from demfit.decoding.reading import Reading
from demfit.decoding.registry import DEFAULT_DECODER
from demfit.dem import signatures as sig
from demfit.inference.estimate import DEFAULT_METHOD, Estimate
from demfit.inference.estimators import Estimator, FitSettings
from demfit.inference.fitting import fit_packed
from demfit.noise.parameters import EFFECT_KEYS, NoiseModel
from demfit.noise.reading import load_noise
from demfit.shots.layout import Layout, PackedShots
from demfit.shots.streams import rechunk
from demfit.simulation.device import SimulatedDevice, load_device
from demfit.simulation.sampling import Batch
from demfit.support.arrays import Bools, Packed, pack
from demfit.support.errors import DemfitWarning, InputError, first_lines
from demfit.support.plugins import from_lab
from demfit.sweeps import pairing, scatter
from demfit.sweeps.identity import MISSING_PACKAGES, check_code
from demfit.sweeps.simulations import source_device
from demfit.sweeps.spec import FIT_KEYS, Natural

# --- The settings that a sampler reads from a task's metadata.


class SamplerSettings(msgspec.Struct, frozen=True):
    """docs/clusters.md describes the keys. None leaves a setting to the decoder or the fit."""

    decoder: str = DEFAULT_DECODER
    gamma: float | None = None
    iterate: bool = False
    flags: bool = False
    negative: str = "raise"
    combine: str = "largest"
    correlate: str = "all"
    calibration_shots: Natural = 0
    method: str | None = None
    pool: str | None = None
    signatures: str | None = None
    remove_drift: bool | None = None
    seed: Natural = 0
    effects: str | dict[str, Any] = {}
    source_settings: dict[str, Any] | None = None

    @staticmethod
    def read(metadata: Mapping[str, Any]) -> "SamplerSettings":
        """Reads each value as it was written, and ignores keys that are not ours.

        From a file's name, sinter passes on everything but numbers as text.

        >>> settings = SamplerSettings.read({"iterate": "False", "gamma": "None", "d": 3})
        >>> settings.iterate, settings.gamma
        (False, None)
        """
        given = {}
        for key, value in metadata.items():
            if key not in SamplerSettings.__struct_fields__:
                continue
            if str(value).lower() not in ("none", "null"):
                given[key] = value
            elif key == "pool":
                given[key] = "none"  # Here it is one of the choices.
        try:
            return msgspec.convert(given, SamplerSettings, strict=False)
        except msgspec.ValidationError as error:
            cause = first_lines(error).replace("$.", "")
            raise InputError(f"The task's metadata {given}: {cause}. Correct it, or the file's name.") from None

    def fit_settings(self, folder: Path | None) -> FitSettings:
        """The fit, with its defaults for what was not given."""
        given: dict[str, Any] = {key: getattr(self, key) for key in FIT_KEYS if getattr(self, key) is not None}
        given["method"] = Estimator.of(self.method or DEFAULT_METHOD, folder)
        settings = FitSettings(**given)
        settings.check()
        return settings

    def noise_overrides(self) -> dict[str, Any]:
        """What `effects` adds to the circuit: leakage and drift, without the Pauli noise that a preset extends."""
        if not isinstance(self.effects, str):
            return _effects_of(NoiseModel()) | self.effects  # A sweep's metadata leaves out the defaults.
        own_keys: dict[str, Any] = msgspec.to_builtins(load_noise(self.effects, {}, bases=False))
        pauli_keys = [key for key in own_keys if key not in (*EFFECT_KEYS, "scale")]
        if pauli_keys:
            raise InputError(
                f"effects={self.effects} sets {', '.join(pauli_keys)}, but effects are leakage and drift alone. "
                "Put that noise in the circuit."
            )
        return _effects_of(load_noise(self.effects, {})) | own_keys


def _effects_of(model: NoiseModel) -> dict[str, Any]:
    return {key: getattr(model, key) for key in EFFECT_KEYS}


# --- The models that a task decodes with, or starts its fit from.


def task_model(task: sinter.Task) -> Template:
    """The task's error model, which may be wrong on purpose. The circuit stands for one that is bare, or its own."""
    own = Template.load(task.circuit)
    if task.detector_error_model is None or not task.detector_error_model.num_errors:
        return own
    given = Template.load(task.detector_error_model)
    return own if own.is_same(given) else given


def generic_template(model: Template) -> Template | None:
    """The circuit with placeholder noise after every operation, as a lab has it. None if it would mislead a fit.

    It does so if it lacks one of the model's errors, such as a herald. It also does if it adds an error with the same
    detectors and other observables, such as the misreading of a perfect measurement: no fit can tell those apart.
    """
    if model.circuit is None:
        return None
    generic = Template.load(model.circuit.without_noise())
    true = model.table.mechanisms
    offered = generic.table.mechanisms
    lacks_one = np.any(sig.find(offered.effect_keys, true.effect_keys) < 0)
    is_added = sig.find(true.effect_keys, offered.effect_keys) < 0
    has_true_detectors = sig.find(true.detector_keys, offered.detector_keys) >= 0
    return None if lacks_one or np.any(is_added & has_true_detectors) else generic


def template_for_decoding(model: Template) -> Template:
    """A template without the model's rates."""
    return generic_template(model) or blinded(model)


# --- sinter samplers that simulate a task's circuit with its leakage and drift, and decode the shots.


# A sampler's batches double until one takes about this long, so that sinter hears from it often.
_BATCH_SECONDS = 0.3
_FIRST_BATCH = 256
_LARGEST_BATCH = 1 << 17

_SIX_DIGITS = 1e-5  # A circuit reaches a worker as text.


@cache
def _exit_with_parent() -> None:
    """sinter's workers would otherwise outlive a manager that is killed."""
    parent = multiprocessing.parent_process()
    if parent is not None:

        def watch() -> None:
            parent.join()
            os._exit(1)

        threading.Thread(target=watch, daemon=True).start()


def start_device(task: sinter.Task, settings: SamplerSettings, folder: Path | None) -> SimulatedDevice:
    """A worker's device: the task's circuit with the effects of its settings, or else the user's source."""
    _exit_with_parent()
    check_code(task, folder)
    if settings.source_settings is None:
        return load_device(task.circuit, noise=[], overrides=settings.noise_overrides(), warn=False)
    with warnings.catch_warnings(action="ignore", category=DemfitWarning):  # The sweep has given them already.
        device = source_device(task.json_metadata["source"], settings.source_settings, folder or Path())
    if not device.task_circuit.approx_equals(task.circuit, atol=_SIX_DIGITS):
        raise InputError(
            f"The source {task.json_metadata['source']} has another circuit each time that it is made. Fix its seed."
        )
    return device


def fresh_seed() -> list[int]:
    """Fresh entropy, so that no worker and no resumed run repeats another's shots."""
    return [int(word) for word in np.random.SeedSequence().generate_state(8)]


def _calibrated_model(
    model: Template, device: SimulatedDevice, settings: SamplerSettings, flags: bool, folder: Path | None
) -> Estimate:
    """A model that is fitted to shots alone, and never sees the rates of `model`. `flags`: for decoding with them."""

    def batches() -> Iterator[Batch]:
        return device.batches(settings.calibration_shots, [settings.seed, 1])  # The same for every worker.

    chunk_shots = Layout(model.num_detectors).chunk_shots
    unflagged = sum(int((~batch.flags.any(axis=1)).sum()) for batch in batches()) if flags else 0
    selects = are_enough_unflagged(unflagged, settings.calibration_shots)
    events = PackedShots(lambda: (b.detectors[~b.flags.any(axis=1)] if selects else b.detectors for b in batches()))
    fit = settings.fit_settings(folder)
    return fit_packed(template_for_decoding(model), PackedShots(lambda: rechunk(events, chunk_shots)), fit)


def _entry(
    settings: SamplerSettings, fitted: Estimate | None, circuit: stim.Circuit, folder: Path | None
) -> registry.DecoderEntry:
    """The decoder, with its reading of the paper. The true model has no negative estimates."""
    entry = registry.lookup(settings.decoder, gamma=settings.gamma, folder=folder)
    choices = {name: getattr(settings, name) for name in registry.READINGS}
    if not entry.chosen(choices):
        return entry
    return replace(entry, reading=Reading.of(choices if fitted else choices | {"negative": "raise"}, fitted, circuit))


def _check_packages(task: sinter.Task, model: Template) -> None:
    """A sweep's task names the packages that "best" must do without. Shots decoded otherwise would not add up."""
    metadata = task.json_metadata
    if not (isinstance(metadata, dict) and "format_version" in metadata):
        return
    expected = metadata.get(MISSING_PACKAGES, [])
    missing = from_lab("decoding.choice:missing_for_best")(fold(model).template)
    if missing != expected:
        different = " and ".join(sorted(set(missing) ^ set(expected)))
        raise InputError(
            f"{different} is installed on only one of this machine and the one that made the task, so 'best' would "
            "be another decoder. Install the same extras on both."
        )


def _touch(bits: Packed, mask: Packed | None) -> Bools:
    """Shape (shots,): whether each has a bit of the mask."""
    return np.zeros(len(bits), np.bool_) if mask is None else np.asarray((bits & mask).any(axis=1))


class _CompiledSampler(sinter.CompiledSampler):  # type: ignore[misc]
    """`errors` are those of the first decoder. With `paired`, the custom counts have those of all."""

    def __init__(
        self, task: sinter.Task, decoders: list[SamplerSettings], folder: Path | None, *, paired: bool
    ) -> None:
        settings = decoders[0]  # They differ in the decoder alone.
        device = start_device(task, settings, folder)
        self.model = task_model(task)
        if any(each.decoder == "best" for each in decoders):
            _check_packages(task, self.model)
        self._reads_flags = [each.flags and device.model.leaks for each in decoders]
        models = dict.fromkeys(self._reads_flags, self.model)
        fits = {}
        if settings.calibration_shots:
            fits = {flags: _calibrated_model(self.model, device, settings, flags, folder) for flags in models}
            models = {flags: Template.load(fitted.to_dem()) for flags, fitted in fits.items()}
        if device.model.leaks:
            models = {flags: with_ruled_out_faults(model, device.chains.effects) for flags, model in models.items()}
        self.model = models[self._reads_flags[0]]
        leaks = None if settings.calibration_shots else device.model  # A fitted model sees no true rate.
        self._decoders = [
            Decoder(
                models[flags],
                _entry(s, fits.get(flags), task.circuit, folder),
                gamma=s.gamma,
                iterate=s.iterate,
                circuit=task.circuit,
                leaks=leaks,
            )
            for s, flags in zip(decoders, self._reads_flags)
        ]
        self.acquisition = device.independent_shots(fresh_seed())
        self._may_have_memory = settings.source_settings is not None
        self._largest_batch = _LARGEST_BATCH
        if self._may_have_memory and task.collection_options.max_shots:
            self._largest_batch = min(task.collection_options.max_shots // scatter.FEWEST_BATCHES + 1, _LARGEST_BATCH)
        self._task = task
        self._paired = paired
        self._batch = min(_FIRST_BATCH, self._largest_batch)

    def handles_throttling(self) -> bool:
        return True

    def _wrong(self, batch: Batch) -> Bools:
        """Shape (decoders, kept shots). As in sinter, an event or a wrong guess under a mask discards the shot."""
        kept = ~_touch(batch.detectors, self._task.postselection_mask)
        mistakes = []
        for decoder, reads_flags in zip(self._decoders, self._reads_flags):
            flags = batch.flags[kept] if reads_flags else None
            flips = decoder.decode(batch.detectors[kept], bit_packed=True, flags=flags)
            mistakes.append(pack(flips) ^ batch.observables[kept])
        discarded = np.any([_touch(bits, self._task.postselected_observables_mask) for bits in mistakes], axis=0)
        for decoder in self._decoders:
            discarded[decoder.discarded] = True
        return np.array([bits[~discarded].any(axis=1) for bits in mistakes])

    def sample(self, suggested_shots: int) -> sinter.AnonTaskStats:
        start = time.monotonic()
        batch = self.acquisition.attempt(max(1, min(suggested_shots, self._batch)))
        wrong = self._wrong(batch)
        counts = pairing.counts_of(wrong) if self._paired else Counter()
        if self._may_have_memory:
            counts += scatter.counts_of(int(wrong[0].sum()), wrong.shape[1])
        seconds = time.monotonic() - start
        if batch.attempts == self._batch and seconds < _BATCH_SECONDS * len(self._decoders) / 2:
            self._batch = min(2 * self._batch, self._largest_batch)
        discards = batch.attempts - wrong.shape[1]
        errors = int(wrong[0].sum())
        return sinter.AnonTaskStats(
            shots=batch.attempts, errors=errors, discards=discards, seconds=seconds, custom_counts=counts
        )


@dataclass(frozen=True)
class SinterSampler(sinter.Sampler):  # type: ignore[misc]
    """Calibrates, simulates and decodes by `settings`, or by the task's metadata if that is None.

    So every setting is either in the sampler's name or in the metadata, both of which sinter hashes.
    A user's code is looked for in `folder` first.
    """

    settings: dict[str, Any] | None = field(default=None, hash=False)
    folder: Path | None = None

    def compiled_sampler_for_task(self, task: sinter.Task) -> _CompiledSampler:
        settings = task.json_metadata if self.settings is None else self.settings
        if not isinstance(settings, dict):
            raise InputError("demfit-sampler takes its settings from the task's metadata. Pass --metadata_func auto.")
        return _CompiledSampler(task, [SamplerSettings.read(settings)], self.folder, paired=False)


@dataclass(frozen=True)
class PairedSampler(sinter.Sampler):  # type: ignore[misc]
    """All the decoders of a task's metadata decode the same shots, with the same model."""

    folder: Path | None = None

    def compiled_sampler_for_task(self, task: sinter.Task) -> _CompiledSampler:
        decoders = [SamplerSettings.read(task.json_metadata | each) for each in task.json_metadata[pairing.DECODERS]]
        return _CompiledSampler(task, decoders, self.folder, paired=True)
