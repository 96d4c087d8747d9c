"""What a decoder is. `demfit --help` reads this, so it imports nothing heavy."""

from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from demfit.support.arrays import Packed


class Predictor(Protocol):
    """A decoder that is set up for one model. `Decoder` reads and checks the shots for it."""

    batch: int
    """The number of shots that it likes to get at once."""
    method: str
    """What it runs, in a few words for the output."""

    def predict(self, events: "Packed") -> "Packed":
        """Each shot's observable flips from its detection events. Both are bit-packed, with a row for each shot."""
