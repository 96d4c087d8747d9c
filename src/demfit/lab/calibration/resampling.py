"""Choosing the causes again on resampled shots: the bootstrap (Efron 1979).

Causes compete, and stand in for what the model lacks, so a few other shots may bring other causes. So the
whole search is repeated on *replicas* of the observations. Each draws the 64 subsamples of the shots anew, with
replacement. If it draws subsample k just n(k) times, then to first order

    its observations = the real ones + sum over k of (n(k) - 1) * (that subsample's share in their error).

A repair must stand out in all of them. Where no model fits, the scatter of their values also joins every error bar.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from demfit.lab.calibration.components import Component, components_of
from demfit.lab.calibration.device_fit import DeviceFit
from demfit.lab.calibration.fitting import Fitter, select
from demfit.moments.counting import SUBSAMPLES
from demfit.noise.chains import Role
from demfit.support.arrays import Floats
from demfit.support.progress import progress

REPLICAS = 8


@dataclass(frozen=True)
class Replicas:
    """What the search found in each.

    Attributes:
        moves: Shape (values, replicas): how far each is from the fit, over the root of their number.
        components: Those of each, without any drift.
    """

    moves: Floats
    components: list[list[Component]]


def _moves(fit: DeviceFit, replica: DeviceFit) -> Floats:
    """A leak that one of the two lacks has the rate 0 there, and no other values. Episodes have no fixed order."""
    model = fit.model
    is_comparable = (fit.unknowns.of_value >= 0) & (replica.unknowns.of_value >= 0)
    is_comparable[: model.num_linear] = True
    for auxiliary in (False, True):
        is_comparable[model.places(Role.LEAK, auxiliary=auxiliary)] = True
    is_comparable[model.rejection : model.flag_errors[0]] = False
    return np.where(is_comparable, replica.values - fit.values, 0.0)


def replicas_of(fit: DeviceFit, fitter: Fitter, reject: str | None, random: np.random.Generator) -> Replicas:
    """`fit` is what `select` found with this fitter and this rule of rejection."""
    data = fit.model.data
    moves = []
    components = []
    with progress("Repeating the fit on resampled shots", REPLICAS) as advance:
        for _ in range(REPLICAS):
            drawn = random.multinomial(SUBSAMPLES, np.full(SUBSAMPLES, 1 / SUBSAMPLES))
            model = copy(fit.model)
            model.data = replace(data, value=data.value + data.subsamples @ (drawn - 1))
            replica = select(replace(fitter, model=model, advance=lambda _: None), reject)[0].fit
            moves.append(_moves(fit, replica))
            components.append(components_of(replica, None).listed)
            advance(1)
    return Replicas(np.column_stack(moves) / np.sqrt(REPLICAS), components)
