"""The terms that correct belief propagation, which is not exact on a graph with loops.

Each pass gives an edge two numbers: its *lift* u = ln(extrinsic odds / prior odds), and its posterior
probability q. The inputs are functions of these, and each comes with its derivatives for the gradient.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from demfit.dem.table import Mechanisms
from demfit.lab.decoding.beliefs import PASSES, EdgeOdds
from demfit.lab.decoding.likelihood import LARGEST_EDGE_ODDS
from demfit.lab.training.lattice import Lattice
from demfit.lab.training.terms import Terms, WeightFamily
from demfit.support.arrays import Floats, Ints, Keys

_KNEES = (0.0, 2.0, 4.0)  # The lifts at which a piecewise linear function of the lift may bend.
_EARLIER_PASSES = (1, 3, 6)  # From 0. Beliefs that swing from pass to pass deserve less trust.
_LAST = PASSES - 1
_SMALLEST_POSTERIOR = 1e-14

LIFT = 0
"""The place of the last pass's lift among the signals."""
LOG_POSTERIOR = 2
"""The place of ln q - ln(prior odds) - u, which turns the extrinsic odds into the posterior."""
_POSTERIOR = 1
_NUM_LAST = 6 + len(_KNEES)


class Signal(NamedTuple):
    """One input for each edge, of shape (edges, GROUP), with its derivatives by u and by ln(q / (1 - q))."""

    value: Floats
    of_pass: int
    by_lift: Floats | float
    by_posterior: Floats | float


def _lift_and_posterior(odds: EdgeOdds, edges: Ints, prior: Floats) -> tuple[Floats, Floats]:
    lift = np.log(np.minimum(odds.extrinsic[edges], np.float32(LARGEST_EDGE_ODDS))) - prior
    posterior = odds.posterior[edges]
    return lift, 1 / (1 + 1 / (posterior + np.float32(_SMALLEST_POSTERIOR)))


def signals(passes: list[EdgeOdds], edges: Ints, prior: Floats) -> list[Signal]:
    """The inputs of these `edges`, in an order that trained files rely on. `prior` has shape (edges, 1)."""
    u, q = _lift_and_posterior(passes[_LAST], edges, prior)
    dq = q * (1 - q)
    root = np.sqrt(q)
    found = [
        Signal(u, _LAST, 1.0, 0.0),
        Signal(q, _LAST, 0.0, dq),
        Signal(np.log(q) - prior - u, _LAST, -1.0, 1 - q),
        Signal(root, _LAST, 0.0, root * (1 - q) / 2),
        Signal(q * u, _LAST, q, dq * u),
        Signal(2 * dq * u, _LAST, 2 * dq, 2 * dq * (1 - 2 * q) * u),
    ]
    found += [Signal(np.maximum(u - knee, 0), _LAST, (u > knee).astype(np.float32), 0.0) for knee in _KNEES]
    for number in _EARLIER_PASSES:
        earlier_u, earlier_q = _lift_and_posterior(passes[number], edges, prior)
        found.append(Signal(earlier_u, number, 1.0, 0.0))
        found.append(Signal(earlier_q, number, 0.0, earlier_q * (1 - earlier_q)))
    return found


def belief_terms(lattice: Lattice, edges: Mechanisms) -> Iterator[Terms]:
    """The terms for the values of `signals`, stacked. An earlier pass enters as its difference from the last."""
    every = np.arange(len(edges))
    kinds = lattice.kinds(edges)
    shapes = lattice.shapes(edges)

    def terms(family: WeightFamily, signal: int, label: Keys) -> Terms:
        return Terms.of(family, every, signal * len(edges) + every, label, np.full(len(edges), signal))

    for signal in range(_NUM_LAST):
        yield terms(WeightFamily.BELIEF, signal, kinds)
    for signal in (LIFT, _POSTERIOR):
        yield terms(WeightFamily.BELIEF_BY_SHAPE, signal, shapes)
    for number in range(len(_EARLIER_PASSES)):
        yield terms(WeightFamily.EARLIER_EXTRINSIC, _NUM_LAST + 2 * number + LIFT, kinds)
        yield terms(WeightFamily.EARLIER_POSTERIOR, _NUM_LAST + 2 * number + _POSTERIOR, kinds)


def stacked(found: list[Signal]) -> Floats:
    """Shape (signals * edges, GROUP), the inputs of `belief_terms`."""
    values = np.array([signal.value for signal in found])
    values[_NUM_LAST + LIFT :: 2] -= values[LIFT]
    values[_NUM_LAST + _POSTERIOR :: 2] -= values[_POSTERIOR]
    return values.reshape(-1, values.shape[2])


def slopes_by_pass(
    found: list[Signal], input_slopes: Floats, passes: list[EdgeOdds], edges: Ints
) -> dict[int, EdgeOdds]:
    """From dL / dx for each input of `stacked`, to dL / d ln(odds) of these `edges` in each pass that is used."""
    slopes = input_slopes.reshape(len(found), len(edges), -1).copy()
    slopes[LIFT] -= slopes[_NUM_LAST + LIFT :: 2].sum(axis=0)
    slopes[_POSTERIOR] -= slopes[_NUM_LAST + _POSTERIOR :: 2].sum(axis=0)
    by_pass = {}
    for number in (*_EARLIER_PASSES, _LAST):
        by_lift = np.zeros(slopes.shape[1:], np.float32)
        by_posterior = np.zeros(slopes.shape[1:], np.float32)
        for signal, slope in zip(found, slopes):
            if signal.of_pass == number:
                by_lift += slope * signal.by_lift
                by_posterior += slope * signal.by_posterior
        by_lift *= passes[number].extrinsic[edges] < LARGEST_EDGE_ODDS
        by_pass[number] = EdgeOdds(by_lift, by_posterior)
    return by_pass
