"""The number of events in each shot, summarized by block of consecutive shots."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from demfit.diagnostics.bursts import LoudWindow, block_edges, loud_windows
from demfit.support.arrays import Ints

_STRETCH_SHOTS = 1 << 20  # Shots are held, and searched for bursts, this many at a time. It bounds the memory.


class Timeline:
    """What the tests for drift and bursts need. It is complete once all shots are added.

    Attributes:
        edges: Block b is from shot `edges[b]` up to `edges[b + 1]`.
        histograms: Shape (blocks, detectors + 1), the shots by their number of events.
        squared_jumps: The sum of the squared changes in events from one shot to the next in its block.
        num_jumps: The number of terms in that sum.
        loud_windows: The windows of shots that are in bursts.
    """

    def __init__(self, shots: int, detectors: int) -> None:
        self.edges = block_edges(shots)
        self.histograms: Ints = np.zeros((len(self.edges) - 1, detectors + 1), np.int64)
        self.squared_jumps = 0.0
        self.num_jumps = 0
        self.loud_windows: list[LoudWindow] = []
        self._shots = shots
        self._held: list[Ints] = []
        self._first_held = 0
        self._added = 0

    def add(self, events: Ints) -> None:
        """Takes the number of events in each of the next shots."""
        self._held.append(events)
        self._added += len(events)
        if self._added == self._shots or self._added - self._first_held >= _STRETCH_SHOTS:
            self._summarize(np.concatenate(self._held), self._first_held)
            self._held = []
            self._first_held = self._added

    def _summarize(self, events: Ints, first_shot: int) -> None:
        edges = np.unique(np.clip(self.edges - first_shot, 0, len(events)))
        for window in loud_windows(events, edges, self._shots):
            self.loud_windows.append(replace(window, first_shot=first_shot + window.first_shot))
        for start, stop in pairwise(edges.tolist()):
            block = np.searchsorted(self.edges, first_shot + start, "right") - 1
            self.histograms[block] += np.bincount(events[start:stop], minlength=self.histograms.shape[1])
            jumps = np.diff(events[start:stop])
            self.squared_jumps += float(np.sum(jumps**2))
            self.num_jumps += len(jumps)
