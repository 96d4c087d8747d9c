"""Change from shot to shot: drift and bursts."""

import numpy as np
from scipy import special

from demfit.dem import signatures as sig
from demfit.diagnostics.findings import FALSE_ALARM, Finding, Results, listing, normal_threshold, sigmas
from demfit.diagnostics.subject import Subject
from demfit.diagnostics.survey import BURST_SHOTS, Survey
from demfit.moments.moments import lane_sizes
from demfit.shots.transposed import LANES
from demfit.support.arrays import Floats, sum_by

_FEWEST_EVENTS = 30  # In a block, for its count to be nearly normal.
_BURST_FACTOR = 1.5
_CURE = "Drift adds false correlations, which a fit with --drift-block 4096 removes if the change is slower than that."


def _block_estimates(subject: Subject, survey: Survey) -> dict[str, Floats]:
    """The formula on each block alone: the total probability of the signatures of each weight."""
    plan = subject.plan
    mean = 1 - 2 * np.ascontiguousarray(survey.block_odd[:, survey.size :].T) / np.diff(survey.edges)
    usable = subject.trusted[: len(plan)] & plan.in_template
    values = -np.log(np.where(mean > 0, mean, np.nan))
    values[subject.solution.undefined] = 0
    plan.cumulate(values)
    plan.peel(values)
    p, weight = sig.probability(np.maximum(values[: len(plan)], -9)), np.minimum(plan.weight[: len(plan)], 3)
    return {name: p[usable & (weight == k)].sum(axis=0) for k, name in enumerate(("p_1", "p_2", "p_3_up"), 1)}


def _site_change(subject: Subject, survey: Survey) -> tuple[float, str, float, float]:
    """The stabilizer whose rate differs most between blocks: (corrected p-value, name, lowest, highest).

    Lanes interleave the shots, so their scatter is the noise without drift.
    """
    site = subject.geometry.site if subject.geometry else np.arange(survey.size)
    sizes, lanes = np.diff(survey.edges), lane_sizes(survey.shots)
    by_block = np.array([sum_by(site, row[: survey.size] * 1.0) for row in survey.block_odd]).T
    by_lane = np.array([sum_by(site, column * 1.0) for column in survey.singles.odd.T]).T
    mean = by_block.sum(axis=1, keepdims=True) / survey.shots
    between = ((by_block - mean * sizes) ** 2 / sizes).sum(axis=1) / (len(sizes) - 1)
    within = ((by_lane - mean * lanes) ** 2 / lanes).sum(axis=1) / (LANES - 1)
    ratio = np.where(mean[:, 0] * sizes[0] >= _FEWEST_EVENTS, between / (within + 1 / survey.shots), 0)
    worst = int(ratio.argmax())
    rates = by_block[worst] / sizes / np.sum(site == worst)
    name = subject.site_names[worst] if subject.geometry else f"detector D{worst}"
    return float(special.fdtrc(len(sizes) - 1, LANES - 1, ratio[worst]) * len(ratio)), name, rates.min(), rates.max()


def check_drift(subject: Subject, survey: Survey, results: Results) -> None:
    sizes, counts = np.diff(survey.edges), np.arange(survey.size + 1.0)
    means = survey.histograms @ counts / sizes
    mean = means @ sizes / survey.shots
    variance = (survey.histograms.sum(axis=0) @ counts**2 - sizes @ means**2) / max(survey.shots - len(sizes), 1)
    results.tables["blocks"] = {
        "first_shot": survey.edges[:-1],
        "shots": sizes,
        "events_per_shot": means,
        "stderr": np.sqrt(variance / sizes),
    } | _block_estimates(subject, survey)
    if len(sizes) < 2 or mean * sizes[0] < _FEWEST_EVENTS or not variance > 0:
        results.notes.append("There are too few shots or events to test for drift.")
        return
    # The larger of: any difference between blocks, and the best single step.
    scatter = special.fdtrc(
        len(sizes) - 1, survey.shots - len(sizes), sizes @ (means - mean) ** 2 / variance / (len(sizes) - 1)
    )
    before = survey.edges[1:-1]
    steps = np.cumsum(sizes * (means - mean))[:-1] / np.sqrt(variance * before * (1 - before / survey.shots))
    overall = 2 * min(float(scatter), float(2 * len(steps) * special.ndtr(-np.abs(steps).max())))
    # Von Neumann's test: without drift, neighbouring shots differ as much as any two.
    squares, count = survey.jumps.sum(axis=0)
    alike = 1 - squares / (2 * count * variance)
    local, name, lowest, highest = _site_change(subject, survey)
    details: dict[str, object]
    if overall < FALSE_ALARM:
        split = int(np.abs(steps).argmax()) + 1
        early, late = (np.average(means[part], weights=sizes[part]) for part in (slice(split), slice(split, None)))
        sigma, details = sigmas(overall), {"shot": int(survey.edges[split]), "before": early, "after": late}
        text = (
            f"The detection rate drifts during the acquisition: {early:.3g} events a shot before shot "
            f"{survey.edges[split]:,} and {late:.3g} after it ({(late - early) / mean:+.1%} of the mean), with blocks "
            f"from {means.min():.3g} to {means.max():.3g}"
        )
    elif local < FALSE_ALARM:
        sigma, details = sigmas(local), {"stabilizer": name, "lowest": lowest, "highest": highest}
        text = f"The detection rate of {name} drifts during the acquisition, between {lowest:.3g} and {highest:.3g}"
    elif (sigma := alike * count**0.5) > normal_threshold(1) and mean * count > 1e4:
        details = {"correlation": alike}
        text = f"The rates drift quickly: the event counts of consecutive shots have a correlation of {alike:.2g}"
    else:
        return
    results.findings.append(Finding("drift", f"{text} ({sigma:.0f} sigma). {_CURE}", details | {"sigma": sigma}))


def _log_tail(histogram: Floats, totals: Floats) -> Floats:
    """Chernoff's bound on ln P(BURST_SHOTS shots drawn from the histogram have this many events)."""
    counts = np.flatnonzero(histogram)
    tilts = np.geomspace(0.05, 50, 40)[:, None] / float(counts[-1] - counts[0] + 1)
    log_mgf = special.logsumexp(tilts * counts, b=histogram[counts] / histogram.sum(), axis=1, keepdims=True)
    return np.asarray((BURST_SHOTS * log_mgf - tilts * totals).min(axis=0, initial=0))


def check_bursts(survey: Survey, results: Results) -> None:
    """Runs of busy shots that a shuffle of their own block would not give."""
    runs = []
    for histogram, windows in zip(survey.histograms * 1.0, survey.windows):
        usual = BURST_SHOTS * (histogram @ np.arange(len(histogram))) / histogram.sum()
        log_p = _log_tail(histogram, windows[:, 0] * 1.0) + np.log(max(survey.shots / BURST_SHOTS, 1))
        loud = (log_p < np.log(FALSE_ALARM)) & (windows[:, 0] > _BURST_FACTOR * usual)
        runs += [(int(shot), events / usual, p) for (events, shot), p in zip(windows[loud], log_p[loud])]
    if not runs:
        return
    runs.sort()
    starts = [run[0] for run, last in zip(runs, [(-np.inf,), *runs]) if run[0] - last[0] > 2 * BURST_SHOTS]
    factor, sigma = max(run[1] for run in runs), sigmas(np.exp(min(run[2] for run in runs)))
    text = (
        f"There are bursts of errors across the chip, with up to {factor:.1f} times the usual events over "
        f"{BURST_SHOTS} shots ({sigma:.0f} sigma). They start near shots "
        f"{listing([f'{s:,}' for s in starts[:5]], len(starts))}. "
        "A mask (--keep) can leave them out."
    )
    results.findings.append(Finding("burst", text, {"first_shots": starts, "factor": factor, "sigma": sigma}))
