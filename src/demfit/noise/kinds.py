"""The kinds of noise in a calibration's budget, which `scale_by_kind` multiplies."""

from enum import StrEnum

from msgspec.structs import replace

from demfit.noise.parameters import NoiseModel
from demfit.support.errors import check_choice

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
