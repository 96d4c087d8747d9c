"""The estimate under diagnosis, with what every check needs to know about it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demfit.circuits.classes import Causes, causes_of
from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.diagnostics.catalogue import Catalogue, catalogue_of
from demfit.diagnostics.phrases import plural
from demfit.inference.details import FitDetails
from demfit.inference.estimate import Estimate, details_of
from demfit.inference.formula import Solution
from demfit.moments.plan import Plan
from demfit.support.arrays import Bools, Floats, Ints, Keys

ROUNDING = 1e-10
"""The least error of any probability. Exact moments have no sampling noise, but the formula still rounds."""

LOWEST_ATTENUATION = -9.0
"""Far below any that means something. It keeps the probability of a wild estimate finite."""


@dataclass(frozen=True)
class Subject:
    """An estimate, with what several statistics need of it, and the names of its detectors."""

    estimate: Estimate

    @property
    def details(self) -> FitDetails:
        return details_of(self.estimate)

    @property
    def plan(self) -> Plan:
        return self.details.plan

    @property
    def solution(self) -> Solution:
        return self.details.solution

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
        _, pairs = sig.pairs_within(self.plan.template.table.signatures)
        return sig.keys(pairs)

    @cached_property
    def trusted(self) -> Bools:
        """For each subset of the plan, whether it is defined and clear of broken detectors."""
        solution = self.solution
        near_broken = self.plan.inside(sig.touches(self.plan.signatures, solution.broken))
        return ~solution.undefined & ~solution.approximate & ~near_broken

    @cached_property
    def trusted_pool_heads(self) -> Ints:
        """The first signature of each pool, where that is trusted."""
        heads = self.details.pool_heads
        return heads[self.trusted[heads]]

    @property
    def site_names(self) -> list[str]:
        return self.plan.template.site_names

    def _cycles_and_names(self, detectors: Iterable[int]) -> list[tuple[float, str]]:
        geometry = self.geometry
        if geometry is None:
            return []
        return [(geometry.cycle[d], self.site_names[geometry.site[d]]) for d in detectors if d >= 0]

    def where(self, detectors: Iterable[int]) -> str:
        """Such as `X2 at cycle 7.5, Z3 at cycle 8`. Empty without coordinates."""
        return ", ".join(f"{name} at cycle {cycle:g}" for cycle, name in self._cycles_and_names(detectors))

    def shape(self, detectors: Iterable[int]) -> str:
        """Such as `X2 Z3+0.5`: the sites, with their times from the earliest. Empty without coordinates."""
        members = sorted(self._cycles_and_names(detectors))
        start = min((cycle for cycle, _ in members), default=0)
        return " ".join(name if cycle == start else f"{name}+{cycle - start:g}" for cycle, name in members)

    def describe(self, detectors: Iterable[int]) -> str:
        """Such as `detector D60 [X1 at cycle 8.5]`."""
        listed = [int(d) for d in detectors if d >= 0]
        text = f"{plural('detector', len(listed))} {' '.join(f'D{d}' for d in listed)}"
        place = self.where(listed)
        return f"{text} [{place}]" if place else text

    def null_sigmas(self, value: Floats, stderr: Floats, subsets: Ints | slice, members: Ints | int = 1) -> Floats:
        """The significance of `value` for some subsets, each the mean of a pool with so many `members`.

        A count of rare events is skewed, so the variance of the events that `value` stands for is added.
        """
        counting_variance = np.abs(value) * self.solution.one_event[subsets] / members
        return np.asarray(value / np.sqrt(stderr**2 + counting_variance + ROUNDING**2))
