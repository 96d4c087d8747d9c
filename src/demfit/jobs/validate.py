"""`demfit validate`."""

import warnings
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path

from demfit.circuits.template import Template, blinded
from demfit.decoding.preparation import with_ruled_out_faults
from demfit.decoding.studies import GammaScores, sweep_gamma
from demfit.diagnostics.diagnosis import diagnose
from demfit.inference.estimate import Estimate
from demfit.inference.estimators import EstimatorFunction, FitSettings
from demfit.jobs.fit import fit_folder, save_fit
from demfit.jobs.results import Outcome, ResultFolder, provenance, simulation_files
from demfit.simulation.device import SimulatedDevice, check_shots
from demfit.simulation.sampling import Sample
from demfit.simulation.sources import RepeatedShotsError, ShotSource, SimulatedShots, device_of
from demfit.support.errors import DemfitWarning, InputError, validating
from demfit.support.reading import PathLike
from demfit.validation.comparison import fit_simulated
from demfit.validation.twirl import beside_control
from demfit.validation.verdict import Validation, Verdict, judge

_GAMMAS = (0.0, 0.09, 0.3, 0.5, 0.8, 1.0)  # With the paper's best values: 0.09 on its device, 0.8 in simulation.
# The decoders are scored on few enough shots that it takes seconds, whatever the size of the circuit.
_MOST_SCORED_SHOTS = 20_000
_MOST_SCORED_BITS = 2_500_000
_LEAST_SCORED_SHOTS = 200


@validating()
def _validate(
    device: SimulatedDevice, shots: int, settings: FitSettings, folder: ResultFolder | None
) -> tuple[Validation, list[str]]:
    """(The validation, the lines to print if there is a folder to write)."""
    settings.check(default_pool="none")
    check_shots(shots)
    if device.template.guessed:
        cure = (
            "A source's circuit must have the true noise."
            if "source" in device.settings
            else "Raise a rate, such as p2."
        )
        raise InputError(f"The noise settings leave no Pauli error to recover. {cure}")
    stream = SimulatedShots(device, shots, [device.seed], settings.drift_block)
    # The regularized fit leans on its template, which must therefore not be the truth. Other estimators never see
    # rates.
    template = blinded(device.template) if settings.estimator.name == "regularized" else device.template
    reads_once = settings.estimator.is_closed_form and not folder  # A diagnosis reads the shots again.
    with nullcontext() if reads_once else stream.kept():
        estimate = fit_simulated(template, stream, settings)
        validation = judge(estimate, device, stream.factors, drift_block=settings.drift_block)
        if not device.is_pauli:
            validation = beside_control(validation, _control(device, template, shots, settings))
        validation.statistics["kept_fraction"] = stream.kept_fraction
        used = {"shots": shots} | settings.record()
        return validation, _save(validation, device, stream, used, folder) if folder else []


def _control(device: SimulatedDevice, template: Template, shots: int, settings: FitSettings) -> Validation:
    """The same validation on shots of the device's Pauli twirl."""
    twirl = device.twirled()
    stream = SimulatedShots(twirl, shots, [device.seed], settings.drift_block)
    return judge(fit_simulated(template, stream, settings), twirl, stream.factors, drift_block=settings.drift_block)


def _gamma_sweep(device: SimulatedDevice, estimate: Estimate) -> GammaScores | None:
    """Scores the fitted model on fresh shots. None if matching does not apply to it."""
    model = Template.load(estimate.to_dem())
    if device.model.leaks:
        model = with_ruled_out_faults(model, device.chains.effects)
    if not model.num_observables or not model.splits:
        return None
    affordable = max(_MOST_SCORED_BITS // model.num_detectors, _LEAST_SCORED_SHOTS)
    shots = int(min(estimate.num_shots, affordable, _MOST_SCORED_SHOTS))
    try:
        fresh = Sample.gather(device.batches(shots, [device.seed, 1]), device.circuit)
    except RepeatedShotsError as error:
        warnings.warn(f"{error} Without fresh shots, gamma is not swept.", DemfitWarning, stacklevel=1)
        return None
    return sweep_gamma(model, fresh.detectors, fresh.observables, _GAMMAS)


def _gamma_line(scores: GammaScores) -> str:
    best = scores[scores.best.value]
    opening = f"In {best.shots:,} fresh shots, plain matching makes {best.baseline_errors:,} logical errors"
    if 0 in scores.as_good:
        return f"{opening}, and no gamma makes significantly fewer."
    return f"{opening}. Of the values tried, {scores.best.value:g} makes the fewest: {best.errors:,}."


def _save(
    validation: Validation,
    device: SimulatedDevice,
    stream: SimulatedShots,
    used: dict[str, object],
    folder: ResultFolder,
) -> list[str]:
    """Diagnoses the shots, sweeps gamma and writes the folder. Returns the lines to print."""
    estimate = validation.estimate
    verdict = list(validation.verdict)
    if device.model.leaks and device.model.reject != "none":
        verdict.append(f"Leakage rejection kept a fraction {validation.statistics['kept_fraction']:.4f} of the runs.")
    diagnosis = diagnose(estimate, stream, quick=not folder.report)
    scores = _gamma_sweep(device, estimate)

    summary = provenance("validate", device.settings | used | {"pool": estimate.pool}, simulation_files(device))
    summary |= {"verdict": verdict, "validation": validation.statistics, "noise_notes": device.notes}
    summary["gamma"] = _gamma_line(scores) if scores else ""
    summary["gamma_sweep"] = [
        {"gamma": gamma, **asdict(score), "relative_improvement": asdict(score.relative_improvement)}
        for gamma, score in (scores or {}).items()
    ]
    saved = save_fit(folder, estimate, diagnosis, summary, validation)
    if scores:
        verdict = [*verdict, f"Gamma: {summary['gamma']}"]
    return [*verdict, *saved]


def run_validate(device: SimulatedDevice, shots: int, settings: FitSettings, out: Path, *, report: bool) -> Outcome:
    """Simulates shots, fits them, and compares the fit with the truth. It has failed if the verdict is FAIL."""
    validation, lines = _validate(device, shots, settings, fit_folder(out, "validate", report=report))
    return Outcome(lines, validation.outcome == Verdict.FAIL.value)


def validate(
    simulation: ShotSource | str,
    shots: int = 200_000,
    *,
    method: str | EstimatorFunction = "formula",
    pool: str = "none",
    signatures: str = "template",
    drift_block: int | None = None,
    remove_drift: bool = False,
    out: PathLike | None = None,
) -> Validation:
    """Simulates shots, fits them, and tests the fit against the truth.

    Args:
        simulation: A `Simulation`, whose seed fixes the shots. Or any source of shots, or its "module:name": an
            object with the true `circuit`, and `sample(shots, seed=)`, which returns a `Sample`.
        shots: How many to fit.
        method: "formula", "likelihood", or "regularized", whose template then has the circuit's errors but not their
            rates. Or an estimator of your own, as for `fit`.
        pool: "none" or "cycles", as for `fit`.
        signatures: "template", "pairs", "correlated" or "discover", as for `fit`.
        drift_block: As for `fit`.
        remove_drift: As for `fit`.
        out: A folder for the files and the page that `demfit validate` writes.

    Returns:
        The verdict, with the estimate, the truth and the bias that the closed forms predict.

    >>> from demfit import Simulation
    >>> validate(Simulation(rounds=4), 50_000).outcome
    'pass'
    """
    device = device_of(simulation)
    settings = FitSettings(method, pool, signatures, drift_block, remove_drift)
    folder = None if out is None else fit_folder(Path(out), "validate", report=True)
    return _validate(device, shots, settings, folder)[0]
