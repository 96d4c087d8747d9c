"""The parts of a device that a lab can mend, each with a size that the shots can measure."""

from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy import sparse

from demfit.calibration.counted import Counted
from demfit.calibration.device_file import EPISODE_NAMES, pauli_totals
from demfit.calibration.fitting import DeviceFit
from demfit.noise import sources
from demfit.noise.chains import Role
from demfit.noise.map import Parameter
from demfit.support.arrays import Floats, Ints


class ComponentKind(Enum):
    """What a component is. The value is its name in tables."""

    GATE = "gate"
    READOUT = "readout"  # All one-qubit errors of an auxiliary qubit, which the shots can't tell apart.
    IDLE = "idle"  # The one-qubit gates and idling of a data qubit.
    ENDS = "preparation"  # The reset and the final readout of a data qubit.
    LEAKAGE = "leakage"
    EPISODE = "episode"


_CENTRE_QUBITS = 3
_WORDS = {
    ComponentKind.GATE: ("gate {}", "error"),
    ComponentKind.READOUT: ("readout and one-qubit errors of {}", "detected errors per cycle"),
    ComponentKind.IDLE: ("idling and one-qubit gates of {}", "detected errors per cycle"),
    ComponentKind.ENDS: ("reset and final readout of {}", "detected errors per run"),
    ComponentKind.LEAKAGE: ("leakage of {}", "leaks per cycle"),
    ComponentKind.EPISODE: ("episode {}", "onsets per cycle"),
}


@dataclass(frozen=True)
class Component:
    """One part of the device.

    Attributes:
        entry: The name of its gate, qubit or episode.
        peers: Components are compared with those that have the same value here.
        members: The names of the noise parameters that make it up.
    """

    kind: ComponentKind
    entry: str
    qubits: tuple[int, ...]
    peers: tuple[ComponentKind, bool]
    members: tuple[str, ...]

    @property
    def title(self) -> str:
        return _WORDS[self.kind][0].format(self.entry)

    @property
    def unit(self) -> str:
        """What its size measures."""
        return _WORDS[self.kind][1]


@dataclass(frozen=True)
class Components:
    """Those of the Pauli noise, and then one for each chain that the fit has.

    Attributes:
        size: Of each, in its `unit`.
        slopes: Shape (components, values): the derivatives of the sizes.
        of_term: The component of each Pauli term.
        chains: The number of each further component's chain, in a simulation of the device.
    """

    listed: list[Component]
    size: Floats
    slopes: sparse.csr_array
    of_term: Ints
    chains: Ints


def _kind_of(parameter: Parameter, auxiliary: bool) -> ComponentKind:
    if parameter.source is sources.GATE2:
        return ComponentKind.GATE
    if auxiliary or parameter.source is sources.PRODUCT_MISREAD:
        return ComponentKind.READOUT
    return ComponentKind.IDLE if parameter.source in (sources.GATE1, *sources.IDLING) else ComponentKind.ENDS


def _detected_faults(fit: DeviceFit, experiments: list[Counted]) -> Floats:
    """For each term, its faults that flip a detector, in all the experiments together."""
    pairs = zip(fit.model.noise_maps, experiments)
    return np.asarray(sum(noise_map.incidence(experiment.signatures).sum(axis=0) for noise_map, experiment in pairs))


def centre_of_episode(fit: DeviceFit, episode: int) -> tuple[int, ...]:
    """The qubits that an episode upsets most."""
    strength = {p.qubits[0]: fit.values[fit.model.index(p, episode)] for p in fit.model.episode_parameters if p.qubits}
    return tuple(sorted(strength, key=strength.__getitem__, reverse=True)[:_CENTRE_QUBITS])


def components_of(fit: DeviceFit, experiments: list[Counted]) -> Components:
    model = fit.model
    noise_map = model.noise_map
    members: dict[tuple[ComponentKind, str, tuple[int, ...]], list[int]] = {}
    for number, parameter in enumerate(noise_map.parameters):
        kind = _kind_of(parameter, bool(model.auxiliary[parameter.qubits[0]]))
        members.setdefault((kind, parameter.entry, parameter.qubits), []).append(number)

    channels, total_slopes = pauli_totals(fit)
    detected = _detected_faults(fit, experiments) / 2  # An error of attenuation a happens a / 2 times on average.
    cycles = sum(experiment.rounds for experiment in experiments)
    listed = []
    slopes = sparse.lil_array((len(members), model.size))
    of_term = np.zeros(noise_map.num_terms, np.int64)
    sizes = []
    for row, ((kind, entry, qubits), numbers) in enumerate(members.items()):
        listed.append(
            Component(kind, entry, qubits, (kind, False), tuple(noise_map.parameters[k].name for k in numbers))
        )
        terms = np.concatenate([np.arange(*noise_map.term_bounds[k : k + 2]) for k in numbers])
        of_term[terms] = row
        if kind is ComponentKind.GATE:
            slopes[row, terms] = total_slopes.data[terms]
            sizes.append(channels[numbers[0]].sum())
        else:
            per_term = detected[terms] / (len(experiments) if kind is ComponentKind.ENDS else cycles)
            slopes[row, terms] = per_term
            sizes.append(per_term @ fit.values[terms])

    names = noise_map.faults.names
    places = []
    chains = []
    for leak in model.leak_parameters:
        if leak.role is Role.LEAK and fit.in_use[model.index(leak)]:
            peers = (ComponentKind.LEAKAGE, bool(model.auxiliary[leak.qubits[0]]))
            listed.append(
                Component(ComponentKind.LEAKAGE, names[leak.qubits[0]], leak.qubits, peers, (leak.name(names),))
            )
            places.append(model.index(leak))
            chains.append(leak.qubits[0])
    onset = next(parameter for parameter in model.episode_parameters if parameter.role is Role.EPISODE_ONSET)
    for episode, name in enumerate(EPISODE_NAMES[: fit.parts.episodes]):
        centre = centre_of_episode(fit, episode)
        entry = f"{name} around {', '.join(names[qubit] for qubit in centre)}"
        listed.append(
            Component(ComponentKind.EPISODE, entry, centre, (ComponentKind.EPISODE, False), (f"episodes.{name}.onset",))
        )
        places.append(model.index(onset, episode))
        chains.append(len(names) + episode)
    all_slopes = sparse.vstack([slopes, sparse.eye_array(model.size, format="csr")[places]], format="csr")
    return Components(listed, np.append(sizes, fit.values[places]), all_slopes, of_term, np.array(chains, np.int64))
