"""The four verdicts of a validation, and the facts that one rests on."""

from dataclasses import dataclass
from enum import Enum

from demfit.evaluation.agreement import Check
from demfit.evaluation.comparison import Comparison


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
    reason: str
    shots_needed: int | None
    block_needed: int | None
