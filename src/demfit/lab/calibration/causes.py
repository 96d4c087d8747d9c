"""The causes that a calibration chooses among.

The simplest device has depolarizing gates, one-qubit errors, and nothing else. A *cause* is one thing more.
"""

from dataclasses import dataclass
from enum import Enum, auto

from demfit.lab.calibration.device_model import Parts


class Effect(Enum):
    """What a cause adds to the model."""

    DATA_LEAKS = auto()  # The data qubits leak and seep, each at rates of its own.
    AUXILIARY_LEAKS = auto()
    EPISODE = auto()
    REJECTION = auto()  # Runs that end with a leaked data qubit were dropped.
    SHARED = auto()  # The leaks of one kind of qubit differ from the standard ones, all alike: in a strength, say.
    OWN = auto()  # One value differs from those that it was tied to: one Pauli of a gate, or one leak's strength.
    OUTLIER = auto()  # One rate lies far outside the scatter of its peers.
    GATE_ZZ = auto()  # Every two-qubit gate has more of one Pauli, ZZ, than depolarizing gives it.
    CROSSTALK = auto()
    STRAY = auto()


@dataclass(frozen=True)
class Cause:
    """`places` are those of the values that it frees. An episode has its `number` instead."""

    effect: Effect
    places: tuple[int, ...] = ()
    number: int = 0


Causes = frozenset[Cause]


def leaks(*, auxiliary: bool) -> Cause:
    return Cause(Effect.AUXILIARY_LEAKS if auxiliary else Effect.DATA_LEAKS)


def parts_of(causes: Causes) -> Parts:
    episodes = sorted(cause.number for cause in causes if cause.effect is Effect.EPISODE)
    return Parts(leaks(auxiliary=False) in causes, leaks(auxiliary=True) in causes, tuple(episodes))


def places_with(effect: Effect, causes: Causes) -> set[int]:
    return {place for cause in causes if cause.effect is effect for place in cause.places}
