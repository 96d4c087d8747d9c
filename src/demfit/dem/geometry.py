"""Where and when each detector is, and which signatures are shifts of one another in time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.support.arrays import Bools, Floats, Ints, Keys

TICKS_PER_CYCLE = 720
"""Times are whole numbers of these, so that they compare exactly."""

_NEIGHBOUR_REACH = 1.45  # In lattice spacings: just past a diagonal neighbour, at sqrt(2).

Place = tuple[float, float]


@dataclass(frozen=True)
class Geometry:
    """Detectors on a grid of sites and cycles. A site is one stabilizer, followed through time.

    Attributes:
        site: Shape (detectors,).
        tick: Shape (detectors,), the time in units of 1 / TICKS_PER_CYCLE.
        position: Shape (sites, 2).
        qubits: Those that are read for each site, if the sites were found from the readouts.
    """

    site: Ints
    tick: Ints
    position: Floats
    qubits: Sequence[tuple[int, ...]] = ()

    @staticmethod
    def from_coordinates(coordinates: dict[int, list[float]]) -> Geometry | None:
        """Reads `(x, t)` or `(x, y, t, ...)`. None unless every detector has such coordinates."""
        points = [coordinates[detector] for detector in range(len(coordinates))]
        if min(map(len, points)) < 2:
            return None
        places, time = _places_and_times(points)

        # A site is a place and a copy number: detectors at the same place and time get a site each.
        copies: Counter[tuple[Place, float]] = Counter()
        labels = []
        for place, when in zip(places, time.tolist()):
            labels.append((*place, copies[place, when]))
            copies[place, when] += 1
        sites, site = np.unique(np.array(labels), axis=0, return_inverse=True)

        tick = np.rint(time / _cycle_length(site, time) * TICKS_PER_CYCLE).astype(np.int64)
        return Geometry(site.ravel(), tick, sites[:, :2])

    @property
    def num_sites(self) -> int:
        return len(self.position)

    @cached_property
    def cycle(self) -> Floats:
        """Shape (detectors,), the time in cycles."""
        return self.tick / TICKS_PER_CYCLE

    @cached_property
    def round(self) -> Ints:
        """Shape (detectors,), the time in whole numbers from 0 that rise on each site."""
        rounds: Ints = np.floor(self.cycle - self.cycle.min()).astype(np.int64)
        for detectors in self.by_site:  # The data may be read in the last round of the auxiliary qubits.
            count = np.arange(len(detectors))
            rounds[detectors] = np.maximum.accumulate(rounds[detectors] - count) + count
        return rounds

    @property
    def num_rounds(self) -> int:
        return int(self.round.max()) + 1

    @cached_property
    def by_round(self) -> Ints:
        """Shape (sites, rounds): the detector there, or -1."""
        table = np.full((self.num_sites, self.num_rounds), -1)
        table[self.site, self.round] = np.arange(len(self.site))
        return table

    def round_span(self, rows: Rows) -> tuple[Ints, Ints]:
        """The first and last round of each set of detectors."""
        rounds = self.round[np.where(rows >= 0, rows, rows[:, :1])]
        return rounds.min(axis=1), rounds.max(axis=1)

    def shifted(self, sites: Ints, offsets: tuple[int, ...]) -> Rows:
        """Every set that has one detector on each site of a row of `sites`, these many rounds after a common start."""
        starts = np.arange(self.num_rounds - max(offsets))
        members = self.by_round[sites[:, None, :], starts[:, None] + offsets].reshape(-1, len(offsets))
        members = np.sort(members[(members >= 0).all(axis=1)], axis=1)
        return members[(np.diff(members, axis=1) > 0).all(axis=1)]

    @cached_property
    def by_site(self) -> list[Ints]:
        """Each site's detectors, in order of time."""
        order = np.lexsort((self.tick, self.site))
        return np.split(order, np.flatnonzero(np.diff(self.site[order])) + 1)

    @cached_property
    def _at_end(self) -> Bools:
        """Whether each detector is its site's first or last."""
        at_end = np.zeros(len(self.site), np.bool_)
        for detectors in self.by_site:
            at_end[detectors[[0, -1]]] = True
        return at_end

    def neighbourhoods(self, signatures: Rows) -> list[list[int]]:
        """The sites around each data qubit.

        These are the largest groups in which all are nearest or diagonal neighbours, and every two
        share one of `signatures`, if there are any.
        """
        import networkx
        from scipy.spatial import KDTree

        places = np.unique(self.position, axis=0)
        spacing = 1.0
        if len(places) > 1:
            distances, _ = KDTree(places).query(places, k=2)  # The nearest to each place is itself.
            spacing = np.median(distances[:, 1])
        near = KDTree(self.position).query_pairs(_NEIGHBOUR_REACH * spacing, output_type="ndarray")
        if len(signatures):
            _, detector_pairs = sig.pairs_within(signatures)
            share_signature = sig.find(sig.keys(self.site[detector_pairs]), sig.keys(near)) >= 0
            near = near[share_signature]
        return sorted(sorted(clique) for clique in networkx.find_cliques(networkx.Graph(near.tolist())))

    def detector_at(self, site: Ints, tick: Ints) -> Ints:
        """The detector at each site and time, or -1."""
        site, tick = np.broadcast_arrays(site, tick)
        wanted = sig.combine(site.ravel(), tick.ravel())
        return sig.find(sig.combine(self.site, self.tick), wanted).reshape(site.shape)

    def span(self, rows: Rows) -> tuple[Ints, Ints]:
        """The earliest and latest tick of each signature."""
        filled = np.where(rows >= 0, rows, rows[:, :1])  # The first member stands in for the padding.
        ticks = self.tick[filled.T]
        return ticks.min(axis=0), ticks.max(axis=0)

    def in_bulk(self, rows: Rows) -> Bools:
        """Whether each signature avoids the first and last detector of every site."""
        return ~sig.touches(rows, self._at_end)

    def shapes(self, rows: Rows, labels: Ints | None = None) -> Keys:
        """Keys that are equal for signatures that differ by a shift in time.

        With `labels`, of shape (detectors,), the shift must also keep the label of each detector.
        """
        site = self.site
        if labels is not None:
            site = sig.group(sig.combine(site, labels)).number
        earliest, _ = self.span(rows)
        delay = self.tick[rows] - earliest[:, None]
        code = delay * len(site) + site[rows]  # One integer for each (delay, site).
        return sig.xor_columns(sig.scramble(np.where(rows >= 0, code, -1)))


def _places_and_times(points: list[list[float]]) -> tuple[list[Place], Floats]:
    """The place and the time of each detector, from its coordinates."""
    places: list[Place] = []
    times = []
    times_at: dict[Place, set[float]] = {}
    for point in points:
        if len(point) == 2:
            places.append((point[0], 0.0))
            times.append(point[1])
        else:
            places.append((point[0], point[1]))
            times.append(point[2])
        times_at.setdefault(places[-1], set()).add(times[-1])

    # Google lists one triple per measurement. A final detector starts with a data qubit, which
    # appears at no other time, and ends with its stabilizer.
    for detector, point in enumerate(points):
        has_triples = len(point) > 3 and len(point) % 3 == 0
        if has_triples and len(times_at[places[detector]]) == 1:
            stabilizer = (point[-3], point[-2])
            if stabilizer in times_at:
                places[detector] = stabilizer
    return places, np.array(times)


def _cycle_length(site: Ints, time: Floats) -> float:
    """The median time from a detector to the next of its site, or 1 if no site has two."""
    order = np.lexsort((time, site))
    same_site = np.diff(site[order]) == 0
    steps = np.diff(time[order])[same_site]
    if not len(steps):
        return 1.0
    return float(np.quantile(steps, 0.5, method="lower"))
