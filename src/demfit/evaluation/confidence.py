"""How well the probabilities of being wrong match what happened."""

from collections.abc import Iterator, Sequence

import numpy as np

from demfit.support.arrays import Bools, Floats, Ints

_SMALLEST_P = 1e-12  # One confident mistake must not make the log-loss infinite.
BIN_EDGES = np.array([0, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 1])
"""Even steps where a device's shots mostly lie, and about two a decade below. Several observables can pass 1/2."""

DISCARDED_SHARES = np.array([0, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])


def log_losses(p_wrong: Floats, wrong: Bools) -> Floats:
    """Shape (shots,): -ln of the probability that was given to being right or wrong, whichever happened."""
    return np.asarray(-np.log(np.maximum(np.where(wrong, p_wrong, 1 - p_wrong), _SMALLEST_P)))


def reliability(p_wrong: Floats, wrong: Bools) -> Iterator[tuple[dict[str, float], int, int]]:
    """For each bin with shots: (its edges and its mean stated probability, its errors, its shots)."""
    number = np.searchsorted(BIN_EDGES[1:-1], p_wrong)
    for index in np.unique(number):
        inside = number == index
        low, high = BIN_EDGES[index : index + 2].tolist()
        stated = {"p_from": low, "p_to": high, "p_wrong": float(p_wrong[inside].mean())}
        yield stated, int(wrong[inside].sum()), int(inside.sum())


def after_discarding(p_wrong: Sequence[Floats], wrong: Sequence[Bools]) -> tuple[Ints, Ints]:
    """The (errors, shots) that are left when each experiment loses each of `DISCARDED_SHARES`, the most doubtful.

    One threshold for all would discard the long experiments first, and that alone would lower the error rate.
    """
    shots = np.zeros(len(DISCARDED_SHARES), np.int64)
    errors = np.zeros(len(DISCARDED_SHARES), np.int64)
    for p, failed in zip(p_wrong, wrong, strict=True):
        errors_so_far = np.cumsum(failed[np.argsort(p, kind="stable")])
        kept = np.maximum(np.rint((1 - DISCARDED_SHARES) * len(p)).astype(np.int64), 1)
        shots += kept
        errors += errors_so_far[kept - 1]
    return errors, shots
