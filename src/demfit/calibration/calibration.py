"""A calibration from start to end."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from demfit.calibration import wording
from demfit.calibration.anchoring import isolated_events
from demfit.calibration.components import Components, components_of
from demfit.calibration.counted import Counted, check_one_device, count_experiment
from demfit.calibration.device_file import FittedParameter, Status, fitted_parameters, noise_table
from demfit.calibration.device_model import DeviceModel
from demfit.calibration.fitting import DeviceFit, Search
from demfit.calibration.forecast import Run, Shares, run_experiments, scored, shares_of
from demfit.calibration.least_squares import Data, Errors
from demfit.calibration.rejected import auxiliary_leakage
from demfit.calibration.repairs import combination_table, component_table
from demfit.calibration.response import Response
from demfit.calibration.result import Calibration
from demfit.evaluation.per_round import error_per_cycle
from demfit.evaluation.scores import Z95, Interval
from demfit.noise import sources
from demfit.noise.map import NoiseMap, parameters_of
from demfit.shots.experiment import REJECTIONS, Experiment
from demfit.support.errors import InputError, check_choice
from demfit.support.options import option
from demfit.support.progress import progress

_ANCHORINGS = 2  # The second leaves the isolated events within their errors.


@dataclass(frozen=True)
class Calibrated:
    """A calibration with what stands behind it."""

    result: Calibration
    fit: DeviceFit
    runs: list[Run]
    reject: str


def _rejection(experiments: list[Experiment], given: str | None) -> str | None:
    """The rule that the caller gives, or else the one that the folders agree on."""
    if given is not None:
        check_choice("rejection", given, REJECTIONS)
        return given
    rules = {experiment.reject: experiment.name for experiment in experiments if experiment.reject is not None}
    if len(rules) > 1:
        listed = " and ".join(f"{rule!r} in {name}" for rule, name in rules.items())
        raise InputError(f"The experiments reject leaked runs by different rules: {listed}. Calibrate them apart.")
    return next(iter(rules), None)


def _device_model(experiments: list[Counted]) -> DeviceModel:
    parameters = parameters_of([experiment.faults for experiment in experiments])
    noise_maps = [NoiseMap(experiment.faults, parameters) for experiment in experiments]
    responses = [Response(m, e.signatures, e.sets, e.observations) for m, e in zip(noise_maps, experiments)]
    return DeviceModel(noise_maps, responses)


def _random_readouts(experiments: list[Counted]) -> set[tuple[int, ...]]:
    """The qubits of the sites on which most detectors fire half the time."""
    found = set()
    for experiment in experiments:
        site = experiment.grid.site
        saturated = experiment.broken & (experiment.statistics.rates > 0)
        found |= {
            experiment.grid.qubits[int(k)] for k in np.flatnonzero(np.bincount(site, saturated) > np.bincount(site) / 2)
        }
    return found


def _with_random_readouts(
    parameters: list[FittedParameter], fit: DeviceFit, random: set[tuple[int, ...]]
) -> list[FittedParameter]:
    misreads = (sources.MISREAD, sources.PRODUCT_MISREAD)
    names = {p.name for p in fit.model.noise_map.parameters if p.source in misreads and p.qubits in random}
    return [FittedParameter(p.name, 0.5, 0.0, Status.BROKEN) if p.name in names else p for p in parameters]


def _error_per_round(runs: list[Run], shares: Shares, components: Components, errors: Errors) -> Interval:
    """Its interval has the simulation's own noise, and that of the components' sizes."""
    rounds = [run.experiment.rounds for run in runs]
    errors_and_shots = [run.errors for run in runs], [run.decoded for run in runs]
    simulated = error_per_cycle(rounds, *errors_and_shots, observables=runs[0].experiment.template.num_observables)
    by_size = shares.value / np.maximum(np.maximum(components.size, errors.stderr), 1e-300)
    from_sizes = simulated.value * np.linalg.norm(by_size @ errors.shots)
    stderr = np.hypot((simulated.high - simulated.low) / (2 * Z95), from_sizes)
    return Interval.around(simulated.value, stderr)


def _parameter_table(parameters: list[FittedParameter]) -> dict[str, list[Any]]:
    return {
        "name": [parameter.name for parameter in parameters],
        "value": [parameter.value for parameter in parameters],
        "stderr": [parameter.stderr for parameter in parameters],
        "status": [parameter.status.value for parameter in parameters],
        "confused_with": [" ".join(parameter.confused_with) for parameter in parameters],
    }


def _experiment_table(fit: DeviceFit, runs: list[Run]) -> dict[str, list[Any]]:
    ends = np.cumsum([len(run.experiment.observations.value) for run in runs])
    return {
        "name": [run.experiment.name for run in runs],
        "rounds": [run.experiment.rounds for run in runs],
        "shots": [run.experiment.statistics.shots for run in runs],
        "mean_events": [run.experiment.statistics.mean for run in runs],
        "simulated_mean_events": [run.statistics.mean for run in runs],
        "spread": [run.experiment.statistics.spread for run in runs],
        "simulated_spread": [run.statistics.spread for run in runs],
        "simulated_error_rate": [run.errors / run.decoded if run.decoded else np.nan for run in runs],
        "chi_squared": [float(np.mean(pulls**2)) for pulls in np.split(fit.pulls, ends[:-1])],
    }


class Searched(NamedTuple):
    """The fit of a device, before its forecast. `known_rule` is that of rejection, if it was given."""

    fit: DeviceFit
    search: Search
    experiments: list[Counted]
    known_rule: str | None


def fit_device(given: list[Experiment], *, reject: str | None, seed: int) -> Searched:
    if seed < 0:
        raise InputError(f"{option('seed')} must not be negative, but is {seed}.")
    known_rule = _rejection(given, reject)
    check_one_device(given)
    with progress("Counting shots") as advance:
        experiments = [count_experiment(experiment, advance) for experiment in given]

    with progress("Steps of the fit") as advance:
        data = Data.joined(
            [Data(e.observations.value, e.observations.variance, e.observations.lanes) for e in experiments]
        )
        search = Search(_device_model(experiments), data, advance)
        fit = search.run(known_rule)
        for anchoring in range(0 if fit.is_good else _ANCHORINGS):
            fit = search.fit(fit.parts, isolated_events(fit, experiments, [seed, 1 + anchoring]))
    return Searched(fit, search, experiments, known_rule)


def calibrate_device(given: list[Experiment], *, reject: str | None, seed: int) -> Calibrated:
    fit, search, experiments, known_rule = fit_device(given, reject=reject, seed=seed)
    rule = known_rule or ("data" if fit.rejects_data else "none")
    random = _random_readouts(experiments)
    parameters = _with_random_readouts(fitted_parameters(fit, search.held_stderr), fit, random)
    if rule in ("auxiliary", "both"):
        parameters += auxiliary_leakage(fit, experiments, rule)
    components = components_of(fit, experiments)
    errors = fit.errors(components.slopes)
    with progress("Simulating experiments", len(experiments)) as advance:
        runs = run_experiments(fit, experiments, components, random, seed, advance)
    shares = shares_of(scored(runs)) if scored(runs) else None
    experiment_table = _experiment_table(fit, runs)
    result = Calibration(
        noise=noise_table(parameters, rule),
        parameters=_parameter_table(parameters),
        components=component_table(components, errors, shares),
        combinations=combination_table(components, errors),
        experiments=experiment_table,
        error_per_round=None if shares is None else _error_per_round(scored(runs), shares, components, errors),
        findings=tuple(wording.findings(fit, experiments, experiment_table)),
        notes=tuple(wording.notes(fit, runs, parameters, rule, is_rule_known=known_rule is not None)),
    )
    return Calibrated(result, fit, runs, rule)
