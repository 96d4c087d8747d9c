"""Sets of detectors, held as the rows of one array.

A row lists its detectors in ascending order and is padded with -1. A row's key is the XOR of a
random 64-bit word per member, so the key of a symmetric difference is the XOR of the keys. Two of a
million distinct rows share a key with probability 3e-8.
"""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from demfit.support.arrays import Bools, Floats, Ints, Keys, run_offsets, sum_by
from demfit.support.kernels import kernel

if TYPE_CHECKING:
    from scipy import sparse

Rows = Ints
"""Shape (sets, size of the largest set): each set's members in ascending order, then -1."""

_LARGEST_P = 0.5 - 1e-12  # At 1/2, the attenuation is infinite.
_ROWS_AT_ONCE = 1 << 16  # The keys of all members of millions of rows would take hundreds of megabytes.


def attenuation(p: Floats) -> Floats:
    """a = -ln(1 - 2p), which adds over independent mechanisms. Capped just under p = 1/2."""
    result: Floats = -np.log1p(-2 * np.minimum(p, _LARGEST_P))
    return result


def probability(a: Floats) -> Floats:
    """The inverse of `attenuation`."""
    result: Floats = -np.expm1(-a) / 2
    return result


def merge_probabilities(group: Ints, p: Floats, size: int = 0) -> Floats:
    """For each group, the probability that an odd number of its mechanisms happen.

    >>> merge_probabilities(np.array([0, 0, 1]), np.array([0.1, 0.2, 0.9])).round(12).tolist()
    [0.26, 0.9]
    """
    # An error above 1/2 is a certain flip and an error of 1 - p. An odd number of certain flips remains.
    merged = probability(sum_by(group, attenuation(np.minimum(p, 1 - p)), size))
    certain_flips = np.bincount(group[p > 0.5], minlength=len(merged))
    merged = np.where(certain_flips % 2 == 1, 1 - merged, merged)
    is_alone = np.bincount(group, minlength=size) == 1  # These keep their p to the last digit.
    return np.where(is_alone, sum_by(group, p, size), merged)


def scramble(values: Ints | Keys) -> Keys:
    """The splitmix64 hash of each value. The padding, -1, maps to zero."""
    z = (values.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    hashed: Keys = z ^ (z >> np.uint64(31))
    return hashed


def member_keys(rows: Rows) -> Keys:
    """`scramble(rows)`, through a table where that is quicker."""
    largest = int(rows.max(initial=0))
    if largest > rows.size:
        return scramble(rows)
    return scramble(np.append(np.arange(largest + 1), -1))[rows]


def xor_columns(words: Keys) -> Keys:
    """The XOR along each row."""
    result = np.zeros(len(words), np.uint64)
    for column in words.T:
        result ^= column
    return result


def keys(rows: Rows) -> Keys:
    """Shape (rows,), equal for rows with the same members. An empty row has the key 0."""
    result = np.empty(len(rows), np.uint64)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        batch = slice(start, start + _ROWS_AT_ONCE)
        result[batch] = xor_columns(member_keys(rows[batch]))
    return result


def combine(*columns: Ints | Keys) -> Keys:
    """One key for each tuple of integers or keys. Order matters."""
    result = scramble(columns[0])
    for column in columns[1:]:
        result = scramble(result) + scramble(column)
    return result


def weights(rows: Rows) -> Ints:
    """Shape (rows,), the number of members of each."""
    total = np.zeros(len(rows), np.int64)
    for column in rows.T:
        total += column >= 0  # Column by column is quicker than a sum along short rows.
    return total


def touches(rows: Rows, marked: Bools) -> Bools:
    """Whether each row has a marked member."""
    return np.asarray(np.append(marked, False)[rows.T].any(axis=0))


class Grouping(NamedTuple):
    """Distinct keys, numbered in order of first appearance.

    Attributes:
        number: Shape (keys,), the number of each key.
        first: Shape (distinct keys,), the index at which each number first appears.
    """

    number: Ints
    first: Ints


@kernel
def _number(row_keys: Keys, table: Ints, number: Ints, first: Ints) -> int:
    """Fills in a `Grouping`, and returns the count of distinct keys.

    `table` is a hash table of numbers with linear probing. It starts as all -1, and its size is a power of two.
    """
    mask = len(table) - 1
    count = 0
    for i in range(len(row_keys)):
        slot = np.int64(row_keys[i] >> np.uint64(8)) & mask
        while table[slot] >= 0 and row_keys[first[table[slot]]] != row_keys[i]:
            slot = (slot + 1) & mask
        if table[slot] < 0:
            table[slot] = count
            first[count] = i
            count += 1
        number[i] = table[slot]
    return count


def group(row_keys: Keys) -> Grouping:
    """Numbers the distinct keys by first appearance. Unlike `np.unique`, it needs no sort.

    >>> [part.tolist() for part in group(scramble(np.array([7, 3, 7])))]
    [[0, 1, 0], [0, 1]]
    """
    size = len(row_keys)
    table = np.full(2 << size.bit_length(), -1, np.int32)  # At most half full.
    number = np.empty(size, np.int64)
    first = np.empty(size, np.int64)
    count = _number(np.ascontiguousarray(row_keys), table, number, first)
    return Grouping(number, first[:count])


def find(known: Keys, wanted: Keys) -> Ints:
    """The first index of each wanted key among the known ones, or -1."""
    number, first = group(np.concatenate([known, wanted]))
    index = first[number[len(known) :]]
    return np.where(index < len(known), index, -1)


def from_members(row: Ints, member: Ints, num_rows: int) -> Rows:
    """Rows from (row, member) entries in any order. A member listed twice cancels."""
    span = int(member.max(initial=0)) + 1
    code = row.astype(np.int64) * span + member  # Sorts by row, and then by member.
    in_order = np.all(code[1:] > code[:-1])
    if not in_order:
        code, repeats = np.unique(code, return_counts=True)
        row, member = np.divmod(code[repeats % 2 == 1], span)
    lengths = np.bincount(row, minlength=num_rows)
    rows = np.full((num_rows, max(1, int(lengths.max(initial=0)))), -1, np.int32)
    rows[row, run_offsets(lengths)] = member
    return rows


def tidy(loose: Ints) -> Rows:
    """Rows from members in any order, with padding anywhere. A member listed twice cancels."""
    row, column = np.nonzero(loose >= 0)
    return from_members(row, loose[row, column], len(loose))


def from_tuples(sets: Iterable[Sequence[int]]) -> Rows:
    """Rows from each set's members, in any order.

    >>> from_tuples([(3, 1), (2,)]).tolist()
    [[1, 3], [2, -1]]
    """
    listed = list(sets)
    row = np.repeat(np.arange(len(listed)), [len(members) for members in listed])
    flat = np.array([member for members in listed for member in members], np.int64)
    return from_members(row, flat, len(listed))


def to_tuples(rows: Rows) -> list[tuple[int, ...]]:
    """Each row without its padding."""
    return [tuple(row[:weight]) for row, weight in zip(rows.tolist(), weights(rows).tolist())]


def to_text(rows: Rows, prefix: str = "") -> list[str]:
    """Each row's members as words.

    >>> to_text(from_tuples([(1, 3), ()]), "D")
    ['D1 D3', '']
    """
    names = [f"{prefix}{member}" for member in range(int(rows.max(initial=0)) + 1)]
    return [" ".join([names[member] for member in row if member >= 0]) for row in rows.tolist()]


def stack(*parts: Rows) -> Rows:
    """The rows of all parts, padded to the widest."""
    rows = np.full((sum(map(len, parts)), max(part.shape[1] for part in parts)), -1, np.int32)
    start = 0
    for part in parts:
        rows[start : start + len(part), : part.shape[1]] = part
        start += len(part)
    return rows


def as_pairs(rows: Rows) -> Rows:
    """Rows of at most two members, in exactly two columns."""
    return stack(rows[:, :2], np.zeros((0, 2), np.int32))


def incidence(rows: Rows, size: int) -> "sparse.csr_matrix":
    """Shape (rows, size), with a 1 for each member."""
    from scipy import sparse

    row, column = np.nonzero(rows >= 0)
    return sparse.csr_matrix((np.ones(len(row), np.int32), (row, rows[row, column])), (len(rows), size))


def union(*parts: Rows) -> Rows:
    """The distinct rows, in order of first appearance."""
    rows = stack(*parts)
    return rows[group(keys(rows)).first]


def pairs_within(rows: Rows) -> tuple[Ints, Rows]:
    """Every pair of members of every row: (the row's index, the pair)."""
    left, right = np.triu_indices(rows.shape[1], 1)
    row, which = np.nonzero(rows[:, right] >= 0)
    return row, np.stack([rows[row, left[which]], rows[row, right[which]]], axis=1)
