"""Whether a component is clearly worse than its peers, in one fit."""

import numpy as np
from scipy import special

from demfit.lab.calibration.causes import Effect, places_with
from demfit.lab.calibration.chip import gates_of
from demfit.lab.calibration.components import Components
from demfit.lab.calibration.counted import Counted
from demfit.moments.counting import SUBSAMPLES
from demfit.noise.parameters import NoiseKind
from demfit.support.arrays import Bools, Floats

FALSE_REPAIR = 0.04
"""A bound on the chance that a device whose parts are all alike gets any repair. The least excess lowers it further."""

LEAST_DRIFT = 0.05
"""A weaker drift is neither a repair nor a change."""

_LEAST_EXCESS = 0.25  # Of its peers' size. Parts differ by about so much through their place in the circuit alone.
_LEAST_CROSSTALK = 0.06  # Of the median gate error. On the four layers of a cycle, that is a quarter of one gate.
_LIKE_RELAXATION = (NoiseKind.LEAKAGE, NoiseKind.EPISODE)


def sigmas_needed(components: Components) -> float:
    """By Bonferroni's rule, and Student's t for the subsamples."""
    return float(-special.stdtrit(SUBSAMPLES - 1, FALSE_REPAIR / len(components.listed)))


def margins_of(components: Components) -> Floats:
    """Each component's excess over what is needed to stand out, which it does above 1.

    The null hypothesis is that all parts are alike, so the scatter that the prior allows them is no error in the main
    test. But the excess must also be beyond that scatter, or it may be a neighbour's. An episode or a drift has
    passed its own test.
    """
    size, usual = components.column("size"), components.column("usual")
    errors = components.excess_errors
    if_alike = errors.if_alike + 1e-150
    beyond_chance = (size - (1 + _LEAST_EXCESS) * usual) / (sigmas_needed(components) * if_alike)
    beyond_neighbours = (size - usual) / np.hypot(if_alike, np.linalg.norm(errors.peers, axis=1))
    margins = np.minimum(beyond_chance, beyond_neighbours)
    for number in components.of_kind(NoiseKind.DRIFT):
        margins[number] = size[number] / LEAST_DRIFT
    for number in components.of_kind(NoiseKind.EPISODE):
        margins[number] = 0.0 if components.listed[number].is_brief else np.inf
    return np.asarray(margins)


def _near_broken(experiment: Counted) -> set[int]:
    checks = {qubit for site in experiment.random_readouts for qubit in site}
    return checks.union(*(gate for gate in gates_of(experiment.faults) if gate & checks))


def can_be_repairs(components: Components) -> Bools:
    """Those that are worse than their peers, large enough to matter, and not in doubt for another reason."""
    fit = components.fit
    size = components.column("size")
    found = margins_of(components) > 0
    gates = size[components.of_kind(NoiseKind.GATE)]
    for number in components.of_kind(NoiseKind.CROSSTALK):
        is_of_one_pair = bool(components.listed[number].qubits)
        found[number] &= not is_of_one_pair or size[number] > _LEAST_CROSSTALK * np.median(gates)
    for place in places_with(Effect.STRAY, fit.causes) if not fit.is_good else ():  # There may be more to it.
        stray = fit.model.strays[place - fit.model.first_stray]
        found &= [
            one.kind is not NoiseKind.READOUT or one.qubits not in (stray.first, stray.second)
            for one in components.listed
        ]
    only_relaxes = any(one.relaxation and one.relaxation.is_alone for one in fit.model.experiments)
    if only_relaxes and not fit.model.flags:
        found[components.of_kind(*_LIKE_RELAXATION)] = False
    # What lies around a broken check is a guess.
    hidden = set().union(*(_near_broken(experiment) for experiment in fit.model.experiments))
    return found & [not hidden.intersection(one.qubits) or one.kind is NoiseKind.EPISODE for one in components.listed]


def stand_out(components: Components) -> Bools:
    return can_be_repairs(components) & (margins_of(components) > 1)
