"""A shot's log-odds of a logical flip, L = ln P(flip) / P(none), and its slope by each error's log-odds."""

from __future__ import annotations

import threading
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.splitting import components
from demfit.dem.table import Mechanisms
from demfit.lab.decoding.groups import GROUP
from demfit.lab.decoding.trellis import Trellis
from demfit.lab.decoding.trellis_gradient import TwoWayPass
from demfit.support.arrays import Bools, Floats
from demfit.support.errors import InputError

_SMALLEST_OUTCOME = 1e-25  # Float32 ends near 1e-38, and the pass backwards divides by each outcome.
_SMALLEST_SHARE = 1e-13  # Of an outcome. It keeps |L| below 30.


class Linearized(NamedTuple):
    """L for a group of shots, and its slopes.

    Attributes:
        log_odds: Shape (GROUP,), L.
        slopes: Shape (parameters, GROUP). A `Solver` gives dL / d theta for each error's log-odds theta, and a
            `Trainable` gives dL / dw for each weight w.
    """

    log_odds: Floats
    slopes: Floats


class Solver(Protocol):
    """Both methods take `theta` of shape (errors, GROUP), and `events` of shape (detectors, GROUP)."""

    def log_odds(self, theta: Floats, events: Floats) -> Floats:
        """Shape (GROUP,), L."""

    def with_slopes(self, theta: Floats, events: Floats) -> Linearized:
        """L and its slopes."""

    def release(self) -> None:
        """Frees the memory that `with_slopes` has kept."""


def _log_ratio(outcomes: Floats) -> Floats:
    floor = _SMALLEST_SHARE * outcomes.sum(axis=0, dtype=np.float64) + np.finfo(np.float64).tiny
    return np.asarray(np.log((outcomes[1] + floor) / (outcomes[0] + floor)))


class TrellisSolver:
    """Sums over all sets of errors. A `sharpness` s above 1 leans towards the likeliest set, as matching does:

    L(theta) = (1 / s) ln W(1) / W(0),   with the odds exp(s theta).
    """

    def __init__(self, trellis: Trellis, sharpness: float = 1.0) -> None:
        self.trellis = trellis
        self._sharpness = sharpness
        self._of_thread = threading.local()

    def log_odds(self, theta: Floats, events: Floats) -> Floats:
        return _log_ratio(self.trellis.outcomes(np.exp(self._sharpness * theta), events)) / self._sharpness

    def with_slopes(self, theta: Floats, events: Floats) -> Linearized:
        if not hasattr(self._of_thread, "room"):
            self._of_thread.room = TwoWayPass(self.trellis)
        room: TwoWayPass = self._of_thread.room
        outcomes = room.forward(np.exp(self._sharpness * theta), events)
        # A shot that is certain or impossible in float32 gets no slopes, and so teaches nothing.
        usable = outcomes.min(axis=0) > _SMALLEST_OUTCOME
        inverse = np.where(usable, 1 / np.maximum(outcomes, _SMALLEST_OUTCOME), 0.0)
        slopes = room.backward(np.array([-inverse[0], inverse[1]]))
        slopes[:, ~np.isfinite(slopes).all(axis=0)] = 0
        return Linearized(_log_ratio(outcomes) / self._sharpness, slopes)

    def release(self) -> None:
        self._of_thread = threading.local()


class GapSolver:
    """For graphs that are too wide for a trellis: the complementary gap of matching.

    With x(l) the likeliest set of edges that gives the events and the outcome l,

        L = theta . (x(1) - x(0)),   so its slopes are x(1) - x(0).

    To force an outcome, the observable becomes one more detector. For that only boundary edges may flip it,
    which adding some detectors to it achieves on any planar code.
    """

    def __init__(self, edges: Mechanisms, template: Template) -> None:

        checks = sig.incidence(edges.detectors, template.num_detectors).T.astype(np.int64)
        self._added = _detectors_to_add(edges, template)
        flips_observable = (edges.observables[:, 0] >= 0) ^ (self._added.astype(np.int64) @ checks % 2 == 1)
        self._used = np.flatnonzero(checks.getnnz(axis=1))
        self._checks = sparse.vstack([checks.tocsr()[self._used], flips_observable[None]]).tocsc().astype(np.uint8)

    def log_odds(self, theta: Floats, events: Floats) -> Floats:
        return self.with_slopes(theta, events).log_odds

    def with_slopes(self, theta: Floats, events: Floats) -> Linearized:
        import pymatching

        syndromes = np.zeros((GROUP, 2, len(self._used) + 1), np.uint8)
        syndromes[:, :, :-1] = events[self._used].T[:, None]
        without_flip = events[self._added].sum(axis=0) % 2
        syndromes[:, 0, -1] = without_flip
        syndromes[:, 1, -1] = 1 - without_flip
        slopes = np.zeros(theta.shape, np.float32)
        for shot in range(GROUP):  # PyMatching takes no weights per shot, so each gets a graph of its own.
            weights = -theta[:, shot].astype(np.float64)
            matching = pymatching.Matching.from_check_matrix(self._checks, weights, use_virtual_boundary_node=True)
            none, flip = matching.decode_batch(syndromes[shot]).astype(np.float32)
            slopes[:, shot] = flip - none
        return Linearized((theta * slopes).sum(axis=0), slopes)

    def release(self) -> None:
        """It keeps nothing."""


def _detectors_to_add(edges: Mechanisms, template: Template) -> Bools:
    """Shape (detectors,): a set whose sum with the observable is flipped by boundary edges alone.

    Take two copies of the graph, and let each edge that flips the observable cross between them. If no loop
    flips the observable, the result falls into two halves, and the set is the first copy's part of one half.
    """

    size = template.num_detectors
    inner = edges.take(np.flatnonzero(edges.detectors[:, 1] >= 0))
    start, end = inner.detectors.T
    crossing = np.where(inner.observables[:, 0] >= 0, size, 0)
    starts = np.concatenate([start, start + size])
    ends = np.concatenate([end + crossing, end + size - crossing])
    half = components(2 * size, starts, ends)
    if np.any(half[:size] == half[size:]):
        raise InputError(
            f"{template.source}: it is too large for the trellis, and a loop of errors flips its observable, as on a "
            "torus. No decoder can be trained for that. Decode with the fitted model instead."
        )
    return np.asarray(half[:size] > half[size:])
