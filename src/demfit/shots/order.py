"""Whether shots are in the order in which they were taken, or were sorted or expanded from counts."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice

import numpy as np
from scipy import sparse

from demfit.support.arrays import Bools, Ints, Packed, pack, unpack
from demfit.support.errors import DemfitWarning, InputError, option

_MOST_CHUNKS_HELD = 16
_ENOUGH = 30  # So many expected cases don't fall to the shares below by chance.
_SHARE_IF_GROUPED = 0.1  # It is 0 for one table of counts, and near 0 for several in a row.
_SHARE_IF_SORTED = 0.2  # Drift can bring it down to 1/2, if a detector goes between silent and random.
_EXCESS_IF_SORTED = 0.2  # Of the steps one way over those the other way. Jobs of two shots give 0.5.
_SIGMAS = 6.0  # There may be thousands of detectors.
_STRIDE = 100  # In a large job, neighbours mostly have the same key.
_LONGEST_RUN = 4  # Shots.
_USUAL_RATE = 0.3  # A detector that fires more often may be broken or inverted, which is another matter.
_BYTES_FOR_SORTING = 1 << 16  # Of each chunk. Sorting shows everywhere, and this test unpacks the bits.

_needed_by: ContextVar[str | None] = ContextVar("needed_by", default=None)


def _is_grouped(side_by_side: int, apart: int) -> bool:
    """Take three shots in a row, of which two are equal. In time order, B A A is as likely as A B A."""
    return side_by_side >= _ENOUGH and apart < _SHARE_IF_GROUPED * side_by_side


def _first_shots(packed: Packed) -> Packed:
    return packed[: max(_BYTES_FOR_SORTING // packed.shape[1], 1024)]


def _are_ascending(packed: Packed) -> bool:
    """Whether near shots are in the order of a sort far more often than against it, by any of the usual keys.

    In time order, A B is as likely as B A. Sorting shows in this way even if each job of a few shots was sorted apart.
    """
    for stride in (1, _STRIDE):
        steps = np.diff(unpack(_first_shots(packed[::stride]), 8 * packed.shape[1]).view(np.int8), axis=0)
        rows = np.arange(len(steps))
        by_first_bit, by_last_bit = (each[rows, np.argmax(each != 0, axis=1)] for each in (steps, steps[:, ::-1]))
        for signs in (by_first_bit, by_last_bit, np.sign(steps.sum(axis=1))):
            unequal = np.count_nonzero(signs)
            if abs(signs.sum()) > max(_SIGMAS * np.sqrt(unequal), _EXCESS_IF_SORTED * unequal):
                return True
    return False


def _fire_in_runs(packed: Packed, is_tested: Bools) -> Ints:
    """The detectors that go on firing, once they have begun, in over half of the cases. No error rate does that."""
    shots = _first_shots(packed)
    in_a_row = shots
    counts = []
    for length in range(1, _LONGEST_RUN + 2):
        counts.append(unpack(in_a_row[in_a_row.any(axis=1)], len(is_tested)).sum(axis=0))
        in_a_row = in_a_row[:-1] & shots[length:]
    runs, went_on = np.array(counts[:-1]), np.array(counts[1:])
    return np.flatnonzero((2 * went_on - runs > _SIGMAS * np.sqrt(runs)).any(axis=0) & is_tested)


def check_raw_order(packed: Packed) -> None:
    """Refuses sorted measurements inside `needing_order`. Their detection events may no longer show the sorting."""
    if (needed_by := _needed_by.get()) and _are_ascending(packed):
        raise _no_order("their measurement records are sorted, perhaps job by job", needed_by)


def check_order_of_stabilizers(packed: Packed, site: Ints, needed_by: str) -> None:
    """Refuses detection events whose measurements were sorted by their last bits. `site` is each detector's stabilizer.

    Such a sort orders the last value of a stabilizer, which is the parity of all its detectors.
    """
    of_site = sparse.csr_array((np.ones(len(site), np.uint8), (np.arange(len(site)), site)))
    last_values = unpack(_first_shots(packed), len(site)).view(np.uint8) @ of_site % 2 == 1
    if len(_fire_in_runs(pack(last_values), last_values.mean(axis=0) < 0.5)):
        raise _no_order("a stabilizer ends flipped in runs of shots, as when each job's results are sorted", needed_by)


@contextmanager
def needing_order(needed_by: str | None) -> Iterator[None]:
    """Inside this block, an option of this name needs the shots in the order of time."""
    token = _needed_by.set(needed_by)
    try:
        yield
    finally:
        _needed_by.reset(token)


def _no_order(sign: str, needed_by: str) -> InputError:
    return InputError(
        f"These shots have no order in time: {sign}. Drift shows only in that order, so give the shots as "
        f"they were taken, or drop {option(needed_by)}."
    )


def _lost_order(packed: Packed) -> str | None:
    """The sign that these shots are not in time order, or None. Shuffled shots leave no sign.

    >>> shots = np.random.default_rng(0).integers(256, size=(2000, 1), dtype=np.uint8)
    >>> _lost_order(shots), _lost_order(np.sort(shots, axis=0))
    (None, 'equal shots stand side by side, as when they are expanded from counts')
    """
    whole = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}").ravel()
    repeats = whole[1:] == whole[:-1]
    if _is_grouped(int(np.sum(~repeats[:-1] & repeats[1:])), int(np.sum(~repeats[:-1] & (whole[2:] == whole[:-2])))):
        return "equal shots stand side by side, as when they are expanded from counts"

    # A bit that is 1 in a share r of the shots differs from the next shot's with probability 2 r (1 - r).
    spaced = packed[:: 1 + len(packed) // max(_BYTES_FOR_SORTING // packed.shape[1], 1024)]
    rate = unpack(spaced, 8 * packed.shape[1]).mean(axis=0)
    changes = unpack(spaced[1:] ^ spaced[:-1], len(rate)).sum(axis=0)
    changes_due = 2 * rate * (1 - rate) * (len(spaced) - 1)
    stuck = np.flatnonzero((changes_due >= _ENOUGH) & (changes < _SHARE_IF_SORTED * changes_due))
    if len(stuck):
        return f"detector D{stuck[0]} keeps its value for long stretches, as when the shots are sorted"
    if _are_ascending(packed):
        return "they are sorted, perhaps job by job"
    if len(persistent := _fire_in_runs(packed, rate < _USUAL_RATE)):
        return f"detector D{persistent[0]} fires in runs, as when the shots of each job are sorted"
    return None


def shuffled(shots: Packed, reason: str) -> Packed:
    """The same shots in a random order, which is the same each time. It warns, with the reason."""
    message = f"These shots have no order in time: {reason}. They are mixed, so drift and bursts can't show."
    warnings.warn(message, DemfitWarning, stacklevel=1)
    return shots[np.random.default_rng(0).permutation(len(shots))]


def mixed_if_unordered(stream: Iterable[Packed]) -> Iterator[Packed]:
    """The same chunks, unless they show a lost order. That would narrow the error bars, and look like drift.

    Such shots are held in memory and mixed. Inside `needing_order` they are refused.
    """
    chunks = iter(stream)
    held = list(islice(chunks, 1))
    # If the shot without events is common, its copies may fill the first chunks.
    while (
        held
        and (held[-1] == held[0][0]).all()
        and len(held) < _MOST_CHUNKS_HELD
        and (more := next(chunks, None)) is not None
    ):
        held.append(more)
    sign = _lost_order(np.concatenate(held[-2:])) if held else None
    if sign and (needed_by := _needed_by.get()):
        raise _no_order(sign, needed_by)
    if sign:
        every = shuffled(np.concatenate([*held, *chunks]), sign)
        held = np.split(every, range(len(held[0]), len(every), len(held[0])))
    yield from held
    yield from chunks
