"""A fit of simulated shots beside the truth and the closed forms, with the verdict on it."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from demfit.evaluation import verdict_text
from demfit.evaluation.agreement import Check, Tests
from demfit.evaluation.comparison import Comparison, compare, root_mean_squares
from demfit.evaluation.enough_shots import Need, advised, needs, shots_for_valid_errors
from demfit.evaluation.verdict import Case, Verdict
from demfit.inference.estimate import Estimate, details_of
from demfit.inference.formula import probabilities, solve
from demfit.moments.exact import independent_means
from demfit.moments.moments import Moments
from demfit.moments.plan import Family, Plan
from demfit.moments.uncertain import TINY
from demfit.simulation.device import SimulatedDevice
from demfit.simulation.limit import FactorTally, at_factor, limit_means
from demfit.support.arrays import Floats
from demfit.support.display import Shown

_LARGEST_P = 0.4  # Keeps every moment positive.
_FIT_BIAS = 0.02  # Of the total. Shrinking towards a template that is wrong trades this much bias for less noise.


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Shown):
    """The result of `validate`. Printing it gives the verdict in words.

    Attributes:
        outcome: "pass" if the estimates agree with the Pauli truth. "bias" if they differ from it, by what the closed
            forms predict. "fail" if they agree with neither. "too_few_shots" if agreement would mean little.
        verdict: The same in sentences, with the test that decided it.
        comparison: The estimate beside the Pauli truth, at the mean rates of the acquisition.
        p_predicted: Shape (signatures,), what the formula gives for infinitely many shots of this noise.
        statistics: The figures behind the verdict, as under `validation` in `summary.json`.
    """

    outcome: str
    verdict: tuple[str, ...]
    comparison: Comparison
    p_predicted: Floats
    statistics: dict[str, Any] = field(default_factory=dict)

    @property
    def estimate(self) -> Estimate:
        """The fit."""
        return self.comparison.estimate

    def __repr__(self) -> str:
        return f"<Validation: {self.outcome}, from {self.estimate.num_shots:,} shots>"


def _limit(estimate: Estimate, device: SimulatedDevice, factors: FactorTally) -> Floats:
    """The moments of the plan's subsets for infinitely many shots, after whatever the fit did about drift."""
    blocks = factors.blocks
    if estimate.drift:
        left_out_bursts = any(drift["bursts"] for drift in estimate.drift)
        blocks = factors.without_drift(device.model, leave_out_bursts=left_out_bursts)
    return limit_means(device, details_of(estimate).plan.subsets.rows, blocks)


def _predicted(plan: Plan, means: Floats, p_true: Floats) -> Floats:
    """The formula's value for these moments, as the truth plus the bias that they bring.

    The formula gives back independent errors exactly, so the two terms with them cancel. They are there so that a
    fault in the formula's code would not be in the prediction too, and pass for a bias.
    """

    def formula(moments: Floats) -> Floats:
        return probabilities(solve(plan, Moments.exact(moments)), len(plan)).p

    independent = np.minimum(p_true, _LARGEST_P)
    fault = formula(independent_means(plan.signatures, independent, plan.subsets.rows)) - independent
    return formula(means) - np.nan_to_num(fault)


def _causes(estimate: Estimate, device: SimulatedDevice) -> list[str]:
    """What could set the formula's limit apart from the truth. These are keys of `verdict_text.CAUSES`."""
    plan = details_of(estimate).plan
    lacks_errors = np.count_nonzero(device.template.table.p_of(plan.signatures)) < len(device.template.table.p)
    applies = {
        "leakage": device.model.leaks,
        "drift": device.model.drifts,
        "pairs": plan.family == Family.PAIRS,
        "missing": plan.family != Family.PAIRS and lacks_errors,
        "exclusive": device.template.exclusive_errors is not None,
        "above_half": device.template.table.p.max() > 0.5,
    }
    return [cause for cause, is_there in applies.items() if is_there]


def _check_of_fit(comparison: Comparison, tests: Tests) -> Check:
    """The regularized values have no error bars. Their total must be as near the truth as the formula's has to be."""
    groups = tests.true_or_zero
    true = tests.sums(comparison.p_true, groups)[0]
    off = abs(tests.sums(comparison.estimate.p_fit, groups)[0] - true)
    beyond_tolerance = max(off - _FIT_BIAS * true, 0.0)
    sigmas = beyond_tolerance / (tests.stderr_of_sums(groups)[0] + TINY)
    return Check("regularized total", groups.names[0], float(sigmas), tests.limit_of_totals)


def _decide(on_truth: list[Check], on_prediction: list[Check], of_fit: list[Check], lacking: Need | None) -> Verdict:
    if all(check.passed for check in on_truth):
        if lacking:
            return Verdict.TOO_FEW_SHOTS
        return Verdict.PASS if all(check.passed for check in of_fit) else Verdict.FAIL
    return Verdict.BIAS if on_prediction and all(check.passed for check in on_prediction) else Verdict.FAIL


def _classes(comparison: Comparison, p_predicted: Floats, tests: Tests) -> dict[str, dict[str, float]]:
    groups = tests.classes
    columns = {
        "true": tests.sums(comparison.p_true, groups),
        "recovered": tests.sums(comparison.estimate.p_raw, groups),
        "stderr": tests.stderr_of_sums(groups),
        "predicted": tests.sums(p_predicted, groups),
    }
    is_tested = tests.sums(np.ones(len(p_predicted)), groups) > 0
    return {
        name: {key: float(column[number]) for key, column in columns.items()}
        for number, name in enumerate(groups.names)
        if is_tested[number]
    }


def _errors_of_method(comparison: Comparison) -> dict[str, float | None]:
    """For the formula these are of its unclipped values."""
    estimate = comparison.estimate
    values = estimate.p_raw if estimate.method == "formula" else estimate.p_fit
    of_true, of_zeros = root_mean_squares(values, comparison.p_true)
    defined = ~np.isnan(values)
    true = comparison.p_true[defined].sum()
    return {
        "rms_error": of_true,
        "rms_error_of_zeros": of_zeros,
        "rms_error_of_formula": root_mean_squares(estimate.p_raw, comparison.p_true)[0],
        "relative_bias": float(values[defined].sum() / true - 1) if true else None,
    }


def judge(estimate: Estimate, device: SimulatedDevice, factors: FactorTally, *, drift_block: int | None) -> Validation:
    """The verdict on a fit of the device's shots, whose rates had these `factors`."""
    plan = details_of(estimate).plan
    comparison = compare(estimate, at_factor(device, factors.mean(device.model)))
    means = _limit(estimate, device, factors)
    causes = _causes(estimate, device)
    p_predicted = _predicted(plan, means, comparison.p_true) if causes else comparison.p_true

    shots = int(estimate.num_shots)
    shots_per_moment = min(drift_block or shots, shots)
    valid_from = shots_for_valid_errors(plan, means)
    tests = Tests(estimate, comparison.p_true > 0, (valid_from <= shots_per_moment) & ~np.isnan(p_predicted))
    on_truth = tests.against(comparison.p_true)
    on_prediction = tests.against(p_predicted) if causes else []
    of_fit = [_check_of_fit(comparison, tests)] if on_truth and estimate.method != "formula" else []

    for_moments, *others = needs(estimate, tests, comparison.p_true, valid_from)
    largest_need = max(for_moments, *others)
    block_too_short = shots_per_moment < min(for_moments.shots, shots)
    lacking = largest_need if shots < largest_need.shots or not on_truth else None
    if block_too_short:
        lacking = for_moments
    case = Case(
        verdict=_decide(on_truth, on_prediction, of_fit, lacking),
        comparison=comparison,
        on_truth=on_truth + of_fit,
        on_prediction=on_prediction,
        causes=causes,
        classes=_classes(comparison, p_predicted, tests),
        untested=int(np.count_nonzero(~tests.tested)),
        reason=lacking.reason if lacking else "",
        shots_needed=advised(max(largest_need.shots, shots)) if lacking else None,
        block_needed=advised(for_moments.shots) if block_too_short else None,
    )
    statistics = comparison.statistics() | _errors_of_method(comparison)
    statistics |= {
        "outcome": case.verdict.value,
        "passed": case.verdict is Verdict.PASS,
        "compared_with": verdict_text.truth_in_words(case.causes),
        "tests": [
            {"against": against, **asdict(check), "passed": check.passed}
            for against, checks in (("truth", case.on_truth), ("prediction", on_prediction))
            for check in checks
        ],
        "classes": case.classes,
        "rms_predicted_bias": root_mean_squares(p_predicted, comparison.p_true)[0],
        "true_signatures": int(np.count_nonzero(comparison.p_true)),
        "untested": case.untested,
        "shots_needed": case.shots_needed,
    }
    lines = tuple(verdict_text.lines(case, statistics))
    return Validation(case.verdict.value, lines, comparison, p_predicted, statistics)
