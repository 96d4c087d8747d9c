"""The unknowns of a model with some causes, and their hierarchical prior.

Rates of one kind form a *family*, such as the errors of the two-qubit gates or the leak rates of the data qubits. The
family's mean is an unknown too, and each member scatters around it:

    member = mean + PEER_SCATTER * mean * (a standard normal number)

So a rate that the shots barely measure is taken to be like its peers, and its error bar says so. The means themselves,
and all that a cause frees, have wide priors, which only settle what the shots leave open.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from demfit.lab.calibration.causes import Causes, Effect, parts_of, places_with
from demfit.lab.calibration.device_model import MOST_EPISODES, DeviceModel
from demfit.lab.calibration.least_squares import Prior
from demfit.noise import sources
from demfit.noise.chains import STANDARD_STRENGTHS, TIMING, Role
from demfit.noise.map import attenuations_of
from demfit.support.arrays import Floats, Ints

PEER_SCATTER = 0.5
"""The benchmarks of the gates of Google's and ETH's chips scatter by 0.3 to 0.7 of their mean."""

# Errors of a superconducting device, over that of its two-qubit gates.
_TYPICAL = {
    sources.GATE2: 1.0,
    sources.GATE1: 0.1,
    sources.READOUT_FLIP: 1.0,
    sources.MISREAD: 1.0,
    sources.PRODUCT_MISREAD: 1.0,
    sources.RESET: 0.3,
    sources.IDLE_1Q: 0.1,
    sources.IDLE_2Q: 0.2,
    sources.IDLE_READOUT: 2.0,
}
_WIDE = 3.0  # The width of a Pauli family's mean over its typical value, and of a gate's own Pauli over its error.
_GATE_ERROR_OVER_ZZ = 5  # For the centre of the wide prior on the attenuation of ZZ at all gates.
_OUTLIER_WIDTH = 20.0  # In units of the peers' scatter.
_LEAST_MEAN = 0.1  # Of the typical value. A family with a lower mean still scatters as if it had this.
_LARGEST_CHANNEL = 0.45  # A noise file takes up to 1/2.
_OWN_WIDTH = 0.15  # Of one leak's strength, around that of its kind.


class _Range(NamedTuple):
    """A wide prior, with bounds."""

    mean: float
    width: float
    low: float
    high: float


_PAIR_ERROR = _Range(0.0, 0.1, 0.0, 2.0)
_FLAG_ERRORS = (_Range(0.0, 0.15, 0.0, 0.5), _Range(0.0, 0.02, 0.0, 0.5))  # Missed, and false.
_STRENGTH = _Range(0.5, 0.3, 0.0, 0.5)
# A chain that recovers within one cycle is a Pauli error by another name, so seepage has an upper bound.
_SEEP = _Range(0.2, 0.25, 1e-4, 0.9)
_OF_ROLE = {
    **dict.fromkeys(STANDARD_STRENGTHS, _STRENGTH),
    **dict.fromkeys(TIMING, _Range(0.5, 0.5, 0.0, 1.0)),
    Role.START: _Range(0.0, 0.1, 0.0, 0.9),
    Role.LEAK: _Range(0.002, 0.05, 0.0, 0.5),
    Role.SEEP: _SEEP,
    Role.REMOVAL: _Range(1.0, 0.5, 0.0, 1.0),
    Role.PARTNER_FLIP: _Range(0.0, 0.3, 0.0, 0.5),
    Role.JUMP: _Range(0.0, 0.5, 0.0, 1.0),
    Role.EPISODE_START: _Range(0.0, 0.3, 0.0, 0.9),
    Role.EPISODE_ONSET: _Range(0.0, 0.05, 0.0, 0.5),
    Role.EPISODE_RECOVERY: _SEEP,
    Role.EPISODE_STRENGTH: _Range(0.0, 0.2, 0.0, 0.5),
}

_TRIAL_SEEPAGE = 0.15
_TRIAL_EPISODE = {Role.EPISODE_START: 0.05, Role.EPISODE_ONSET: 0.01, Role.EPISODE_STRENGTH: 0.02}
_TRIAL_RECOVERIES = (0.15, 0.02, 0.5)


def typical_terms(model: DeviceModel) -> Floats:
    """Each Pauli term's attenuation on a typical device, over the error of its two-qubit gates."""
    parameters = model.noise_map.parameters
    return np.concatenate(
        [np.full(len(p.source.paulis), 2 * _TYPICAL[p.source] / len(p.source.paulis)) for p in parameters]
    )


def default_values(model: DeviceModel) -> Floats:
    """Those of a model that lacks their cause. Seepage and the episodes have the values with which they are tried."""
    values = np.zeros(model.size)
    of_role = STANDARD_STRENGTHS | {Role.SEEP: _TRIAL_SEEPAGE}
    for parameter in model.leak_parameters:
        values[model.index(parameter)] = of_role.get(parameter.role, 0.0)
    for episode in range(MOST_EPISODES):
        for parameter in model.episode_parameters:
            values[model.index(parameter, episode)] = _TRIAL_EPISODE.get(parameter.role, _TRIAL_RECOVERIES[episode])
    return values


class Member(NamedTuple):
    """Values that are one unknown of a family."""

    places: tuple[int, ...]
    family: Hashable


def pauli_members(model: DeviceModel) -> list[Member]:
    """A channel's terms are equal, except that idling has a rate of its own for Z."""
    members = []
    for number, parameter in enumerate(model.noise_map.parameters):
        source = parameter.source
        auxiliary = source is not sources.GATE2 and bool(model.auxiliary[parameter.qubits[0]])
        terms = list(enumerate(source.paulis, model.noise_map.terms_of(number).start))
        for dephasing in (False, True):
            places = tuple(k for k, pauli in terms if (source in sources.IDLING and pauli == "Z") == dephasing)
            members += [Member(places, (source, auxiliary, dephasing))] if places else []
    return members


@dataclass(frozen=True)
class Unknowns:
    """The values are `fixed + slopes @ x`. Row k of the prior belongs to unknown k.

    Attributes:
        of_value: The unknown that each value is, or -1.
        parent: The unknown around which each one's prior lies, or -1. It does so at `factor` times that unknown.
        scatter: That of the peers of each unknown, if it is a member of a family. Else 0.
        start: The first guess for x.
        num_linear: The observations are linear in so many unknowns, which come first.
    """

    of_value: Ints
    fixed: Floats
    parent: Ints
    factor: Floats
    scatter: Floats
    start: Floats
    num_linear: int
    prior: Prior

    @property
    def slopes(self) -> sparse.csr_array:
        free = np.flatnonzero(self.of_value >= 0)
        return sparse.csr_array((np.ones(len(free)), (free, self.of_value[free])), (len(self.fixed), len(self.start)))

    def values(self, x: Floats) -> Floats:
        return np.where(self.of_value >= 0, x[self.of_value], self.fixed)


class _Unknown(NamedTuple):
    """One unknown. Its prior lies around `factor` times its parent, if it has one."""

    start: float
    prior: _Range
    parent: int = -1
    factor: float = 1.0
    scatter: float = 0.0
    among_peers: bool = False


@dataclass
class _Builder:
    """Collects unknowns, which start from the present `values`."""

    values: Floats
    of_value: Ints
    outliers: set[int]
    own: set[int]
    rows: list[_Unknown] = field(default_factory=list)

    def add(self, places: tuple[int, ...], prior: _Range, parent: int = -1) -> int:
        """One unknown for these values, or for those of them that have none of their own. Returns its number."""
        tied = [place for place in places if place not in self.own] or list(places)
        self.of_value[tied] = len(self.rows)
        self.rows.append(_Unknown(float(self.values[tied].sum()) / len(tied), prior, parent))
        return len(self.rows) - 1

    def add_own(self, places: tuple[int, ...], parent: int, width: float, high: float) -> None:
        for place in sorted(self.own.intersection(places)):
            self.add((place,), _Range(0.0, width, 0.0, high), parent)

    def add_family(self, members: list[tuple[int, ...]], prior: _Range, factors: Floats | None = None) -> list[int]:
        """The family's mean, and then its members, whose numbers it returns. Each is like `factors` times the mean."""
        parent = len(self.rows)
        self.rows.append(_Unknown(prior.mean, prior))
        numbers = [self.add(places, prior, parent) for places in members]
        factors = np.ones(len(members)) if factors is None else factors
        is_ordinary = [places[0] not in self.outliers for places in members]
        levels = (np.array([self.rows[number].start for number in numbers]) / factors)[is_ordinary]
        mean = float(levels.mean()) if len(levels) else prior.mean
        self.rows[parent] = _Unknown(mean, prior)
        for number, factor, among_peers in zip(numbers, factors.tolist(), is_ordinary):
            scatter = PEER_SCATTER * factor * max(mean, _LEAST_MEAN * prior.mean)
            own = prior._replace(mean=0.0, width=scatter if among_peers else max(_OUTLIER_WIDTH * scatter, prior.width))
            self.rows[number] = _Unknown(self.rows[number].start, own, parent, factor, scatter, among_peers)
        return numbers

    def unknowns(self, fixed: Floats, num_linear: int) -> Unknowns:
        start, ranges, parent, factor, scatter, among_peers = map(np.array, zip(*self.rows))
        mean, width, low, high = ranges.T
        child = np.flatnonzero(parent >= 0)
        to_parent = sparse.csr_array((factor[child], (child, parent[child])), (len(start),) * 2)
        rows = sparse.csr_array(sparse.diags_array(1 / width) @ (sparse.eye_array(len(start)) - to_parent))
        prior = Prior(rows, mean / width, among_peers, low, high)
        return Unknowns(self.of_value, fixed, parent, factor, scatter, start, num_linear, prior)


def _add_paulis(builder: _Builder, model: DeviceModel, gate_error: float) -> None:
    typical = gate_error * typical_terms(model)
    families: dict[Hashable, list[tuple[int, ...]]] = {}
    for member in pauli_members(model):
        families.setdefault(member.family, []).append(member.places)
    for members in families.values():
        first = members[0][0]
        size = int(
            np.diff(model.noise_map.term_bounds)[np.searchsorted(model.noise_map.term_bounds, first, "right") - 1]
        )
        high = float(attenuations_of(np.full(size, _LARGEST_CHANNEL / size))[0])
        numbers = builder.add_family(members, _Range(typical[first], _WIDE * typical[first], 0.0, high))
        for places, number in zip(members, numbers):
            width = _WIDE * len(places) * max(builder.rows[number].start, typical[first])
            builder.add_own(places, number, width, _WIDE * high)


def unknowns_of(model: DeviceModel, causes: Causes, values: Floats, gate_error: float) -> Unknowns:
    """They start from `values`, which also set the scatter of each family. `gate_error` sets the scale of all."""
    outliers, own = (places_with(effect, causes) for effect in (Effect.OUTLIER, Effect.OWN))
    builder = _Builder(values, np.full(model.size, -1), outliers, own)
    _add_paulis(builder, model, gate_error)
    for places in sorted(cause.places for cause in causes if cause.effect is Effect.GATE_ZZ):
        if tied := [place for place in places if place not in own]:
            builder.add_family(
                [(place,) for place in tied],
                _Range(gate_error / _GATE_ERROR_OVER_ZZ, _WIDE * gate_error, 0.0, _LARGEST_CHANNEL),
            )
    for place in sorted(places_with(Effect.CROSSTALK, causes) | places_with(Effect.STRAY, causes)):
        builder.add((place,), _PAIR_ERROR)

    num_linear = len(builder.rows)

    parts = parts_of(causes)
    for auxiliary, has_leaks in ((False, parts.data_leaks), (True, parts.auxiliary_leaks)):
        for role in (Role.LEAK, Role.SEEP) if has_leaks else ():
            members: list[tuple[int, ...]] = [(place,) for place in model.places(role, auxiliary=auxiliary).tolist()]
            at_gates = values[model.places(Role.LEAK_AT_GATES, auxiliary=auxiliary)].mean() * (role is Role.LEAK)
            builder.add_family(members, _OF_ROLE[role], model.chances_to_leak(float(at_gates), auxiliary=auxiliary))
    for places in sorted(cause.places for cause in causes if cause.effect is Effect.SHARED):
        prior = _OF_ROLE[model.leak_parameters[places[0] - model.num_linear].role]
        builder.add_own(places, builder.add(places, prior), _OWN_WIDTH, prior.high)
    for episode in parts.episodes:
        for parameter in model.episode_parameters:
            builder.add((model.index(parameter, episode),), _OF_ROLE[parameter.role])
    for place, prior in zip(model.flag_errors.tolist(), _FLAG_ERRORS if model.flags else ()):
        builder.add((place,), prior)

    fixed = default_values(model)
    fixed[model.rejection] = values[model.rejection]
    return builder.unknowns(fixed, num_linear)
