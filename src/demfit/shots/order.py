"""Whether shots are in the order in which they were taken, or were sorted or expanded from counts."""

from collections.abc import Iterable

import numpy as np

from demfit.support.arrays import Packed, unpack

_ENOUGH = 30  # So many expected cases don't fall to the shares below by chance.
_SHARE_IF_GROUPED = 0.1  # It is 0 for one table of counts, and near 0 for several in a row.
_SHARE_IF_SORTED = 0.2  # Drift can bring it down to 1/2, if a detector goes between silent and random.
_SHOTS_FOR_SORTING = 8192  # Of each chunk. Sorting shows everywhere, and this test unpacks the bits.


def _is_grouped(side_by_side: int, apart: int) -> bool:
    """Take three shots in a row, of which two are equal. In time order, B A A is as likely as A B A."""
    return side_by_side >= _ENOUGH and apart < _SHARE_IF_GROUPED * side_by_side


def lost_order(stream: Iterable[Packed]) -> str | None:
    """The sign that these shots are not in time order, or None. Shuffled shots leave no sign.

    >>> shots = np.random.default_rng(0).integers(256, size=(2000, 1), dtype=np.uint8)
    >>> lost_order([shots]), lost_order([np.sort(shots, axis=0)])
    (None, 'equal shots stand side by side, as when they are expanded from counts')
    """
    side_by_side = 0
    apart = 0
    changes = np.zeros(1)
    changes_due = np.zeros(1)
    for packed in stream:
        whole = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}").ravel()
        repeats = whole[1:] == whole[:-1]
        side_by_side += int(np.count_nonzero(~repeats[:-1] & repeats[1:]))
        apart += int(np.count_nonzero(~repeats[:-1] & (whole[2:] == whole[:-2])))

        # A bit that is 1 in a share r of the shots differs from the next shot's with probability 2 r (1 - r).
        spaced = packed[:: 1 + len(packed) // _SHOTS_FOR_SORTING]
        rate = unpack(spaced, 8 * packed.shape[1]).mean(axis=0)
        changes = changes + unpack(spaced[1:] ^ spaced[:-1], len(rate)).sum(axis=0)
        changes_due = changes_due + 2 * rate * (1 - rate) * (len(spaced) - 1)
    if _is_grouped(side_by_side, apart):
        return "equal shots stand side by side, as when they are expanded from counts"
    stuck = np.flatnonzero((changes_due >= _ENOUGH) & (changes < _SHARE_IF_SORTED * changes_due))
    if len(stuck):
        return f"detector D{stuck[0]} keeps its value for long stretches, as when the shots are sorted"
    return None
