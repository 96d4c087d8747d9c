"""The causes that a fit lacks, each with what it would do to the observations."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import astuple, dataclass, field, replace
from enum import Enum, auto
from itertools import combinations

import numpy as np
from scipy import sparse, special

from demfit.circuits.faults import Place, physical_paulis
from demfit.lab.calibration.causes import Cause, Effect, leaks, places_with
from demfit.lab.calibration.device_fit import DeviceFit
from demfit.lab.calibration.device_model import MOST_EPISODES, DeviceModel, Parts
from demfit.lab.calibration.unknowns import pauli_members
from demfit.moments.counting import SUBSAMPLES
from demfit.noise import sources
from demfit.noise.chain_moments import REJECTED
from demfit.noise.chains import STANDARD_STRENGTHS, TIMING, Role
from demfit.support.arrays import Floats, Ints

FALSE_ALARM = 0.001
"""The chance to add any candidate of one `Trial` to a model that needs none."""

OUTLIER_SIGMAS = 2.5
"""An outlier only widens a prior, and is never reported by itself. So a false one costs less than a missed one."""

_WEAK = 0.3  # At 1/2, one fault hides all others of its chain, so the slope there says nothing of a weaker leak.
_RANDOMIZING = [role for role, strength in STANDARD_STRENGTHS.items() if strength]


class Trial(Enum):
    """Candidates that share one chance of a false alarm."""

    CHAINS = auto()  # Leaks, episodes, and how they act.
    CHAIN_OF_ONE = auto()  # The same, where one qubit shows them.
    DETAIL = auto()  # One Pauli of a gate, or one leak's strength.
    OUTLIER = auto()
    ALL_PAIRS = auto()  # ZZ on all diagonal pairs, or at all gates.
    ZZ = auto()  # The usual fault of a gate, or of qubits without one. There are few, so it wins a tie.
    CROSSTALK = auto()
    STRAY = auto()


@dataclass(frozen=True)
class Candidate:
    """Some causes that would be added together. They move the values at `places`, all by the same amount.

    Attributes:
        sign: 1 if the values can only rise, -1 if they can only fall, and else 0.
        settings: Values that are set before that, by place.
    """

    trial: Trial
    causes: tuple[Cause, ...]
    places: tuple[int, ...] = ()
    sign: int = 1
    settings: tuple[tuple[int, float], ...] = ()

    @property
    def is_structural(self) -> bool:
        """Whether it changes the model so much that the others must be tested again."""
        return self.trial in (Trial.CHAINS, Trial.CHAIN_OF_ONE)


def directions_of(candidates: list[Candidate], size: int) -> sparse.csr_array:
    """Shape (values, candidates), with a 1 at the places of each."""
    rows = [place for candidate in candidates for place in candidate.places]
    bounds = np.cumsum([0, *(len(candidate.places) for candidate in candidates)])
    return sparse.csr_array(sparse.csc_array((np.ones(len(rows)), rows, bounds), (size, len(candidates))))


def thresholds_of(candidates: list[Candidate]) -> Floats:
    """The standard errors that each must reach, by Bonferroni's rule and Student's t for the subsamples."""
    tests = Counter(candidate.trial for candidate in candidates)
    limits = {trial: -special.stdtrit(SUBSAMPLES - 1, FALSE_ALARM / count) for trial, count in tests.items()}
    limits[Trial.OUTLIER] = OUTLIER_SIGMAS
    return np.array([limits[candidate.trial] for candidate in candidates])


def _single(trial: Trial, effect: Effect, places: tuple[int, ...], sign: int) -> Candidate:
    return Candidate(trial, (Cause(effect, places),), places, sign)


def _sign(fit: DeviceFit, place: int) -> int:
    unknown = fit.unknowns.of_value[place]
    x, prior = fit.optimum.x[unknown], fit.optimum.prior
    return int(x <= prior.low[unknown]) - int(x >= prior.high[unknown])


def _shared(fit: DeviceFit, role: Role, *, auxiliary: bool) -> Cause:
    return Cause(Effect.SHARED, tuple(fit.model.places(role, auxiliary=auxiliary).tolist()))


def _at(places: Ints | tuple[int, ...], value: float) -> tuple[tuple[int, float], ...]:
    return tuple((int(place), value) for place in places)


def _zz_of_all_gates(model: DeviceModel) -> set[tuple[int, ...]]:
    """The places of ZZ in every gate: as it is named for a CZ, and as it acts on the qubits. For a CX these differ."""
    operation_of = {
        gate.qubits: experiment.faults.ops[gate.operation]
        for experiment in model.experiments
        for gate in experiment.faults.locations(Place.GATE2)
    }
    named, physical = [], []
    for number, parameter in enumerate(model.noise_map.parameters):
        if parameter.source is sources.GATE2 and parameter.qubits in operation_of:
            meanings = physical_paulis(operation_of[parameter.qubits], parameter.qubits)
            pauli = "".join(name for meaning in meanings for name, acts in meaning.items() if acts == "Z")
            first = int(model.noise_map.term_bounds[number])
            named.append(first + sources.GATE2.paulis.index("ZZ"))
            physical.append(first + sources.GATE2.paulis.index(pauli))
    return {tuple(places) for places in (named, physical) if len(places) > 1}


def _pauli_candidates(fit: DeviceFit) -> Iterator[Candidate]:
    model = fit.model
    own = places_with(Effect.OWN, fit.causes)
    for places, family in pauli_members(model):
        tied = tuple(place for place in places if place not in own)
        if tied:
            yield Candidate(Trial.OUTLIER, (Cause(Effect.OUTLIER, places),), tied, _sign(fit, tied[0]))
        if family == (sources.GATE2, False, False) and len(tied) > 1:
            for place in tied:
                trial = Trial.ZZ if sources.GATE2.paulis[place - places[0]] == "ZZ" else Trial.DETAIL
                yield _single(trial, Effect.OWN, (place,), _sign(fit, place))
    if not places_with(Effect.GATE_ZZ, fit.causes):
        yield from (_single(Trial.ALL_PAIRS, Effect.GATE_ZZ, places, 1) for places in sorted(_zz_of_all_gates(model)))
    coupled = {frozenset(parameter.qubits) for parameter in model.noise_map.parameters}
    joint = np.unique(np.concatenate([one.crosstalk.term[one.crosstalk.is_joint] for one in model.experiments]))
    for term in joint.tolist():
        qubits, mode = astuple(model.crosstalk[term])
        trial = Trial.ZZ if mode == "ZZ" and frozenset(qubits) not in coupled else Trial.CROSSTALK
        trial = trial if qubits else Trial.ALL_PAIRS
        yield _single(trial, Effect.CROSSTALK, (model.first_crosstalk + term,), 1)
    yield from (_single(Trial.STRAY, Effect.STRAY, (place,), 1) for place in range(model.first_stray, model.num_linear))


def _details_of_leaks(fit: DeviceFit, *, auxiliary: bool) -> Iterator[Candidate]:
    """For a kind of qubit that leaks."""
    for role in (Role.LEAK, Role.SEEP):
        for place in fit.model.places(role, auxiliary=auxiliary).tolist():
            yield _single(Trial.OUTLIER, Effect.OUTLIER, (place,), _sign(fit, place))
    for role in (
        *STANDARD_STRENGTHS,
        *TIMING,
        Role.START,
        *([Role.REMOVAL] if auxiliary and fit.model.resets_auxiliary else []),
    ):
        shared = _shared(fit, role, auxiliary=auxiliary)
        if shared in fit.causes:
            own = () if role in TIMING else shared.places
            yield from (_single(Trial.DETAIL, Effect.OWN, (place,), _sign(fit, place)) for place in own)
        elif shared.places and role not in _RANDOMIZING:
            yield Candidate(Trial.CHAINS, (shared,), shared.places)


def _new_leaks(fit: DeviceFit, *, auxiliary: bool) -> Iterator[tuple[list[Candidate], Parts]]:
    """On all qubits of a kind, or on one. Leaks may dephase or depolarize their partners, and end at a reset or not.

    Those that a reset ends matter only while the gates run, so they are tried as beginning there.
    """
    rates = tuple(fit.model.places(Role.LEAK, auxiliary=auxiliary).tolist())
    ways = {_shared(fit, Role.PARTNER_FLIP, auxiliary=auxiliary): 0.5}
    if auxiliary and fit.model.resets_auxiliary:
        ways[_shared(fit, Role.REMOVAL, auxiliary=True)] = 1.0
    possible = [cause for cause in ways if cause.places]
    for count in range(len(possible) + 1) if rates else ():
        for chosen in combinations(possible, count):
            tried = {cause: ways[cause] for cause in chosen}
            if _shared(fit, Role.REMOVAL, auxiliary=auxiliary) in chosen:
                tried[_shared(fit, Role.LEAK_AT_GATES, auxiliary=auxiliary)] = 1.0
                tried[_shared(fit, Role.READOUT_FLIP, auxiliary=auxiliary)] = 0.0  # The reset undoes it.
            causes = (leaks(auxiliary=auxiliary), *tried)
            settings = tuple(setting for cause, value in tried.items() for setting in _at(cause.places, value))
            each = [
                Candidate(Trial.CHAIN_OF_ONE, (*causes, Cause(Effect.OUTLIER, (k,))), (k,), 1, settings) for k in rates
            ]
            yield [Candidate(Trial.CHAINS, causes, rates, 1, settings), *each], Parts(not auxiliary, auxiliary)


def _new_episodes(fit: DeviceFit) -> Iterator[tuple[list[Candidate], Parts]]:
    """Over the whole chip, or worst on one qubit."""
    for episode in sorted(set(range(MOST_EPISODES)) - set(fit.parts.episodes)):
        causes = (Cause(Effect.EPISODE, number=episode),)
        strengths = tuple(fit.model.episode_places(Role.EPISODE_STRENGTH, episode).tolist())
        if strengths:
            each = [Candidate(Trial.CHAIN_OF_ONE, causes, (place,)) for place in strengths]
            yield [Candidate(Trial.CHAINS, causes, strengths), *each], Parts(episodes=(episode,))


def _switches(fit: DeviceFit, *, may_reject: bool) -> Iterator[tuple[Candidate, Parts]]:
    """Changes that are too large to be told by a slope, each with the chains that it acts on."""
    parts = fit.parts
    if parts.data_leaks and may_reject:
        place = fit.model.rejection
        settings = _at((place,), REJECTED - fit.values[place])
        yield Candidate(Trial.CHAINS, (Cause(Effect.REJECTION),), settings=settings), Parts(data_leaks=True)
    for auxiliary, has_leaks in ((False, parts.data_leaks), (True, parts.auxiliary_leaks)):
        shared = [_shared(fit, role, auxiliary=auxiliary) for role in _RANDOMIZING]
        weak = tuple(cause for cause in shared if cause.places and cause not in fit.causes)
        if has_leaks and weak:
            settings = _at(tuple(place for cause in weak for place in cause.places), _WEAK)
            yield Candidate(Trial.CHAINS, weak, settings=settings), Parts(not auxiliary, auxiliary)


def with_settings(values: Floats, candidate: Candidate) -> Floats:
    values = values.copy()
    for place, value in candidate.settings:
        values[place] = value
    return values


@dataclass(frozen=True)
class CandidateColumns:
    """`columns` has the change of the observations for each, per unit of its move or for the whole of a switch."""

    listed: list[Candidate]
    columns: sparse.csc_array


@dataclass
class CandidateFinder:
    """`reject` is the rule for leakage flags, or None if that is to be found out too.

    The columns of chains that a model lacks don't depend on its values, so they are worked out once.
    """

    reject: str | None
    _known: dict[tuple[Candidate, float], sparse.csr_array] = field(default_factory=dict)

    def _of_new_chains(self, fit: DeviceFit, group: list[Candidate], parts: Parts) -> sparse.csr_array:
        model = fit.model
        key = group[0], fit.values[model.rejection]
        if key not in self._known:
            values = with_settings(fit.values, group[0])
            self._known[key] = model.jacobian(values, parts, directions_of(group, model.size))
        return self._known[key]

    def of(self, fit: DeviceFit) -> CandidateColumns:
        model = fit.model
        listed = list(_pauli_candidates(fit))
        new_chains = list(_new_episodes(fit))
        for auxiliary in (False, True):
            if leaks(auxiliary=auxiliary) in fit.causes:
                listed += _details_of_leaks(fit, auxiliary=auxiliary)
            elif not auxiliary or self.reject not in ("auxiliary", "both"):  # Rejected leaks of theirs leave no trace.
                new_chains += _new_leaks(fit, auxiliary=auxiliary)
        listed = [candidate for candidate in listed if candidate.causes[0] not in fit.causes]
        columns = [model.jacobian(fit.values, replace(fit.parts, episodes=()), directions_of(listed, model.size))]

        for group, parts in new_chains:
            columns.append(self._of_new_chains(fit, group, parts))
            listed += group
        for switch, parts in _switches(fit, may_reject=self.reject is None):
            change = model.of_chains(with_settings(fit.values, switch), parts) - model.of_chains(fit.values, parts)
            columns.append(sparse.csr_array(change[:, None]))
            listed.append(switch)
        weighted = fit.optimum.problem.weighted(sparse.hstack(columns, format="csr"))
        return CandidateColumns(listed, sparse.csc_array(weighted))
