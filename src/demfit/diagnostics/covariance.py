"""Detection rates, and covariances in space and time (eq:covariance)."""

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE, Geometry
from demfit.diagnostics.findings import Finding, Results, lane_threshold
from demfit.diagnostics.subject import Subject
from demfit.diagnostics.survey import Survey
from demfit.moments.moments import lane_sizes
from demfit.shots.transposed import LANES
from demfit.support.arrays import Floats, Ints, sum_by

_MOST_MATRIX_SITES = 130
_FIRST_LONG_LAG = 3
_TYPICAL_DECAY = 0.85  # Only weights the lags in the test.


def site_order(subject: Subject, geometry: Geometry) -> Ints:
    """Sites by type, then by name or position."""
    types, names = subject.plan.template.splitter.types, subject.site_names
    labels = [
        (types[detectors[0]], (len(name), name) if name[0] != "(" else (0, ""))
        for detectors, name in zip(geometry.by_site, names)
    ]
    return np.array(sorted(range(geometry.num_sites), key=labels.__getitem__))


def detection_table(subject: Subject, geometry: Geometry, rates: Floats, results: Results) -> None:
    order = np.concatenate([geometry.by_site[site] for site in site_order(subject, geometry)])
    names = [subject.site_names[site] for site in geometry.site[order]]
    results.tables["detection"] = {
        "detector": order,
        "stabilizer": names,
        "cycle": geometry.cycle[order],
        "rate": rates[order],
    }


def pair_covariance(survey: Survey, chosen: Ints | slice = slice(None)) -> Floats:
    first, second = survey.rates[survey.pairs[chosen]].T
    return np.asarray((first + second - survey.wide.odd[chosen, 0] / survey.shots) / 2 - first * second)


def covariance_table(subject: Subject, geometry: Geometry, survey: Survey, results: Results) -> None:
    """Averaged over cycles, without the first and last, for separations up to two cycles."""
    if geometry.num_sites > _MOST_MATRIX_SITES:
        results.notes.append(f"Covariance matrices are left out above {_MOST_MATRIX_SITES} stabilizers.")
        return
    gap = geometry.tick[survey.pairs[:, 1]] - geometry.tick[survey.pairs[:, 0]]
    chosen = np.flatnonzero((np.abs(gap) <= 2 * TICKS_PER_CYCLE) & geometry.in_bulk(survey.pairs))
    if not len(chosen):
        results.notes.append("Covariances are left out: there is no cycle between the first and the last.")
        return
    gap, sites = gap[chosen], geometry.site[survey.pairs[chosen]]
    sites = np.where((gap < 0)[:, None], sites[:, ::-1], sites)
    sites[gap == 0] = np.sort(sites[gap == 0], axis=1)
    cell, first = sig.group(sig.combine(np.abs(gap), *sites.T))
    names = np.array(subject.site_names)
    results.tables["covariance"] = {
        "separation": np.abs(gap[first]) / TICKS_PER_CYCLE,
        "earlier": names[sites[first, 0]],
        "later": names[sites[first, 1]],
        "covariance": sum_by(cell, pair_covariance(survey, chosen)) / np.bincount(cell),
    }


def _lane_covariances(survey: Survey, odd: Ints, shift: int, group: Ints) -> Floats:
    """Shape (groups, LANES): each lane's share in the sum of the covariances of a group's pairs."""
    total, sizes = np.zeros((int(group.max()) + 1, LANES)), lane_sizes(survey.shots)
    first, second = survey.lag_pairs.T
    r, s = survey.rates[first], survey.rates[second]
    for lane in range(LANES):
        a, b = survey.singles.odd[first, lane], survey.singles.odd[second, (lane + shift) % LANES]
        total[:, lane] = sum_by(group, (a + b - odd[:, lane]) / 2 - s * a - r * b + r * s * sizes[lane])
    return total / survey.shots


def _with_error(shares: Floats) -> tuple[Floats, Floats]:
    return shares.sum(axis=-1), shares.std(axis=-1, ddof=1) * LANES**0.5


def _exponential(lags: Ints, shares: Floats) -> tuple[float, float, float]:
    """(Amplitude, decay per cycle, its standard error by a jackknife over lanes)."""
    total, stderr = _with_error(shares)
    decays = np.linspace(0.2, 1.2, 1001)
    curves = decays[:, None] ** lags / (stderr + 1e-300)
    curves /= np.abs(curves).max()
    samples = np.c_[total, (total[:, None] - shares) * LANES / (LANES - 1)] / (stderr[:, None] + 1e-300)
    fits = decays[(curves @ samples / np.linalg.norm(curves, axis=1, keepdims=True)).argmax(axis=0)]
    weights = (stderr.min() + 1e-300) ** 2 / (stderr + 1e-300) ** 2 * fits[0] ** lags
    return weights @ total / (weights @ fits[0] ** lags), fits[0], max(fits[1:].std() * (LANES - 1) ** 0.5, 0.001)


def check_long_time(subject: Subject, geometry: Geometry, survey: Survey, results: Results) -> None:
    """Drift correlates a detector with its stabilizer in the next shot as much as in the same shot.

    Leakage is gone by the next shot. So the difference of the two covariances is leakage-like alone.
    """
    if not len(survey.lags) or survey.shots < 10 * LANES:
        results.notes.append("Long-time correlations are not tested: they need more cycles or shots.")
        return
    site, sites = geometry.site[survey.lag_pairs[:, 0]], geometry.num_sites
    cell = (survey.lags - 1) * sites + site
    lags = np.arange(1, survey.lags.max() + 1)
    members = np.bincount(cell, minlength=len(lags) * sites).reshape(len(lags), sites)
    within, across = np.zeros((2, len(lags) * sites, LANES))
    within[: cell.max() + 1] = _lane_covariances(survey, survey.lagged.odd, 0, cell)
    across[: cell.max() + 1] = _lane_covariances(survey, survey.across.odd, 1, cell)
    within, across = (part.reshape(len(lags), sites, LANES) for part in (within, across))
    per_lag = np.maximum(members.sum(axis=1), 1)[:, None]
    shares = within.sum(axis=1) / per_lag
    covariance, stderr = _with_error(shares)
    by_site = np.ma.masked_array(within.sum(axis=2) / np.maximum(members, 1), members == 0)
    table = results.tables["decay"] = {
        "separation": lags,
        "covariance": covariance,
        "stderr": stderr,
        "spread": by_site.std(axis=1).filled(np.nan),
        "across_shots": across.sum(axis=(1, 2)) / per_lag[:, 0],
        "fit": np.full(len(lags), np.nan),
    }
    modelled = survey.lags[sig.find(subject.template_pairs, sig.keys(survey.lag_pairs)) >= 0]
    long = (lags >= _FIRST_LONG_LAG) & ~np.isin(lags, modelled) & members.any(axis=1)
    if not long.any():
        results.notes.append("Long-time correlations are not tested: they need more cycles.")
        return
    weight = _TYPICAL_DECAY ** lags[long]
    excess = np.einsum("l,lsn->sn", weight, (within - across)[long])
    value, error = _with_error(excess.sum(axis=0))
    sigma = float(value / np.hypot(error, 3 / survey.shots))
    if sigma < lane_threshold(1, survey.shots):
        return
    first, worst = int(lags[long][0]), np.argsort(-excess.sum(axis=1))[:2]
    details: dict[str, object] = {"covariance": covariance[first - 1], "separation": first, "sigma": sigma}
    details["stabilizers"] = [subject.site_names[site] for site in worst]
    decay_text = ""
    if long.sum() > 1:
        amplitude, decay, decay_error = _exponential(lags[long], shares[long])
        table["fit"] = np.where(long, amplitude * decay**lags, np.nan)
        details |= {"decay_per_cycle": decay, "decay_stderr": decay_error}
        decay_text = f", falling by a factor of {decay:.2f} ± {max(decay_error, 0.01):.2f} a cycle"
    text = (
        f"A stabilizer's events stay correlated for many cycles: the covariance is {covariance[first - 1]:.2g} at "
        f"{first} cycles apart{decay_text} ({sigma:.0f} sigma). It ends with the shot, as leakage does and drift does "
        f"not. It is strongest on {' and '.join(subject.site_names[site] for site in worst)}. "
        "The other estimates are biased by it; --signatures correlated estimates it apart."
    )
    results.findings.append(Finding("long_time_correlation", text, details))
