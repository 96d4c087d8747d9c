"""Decoding shots side by side, in groups that are spread over the cores."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from demfit.circuits.template import Template
from demfit.support.arrays import Bools, Floats, Packed, pack, unpack
from demfit.support.kernels import in_parallel
from demfit.support.machine import thread_count

GROUP = 16
"""Shots that are decoded side by side, as the fastest axis of every array. In float32 they fill a cache line."""

_GROUPS_PER_THREAD = 16  # In one batch: a fraction of a second, so that progress shows.


def for_each_group(
    events: Packed, num_detectors: int, work: Callable[[Floats], Floats | Bools], out: Floats | Bools
) -> None:
    """Fills `out`, which has a row for each shot, with what `work` gives for each group.

    `work` takes events of shape (detectors, GROUP), and gives GROUP rows. Quiet shots fill up the last group.
    """
    num_groups = (len(events) + GROUP - 1) // GROUP
    padded = np.zeros((num_groups * GROUP, num_detectors), np.float32)
    padded[: len(events)] = unpack(events, num_detectors)

    def work_on(start: int, stop: int) -> None:
        for group in range(start, stop):
            shots = slice(group * GROUP, (group + 1) * GROUP)
            rows = out[shots]
            rows[:] = work(np.ascontiguousarray(padded[shots].T))[: len(rows)]

    in_parallel(work_on, num_groups)


class GroupDecoder(ABC):
    """A `CompiledDecoder` that works on GROUP shots at a time."""

    method: str

    def __init__(self, template: Template) -> None:
        self._template = template
        self._bits = template.num_detectors  # Of a shot.
        self.batch = _GROUPS_PER_THREAD * GROUP * thread_count()

    @abstractmethod
    def flips(self, events: Floats) -> Bools:
        """Shape (GROUP, observables), from events of shape (detectors, GROUP) that are 0 or 1."""

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = bit_packed_detection_event_data
        flips = np.zeros((len(events), self._template.num_observables), np.bool_)
        if self._template.num_observables:
            for_each_group(events, self._bits, self.flips, flips)
        return pack(flips)
