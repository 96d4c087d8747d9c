"""All numbers of a device in one vector, and what they predict for all its experiments."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from demfit.calibration.response import ChainResponse, Prediction, Response
from demfit.noise.chains import ChainParameter, Role
from demfit.noise.map import NoiseMap
from demfit.support.arrays import Bools, Floats, Ints

MOST_EPISODES = 3
"""Each costs as much time as all the leaks together."""


@dataclass(frozen=True)
class Parts:
    """Which chains a model has."""

    data_leaks: bool = False
    auxiliary_leaks: bool = False
    episodes: int = 0


class DeviceModel:
    """The vector of *values* holds, in this order:

    - the attenuation of each Pauli term of the noise map;
    - the parameters of the qubits' leaks;
    - the strength of rejection on the data qubits' leakage flags;
    - the parameters of each episode.
    """

    def __init__(self, noise_maps: list[NoiseMap], responses: list[Response]) -> None:
        self.noise_maps = noise_maps
        self.noise_map = noise_map = noise_maps[0]
        """Any of them gives the parameters and their terms."""
        self._responses = responses
        self._pauli = sparse.csr_array(sparse.vstack([response.pauli for response in responses]))
        everything = dict.fromkeys(parameter for response in responses for parameter in response.chains.parameters)
        used = {qubit for parameter in noise_map.parameters for qubit in parameter.qubits}
        self.leak_parameters = [p for p in everything if not p.episode and p.qubits[0] in used]
        self.episode_parameters = [p for p in everything if p.episode]
        self.auxiliary: Bools = np.any([response.chains.auxiliary for response in responses], axis=0)
        self.rejection = noise_map.num_terms + len(self.leak_parameters)
        self.size = self.episode_values(MOST_EPISODES).start

        index = {p: number for number, p in enumerate(self.leak_parameters, noise_map.num_terms)}
        index |= {p: number for number, p in enumerate(self.episode_parameters, self.rejection + 1)}
        self._index = index
        # A qubit that no circuit uses has a chain without events, whose values don't matter.
        self._columns = [
            np.array([*(index.get(p, self.rejection) for p in response.chains.parameters), self.rejection])
            for response in responses
        ]

    def index(self, parameter: ChainParameter, episode: int = 0) -> int:
        """The place of a chain's parameter among the values."""
        return self._index[parameter] + (episode * len(self.episode_parameters) if parameter.episode else 0)

    def places(self, role: Role | None, *, auxiliary: bool) -> Ints:
        """The places of one parameter, or of all, for the leaks of one kind of qubit."""
        of_kind = [p for p in self.leak_parameters if self.auxiliary[p.qubits[0]] == auxiliary]
        return np.array([self.index(p) for p in of_kind if role in (None, p.role)], np.int64)

    def selection(self, places: Ints) -> sparse.csr_array:
        """The linear combinations that are just these values."""
        return sparse.eye_array(self.size, format="csr")[places]

    def episode_values(self, episode: int) -> slice:
        start = self.rejection + 1 + episode * len(self.episode_parameters)
        return slice(start, start + len(self.episode_parameters))

    def _chains(self, experiment: int, parts: Parts) -> Iterator[tuple[ChainResponse, Ints]]:
        """Each set of chains in an experiment, with the places of its values."""
        response = self._responses[experiment]
        columns = self._columns[experiment]
        if parts.data_leaks:
            yield response.data_leaks, columns
        if parts.auxiliary_leaks:
            yield response.auxiliary_leaks, columns
        for episode in range(parts.episodes):
            yield (
                response.episode,
                columns + np.where(columns > self.rejection, episode, 0) * len(self.episode_parameters),
            )

    def predict(self, values: Floats, parts: Parts, slopes: sparse.csr_array) -> Prediction:
        """The observations of all experiments. `slopes` has the derivatives of the values by the unknowns."""
        terms = slice(self.noise_map.num_terms)
        chain_values = []
        chain_jacobians = []
        for experiment, response in enumerate(self._responses):
            value = np.zeros(response.pauli.shape[0])
            jacobian = sparse.csr_array((len(value), slopes.shape[1]))
            for chains, columns in self._chains(experiment, parts):
                prediction = chains.predict(values[columns])
                value += prediction.value
                jacobian += prediction.jacobian @ slopes[columns]
            chain_values.append(value)
            chain_jacobians.append(jacobian)
        return Prediction(
            self._pauli @ values[terms] + np.concatenate(chain_values),
            sparse.csr_array(self._pauli @ slopes[terms] + sparse.vstack(chain_jacobians)),
        )

    @property
    def beyond_pauli(self) -> Bools:
        """The observations that no Pauli error adds to."""
        return np.asarray(np.diff(self._pauli.indptr) == 0)

    @property
    def beyond_leaks(self) -> Bools:
        """The observations that neither a Pauli error nor any one qubit's leak adds to."""
        reached = [response.data_leaks.reached | response.auxiliary_leaks.reached for response in self._responses]
        return np.asarray(self.beyond_pauli & ~np.concatenate(reached))
