"""A fitted device as the keys of a noise model, and as a table with error bars."""

from collections import defaultdict
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
from scipy import sparse

from demfit.circuits.channels import six_digits
from demfit.decoding.error_rates import Z95
from demfit.dem import signatures as sig
from demfit.lab.calibration.causes import Effect, places_with
from demfit.lab.calibration.device_fit import MOSTLY_PRIOR, DeviceFit, Errors
from demfit.lab.calibration.drift_amplitude import DeviceDrift
from demfit.lab.calibration.flag_patterns import FLAG_KEYS
from demfit.lab.calibration.model_uncertainty import UnseenLeaks
from demfit.noise.chains import ChainParameter
from demfit.noise.map import attenuation_slopes, probabilities_of
from demfit.noise.parameters import NoiseModel
from demfit.noise.places import places_table
from demfit.noise.reading import merge_into, nested
from demfit.support.arrays import Floats
from demfit.support.reading import convert

EPISODE_NAMES = "ABC"
_LARGEST_PROBABILITY = 0.5  # Of a channel in a noise file.
_RANDOM = 7.0  # The attenuation of a flip whose probability is within 0.001 of 1/2.
_ALL_PRIOR = 0.999
_CONFUSED = -0.2  # The correlation below which two parameters stand in for each other.
_MOST_CONFUSED = 4
_LONGEST_PERIOD = 200  # Shots. With a longer one, a short simulation would not have the device's mean rates.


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
        upper_limit: At 95%, for a rate that is not seen.
    """

    name: str
    value: float
    stderr: float = np.nan
    status: Status = Status.MEASURED
    shares: dict[str, float] | None = None
    confused_with: tuple[str, ...] = ()
    upper_limit: float = np.nan


def random_readouts(fit: DeviceFit) -> set[tuple[int, ...]]:
    return set().union(*(experiment.random_readouts for experiment in fit.model.experiments))


def stand_ins(fit: DeviceFit) -> Floats:
    """The misreads that the simulated device has beyond the fit's values, for what no noise file can describe.

    A broken check reads at random. A stray becomes misreads at its two ends, which give as many detection events.
    """
    model = fit.model
    misreads = dict.fromkeys(random_readouts(fit), _RANDOM)
    for place in places_with(Effect.STRAY, fit.causes):
        stray = model.strays[place - model.first_stray]
        for site in (stray.first, stray.second):
            misreads[site] = misreads.get(site, 0.0) + fit.values[place] / 2
    added = np.zeros(model.size)
    for number, parameter in enumerate(model.noise_map.parameters):
        if parameter.source.paulis == ("misread",):
            added[model.noise_map.terms_of(number)] = misreads.get(parameter.qubits, 0.0)
    return added


def pauli_totals(fit: DeviceFit, values: Floats) -> tuple[list[Floats], sparse.csr_array]:
    """(The Pauli probabilities of each channel, the derivatives of each channel's total by the values)."""
    noise_map = fit.model.noise_map
    channels = [probabilities_of(values[noise_map.terms_of(k)]) for k in range(len(noise_map.parameters))]
    slopes = np.concatenate([np.linalg.inv(attenuation_slopes(channel)).sum(axis=0) for channel in channels])
    shape = (len(channels), fit.model.size)
    return channels, sparse.csr_array((slopes, np.arange(noise_map.num_terms), noise_map.term_bounds), shape)


def chain_places(fit: DeviceFit) -> dict[ChainParameter, int]:
    """The parameters of the chains that the fit has, with their places among the values."""
    model = fit.model
    has_leaks = (fit.parts.data_leaks, fit.parts.auxiliary_leaks)
    places = {p: model.index(p) for p in model.leak_parameters if has_leaks[int(model.auxiliary[p.qubits[0]])]}
    for episode, name in zip(fit.parts.episodes, EPISODE_NAMES):
        places |= {replace(p, episode=name): model.index(p, episode) for p in model.episode_parameters}
    return places


def crosstalk_places(fit: DeviceFit) -> list[int]:
    return sorted(places_with(Effect.CROSSTALK, fit.causes))


def erasure_parameters(fit: DeviceFit) -> dict[int, FittedParameter]:
    """For each qubit with detectors on its heralds: the share of them that fire."""
    counts: dict[int, Floats] = defaultdict(lambda: np.zeros(2))
    for experiment in fit.model.experiments:
        for qubit, rate in experiment.stated.erasure_rates(experiment.statistics.rates).items():
            counts[qubit] += np.array([rate, 1]) * experiment.statistics.shots * len(experiment.stated.heralds[qubit])
    return {
        qubit: FittedParameter(
            f"erasure_by_qubit.{fit.model.names[qubit]}",
            six_digits(fired / tries),
            float(np.sqrt((fired + 1) * (1 - fired / tries)) / tries),
        )
        for qubit, (fired, tries) in sorted(counts.items())
    }


def _shares(paulis: tuple[str, ...], channel: Floats) -> dict[str, float] | None:
    if np.ptp(channel) <= 1e-9 * channel.max():
        return None
    return {pauli: round(max(float(share), 0.0), 5) for pauli, share in zip(paulis, channel / channel.sum())}


def _values(fit: DeviceFit) -> tuple[list[FittedParameter], sparse.csr_array]:
    """(The Pauli channels, the crosstalk and the chains, without errors; their derivatives by the values)."""
    model = fit.model
    channels, channel_slopes = pauli_totals(fit, fit.values + stand_ins(fit))
    found = []
    for parameter, channel in zip(model.noise_map.parameters, channels):
        total = six_digits(float(np.clip(channel.sum(), 0, _LARGEST_PROBABILITY)))
        found.append(FittedParameter(parameter.name, total, shares=_shares(parameter.source.paulis, channel)))

    pairs = np.array(crosstalk_places(fit), np.int64)
    p = sig.probability(fit.values[pairs])
    for place, value in zip(pairs.tolist(), p.tolist()):
        found.append(
            FittedParameter(model.crosstalk[place - model.first_crosstalk].name(model.names), six_digits(value))
        )
    pair_slopes = model.selection(pairs).multiply((0.5 - p)[:, None])

    chains = chain_places(fit)
    unknown = fit.unknowns.of_value
    values_of_unknown = np.append(np.bincount(unknown[unknown >= 0], minlength=len(fit.optimum.x)), 0)
    for parameter_of_chain, place in chains.items():
        status = {0: Status.STANDARD, 1: Status.MEASURED}.get(int(values_of_unknown[unknown[place]]), Status.SHARED)
        found.append(
            FittedParameter(parameter_of_chain.name(model.names), six_digits(fit.values[place]), status=status)
        )
    flag_errors = (
        model.flag_errors.tolist() if model.flags and (fit.parts.data_leaks or fit.parts.auxiliary_leaks) else []
    )
    found += [FittedParameter(key, six_digits(fit.values[place])) for key, place in zip(FLAG_KEYS, flag_errors)]
    chain_slopes = model.selection(np.array([*chains.values(), *flag_errors], np.int64))
    return found, sparse.vstack([channel_slopes, pair_slopes, chain_slopes], format="csr")


def _with_status(parameters: list[FittedParameter], errors: Errors) -> list[FittedParameter]:
    parameters = [
        replace(parameter, stderr=np.nan if parameter.status is Status.STANDARD else float(error))
        for parameter, error in zip(parameters, errors.stderr)
    ]
    from_prior = errors.from_prior
    open_ones = np.flatnonzero(from_prior > MOSTLY_PRIOR)
    directions = errors.prior[open_ones] / errors.stderr[open_ones, None]
    for index, correlations in zip(open_ones.tolist(), directions @ directions.T):
        closest = np.argsort(correlations)[:_MOST_CONFUSED]
        names = tuple(parameters[open_ones[k]].name for k in closest if correlations[k] < _CONFUSED)
        is_hidden = from_prior[index] > _ALL_PRIOR and not names
        status = Status.NOT_MEASURED if is_hidden else Status.NOT_SEPARATE
        parameters[index] = replace(parameters[index], status=status, confused_with=names)
    return parameters


def _with_doubtful_leaks(parameters: list[FittedParameter], fit: DeviceFit) -> list[FittedParameter]:
    """Without flags, leaks show only as lasting correlations. Relaxation has those too, as may an unknown cause."""
    relaxes = any(experiment.relaxation for experiment in fit.model.experiments)
    if fit.model.flags or (fit.is_good and not relaxes):
        return parameters
    of_leaks = {parameter.name(fit.model.names) for parameter in fit.model.leak_parameters}
    rivals = ("relaxation",) if relaxes else ()
    return [
        replace(one, status=Status.NOT_SEPARATE, confused_with=(*rivals, *one.confused_with))
        if one.name in of_leaks and one.status in (Status.MEASURED, Status.NOT_SEPARATE)
        else one
        for one in parameters
    ]


def fitted_parameters(fit: DeviceFit, unseen: list[UnseenLeaks], drift: DeviceDrift | None) -> list[FittedParameter]:
    """Every parameter with its error. That of an unseen leak is such that its 95% interval ends at its upper limit."""
    model = fit.model
    parameters, slopes = _values(fit)
    parameters = _with_doubtful_leaks(_with_status(parameters, fit.errors(slopes)), fit)
    parameters += erasure_parameters(fit).values()
    random = random_readouts(fit)
    for number, parameter in enumerate(model.noise_map.parameters):
        if parameter.source.paulis == ("misread",) and parameter.qubits in random:
            parameters[number] = FittedParameter(parameter.name, 0.5, 0.0, Status.BROKEN)
    if drift:
        parameters.append(FittedParameter("drift_amplitude", six_digits(drift.amplitude), drift.stderr))
    for place in sorted({place for leaks in unseen for place in leaks.each}):
        limit = max(leaks.each.get(place, 0.0) for leaks in unseen)
        name = model.leak_parameters[place - model.num_linear].name(model.names)
        parameters.append(FittedParameter(name, 0.0, limit / Z95, Status.STANDARD, upper_limit=limit))
    return parameters


def _keys(parameters: list[FittedParameter], reject: str) -> dict[str, Any]:
    table: dict[str, Any] = {} if reject == "none" else {"reject": reject}
    for parameter in parameters:
        if parameter.status is not Status.STANDARD:
            merge_into(table, nested(parameter.name, parameter.value))
    shares = {parameter.name: parameter.shares for parameter in parameters if parameter.shares}
    return table | ({"paulis": shares} if shares else {})


def noise_table(
    fit: DeviceFit, parameters: list[FittedParameter], reject: str, drift: DeviceDrift | None
) -> dict[str, Any]:
    """The keys of a noise file. Drift is a step between two levels, again and again."""
    table = _keys(parameters, reject)
    if drift:
        half_period = int(np.clip(2 * drift.strongest.correlation_shots, 1, _LONGEST_PERIOD // 2))
        table |= {"drift": "step", "drift_period": 2 * half_period}
    return table | places_table([experiment.faults for experiment in fit.model.experiments])


def noise_model_of(fit: DeviceFit) -> NoiseModel:
    """What the fit describes: the device as its kept shots show it, at its mean rates."""
    parameters = _values(fit)[0] + list(erasure_parameters(fit).values())
    return convert(_keys(parameters, "data" if fit.rejects_data else "none"), NoiseModel, "the calibration")
