"""Predictions with their confidence."""

from dataclasses import dataclass

from demfit.support.arrays import Bools, Floats
from demfit.support.display import Shown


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
