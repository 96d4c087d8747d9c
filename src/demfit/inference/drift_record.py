"""What a fit with `remove_drift` reports: each drift's size, place and time scale, and the rates over time."""

from dataclasses import dataclass

from demfit.support.arrays import Floats
from demfit.support.notes import Note

_MOST_NAMED = 3
_UNEVEN = 1.5  # A place is named if it drifts this many times as much as the whole chip.


@dataclass(frozen=True)
class MeasuredDrift:
    """One pattern of drift. `Estimate.drift` describes the fields."""

    size: float
    place: str
    local_size: float
    correlation_shots: float
    bursts: bool

    @property
    def is_local(self) -> bool:
        return self.local_size > _UNEVEN * self.size

    def __str__(self) -> str:
        shots = f"{float(f'{self.correlation_shots:.2g}'):,.0f}"
        if self.bursts:
            return f"rare episodes such as bursts, with a correlation time of {shots} shots, are left out"
        size = f"by {self.size:.1%} (rms) over the chip"
        if self.is_local:
            size = f"by {self.local_size:.1%} (rms) at {self.place} and by {self.size:.1%} over the chip"
        return f"the error rates change {size}, with a correlation time of {shots} shots"


@dataclass(frozen=True)
class RateHistory:
    """The error rates in blocks of consecutive shots, each as a factor on its mean over the acquisition.

    Attributes:
        edges: Block b is from shot `edges[b]` up to `edges[b + 1]`.
        factors: For the whole chip, and for the places that drift most, by name: one value for each block.
    """

    edges: Floats
    factors: dict[str, Floats]


@dataclass(frozen=True)
class DriftRecord:
    """The drifts, from the clearest. If there are any, `history` spans the acquisition.

    `close_up` spans its start, if the first drift is too fast for the blocks of `history` to show it.
    """

    drifts: list[MeasuredDrift]
    history: RateHistory | None = None
    close_up: RateHistory | None = None

    @property
    def notes(self) -> list[Note]:
        if not self.drifts:
            text = (
                "Neighbouring shots show no drift that would bias the estimates, so none was removed. Shuffled shots, "
                "which have no order in time, would show none either."
            )
            return [Note(text)]
        notes = [Note(f"Removed drift: {drift}.") for drift in self.drifts[:_MOST_NAMED]]
        if len(self.drifts) > _MOST_NAMED:
            notes.append(Note(f"Removed {len(self.drifts)} independent drifts in all."))
        return notes
