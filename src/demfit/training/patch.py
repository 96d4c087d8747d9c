"""What training has learnt about one patch in one basis."""

from dataclasses import dataclass

from demfit.support.arrays import Keys
from demfit.training.start import StartingModel
from demfit.training.trainable import Method, Weights


@dataclass(frozen=True)
class TrainedPatch:
    """Enough to decode any number of rounds.

    Attributes:
        layout: See `Lattice.layout`.
        names: Shape (weights,), the name of each of `weights.values`.
        helped: If not, the untrained decoder runs on the starting model, and the weights are unused.
        verdict: A sentence on how training went.
    """

    layout: int
    method: Method
    start: StartingModel
    names: Keys
    weights: Weights
    helped: bool
    verdict: str
