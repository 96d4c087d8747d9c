"""The estimate under diagnosis, with what every check needs to know about it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demfit.circuits.classes import Causes, causes_of
from demfit.circuits.qubits import qubit_names
from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.diagnostics.catalogue import Catalogue, catalogue_of
from demfit.inference.estimate import Estimate, details_of
from demfit.inference.formula import Solution
from demfit.moments.plan import Plan
from demfit.support.arrays import Bools, Floats, Ints, Keys

ROUNDING = 1e-10
"""The least error of any probability. Exact moments have no sampling noise, but the formula still rounds."""


@dataclass(frozen=True)
class Subject:
    estimate: Estimate

    @property
    def plan(self) -> Plan:
        return details_of(self.estimate).plan

    @property
    def solution(self) -> Solution:
        return details_of(self.estimate).solution

    @property
    def geometry(self) -> Geometry | None:
        return self.plan.template.geometry

    @cached_property
    def causes(self) -> Causes | None:
        return causes_of(self.plan.template, self.plan.signatures)

    @cached_property
    def catalogue(self) -> Catalogue | None:
        return catalogue_of(self.causes) if self.causes else None

    @cached_property
    def template_pairs(self) -> Keys:
        """The pairs of detectors that some error of the template correlates."""
        return sig.keys(sig.pairs_within(self.plan.template.table.signatures)[1])

    @cached_property
    def trusted(self) -> Bools:
        """For each subset of the plan, whether it is defined and clear of broken detectors."""
        solution = self.solution
        trusted: Bools = ~solution.undefined & ~solution.approximate
        trusted[self.plan.subsets_of(sig.touches(self.plan.signatures, solution.broken))[1]] = False
        return trusted

    @cached_property
    def site_names(self) -> list[str]:
        """The name of the qubit at each site, where the circuit gives one. Else its coordinates."""
        circuit, named = self.plan.template.circuit, {}
        if circuit is not None:
            names = qubit_names(circuit)
            places = circuit.get_final_qubit_coordinates().items()
            named = {tuple(place[:2]): names[qubit] for qubit, place in places if names[qubit] != f"q{qubit}"}
        positions = self.geometry.position.tolist() if self.geometry else []
        return [named.get((x, y), f"({x:g}, {y:g})") for x, y in positions]

    def where(self, detectors: Iterable[int]) -> str:
        """Such as `X2 at cycle 7.5, Z3 at cycle 8`. Empty without coordinates."""
        if (geometry := self.geometry) is None:
            return ""
        return ", ".join(
            f"{self.site_names[geometry.site[d]]} at cycle {geometry.cycle[d]:g}" for d in detectors if d >= 0
        )

    def shape(self, detectors: Iterable[int]) -> str:
        """Such as `X2 Z3+0.5`: the sites, with their times from the earliest."""
        if (geometry := self.geometry) is None:
            return ""
        members = sorted((geometry.cycle[d], self.site_names[geometry.site[d]]) for d in detectors if d >= 0)
        return " ".join(name + f"+{time - members[0][0]:g}" * bool(time > members[0][0]) for time, name in members)

    def describe(self, detectors: Iterable[int]) -> str:
        listed = [int(d) for d in detectors if d >= 0]
        place = self.where(listed)
        return f"detector{'s' * (len(listed) > 1)} {' '.join(f'D{d}' for d in listed)}" + f" [{place}]" * bool(place)

    def null_sigmas(self, value: Floats, stderr: Floats, subsets: Ints | slice, members: Ints | int = 1) -> Floats:
        """value / stderr for some subsets, allowing for the events that `value` stands for: rare ones are skewed."""
        return np.asarray(
            value / np.sqrt(stderr**2 + np.abs(value) * self.solution.one_event[subsets] / members + ROUNDING**2)
        )
