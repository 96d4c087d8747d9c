"""Making a model ready for a decoder: errors above 1/2, and shots that it rules out.

A shot is possible if it is a sum of errors, modulo 2. That is so exactly if it has an even number
of events in every *conserved set*: a set of detectors of which every error flips an even number.
Most models have no such set. A toric code has one for each stabilizer type.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import stim

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.dem.splitting import components
from demfit.dem.table import ErrorTable, Mechanisms
from demfit.support.arrays import Bools, Packed, pack, unpack

# --- Errors that are likelier than not.
#
# An error of probability p > 1/2 is the same as one that always happens, followed by one of
# probability 1 - p that undoes it. So the decoders see only probabilities up to 1/2, and what always
# happens is taken off each shot and added to each prediction.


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


# --- Which shots a model can cause at all.


def _null_space(equations: set[int], size: int) -> list[int]:
    """A basis of the x with an even overlap with every equation. Each is an integer of `size` bits."""
    # Gaussian elimination: each equation that is kept has a highest bit of its own, its pivot.
    by_pivot: dict[int, int] = {}
    for equation in equations:
        remainder = equation
        while remainder:
            pivot = remainder.bit_length() - 1
            if pivot not in by_pivot:
                by_pivot[pivot] = remainder
                break
            remainder ^= by_pivot[pivot]

    # Back-substitution: set one free bit, and then each pivot that its equation needs.
    basis = []
    echelon = sorted(by_pivot.items())
    for free in sorted(set(range(size)) - set(by_pivot)):
        solution = 1 << free
        for pivot, equation in echelon:
            if (equation & solution).bit_count() % 2:
                solution |= 1 << pivot
        basis.append(solution)
    return basis


def conserved_sets(errors: Rows, num_detectors: int) -> list[Packed]:
    """A basis of the conserved sets, each packed like a shot. Detectors that no error flips are left out.

    An edge puts its two ends both in or both out of a set, and a boundary edge puts its end out.
    So the unknowns are the connected groups without a boundary, and the larger errors are the equations.
    """
    is_edge = sig.weights(errors) <= 2
    boundary = num_detectors
    ends = sig.as_pairs(errors[is_edge])
    ends = np.where(ends < 0, boundary, ends)
    label = components(num_detectors + 1, ends[:, 0], ends[:, 1])
    is_flipped = np.isin(np.arange(num_detectors + 1), errors)
    closed = is_flipped & (label != label[boundary])
    if not closed.any():
        return []

    group = np.full(num_detectors + 1, -1)
    group[closed] = np.unique(label[closed], return_inverse=True)[1]
    num_groups = int(group.max()) + 1
    # A larger error's equation has the groups in which it flips an odd number of detectors.
    larger = sig.union(sig.tidy(group[errors[~is_edge]]))
    equations = {sum(1 << member for member in members) for members in sig.to_tuples(larger)}
    sets = []
    for solution in _null_space(equations, num_groups):
        chosen = [index for index in range(solution.bit_length()) if solution & (1 << index)]
        sets.append(pack(np.isin(group[None, :num_detectors], chosen))[0])
    return sets


def impossible(packed: Packed, sets: list[Packed]) -> Bools:
    """Shape (shots,): whether a shot has an odd number of events in some conserved set."""
    found = np.zeros(len(packed), np.bool_)
    for members in sets:
        columns = np.flatnonzero(members)
        parity_bits = np.bitwise_xor.reduce(packed[:, columns] & members[columns], axis=1)
        found |= np.bitwise_count(parity_bits) % 2 == 1
    return found


def _ruled_out(faults: Rows, errors: Rows, num_detectors: int) -> Bools:
    """Shape (faults,): whether each flips what no sum of the errors does."""
    found = np.zeros(len(faults), np.bool_)
    for members in conserved_sets(errors, num_detectors):
        detectors = np.flatnonzero(unpack(members[None], num_detectors)[0])
        found |= np.isin(faults, detectors).sum(axis=1) % 2 == 1
    return found


def with_ruled_out_faults(model: Template, faults: Mechanisms) -> Template:
    """The model with those of some faults that it would rule out, each as likely as its rarest error.

    A circuit with only a few kinds of Pauli error can rule out what a leak does. The smallest faults are added first,
    and larger ones only if they are still ruled out, so that a model for matching stays one.
    """
    errors = model.table.mechanisms
    errors = errors.take(np.flatnonzero((errors.p > 0) & (errors.p < 1)))
    if not conserved_sets(errors.detectors, model.num_detectors):
        return model

    # Decoders ignore the detectors that no error flips.
    detectors = sig.tidy(np.where(np.isin(faults.detectors, errors.detectors), faults.detectors, -1))
    faults = replace(faults, detectors=detectors).merged()
    weights = sig.weights(faults.detectors)
    rarest = float(errors.p.min())
    lines = []
    for weight in np.unique(weights):
        is_ruled_out = _ruled_out(faults.detectors, errors.detectors, model.num_detectors)
        added = faults.take(np.flatnonzero(is_ruled_out & (weights == weight)))
        errors = errors.join(added)
        lines += [f"error({rarest!r}) {targets}" for targets in added.targets()]
    if not lines:
        return model
    dem = stim.DetectorErrorModel("\n".join(lines)) + model.dem
    return replace(model, dem=dem, table=ErrorTable.from_dem(dem, model.source))


_FEWEST_UNFLAGGED = 1000
_LEAST_UNFLAGGED_SHARE = 0.05


def are_enough_unflagged(unflagged: int, shots: int) -> bool:
    """Whether to fit the model for decoding with flags to the shots that have none, and not to all.

    A fit to all shots has the mean of the leaks in it, which the flags then add a second time.
    """
    return unflagged >= max(_FEWEST_UNFLAGGED, _LEAST_UNFLAGGED_SHARE * shots)
