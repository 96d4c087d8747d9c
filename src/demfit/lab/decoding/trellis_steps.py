"""Planning a pass of the trellis: the order in which detectors close, and the bit that each one takes.

A detector *opens* with the first error that flips it, and closes after the last. While open, it holds one bit of
the state's index, its *slot*. The observables hold the lowest slots throughout. A step costs 2^width,
where the width is the number of slots up to the highest in use, so a good order keeps few detectors open.

An *order* lists the detectors as they close. It fixes the steps: each error is applied just before the first of its
detectors closes. `observable_flips` holds the observables that each error flips, as bits.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.table import Mechanisms
from demfit.support.arrays import Floats, Ints

MAX_WIDTH = 15  # The state of a group of shots is then 2 MB, about the size of a core's cache.
NONE = -1
"""In a step, no error or no detector."""

_DIRECTIONS = 12  # The directions across the chip that are tried.
_TILT = 0.1  # In radians. It keeps each direction off the lattice's axes, along which detectors would tie.


class Step(NamedTuple):
    """Either applies an error, or closes a detector. trellis.py gives the recurrence of each.

    Attributes:
        error: The error to apply. When a detector closes: its carrier, or NONE.
        mask: The slots that the error flips, as bits. When a detector closes: its slot.
        detector: The detector to close, or NONE.
        width: The state has 2^width entries during this step.
    """

    error: int
    mask: int
    detector: int
    width: int


def cost(steps: Sequence[Step]) -> int:
    """The states that a pass visits."""
    return sum(1 << step.width for step in steps)


def cheapest_steps(errors: Mechanisms, num_observables: int, cycle: Floats, position: Floats) -> list[Step] | None:
    """The steps of the cheapest of several orders, or None if all are wider than MAX_WIDTH.

    Args:
        errors: Each flips at least one detector. `best.TrellisDecoder.outcomes` applies the others afterwards.
        num_observables: The number of observables of the model.
        cycle: Shape (detectors,), the time of each detector.
        position: Shape (detectors, 2), its place on the chip.
    """
    if num_observables >= MAX_WIDTH:
        return None
    signatures = sig.to_tuples(errors.detectors)
    observable_flips = observable_masks(errors)
    plans = []
    for order in _orders(signatures, cycle, position):
        steps = _steps_in_order(order, signatures, observable_flips, num_observables)
        if steps is not None:
            plans.append(steps)
    return min(plans, key=cost, default=None)


def observable_masks(errors: Mechanisms) -> list[int]:
    """For each error, the integer whose bit k says whether it flips observable k."""
    return [sum(1 << index for index in observables) for observables in sig.to_tuples(errors.observables)]


def _orders(signatures: list[tuple[int, ...]], cycle: Floats, position: Floats) -> list[tuple[int, ...]]:
    """For each direction: cycle by cycle along that direction, and a greedy order that starts out the same way."""
    neighbours: list[set[int]] = [set() for _ in cycle]
    for signature in signatures:
        for detector in signature:
            neighbours[detector].update(signature)
    is_flipped = np.array([bool(near) for near in neighbours])

    orders: list[tuple[int, ...]] = []
    for angle in np.arange(_DIRECTIONS) * 2 * np.pi / _DIRECTIONS + _TILT:
        along = position @ [np.cos(angle), np.sin(angle)]
        by_time = np.lexsort((along, cycle))
        order = tuple(by_time[is_flipped[by_time]].tolist())
        if order in orders:
            continue
        orders.append(order)
        greedy = _greedy_order(neighbours, rank=np.argsort(by_time))
        if greedy and greedy not in orders:
            orders.append(greedy)
    return orders


def _greedy_order(neighbours: Sequence[set[int]], rank: Ints) -> tuple[int, ...] | None:
    """Always closes the open detector that opens the fewest others; `rank` breaks ties. None if too wide."""
    unseen = {detector for detector, near in enumerate(neighbours) if near}
    opened: set[int] = set()
    by_rank = iter(np.argsort(rank).tolist())
    order = []
    while unseen or opened:
        if not opened:  # Start the next connected part.
            opened = {next(detector for detector in by_rank if detector in unseen)}
        closing = min(opened, key=lambda detector: (len(neighbours[detector] & unseen), rank[detector]))
        opened |= neighbours[closing] & unseen
        opened.remove(closing)
        unseen -= neighbours[closing]
        order.append(closing)
        if len(opened) > MAX_WIDTH:
            return None
    return tuple(order)


class _Slots:
    """The slot of each open detector."""

    def __init__(self, num_observables: int) -> None:
        self._first = num_observables
        self.of: dict[int, int] = {}

    @property
    def width(self) -> int:
        return max(self.of.values(), default=self._first - 1) + 1

    def open(self, detectors: Sequence[int]) -> None:
        """Gives the lowest free slot to each detector that has none."""
        for detector in detectors:
            if detector not in self.of:
                free = set(range(self._first, self.width + 1)) - set(self.of.values())
                self.of[detector] = min(free)

    def unopened(self, detectors: Sequence[int]) -> list[int]:
        return [detector for detector in detectors if detector not in self.of]

    def mask(self, detectors: Sequence[int]) -> int:
        return sum(1 << self.of[detector] for detector in detectors)


def _carrier(
    closing: int, errors: list[int], signatures: list[tuple[int, ...]], observable_flips: list[int], slots: _Slots
) -> tuple[int, int]:
    """(An error that can carry the closing detector's slot on to another detector, that heir), or NONE twice.

    The error must flip these two detectors and nothing else, and be the first and only one to open the heir.
    The heir then needs no slot of its own, which halves the state.
    """
    openings = Counter(detector for error in errors for detector in slots.unopened(signatures[error]))
    for error in errors:
        if len(signatures[error]) == 2 and not observable_flips[error]:
            (heir,) = set(signatures[error]) - {closing}
            if openings[heir] == 1:
                return error, heir
    return NONE, NONE


def _steps_in_order(
    order: Sequence[int], signatures: list[tuple[int, ...]], observable_flips: list[int], num_observables: int
) -> list[Step] | None:
    """Applies each error just before the first of its detectors closes. None if that gets too wide."""
    turn = {detector: index for index, detector in enumerate(order)}
    due: dict[int, list[int]] = {detector: [] for detector in order}
    for error, signature in enumerate(signatures):
        due[min(signature, key=turn.__getitem__)].append(error)

    slots = _Slots(num_observables)
    steps = []
    for closing in order:
        # Errors that open nothing come first, while the state is still small.
        errors = sorted(due[closing], key=lambda error: len(slots.unopened(signatures[error])))
        carrier, heir = _carrier(closing, errors, signatures, observable_flips, slots)
        slots.open([closing])
        for error in errors:
            if error != carrier:
                slots.open(signatures[error])
                steps.append(Step(error, observable_flips[error] | slots.mask(signatures[error]), NONE, slots.width))
        if slots.width > MAX_WIDTH:
            return None
        steps.append(Step(carrier, slots.mask([closing]), closing, slots.width))
        freed = slots.of.pop(closing)
        if carrier != NONE:
            slots.of[heir] = freed
    return steps
