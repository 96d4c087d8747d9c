"""A calibration from start to end."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from demfit.calibration import wording
from demfit.calibration.anchoring import isolated_events
from demfit.calibration.changes import Earlier, changes_since
from demfit.calibration.chip import on_one_chip
from demfit.calibration.components import components_of
from demfit.calibration.counted import count_experiments
from demfit.calibration.device_file import FittedParameter, fitted_parameters, noise_table
from demfit.calibration.device_fit import DeviceFit
from demfit.calibration.device_model import DeviceModel
from demfit.calibration.doubts import Doubts
from demfit.calibration.drift import drift_of
from demfit.calibration.findings import findings_of
from demfit.calibration.fitting import Fitter, select
from demfit.calibration.forecast import Run, forecast_of
from demfit.calibration.rejected import auxiliary_leakage
from demfit.calibration.repairs import combination_table, component_table
from demfit.calibration.result import Calibration
from demfit.noise.chains import Role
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
    doubts: Doubts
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


def _parameter_table(parameters: list[FittedParameter]) -> dict[str, list[Any]]:
    return {
        "name": [parameter.name for parameter in parameters],
        "value": [parameter.value for parameter in parameters],
        "stderr": [parameter.stderr for parameter in parameters],
        "status": [parameter.status.value for parameter in parameters],
        "confused_with": [" ".join(parameter.confused_with) for parameter in parameters],
        "upper_limit": [parameter.upper_limit for parameter in parameters],
    }


def _experiment_table(fit: DeviceFit, runs: list[Run]) -> dict[str, list[Any]]:
    variances = [run.experiment.observations.data.variance for run in runs]
    return {
        "name": [run.experiment.name for run in runs],
        "rounds": [run.experiment.rounds for run in runs],
        "shots": [run.experiment.statistics.shots for run in runs],
        "mean_events": [run.experiment.statistics.mean for run in runs],
        "simulated_mean_events": [run.statistics.mean for run in runs],
        "spread": [run.experiment.statistics.spread for run in runs],
        "simulated_spread": [run.statistics.spread for run in runs],
        "simulated_error_rate": [run.error_rate for run in runs],
        "chi_squared": [float(np.mean(own**2 / variance)) for own, variance in zip(fit.residuals, variances)],
    }


class Searched(NamedTuple):
    """The fit of a device, before its forecast. `known_rule` is that of rejection, if it was given."""

    fit: DeviceFit
    doubts: Doubts
    known_rule: str | None


def fit_device(given: list[Experiment], *, reject: str | None, seed: int) -> Searched:
    if seed < 0:
        raise InputError(f"{option('seed')} must not be negative, but is {seed}.")
    known_rule = _rejection(given, reject)
    model = DeviceModel(*count_experiments(on_one_chip(given)))
    with progress("Steps of the fit") as advance:
        fitter = Fitter.of(model, advance)
        linear, candidates = select(fitter, known_rule)
        doubts = Doubts.of(linear, candidates)
        fit = linear.fit
        random = np.random.default_rng([seed, 1])
        for _ in range(0 if fit.is_good else _ANCHORINGS):
            anchored = fitter.fit(fit.causes, fit.values, isolated_events(components_of(fit, drift_of(fit)), random))
            fit = replace(anchored, converged=anchored.converged and linear.fit.converged)
    return Searched(replace(fit, unseen=doubts.unseen_moves, choice=doubts.rival_moves), doubts, known_rule)


def device_table(given: list[Experiment]) -> dict[str, Any]:
    """The keys of a noise file that gives shots like the kept ones. It takes none of the forecast's time."""
    fit, doubts, _ = fit_device(given, reject=None, seed=0)
    drift = drift_of(fit)
    return noise_table(fit, fitted_parameters(fit, doubts.unseen, drift), "data" if fit.rejects_data else "none", drift)


def calibrate_device(
    given: list[Experiment], *, reject: str | None, seed: int, earlier: Earlier | None = None
) -> Calibrated:
    fit, doubts, known_rule = fit_device(given, reject=reject, seed=seed)
    experiments = fit.model.experiments
    rule = known_rule or ("data" if fit.rejects_data else "none")
    drift = drift_of(fit)
    parameters = fitted_parameters(fit, doubts.unseen, drift)
    if rule in ("auxiliary", "both"):
        parameters += auxiliary_leakage(fit, rule)
    components = components_of(fit, drift)
    unseen = {p.name.removeprefix(f"{Role.LEAK.value}."): p.stderr for p in parameters if p.upper_limit >= 0}
    changes = changes_since(earlier, components, unseen) if earlier else None
    with progress("Simulating experiments", len(experiments)) as advance:
        forecast = forecast_of(components, seed, advance)
    experiment_table = _experiment_table(fit, forecast.runs)
    result = Calibration(
        noise=noise_table(fit, parameters, rule, drift),
        parameters=_parameter_table(parameters),
        components=component_table(components, forecast, doubts),
        combinations=combination_table(components),
        experiments=experiment_table,
        error_per_round=forecast.error_per_round,
        findings=tuple(findings_of(components, drift, experiment_table)),
        notes=tuple(wording.notes(fit, doubts, forecast, parameters, rule, is_rule_known=known_rule is not None)),
        converged=fit.converged,
        changes=changes,
    )
    return Calibrated(result, fit, doubts, forecast.runs, rule)
