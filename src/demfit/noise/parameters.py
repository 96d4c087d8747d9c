"""The parameters of a noise model. docs/noise.md describes them."""

import math
from enum import StrEnum
from typing import Annotated, Literal

import msgspec
from msgspec.structs import replace

from demfit.support.errors import check_choice

# --- The parameters of a noise model. docs/noise.md describes them.


Probability = Annotated[float, msgspec.Meta(ge=0, le=0.5)]
Fraction = Annotated[float, msgspec.Meta(ge=0, le=1)]
Rate = Annotated[float, msgspec.Meta(ge=0, lt=1)]
Factor = Annotated[float, msgspec.Meta(ge=0, le=1e6)]
Lifetime = Annotated[float, msgspec.Meta(gt=0)]
Angle = Annotated[float, msgspec.Meta(ge=-math.pi, le=math.pi)]
Frequency = Annotated[float, msgspec.Meta(ge=-1e6, le=1e6)]
Count = Annotated[int, msgspec.Meta(ge=1)]
Rejection = Literal["none", "auxiliary", "data", "both"]


class Episode(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """A state that comes and goes like a leak, and in which a whole region of the chip is noisier."""

    start: Rate = 0.0
    onset: Rate = 0.0
    recovery: Rate = 0.0
    strength: dict[str, Probability] = {}


class Crosstalk(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """Errors on both qubits of a pair: after the gates, before the readouts and after the resets that they share."""

    ZZ: Probability = 0.0
    XX: Probability = 0.0
    XZ: Probability = 0.0
    ZX: Probability = 0.0
    readout: Probability = 0.0
    reset: Probability = 0.0


class NoiseModel(msgspec.Struct, frozen=True, omit_defaults=True):
    """Every default is "no such noise". Defaults stay out of a sweep's identity, so keys can be added."""

    p: Probability = 0.0
    p1: Probability = 0.0
    p2: Probability = 0.0
    readout_flip: Probability = 0.0
    misclassification: Probability = 0.0
    coherence_us: Lifetime = float("inf")
    idle: Literal["paper", "twirl"] = "paper"
    scale: Factor = 1.0
    scale_by_kind: dict[str, Factor] = {}
    places: dict[str, list[float]] = {}
    auxiliary_qubits: list[str] = []

    p1_by_qubit: dict[str, Probability] = {}
    p2_by_gate: dict[str, Probability] = {}
    readout_flip_by_qubit: dict[str, Probability] = {}
    misclassification_by_qubit: dict[str, Probability] = {}
    misclassification_by_product: dict[str, Probability] = {}
    reset_by_qubit: dict[str, Probability] = {}
    idle_1q_by_qubit: dict[str, Probability] = {}
    idle_2q_by_qubit: dict[str, Probability] = {}
    idle_readout_by_qubit: dict[str, Probability] = {}
    paulis: dict[str, dict[str, Factor]] = {}
    t1_us: dict[str, Lifetime] = {}
    t2_us: dict[str, Lifetime] = {}

    delta: Factor = 0.0
    p1_width: Probability = 0.0
    p2_width: Probability = 0.0
    device_seed: Annotated[int, msgspec.Meta(ge=0)] | None = None

    excess_x_qubit: str = ""
    excess_x_map: Literal["X", "Z"] = "X"
    excess_x_ratio: Annotated[float, msgspec.Meta(ge=1, le=1e3)] = 1.0
    zz_gate: str = ""
    zz: Probability = 0.0
    crosstalk_zz: Probability = 0.0
    crosstalk: dict[str, Crosstalk] = {}
    erasure_by_qubit: dict[str, Fraction] = {}

    relaxation: Literal["twirled", "after_readout", "all"] = "twirled"
    misread_0: Probability = 0.0
    misread_1: Probability = 0.0
    misread_0_by_qubit: dict[str, Probability] = {}
    misread_1_by_qubit: dict[str, Probability] = {}
    rotations: dict[str, dict[str, dict[str, Angle]]] = {}
    residual_zz: dict[str, Angle] = {}
    residual_zz_khz: dict[str, Frequency] = {}

    leak_data: Rate = 0.0
    leak_auxiliary: Rate = 0.0
    seep_data: Rate = 0.0
    seep_auxiliary: Rate = 0.0
    leak_partner_flip: Probability = 0.0
    leak_removal: Fraction = 0.0
    leak_flag_missed: Probability = 0.0
    leak_flag_false: Probability = 0.0
    reject: Rejection = "none"

    leak_by_qubit: dict[str, Rate] = {}
    seep_by_qubit: dict[str, Rate] = {}
    leak_start_by_qubit: dict[str, Rate] = {}
    leak_removal_by_qubit: dict[str, Fraction] = {}
    leak_at_gates_by_qubit: dict[str, Fraction] = {}
    seep_at_gates_by_qubit: dict[str, Fraction] = {}
    seep_at_readout_by_qubit: dict[str, Fraction] = {}
    leak_own_flip_by_qubit: dict[str, Probability] = {}
    leak_own_phase_by_qubit: dict[str, Probability] = {}
    leak_partner_phase_by_gate: dict[str, Probability] = {}
    leak_partner_flip_by_gate: dict[str, Probability] = {}
    leak_misread_by_qubit: dict[str, Probability] = {}
    leak_readout_flip_by_qubit: dict[str, Probability] = {}
    leak_jump_by_qubit: dict[str, Fraction] = {}
    episodes: dict[str, Episode] = {}

    drift: Literal["none", "step", "ramp", "sine", "telegraph"] = "none"
    drift_amplitude: Fraction = 0.0
    drift_period: Annotated[int, msgspec.Meta(ge=2)] | None = None
    telegraph_shots: Count = 1
    growth: Factor = 0.0
    burst_rate: Probability = 0.0
    burst_scale: Factor = 1.0
    burst_shots: Count = 1

    def is_default(self, key: str) -> bool:
        return bool(getattr(self, key) == getattr(NoiseModel(), key))

    @property
    def leaks(self) -> bool:
        """Whether any qubit can leak, or any episode begin."""
        rates = [self.leak_data, self.leak_auxiliary, *self.leak_by_qubit.values(), *self.leak_start_by_qubit.values()]
        return any(rates) or any(episode.start or episode.onset for episode in self.episodes.values())

    @property
    def removes_leaks(self) -> bool:
        """Whether it says what a reset does to a leak."""
        return bool(self.leak_removal or self.leak_removal_by_qubit)

    @property
    def drifts(self) -> bool:
        """Whether the rates change from shot to shot."""
        return (self.drift != "none" and self.drift_amplitude > 0) or self.burst_rate > 0


LEAK_KEYS = tuple(key for key in NoiseModel.__struct_fields__ if key.startswith(("leak", "seep", "reject", "episodes")))
DRIFT_KEYS = tuple(key for key in NoiseModel.__struct_fields__ if key.startswith(("drift", "telegraph", "burst")))
NON_PAULI_KEYS = tuple(
    key for key in NoiseModel.__struct_fields__ if key.startswith(("relaxation", "misread", "rotations", "residual"))
)
EFFECT_KEYS = LEAK_KEYS + DRIFT_KEYS
"""The parameters that act when sampling. All others are in the noisy circuit."""


# --- The kinds of noise in a calibration's budget, which `scale_by_kind` multiplies.


_LARGEST_RATE = 0.999


class NoiseKind(StrEnum):
    """The value is its name in tables and noise files."""

    GATE = "gate"
    READOUT = "readout"  # All one-qubit errors of an auxiliary qubit, which the shots can't tell apart.
    IDLE = "idle"  # The one-qubit gates and idling of a data qubit.
    ENDS = "preparation"  # The reset and the final readout of a data qubit.
    CROSSTALK = "crosstalk"
    ERASURE = "erasure"
    LEAKAGE = "leakage"
    EPISODE = "episode"
    DRIFT = "drift"


def with_scaled_effects(model: NoiseModel) -> NoiseModel:
    """The same model, with the factors on leakage, episodes and drift worked into their rates.

    The other factors stay, for the noise pass.

    >>> with_scaled_effects(NoiseModel(leak_data=0.004, scale_by_kind={"leakage": 0.5})) == NoiseModel(leak_data=0.002)
    True
    """
    factors = dict(model.scale_by_kind)
    for kind in factors:
        check_choice("kind of noise in scale_by_kind:", kind, map(str, NoiseKind))
    leakage, episode, drift = (factors.pop(k, 1.0) for k in (NoiseKind.LEAKAGE, NoiseKind.EPISODE, NoiseKind.DRIFT))

    def times(factor: float, rate: float) -> float:
        """A rate that stays is the same object, by which msgspec knows a default."""
        return rate if factor == 1 or not rate else min(factor * rate, max(rate, _LARGEST_RATE))

    return replace(
        model,
        scale_by_kind=factors,
        leak_data=times(leakage, model.leak_data),
        leak_auxiliary=times(leakage, model.leak_auxiliary),
        leak_by_qubit={name: times(leakage, rate) for name, rate in model.leak_by_qubit.items()},
        leak_start_by_qubit={name: times(leakage, rate) for name, rate in model.leak_start_by_qubit.items()},
        episodes={
            name: replace(one, start=times(episode, one.start), onset=times(episode, one.onset))
            for name, one in model.episodes.items()
        },
        drift_amplitude=times(drift, model.drift_amplitude),
    )
