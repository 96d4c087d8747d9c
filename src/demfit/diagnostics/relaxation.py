"""Whether errors are likelier while an auxiliary qubit is in 1, as relaxation and one-sided misreads make them.

Many results follow from the detection events: a result is its value without noise, flipped once by each event in its
*chain* of detectors. Let r(n) be the rate of events on that stabilizer a few cycles later, too late for any error of
the template to touch both, in the shots with n events in the chain.

    Pauli noise         r(n) is the same for all n
    leakage and drift   r(n) rises with n, since more events mean a worse moment
    relaxation          r(n) goes up and down with the parity of n, which is the qubit's state

So the test is on r(n) - r(n + 1), for the smallest n at which the qubit is in 1. Only relaxation makes that positive.
r(2) - r(0) compares equal states, and shows whether anything else is at work. Drift raises the shot before
as much, so that is subtracted from each r. Errors come from the subsamples.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import stim

from demfit.circuits.operations import Kind, operations
from demfit.dem.geometry import Geometry
from demfit.dem.signatures import Rows
from demfit.diagnostics.findings import Finding, FindingKind, subsample_threshold
from demfit.diagnostics.fitted_run import FittedRun
from demfit.moments.counting import SUBSAMPLES
from demfit.support.arrays import Floats, Ints, Packed
from demfit.support.kernels import kernel

_MOST_RESULTS = 200  # They bound the time of the test in a large circuit.
_FIRST_LAG = 3  # Cycles. Without reset, a misread spans two.
_COUNTS = 3  # n is 0, 1 or 2. Shots with more are left out.
_FEWEST_SHOTS = 10 * SUBSAMPLES
_OTHER_CAUSE = 0.25  # r(2) - r(0) over the effect of the state. Relaxation alone stays below this, in simulations.


class _Link(NamedTuple):
    """A result: the detector that ends its chain, the link before it or -1, and its value without noise."""

    detector: int
    earlier: int
    value: int


def _links(circuit: stim.Circuit) -> list[_Link]:
    """The results in the Z basis that one detector gives, alone or with one earlier such result."""
    ideal = circuit.without_noise()
    values = ideal.reference_sample()
    inverted: list[bool | None] = []  # For each result. None if it is not of one qubit in the Z basis.
    link_of: dict[int, int] = {}
    links: list[_Link] = []
    detector = 0
    for op in operations(ideal):
        if op.kind is Kind.READOUT and op.name in ("M", "MR"):
            inverted += [target.startswith("!") for target in op.targets]
        else:
            inverted += [None] * op.num_results
        if op.name != "DETECTOR":
            continue
        results = sorted(len(inverted) - back for back in op.controlling_results)
        if 0 < len(results) <= 2 and all(result in link_of for result in results[:-1]):
            last = results[-1]
            if inverted[last] is not None and last not in link_of:
                link_of[last] = len(links)
                earlier = link_of[results[0]] if len(results) == 2 else -1
                links.append(_Link(detector, earlier, int(values[last] != inverted[last])))
        detector += 1
        if len(links) == _MOST_RESULTS:
            break
    return links


@kernel
def _count(packed: Packed, links: Ints, later: Ints, first_shot: int, tally: Ints) -> None:
    """Adds to `tally`, of shape (subsamples, links, n, 3).

    Its last axis has the shots, the events of the two `later` detectors, and those less the same in the shot before.
    """
    events = np.zeros(len(links) + 1, np.int64)  # The last entry stays 0, for the start of a chain.
    for shot in range(len(packed)):
        row, before, counts = packed[shot], packed[shot - 1], tally[(first_shot + shot) % SUBSAMPLES]
        for k in range(len(links)):
            events[k] = events[links[k, 1]] + (row[links[k, 0] >> 3] >> (links[k, 0] & 7) & 1)
            if later[k, 0] >= 0:
                n = min(events[k], _COUNTS)
                counts[k, n, 0] += 1
                for detector in later[k]:
                    fired = np.int64(row[detector >> 3] >> (detector & 7) & 1)
                    counts[k, n, 1] += fired
                    counts[k, n, 2] += fired - np.int64(before[detector >> 3] >> (detector & 7) & 1)


class StateTally:
    """The later events of each stabilizer, by the number of events in the chain of an earlier result."""

    def __init__(self, circuit: stim.Circuit | None, geometry: Geometry | None, signatures: Rows) -> None:
        self.geometry = geometry
        links = [] if circuit is None or geometry is None else _links(circuit)
        self.links = np.array(links, np.int64).reshape(-1, 3)
        self.later = np.full((len(links), 2), -1)
        self.counts = np.zeros((SUBSAMPLES, len(links), _COUNTS + 1, 3), np.int64)
        self._shots = 0
        for k, link in enumerate(links):
            assert geometry is not None
            site = np.flatnonzero(geometry.site == geometry.site[link.detector])
            site = site[np.argsort(geometry.tick[site], kind="stable")]
            after = site[geometry.tick[site] > geometry.tick[link.detector]][_FIRST_LAG - 1 :]
            after = after[~np.isin(after, signatures[(signatures == link.detector).any(axis=1)])]
            if len(after) >= 2:
                self.later[k] = after[:2]

    @property
    def applies(self) -> bool:
        """It takes a result whose chain can have two events, with enough cycles after it."""
        return bool(np.any((self.later[:, 0] >= 0) & (self.links[:, 1] >= 0)))

    def add(self, packed: Packed) -> None:
        if self.applies:
            _count(np.require(packed, np.uint8, ["C", "W"]), self.links, self.later, self._shots, self.counts)
        self._shots += len(packed)


@dataclass(frozen=True)
class StateDependence:
    """A significant r(n) - r(n + 1).

    Attributes:
        rate: r while the qubit is in 0, and `excess` what being in 1 adds to it.
        sites: The tested stabilizers, from the largest part in the excess.
        is_alone: Whether r(2) - r(0) is too small for leakage beside it.
    """

    rate: float
    excess: float
    sigma: float
    sites: Ints
    is_alone: bool


def _difference(first: Ints, second: Ints) -> tuple[Floats, float]:
    """(Each link's part in the weighted mean of two groups' difference in rate, the mean's standard error).

    Each group has the shape (subsamples, links, 3). The weights are those of Mantel and Haenszel.
    """
    shots = [np.maximum(group[..., 0].sum(axis=0), 1) for group in (first, second)]
    weight = first[..., 0].sum(axis=0) * second[..., 0].sum(axis=0) / sum(shots)
    weight /= max(weight.sum(), 1)
    rates = [group[..., 2].sum(axis=0) / 2 / size for group, size in zip((first, second), shots)]
    moves = [(one[..., 2] / 2 - rate * one[..., 0]) / size for one, rate, size in zip((first, second), rates, shots)]
    by_subsample = (moves[0] - moves[1]) @ weight
    floor = np.sqrt(np.sum(weight**2 * (1 / shots[0] ** 2 + 1 / shots[1] ** 2)))  # One event in each group.
    return weight * (rates[0] - rates[1]), float(np.hypot(by_subsample.std(ddof=1) * SUBSAMPLES**0.5, floor))


def find_state_dependence(tally: StateTally, shots: float) -> StateDependence | None:
    if not tally.applies or tally.geometry is None or shots < _FEWEST_SHOTS:
        return None
    every = np.arange(len(tally.links))
    _, _, value_without_noise = tally.links.T
    events_for_one = np.where(value_without_noise == 1, 0, 1)
    in_one, in_zero = tally.counts[:, every, events_for_one], tally.counts[:, every, events_for_one + 1]
    parts, stderr = _difference(in_one, in_zero)
    excess = float(parts.sum())
    if excess <= subsample_threshold(1, shots) * stderr:
        return None
    rise, rise_stderr = _difference(tally.counts[:, :, 2], tally.counts[:, :, 0])
    by_site = np.bincount(tally.geometry.site[tally.links[:, 0]], parts)
    return StateDependence(
        rate=float(in_zero[..., 1].sum() / 2 / in_zero[..., 0].sum()),
        excess=excess,
        sigma=excess / stderr,
        sites=np.argsort(-by_site)[: np.count_nonzero(by_site > 0)],
        is_alone=bool(rise.sum() - 3 * rise_stderr < _OTHER_CAUSE * excess),
    )


def relaxation_finding(run: FittedRun, found: StateDependence, tail: Finding | None) -> Finding:
    """`tail` is the long-time correlation, if relaxation accounts for it."""
    names = [run.site_names[site] for site in found.sites[:2]]
    details = {"rate": found.rate, "excess": found.excess, "sigma": found.sigma, "stabilizers": names}
    text = (
        f"A stabilizer fires more often after its auxiliary qubit was in 1: in {found.rate + found.excess:.3f} of the "
        f"cycles, against {found.rate:.3f} after 0 ({found.sigma:.0f} sigma). Relaxation does that, or a readout that "
        f"is worse for 1. It is strongest on {' and '.join(names)}."
    )
    if tail is not None:
        details = tail.details | details
        decay = (
            f", falling by a factor of {details['decay_per_cycle']:.2f} a cycle" if "decay_stderr" in details else ""
        )
        text += f" The state lasts, so a stabilizer's events stay correlated for many cycles{decay}."
    text += " This fit has no model of it, so its error budget is biased."
    size = found.excess * run.plan.template.num_detectors / 2
    return Finding(FindingKind.RELAXATION.value, text, details, size)
