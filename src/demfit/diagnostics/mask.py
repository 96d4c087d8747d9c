"""Telling a detector that post-selection holds constant from one that is broken."""

from collections.abc import Iterable, Iterator

import numpy as np

from demfit.diagnostics.subject import Subject
from demfit.moments.counting import detector_chunks
from demfit.shots.experiment import Shots
from demfit.support.arrays import Bools, Packed


class MaskCheck:
    """A mask selects on a detector that is constant in the kept shots, but not in all of them.

    Attributes:
        constant: Shape (detectors,), those that look broken because they are constant in the kept shots.
    """

    def __init__(self, subject: Subject) -> None:
        self._template = subject.plan.template
        rate = subject.solution.rate
        self.constant: Bools = subject.solution.broken & ((rate == 0) | (rate == 1))
        self._seen_one = np.zeros((len(rate) + 7) // 8, np.uint8)
        self._seen_zero = np.zeros_like(self._seen_one)

    def kept_chunks(self, shots: Shots, bit_packed: bool, keep: Shots | None) -> Iterable[Packed]:
        """The kept shots. Reading them records the values that each detector takes before the mask."""
        every_shot = detector_chunks(self._template, shots, bit_packed, None)
        if keep is None:
            return every_shot
        return detector_chunks(self._template, self._watched(every_shot), True, keep)

    def _watched(self, stream: Iterable[Packed]) -> Iterator[Packed]:
        for packed in stream:
            self._seen_one |= np.bitwise_or.reduce(packed, axis=0)
            self._seen_zero |= ~np.bitwise_and.reduce(packed, axis=0)
            yield packed

    def selected(self) -> Bools:
        """Shape (detectors,), those that the mask selects on. Call it after reading `kept_chunks`."""
        varies = np.unpackbits(self._seen_one & self._seen_zero, count=len(self.constant), bitorder="little")
        return np.asarray(self.constant & (varies == 1))
