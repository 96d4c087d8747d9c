"""Each method's values as probabilities that a decoder takes."""

from dataclasses import replace

import numpy as np

from demfit.inference.fitted_model import UNKNOWN_P, Fitted
from demfit.inference.formula import Solution
from demfit.inference.pooling import Pooling
from demfit.moments.plan import Family, Plan
from demfit.support.arrays import Floats

LARGEST_P = 0.499  # At 1/2 an edge weight is zero, and an attenuation infinite.
_SMALLEST_P = 1e-15  # Positive, so that a decoder keeps the edge, and too small to matter.
_SIGNIFICANT_SIGMAS = 5.0  # For a new signature to enter the formula's model.


def clipped_formula(plan: Plan, p_raw: Floats, stderr: Floats) -> Fitted:
    """The formula's values as probabilities that a decoder takes.

    PyMatching drops an edge with p = 0, so a template signature stays positive: a value that is not
    becomes half its standard error, or the template's value if that is lower.
    """
    expected = np.where(plan.p_template > 0, plan.p_template, UNKNOWN_P)
    positive = np.maximum(np.fmin(stderr / 2, expected), _SMALLEST_P)
    replacement = np.where(plan.in_template, positive, 0.0)
    p = np.minimum(np.where(p_raw > 0, p_raw, replacement), LARGEST_P)
    significant = p_raw > _SIGNIFICANT_SIGMAS * stderr
    if plan.family == Family.DISCOVER:
        significant[:] = True  # The search has its own test.
    return Fitted(p, p, significant)


def clipped_regularized(plan: Plan, solution: Solution, pooling: Pooling, stderr: Floats) -> Fitted:
    """The regularized values as probabilities that a decoder takes."""
    from demfit.inference.regularized import regularize

    lowest = np.where(plan.in_template, _SMALLEST_P, 0.0)
    above_half = solution.inverted[: len(plan)]

    def clipped(p: Floats) -> Floats:
        return np.where(above_half, LARGEST_P, np.clip(p, lowest, LARGEST_P))

    fitted = regularize(plan, solution, pooling, stderr)
    return replace(fitted, p_fit=clipped(fitted.p_fit), p_model=clipped(fitted.p_model))
