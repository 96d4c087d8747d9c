"""The verdict of a validation: whether the shots are enough, what the tests say, and how that is put in words."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from enum import Enum
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from demfit.circuits.channels import PLACEHOLDER_ONE_QUBIT
from demfit.circuits.classes import CLASSES
from demfit.inference.estimate import Estimate, details_of, method_in_words, values_of
from demfit.inference.formula import probabilities, solve
from demfit.likelihood.bound import bound_beside
from demfit.moments.moments import TINY, Moments, independent_means
from demfit.moments.plan import Family, Plan
from demfit.report.shown import Shown
from demfit.simulation.device import SimulatedDevice
from demfit.simulation.limit import FactorTally, at_factor, limit_means
from demfit.support.arrays import Floats
from demfit.support.errors import command, option
from demfit.validation.agreement import Check, Tests, totals_test
from demfit.validation.comparison import (
    Comparison,
    compare,
    recovered,
    root_mean_squares,
    square_over_bound,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# --- How many shots a validation needs before agreement with the truth means anything.
#
# Three things must hold. The first two are asked of signatures that have half of the true probability between them.
#
# 1. The formula's error bars are valid. They are linear in the noise of ln m, so each moment must be well away from 0.
# 2. The error bars can be tested: ten events of a signature's pool are due.
# 3. Estimates that are all 5% off would fail the test of the totals in 19 of 20 runs.


DETECTABLE_BIAS = 0.05

_MOMENT_SIGMAS = 8.0  # The logarithm's bias is then under a sixteenth of its noise.
_EVENTS_DUE = 10
_POWER_SIGMAS = 1.645  # A normal value stays below this in 19 of 20 cases.
_MARGIN = 2  # On advice. A variance from 64 subsamples is uncertain by a fifth, in this run and in the next.


class Need(NamedTuple):
    """The shots that one of the three conditions needs, and what is amiss with fewer."""

    shots: float
    reason: str


def shots_for_valid_errors(plan: Plan, means: Floats) -> Floats:
    """Shape (signatures,), from the exact moments of the plan's subsets.

    A moment m has the variance (1 - m^2) / shots. A signature needs the moments of its own subsets, and those of
    every signature that contains it.
    """
    with np.errstate(divide="ignore"):
        by_subset = _MOMENT_SIGMAS**2 * (1 - means**2) / means**2
    offsets, subsets = plan.signature_lists
    own = np.maximum.reduceat(by_subset[subsets], offsets[:-1])
    with_supersets = np.zeros(len(means))
    np.maximum.at(with_supersets, subsets, np.repeat(own, np.diff(offsets)))
    return with_supersets[: len(plan)]


def _for_half(shots: Floats, p_true: Floats) -> float:
    """The fewest shots that suffice for half of the probability, of the signatures for which any number does."""
    counts = np.isfinite(shots) & (p_true > 0)
    if not counts.any():
        return math.inf
    return float(np.quantile(shots[counts], 0.5, weights=p_true[counts], method="inverted_cdf"))


def needs(estimate: Estimate, tests: Tests, p_true: Floats, valid_from: Floats) -> list[Need]:
    """The three conditions, in the order above. `valid_from` is the result of `shots_for_valid_errors`."""
    pools = details_of(estimate).pools
    due_per_shot = np.bincount(pools, p_true)[pools]
    with np.errstate(divide="ignore"):
        for_events = _EVENTS_DUE / due_per_shot

    # The variance of the total of events is at least that of counting its errors, however few of them the shots had.
    relative_variance = 1 / max(p_true[tests.tested].sum() or p_true.sum(), TINY)
    [events] = tests.sums(p_true, tests.events)
    if events:
        [stderr] = tests.stderr_of_sums(tests.events)
        relative_variance = max(relative_variance, estimate.num_shots * (stderr / events) ** 2)
    sigmas = tests.limit_of_totals + _POWER_SIGMAS
    return [
        Need(_for_half(valid_from, p_true), "moments are too close to zero for the formula's error bars to hold"),
        Need(_for_half(for_events, p_true), "most errors are too rare for their error bars to be tested"),
        Need(
            float(relative_variance * (sigmas / DETECTABLE_BIAS) ** 2),
            f"estimates that are {DETECTABLE_BIAS:.0%} off could go unnoticed",
        ),
    ]


def advised(shots: float) -> int | None:
    """A round number that is safely above a need. None if no number is.

    >>> advised(6300), advised(40), advised(math.inf)
    (13000, 80, None)
    """
    if not math.isfinite(shots):
        return None
    unit = 10 ** max(math.floor(math.log10(_MARGIN * shots)) - 1, 0)
    return int(math.ceil(_MARGIN * shots / unit) * unit)


# --- The four verdicts of a validation, and the facts that one rests on.


class Verdict(Enum):
    """The value is what `summary.json` stores."""

    PASS = "pass"
    BIAS = "bias"
    FAIL = "fail"
    TOO_FEW_SHOTS = "too_few_shots"


@dataclass(frozen=True)
class Case:
    """A verdict with its grounds.

    Attributes:
        on_truth: The tests against the Pauli truth, and `on_prediction` those against the closed forms.
        causes: What could set those two apart.
        classes: For each class, the total that is `true`, `recovered` with its `stderr`, and `predicted`.
        untested: The number of signatures whose error bars are not valid at these shots.
        true_tested: The number of true signatures that were tested, or that the estimator failed to give.
        reason: What is amiss if the shots are too few. Then `shots_needed` would do, unless no number would.
        block_needed: A drift block that would do, if the one in use is too short.
    """

    verdict: Verdict
    comparison: Comparison
    on_truth: list[Check]
    on_prediction: list[Check]
    causes: list[str]
    classes: dict[str, dict[str, float]]
    untested: int
    true_tested: int
    reason: str
    shots_needed: int | None
    block_needed: int | None


# --- The sentences of a validation's verdict. They decide nothing.


CAUSES = {
    "leakage": "leakage",
    "drift": "drift",
    "pairs": "errors on more detectors than the pairwise formulas allow",
    "missing": "errors that the fit's template lacks",
    "exclusive": "errors that exclude each other",
    "above_half": "errors with a probability above 1/2",
}
_FITTED_TOTAL = "regularized total"  # The names of two more tests, as `summary.json` has them.
_ANSWERS = "answers"
_BIAS_SIGMAS = 4  # Among a dozen classes, chance alone passes this in one run of a thousand.
_MOST_CLASSES_SHOWN = 5
_BELOW_THE_BOUND = 0.9


def truth_in_words(causes: list[str], *, is_pauli: bool = True) -> str:
    """What the estimates are compared with."""
    text = "stim's error model of the simulated circuit" + ("" if is_pauli else "'s Pauli twirl")
    if "pairs" in causes:
        text = f"each matching edge's total in {text}"
    if "drift" in causes:
        text += ", at the mean rates of the acquisition"
    if "leakage" in causes:
        text += ", without its leakage"
    if "exclusive" in causes:
        text += ". That model is approximate, because some of the circuit's errors exclude each other"
    return text


def _result(check: Check) -> str:
    """Such as `the total of class T is off by 2.1 standard errors (limit 4.2)`."""
    if check.test == "spread":
        return f"the pulls of {check.where} have a spread of {check.value:.2f} (limit {check.limit:.2f})"
    if check.test == _ANSWERS:
        return f"{check.value:,.0f} signatures have no estimate, or only the template's placeholder"
    off = f"is off by {check.value:.1f} standard errors (limit {check.limit:.1f})"
    if check.test == "outlier":
        return f"the signature {check.where} {off}"
    if check.test == "totals":
        is_class = check.where in CLASSES
        return f"the total of {'class ' if is_class else ''}{check.where} {off}"
    return f"the total of the fitted values, beyond its tolerance, {off}"


def _tests(reference: str, checks: list[Check]) -> str:
    """The test that fails most clearly, or else the one that came closest."""
    closest = max(checks, key=lambda check: check.value / check.limit)
    if closest.passed:
        return f"Against {reference}, every test passes. The closest is the {closest.test} test: {_result(closest)}."
    return f"Against {reference}, the {closest.test} test fails: {_result(closest)}."


def _too_few(case: Case, shots: int) -> str:
    if case.block_needed:
        return (
            f"TOO FEW SHOTS in a drift block: {case.reason}. Use {option('drift_block', case.block_needed)}, "
            f"or {option('remove_drift', True)} in its place."
        )
    if case.shots_needed is None:
        return "TOO FEW SHOTS, and no number would do: the detectors fire at random. Lower the noise."
    return (
        f"TOO FEW SHOTS: with {shots:,}, {case.reason}. About {case.shots_needed:,} would do: "
        f"{option('shots', case.shots_needed)}."
    )


def _what_was_tested(case: Case, true_signatures: int) -> str:
    if case.true_tested == true_signatures:
        return f"the {true_signatures:,} true probabilities"
    share = math.floor(100 * case.true_tested / true_signatures)
    return f"the {case.true_tested:,} of {true_signatures:,} true probabilities that could be tested ({share}%)"


def _headline(case: Case, true_signatures: int) -> str:
    estimate = case.comparison.estimate
    shots = int(estimate.num_shots)
    bars = "its error bars" if details_of(estimate).has_error_bars else "the formula's error bars"
    claim = f"{_what_was_tested(case, true_signatures)} within {bars}, from {shots:,} shots"
    method = method_in_words(estimate, raw=True)
    if case.verdict is Verdict.PASS:
        return f"PASS: {method} recovers {claim}."
    if case.verdict is Verdict.TOO_FEW_SHOTS:
        return _too_few(case, shots)
    causes = " and ".join(CAUSES[cause] for cause in case.causes)
    if case.verdict is Verdict.BIAS:
        return f"BIAS: the estimates differ from the Pauli truth, by what the closed forms predict for {causes}."
    if [check.test for check in case.on_truth if not check.passed] == [_FITTED_TOTAL]:
        fitted = "the regularized fit" if estimate.method == "regularized" else "its p_fit"
        return f"FAIL: {method} recovers {claim}, but {fitted} does not."
    if causes and case.on_prediction:
        return f"FAIL: the estimates agree neither with the Pauli truth nor with the closed forms for {causes}."
    return f"FAIL: {method} does not recover {claim}."


def _errors(case: Case, statistics: dict[str, Any]) -> str:
    method = method_in_words(case.comparison.estimate)
    text = f"RMS error of {method}: {statistics['rms_error']:.2e} on the true signatures"
    if statistics["rms_error_of_zeros"] is not None:
        zeros = statistics["signatures"] - statistics["true_signatures"]
        text += f", and {statistics['rms_error_of_zeros']:.2e} on the {zeros:,} true zeros"
    return (
        f"{text}; bias of the total {statistics['relative_bias']:+.2%}. "
        f"Pulls: mean {statistics['pull_mean']:+.3f}, spread {statistics['pull_spread']:.3f} (ideal: 0 and 1)."
    )


def _over_bound(ratio: float) -> str:
    text = f"That RMS error is {ratio:.2f} times the Cramér-Rao bound, the least that an unbiased estimator can have."
    return text + (" Pooling, a prior or values kept above zero can go below it." if ratio < _BELOW_THE_BOUND else "")


def _class_biases(classes: dict[str, dict[str, float]]) -> Iterator[str]:
    """The classes whose total is off by more than chance, the largest first."""
    biased = [
        (total["recovered"] / total["true"] - 1, total["predicted"] / total["true"] - 1, name)
        for name, total in classes.items()
        if total["true"] and abs(total["recovered"] - total["true"]) > _BIAS_SIGMAS * total["stderr"]
    ]
    largest = sorted(biased, key=lambda entry: -abs(entry[0]))[:_MOST_CLASSES_SHOWN]
    if largest:
        listed = ", ".join(f"{name} {measured:+.0%} (predicted {due:+.0%})" for measured, due, name in largest)
        yield f"Bias by class, beyond {_BIAS_SIGMAS} sigma: {listed}."


def _yardstick(case: Case, statistics: dict[str, Any]) -> str:
    """What an estimator other than the formula was measured with."""
    text = "It gave no error bars, so the yardstick is the formula's standard errors on the same shots."
    if details_of(case.comparison.estimate).has_error_bars:
        text = "The yardstick is its own error bars. For totals it is the formula's, which have the correlations."
    if statistics["rms_error_of_formula"] is not None:
        text += f" The formula's RMS error is {statistics['rms_error_of_formula']:.2e}."
    return text + (" The closed forms for the bias are the formula's too." if case.causes else "")


def _cures(case: Case) -> Iterator[str]:
    drift = case.comparison.estimate.drift
    if "drift" in case.causes and drift is None:
        yield f"{option('remove_drift', True)} takes out drift."
    if "drift" in case.causes and drift == []:
        yield "This drift shows neither in neighbouring shots nor as a period, so it could not be removed."
    if "leakage" in case.causes:
        yield f"{command('calibrate')} fits leakage together with the gates."
    if "pairs" in case.causes:
        yield f"{option('signatures', 'template')} estimates the heavier errors too."


def _lines(case: Case, statistics: dict[str, Any]) -> Iterator[str]:
    """The verdict, the tests that decided it, and the size of the errors."""
    yield _headline(case, statistics["true_signatures"])
    if case.on_truth:
        yield _tests("the truth", case.on_truth)
    if case.causes and case.verdict in (Verdict.BIAS, Verdict.FAIL) and case.on_prediction:
        yield _tests("the closed forms", case.on_prediction)
    if case.verdict in (Verdict.BIAS, Verdict.FAIL):
        yield from _class_biases(case.classes)
    if details_of(case.comparison.estimate).formula is not None:
        yield _yardstick(case, statistics)
    if case.untested and case.verdict is not Verdict.TOO_FEW_SHOTS:
        yield f"{case.untested:,} signatures are not tested, because moments that they need are too close to zero."
    if statistics["pulls"] and statistics["rms_error"] is not None:
        yield _errors(case, statistics)
        if statistics["error_over_bound"] is not None:
            yield _over_bound(statistics["error_over_bound"])
    if case.causes and case.verdict is Verdict.PASS and statistics["rms_predicted_bias"] is not None:
        bias = statistics["rms_predicted_bias"]
        yield f"The closed forms predict an RMS bias of {bias:.1e}, which these shots can't tell from none."
    if statistics["compared_with"] != truth_in_words([]):
        yield f"The truth is {statistics['compared_with']}."
    if case.verdict is Verdict.BIAS and (cures := " ".join(_cures(case))):
        yield cures


# --- A fit of simulated shots beside the truth and the closed forms, with the verdict on it.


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

    def _lines(self) -> Sequence[str]:
        return self.verdict

    def _main_plot(self) -> Callable[[Axes], object] | None:
        return partial(recovered, self.comparison)


def _limit(estimate: Estimate, device: SimulatedDevice, factors: FactorTally) -> Floats:
    """The moments of the plan's subsets for infinitely many shots, after whatever the fit did about drift."""
    blocks = factors.blocks
    if estimate.drift and estimate.drift[0]["removed"]:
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
        "exclusive": device.is_pauli and device.template.exclusive_errors is not None,
        "above_half": device.template.table.p.max() > 0.5,
    }
    return [cause for cause, is_there in applies.items() if is_there]


def _checks_of_method(comparison: Comparison, tests: Tests) -> list[Check]:
    """What a method other than the formula must pass too.

    The values that it gives a decoder have no error bars, but their total must be near the truth. And an estimator
    must give a value wherever the formula does, and not just hand back its template.
    """
    estimate = comparison.estimate
    groups = tests.true_or_zero
    true = tests.sums(comparison.p_true, groups)[:1]
    off = tests.sums(estimate.p_fit, groups)[:1] - true
    total = totals_test(groups.names, off, tests.stderr_of_sums(groups)[:1], tests.limit_of_totals, _FIT_BIAS * true)
    checks = [replace(total, test=_FITTED_TOTAL)]
    is_template = not details_of(estimate).has_error_bars and np.all(estimate.p_raw == PLACEHOLDER_ONE_QUBIT)
    if unanswered := len(estimate.p_raw) if is_template else tests.refused:
        checks.append(Check(_ANSWERS, "signatures", unanswered, 0.5))
    return checks


def _decide(on_truth: list[Check], on_prediction: list[Check], of_fit: list[Check], lacking: Need | None) -> Verdict:
    if any(check.test == _ANSWERS for check in of_fit):
        return Verdict.FAIL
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


def _errors_of_method(comparison: Comparison, bound: Floats) -> dict[str, float | None]:
    """These are of the unclipped values, except for a method that shrinks them."""
    estimate = comparison.estimate
    values = values_of(estimate)
    of_true, of_zeros = root_mean_squares(values, comparison.p_true)
    defined = ~np.isnan(values)
    true = comparison.p_true[defined].sum()
    over_bound = square_over_bound(values - comparison.p_true, bound)
    of_formula, _ = root_mean_squares((details_of(estimate).formula or estimate).p_raw, comparison.p_true)
    return {
        "rms_error": of_true,
        "rms_error_of_zeros": of_zeros,
        "rms_error_of_formula": of_formula,
        "error_over_bound": None if over_bound is None else math.sqrt(over_bound),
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
    of_fit = (
        _checks_of_method(comparison, tests) if (on_truth or tests.refused) and estimate.method != "formula" else []
    )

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
        untested=int(np.count_nonzero(~tests.tested)) - tests.refused,
        true_tested=int(np.count_nonzero((tests.tested | tests.is_refused) & (comparison.p_true > 0))),
        reason=lacking.reason if lacking else "",
        shots_needed=advised(max(largest_need.shots, shots)) if lacking else None,
        block_needed=advised(for_moments.shots) if block_too_short else None,
    )
    statistics = comparison.statistics() | _errors_of_method(comparison, bound_beside(estimate, device))
    statistics |= {
        "outcome": case.verdict.value,
        "passed": case.verdict is Verdict.PASS,
        "compared_with": truth_in_words(case.causes, is_pauli=device.is_pauli),
        "tests": [
            {"against": against, **asdict(check), "passed": check.passed}
            for against, checks in (("truth", case.on_truth), ("prediction", on_prediction))
            for check in checks
        ],
        "classes": case.classes,
        "rms_predicted_bias": root_mean_squares(p_predicted, comparison.p_true)[0],
        "true_signatures": int(np.count_nonzero(comparison.p_true)),
        "yardstick": "own error bars" if details_of(estimate).has_error_bars else "the formula's error bars",
        "untested": case.untested,
        "true_tested": case.true_tested,
        "shots_needed": case.shots_needed,
    }
    lines = tuple(_lines(case, statistics))
    return Validation(case.verdict.value, lines, comparison, p_predicted, statistics)
