"""The estimator `likelihood`: the probabilities under which the shots are likeliest.

It maximizes Vecchia's approximation of the log-likelihood (`windows`) over the attenuations a = -ln(1 - 2p),

    L(a) = sum over the shots and the detectors of ln P(detector | its parents),    with 0 <= p < 1/2,

by L-BFGS-B from the formula's values. Each term is a true conditional probability, so the estimate is consistent
however small the windows are. But their sum is not the exact likelihood, so the covariance has the sandwich form

    inverse(H) J inverse(H),    where H is the expected curvature of L, and J the covariance of its slope.

J comes from the slopes in 64 subsamples of the shots. This is an estimator function like any user's. It reads only
the public attributes of the formula's fit, and returns that fit with other arrays.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import stim
from scipy import optimize, sparse

from demfit.dem.signatures import attenuation, probability
from demfit.diagnostics.diagnosis import diagnose
from demfit.inference.estimate import LARGEST_P, Estimate
from demfit.inference.fitting import fit
from demfit.likelihood.information import Information
from demfit.likelihood.objective import Likelihood, by_detector
from demfit.likelihood.windows import Chain
from demfit.moments.counting import SUBSAMPLES
from demfit.support.arrays import Bools, Floats, Packed
from demfit.support.errors import Note, NoteWarning, Severity, option
from demfit.support.kernels import on_all_threads
from demfit.support.machine import check_room
from demfit.support.progress import progress

WINDOW = 15
"""Detectors. Each one more doubles the time. On a surface code, the errors are then a few percent above the bound."""

_FEWEST_EVENTS = 1e-3  # A probability stays above so many events in all shots, which is as good as zero.
_MOST_STEPS = 300
_SETTLED = 0.02  # The largest slope that is left, by a parameter in units of its standard error.
_RANDOM_SIGMAS = 5.0  # A detector whose rate is this close to 1/2 says nothing.
_SHOTS_FOR_RANDOM = 1000  # With fewer, that would take in ordinary rates.
_MISFIT_SIGMAS = 5.0
_MISFITS = {
    "long_time_correlation": "correlations over many rounds, as from leakage",
    "relaxation": "relaxation",
    "drift": "drift",
    "burst": "bursts",
    "unmodelled_correlation": "correlations that the template lacks",
    "overdispersion": "too wide a spread in their number of events",
    "negative_estimate": "correlations that no positive probabilities give",
}


def _maximum(
    objective: Likelihood, pooling: sparse.csr_array, fixed: Floats, start: Floats, scale: Floats, shots: int
) -> tuple[Floats, float]:
    """(The parameters, the largest slope that is left). They give the attenuations `fixed + pooling @ parameters`.

    The search runs in u = sqrt(a), in which counting a rare error has about the same curvature at any rate.
    """
    typical = np.sqrt(start + scale)
    unit = scale / (2 * typical)
    low, high = np.sqrt(attenuation(np.array([_FEWEST_EVENTS / shots, LARGEST_P])))

    def cost(x: Floats) -> tuple[float, Floats]:
        advance(1)
        value, slope = objective.value_and_slope(fixed + pooling @ (x * unit) ** 2)
        return -value, -(pooling.T @ slope) * 2 * x * unit**2

    bounds = optimize.Bounds(low / unit, high / unit)
    with progress("Steps of the likelihood") as advance:
        options = {"maxfun": _MOST_STEPS, "ftol": 0, "gtol": _SETTLED}
        found = optimize.minimize(
            cost, np.sqrt(start) / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    left = np.abs(np.clip(found.x - found.jac, bounds.lb, bounds.ub) - found.x).max()
    return (found.x * unit) ** 2, float(left)


class _Errors(NamedTuple):
    """The standard error of each parameter; whether solving for them converged; and Pearson's test, in sigmas."""

    stderr: Floats
    converged: bool
    misfit_sigmas: float


def _errors(objective: Likelihood, attenuations: Floats, pooling: sparse.csr_array, shots: int) -> _Errors:
    windows = objective.windows
    slopes = np.zeros((len(attenuations), SUBSAMPLES))
    blocks = []
    excess = variance = 0.0
    with progress("Windows of the error bars", len(windows)) as advance:
        spreads = on_all_threads(lambda number: objective.spread(number, attenuations), range(len(windows)))
        for spread, window in zip(spreads, windows):
            blocks.append(spread.block)
            slopes[window.signatures] += window.weight * spread.slopes[window.column]
            excess += window.weight * (spread.chi_squared - spread.cells)
            variance += window.weight * 2 * spread.cells  # The windows of one child may be fully correlated.
            advance(1)
    information = Information(windows, blocks, len(attenuations))
    subsamples = min(shots, SUBSAMPLES)
    slopes = pooling.T @ (slopes - slopes.mean(axis=1, keepdims=True))
    moves, converged = information.solve(slopes / shots, pooling, tolerance=0.01)
    sandwich = np.sum(moves**2, axis=1) * subsamples / max(subsamples - 1, 1)
    # An error that was never seen does not scatter. No error bar is less than if all other rates were known.
    least = 1 / np.maximum(shots * (pooling.T @ information.diagonal), 1.0)
    return _Errors(np.sqrt(np.maximum(sandwich, least)), converged, excess / np.sqrt(max(variance, 1.0)))


def _misfit_note(start: Estimate, detectors: Iterable[Packed], misfit_sigmas: float) -> list[Note]:
    findings = diagnose(start, detectors, bit_packed=True, quick=True).findings
    causes = [finding.kind for finding in findings if finding.symptom_of is None]
    signs = [words for kind, words in _MISFITS.items() if kind in causes]
    if not signs and misfit_sigmas > _MISFIT_SIGMAS:
        signs = [f"patterns of events in other proportions than it predicts ({misfit_sigmas:.0f} sigma)"]
    text = (
        f"The shots don't fit the likelihood's model of independent errors: they show {', and '.join(signs)}. "
        f"Its values are then biased beyond their error bars. For a decoder, prefer {option('method', 'regularized')}."
    )
    return [Note(text, Severity.WARNING)] if signs else []


def _touching(signatures: Sequence[Sequence[int]], marked: Bools) -> Bools:
    detectors = set(np.flatnonzero(marked).tolist())
    return np.array([not detectors.isdisjoint(signature) for signature in signatures])


def likelihood(
    template: stim.Circuit | stim.DetectorErrorModel,
    detectors: Iterable[Packed],
    *,
    pool: str = "none",
    signatures: str | Iterable[Sequence[int]] = "template",
) -> Estimate:
    """The estimator function. `detectors` gives packed chunks, each time that it is iterated."""
    with warnings.catch_warnings(action="ignore", category=NoteWarning):  # An undefined value is only a worse start.
        start = fit(template, detectors, method="formula", pool=pool, signatures=signatures, bit_packed=True)
    shots, size = int(start.num_shots), len(start.signatures)
    stderr = np.nan_to_num(start.stderr, nan=0.05)
    guess = np.clip(np.fmax(start.p_raw, stderr / 2), 1 / (shots + 4), 0.25)

    windows = list(Chain(start.signatures, guess, template.num_detectors).for_fitting(WINDOW))
    tables = sum(4 * (2 ** len(window.detectors) + len(window.masks) * (len(window.masks) + 256)) for window in windows)
    check_room(tables + 3 * shots * template.num_detectors / 8, "The likelihood", f"use {option('method', 'formula')}")
    events = by_detector(detectors, shots)

    # No probability up to 1/2 makes a detector fire in most shots, so such a one is inverted, as in the formula.
    rate = np.bitwise_count(events).sum(axis=1) / shots
    is_inverted = (rate > 0.5) & (shots >= _SHOTS_FOR_RANDOM)
    events[is_inverted] ^= 0xFF
    is_random = (np.abs(1 - 2 * rate) < _RANDOM_SIGMAS * shots**-0.5) & (shots >= _SHOTS_FOR_RANDOM)
    is_single = np.array([len(signature) == 1 for signature in start.signatures])
    is_unknown = _touching(start.signatures, is_random)
    is_inverse = _touching(start.signatures, is_inverted) & is_single
    guess = np.where(is_unknown, np.minimum(start.p_fit, 0.25), guess)
    guess[is_unknown & is_single] = LARGEST_P

    free = np.flatnonzero(~is_unknown)
    _, first, parameter = np.unique(
        np.array(start.to_table()["pool"][:size])[free], return_index=True, return_inverse=True
    )
    pooling = sparse.csr_array((np.ones(len(free)), (free, parameter)), (size, len(first)))
    fixed = np.where(is_unknown, attenuation(guess), 0.0)
    p, error, notes = guess.copy(), np.full(size, 0.25), []
    misfit_sigmas = 0.0
    if len(free):
        objective = Likelihood(windows, events, shots)
        heads = free[first]
        found, slope_left = _maximum(objective, pooling, fixed, attenuation(guess[heads]), 2 * stderr[heads], shots)
        errors = _errors(objective, fixed + pooling @ np.maximum(found, 1 / shots), pooling, shots)
        p[free] = probability(found)[parameter]
        error[free] = np.minimum(np.exp(-found) / 2 * errors.stderr, 0.25)[parameter]
        misfit_sigmas = errors.misfit_sigmas
        if slope_left > 5 * _SETTLED or not errors.converged:
            what = "Its values may be far from the likeliest" if errors.converged else "Its error bars may be too small"
            notes.append(Note(f"The likelihood has not converged. {what}.", Severity.WARNING))
    p[is_inverse] = LARGEST_P
    if (is_inverted | is_random).any():
        text = (
            f"{np.sum(is_inverted | is_random):,} detectors fire in half of the shots or more. Their own signatures "
            f"have the probability {LARGEST_P}, and {is_unknown.sum():,} signatures can't be measured."
        )
        notes.append(Note(text, Severity.WARNING))
    notes += _misfit_note(start, detectors, misfit_sigmas)
    for note in notes:
        warnings.warn(note, NoteWarning, stacklevel=2)

    # A decoder must not take an error for impossible because these shots happen to lack it.
    p_fit = np.where(is_unknown, p, np.maximum(p, error / 2))
    kept = [note for note in start.notes if "undefined" not in note]
    return replace(start, p_raw=np.minimum(p, LARGEST_P), stderr=error, p_fit=p_fit, notes=(*kept, *notes))


likelihood.streams = True  # type: ignore[attr-defined]
