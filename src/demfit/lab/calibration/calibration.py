"""A calibration from start to end."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from demfit.circuits.heralds import with_helpers_as_heralds
from demfit.lab.calibration.changes import Earlier, changes_since
from demfit.lab.calibration.chip import on_one_chip
from demfit.lab.calibration.components import components_of
from demfit.lab.calibration.counted import Counted, count_experiments
from demfit.lab.calibration.device_file import FittedParameter, Status, fitted_parameters, noise_table
from demfit.lab.calibration.device_fit import DeviceFit
from demfit.lab.calibration.device_model import DeviceModel
from demfit.lab.calibration.drift_amplitude import drift_of
from demfit.lab.calibration.findings import findings_of
from demfit.lab.calibration.fitting import Fitter, select
from demfit.lab.calibration.forecast import Forecast, Run, forecast_of
from demfit.lab.calibration.model_uncertainty import ModelUncertainty, UnseenLeaks
from demfit.lab.calibration.outcome_check import OutcomeCheck
from demfit.lab.calibration.refit import isolated_events
from demfit.lab.calibration.rejected import auxiliary_leakage
from demfit.lab.calibration.repairs import combination_table, component_table
from demfit.lab.calibration.resampling import Replicas, replicas_of, stderr_of_repeat
from demfit.lab.calibration.result import (
    Calibration,
    listing,
)
from demfit.lab.calibration.significance import stand_out
from demfit.noise.chains import Role
from demfit.shots.experiment import REJECTIONS, Experiment, Measurements, circuit_of, rounds_of
from demfit.shots.flags import with_checked_flags, with_heralds
from demfit.support.errors import InputError, Note, Severity, check_choice, option
from demfit.support.progress import progress

# --- What a calibration says in words.


def _rejection_notes(parameters: list[FittedParameter], rule: str, is_rule_known: bool) -> Iterator[Note]:
    if rule == "data" and not is_rule_known:
        yield Note(
            "No data qubit's leak lasts to the end, so runs are taken to be rejected on their leakage flags. "
            f"If auxiliary qubits' flags are used too, say {option('reject', 'both')}."
        )
    if rule in ("auxiliary", "both"):
        text = "Runs with a leaked auxiliary qubit were rejected, so the shots don't show those leaks."
        if any(parameter.name == "leak_auxiliary" for parameter in parameters):
            text += " Their mean rate is from the kept fraction, and their seepage is assumed to be the data qubits'."
        yield Note(text)


def _unseen(leaks: UnseenLeaks) -> Note:
    kind = "auxiliary" if leaks.auxiliary else "data"
    which = "that each reset removes" if leaks.removed_by_reset else "that last for several cycles"
    return Note(
        f"The shots show no leaks of the {kind} qubits {which}. The upper limit on their mean rate is "
        f"{100 * leaks.mean:.2g}% a cycle, at 95%."
    )


def _of_experiment(experiment: Counted) -> Iterator[Note]:
    if bursts := experiment.bursts:
        shots = sum(burst.stop - burst.start for burst in bursts)
        starts = listing([f"{burst.start:,}" for burst in bursts])
        yield Note(f"{experiment.name}: {shots:,} shots in bursts are left out, from shot {starts}.")
    if experiment.seam:
        yield Note(
            f"{experiment.name}: it is long, so {experiment.rounds} of its {rounds_of(experiment.whole)} rounds are "
            "fitted: the first and the last ones. The numbers of events are of the first ones."
        )
    if not experiment.faults.span.is_whole:
        yield Note(
            f"{experiment.name}: its circuit has no noise in its first or last round, and neither has the fit. "
            "device.toml gives noise to every round of a circuit."
        )
    firing = np.count_nonzero(experiment.unreached & (experiment.statistics.rates > 0))
    if firing and not experiment.stated.heralds:
        yield Note(
            f"{experiment.name}: {firing} detectors fire though no error of its circuit flips them, and are left out. "
            "If they are heralds, give the circuit with its heralded channels.",
            Severity.WARNING,
        )


def _of_forecast(forecast: Forecast) -> Iterator[Note]:
    if any(run.longest.rounds < rounds_of(run.experiment.whole) for run in forecast.runs):
        yield Note("The logical errors of the long runs are from simulating the same circuit with fewer rounds.")
    if forecast.boost > 1:
        yield Note(
            f"The device has too few logical errors to simulate. So the gains are from one with {forecast.boost:.2g} "
            "times its rates, and their error bars are widened."
        )
    if forecast.error_per_round is None:
        is_decoded = any(run.decoded.shots for run in forecast.runs)
        cause = "too few or too many logical errors" if is_decoded else "no observable that a decoder can predict"
        text = f"The simulated device has {cause}, so repairs are ranked by their excess over their peers alone."
        yield Note(text, Severity.WARNING)


def _of_check(check: OutcomeCheck | None, fit: DeviceFit, forecast: Forecast) -> Iterator[Note]:
    if check and not check.withdraws:
        yield Note(f"{check} The predicted interval is widened to reach them." if check.is_off else str(check))
    elif not check and forecast.error_per_round and not fit.is_good:
        yield Note(
            "The model does not fit, and no logical outcomes have checked its predicted logical error, which may be "
            "off by more than its interval. Add them as obs_flips_actual.",
            Severity.WARNING,
        )


def _of_replicas(replicas: Replicas | None, fit: DeviceFit) -> Iterator[Note]:
    if replicas:
        text = (
            f"The search for causes was repeated on {len(replicas)} random halves of the shots. A repair is "
            "named only if it stands out in their mean."
        )
        yield Note(text if fit.resampled is None else f"{text} The error bars include their scatter.")


def notes(
    fit: DeviceFit,
    uncertainty: ModelUncertainty,
    forecast: Forecast,
    parameters: list[FittedParameter],
    rule: str,
    *,
    is_rule_known: bool,
) -> list[Note]:
    found = [*_rejection_notes(parameters, rule, is_rule_known), *map(_unseen, uncertainty.unseen)]
    found += [note for experiment in fit.model.experiments for note in _of_experiment(experiment)]
    if fit.stalled:
        found.append(
            Note(
                "The search for causes has stalled: the model does not fit, and its last changes gained little. "
                "Other causes may explain the shots as well."
            )
        )
    if fit.model.flags:
        found.append(Note("The leakage flags were fitted with the detection events, and measure the leaks directly."))
    if any(experiment.stated.heralds for experiment in fit.model.experiments):
        found.append(
            Note(
                "Erasures are measured by their heralds. To simulate them, give device.toml the circuit with its "
                "heralded channels and no other noise."
            )
        )
    open_ones = sum(parameter.status in (Status.NOT_SEPARATE, Status.NOT_MEASURED) for parameter in parameters)
    if open_ones:
        found.append(
            Note(
                f"The shots don't determine {open_ones} of {len(parameters)} parameters, which leave too little trace "
                "or flip the same detectors as others. Their values lean on their peers, and their error bars say by "
                "how much. The combinations that can be measured are listed apart."
            )
        )
    return [*found, *_of_forecast(forecast)]


# --- A calibration from start to end.


_REFITS = 2  # The second leaves the isolated events within their errors.
_FEW_TERMS = 5000  # With fewer, the threads of linear algebra only take the cores from those of the chains.


@dataclass(frozen=True)
class Calibrated:
    """A calibration with what stands behind it."""

    result: Calibration
    fit: DeviceFit
    uncertainty: ModelUncertainty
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
        "rounds": [rounds_of(run.experiment.whole) for run in runs],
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
    uncertainty: ModelUncertainty
    known_rule: str | None
    replicas: Replicas | None


def _prepared(experiment: Experiment) -> Experiment:
    """With its heralds in the form that the model has, and without flags that belong to other shots."""
    if (heralded := with_helpers_as_heralds(circuit_of(experiment))) is not None:
        raw = experiment.shots
        shots = replace(raw, circuit=heralded) if isinstance(raw, Measurements) else raw
        experiment = replace(experiment, circuit=heralded, shots=shots)
    return with_checked_flags(with_heralds(experiment))


def _search(model: DeviceModel, known_rule: str | None, seed: int, *, resample: bool) -> Searched:
    with progress("Steps of the fit") as advance:
        fitter = Fitter.of(model, advance)
        linear, candidates = select(fitter, known_rule)
        uncertainty = ModelUncertainty.of(linear, candidates)
        fit = linear.fit
        random = np.random.default_rng([seed, 1])
        for _ in range(0 if fit.is_good else _REFITS):
            refitted = fitter.fit(fit.causes, fit.values, isolated_events(components_of(fit, drift_of(fit)), random))
            fit = replace(refitted, converged=refitted.converged and linear.fit.converged, stalled=linear.fit.stalled)
    fit = replace(fit, unseen=uncertainty.unseen_moves, choice=uncertainty.rival_moves)
    if not resample or (linear.fit.is_good and not stand_out(components_of(fit, drift=None)).any()):
        return Searched(fit, uncertainty, known_rule, None)
    components = components_of(fit, drift_of(fit))
    replicas = replicas_of(components, linear.fit, fitter, known_rule, np.random.default_rng([seed, 2]))
    if not linear.fit.is_good:  # The error bars of a model that fits cover as they are.
        fit = replace(fit, resampled=replicas.moves)
    return Searched(fit, uncertainty, known_rule, replicas)


def fit_device(given: list[Experiment], *, reject: str | None, seed: int, resample: bool = False) -> Searched:
    """With `resample`, the search is repeated on resampled shots if it leaves a misfit or finds a repair."""
    if seed < 0:
        raise InputError(f"{option('seed')} must not be negative, but is {seed}.")
    known_rule = _rejection(given, reject)
    model = DeviceModel(*count_experiments(on_one_chip([_prepared(experiment) for experiment in given])))
    with threadpool_limits(1 if model.noise_map.num_terms < _FEW_TERMS else None, "blas"):
        return _search(model, known_rule, seed, resample=resample)


def device_table(given: list[Experiment]) -> dict[str, Any]:
    """The keys of a noise file that gives shots like the kept ones. It takes none of the forecast's time."""
    fit, uncertainty, *_ = fit_device(given, reject=None, seed=0)
    drift = drift_of(fit)
    return noise_table(
        fit, fitted_parameters(fit, uncertainty.unseen, drift), "data" if fit.rejects_data else "none", drift
    )


def calibrate_device(
    given: list[Experiment], *, reject: str | None, seed: int, earlier: Earlier | None = None
) -> Calibrated:
    fit, uncertainty, known_rule, replicas = fit_device(given, reject=reject, seed=seed, resample=True)
    experiments = fit.model.experiments
    rule = known_rule or ("data" if fit.rejects_data else "none")
    drift = drift_of(fit)
    parameters = fitted_parameters(fit, uncertainty.unseen, drift)
    if rule in ("auxiliary", "both"):
        parameters += auxiliary_leakage(fit, rule)
    components = components_of(fit, drift)
    unseen = {p.name.removeprefix(f"{Role.LEAK.value}."): p.stderr for p in parameters if p.upper_limit >= 0}
    changes = changes_since(earlier, components, stderr_of_repeat(components, replicas), unseen) if earlier else None
    with progress("Simulating experiments", len(experiments)) as advance:
        forecast = forecast_of(components, seed, advance)
    experiment_table = _experiment_table(fit, forecast.runs)
    per_round = forecast.error_per_round
    check = OutcomeCheck.of(forecast.runs) if per_round else None
    remarks = notes(fit, uncertainty, forecast, parameters, rule, is_rule_known=known_rule is not None)
    result = Calibration(
        noise=noise_table(fit, parameters, rule, drift),
        parameters=_parameter_table(parameters),
        components=component_table(components, forecast, uncertainty, replicas),
        combinations=combination_table(components),
        experiments=experiment_table,
        error_per_round=check.applied_to(per_round) if check and per_round else per_round,
        findings=(*(check.findings if check else []), *findings_of(components, drift, experiment_table)),
        notes=(*_of_check(check, fit, forecast), *_of_replicas(replicas, fit), *remarks),
        converged=fit.converged,
        changes=changes,
    )
    return Calibrated(result, fit, uncertainty, forecast.runs, rule)
