"""Choosing the causes again on resampled shots, and judging the repairs by all these fits together.

Causes compete, and stand in for what the model lacks. So on hardware, a few other shots may lead the stepwise search to
other causes, and move a component by several standard errors. The mean over many searches is far steadier. That is
*bagging* (Breiman 1996).

Each *replica* takes a random half of the 64 subsamples of the shots, and the next takes the other half: the method of
half-samples (McCarthy 1969). With s(k) = +1 for the subsamples that it takes and -1 for the others, to first order

    its observations = the real ones + sum over k of s(k) * (that subsample's share in their error).

These scatter around the real ones as those do around the truth. A component is a repair if its *mean* margin
(`significance`) is above 1. Replicas are added until that mean is clear of 1 for every component, or up to a limit.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from demfit.lab.calibration.components import Component, Components, components_of
from demfit.lab.calibration.device_fit import DeviceFit
from demfit.lab.calibration.fitting import Fitter, select
from demfit.lab.calibration.observations import Data
from demfit.lab.calibration.significance import can_be_repairs, margins_of
from demfit.moments.counting import SUBSAMPLES
from demfit.noise.chains import Role
from demfit.noise.parameters import NoiseKind
from demfit.support.arrays import Bools, Floats
from demfit.support.progress import progress

FEWEST_REPLICAS = 6
MOST_REPLICAS = 32
_BUDGET = 3e6  # Replicas times the entries of the Jacobian, which the time of a search grows with.
_CLEAR = 3.0  # Standard errors of a mean over the replicas.
_EPISODE_SURVIVAL = 0.9  # An episode has no margin. It must be found again in this share of the replicas.
_NOT_REFITTED = (NoiseKind.DRIFT, NoiseKind.ERASURE)


@dataclass(frozen=True)
class Replicas:
    """What the search found in each. The rows are those of the components of the fit to all shots.

    Attributes:
        moves: Shape (values, replicas): how far each is from that fit, over the root of their number.
        margins: Shape (components, replicas). It is 0 where a replica lacks the component.
        sizes: The same for their sizes.
        is_possible: Whether each component can be a repair, by the fit to all shots.
    """

    moves: Floats
    margins: Floats
    sizes: Floats
    is_possible: Bools

    def __len__(self) -> int:
        return int(self.margins.shape[1])

    @property
    def survival(self) -> Floats:
        """The share of the replicas in which each is worse than its peers, by the least excess that counts."""
        return np.asarray(np.mean(self.margins > 0, axis=1))

    @property
    def stand_out(self) -> Bools:
        return np.asarray(self.is_possible & (self.margins.mean(axis=1) > 1))

    @property
    def is_decided(self) -> bool:
        """Whether more replicas would hardly change which ones stand out."""
        margins = self.margins[self.is_possible]
        return bool(np.all(np.abs(margins.mean(axis=1) - 1) >= _CLEAR * margins.std(axis=1) / np.sqrt(len(self))))


def _moves(fit: DeviceFit, replica: DeviceFit) -> Floats:
    """A leak that one of the two lacks has the rate 0 there, and no other values. Episodes have no fixed order."""
    model = fit.model
    is_comparable = (fit.unknowns.of_value >= 0) & (replica.unknowns.of_value >= 0)
    is_comparable[: model.num_linear] = True
    for auxiliary in (False, True):
        is_comparable[model.places(Role.LEAK, auxiliary=auxiliary)] = True
    is_comparable[model.rejection : model.flag_errors[0]] = False
    return np.where(is_comparable, replica.values - fit.values, 0.0)


def _is_the_same(part: Component, other: Component) -> bool:
    """Episodes are the same if most of their qubits are."""
    if part.kind is not other.kind:
        return False
    if part.kind is NoiseKind.EPISODE:
        return 2 * len(set(part.qubits) & set(other.qubits)) > len(part.qubits) and not other.is_brief
    return part.entry == other.entry


def _in_replica(components: Components, replica: DeviceFit) -> tuple[Floats, Floats]:
    """(The margin, the size) that each of the `components` has there."""
    theirs = components_of(replica, None)
    their_margins = margins_of(theirs)
    their_margins[theirs.of_kind(NoiseKind.EPISODE)] = 1 / _EPISODE_SURVIVAL
    margins, sizes = np.zeros((2, len(components.listed)))
    for number, part in enumerate(components.listed):
        for other, margin in zip(theirs.listed, their_margins):
            if _is_the_same(part, other):
                margins[number], sizes[number] = margin, other.size
    kept = components.of_kind(*_NOT_REFITTED)
    margins[kept], sizes[kept] = margins_of(components)[kept], components.column("size")[kept]
    return margins, sizes


def _half_samples(random: np.random.Generator) -> Iterator[Floats]:
    """The signs s of one replica after another."""
    while True:
        signs = random.permutation(np.repeat([1.0, -1.0], SUBSAMPLES // 2))
        yield signs
        yield -signs


def _resampled(searched: DeviceFit, signs: Floats) -> Data:
    """A search that took the added noise for a misfit would stop early, and miss the weaker causes."""
    data = searched.model.data
    noise = data.subsamples @ signs
    pulls = searched.pulls + noise / np.sqrt(data.variance)
    return replace(data, value=data.value + noise, added=float(pulls @ pulls - searched.pulls @ searched.pulls))


def replicas_of(
    components: Components, searched: DeviceFit, fitter: Fitter, reject: str | None, random: np.random.Generator
) -> Replicas:
    """`searched` is what `select` found with this fitter and this rule of rejection, before any refit."""
    most = int(np.clip(2 * (_BUDGET // (2 * searched.optimum.jacobian.nnz)), FEWEST_REPLICAS, MOST_REPLICAS))
    is_possible = can_be_repairs(components)
    found = []
    with progress("Repeating the fit on resampled shots") as advance:
        for count, signs in enumerate(_half_samples(random), 1):
            model = copy(searched.model)
            model.data = _resampled(searched, signs)
            replica = select(replace(fitter, model=model, advance=lambda _: None), reject)[0].fit
            found.append((_moves(searched, replica), *_in_replica(components, replica)))
            advance(1)
            moves, margins, sizes = map(np.column_stack, zip(*found))
            replicas = Replicas(moves / np.sqrt(count), margins, sizes, is_possible)
            if count == most or (count >= FEWEST_REPLICAS and count % 2 == 0 and replicas.is_decided):
                break
    return replicas


def stderr_of_repeat(components: Components, replicas: Replicas | None) -> Floats:
    """How far each size would move if the same experiments were run and calibrated again.

    That is by the sampling noise or the scatter of the replicas, whichever is larger, and by any wander within a run.
    """
    variance = components.errors.if_alike**2
    if replicas:
        variance = np.maximum(variance, np.mean((replicas.sizes - components.column("size")[:, None]) ** 2, axis=1))
    return np.asarray(np.sqrt(variance + components.fit.wander(components.slopes) + components.column("wander") ** 2))
