"""The number of events in each shot, summarized by block of consecutive shots."""

from itertools import pairwise

import numpy as np

from demfit.diagnostics.bursts import Burst, block_edges, find_bursts, shots_of
from demfit.support.arrays import Ints

_STRETCH_SHOTS = 1 << 20  # Shots are held, and searched for bursts, this many at a time. It bounds the memory.


class Timeline:
    """What the tests for drift and bursts need. It is complete once all shots are added.

    Attributes:
        edges: Block b is from shot `edges[b]` up to `edges[b + 1]`.
        histograms: Shape (blocks, detectors + 1), the shots by their number of events.
        quiet_histograms: The same without the shots in bursts.
        squared_jumps: The sum of the squared changes in events from one quiet shot to the next in its block.
        num_jumps: The number of terms in that sum.
        bursts: In order.
    """

    def __init__(self, shots: int, detectors: int) -> None:
        self.edges = block_edges(shots)
        self.histograms: Ints = np.zeros((len(self.edges) - 1, detectors + 1), np.int64)
        self.quiet_histograms = np.zeros_like(self.histograms)
        self.squared_jumps = 0.0
        self.num_jumps = 0
        self.bursts: list[Burst] = []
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
        bursts = find_bursts(events, edges, self._shots)
        self.bursts += [burst.shifted(first_shot) for burst in bursts]
        quiet = ~shots_of(bursts, len(events))
        bins = self.histograms.shape[1]
        for start, stop in pairwise(edges.tolist()):
            block = np.searchsorted(self.edges, first_shot + start, "right") - 1
            quiet_events = events[start:stop][quiet[start:stop]]
            self.histograms[block] += np.bincount(events[start:stop], minlength=bins)
            self.quiet_histograms[block] += np.bincount(quiet_events, minlength=bins)
            jumps = np.diff(quiet_events)
            self.squared_jumps += float(np.sum(jumps**2))
            self.num_jumps += len(jumps)
