"""Goodness of fit: broken detectors, and what the model leaves unexplained."""

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.diagnostics.covariance import pair_covariance
from demfit.diagnostics.findings import Finding, Results, lane_threshold, listing, normal_threshold
from demfit.diagnostics.subject import Subject
from demfit.diagnostics.survey import Survey
from demfit.inference.estimate import details_of
from demfit.inference.formula import sum_of_squares
from demfit.moments.pair_tests import dependence_sigmas
from demfit.support.arrays import Bools, Floats

_MOST_ROWS = 1000
_MOST_BINS = 60
_SAMPLED_ERRORS = 2e8


def check_detectors(subject: Subject, selected: Bools, results: Results) -> None:
    """`selected`, of shape (detectors,), marks those that the mask holds constant. They are not broken."""
    rate = subject.solution.rate
    broken = subject.solution.broken & ~selected
    groups = {
        "never fire": broken & (rate == 0),
        "always fire": broken & (rate == 1),
        "fire about half the time, or more": broken & (rate > 0) & (rate < 1),
    }
    for what, chosen in groups.items():
        if (detectors := np.flatnonzero(chosen).tolist()) and subject.estimate.num_shots >= 100:
            names = listing([subject.describe([detector]) for detector in detectors[:6]], len(detectors))
            verb = what if len(detectors) > 1 else what.replace("fire", "fires")
            text = (
                f"{len(detectors)} detector{'s' * (len(detectors) > 1)} {verb} in "
                f"{subject.estimate.num_shots:,} shots: "
                f"{names}. Check the readout and the detector's definition. Estimates that touch them mean little; "
                "the others stay usable."
            )
            results.findings.append(Finding("dead_detector", text, {"detectors": detectors, "rates": rate[chosen]}))


def check_negative(subject: Subject, results: Results) -> None:
    estimate = subject.estimate
    first = details_of(estimate).pool_heads[subject.trusted[details_of(estimate).pool_heads]]
    members = np.bincount(details_of(estimate).pools)[details_of(estimate).pools[first]]
    sigma = subject.null_sigmas(estimate.p_raw[first], estimate.stderr[first], first, members)
    negative = np.flatnonzero(sigma < -lane_threshold(len(first), estimate.num_shots))
    if len(negative):
        worst = negative[sigma[negative].argmin()]
        row = subject.plan.signatures[first[worst]]
        text = (
            f"{len(negative):,} of {len(first):,} distinct estimates are significantly negative, the worst being "
            f"{estimate.p_raw[first[worst]]:.2g} for {subject.describe(row)} "
            f"({-sigma[worst]:.0f} sigma). Errors on more "
            "detectors than the model has, or errors that are not independent, cause this."
        )
        details = {"count": len(negative), "detectors": row[row >= 0], "sigma": -sigma[worst]}
        results.findings.append(Finding("negative_estimate", text, details))


def _unrelated_pairs(subject: Subject, survey: Survey, results: Results) -> tuple[Rows, Floats, Floats]:
    """The correlated pairs that share no signature: (pairs, probability, sigma)."""
    rates, covariance = survey.rates, pair_covariance(survey)
    spread = np.sqrt(rates * (1 - rates))
    scale = spread[survey.pairs[:, 0]] * spread[survey.pairs[:, 1]] / survey.shots**0.5
    chosen = np.flatnonzero(covariance > 3 * scale + 1e-15)
    pairs, covariance = survey.pairs[chosen], covariance[chosen]
    free = sig.find(np.concatenate([subject.template_pairs, sig.keys(subject.plan.subsets.rows)]), sig.keys(pairs)) < 0
    free &= ~sig.touches(pairs, subject.solution.broken)
    pairs, covariance = pairs[free], covariance[free]
    if results.found("drift"):  # Take out what the blocks' changing rates explain.
        for odd, size in zip(survey.block_odd, np.diff(survey.edges)):
            change = odd[: survey.size] / size - rates
            covariance -= change[pairs[:, 0]] * change[pairs[:, 1]] * size / survey.shots
    r, s = rates[pairs].T
    sigma = dependence_sigmas((covariance + r * s) * survey.shots, r * survey.shots, s * survey.shots, survey.shots)
    product = np.maximum((1 - 2 * r) * (1 - 2 * s), 1e-9)
    p = 0.5 - 0.5 * np.sqrt(product / (product + 4 * np.maximum(covariance, 0)))  # eq:corr-to-perr-spitz-double
    real = sigma > normal_threshold(len(survey.pairs))
    return pairs[real], p[real], sigma[real]


def _unexplained_subsets(subject: Subject) -> tuple[Rows, Floats, Floats]:
    """The subsets of signatures that are more correlated than their supersets explain."""
    size, solution = len(subject.plan), subject.solution
    p = sig.probability(np.maximum(solution.a[size:], -9))
    stderr = np.sqrt(sum_of_squares(solution.noise[size:]) / 4 + solution.one_event[size:] ** 2)
    sigma = np.where(subject.trusted[size:], subject.null_sigmas(p, stderr, slice(size, None)), 0)
    real = sigma > lane_threshold(len(p), solution.shots)
    return subject.plan.subsets.rows[size:][real], p[real], sigma[real]


def check_unmodelled(subject: Subject, survey: Survey | None, results: Results) -> None:
    """At most two findings: one for errors on the same or neighbouring stabilizers, one for distant ones."""
    rows, p, sigma = _unexplained_subsets(subject)
    distant = np.zeros(len(rows), np.bool_)
    if survey is not None:
        pairs, pair_p, pair_sigma = _unrelated_pairs(subject, survey, results)
        far = np.ones(len(pairs), np.bool_)
        if geometry := subject.geometry:
            near = sig.keys(geometry.site[sig.pairs_within(subject.plan.template.table.signatures)[1]])
            far = sig.find(np.append(near, np.uint64(0)), sig.keys(geometry.site[pairs])) < 0
        rows, p, sigma, distant = (
            sig.stack(rows, pairs),
            np.r_[p, pair_p],
            np.r_[sigma, pair_sigma],
            np.r_[distant, far],
        )
        if not survey.all_pairs:
            results.notes.append(
                "Unmodelled pairs were sought among detectors close in time, and among the most suspect."
            )
    order = np.argsort(-sigma, kind="stable")
    listed = order[:_MOST_ROWS]
    results.tables["unmodelled"] = {
        "detectors": sig.to_text(rows[listed]),
        "where": [subject.where(row) for row in rows[listed].tolist()],
        "p": p[listed],
        "sigma": sigma[listed],
    }
    for far_apart, place in ((False, "on the same or neighbouring stabilizers"), (True, "far apart")):
        if len(chosen := order[distant[order] == far_apart]):
            top = [f"{subject.describe(rows[k])} with p = {p[k]:.2g} ({sigma[k]:.0f} sigma)" for k in chosen[:3]]
            explained = not far_apart and results.found("long_time_correlation") and len(chosen) > 3
            text = (
                f"The model does not explain {len(chosen):,} correlation{'s' * (len(chosen) > 1)} between detectors"
                f"{f' {place}' if subject.geometry else ''}: {listing(top, len(chosen))}. "
                + (
                    "Most are likely part of the long-time correlation."
                    if explained
                    else "--signatures discover estimates them."
                )
            )
            details = {"count": len(chosen), "detectors": sig.to_tuples(rows[chosen[:20]]), "p": p[chosen[:20]]}
            results.findings.append(Finding("unmodelled_correlation", text, details | {"sigma": sigma[chosen[0]]}))


def check_event_counts(subject: Subject, survey: Survey, results: Results) -> None:
    """The variance of a shot's number of events, against what the modelled pairs account for."""
    shares, counts = survey.histograms.sum(axis=0) / survey.shots, np.arange(survey.size + 1.0)
    centred = counts - shares @ counts
    variance, rates, plan = shares @ centred**2, survey.rates, subject.plan
    pairs = np.flatnonzero(plan.weight == 2)
    first, second = rates[sig.as_pairs(plan.subsets.rows[pairs])].T
    odd = survey.block_odd[:, survey.size + pairs].sum(axis=0) / survey.shots
    predicted = rates @ (1 - rates) + np.sum(first + second - odd - 2 * first * second)
    sigma = (variance - predicted) / np.sqrt(max(shares @ centred**4 - variance**2, 0) / survey.shots + 1e-12)
    other_cause = results.found("drift", "burst", "long_time_correlation", "unmodelled_correlation")
    if sigma > normal_threshold(1) and survey.shots >= 1000 and plan.family != "pairs" and not other_cause:
        text = (
            f"The number of events per shot varies more than the model allows: a variance of {variance:.3g} against "
            f"{predicted:.3g} ({sigma:.0f} sigma). Some shots are noisier than others across the chip."
        )
        results.findings.append(
            Finding("overdispersion", text, {"observed": variance, "predicted": predicted, "sigma": sigma})
        )


def event_count_table(subject: Subject, survey: Survey, results: Results) -> None:
    """The prediction is sampled from the fitted model. A row covers the counts up to the next row's."""
    shots = int(np.clip(_SAMPLED_ERRORS / len(subject.plan), 1000, 200_000))
    sampler, predicted = subject.estimate.to_dem().compile_sampler(seed=0), np.zeros(survey.size + 1)
    for _ in range(batches := -(-shots // 1024)):
        events = np.bitwise_count(sampler.sample(1024, bit_packed=True)[0]).sum(axis=1, dtype=np.int64)
        predicted += np.bincount(events, minlength=survey.size + 1) / (1024 * batches)
    observed = survey.histograms.sum(axis=0) / survey.shots
    seen = np.flatnonzero(observed + predicted)
    starts = np.arange(seen[0], seen[-1] + 1, 1 + (seen[-1] - seen[0]) // _MOST_BINS)
    observed, predicted = (np.add.reduceat(shares, starts) for shares in (observed, predicted))
    results.tables["event_counts"] = {"events": starts, "observed": observed, "predicted": predicted}
