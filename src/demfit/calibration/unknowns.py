"""Which values are fitted, which are tied together, and what is expected of each.

A fit starts from the simplest device: depolarizing gates, idling with equal X and Y, and one strength of
each kind for all leaks. Ties are *released* where the data demand it.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from demfit.calibration.device_model import MOST_EPISODES, DeviceModel, Parts
from demfit.calibration.least_squares import Errors, Prior
from demfit.noise import sources
from demfit.noise.chain_moments import REJECTED
from demfit.noise.chains import STANDARD_STRENGTHS, Role
from demfit.noise.pauli_channels import attenuations_of
from demfit.support.arrays import Bools, Floats, Ints

# Errors of a superconducting device, over that of its two-qubit gates. They only settle what the shots leave open.
TYPICAL = {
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
_PAULI_WIDTH = 3.0  # Of the prior, over the typical value.
_LARGEST_CHANNEL = 0.45  # A noise file takes up to 1/2.
_RELEASED_BOUND = 3.0  # Over that of a depolarizing channel's terms.
# A learnt prior is at least this wide: over its family's mean, and over the typical value.
_SMALLEST_SPREAD = 0.5
_SMALLEST_WIDTH = 0.05
_SMALLEST_CHAIN_SPREAD = 0.3
_OUTLIER_SIGMAS = 3.0
_NORMAL_OVER_MEDIAN_DEVIATION = 1.4826
_RELEASED_STRENGTH_WIDTH = 0.15


@dataclass(frozen=True)
class _Expected:
    first_guess: float
    mean: float
    width: float
    low: float
    high: float


# At 1/2, one fault hides all others of its chain from the fit, so the first guess is lower.
_STRENGTH = _Expected(0.3, 0.5, 0.3, 0.0, 0.5)
_START = _Expected(0.0, 0.0, 0.1, 0.0, 0.9)
# A chain that recovers within one cycle is a Pauli error by another name, so seepage has an upper bound.
_SEEP = _Expected(0.15, 0.2, 0.25, 1e-4, 0.9)
_OF_ROLE = {
    Role.START: _START,
    Role.LEAK: _Expected(0.002, 0.0, 0.05, 0.0, 0.5),
    Role.SEEP: _SEEP,
    Role.PARTNER_FLIP: _Expected(0.02, 0.0, 0.3, 0.0, 0.5),
    Role.JUMP: _Expected(0.0, 0.0, 0.5, 0.0, 1.0),
    Role.EPISODE_START: _Expected(0.05, 0.0, 0.3, 0.0, 0.9),
    Role.EPISODE_ONSET: _Expected(0.01, 0.0, 0.05, 0.0, 0.5),
    Role.EPISODE_RECOVERY: _SEEP,
    Role.EPISODE_STRENGTH: _Expected(0.02, 0.0, 0.2, 0.0, 0.5),
}


def typical_terms(model: DeviceModel) -> Floats:
    """Each term's attenuation on a typical device, over the error of its two-qubit gates."""
    parameters = model.noise_map.parameters
    return np.concatenate(
        [np.full(len(p.source.paulis), 2 * TYPICAL[p.source] / len(p.source.paulis)) for p in parameters]
    )


class Unknowns:
    """The present values of a device model, with their ties and priors. Arrays have one entry for each value.

    Attributes:
        tie: Values with the same number are one unknown. -1 holds a value fixed.
        group: Values with the same number are released together. -1 is never released.
    """

    def __init__(self, model: DeviceModel, gate_error: float) -> None:
        self.model = model
        self._ties: dict[Hashable, int] = {}
        self._families: dict[Hashable, list[int]] = {}
        self.tie = np.full(model.size, -1)
        self.group = np.full(model.size, -1)
        self.values, self.mean, self.width, self.low, self.high = np.zeros((5, model.size))
        self._shifts = np.zeros((model.size, 0))
        self._expect_paulis(gate_error)
        self._expect_leaks()
        self._expect(model.rejection, _Expected(0.0, REJECTED / 2, REJECTED, 0.0, REJECTED), "rejection")
        for episode in range(MOST_EPISODES):
            for parameter in model.episode_parameters:
                index = model.index(parameter, episode)
                self._expect(index, _OF_ROLE[parameter.role], index)

    def _expect(self, index: int, expected: _Expected, tie: Hashable | None) -> None:
        self.values[index] = expected.first_guess
        self.mean[index] = expected.mean
        self.width[index] = expected.width
        self.low[index] = expected.low
        self.high[index] = expected.high
        self.tie[index] = -1 if tie is None else self._ties.setdefault(tie, len(self._ties))

    def _expect_paulis(self, gate_error: float) -> None:
        noise_map = self.model.noise_map
        typical = gate_error * typical_terms(self.model)
        for number, parameter in enumerate(noise_map.parameters):
            paulis = parameter.source.paulis
            high = float(attenuations_of(np.full(len(paulis), _LARGEST_CHANNEL / len(paulis)))[0])
            first = noise_map.terms_of(number).start
            for index, pauli in enumerate(paulis, first):
                is_dephasing = parameter.source in sources.IDLING and pauli == "Z"
                expected = _Expected(typical[index], typical[index], _PAULI_WIDTH * typical[index], 0.0, high)
                self._expect(index, expected, (parameter, is_dephasing))
                auxiliary = parameter.source is not sources.GATE2 and self.model.auxiliary[parameter.qubits[0]]
                self._families.setdefault((parameter.source, bool(auxiliary), is_dephasing), []).append(index)
            if parameter.source is sources.GATE2:
                self.group[noise_map.terms_of(number)] = first

    def _expect_leaks(self) -> None:
        for parameter in self.model.leak_parameters:
            index = self.model.index(parameter)
            expected = _OF_ROLE.get(parameter.role, _STRENGTH)
            auxiliary = bool(self.model.auxiliary[parameter.qubits[0]])
            if parameter.role in STANDARD_STRENGTHS:
                self._expect(index, expected, (parameter.role, auxiliary))
                self.group[index] = index
            else:
                self._expect(index, expected, index)

    def standard_strengths(self, parts: Parts) -> tuple[Ints, Floats]:
        """(The places of all strengths in use, their values in a standard leak)."""
        used = self.in_use(parts)
        strengths = [
            p for p in self.model.leak_parameters if p.role in STANDARD_STRENGTHS and used[self.model.index(p)]
        ]
        places = np.array([self.model.index(parameter) for parameter in strengths], np.int64)
        return places, np.array([STANDARD_STRENGTHS[parameter.role] for parameter in strengths])

    def learn_priors(self, parts: Parts, errors_of: Callable[[Ints], Errors]) -> None:
        """Expects each Pauli error, leak and seepage to be like its peers on this chip: empirical Bayes."""
        for members in self._families.values():
            values = self.values[members]
            self.mean[members] = values.mean()
            floor = _SMALLEST_WIDTH * self.width[members[0]] / _PAULI_WIDTH
            self.width[members] = max(values.std(), _SMALLEST_SPREAD * values.mean(), floor)
        used = self.in_use(parts)
        for role, auxiliary in product((Role.LEAK, Role.SEEP), (False, True)):
            places = self.model.places(role, auxiliary=auxiliary)
            if used[places].any():
                self._learn_robustly(places, errors_of(places), has_tail=role is Role.LEAK)

    def _learn_robustly(self, places: Ints, errors: Errors, *, has_tail: bool) -> None:
        """One leaky qubit must neither set the scale of the others, nor be pulled towards them.

        With `has_tail`, a value's own prior is at least as wide as makes its distance d from the median
        likeliest: width^2 = d^2 - stderr^2. That spares a leaky qubit that is too poorly measured to be an outlier.
        """
        values = self.values[places]
        median = float(np.median(values))
        deviation = _NORMAL_OVER_MEDIAN_DEVIATION * np.median(np.abs(values - median))
        width = max(deviation, _SMALLEST_CHAIN_SPREAD * max(median, values.mean()))
        ordinary = places[np.abs(values - median) < _OUTLIER_SIGMAS * np.hypot(width, errors.stderr)]
        self.mean[ordinary] = median
        self.width[ordinary] = width
        if has_tail:
            own_variance = (values - median) ** 2 - errors.stderr**2
            self.width[ordinary] = np.sqrt(np.maximum(own_variance, width**2))[np.isin(places, ordinary)]
        # If the median is off, all that lean on it are off together, and their mean is no better than it.
        shift = np.zeros(self.model.size)
        shift[ordinary] = errors.of_mean()
        self._shifts = np.column_stack([self._shifts, shift])

    def in_use(self, parts: Parts) -> Bools:
        """The values that a prediction depends on."""
        used = np.zeros(self.model.size, np.bool_)
        used[: self.model.noise_map.num_terms] = True
        used[self.model.places(None, auxiliary=False)] = parts.data_leaks
        used[self.model.places(None, auxiliary=True)] = parts.auxiliary_leaks
        used[self.model.rejection] = parts.data_leaks
        used[self.model.rejection + 1 : self.model.episode_values(parts.episodes).start] = True
        return used

    def fix(self, index: int, value: float) -> None:
        """Sets a value for good."""
        self.values[index] = value
        self.tie[index] = -1

    def hold(self, places: Ints, values: Floats) -> None:
        """Sets some values until they are released, each by itself."""
        self.values[places] = values
        self.tie[places] = -1
        self.group[places] = places

    def release(self, groups: Ints) -> None:
        """Gives each value of these groups an unknown of its own, expected near the value that they shared."""
        for index in np.flatnonzero(np.isin(self.group, groups)).tolist():
            if index < self.model.noise_map.num_terms:
                self.width[index] = _PAULI_WIDTH * max(self.mean[index], self.values[index], self.width[index] / 2)
                self.high[index] *= _RELEASED_BOUND
                self.mean[index] = self.values[index]
            elif self.tie[index] >= 0:
                self.width[index] = _RELEASED_STRENGTH_WIDTH
                self.mean[index] = self.values[index]
            self.tie[index] = self._ties.setdefault(("released", index), len(self._ties))
            self.group[index] = -1

    def free(self, parts: Parts) -> "Free":
        """The unknowns of a fit with these parts."""
        index = np.flatnonzero(self.in_use(parts) & (self.tie >= 0))
        _, first, unknown = np.unique(self.tie[index], return_index=True, return_inverse=True)
        slopes = sparse.csr_array((np.ones(len(index)), (index, unknown)), (self.model.size, len(first)))
        head = index[first]
        fixed = self.values.copy()
        fixed[index] = 0
        prior = Prior(self.mean[head], self.width[head], self.low[head], self.high[head], self._shifts[head])
        return Free(slopes, fixed, self.values[head], prior)


@dataclass(frozen=True)
class Free:
    """The values are `fixed + slopes @ x`, for the unknowns x. `start` is their present value."""

    slopes: sparse.csr_array
    fixed: Floats
    start: Floats
    prior: Prior

    def values(self, x: Floats) -> Floats:
        return np.asarray(self.fixed + self.slopes @ x)
