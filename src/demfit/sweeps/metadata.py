"""The settings that a sampler reads from a task's metadata."""

from collections.abc import Mapping
from enum import Enum
from typing import Any

import msgspec

from demfit.decoding.registry import DEFAULT_DECODER
from demfit.noise.parameters import EFFECT_KEYS, NoiseModel
from demfit.noise.reading import load_noise
from demfit.support.errors import InputError, first_lines
from demfit.sweeps.grid import FIT_KEYS, Natural


class TaskKind(Enum):
    """What a task does. The value is its sampler's name, for which a single decoder has its own."""

    SINGLE = "demfit-sampler"
    PAIRED = "demfit-paired"
    RECOVERY = "demfit-recovery"


class SamplerSettings(msgspec.Struct, frozen=True):
    """docs/clusters.md describes the keys. None leaves a setting to the decoder or the fit."""

    decoder: str = DEFAULT_DECODER
    gamma: float | None = None
    iterate: bool = False
    flags: bool = False
    calibration_shots: Natural = 0
    method: str | None = None
    pool: str | None = None
    signatures: str | None = None
    remove_drift: bool | None = None
    seed: Natural = 0
    effects: str | dict[str, Any] = {}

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

    def fit_options(self) -> dict[str, Any]:
        """The arguments of `fit` that were given."""
        options = {key: getattr(self, key) for key in FIT_KEYS}
        return {key: value for key, value in options.items() if value is not None}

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
