"""From a stream of shots to parity counts."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from demfit.circuits.template import Template
from demfit.moments.plan import Plan
from demfit.shots import streams
from demfit.shots.layout import Layout
from demfit.shots.streams import Shots
from demfit.shots.transposed import LANES, count_odd, pad_rows, transpose
from demfit.support.arrays import Ints, Packed
from demfit.support.errors import InputError
from demfit.support.progress import progress


def detector_chunks(template: Template, shots: Shots, bit_packed: bool, keep: Shots | None) -> Iterable[Packed]:
    layout = Layout(template.num_detectors, observables=template.num_observables)
    stream = streams.selected(streams.chunks(shots, layout, bit_packed=bit_packed), keep)
    return streams.rechunk(stream, layout.chunk_shots)


def count(plan: Plan, stream: Iterable[Packed], earlier: int = 0) -> tuple[Ints, int]:
    """(For each subset and lane, the shots of odd parity; the number of shots).

    The lanes continue from `earlier` shots.
    """
    rows = pad_rows(plan.subsets.rows)
    odd, shots = np.zeros((len(rows), LANES), np.int64), 0
    with progress("Counting shots") as advance:
        for packed in stream:
            count_odd(transpose(packed, (earlier + shots) % LANES), rows, odd)
            shots += len(packed)
            advance(len(packed))
    return odd, shots


def no_shots() -> InputError:
    return InputError(
        "There are no shots to fit. Check the input, and that any mask (--keep) has a 1 for shots to keep."
    )
