"""What a decoder is, once it is set up for one error model: sinter's `CompiledDecoder`.

demfit's own decoders have its one method, but don't inherit from it, because importing sinter takes most of a second.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from demfit.report.shown import Shown
from demfit.report.style import BLUE, finish
from demfit.support.arrays import Bools, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from demfit.support.arrays import Packed


class CompiledDecoder(Protocol):
    """A decoder that is set up for one model. `Decoder` reads and checks the shots for it."""

    batch: int
    """The number of shots that it likes to get at once."""

    method: str
    """What it runs, in a few words for the output."""

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        """Each shot's observable flips from its detection events. Both have a row for each shot."""


def predict(decoder: CompiledDecoder, events: Packed) -> Packed:
    """The observable flips of some shots, by a compiled decoder."""
    return decoder.decode_shots_bit_packed(bit_packed_detection_event_data=events)


@dataclass(frozen=True, repr=False)
class Predictions(Shown):
    """What `Decoder.decode_with_probabilities` says about each shot.

    Attributes:
        flips: Bools of shape (shots, observables), as from `Decoder.decode`.
        p_wrong: Shape (shots,). The probability, under the decoder's model, that any of the shot's
            predicted flips is wrong: 1 - P(predicted outcome | events).
    """

    flips: Bools
    p_wrong: Floats

    def __repr__(self) -> str:
        return f"<Predictions for {len(self.flips):,} shots>"

    def _lines(self) -> Sequence[str]:
        expected = self.p_wrong.sum()
        return [f"Of {len(self.flips):,} self, the decoder expects {expected:,.1f} to be wrong."]

    def _main_plot(self) -> Callable[[Axes], object] | None:
        return self._draw

    def _draw(self, ax: Axes) -> None:
        ax.hist(self.p_wrong, bins=50, color=BLUE)
        ax.set_yscale("symlog", linthresh=1, linscale=0.3)
        finish(ax, "Stated probability of being wrong", "Shots")
