"""Where and when each detector is, and which signatures are shifts of one another in time."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.support.arrays import Bools, Floats, Ints, Keys

TICKS_PER_CYCLE = 720
"""Times are whole numbers of these, so that they compare exactly."""


@dataclass(frozen=True)
class Geometry:
    """Detectors on a grid of sites and cycles. A site is one stabilizer, followed through time.

    Attributes:
        site: Shape (detectors,).
        tick: Shape (detectors,), the time in units of 1 / TICKS_PER_CYCLE.
        position: Shape (sites, 2).
    """

    site: Ints
    tick: Ints
    position: Floats

    @staticmethod
    def from_coordinates(coordinates: dict[int, list[float]]) -> Geometry | None:
        """Reads `(x, t)` or `(x, y, t, ...)`. None unless every detector has such coordinates."""
        points = [coordinates[detector] for detector in range(len(coordinates))]
        if min(map(len, points)) < 2:
            return None
        places = [(p[0], p[1]) if len(p) > 2 else (p[0], 0.0) for p in points]
        time = np.array([p[2] if len(p) > 2 else p[1] for p in points])
        moments: dict[tuple[float, float], set[float]] = {}
        for place, when in zip(places, time.tolist()):
            moments.setdefault(place, set()).add(when)
        # Google lists one triple per measurement. A final detector starts with a data qubit, which
        # appears at no other time, and ends with its stabilizer.
        for detector, p in enumerate(points):
            if len(p) > 3 and len(p) % 3 == 0 and len(moments[places[detector]]) == 1:
                places[detector] = (p[-3], p[-2]) if (p[-3], p[-2]) in moments else places[detector]
        taken: Counter[tuple[object, float]] = Counter()
        labels = []
        for place, when in zip(places, time.tolist()):
            labels.append((*place, taken[place, when]))  # Detectors that coincide get a site each.
            taken[place, when] += 1
        sites, site = np.unique(np.array(labels), axis=0, return_inverse=True)
        order = np.lexsort((time, site))
        steps = np.diff(time[order])[np.diff(site[order]) == 0]
        cycle = float(np.quantile(steps, 0.5, method="lower")) if len(steps) else 1.0
        return Geometry(site, np.rint(time / cycle * TICKS_PER_CYCLE).astype(np.int64), sites[:, :2])

    @property
    def num_sites(self) -> int:
        return len(self.position)

    @cached_property
    def cycle(self) -> Floats:
        return self.tick / TICKS_PER_CYCLE

    @cached_property
    def by_site(self) -> list[Ints]:
        """Each site's detectors, in order of time."""
        order = np.lexsort((self.tick, self.site))
        return np.split(order, np.flatnonzero(np.diff(self.site[order])) + 1)

    @cached_property
    def end(self) -> Ints:
        """For each detector: 1 if it is its site's first, 2 if its last, 3 if both, else 0."""
        end = np.zeros(len(self.site), np.int64)
        end[[detectors[0] for detectors in self.by_site]] += 1
        end[[detectors[-1] for detectors in self.by_site]] += 2
        return end

    def neighbourhoods(self, signatures: Rows) -> list[list[int]]:
        """The sites around each data qubit.

        These are the largest groups in which all are nearest or diagonal neighbours, and every two
        share one of `signatures`, if there are any.
        """
        import networkx
        from scipy.spatial import KDTree

        places = np.unique(self.position, axis=0)
        spacing = np.median(KDTree(places).query(places, 2)[0][:, 1]) if len(places) > 1 else 1.0
        near = KDTree(self.position).query_pairs(1.45 * spacing, output_type="ndarray")
        if len(signatures):
            near = near[sig.find(sig.keys(self.site[sig.pairs_within(signatures)[1]]), sig.keys(near)) >= 0]
        return sorted(sorted(clique) for clique in networkx.find_cliques(networkx.Graph(near.tolist())))

    def detector_at(self, site: Ints, tick: Ints) -> Ints:
        """The detector at each site and time, or -1."""
        wanted = sig.combine(*(np.ravel(part) for part in np.broadcast_arrays(site, tick)))
        return sig.find(sig.combine(self.site, self.tick), wanted).reshape(np.broadcast(site, tick).shape)

    def span(self, rows: Rows) -> tuple[Ints, Ints]:
        """The earliest and latest tick of each signature."""
        ticks = self.tick[np.where(rows >= 0, rows, rows[:, :1]).T]
        return ticks.min(axis=0), ticks.max(axis=0)

    def in_bulk(self, rows: Rows) -> Bools:
        """Whether each signature avoids the first and last detector of every site."""
        return ~sig.touches(rows, self.end > 0)

    def shapes(self, rows: Rows, labels: Ints | None = None) -> Keys:
        """Keys that are equal for signatures that differ by a shift in time.

        With `labels`, of shape (detectors,), the shift must also keep the label of each detector.
        """
        site = self.site if labels is None else sig.group(sig.combine(self.site, labels))[0]
        code = (self.tick[rows] - self.span(rows)[0][:, None]) * len(site) + site[rows]
        return sig.xor_columns(sig.scramble(np.where(rows >= 0, code, -1)))
