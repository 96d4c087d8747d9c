"""Detectors that the formula can't take as they are: inverted, saturated or silent ones."""

import numpy as np

from demfit.dem.signatures import Rows
from demfit.moments.moments import Moments
from demfit.moments.plan import Plan
from demfit.support.arrays import Bools, Floats, sum_by

_SATURATION_SIGMAS = 5.0
_SATURATION_SHOTS = 1000  # With fewer, five standard errors around 1/2 would reach ordinary rates.
_MISSING_EVENTS = 30  # A working detector shows none of so many with a chance of 1e-13.
_MOST_SHOTS = 1e18  # Stands in for the infinitely many of exact moments.


def firing_rates(plan: Plan, moments: Moments) -> Floats:
    """Shape (detectors,), how often each fires. NaN if it was not counted."""
    singles = np.flatnonzero(plan.weight == 1)
    rate = np.full(plan.template.num_detectors, np.nan)
    rate[plan.subsets.rows[singles, 0]] = (1 - moments.mean[singles]) / 2
    return rate


def is_saturated(rate: Floats, shots: float) -> Bools:
    """Whether a detector fires half the time as far as the shots can tell, which hides all it sees."""
    if shots < _SATURATION_SHOTS:
        return np.zeros(len(rate), np.bool_)
    return np.asarray(np.abs(1 - 2 * rate) < _SATURATION_SIGMAS * shots**-0.5)


def _is_silent(signatures: Rows, p_template: Floats, rate: Floats, shots: float) -> Bools:
    """Whether a detector never fires, though the template, scaled to the other detectors, expects many events."""
    never_fires: Bools = rate == 0
    if not never_fires.any():
        return never_fires
    signature, member = np.nonzero(signatures >= 0)
    expected_rate = sum_by(signatures[signature, member], p_template[signature], len(rate))
    if not expected_rate.any():
        expected_rate = np.ones(len(rate))
    should_fire = expected_rate > 0
    scale = np.nanmedian(rate[should_fire] / expected_rate[should_fire])
    expected_events = expected_rate * scale * min(shots, _MOST_SHOTS)
    return np.asarray(never_fires & (expected_events > _MISSING_EVENTS))


def is_broken(signatures: Rows, p_template: Floats, rate: Floats, shots: float) -> Bools:
    """Whether a detector fires half the time or more, or never though it should."""
    return (rate > 0.5) | is_saturated(rate, shots) | _is_silent(signatures, p_template, rate, shots)


def changes_sign(plan: Plan, rate: Floats) -> Bools:
    """Shape (subsets,), whether the moment changes sign when each detector that fires in most shots is inverted."""
    is_inverted = rate > 0.5
    if not is_inverted.any():
        return np.zeros(len(plan.subsets.rows), np.bool_)
    with_padding = np.append(is_inverted, False)
    return np.asarray(np.logical_xor.reduce(with_padding[plan.subsets.rows], axis=1))
