"""Errors that are likelier than not.

An error of probability p > 1/2 is the same as one that always happens, followed by one of
probability 1 - p that undoes it. So the decoders see only probabilities up to 1/2, and what always
happens is taken off each shot and added to each prediction.
"""

from dataclasses import dataclass, replace

import numpy as np

from demfit.circuits.template import Template
from demfit.dem.signatures import Rows
from demfit.dem.table import Mechanisms
from demfit.support.arrays import Bools


@dataclass(frozen=True)
class FoldedModel:
    """A model as its certain part and the rest.

    Attributes:
        template: The model with min(p, 1 - p) in the place of each p. Only its table is changed.
        events: Shape (detectors,), what the errors above 1/2 flip together.
        flips: Shape (observables,), the same for the observables.
    """

    template: Template
    events: Bools
    flips: Bools


def _parity(rows: Rows, size: int) -> Bools:
    return np.asarray(np.bincount(rows[rows >= 0], minlength=size) % 2 == 1)


def _below_half(errors: Mechanisms) -> Mechanisms:
    return replace(errors, p=np.minimum(errors.p, 1 - errors.p))


def fold(template: Template) -> FoldedModel:
    """Separates what always happens from errors of probability at most 1/2."""
    table = template.table
    errors = table.mechanisms.join(table.undetectable)
    likely = errors.take(np.flatnonzero(errors.p > 0.5))
    if len(likely):
        table = replace(
            table,
            mechanisms=_below_half(table.mechanisms),
            undetectable=_below_half(table.undetectable),
            hints=_below_half(table.hints),
        )
        template = replace(template, table=table)
    events = _parity(likely.detectors, table.num_detectors)
    flips = _parity(likely.observables, table.num_observables)
    return FoldedModel(template, events, flips)
