"""The same experiment with fewer rounds, for any circuit whose rounds repeat.

The work of a calibration grows with the rounds, but its parameters don't. So a long run of a large code is fitted by
its first and its last rounds, as the shots of a shorter circuit. Where the two parts meet is the *seam*. Detectors on
one side of it have the moments that they would have in that circuit. Sets with detectors on both sides are left out.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import stim

from demfit.circuits.operations import Kind, Operation, operations
from demfit.dem.signatures import Rows
from demfit.shots.experiment import Experiment, circuit_of, rounds_of
from demfit.shots.layout import PackedShots
from demfit.shots.streams import event_chunks
from demfit.support.arrays import Bools, Packed, pack, unpack

_FAULTLESS_TRIES = 6  # A code may come back to itself only after two or three of its rounds.
_MOST_DETECTORS = 2000  # Up to here, a whole run takes a few gigabytes at most.
_FIRST_ROUNDS = 24  # Leakage has nearly reached its level by then.
_LAST_ROUNDS = 8
_LARGEST_SHARE = 0.9  # Of the rounds. To keep more than this would save too little.


def _repeating(words: list[int]) -> tuple[int, int, int]:
    """(The start, the end, the period) of the longest stretch around the middle that repeats itself."""
    tokens = np.array(words)
    middle = len(tokens) // 2
    best = (0, 0, 1)
    for period in np.flatnonzero(tokens[middle + 1 : middle + len(tokens) // 4] == tokens[middle]) + 1:
        breaks = np.flatnonzero(tokens[:-period] != tokens[period:])
        start = breaks[breaks < middle].max(initial=-1) + 1
        end = breaks[breaks >= middle].min(initial=len(tokens) - period) + period
        if end - start > max(best[1] - best[0] + period, 2 * period):
            best = int(start), int(end), int(period)
        if end - start > middle:
            break
    return best


def _word(op: Operation) -> int:
    """A detector's coordinates change from round to round, and its results don't."""
    return hash((op.name, tuple(op.targets), () if op.kind is Kind.ANNOTATION else tuple(op.arguments)))


def shortened(circuit: stim.Circuit, share: float) -> stim.Circuit | None:
    """The circuit with about this share of its length, or None if no rounds can be cut from its middle."""
    ops = operations(circuit)
    start, end, period = _repeating([_word(op) for op in ops])
    most = min(round((1 - share) * len(ops) / period), (end - start) // period - 1)
    for cut in range(most, max(most - _FAULTLESS_TRIES, 0), -1):
        short = stim.Circuit("\n".join(op.text for op in ops[:start] + ops[start + cut * period :]))
        try:
            short.without_noise().detector_error_model()
        except (ValueError, IndexError):  # An observable is no longer deterministic, or reads results that are cut.
            continue
        return short
    return None


class PartToFit(NamedTuple):
    """The `part` of a `whole` experiment that is fitted. `seam` is the first detector of its last rounds, or else 0."""

    part: Experiment
    whole: Experiment
    seam: int = 0


def crosses(sets: Rows, seam: int) -> Bools:
    """Whether each set has detectors on both sides."""
    return np.asarray(((sets >= 0) & (sets < seam)).any(axis=1) & (sets >= seam).any(axis=1))


def part_to_fit(whole: Experiment) -> PartToFit:
    """All of it, unless it is long and large. With flags, it is all in any case."""
    circuit = circuit_of(whole)
    total = circuit.num_detectors
    kept_rounds = _FIRST_ROUNDS + _LAST_ROUNDS
    if (
        total <= _MOST_DETECTORS
        or whole.flags is not None
        or (share := kept_rounds / rounds_of(whole)) > _LARGEST_SHARE
    ):
        return PartToFit(whole, whole)
    if (short := shortened(circuit, share)) is None:
        return PartToFit(whole, whole)
    seam = short.num_detectors * _FIRST_ROUNDS // kept_rounds
    detectors = np.r_[:seam, total - short.num_detectors + seam : total]

    def read() -> Iterator[Packed]:
        return (pack(unpack(packed, total)[:, detectors]) for packed in event_chunks(whole))

    part = Experiment(short, PackedShots(read), name=whole.name, reject=whole.reject)
    if whole.kept_fraction:
        part = replace(part, kept_fraction=whole.kept_fraction ** (rounds_of(part) / rounds_of(whole)))
    return PartToFit(part, whole, seam)
