"""Names for detectors and errors that hold in every experiment on one patch, whatever its number of rounds.

A name is a 64-bit key. Trained files store them, so the way that each is made is part of that format.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demfit.circuits.rounds import readout_geometry
from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.dem.table import Mechanisms
from demfit.support.arrays import Bools, Ints, Keys
from demfit.support.errors import InputError

_END_CYCLES = 2  # The cycles at each end that differ from the bulk. Without reset, a detector spans two.
_POSITION_STEPS = 1000  # Positions are compared to this fraction of a unit.


@dataclass(frozen=True)
class Lattice:
    """The detectors of one experiment, with names.

    Attributes:
        site_names: Shape (sites,), from each site's coordinates, or else from its qubits.
    """

    template: Template
    geometry: Geometry
    site_names: Keys

    @staticmethod
    def of(template: Template) -> Lattice:
        if geometry := template.geometry:
            place = sig.combine(*np.rint(geometry.position * _POSITION_STEPS).astype(np.int64).T)
            copy = np.array([np.count_nonzero(place[:site] == place[site]) for site in range(len(place))])
            return Lattice(template, geometry, sig.combine(place, copy))
        if template.faults is None:
            raise InputError(
                f"{template.source}: its detectors have no coordinates, so a trained decoder can't place them. "
                "Give the circuit instead."
            )
        geometry = readout_geometry(template.faults)
        return Lattice(template, geometry, sig.keys(sig.from_tuples(map(sorted, geometry.qubits))))

    def detector_at(self, site: Ints, rounds: Ints) -> Ints:
        """The detector at each site and round, or -1."""
        inside = np.clip(rounds, 0, self.geometry.num_rounds - 1)
        return np.where(inside == rounds, self.geometry.by_round[site, inside], -1)

    @cached_property
    def adjacent(self) -> Bools:
        """Shape (sites, sites): whether two different sites share an error."""
        _, pairs = sig.pairs_within(self.template.table.signatures)
        first, second = self.geometry.site[pairs].T
        adjacent = np.zeros((self.geometry.num_sites, self.geometry.num_sites), np.bool_)
        adjacent[first, second] = True
        adjacent[second, first] = True
        np.fill_diagonal(adjacent, False)
        return adjacent

    @cached_property
    def decides(self) -> Bools:
        """Shape (sites,): whether its stabilizers are of a type that carries the observable."""
        splitter = self.template.splitter
        start, end = splitter.edges.detectors.T
        of_one_type = (end < 0) | (splitter.types[start] == splitter.types[end])  # A Y error can join the two.
        types = splitter.types[start[of_one_type & (splitter.edges.observables[:, 0] >= 0)]]
        return np.isin(np.arange(self.geometry.num_sites), self.geometry.site[np.isin(splitter.types, types)])

    @cached_property
    def layout(self) -> int:
        """A name for the patch and basis: that of the sites which carry the observable. Even one round has them all."""
        return int(np.bitwise_xor.reduce(self.site_names[self.decides]))

    def shapes(self, errors: Mechanisms) -> Keys:
        """Equal for errors that differ by a shift in time."""
        rows = errors.detectors
        delay = self.geometry.round[rows] - self.geometry.round_span(rows)[0][:, None]
        members = sig.combine(self.site_names[self.geometry.site[rows]].ravel(), delay.ravel()).reshape(rows.shape)
        detectors = sig.xor_columns(np.where(rows >= 0, members, np.uint64(0)))
        return sig.combine(detectors, sig.keys(errors.observables))

    def kinds(self, errors: Mechanisms) -> Keys:
        """Equal for errors that look alike anywhere on the patch: in their detectors of each type, sites and cycles."""
        rows = errors.detectors
        first, last = self.geometry.round_span(rows)
        sites = np.sort(np.where(rows >= 0, self.geometry.site[rows], -1), axis=1)
        num_sites = np.count_nonzero(np.diff(sites, axis=1, prepend=-1), axis=1)
        num_deciding = np.count_nonzero((rows >= 0) & self.decides[self.geometry.site[rows]], axis=1)
        return sig.combine(sig.weights(rows), num_deciding, num_sites, last - first)

    def periods(self, errors: Mechanisms) -> Ints:
        """0 for an error in the bulk. Each of the first and last few cycles has a number of its own."""
        first, last = self.geometry.round_span(errors.detectors)
        early = np.maximum(_END_CYCLES - first, 0)
        late = np.maximum(_END_CYCLES - (self.geometry.num_rounds - 1 - last), 0)
        return np.asarray(early + (_END_CYCLES + 1) * late)


def check_one_observable(template: Template) -> None:
    if template.num_observables != 1:
        raise InputError(
            f"{template.source}: it has {template.num_observables} observables, and a trained decoder takes exactly "
            "one. Declare just the one to predict, with OBSERVABLE_INCLUDE."
        )
