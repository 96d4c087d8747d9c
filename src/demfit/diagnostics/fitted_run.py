"""The run under diagnosis: its estimate, the classes of its signatures, and sets of detectors that are off."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from demfit.circuits.classes import Causes, causes_of
from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE, Geometry
from demfit.dem.signatures import Rows
from demfit.inference.estimate import Estimate, FitDetails, details_of
from demfit.inference.formula import Solution
from demfit.moments.plan import Plan
from demfit.report.shown import Shown
from demfit.report.style import BLUE, finish
from demfit.support.arrays import Bools, Floats, Ints, Keys
from demfit.support.errors import InputError, plural

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# --- What is known of each estimated signature from the circuit alone.


@dataclass(frozen=True, eq=False, repr=False)
class Catalogue(Shown):
    """Arrays of shape (signatures,), in the order of an estimate's signatures.

    Attributes:
        classes: B, T, T', S, SY, STX, STY, HX, HY, MZZ, MXY, or C if no single fault causes it.
        nu: How many two-qubit Pauli faults cause it.
        shape: Equal numbers mark signatures that differ by a shift in time.
        cycle: The time of its first detector.
        bulk: Whether it avoids the first and last detector of every stabilizer.
    """

    classes: NDArray[np.str_]
    nu: Ints
    shape: Ints
    cycle: Floats
    bulk: Bools

    def __repr__(self) -> str:
        return f"<Catalogue of {len(self.classes):,} signatures>"

    def _lines(self) -> Sequence[str]:
        counts = Counter(self.classes.tolist()).most_common()
        return [f"Signatures by class: {', '.join(f'{count:,} {name}' for name, count in counts)}."]

    def _main_plot(self) -> Callable[[Axes], object] | None:
        return self._draw

    def _draw(self, ax: Axes) -> None:
        names, counts = zip(*Counter(self.classes.tolist()).most_common())
        ax.bar(names, counts, color=BLUE)
        ax.tick_params(axis="x", labelsize="small")
        finish(ax, "Class", "Signatures")


def catalogue_of(causes: Causes) -> Catalogue:
    """The catalogue of the signatures that `causes` was made for."""
    geometry = causes.geometry
    shape, _ = sig.group(geometry.shapes(causes.rows))
    first_tick, _ = geometry.span(causes.rows)
    return Catalogue(causes.classes, causes.nu, shape, first_tick / TICKS_PER_CYCLE, geometry.in_bulk(causes.rows))


def classify(estimate: Estimate) -> Catalogue:
    """The paper's class and the count nu of each signature.

    Args:
        estimate: A fit whose template is a circuit of CZ or CX gates, with detector coordinates.

    Returns:
        Arrays of shape (signatures,), in the order of `estimate.signatures`.
    """
    plan = details_of(estimate).plan
    causes = causes_of(plan.template, plan.signatures)
    if causes is None:
        raise InputError(
            "Classes need a circuit with detector coordinates and CZ or CX gates. Fit with that as the template."
        )
    return catalogue_of(causes)


# --- The estimate under diagnosis, with what every check needs to know about it.


ROUNDING = 1e-10
"""The least error of any probability. Exact moments have no sampling noise, but the formula still rounds."""

LOWEST_ATTENUATION = -9.0
"""Far below any that means something. It keeps the probability of a wild estimate finite."""


@dataclass(frozen=True)
class FittedRun:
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


# --- Detector sets whose probability is not what it should be.


@dataclass(frozen=True)
class Anomalies:
    """The sets that fail one test, from the most significant. Every array has one entry for each.

    Attributes:
        rows: The detector sets. One that was pooled over cycles stands for its pool.
        p: The estimated probability.
        expected: What the test compared it with.
        sigma: The significance of the difference, which is positive.
        cycles: The number of sets in its pool.
    """

    rows: Rows
    p: Floats
    expected: Floats
    sigma: Floats
    cycles: Ints

    def __len__(self) -> int:
        return len(self.p)

    @property
    def events(self) -> float:
        """The detection events in a shot that errors of the size of these differences would cause."""
        return float(np.sum(np.abs(self.p - self.expected) * sig.weights(self.rows) * self.cycles))

    def largest_p(self, detectors: int) -> Floats:
        """Shape (detectors,), the largest p of a set that has each."""
        largest = np.zeros(detectors)
        owner, column = np.nonzero(self.rows >= 0)
        np.maximum.at(largest, self.rows[owner, column], self.p[owner])
        return largest

    def select(self, chosen: Bools | Ints) -> Anomalies:
        """Some of them, by a mask or by their indices."""
        return Anomalies(
            self.rows[chosen], self.p[chosen], self.expected[chosen], self.sigma[chosen], self.cycles[chosen]
        )

    def by_significance(self) -> Anomalies:
        """The same, in order."""
        return self.select(np.argsort(-self.sigma, kind="stable"))
