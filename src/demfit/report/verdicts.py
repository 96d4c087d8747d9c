"""What each result says about itself in a few lines, when it is printed and above its plot in a notebook."""

from collections import Counter
from functools import singledispatch

import numpy as np

from demfit.calibration.result import Calibration
from demfit.calibration.wording import headline
from demfit.decoding.predictions import Predictions
from demfit.diagnostics.catalogue import Catalogue
from demfit.diagnostics.diagnosis import Diagnosis
from demfit.diagnostics.findings import finding_lines
from demfit.evaluation.comparison import Comparison
from demfit.evaluation.scorecard import Scorecard
from demfit.evaluation.validation import Validation
from demfit.inference.estimate import Estimate
from demfit.report import score_text
from demfit.simulation.batches import Sample
from demfit.sweeps.result import SweepResult
from demfit.training.trained import Trained

_MOST_CAUSES = 4


@singledispatch
def lines(result: object) -> list[str]:
    """Sentences. There are none for a result whose `repr` says all."""
    return []


@lines.register
def _of_sample(sample: Sample) -> list[str]:
    found = [
        f"{len(sample.detectors):,} simulated shots, with {sample.detectors.sum(axis=1).mean():.3g} detection events "
        f"on average in {sample.detectors.shape[1]:,} detectors."
    ]
    if sample.kept_fraction < 1:
        found.append(f"They are the {sample.kept_fraction:.1%} of the runs that passed leakage rejection.")
    return found


@lines.register
def _of_estimate(estimate: Estimate) -> list[str]:
    shots = f"{estimate.num_shots:,.0f}" if np.isfinite(estimate.num_shots) else "infinitely many"
    method = "the formula" if estimate.method == "formula" else "the regularized fit"
    found = [f"The probabilities of {len(estimate.p_raw):,} signatures, by {method}, from {shots} shots."]
    doubtful = Counter(status for status in estimate.status.tolist() if status != "ok")
    if doubtful:
        counts = ", ".join(f"{count:,} {status.replace('_', ' ')}" for status, count in doubtful.most_common())
        found.append(f"The status of the formula's values: {counts}.")
    return [*found, *estimate.notes]


@lines.register
def _of_comparison(comparison: Comparison) -> list[str]:
    figures = comparison.statistics()
    if not figures["pulls"]:
        return ["No estimate has an error bar, so none can be tested against the truth."]
    return [
        f"The formula's values {'agree' if figures['passed'] else 'do not agree'} with the truth within their errors.",
        f"Their total is off by {figures['relative_bias']:+.1%}. The pulls have the mean {figures['pull_mean']:+.2f} "
        f"and the spread {figures['pull_spread']:.2f}, where 0 and 1 are ideal.",
    ]


@lines.register
def _of_validation(validation: Validation) -> list[str]:
    return list(validation.verdict)


@lines.register
def _of_diagnosis(diagnosis: Diagnosis) -> list[str]:
    causes = [finding for finding in diagnosis.findings if finding.symptom_of is None][:_MOST_CAUSES]
    left_out = len(diagnosis.findings) - len(causes)
    rest = [f"`findings` has {left_out} more, with the symptoms of these causes."] if left_out else []
    return [*finding_lines(causes), *rest]


@lines.register
def _of_catalogue(catalogue: Catalogue) -> list[str]:
    counts = Counter(catalogue.classes.tolist()).most_common()
    return [f"Signatures by class: {', '.join(f'{count:,} {name}' for name, count in counts)}."]


@lines.register
def _of_calibration(calibration: Calibration) -> list[str]:
    kinds = ", ".join(dict.fromkeys(finding.kind for finding in calibration.findings))
    return [*headline(calibration), *([f"See `findings` for what the model lacks: {kinds}."] if kinds else [])]


@lines.register
def _of_predictions(predictions: Predictions) -> list[str]:
    expected = predictions.p_wrong.sum()
    return [f"Of {len(predictions.flips):,} predictions, the decoder expects {expected:,.1f} to be wrong."]


@lines.register
def _of_trained(trained: Trained) -> list[str]:
    return trained.lines


@lines.register
def _of_scorecard(card: Scorecard) -> list[str]:
    return score_text.headline(card)


@lines.register
def _of_sweep(sweep: SweepResult) -> list[str]:
    return list(sweep.answer)
