"""`demfit validate`."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from demfit.circuits.template import Template
from demfit.diagnostics.diagnosis import diagnose
from demfit.evaluation.comparison import compare
from demfit.evaluation.scores import PairedScore
from demfit.evaluation.studies import sweep_gamma
from demfit.inference.estimate import Estimate
from demfit.inference.fitting import fit
from demfit.jobs import results
from demfit.jobs.outcome import Outcome
from demfit.jobs.simulate import simulation_files
from demfit.noise.parameters import NoiseModel
from demfit.report.ahead import page_here
from demfit.simulation.batches import Sample
from demfit.simulation.device import SimulatedDevice
from demfit.support.arrays import Packed
from demfit.support.errors import InputError

_GAMMAS = (0.0, 0.09, 0.3, 0.5, 0.8, 1.0)  # With the paper's best values: 0.09 on its device, 0.8 in simulation.
# The decoders are scored on few enough shots that it takes seconds, whatever the size of the circuit.
_MOST_SCORED_SHOTS = 20_000
_MOST_SCORED_BITS = 2_500_000
_LEAST_SCORED_SHOTS = 200
_BIAS_SIGMAS = 4  # Among a dozen classes, chance alone passes this in one run of a thousand.
_MOST_CLASSES_SHOWN = 5


@dataclass
class _Resampled:
    """Detection events that are sampled again, from the same seed, each time that they are read."""

    simulation: SimulatedDevice
    shots: int
    attempts: int = 0  # The runs before rejection, once all have been read.

    def __iter__(self) -> Iterator[Packed]:
        attempts = 0
        for batch in self.simulation.batches(self.shots):
            attempts += batch.attempts
            yield batch.detectors
        self.attempts = attempts


def _reference(noise: NoiseModel, signatures: str) -> str | None:
    """What stands in for the truth, where no independent error model is the truth."""
    effects = []
    rates = ""
    if noise.leaks:
        effects.append("leakage")
    if noise.drifts:
        effects.append("drift")
        rates = " at its nominal rates"
    if signatures == "pairs" and not effects:
        return (
            "The pairwise formulas assume that no error flips three detectors of one type. The estimates are compared "
            "with each matching edge's true total, so differences show their bias."
        )
    if not effects:
        return None
    return (
        f"No independent error model is the truth under {' and '.join(effects)}. The estimates are compared with "
        f"the circuit's Pauli noise{rates}, so differences show the formula's bias."
    )


def _biased_classes(classes: dict[str, dict[str, float]]) -> dict[str, float]:
    """recovered / true - 1 of each class whose total is off by more than chance, the largest first."""
    biases = {}
    for name, total in classes.items():
        excess = total["recovered"] - total["true"]
        if total["true"] and abs(excess) > _BIAS_SIGMAS * total["stderr"]:
            biases[name] = excess / total["true"]
    return dict(sorted(biases.items(), key=lambda item: -abs(item[1])))


def _verdict(stats: dict[str, Any], shots: int, reference: str | None) -> list[str]:
    if not stats["pulls"]:
        return [f"FAIL: no estimate is defined at {shots:,} shots. Take more."]
    claim = f"the {stats['signatures']:,} true probabilities within its error bars, from {shots:,} shots."
    if reference:
        headline = f"BIAS: {reference}"
    elif stats["passed"]:
        headline = f"PASS: the formula recovers {claim}"
    else:
        headline = f"FAIL: the formula does not recover {claim}"
    lines = [
        headline,
        f"Pulls: mean {stats['pull_mean']:+.3f}, spread {stats['pull_spread']:.3f} (ideal: 0 and 1). "
        f"RMS error {stats['rms_error']:.2e}; bias of the total {stats['relative_bias']:+.2%}.",
    ]
    biases = [f"{name} {bias:+.0%}" for name, bias in _biased_classes(stats["classes"]).items()]
    if biases:
        lines.append(f"Bias by class, beyond {_BIAS_SIGMAS} sigma: {', '.join(biases[:_MOST_CLASSES_SHOWN])}.")
    return lines


def _gamma_sweep(simulation: SimulatedDevice, estimate: Estimate) -> dict[float, PairedScore]:
    """Scores the fitted model on fresh shots. Empty if matching does not apply to it."""
    model = Template.load(estimate.to_dem())
    if not model.num_observables or not model.splits:
        return {}
    affordable = max(_MOST_SCORED_BITS // model.num_detectors, _LEAST_SCORED_SHOTS)
    shots = int(min(estimate.num_shots, affordable, _MOST_SCORED_SHOTS))
    fresh = Sample.gather(simulation.batches(shots, [simulation.seed, 1]), simulation.circuit)
    return sweep_gamma(model, fresh.detectors, fresh.observables, _GAMMAS)


def run_validate(
    simulation: SimulatedDevice, shots: int, out: Path, *, method: str, pool: str, signatures: str, report: bool
) -> Outcome:
    """Simulates shots, fits them, and compares the fit with the truth. It has failed if the verdict is FAIL."""
    template = simulation.template
    if template.guessed:
        raise InputError("The noise settings leave no Pauli error to recover. Raise a rate, such as p2.")
    stream = _Resampled(simulation, shots)
    # The regularized fit leans on its template, which must therefore not be the truth.
    given = template if method == "formula" else simulation.circuit.without_noise()
    estimate = fit(given, stream, method=method, pool=pool, signatures=signatures, bit_packed=True)
    comparison = compare(estimate, template)
    reference = _reference(simulation.model, signatures)
    stats = comparison.statistics() | {"classes": comparison.by_class()}
    stats["compared_with"] = reference or "stim's error model of the simulated circuit"
    stats["kept_fraction"] = shots / stream.attempts
    verdict = _verdict(stats, shots, reference)
    if simulation.model.leaks and simulation.model.reject != "none":
        verdict.append(f"Leakage rejection kept a fraction {stats['kept_fraction']:.4f} of the runs.")
    diagnosis = diagnose(estimate, stream, bit_packed=True, quick=not report)
    scores = _gamma_sweep(simulation, estimate)
    if scores:
        rates = ", ".join(f"{score.errors / score.shots:.4f} at {gamma:g}" for gamma, score in scores.items())
        verdict.append(f"Logical error rate by gamma, on {scores[0].shots:,} fresh shots: {rates}.")
    settings = simulation.settings | {
        "shots": shots,
        "method": method,
        "pool": estimate.pool,
        "signatures": signatures,
    }
    summary = results.provenance("validate", settings, simulation_files(simulation))
    summary |= {"verdict": verdict, "validation": stats}
    summary["gamma_sweep"] = [
        {"gamma": gamma, **asdict(score), "relative_improvement": asdict(score.relative_improvement)}
        for gamma, score in scores.items()
    ]
    maker = page_here if report else None
    saved = results.save(out, estimate, diagnosis, summary, page_maker=maker, comparison=comparison, scores=scores)
    failed = not stats["pulls"] or (reference is None and not stats["passed"])
    return Outcome([*verdict, *saved], failed)
