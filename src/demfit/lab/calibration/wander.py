"""How the moments wander within a run: the error that its interleaved subsamples can't show."""

import numpy as np

from demfit.dem.signatures import Rows
from demfit.drift.removal import Replay
from demfit.moments.counting import Tally
from demfit.support.arrays import Floats

_BLOCKS = 8


def shares_of_blocks(sets: Rows, read: Replay, shots: int) -> Floats:
    """Shape (sets, blocks): the share of each block of consecutive shots in the error of the moments.

    With B blocks, it is (the block's moment - the mean of all) / sqrt(B (B - 1)). The squares add up to the variance.
    """
    tallies = [Tally(sets, by_subsample=False) for _ in range(_BLOCKS)]
    edges = np.arange(1, _BLOCKS) * shots // _BLOCKS
    first = 0
    for packed in read():
        for tally, part in zip(tallies, np.split(packed, np.maximum(edges - first, 0))):
            if len(part):
                tally.add(part)
        first += len(packed)
    moments = np.column_stack([1 - 2 * tally.totals / tally.shots for tally in tallies])
    return np.asarray((moments - moments.mean(axis=1, keepdims=True)) / np.sqrt(_BLOCKS * (_BLOCKS - 1)))
