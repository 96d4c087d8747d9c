"""Decoding shots side by side, in groups that are spread over the cores."""

from abc import ABC, abstractmethod

import numpy as np

from demfit.circuits.template import Template
from demfit.support.arrays import Bools, Floats, Packed, pack, unpack
from demfit.support.kernels import in_parallel, thread_count

GROUP = 16
"""Shots that are decoded side by side, as the fastest axis of every array. In float32 they fill a cache line."""

_GROUPS_PER_THREAD = 16  # In one batch: a fraction of a second, so that progress shows.


class GroupDecoder(ABC):
    """A `Predictor` that works on GROUP shots at a time."""

    def __init__(self, template: Template) -> None:
        self._template = template
        self.batch = _GROUPS_PER_THREAD * GROUP * thread_count()

    @abstractmethod
    def flips(self, events: Floats) -> Bools:
        """Shape (GROUP, observables), from events of shape (detectors, GROUP) that are 0 or 1."""

    def predict(self, events: Packed) -> Packed:
        num_shots = len(events)
        num_detectors = self._template.num_detectors
        num_observables = self._template.num_observables
        num_groups = (num_shots + GROUP - 1) // GROUP
        padded = np.zeros((num_groups * GROUP, num_detectors), np.float32)
        padded[:num_shots] = unpack(events, num_detectors)
        flips = np.zeros((len(padded), num_observables), np.bool_)

        def work(start: int, stop: int) -> None:
            for group in range(start, stop):
                shots = slice(group * GROUP, (group + 1) * GROUP)
                flips[shots] = self.flips(padded[shots].T)

        if num_observables:
            in_parallel(work, num_groups)
        return pack(flips[:num_shots])
