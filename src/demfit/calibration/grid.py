"""Detectors by site and cycle, from the circuit's readouts. It needs no coordinates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demfit.circuits.faults import Faults
from demfit.circuits.locations import Place
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.support.arrays import Ints, Keys


@dataclass(frozen=True)
class Grid:
    """A detector's site is the auxiliary qubit (or the product) that it reads last.

    Attributes:
        site: Shape (detectors,).
        cycle: Shape (detectors,), whole numbers that rise on each site.
        qubits: Those of each site.
    """

    site: Ints
    cycle: Ints
    qubits: list[tuple[int, ...]]

    @staticmethod
    def of(faults: Faults) -> "Grid":
        num_detectors = faults.circuit.num_detectors
        read: list[list[tuple[bool, float, tuple[int, ...]]]] = [[] for _ in range(num_detectors)]
        for place in (Place.READOUT, Place.PRODUCT_READOUT):
            table = faults.at(place)
            for location, detectors in zip(table.locations, sig.to_tuples(table.effects.detectors[:: table.size])):
                is_check = place is Place.PRODUCT_READOUT or bool(faults.auxiliary[location.qubits[0]])
                for detector in detectors:
                    read[detector].append((is_check, location.time, location.qubits))
        qubits = [max(readouts)[2] if readouts else () for readouts in read]
        time = np.array([max((time for _, time, _ in readouts), default=0.0) for readouts in read])
        sites = {key: number for number, key in enumerate(sorted(set(qubits)))}
        site = np.array([sites[key] for key in qubits])

        cycle = np.floor(time - time.min() + _ROUNDING).astype(np.int64)
        latest = np.full(len(sites), -1)
        for detector in np.argsort(time, kind="stable"):  # The data may be read with the last auxiliary qubits.
            cycle[detector] = max(cycle[detector], latest[site[detector]] + 1)
            latest[site[detector]] = cycle[detector]
        return Grid(site, cycle, list(sites))

    @property
    def num_cycles(self) -> int:
        return int(self.cycle.max()) + 1

    @cached_property
    def detector(self) -> Ints:
        """Shape (sites, cycles): the detector there, or -1."""
        table = np.full((len(self.qubits), self.num_cycles), -1)
        table[self.site, self.cycle] = np.arange(len(self.site))
        return table

    def shifted(self, sites: Ints, offsets: tuple[int, ...]) -> Rows:
        """Every set that has one detector on each site of a row of `sites`, these many cycles after a common start."""
        starts = np.arange(self.num_cycles - max(offsets))
        members = self.detector[sites[:, None, :], starts[:, None] + offsets].reshape(-1, len(offsets))
        members = np.sort(members[(members >= 0).all(axis=1)], axis=1)
        return members[(np.diff(members, axis=1) > 0).all(axis=1)]

    def span(self, rows: Rows) -> tuple[Ints, Ints]:
        """The first and last cycle of each set."""
        cycles = self.cycle[np.where(rows >= 0, rows, rows[:, :1])]
        return cycles.min(axis=1), cycles.max(axis=1)

    def shapes(self, rows: Rows) -> Keys:
        """Keys that are equal for sets that differ by a shift in time."""
        code = (self.cycle[rows] - self.span(rows)[0][:, None]) * len(self.qubits) + self.site[rows]
        return sig.keys(np.where(rows >= 0, code, -1))


_ROUNDING = 1e-6
