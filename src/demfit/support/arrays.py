"""Array aliases, and ragged-array helpers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Keys = NDArray[np.uint64]
Packed = NDArray[np.uint8]
"""Shape (shots, ceil(bits / 8)), little-endian bits: stim's `bit_packed` layout."""


def run_offsets(lengths: Ints) -> Ints:
    """Each element's position inside its run, for consecutive runs of the given lengths.

    >>> run_offsets(np.array([2, 0, 3])).tolist()
    [0, 1, 0, 1, 2]
    """
    starts = np.cumsum(lengths) - lengths
    offsets: Ints = np.arange(int(lengths.sum())) - np.repeat(starts, lengths)
    return offsets


def sum_by(group: Ints, values: Floats, size: int = 0) -> Floats:
    """The sum of `values` in each group."""
    return np.bincount(group, weights=values, minlength=size).astype(np.float64, copy=False)


def pack(bits: NDArray[Any]) -> Packed:
    """Bools of shape (shots, bits) as packed bytes."""
    return np.packbits(bits, axis=1, bitorder="little")


def unpack(packed: Packed, num_bits: int) -> Bools:
    """Packed bytes as bools of shape (shots, num_bits)."""
    return np.unpackbits(packed, axis=1, count=num_bits, bitorder="little").view(np.bool_)


def as_columns(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """A table of rows as one of columns. A missing cell is None.

    >>> as_columns([{"a": 1}, {"a": 2, "b": 3}])
    {'a': [1, 2], 'b': [None, 3]}
    """
    return {key: [row.get(key) for row in rows] for key in dict.fromkeys(key for row in rows for key in row)}


def with_nan(table: Mapping[str, Sequence[Any]]) -> dict[str, list[Any]]:
    """A stored table, whose undefined numbers are None, with NaN in their places."""
    return {key: [np.nan if cell is None else cell for cell in column] for key, column in table.items()}
