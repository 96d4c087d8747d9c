"""Covariances of detection events in space and time (Remm et al., eq:covariance).

With d_i = 1 if detector i fires and r_i = <d_i>,

    C_ij = <d_i d_j> - r_i r_j.

The survey counts parities, and d_i XOR d_j = d_i + d_j - 2 d_i d_j, so

    <d_i d_j> = (r_i + r_j - <d_i XOR d_j>) / 2.

Leakage and drift both correlate a stabilizer's events many cycles apart. Drift correlates a detector with that
stabilizer in the next shot just as much, whereas leakage is gone by then. So the test for leakage is on

    E = sum over lags l of w^l * sum over pairs (i, j) at lag l of [C_ij(same shot) - C_ij(next shot)],

for the lags of three cycles or more that no error of the template spans. Its error comes from the subsamples.
"""

from dataclasses import dataclass

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE, Geometry
from demfit.diagnostics.findings import Finding, FindingKind, NotApplicableError, Table, subsample_threshold
from demfit.diagnostics.fitted_run import FittedRun
from demfit.diagnostics.survey import Survey
from demfit.moments.counting import SUBSAMPLES
from demfit.moments.moments import subsample_sizes
from demfit.support.arrays import Floats, Ints, sum_by
from demfit.support.errors import command

FIRST_LONG_LAG = 3  # Without reset, a misread auxiliary qubit spans two cycles.
_TYPICAL_DECAY = 0.85  # The w of the test, near what transmons show. Another value costs power, not validity.
_FEWEST_SHOTS = 10 * SUBSAMPLES
_ERROR_FLOOR_EVENTS = 3  # If no coincidence is seen, up to three are plausible.
_DECAYS = np.linspace(0.2, 1.2, 1001)  # The decays per cycle that the fit tries.
_DECAY_STEP = 0.001
_MOST_MATRIX_SITES = 130  # Enough for distance 11. A larger matrix can't be read.
_LONGEST_MATRIX_GAP = 2 * TICKS_PER_CYCLE
_TINY = 1e-300  # Keeps an error of zero from dividing.


@dataclass(frozen=True)
class LagCovariances:
    """C_ij on one stabilizer, summed over the pairs of each lag and site. The subsamples' shares add up to the sum.

    Attributes:
        lags: Shape (lags,), the separations 1, 2, ... in cycles.
        pairs: Shape (lags, sites), the number of pairs in each sum.
        same_shot: Shape (lags, sites, SUBSAMPLES).
        next_shot: The same, with the later detector read from the next shot.
    """

    lags: Ints
    pairs: Ints
    same_shot: Floats
    next_shot: Floats

    def mean(self, sums: Floats) -> Floats:
        """Shape (lags, SUBSAMPLES), the subsamples' shares in the mean over all pairs of a lag."""
        return np.asarray(sums.sum(axis=1) / np.maximum(self.pairs.sum(axis=1, keepdims=True), 1))


@dataclass(frozen=True)
class Decay:
    """The fit C(l) = amplitude * per_cycle^l over `lags`, with the standard error of `per_cycle`."""

    lags: Ints
    amplitude: float
    per_cycle: float
    stderr: float


@dataclass(frozen=True)
class LongTimeCorrelation:
    """A significant E.

    Attributes:
        separation: The shortest lag in the test, and `covariance` the mean C_ij there.
        sites: All stabilizers, from the largest part in E to the smallest.
        events: Twice the sum of the tested C_ij, as each coincidence is two events of a shot.
        decay: None if the test had only one lag.
    """

    separation: int
    covariance: float
    sigma: float
    sites: Ints
    events: float
    decay: Decay | None


def pair_covariances(survey: Survey) -> Floats:
    """Shape (pairs,), C_ij for each of the survey's pairs."""
    r_i, r_j = survey.rates[survey.pairs].T
    both = (r_i + r_j - survey.pair_tally.totals / survey.shots) / 2
    return np.asarray(both - r_i * r_j)


def _subsample_shares(survey: Survey, odd: Ints, cell: Ints, cells: int, *, subsample_shift: int) -> Floats:
    """Shape (cells, SUBSAMPLES), each subsample's share in the sum of C_ij over the lag pairs of a cell.

    Of N shots, a subsample has n, with n_i events of i and n_ij of both. Its share is its sum of
    (d_i - r_i)(d_j - r_j) / N, which is (n_ij - r_j n_i - r_i n_j + r_i r_j n) / N.
    """
    first, second = survey.lag_pairs.T
    r_i = survey.rates[first]
    r_j = survey.rates[second]
    shares = np.zeros((cells, SUBSAMPLES))
    for subsample, n in enumerate(subsample_sizes(survey.shots)):
        n_i = survey.singles.odd[first, subsample]
        n_j = survey.singles.odd[second, (subsample + subsample_shift) % SUBSAMPLES]
        n_ij = (n_i + n_j - odd[:, subsample]) / 2
        shares[:, subsample] = sum_by(cell, n_ij - r_j * n_i - r_i * n_j + r_i * r_j * n, cells)
    return shares / survey.shots


def lag_covariances(geometry: Geometry, survey: Survey) -> LagCovariances:
    """The covariances on each stabilizer, by lag."""
    if not len(survey.lags) or survey.shots < _FEWEST_SHOTS:
        raise NotApplicableError("Long-time correlations are not tested: they need more cycles or shots.")
    lags = np.arange(1, survey.lags.max() + 1)
    shape = (len(lags), geometry.num_sites)
    cells = len(lags) * geometry.num_sites
    cell = np.ravel_multi_index((survey.lags - 1, geometry.site[survey.lag_pairs[:, 0]]), shape)
    return LagCovariances(
        lags,
        pairs=np.bincount(cell, minlength=cells).reshape(shape),
        same_shot=_subsample_shares(survey, survey.same_shot.odd, cell, cells, subsample_shift=0).reshape(
            *shape, SUBSAMPLES
        ),
        next_shot=_subsample_shares(survey, survey.next_shot.odd, cell, cells, subsample_shift=1).reshape(
            *shape, SUBSAMPLES
        ),
    )


def _stderr_of_sum(shares: Floats) -> Floats:
    """The standard error of a sum over subsamples, which are the last axis."""
    return np.asarray(shares.std(axis=-1, ddof=1) * SUBSAMPLES**0.5)


def _fit_decay(lags: Ints, shares: Floats) -> Decay:
    """Least squares of A q^l to covariances with the subsamples' `shares`, of shape (lags, SUBSAMPLES).

    For each q on a grid, A is linear, and the best q is the one whose curve, in units of the errors, is most nearly
    parallel to the data. That stays safe where the data are mostly noise. A jackknife over subsamples gives q's error.
    """
    covariance = shares.sum(axis=1)
    stderr = _stderr_of_sum(shares) + _TINY
    scale = stderr.min() / stderr
    curves = _DECAYS[:, None] ** lags * scale
    directions = curves / np.linalg.norm(curves, axis=1, keepdims=True)

    best = (directions @ (covariance * scale)).argmax()
    amplitude = curves[best] @ (covariance * scale) / (curves[best] @ curves[best])

    without_one_subsample = (covariance[:, None] - shares) * SUBSAMPLES / (SUBSAMPLES - 1)
    refits = _DECAYS[(directions @ (without_one_subsample * scale[:, None])).argmax(axis=0)]
    return Decay(lags, amplitude, _DECAYS[best], max(refits.std() * (SUBSAMPLES - 1) ** 0.5, _DECAY_STEP))


def find_long_time_correlation(
    run: FittedRun, survey: Survey, covariances: LagCovariances
) -> LongTimeCorrelation | None:
    """The test of E against its error."""
    lags = covariances.lags
    modelled_lags = survey.lags[sig.find(run.template_pairs, sig.keys(survey.lag_pairs)) >= 0]
    tested = (lags >= FIRST_LONG_LAG) & ~np.isin(lags, modelled_lags) & covariances.pairs.any(axis=1)
    if not tested.any():
        raise NotApplicableError("Long-time correlations are not tested: they need more cycles.")

    difference = covariances.same_shot[tested] - covariances.next_shot[tested]
    by_site_and_subsample = np.tensordot(_TYPICAL_DECAY ** lags[tested], difference, axes=1)
    by_subsample = by_site_and_subsample.sum(axis=0)
    stderr = np.hypot(_stderr_of_sum(by_subsample), _ERROR_FLOOR_EVENTS / survey.shots)
    sigma = float(by_subsample.sum() / stderr)
    if sigma < subsample_threshold(1, survey.shots):
        return None

    shares = covariances.mean(covariances.same_shot)[tested]
    return LongTimeCorrelation(
        separation=int(lags[tested][0]),
        covariance=shares[0].sum(),
        sigma=sigma,
        sites=np.argsort(-by_site_and_subsample.sum(axis=1)),
        events=2 * float(difference.sum()),
        decay=_fit_decay(lags[tested], shares) if tested.sum() > 1 else None,
    )


def decay_table(covariances: LagCovariances, decay: Decay | None) -> Table:
    """The mean C_ij on one stabilizer at each lag. `spread` is the standard deviation between stabilizers."""
    shares = covariances.mean(covariances.same_shot)
    site_means = covariances.same_shot.sum(axis=2) / np.maximum(covariances.pairs, 1)
    fit = np.full(len(covariances.lags), np.nan)
    if decay is not None:
        fit[decay.lags - 1] = decay.amplitude * decay.per_cycle**decay.lags
    return {
        "separation": covariances.lags,
        "covariance": shares.sum(axis=1),
        "stderr": _stderr_of_sum(shares),
        "spread": np.ma.masked_array(site_means, covariances.pairs == 0).std(axis=1).filled(np.nan),
        "across_shots": covariances.mean(covariances.next_shot).sum(axis=1),
        "fit": fit,
    }


def covariance_table(run: FittedRun, geometry: Geometry, survey: Survey) -> Table:
    """C_ij between stabilizers up to two cycles apart, averaged over the cycles between the first and the last."""
    if geometry.num_sites > _MOST_MATRIX_SITES:
        raise NotApplicableError(f"Covariance matrices are left out above {_MOST_MATRIX_SITES} stabilizers.")
    gap = geometry.tick[survey.pairs[:, 1]] - geometry.tick[survey.pairs[:, 0]]
    chosen = np.flatnonzero((np.abs(gap) <= _LONGEST_MATRIX_GAP) & geometry.in_bulk(survey.pairs))
    if not len(chosen):
        raise NotApplicableError("Covariances are left out: there is no cycle between the first and the last.")
    gap = gap[chosen]
    sites = geometry.site[survey.pairs[chosen]]
    sites[gap < 0] = sites[gap < 0, ::-1]
    sites[gap == 0] = np.sort(sites[gap == 0], axis=1)
    cell, first = sig.group(sig.combine(np.abs(gap), *sites.T))
    names = np.array(run.site_names)
    return {
        "separation": np.abs(gap[first]) / TICKS_PER_CYCLE,
        "earlier": names[sites[first, 0]],
        "later": names[sites[first, 1]],
        "covariance": sum_by(cell, pair_covariances(survey)[chosen]) / np.bincount(cell),
    }


_MOST_STABILIZERS = 2


def long_time_correlation(run: FittedRun, found: LongTimeCorrelation) -> Finding:
    names = [run.site_names[site] for site in found.sites[:_MOST_STABILIZERS]]
    details = {
        "covariance": found.covariance,
        "separation": found.separation,
        "sigma": found.sigma,
        "stabilizers": names,
    }
    falling = ""
    if found.decay is not None:
        details |= {"decay_per_cycle": found.decay.per_cycle, "decay_stderr": found.decay.stderr}
        falling = f", falling by a factor of {found.decay.per_cycle:.2f} ± {max(found.decay.stderr, 0.01):.2f} a cycle"
    text = (
        f"A stabilizer's events stay correlated for many cycles: the covariance is {found.covariance:.2g} at "
        f"{found.separation} cycles apart{falling} ({found.sigma:.0f} sigma). It ends with the shot, as leakage does "
        f"and drift does not. It is strongest on {' and '.join(names)}. "
        "This fit has no model of leakage, so its error budget is biased. "
        f"{command('calibrate')} fits the leakage together with the gates and readouts."
    )
    return Finding(FindingKind.LONG_TIME_CORRELATION.value, text, details, found.events)
