"""The parts of a device that a lab can mend, each with a size that the shots can measure, and its peers' size."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from demfit.circuits.faults import waits_before_gates
from demfit.dem import signatures as sig
from demfit.lab.calibration.device_file import EPISODE_NAMES, crosstalk_places, erasure_parameters, pauli_totals
from demfit.lab.calibration.device_fit import DeviceFit, Errors
from demfit.lab.calibration.drift_amplitude import DeviceDrift
from demfit.lab.calibration.unknowns import pauli_members
from demfit.noise import sources
from demfit.noise.chains import Role
from demfit.noise.map import Parameter
from demfit.noise.parameters import NoiseKind
from demfit.support.arrays import Floats, Ints

WHOLE_CHIP = "the whole chip"
_CENTRE_QUBITS = 3
_SHORTEST_EPISODE = 2.0  # Cycles.
_WORDS = {
    NoiseKind.GATE: ("gate {}", "error"),
    NoiseKind.READOUT: ("readout and one-qubit errors of {}", "detected errors per cycle"),
    NoiseKind.IDLE: ("idling and one-qubit gates of {}", "detected errors per cycle"),
    NoiseKind.ENDS: ("reset and final readout of {}", "detected errors per run"),
    NoiseKind.CROSSTALK: ("crosstalk of {}", "errors each time that both are worked"),
    NoiseKind.ERASURE: ("erasure of {}", "erasures per herald"),
    NoiseKind.LEAKAGE: ("leakage of {}", "leaks per cycle"),
    NoiseKind.EPISODE: ("episode {}", "onsets per cycle"),
    NoiseKind.DRIFT: ("drift of {}", "change in the error rates"),
}
"""The title and the unit of each kind."""

Weights = dict[int, float]
"""A linear combination of the values, by their places."""


def title_of(kind: NoiseKind, entry: str) -> str:
    return _WORDS[kind][0].format(entry)


@dataclass(frozen=True)
class Component:
    """One part of the device.

    Attributes:
        entry: The name of its gate, qubit, pair or episode.
        members: The names of the noise parameters that make it up.
        slopes: The derivatives of its size.
        target: The size that it would have if it were like its peers. `target_slopes` are its derivatives.
        usual: The largest size that its peers make likely. That is the target, unless there are two ways to compare.
        stderr: The error of a size that does not come from the fit, and `wander` its change from run to run.
        chain: The number of its chain in a simulation of the device, if it has one.
        is_brief: For an episode, whether it is too short to be a state. It then stands for errors that the model lacks.
    """

    kind: NoiseKind
    entry: str
    qubits: tuple[int, ...]
    members: tuple[str, ...]
    size: float
    slopes: Weights = field(default_factory=dict)
    target: float = 0.0
    target_slopes: Weights = field(default_factory=dict)
    usual: float = 0.0
    stderr: float = 0.0
    wander: float = 0.0
    chain: int = -1
    is_brief: bool = False

    @property
    def title(self) -> str:
        return title_of(self.kind, self.entry)

    @property
    def unit(self) -> str:
        """What its size measures."""
        return _WORDS[self.kind][1]


def _matrix(rows: list[Weights], size: int) -> sparse.csr_array:
    entries = [weight for row in rows for weight in row.values()]
    places = [place for row in rows for place in row]
    bounds = np.cumsum([0, *map(len, rows)])
    return sparse.csr_array((np.array(entries, np.float64), np.array(places, np.int64), bounds), (len(rows), size))


@dataclass(frozen=True)
class Components:
    """All those of one fit. Those of the Pauli noise and of crosstalk come first."""

    fit: DeviceFit
    listed: list[Component]

    def column(self, name: str) -> Floats:
        return np.array([getattr(component, name) for component in self.listed])

    def of_kind(self, *kinds: NoiseKind) -> Ints:
        return np.flatnonzero([component.kind in kinds for component in self.listed])

    @cached_property
    def slopes(self) -> sparse.csr_array:
        """Shape (components, values): the derivatives of the sizes."""
        return _matrix([component.slopes for component in self.listed], self.fit.model.size)

    @cached_property
    def excess_slopes(self) -> sparse.csr_array:
        """Those of each size less its target."""
        return self.slopes - _matrix([component.target_slopes for component in self.listed], self.fit.model.size)

    @cached_property
    def of_value(self) -> Ints:
        """The component of each value, or -1."""
        numbers = np.full(self.fit.model.size, -1)
        for number, component in enumerate(self.listed):
            numbers[list(component.slopes)] = number
        return numbers

    def _errors(self, slopes: sparse.csr_array) -> Errors:
        groups = [rows for kind in NoiseKind if len(rows := self.of_kind(kind))]
        each = [self.fit.errors(slopes[rows]) for rows in groups]
        order = np.argsort(np.concatenate(groups))
        shots, *others = (np.vstack([getattr(own, key) for own in each])[order] for key in Errors.__dataclass_fields__)
        own_stderr = self.column("stderr")
        return Errors(np.hstack([shots, np.diag(own_stderr)[:, own_stderr > 0]]), *others)

    @cached_property
    def errors(self) -> Errors:
        """Those of the sizes."""
        return self._errors(self.slopes)

    @cached_property
    def excess_errors(self) -> Errors:
        """Those of each size less its target."""
        return self._errors(self.excess_slopes)


def _median(values: Floats, slopes: list[Weights]) -> tuple[float, Weights]:
    """The median, and derivatives for its error: those of the mean of the middle half."""
    middle = np.argsort(values)[len(values) // 4 : len(values) - len(values) // 4]
    mean: Weights = defaultdict(float)
    for row in middle.tolist():
        for place, weight in slopes[row].items():
            mean[place] += weight / len(middle)
    return float(np.median(values)), dict(mean)


def _beside_peers(peers: list[Component], operations: Floats | None = None) -> list[Component]:
    """The target is the median size for each operation, times the component's own number of operations."""
    if not peers:
        return []
    counts = np.ones(len(peers)) if operations is None else operations
    slopes = [{place: slope / count for place, slope in one.slopes.items()} for one, count in zip(peers, counts)]
    median, mean = _median(np.array([one.size for one in peers]) / counts, slopes)
    return [
        replace(one, target=count * median, usual=count * median, target_slopes={k: count * w for k, w in mean.items()})
        for one, count in zip(peers, counts.tolist())
    ]


def kind_of(parameter: Parameter, auxiliary: bool) -> NoiseKind:
    if parameter.source is sources.GATE2:
        return NoiseKind.GATE
    if auxiliary or parameter.source is sources.PRODUCT_MISREAD:
        return NoiseKind.READOUT
    return NoiseKind.IDLE if parameter.source in (sources.GATE1, *sources.IDLING) else NoiseKind.ENDS


def _gates(fit: DeviceFit) -> list[Component]:
    channels, slopes = pauli_totals(fit, fit.values)
    gates = []
    for number, parameter in enumerate(fit.model.noise_map.parameters):
        if parameter.source is sources.GATE2:
            terms = fit.model.noise_map.terms_of(number)
            own = dict(enumerate(slopes.data[terms].tolist(), int(terms.start)))
            size = float(channels[number].sum())
            gates.append(Component(NoiseKind.GATE, parameter.entry, parameter.qubits, (parameter.name,), size, own))
    return _beside_peers(gates)


def _typical_terms(fit: DeviceFit) -> dict[int, tuple[float, Weights]]:
    """For each one-qubit term: the median of its family, and that median's derivatives."""
    families = defaultdict(list)
    for places, family in pauli_members(fit.model):
        families[family].append(places)
    typical: dict[int, tuple[float, Weights]] = {}
    for members in families.values():
        median = _median(fit.values[[places[0] for places in members]], [{places[0]: 1.0} for places in members])
        typical |= {place: median for places in members for place in places}
    return typical


def _extra_waits(fit: DeviceFit, typical: dict[int, tuple[float, Weights]]) -> Floats:
    """For each auxiliary qubit, the errors a cycle that it has for waiting longer than most after its reset or readout.

    The fit counts such a wait with the reset. Two of an idle qubit's three Paulis are seen.
    """
    model = fit.model
    idling = [k for k, parameter in enumerate(model.noise_map.parameters) if parameter.source is sources.IDLE_2Q]
    errors = [sum(typical[term][0] for term in range(*model.noise_map.term_bounds[k : k + 2])) / 3 for k in idling]
    waits, cycles = np.zeros((2, len(model.names)))
    for experiment in model.experiments:
        counts = waits_before_gates(experiment.faults.active)
        waits[list(counts)] += list(counts.values())
        cycles[experiment.faults.used] += experiment.rounds
    waits /= np.maximum(cycles, 1)
    if not (errors and model.auxiliary.any()):
        return np.zeros(len(waits))
    return np.asarray(np.median(errors) * np.maximum(waits - np.median(waits[model.auxiliary]), 0))


def _qubits(fit: DeviceFit) -> Iterator[Component]:
    """A qubit's target has its own operations, each with the median error of such operations on the chip."""
    model = fit.model
    members: dict[tuple[NoiseKind, str, tuple[int, ...]], list[int]] = defaultdict(list)
    for number, parameter in enumerate(model.noise_map.parameters):
        kind = kind_of(parameter, bool(model.auxiliary[parameter.qubits[0]]))
        members[kind, parameter.entry, parameter.qubits].append(number)
    # An error of attenuation a happens a / 2 times on average.
    detected = np.sum([incidence.sum(axis=0) for incidence in model.incidences], axis=0) / 2
    typical = _typical_terms(fit)
    extra_waits = _extra_waits(fit, typical)
    for (kind, entry, qubits), numbers in members.items():
        if kind is NoiseKind.GATE:
            continue
        runs = [experiment.rounds for experiment in model.experiments if qubits[0] in experiment.faults.used]
        terms = np.concatenate([np.arange(*model.noise_map.term_bounds[k : k + 2]) for k in numbers])
        counts = detected[terms] / (len(runs) if kind is NoiseKind.ENDS else sum(runs))
        target = float(extra_waits[qubits[0]]) if kind is NoiseKind.READOUT else 0.0
        target_slopes: Weights = defaultdict(float)
        for term, count in zip(terms.tolist(), counts.tolist()):
            median, mean = typical[term]
            target += count * median
            for place, weight in mean.items():
                target_slopes[place] += count * weight
        names = tuple(model.noise_map.parameters[k].name for k in numbers)
        slopes = dict(zip(terms.tolist(), counts.tolist()))
        size = float(counts @ fit.values[terms])
        yield Component(kind, entry, qubits, names, size, slopes, target, target_slopes, target)


def _crosstalk(fit: DeviceFit) -> Iterator[Component]:
    model = fit.model
    by_pair = defaultdict(list)
    for place in crosstalk_places(fit):
        by_pair[model.crosstalk[place - model.first_crosstalk].qubits].append(place)
    for qubits, places in by_pair.items():
        terms = [model.crosstalk[place - model.first_crosstalk] for place in places]
        p = sig.probability(fit.values[places])
        names = tuple(term.name(model.names) for term in terms)
        slopes = dict(zip(places, (0.5 - p).tolist()))
        yield Component(NoiseKind.CROSSTALK, terms[0].entry(model.names), qubits, names, float(p.sum()), slopes)


def _leaks(fit: DeviceFit, *, auxiliary: bool) -> list[Component]:
    """Qubits may leak with time, or at their gates. The fit says which, but may miss it, so either way is usual."""
    model = fit.model
    places = model.places(Role.LEAK, auxiliary=auxiliary)
    if not fit.is_fitted(places):
        return []
    leaks = []
    for place in places.tolist():
        rate = model.leak_parameters[place - model.num_linear]
        named = model.names[rate.qubits[0]], rate.qubits, (rate.name(model.names),)
        leaks.append(Component(NoiseKind.LEAKAGE, *named, float(fit.values[place]), {place: 1.0}, chain=rate.qubits[0]))
    at_gates = float(fit.values[model.places(Role.LEAK_AT_GATES, auxiliary=auxiliary)].mean())
    ways = [_beside_peers(leaks, model.chances_to_leak(share, auxiliary=auxiliary)) for share in (at_gates, 0.0, 1.0)]
    return [replace(leak, usual=max(by_time.usual, by_gate.usual)) for leak, by_time, by_gate in zip(*ways)]


def centre_of_episode(fit: DeviceFit, episode: int) -> tuple[int, ...]:
    """The qubits that an episode upsets most."""
    strength = {p.qubits[0]: fit.values[fit.model.index(p, episode)] for p in fit.model.episode_parameters if p.qubits}
    return tuple(sorted(strength, key=strength.__getitem__, reverse=True)[:_CENTRE_QUBITS])


def _episodes(fit: DeviceFit) -> Iterator[Component]:
    names = fit.model.names
    for chain, (episode, name) in enumerate(zip(fit.parts.episodes, EPISODE_NAMES), len(names)):
        centre = centre_of_episode(fit, episode)
        entry = f"{name} around {', '.join(names[qubit] for qubit in centre)}"
        [onset] = fit.model.episode_places(Role.EPISODE_ONSET, episode).tolist()
        members = (f"episodes.{name}.onset",)
        [recovery] = fit.values[fit.model.episode_places(Role.EPISODE_RECOVERY, episode)].tolist()
        size, is_brief = float(fit.values[onset]), recovery > 1 / _SHORTEST_EPISODE
        yield Component(NoiseKind.EPISODE, entry, centre, members, size, {onset: 1.0}, chain=chain, is_brief=is_brief)


def components_of(fit: DeviceFit, drift: DeviceDrift | None) -> Components:
    listed = [*_gates(fit), *_qubits(fit), *_crosstalk(fit)]
    listed += [*_leaks(fit, auxiliary=False), *_leaks(fit, auxiliary=True), *_episodes(fit)]
    erasures = [
        Component(NoiseKind.ERASURE, fit.model.names[qubit], (qubit,), (one.name,), one.value, stderr=one.stderr)
        for qubit, one in erasure_parameters(fit).items()
    ]
    listed += _beside_peers(erasures)
    if drift:
        entry = drift.strongest.place if drift.strongest.is_local else WHOLE_CHIP
        named = NoiseKind.DRIFT, entry, (), ("drift_amplitude",)
        listed.append(Component(*named, drift.amplitude, stderr=drift.stderr, wander=drift.wander))
    return Components(fit, listed)
