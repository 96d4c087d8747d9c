"""A fitted device as the keys of a noise model, and as a table with error bars."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
from scipy import sparse

from demfit.calibration.fitting import DeviceFit
from demfit.calibration.least_squares import MOSTLY_PRIOR
from demfit.circuits.channels import six_digits
from demfit.noise.chains import ChainParameter, Role
from demfit.noise.parameters import NoiseModel
from demfit.noise.pauli_channels import attenuation_slopes, probabilities_of
from demfit.noise.reading import merge_into, nested
from demfit.support.arrays import Floats
from demfit.support.settings import convert

EPISODE_NAMES = "ABC"
_LARGEST_PROBABILITY = 0.5  # Of a channel in a noise file.
_ALL_PRIOR = 0.999
_CONFUSED = -0.2  # The correlation below which two parameters stand in for each other.
_MOST_CONFUSED = 4


class Status(Enum):
    """How well the shots determine a parameter."""

    MEASURED = "measured"
    NOT_SEPARATE = "not separate"  # Only in combination with others.
    NOT_MEASURED = "not measured"  # It leaves no trace in the shots, and has an assumed value.
    SHARED = "shared"  # One value was fitted for all of its kind, as the data show no difference.
    STANDARD = "standard"  # The data agree with the default of a noise file, so it has that.
    BROKEN = "broken"


@dataclass(frozen=True)
class FittedParameter:
    """One parameter of the noise model.

    Attributes:
        shares: Each Pauli's share in a channel that is not depolarizing.
        confused_with: The names of the parameters that can stand in for it.
    """

    name: str
    value: float
    stderr: float = np.nan
    status: Status = Status.MEASURED
    shares: dict[str, float] | None = None
    confused_with: tuple[str, ...] = ()


def pauli_totals(fit: DeviceFit) -> tuple[list[Floats], sparse.csr_array]:
    """(The Pauli probabilities of each channel, the derivatives of each channel's total by the values)."""
    noise_map = fit.model.noise_map
    channels = [probabilities_of(fit.values[noise_map.terms_of(k)]) for k in range(len(noise_map.parameters))]
    slopes = np.concatenate([np.linalg.inv(attenuation_slopes(channel)).sum(axis=0) for channel in channels])
    shape = (len(channels), fit.model.size)
    return channels, sparse.csr_array((slopes, np.arange(noise_map.num_terms), noise_map.term_bounds), shape)


def _chain_places(fit: DeviceFit) -> dict[ChainParameter, int]:
    """The parameters of the chains that the fit has, with their places among the values."""
    model = fit.model
    places = {p: model.index(p) for p in model.leak_parameters if fit.in_use[model.index(p)]}
    for episode, name in enumerate(EPISODE_NAMES[: fit.parts.episodes]):
        places |= {replace(p, episode=name): model.index(p, episode) for p in model.episode_parameters}
    return places


def _shares(paulis: tuple[str, ...], channel: Floats) -> dict[str, float] | None:
    if np.ptp(channel) <= 1e-9 * channel.max():
        return None
    return {pauli: round(max(float(share), 0.0), 5) for pauli, share in zip(paulis, channel / channel.sum())}


def _values(fit: DeviceFit) -> list[FittedParameter]:
    """The Pauli channels, and then the chains, without errors."""
    noise_map = fit.model.noise_map
    found = []
    for number, parameter in enumerate(noise_map.parameters):
        channel = probabilities_of(fit.values[noise_map.terms_of(number)])
        total = six_digits(float(np.clip(channel.sum(), 0, _LARGEST_PROBABILITY)))
        found.append(FittedParameter(parameter.name, total, shares=_shares(parameter.source.paulis, channel)))
    unknowns_of_value = fit.free.slopes @ fit.free.slopes.sum(axis=0)  # How many values share its unknown.
    for chain_parameter, place in _chain_places(fit).items():
        status = {0: Status.STANDARD, 1: Status.MEASURED}.get(int(unknowns_of_value[place]), Status.SHARED)
        found.append(
            FittedParameter(chain_parameter.name(noise_map.faults.names), six_digits(fit.values[place]), status=status)
        )
    return found


def fitted_parameters(fit: DeviceFit, held_stderr: dict[int, float]) -> list[FittedParameter]:
    """Every parameter with its error. `held_stderr` has the errors of values that were tested and then held."""
    parameters = _values(fit)
    places = _chain_places(fit)
    chain_slopes = sparse.eye_array(fit.model.size, format="csr")[list(places.values())]
    errors = fit.errors(sparse.vstack([pauli_totals(fit)[1], chain_slopes], format="csr"))
    stderr = errors.stderr.copy()
    from_prior = errors.from_prior
    for row, place in enumerate(places.values(), len(parameters) - len(places)):
        if parameters[row].status is Status.STANDARD:
            stderr[row] = held_stderr.get(place, np.nan)
    parameters = [replace(parameter, stderr=float(error)) for parameter, error in zip(parameters, stderr)]

    open_ones = np.flatnonzero(from_prior > MOSTLY_PRIOR)
    directions = errors.prior[open_ones] / stderr[open_ones, None]
    for index, correlations in zip(open_ones.tolist(), directions @ directions.T):
        closest = np.argsort(correlations)[:_MOST_CONFUSED]
        names = tuple(parameters[open_ones[k]].name for k in closest if correlations[k] < _CONFUSED)
        is_hidden = from_prior[index] > _ALL_PRIOR and np.sum(np.abs(correlations) > 0.01) == 1
        status = Status.NOT_MEASURED if is_hidden else Status.NOT_SEPARATE
        parameters[index] = replace(parameters[index], status=status, confused_with=names)

    names_of_qubits = fit.model.noise_map.faults.names
    for leak in fit.model.leak_parameters:
        place = fit.model.index(leak)
        if leak.role is Role.LEAK and place in held_stderr and not fit.in_use[place]:
            parameters.append(FittedParameter(leak.name(names_of_qubits), 0.0, held_stderr[place], Status.STANDARD))
    return parameters


def noise_table(parameters: list[FittedParameter], reject: str) -> dict[str, Any]:
    """The keys of a noise file."""
    table: dict[str, Any] = {} if reject == "none" else {"reject": reject}
    for parameter in parameters:
        if parameter.status is not Status.STANDARD:
            merge_into(table, nested(parameter.name, parameter.value))
    shares = {parameter.name: parameter.shares for parameter in parameters if parameter.shares}
    return table | ({"paulis": shares} if shares else {})


def noise_model_of(fit: DeviceFit) -> NoiseModel:
    """What the fit describes: the device as its kept shots show it."""
    return convert(noise_table(_values(fit), "data" if fit.rejects_data else "none"), NoiseModel, "the calibration")
