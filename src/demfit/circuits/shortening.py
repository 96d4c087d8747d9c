"""The same experiment with fewer rounds, for any circuit whose rounds repeat."""

import numpy as np
import stim

from demfit.circuits.operations import Kind, Operation, operations

_FAULTLESS_TRIES = 6  # A code may come back to itself only after two or three of its rounds.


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
