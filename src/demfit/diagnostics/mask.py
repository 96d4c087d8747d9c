"""Telling a detector that post-selection holds constant from one that is broken."""

from collections.abc import Iterable, Iterator

import numpy as np

from demfit.diagnostics.findings import Results, listing
from demfit.diagnostics.subject import Subject
from demfit.moments.counting import detector_chunks
from demfit.shots.streams import Shots
from demfit.support.arrays import Bools, Packed

MASK_NOTE = "The mask"
"""How the notes about post-selection start. The commands print these."""

_MOST_NAMED = 6


class MaskCheck:
    """A mask selects on a detector that is constant in the kept shots, but not in all of them."""

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        rate = subject.solution.rate
        self._constant: Bools = subject.solution.broken & ((rate == 0) | (rate == 1))
        self._seen_one = np.zeros((len(rate) + 7) // 8, np.uint8)
        self._seen_zero = np.zeros_like(self._seen_one)

    def kept_chunks(self, shots: Shots, bit_packed: bool, keep: Shots | None) -> Iterable[Packed]:
        """The kept shots. Reading them records the values that each detector takes before the mask."""
        template = self._subject.plan.template
        if keep is None:
            return detector_chunks(template, shots, bit_packed, None)
        every_shot = self._watched(detector_chunks(template, shots, bit_packed, None))
        return detector_chunks(template, every_shot, True, keep)

    def _watched(self, stream: Iterable[Packed]) -> Iterator[Packed]:
        for packed in stream:
            self._seen_one |= np.bitwise_or.reduce(packed, axis=0)
            self._seen_zero |= ~np.bitwise_and.reduce(packed, axis=0)
            yield packed

    def _names(self, chosen: Bools) -> str:
        detectors = np.flatnonzero(chosen).tolist()
        return listing([self._subject.describe([detector]) for detector in detectors[:_MOST_NAMED]], len(detectors))

    def selected(self, results: Results) -> Bools:
        """Shape (detectors,): those that the mask selects on, with a note. Call it after reading `kept_chunks`."""
        varies = np.unpackbits(self._seen_one & self._seen_zero, count=len(self._constant), bitorder="little")
        selected: Bools = self._constant & (varies == 1)
        if selected.any():
            results.notes.append(
                f"{MASK_NOTE} selects on {self._names(selected)}. "
                "The estimates there describe the kept shots, and not the device."
            )
        return selected

    def selected_unseen(self, keep: Shots | None, results: Results) -> Bools:
        """The same without the shots, when a constant detector may be either selected or broken."""
        if keep is None or not self._constant.any():
            return np.zeros_like(self._constant)
        results.notes.append(
            f"{MASK_NOTE} probably selects on {self._names(self._constant)}, constant in the kept shots. "
            "Without the other shots, a broken detector looks the same."
        )
        return self._constant
