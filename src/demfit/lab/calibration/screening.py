"""Screening the shots for what decides how they are counted: bursts, drift and stray correlations."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.dem.signatures import Rows
from demfit.drift.bursts import Burst
from demfit.drift.removal import Replay
from demfit.drift.search import DriftSearch, Pattern, Regions
from demfit.moments.counting import Tally
from demfit.shots.streams import rechunk
from demfit.support.arrays import Packed, sum_by

_CHUNK = 1 << 15
_LAGS = (0, 1, 2, 3)
_MOST_PAIRS = 2_000_000  # Beyond that, the longer lags are left out.
_MOST_SHOTS = 200_000  # For the pairs. What these don't show is too weak to mislead.
_SIGMAS = 5.0
_MOST_STRAYS = 24

Offset = tuple[int, int, int]
"""Two sites, and the rounds from the first to the second."""


@dataclass(frozen=True)
class Screening:
    """What the shots of one experiment show before they are counted.

    Attributes:
        shots: Their number, without the bursts.
        strays: The most strongly correlated of the pairs that were not going to be counted.
    """

    shots: int
    bursts: list[Burst]
    patterns: list[Pattern]
    strays: list[Offset]


def without_bursts(read: Replay, bursts: list[Burst]) -> Replay:
    edges = np.array([[burst.start, burst.stop] for burst in bursts]).ravel()

    def quiet_shots() -> Iterator[Packed]:
        first = 0
        for packed in read():
            edges_passed = np.searchsorted(edges, np.arange(first, first + len(packed)), "right")
            yield packed[edges_passed % 2 == 0]
            first += len(packed)

    return lambda: rechunk(quiet_shots() if bursts else read(), _CHUNK)


def _other_pairs(grid: Geometry, counted: Rows) -> Rows:
    sites = np.array(list(product(range(grid.num_sites), repeat=2)))
    lags = _LAGS[: _MOST_PAIRS // (len(sites) * grid.num_rounds) + 1]
    pairs = sig.union(*(grid.shifted(sites, (0, lag)) for lag in lags))
    return pairs[sig.find(sig.keys(counted), sig.keys(pairs)) < 0]


def _strongest(grid: Geometry, pairs: Rows, tally: Tally) -> list[Offset]:
    """Each offset's covariance is summed over the rounds, and compared with that of independent detectors."""
    odd = tally.totals / max(tally.shots, 1)
    first, second = odd[pairs].T
    covariance = (first + second - odd[len(grid.site) :]) / 2 - first * second
    variance = first * (1 - first) * second * (1 - second) + np.abs(covariance)
    number, example = sig.group(grid.shapes(pairs))
    sigmas = sum_by(number, covariance) / np.sqrt((sum_by(number, variance) + 1e-12) / max(tally.shots, 1))
    found = []
    for shape in np.argsort(-sigmas)[:_MOST_STRAYS]:
        early, late = sorted(pairs[example[shape]], key=grid.round.__getitem__)
        if sigmas[shape] > _SIGMAS:
            found.append((int(grid.site[early]), int(grid.site[late]), int(grid.round[late] - grid.round[early])))
    return found


def screen_shots(read: Replay, grid: Geometry, counted: Rows) -> Screening:
    """`counted` are the sets of detectors that will be counted in any case."""
    search = DriftSearch(Regions.of_sites(grid.site))
    for packed in read():
        search.add(packed)
    pairs = _other_pairs(grid, counted)
    tally = Tally(sig.stack(np.arange(len(grid.site))[:, None], pairs), by_subsample=False)
    for packed in without_bursts(read, search.bursts)():
        if tally.shots >= _MOST_SHOTS:
            break
        tally.add(packed)
    strays = _strongest(grid, pairs, tally) if len(pairs) else []
    return Screening(search.quiet_shots, search.bursts, search.patterns(), strays)
