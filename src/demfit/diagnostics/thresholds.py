"""The thresholds that keep false findings rare."""

import numpy as np
from scipy import special

from demfit.moments.moments import degrees_of_freedom

FALSE_ALARM = 0.001
"""For each of the eleven families of tests, after a Bonferroni correction inside the family."""


def lane_threshold(tests: int, shots: float) -> float:
    """The one-sided threshold for a value over its error bar from lanes. That ratio follows Student's t."""
    return float(-special.stdtrit(degrees_of_freedom(shots), FALSE_ALARM / max(tests, 1)))


def normal_threshold(tests: int) -> float:
    """The one-sided threshold for a standard normal value."""
    return sigmas(FALSE_ALARM / max(tests, 1))


def sigmas(p_value: float) -> float:
    """The normal deviate with this tail, up to 37."""
    return float(-special.ndtri(np.clip(p_value, 1e-300, 0.5)))
