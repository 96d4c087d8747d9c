"""Testing many pairs of detectors for dependence, in time linear in the number of detectors."""

import numpy as np
from scipy.special import xlogy

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.support.arrays import Floats, Ints, run_offsets

PAIR_BUDGET = 1_500_000
FEWEST_PARTNERS = 128


def pairs_to_test(template: Template, suspects: Ints | None = None) -> tuple[Rows, bool]:
    """(The pairs, whether that is all of them).

    Beyond a budget, each detector meets only its next ones in time, and the `suspects` each other.
    """
    size = template.num_detectors
    order = np.argsort(template.geometry.tick, kind="stable") if template.geometry else np.arange(size)
    complete = size * (size - 1) // 2 <= PAIR_BUDGET
    partners = np.minimum(np.arange(size)[::-1], size if complete else max(PAIR_BUDGET // size, FEWEST_PARTNERS))
    left = np.repeat(np.arange(size, dtype=np.int32), partners)
    pairs = np.stack([left, left + 1 + run_offsets(partners).astype(np.int32)], axis=1)
    if suspects is not None and not complete:
        extra = sig.pairs_within(np.sort(np.argsort(order)[suspects])[None])[1]
        pairs = np.concatenate([pairs, extra[extra[:, 1] - extra[:, 0] > partners[0]].astype(np.int32)])
    return np.sort(order.astype(np.int32)[pairs], axis=1), complete


def dependence_sigmas(both: Floats, first: Floats, second: Floats, shots: int) -> Floats:
    """The one-sided G-test of a two by two table of counts, corrected for continuity. It suits rare events too."""
    expected = first * second / shots
    both = np.maximum(both - 0.5, expected)
    cells = [(both, expected), (first - both, first - expected), (second - both, second - expected)]
    cells.append((shots - first - second + both, shots - first - second + expected))
    deviance = sum(
        xlogy(np.maximum(seen, 0), np.maximum(seen, 1e-300) / np.maximum(due, 1e-300)) for seen, due in cells
    )
    return np.asarray(np.sqrt(2 * np.maximum(deviance, 0)))
