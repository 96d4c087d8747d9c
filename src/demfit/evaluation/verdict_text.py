"""The sentences of a validation's verdict. They decide nothing."""

from collections.abc import Iterator
from typing import Any

from demfit.circuits.classes import CLASSES
from demfit.evaluation.agreement import Check
from demfit.evaluation.verdict import Case, Verdict
from demfit.support.options import command, option

CAUSES = {
    "leakage": "leakage",
    "drift": "drift",
    "pairs": "errors on more detectors than the pairwise formulas allow",
    "missing": "errors that the fit's template lacks",
    "exclusive": "errors that exclude each other",
    "above_half": "errors with a probability above 1/2",
}
_BIAS_SIGMAS = 4  # Among a dozen classes, chance alone passes this in one run of a thousand.
_MOST_CLASSES_SHOWN = 5


def truth_in_words(causes: list[str]) -> str:
    """What the estimates are compared with."""
    text = "stim's error model of the simulated circuit"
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
    off = f"is off by {check.value:.1f} standard errors (limit {check.limit:.1f})"
    if check.test == "outlier":
        return f"the signature {check.where} {off}"
    if check.test == "totals":
        is_class = check.where in CLASSES
        return f"the total of {'class ' if is_class else ''}{check.where} {off}"
    return f"the regularized total, beyond its tolerance, {off}"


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


def _headline(case: Case, true_signatures: int) -> str:
    estimate = case.comparison.estimate
    shots = int(estimate.num_shots)
    claim = f"the {true_signatures:,} true probabilities within its error bars, from {shots:,} shots"
    if case.verdict is Verdict.PASS:
        return f"PASS: the formula recovers {claim}."
    if case.verdict is Verdict.TOO_FEW_SHOTS:
        return _too_few(case, shots)
    causes = " and ".join(CAUSES[cause] for cause in case.causes)
    if case.verdict is Verdict.BIAS:
        return f"BIAS: the estimates differ from the Pauli truth, by what the closed forms predict for {causes}."
    if [check.test for check in case.on_truth if not check.passed] == ["regularized total"]:
        return f"FAIL: the formula recovers {claim}, but the regularized fit does not."
    if causes:
        return f"FAIL: the estimates agree neither with the Pauli truth nor with the closed forms for {causes}."
    return f"FAIL: the formula does not recover {claim}."


def _errors(case: Case, statistics: dict[str, Any]) -> str:
    method = "the formula" if case.comparison.estimate.method == "formula" else "the regularized fit"
    text = f"RMS error of {method}: {statistics['rms_error']:.2e} on the true signatures"
    if statistics["rms_error_of_zeros"] is not None:
        zeros = statistics["signatures"] - statistics["true_signatures"]
        text += f", and {statistics['rms_error_of_zeros']:.2e} on the {zeros:,} true zeros"
    return (
        f"{text}; bias of the total {statistics['relative_bias']:+.2%}. "
        f"Pulls: mean {statistics['pull_mean']:+.3f}, spread {statistics['pull_spread']:.3f} (ideal: 0 and 1)."
    )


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


def _cures(case: Case) -> Iterator[str]:
    drift = case.comparison.estimate.drift
    if "drift" in case.causes and drift is None:
        yield f"{option('remove_drift', True)} takes out drift."
    if "drift" in case.causes and drift == []:
        yield "This drift does not show in neighbouring shots, so it could not be removed."
    if "leakage" in case.causes:
        yield f"{command('calibrate')} fits leakage together with the gates."
    if "pairs" in case.causes:
        yield f"{option('signatures', 'template')} estimates the heavier errors too."


def lines(case: Case, statistics: dict[str, Any]) -> Iterator[str]:
    """The verdict, the tests that decided it, and the size of the errors."""
    yield _headline(case, statistics["true_signatures"])
    if case.on_truth:
        yield _tests("the truth", case.on_truth)
    if case.causes and case.verdict in (Verdict.BIAS, Verdict.FAIL):
        yield _tests("the closed forms", case.on_prediction)
    if case.verdict in (Verdict.BIAS, Verdict.FAIL):
        yield from _class_biases(case.classes)
    if case.untested and case.verdict is not Verdict.TOO_FEW_SHOTS:
        yield f"{case.untested:,} signatures are not tested, because moments that they need are too close to zero."
    if statistics["pulls"] and statistics["rms_error"] is not None:
        yield _errors(case, statistics)
    if case.causes and case.verdict is Verdict.PASS and statistics["rms_predicted_bias"] is not None:
        bias = statistics["rms_predicted_bias"]
        yield f"The closed forms predict an RMS bias of {bias:.1e}, which these shots can't tell from none."
    if case.causes:
        yield f"The truth is {statistics['compared_with']}."
    if case.verdict is Verdict.BIAS and (cures := " ".join(_cures(case))):
        yield cures
