"""What mending each component would gain, and whether the shots show that it needs mending.

A repair brings a component down to its peers, which the chip shows to be within reach, or ends crosstalk or an episode.
The logical error per round is nearly linear in any one component, so it falls by the fraction

    gain = (share / size) * (size - target)

The first factor comes from the simulation and the second from the shots, so their errors are independent.
"""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse

from demfit.dem import signatures as sig
from demfit.lab.calibration.causes import Cause, Effect
from demfit.lab.calibration.components import WHOLE_CHIP, Component, Components, title_of
from demfit.lab.calibration.device_fit import MOSTLY_PRIOR, Errors
from demfit.lab.calibration.forecast import Forecast
from demfit.lab.calibration.model_uncertainty import ModelUncertainty
from demfit.lab.calibration.resampling import Replicas, stderr_of_repeat
from demfit.lab.calibration.significance import sigmas_needed, stand_out
from demfit.noise.chains import Role
from demfit.noise.parameters import NoiseKind
from demfit.support.arrays import Bools, Floats

_INTERCHANGEABLE = -0.7  # The correlation of two sizes below which only their sum is measured.
_COULD_STAND_IN = -0.3  # That below which one may be to blame for the other's excess.
_MOST_ALTERNATIVES = 3
_PAULI_KINDS = (NoiseKind.GATE, NoiseKind.READOUT, NoiseKind.IDLE, NoiseKind.ENDS, NoiseKind.CROSSTALK)
_WITHOUT_LOOK_ALIKES = (NoiseKind.ERASURE, NoiseKind.EPISODE, NoiseKind.DRIFT)
_TO_DECIDE = {
    NoiseKind.GATE: "benchmark the gate {} by itself",
    NoiseKind.READOUT: "read {} many times in a row",
    NoiseKind.IDLE: "measure T1 and T2 of {}",
    NoiseKind.ENDS: "prepare and read {} by itself",
    NoiseKind.CROSSTALK: "benchmark {} one at a time and together",
    NoiseKind.ERASURE: "count the heralds of {}",
    NoiseKind.LEAKAGE: "read {} in three levels after a few cycles",
    NoiseKind.EPISODE: "read the qubits of episode {} in three levels",
}


def _place_of(components: Components, episode: Component, role: Role) -> int:
    fit = components.fit
    number = fit.parts.episodes[episode.chain - len(fit.model.names)]
    return int(fit.model.episode_places(role, number)[0])


def _relative_error_of_count(components: Components, episode: Component) -> float:
    """The relative error of the number of such episodes in a run, start + rounds * onset. It is at most 1."""
    fit = components.fit
    slopes = np.zeros(fit.model.size)
    slopes[_place_of(components, episode, Role.EPISODE_START)] = 1
    slopes[_place_of(components, episode, Role.EPISODE_ONSET)] = np.mean([one.rounds for one in fit.model.experiments])
    [stderr] = fit.errors(sparse.csr_array(slopes[None])).stderr
    if stderr == 0:
        return 0.0
    count = slopes @ fit.values
    return float(stderr / max(count, stderr))


def _gains(components: Components, forecast: Forecast) -> tuple[Floats, Floats]:
    """(The gains, their standard errors)."""
    size, target = components.column("size"), components.column("target")
    per_size = 1 / np.maximum(np.maximum(size, target), 1e-12)
    excess = np.maximum(size - target, 0)
    slope, slope_stderr = np.maximum(forecast.share, 0) * per_size, forecast.share_stderr * per_size
    excess_stderr = components.excess_errors.stderr
    gain = slope * excess
    stderr = np.sqrt((slope * excess_stderr) ** 2 + slope_stderr**2 * (excess**2 + excess_stderr**2))
    for number in components.of_kind(NoiseKind.EPISODE):  # Its share also counts the runs that start in it.
        gain[number] = max(forecast.share[number], 0)
        relative_error = _relative_error_of_count(components, components.listed[number])
        stderr[number] = np.hypot(forecast.share_stderr[number], relative_error * gain[number])
    for number in components.of_kind(NoiseKind.DRIFT):  # Holding the lower level scales all these by 1 - size.
        scaled = components.of_kind(*_PAULI_KINDS)
        power, power_stderr = forecast.share[scaled].sum(), np.linalg.norm(forecast.share_stderr[scaled])
        left = (1 - size[number]) ** power
        gain[number] = 1 - left
        by_size = power * excess_stderr[number] / (1 - size[number])
        stderr[number] = left * np.hypot(by_size, power_stderr * np.log1p(-size[number]))
        if not components.fit.is_good or components.listed[number].entry != WHOLE_CHIP:  # One factor won't do.
            gain[number] = stderr[number] = np.nan
    return gain, stderr


def _part_of(components: Components, cause: Cause) -> tuple[NoiseKind, str]:
    """The kind and name of the component that a cause belongs to, or would if it were chosen."""
    model = components.fit.model
    place = cause.places[0]
    if cause.effect is Effect.CROSSTALK:
        return NoiseKind.CROSSTALK, model.crosstalk[place - model.first_crosstalk].entry(model.names)
    if place >= model.num_linear:
        return NoiseKind.LEAKAGE, model.names[model.leak_parameters[place - model.num_linear].qubits[0]]
    component = components.listed[components.of_value[place]]
    return component.kind, component.entry


def _alternatives(
    components: Components, uncertainty: ModelUncertainty, significant: Bools
) -> list[list[tuple[NoiseKind, str]]]:
    """For each component, the others that could be to blame for its excess, the likeliest first.

    These are the rivals of its causes, and for a significant one the faults that look like it. If its excess is within
    the scatter that the prior allows, they are also the components whose errors make up for its own.
    """
    parts = [(component.kind, component.entry) for component in components.listed]
    found = defaultdict(list)
    for rival in sorted(uncertainty.rivals, key=lambda rival: -rival.probability):
        found[_part_of(components, rival.chosen)].append(_part_of(components, rival.other))
    errors = components.excess_errors
    excess = components.column("size") - components.column("target")
    asked = np.setdiff1d(np.flatnonzero(significant), components.of_kind(*_WITHOUT_LOOK_ALIKES))
    for number, causes in zip(asked.tolist(), uncertainty.look_alikes(excess[asked], components.excess_slopes[asked])):
        found[parts[number]] += [_part_of(components, cause) for cause in causes]
    in_doubt = np.flatnonzero((errors.from_prior > MOSTLY_PRIOR) & (excess < sigmas_needed(components) * errors.stderr))
    directions = errors.prior / np.maximum(errors.stderr, 1e-150)[:, None]
    for number, correlations in zip(in_doubt.tolist(), directions[in_doubt] @ directions.T):
        closest = np.argsort(correlations)[:_MOST_ALTERNATIVES]
        found[parts[number]] += [parts[other] for other in closest if correlations[other] < _COULD_STAND_IN]
    return [[other for other in dict.fromkeys(found[part]) if other != part][:_MOST_ALTERNATIVES] for part in parts]


def _twins(components: Components, errors: Errors) -> dict[int, int]:
    """For each component that the shots can't tell from another of its kind, that other one."""
    open_ones = np.flatnonzero(errors.from_prior > MOSTLY_PRIOR)
    directions = errors.prior[open_ones] / errors.stderr[open_ones, None]
    found = {}
    for index, correlations in zip(open_ones.tolist(), directions @ directions.T):
        other = int(open_ones[np.argmin(correlations)])
        if correlations.min() < _INTERCHANGEABLE and components.listed[other].kind is components.listed[index].kind:
            found[index] = other
    return found


def combination_table(components: Components) -> dict[str, list[Any]]:
    """What can be measured of parameters that are not separate: the total of a qubit, and the sum of two twins."""
    listed = components.listed
    twins = _twins(components, components.errors)
    groups = [[k] for k, component in enumerate(listed) if len(component.members) > 1 and k not in twins]
    groups += sorted({(min(pair), max(pair)): sorted(pair) for pair in twins.items()}.values())
    summing = sparse.csr_array(sig.incidence(sig.from_tuples(groups), len(listed)))
    return {
        "title": [" + ".join(listed[k].title for k in group) for group in groups],
        "value": (summing @ components.column("size")).tolist(),
        "stderr": components.errors.of(summing).stderr.tolist(),
        "unit": [listed[group[0]].unit for group in groups],
        "parameters": [" ".join(name for k in group for name in listed[k].members) for group in groups],
    }


def component_table(
    components: Components, forecast: Forecast, uncertainty: ModelUncertainty, replicas: Replicas | None
) -> dict[str, list[Any]]:
    """A row for each component: the significant ones first, and then by gain, or without one by their excess."""
    listed = components.listed
    size, target = components.column("size"), components.column("target")
    survival = replicas.survival if replicas else np.ones(len(listed))
    significant = replicas.stand_out if replicas else stand_out(components)
    gain, gain_stderr = _gains(components, forecast)
    episodes = components.of_kind(NoiseKind.EPISODE)  # No error bar of theirs knows of the replicas that lack them.
    gain_stderr[episodes] = np.hypot(gain_stderr, gain * np.sqrt(1 - survival))[episodes]
    alternatives = _alternatives(components, uncertainty, significant)
    columns = {
        "kind": [component.kind.value for component in listed],
        "name": [component.entry for component in listed],
        "title": [component.title for component in listed],
        "size": size,
        "stderr": components.errors.stderr,
        "unit": [component.unit for component in listed],
        "target": target,
        "share": forecast.share,
        "share_stderr": forecast.share_stderr,
        "gain": gain,
        "gain_stderr": gain_stderr,
        "confused_with": [" ".join(name for _, name in others) for others in alternatives],
        "parameters": [" ".join(component.members) for component in listed],
        "significant": significant,
        "alternatives": [", or the ".join(title_of(*other) for other in others) for others in alternatives],
        "to_decide": [
            "; ".join(_TO_DECIDE[kind].format(name) for kind, name in [(own.kind, own.entry), *others])
            if others
            else ""
            for own, others in zip(listed, alternatives)
        ],
        "stderr_if_alike": components.errors.if_alike,
        "survival": survival if replicas else np.full(len(listed), np.nan),
        "stderr_of_repeat": stderr_of_repeat(components, replicas),
    }
    order = np.lexsort((target / np.maximum(size, 1e-300), -np.nan_to_num(gain), ~significant))
    return {key: np.asarray(column)[order].tolist() for key, column in columns.items()}
