"""All numbers of a device in one vector, and what they predict for all its experiments."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from demfit.circuits.faults import Faults, Place
from demfit.dem import signatures as sig
from demfit.lab.calibration import response
from demfit.lab.calibration.counted import Counted
from demfit.lab.calibration.flag_patterns import FLAG_KEYS, FlagPatterns
from demfit.lab.calibration.least_squares import sum_of_products
from demfit.lab.calibration.observations import Data, across_runs, shapes_of
from demfit.lab.calibration.pair_errors import Stray, crosstalk_terms
from demfit.noise.chain_moments import ChainMoments
from demfit.noise.chains import ChainParameter, Chains, Role
from demfit.noise.crosstalk import Pair
from demfit.noise.map import NoiseMap, count_faults, parameters_of
from demfit.support.arrays import Bools, Floats, Ints

MOST_EPISODES = 3
"""Each costs about as much time as the leaks of one kind of qubit."""

_EPISODE = "any"  # All episodes have the same faults, so one chain of this name stands for each in turn.


@dataclass(frozen=True)
class Parts:
    """Which chains a model has. Episodes go by their numbers."""

    data_leaks: bool = False
    auxiliary_leaks: bool = False
    episodes: tuple[int, ...] = ()


class _Group(Enum):
    """Chains that are worked out together."""

    DATA = auto()
    DATA_REJECTED = auto()
    AUXILIARY = auto()
    EPISODE = auto()


class _Merged(NamedTuple):
    """A group of chains in all experiments, with the transform to the observations of each and to the pooled ones."""

    moments: ChainMoments
    to_runs: list[sparse.csr_array]
    to_pooled: sparse.csr_array


def chains_of(faults: Faults) -> Chains:
    return Chains.of(faults, [_EPISODE], removal=True)


def _flag_patterns(experiment: Counted) -> FlagPatterns | None:
    if experiment.source.flags is None:
        return None
    shots = experiment.statistics.shots + sum(burst.stop - burst.start for burst in experiment.bursts)
    faults = experiment.faults
    return FlagPatterns.of(experiment.source, Chains.of(faults, removal=True), faults.circuit.num_measurements, shots)


def _one_of(column: Ints, columns: int) -> sparse.csr_array:
    """A row for each entry, with a 1 in that column."""
    return sparse.csr_array((np.ones(len(column)), column, np.arange(len(column) + 1)), (len(column), columns))


class DeviceModel:
    """The vector of *values* holds, in this order:

    - the attenuation of each Pauli term of the noise map, of each term of crosstalk, and of each stray;
    - the parameters of the qubits' leaks;
    - the strength of rejection on the data qubits' leakage flags;
    - the parameters of each episode;
    - the chances of a missed and of a false leakage flag.

    Attributes:
        data: The observations, pooled over the experiments. Those of any leakage `flags` come last.
        summing: For each experiment, the matrix that adds its observations to those.
        linear: Shape (observations, `num_linear`): what each of the first values adds to them.
        chains: Those of each experiment, with one episode.
        noise_map: That of the first experiment. Any of them gives the parameters and their terms.
    """

    def __init__(self, experiments: list[Counted], pairs: list[Pair]) -> None:
        self.experiments = experiments
        parameters = parameters_of([experiment.faults for experiment in experiments])
        self.noise_maps = [NoiseMap(experiment.faults, parameters) for experiment in experiments]
        self.noise_map = self.noise_maps[0]
        self.names = self.noise_map.faults.names
        self.auxiliary: Bools = np.any([experiment.faults.auxiliary for experiment in experiments], axis=0)

        shots = np.array([experiment.statistics.shots for experiment in experiments])
        self.summing = across_runs([experiment.observations for experiment in experiments], shots)
        each = Data.joined([experiment.observations.data for experiment in experiments])
        pooled = each.summed(sparse.hstack(self.summing, format="csr"))
        self.flags = [found for found in map(_flag_patterns, experiments) if found]
        self.data = Data.joined([pooled, *(flags.data for flags in self.flags)])
        self._rows_of_flags = _one_of(
            np.arange(len(pooled.value), len(self.data.value)), len(self.data.value)
        ).T.tocsr()
        for summing in self.summing:
            summing.resize(len(self.data.value), summing.shape[1])

        self.pairs = pairs
        self.crosstalk = crosstalk_terms(pairs)
        self.incidences = [own.incidence(one.signatures) for own, one in zip(self.noise_maps, experiments)]
        pauli = [response.of_errors(one, one.signatures) @ own for one, own in zip(experiments, self.incidences)]
        self.strays, stray_columns = self._strays(pauli)
        columns = zip(pauli, map(self._crosstalk_columns, experiments), stray_columns)
        self._linear_by_run = [sparse.hstack(own, format="csr") for own in columns]
        self.linear = self._pooled(self._linear_by_run)
        self.first_crosstalk = self.noise_map.num_terms
        self.first_stray = self.first_crosstalk + len(self.crosstalk)
        self.num_linear = self.first_stray + len(self.strays)

        self.chains = [chains_of(experiment.faults) for experiment in experiments]
        self.resets_auxiliary = any(map(self._resets_auxiliary, self.chains))
        everything = dict.fromkeys(parameter for chains in self.chains for parameter in chains.parameters)
        used = {qubit for parameter in parameters for qubit in parameter.qubits}
        self.leak_parameters = [p for p in everything if not p.episode and p.qubits[0] in used]
        self.episode_parameters = [p for p in everything if p.episode]
        self.rejection = self.num_linear + len(self.leak_parameters)
        self.flag_errors = self.episode_values(MOST_EPISODES).start + np.arange(len(FLAG_KEYS))
        self.size = int(self.flag_errors[-1]) + 1
        self._index = {p: number for number, p in enumerate(self.leak_parameters, self.num_linear)}
        self._index |= {p: number for number, p in enumerate(self.episode_parameters, self.rejection + 1)}
        self._merged: dict[_Group, _Merged] = {}

    def _resets_auxiliary(self, chains: Chains) -> bool:
        """Whether an auxiliary qubit is reset again after its first reset."""
        resets = np.bincount(chains.of_event[chains.removal >= 0], minlength=len(self.auxiliary))
        return bool(np.any(resets[self.auxiliary] > 1))

    def _pooled(self, by_run: list[sparse.csr_array]) -> sparse.csr_array:
        return sparse.csr_array(sparse.hstack(self.summing, format="csr") @ sparse.vstack(by_run, format="csr"))

    def _crosstalk_columns(self, experiment: Counted) -> sparse.csr_array:
        errors = experiment.crosstalk
        signature, first = sig.group(errors.effects.detector_keys)
        counts = count_faults(signature, errors.term, (len(first), len(self.crosstalk)))
        return sparse.csr_array(response.of_errors(experiment, errors.effects.detectors[first]) @ counts)

    def _strays(self, pauli: list[sparse.csr_array]) -> tuple[list[Stray], list[sparse.csr_array]]:
        """One for each shape of the observed pairs that no Pauli error flips together, and their columns."""
        pairs = []
        for experiment, own in zip(self.experiments, pauli):
            is_free = experiment.observations.pooling.T @ (np.diff(own.indptr) == 0) > 0
            pairs.append(sig.as_pairs(experiment.sets[is_free & (sig.weights(experiment.sets) == 2)]))
        number, first = sig.group(np.concatenate([shapes_of(p, one.grid) for p, one in zip(pairs, self.experiments)]))
        starts = np.cumsum([0, *map(len, pairs)])
        strays = []
        for index, run in zip(first.tolist(), np.searchsorted(starts, first, "right") - 1):
            grid = self.experiments[run].grid
            early, late = sorted(pairs[run][index - starts[run]], key=grid.round.__getitem__)
            lag = int(grid.round[late] - grid.round[early])
            strays.append(Stray(grid.qubits[grid.site[early]], grid.qubits[grid.site[late]], lag))
        return strays, [
            response.of_errors(experiment, own) @ _one_of(shape, len(first))
            for experiment, own, shape in zip(self.experiments, pairs, np.split(number, starts[1:-1]))
        ]

    def index(self, parameter: ChainParameter, episode: int = 0) -> int:
        """The place of a chain's parameter among the values."""
        return self._index[parameter] + (episode * len(self.episode_parameters) if parameter.episode else 0)

    def places(self, role: Role, *, auxiliary: bool) -> Ints:
        """The places of one parameter, for the leaks of one kind of qubit."""
        of_role = [p for p in self.leak_parameters if p.role is role]
        return np.array([self.index(p) for p in of_role if self.auxiliary[p.qubits[0]] == auxiliary], np.int64)

    @cached_property
    def _gates_per_cycle(self) -> Floats:
        """For each qubit, in the experiments that have it. Measured products count too."""
        gates, cycles = np.zeros((2, len(self.names)))
        for experiment in self.experiments:
            locations = experiment.faults.locations(Place.GATE2) + experiment.faults.locations(Place.PRODUCT_QUBIT)
            gates += np.bincount([qubit for one in locations for qubit in one.qubits], minlength=len(gates))
            cycles[experiment.faults.used] += experiment.rounds
        return np.asarray(np.maximum(gates, 1) / np.maximum(cycles, 1))

    def chances_to_leak(self, at_gates: float, *, auxiliary: bool) -> Floats:
        """The leak rate of each qubit of one kind over their mean, if all are alike and leak so much at their gates."""
        rates = [self.leak_parameters[place - self.num_linear] for place in self.places(Role.LEAK, auxiliary=auxiliary)]
        gates = self._gates_per_cycle[[rate.qubits[0] for rate in rates]]
        return np.asarray(1 - at_gates + at_gates * gates / gates.mean())

    def places_of(self, parts: Parts) -> Ints:
        """Those of all values of these chains."""
        has_leaks = (parts.data_leaks, parts.auxiliary_leaks)
        places = [self.index(p) for p in self.leak_parameters if has_leaks[int(self.auxiliary[p.qubits[0]])]]
        places += [self.index(p, episode) for episode in parts.episodes for p in self.episode_parameters]
        return np.array(places, np.int64)

    def episode_places(self, role: Role, episode: int) -> Ints:
        return np.array([self.index(p, episode) for p in self.episode_parameters if p.role is role], np.int64)

    def episode_values(self, episode: int) -> slice:
        start = self.rejection + 1 + episode * len(self.episode_parameters)
        return slice(start, start + len(self.episode_parameters))

    def selection(self, places: Ints) -> sparse.csr_array:
        """The linear combinations that are just these values."""
        return _one_of(places, self.size)

    def _group(self, group: _Group) -> _Merged:
        if group in self._merged:
            return self._merged[group]
        items = []
        for experiment, chains in zip(self.experiments, self.chains):
            has_events = np.diff(chains.bounds)[:-1] > 0
            which = np.flatnonzero(has_events & (self.auxiliary == (group is _Group.AUXILIARY)))
            which = np.array([len(chains) - 1]) if group is _Group.EPISODE else which
            items.append(
                response.of_chains(experiment, chains, which, "both" if group is _Group.DATA_REJECTED else "none")
            )
        # A qubit that no circuit uses has a chain without events, whose values don't matter.
        places = [
            np.array([*(self._index.get(p, self.rejection) for p in chains.parameters), self.rejection])
            for chains in self.chains
        ]
        moments, number = ChainMoments.merged([own.moments for own in items], places, self.size)
        numbers = np.split(number, np.cumsum([len(own.moments) for own in items])[:-1])
        to_runs = [own.transform @ _one_of(item, len(moments)) for own, item in zip(items, numbers)]
        self._merged[group] = _Merged(moments, to_runs, self._pooled(to_runs))
        return self._merged[group]

    def _groups(self, values: Floats, parts: Parts) -> Iterator[tuple[_Merged, Ints]]:
        """Each group of chains that the model has, with the places of the values that it takes."""
        places = np.arange(self.size)
        if parts.data_leaks:
            yield self._group(_Group.DATA_REJECTED if values[self.rejection] else _Group.DATA), places
        if parts.auxiliary_leaks:
            yield self._group(_Group.AUXILIARY), places
        for episode in parts.episodes:
            own = places.copy()
            own[self.episode_values(0)] = places[self.episode_values(episode)]
            yield self._group(_Group.EPISODE), own

    @cached_property
    def _places_of_flags(self) -> list[Ints]:
        """Those of the values that each of `flags` takes. An unused qubit's don't matter, as in `_group`."""
        own = [[self._index.get(p, self.rejection) for p in flags.chains.parameters] for flags in self.flags]
        return [np.append(places, self.flag_errors) for places in own]

    def _leaking(self, parts: Parts) -> Bools:
        return np.where(self.auxiliary, parts.auxiliary_leaks, parts.data_leaks)

    def _of_flags(self, values: Floats, parts: Parts) -> Floats:
        """What the pooled observations of flags are, and zeros for the others."""
        leaks = self._leaking(parts)
        each = [flags.predict(values[places], leaks) for flags, places in zip(self.flags, self._places_of_flags)]
        return np.asarray(self._rows_of_flags @ np.concatenate([np.zeros(0), *each]))

    def of_chains(self, values: Floats, parts: Parts) -> Floats:
        """What the chains add to the pooled observations."""
        added = [group.to_pooled @ group.moments.logs(values[places]) for group, places in self._groups(values, parts)]
        return np.asarray(np.sum([self._of_flags(values, parts) - self._of_flags(values, Parts()), *added], axis=0))

    def predict(self, values: Floats, parts: Parts) -> Floats:
        """The pooled observations."""
        without_chains = self.linear @ values[: self.num_linear] + self._of_flags(values, Parts())
        return np.asarray(without_chains + self.of_chains(values, parts))

    def jacobian(self, values: Floats, parts: Parts, slopes: sparse.csr_array) -> sparse.csr_array:
        """Their derivatives by some unknowns. `slopes` has those of the values."""
        transforms = [self.linear]
        by_unknown = [slopes[: self.num_linear]]
        for group, places in self._groups(values, parts):
            transforms.append(group.to_pooled)
            by_unknown.append(group.moments.evaluate(values[places]).jacobian @ slopes[places])
        if self.flags:
            each = zip(self.flags, self._places_of_flags)
            own = [flags.jacobian(values[places], self._leaking(parts)) @ slopes[places] for flags, places in each]
            transforms.append(self._rows_of_flags)
            by_unknown.append(sparse.vstack(own, format="csr"))
        return sum_of_products(transforms, by_unknown)

    def residuals(self, values: Floats, parts: Parts) -> list[Floats]:
        """Observed less predicted, for each experiment by itself."""
        logs = [(group, group.moments.logs(values[places])) for group, places in self._groups(values, parts)]
        return [
            experiment.observations.data.value
            - self._linear_by_run[run] @ values[: self.num_linear]
            - sum(group.to_runs[run] @ own for group, own in logs)
            for run, experiment in enumerate(self.experiments)
        ]
