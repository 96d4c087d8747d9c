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

from demfit.diagnostics.diagnosis import diagnose
from demfit.inference.estimate import Estimate
from demfit.inference.fitting import fit
from demfit.likelihood import patterns
from demfit.likelihood.information import Information, score_blocks, window_probabilities
from demfit.likelihood.windows import Chain, Window
from demfit.support.arrays import Bools, Floats, Ints, Packed
from demfit.support.errors import Note, NoteWarning, Severity, option
from demfit.support.kernels import on_all_threads
from demfit.support.machine import check_room
from demfit.support.progress import progress

WINDOW = 15
"""Detectors. Each one more doubles the time. On a surface code, the errors are then a few percent above the bound."""

_SUBSAMPLES = 64
_LARGEST_P = 0.499
_FEWEST_EVENTS = 1e-3  # A probability stays above so many events in all shots, which is as good as zero.
_MOST_STEPS = 300
_SETTLED = 0.02  # The largest slope that is left, by a parameter in units of its standard error.
_WINDOWS_AT_ONCE = 8  # For a thread.
_RANDOM_SIGMAS = 5.0  # A detector whose rate is this close to 1/2 says nothing.
_SHOTS_FOR_RANDOM = 1000  # With fewer, that would take in ordinary rates.
_TESTED_EVENTS = 10  # A pattern of the parents is tested if the child is due to fire, and to stay silent, so often.
_MISFIT_SIGMAS = 5.0
_MISFITS = {
    "long_time_correlation": "correlations over many rounds, as from leakage",
    "drift": "drift",
    "burst": "bursts",
    "unmodelled_correlation": "correlations that the template lacks",
    "overdispersion": "too wide a spread in their number of events",
    "negative_estimate": "correlations that no positive probabilities give",
}


def _attenuation(p: Floats) -> Floats:
    return np.asarray(-np.log1p(-2 * p))


def _by_detector(chunks: Iterable[Packed], shots: int) -> Packed:
    """Shape (detectors, shots / 8): a row of packed bits for each. The shots are dealt into subsamples, in blocks."""
    packed = np.concatenate(list(chunks))
    dealt = np.concatenate([packed[first::_SUBSAMPLES] for first in range(_SUBSAMPLES)])
    events = np.empty((8 * packed.shape[1], -(-shots // 8)), np.uint8)
    for byte in range(packed.shape[1]):
        column = np.ascontiguousarray(dealt[:, byte])
        for bit in range(8):
            events[8 * byte + bit] = np.packbits(column & 1 << bit, bitorder="little")
    return events


class _Spread(NamedTuple):
    """What one window adds to the error bars, and to the test of the fit.

    Attributes:
        block: Its information on the masks, in one shot.
        slopes: Shape (masks, subsamples), of its term.
        chi_squared: Pearson's, over so many `cells`.
    """

    block: Floats
    slopes: Floats
    chi_squared: float
    cells: int


class _Likelihood:
    """L for some shots. `events` is from `_by_detector`."""

    def __init__(self, windows: Sequence[Window], events: Packed, shots: int) -> None:
        self.windows = windows
        self._events = events
        self._shots = shots
        self._counts = list(on_all_threads(self._count, windows))
        self._batches = [
            range(k, min(k + _WINDOWS_AT_ONCE, len(windows))) for k in range(0, len(windows), _WINDOWS_AT_ONCE)
        ]

    def _patterns(self, window: Window) -> Ints:
        found = np.empty(self._shots, np.uint32)
        patterns.read_patterns(self._events, window.detectors, found)
        return found

    def _count(self, window: Window) -> Ints:
        counts = np.zeros(1 << len(window.detectors), np.uint32)
        patterns.count_patterns(self._patterns(window), counts)
        return counts

    def value_and_slope(self, attenuations: Floats) -> tuple[float, Floats]:
        def term(number: int) -> tuple[float, Floats]:
            window = self.windows[number]
            moments = patterns.table_of_moments(window.masks, window.by_mask(attenuations), len(window.detectors))
            slopes = np.empty(len(window.masks))
            return patterns.conditional_likelihood(moments, window.masks, self._counts[number], slopes), slopes

        value, slope = 0.0, np.zeros(len(attenuations))
        batches = list(on_all_threads(lambda batch: list(map(term, batch)), self._batches))
        for window, (own_value, own_slopes) in zip(self.windows, (one for batch in batches for one in batch)):
            value += window.weight * own_value
            slope[window.signatures] += window.weight * own_slopes[window.column]
        return value, slope

    def spread(self, number: int, attenuations: Floats) -> _Spread:
        window = self.windows[number]
        table = window_probabilities(window, window.by_mask(attenuations))
        residuals = np.empty((_SUBSAMPLES, len(table) // 2), np.float32)
        patterns.sum_residuals(self._patterns(window), table, residuals)
        block = np.zeros((len(window.masks),) * 2, np.float32)
        slopes = np.zeros((len(window.masks), _SUBSAMPLES), np.float32)
        for part, scores in score_blocks(window, table):
            block += scores @ scores.T
            slopes += scores @ residuals[:, part].T

        (silent, fired), (p_silent, p_fired) = self._counts[number].reshape(2, -1), table.reshape(2, -1)
        q = p_fired / (p_silent + p_fired)
        variance = (silent + fired) * q * (1 - q)
        tested = variance >= _TESTED_EVENTS
        chi_squared = np.sum((fired - (silent + fired) * q)[tested] ** 2 / variance[tested])
        return _Spread(block, slopes, float(chi_squared), int(tested.sum()))


def _maximum(
    objective: _Likelihood, pooling: sparse.csr_array, fixed: Floats, start: Floats, scale: Floats, shots: int
) -> tuple[Floats, float]:
    """(The parameters, the largest slope that is left). They give the attenuations `fixed + pooling @ parameters`.

    The search runs in u = sqrt(a), in which counting a rare error has about the same curvature at any rate.
    """
    typical = np.sqrt(start + scale)
    unit = scale / (2 * typical)
    low, high = np.sqrt(_attenuation(np.array([_FEWEST_EVENTS / shots, _LARGEST_P])))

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


def _errors(objective: _Likelihood, attenuations: Floats, pooling: sparse.csr_array, shots: int) -> _Errors:
    windows = objective.windows
    slopes = np.zeros((len(attenuations), _SUBSAMPLES))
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
    subsamples = min(shots, _SUBSAMPLES)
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
    events = _by_detector(detectors, shots)

    # No probability up to 1/2 makes a detector fire in most shots, so such a one is inverted, as in the formula.
    rate = np.bitwise_count(events).sum(axis=1) / shots
    is_inverted = (rate > 0.5) & (shots >= _SHOTS_FOR_RANDOM)
    events[is_inverted] ^= 0xFF
    is_random = (np.abs(1 - 2 * rate) < _RANDOM_SIGMAS * shots**-0.5) & (shots >= _SHOTS_FOR_RANDOM)
    is_unknown = _touching(start.signatures, is_random)
    is_inverse = _touching(start.signatures, is_inverted) & np.array([len(one) == 1 for one in start.signatures])
    guess = np.where(is_unknown, np.minimum(start.p_fit, 0.25), guess)
    guess[is_unknown & np.array([len(one) == 1 for one in start.signatures])] = _LARGEST_P

    free = np.flatnonzero(~is_unknown)
    _, first, parameter = np.unique(
        np.array(start.to_table()["pool"][:size])[free], return_index=True, return_inverse=True
    )
    pooling = sparse.csr_array((np.ones(len(free)), (free, parameter)), (size, len(first)))
    fixed = np.where(is_unknown, _attenuation(guess), 0.0)
    p, error, notes = guess.copy(), np.full(size, 0.25), []
    misfit_sigmas = 0.0
    if len(free):
        objective = _Likelihood(windows, events, shots)
        heads = free[first]
        found, slope_left = _maximum(objective, pooling, fixed, _attenuation(guess[heads]), 2 * stderr[heads], shots)
        errors = _errors(objective, fixed + pooling @ np.maximum(found, 1 / shots), pooling, shots)
        p[free] = (-np.expm1(-found) / 2)[parameter]
        error[free] = np.minimum(np.exp(-found) / 2 * errors.stderr, 0.25)[parameter]
        misfit_sigmas = errors.misfit_sigmas
        if slope_left > 5 * _SETTLED or not errors.converged:
            what = "Its values may be far from the likeliest" if errors.converged else "Its error bars may be too small"
            notes.append(Note(f"The likelihood has not converged. {what}.", Severity.WARNING))
    p[is_inverse] = _LARGEST_P
    if (is_inverted | is_random).any():
        text = (
            f"{np.sum(is_inverted | is_random):,} detectors fire in half of the shots or more. Their own signatures "
            f"have the probability {_LARGEST_P}, and {is_unknown.sum():,} signatures can't be measured."
        )
        notes.append(Note(text, Severity.WARNING))
    notes += _misfit_note(start, detectors, misfit_sigmas)
    for note in notes:
        warnings.warn(note, NoteWarning, stacklevel=2)

    # A decoder must not take an error for impossible because these shots happen to lack it.
    p_fit = np.where(is_unknown, p, np.maximum(p, error / 2))
    kept = [note for note in start.notes if "undefined" not in note]
    return replace(start, p_raw=np.minimum(p, _LARGEST_P), stderr=error, p_fit=p_fit, notes=(*kept, *notes))


likelihood.streams = True  # type: ignore[attr-defined]
