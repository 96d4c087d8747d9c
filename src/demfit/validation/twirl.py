"""The verdict on noise that is not Pauli, whose truth is taken to be its Pauli twirl.

An estimate can then be off for two reasons: the method is biased, or the twirl is a poor stand-in for the noise. A
*control* tells them apart. It is the same fit of as many shots of the twirl itself, where only the method can err.
"""

import math
from dataclasses import replace

from demfit.validation.comparison import negative_share
from demfit.validation.verdict import Validation, Verdict

_HEADLINE = (
    "BIAS: the estimates differ from the Pauli twirl of this noise. On shots of the twirl itself the method {}, so "
    "the difference is the twirl's error."
)
_CONTROL = {Verdict.PASS: "passes", Verdict.BIAS: "does as predicted", Verdict.TOO_FEW_SHOTS: "fails no test"}


def beside_control(real: Validation, control: Validation) -> Validation:
    """The validation of the real shots, with what its control shows."""
    lines, outcome = list(real.verdict), real.outcome
    if outcome == Verdict.FAIL.value and control.outcome != Verdict.FAIL.value:
        outcome = Verdict.BIAS.value
        lines[0] = _HEADLINE.format(_CONTROL[Verdict(control.outcome)])
    elif outcome == Verdict.FAIL.value:
        lines.append(f"The method is at fault even on shots of the twirl itself. {control.verdict[0]}")

    figures = {key: control.statistics[key] for key in ("outcome", "rms_error", "relative_bias")}
    errors = real.statistics["rms_error"], control.statistics["rms_error"]
    figures |= {"rms_error_of_twirl": None, "negative": negative_share(real.estimate)}
    if None not in errors:
        figures["rms_error_of_twirl"] = math.sqrt(max(errors[0] ** 2 - errors[1] ** 2, 0))
        lines.append(
            f"On shots of the twirl itself, the method's RMS error is {errors[1]:.2e} and the bias of its total "
            f"{figures['relative_bias']:+.2%}. In quadrature, the twirl adds {figures['rms_error_of_twirl']:.2e}."
        )
    if figures["negative"]:
        lines.append(
            f"{figures['negative']:.1%} of the estimates are significantly negative, so no Pauli noise with these "
            "signatures gives these shots."
        )
    statistics = real.statistics | {"outcome": outcome, "control": figures}
    return replace(real, outcome=outcome, verdict=tuple(lines), statistics=statistics)
