"""From the evidence to one finding for each cause, with its symptoms after it."""

from dataclasses import dataclass, field, replace

import numpy as np

from demfit.circuits.classes import Causes
from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE, Geometry
from demfit.dem.signatures import Rows
from demfit.diagnostics import covariance, drift, goodness, unmodelled
from demfit.diagnostics.balance import Balance, signatures_at, xy_imbalances
from demfit.diagnostics.covariance import FIRST_LONG_LAG, long_time_correlation, pair_covariances
from demfit.diagnostics.drift import burst_finding, drift_finding
from demfit.diagnostics.findings import Finding, normal_threshold
from demfit.diagnostics.fitted_run import Anomalies, FittedRun
from demfit.diagnostics.goodness import (
    dead_detector,
    negative_estimate,
    overdispersion,
    template_mismatch,
)
from demfit.diagnostics.relaxation import StateDependence, relaxation_finding
from demfit.diagnostics.survey import Survey
from demfit.diagnostics.unmodelled import (
    Unmodelled,
    correlation_symptom,
    covariance_stderr,
    is_unrelated,
    unmodelled_correlation,
)
from demfit.drift.bursts import Burst
from demfit.support.arrays import Bools, Floats, Keys, sum_by

# --- Which failed tests are symptoms of a cause that was found, and which are faults of their own.
#
# Leakage, drift and bursts each correlate many detectors, and so bias many estimates. A set of detectors is put down
# to one of them only if that cause, at the strength that it shows elsewhere, can account for it. The rules
# choose where a result is listed. They never hide one.
#
# Leakage accounts for unmodelled sets on nearby stabilizers, unless one is three times as strong as those of other
# cycles, for distant pairs as far as their stabilizers stay correlated, and for all negative estimates. Drift and
# bursts account for pairs as far as rates that change together correlate them. Any cause accounts for estimates that
# are off by up to three times its strongest correlation on their detectors, or half as much for each detector beyond
# two.


_MARGIN = 3.0  # An effect is a cause's up to this many times what the cause does nearby. Chosen on simulations.
_PEER_CYCLES = 2  # Sets that span up to this much less time count as peers, so that the longest have some.
_TAIL_CYCLES = (FIRST_LONG_LAG, 6)  # The separations at which leakage is measured between two stabilizers.
_TAIL_TO_PEAK = 2.0  # Leakage that decays by 0.85 a cycle has halved by the middle of those.
_MOST_CONCENTRATED = 16.0  # A change on a quarter of the chip correlates a pair there 4^2 times as much as an even one.
_SMALLEST_COMMON_MODE = 1.0  # Sigmas. Less than the noise accounts for nothing.
_SMALLEST_BACKGROUND = 0.25  # Sigmas. A mean below this is too near zero to divide by.


class Background:
    """The correlation C_ij / stderr, in sigmas, of every tested pair that the model has independent."""

    def __init__(self, run: FittedRun, survey: Survey) -> None:
        stderr = covariance_stderr(survey)
        usable = is_unrelated(run, survey.pairs) & (stderr > 0)
        self._pairs = survey.pairs[usable]
        self._sigmas = pair_covariances(survey)[usable] / stderr[usable]
        self._num_detectors = survey.num_detectors
        self._rates = survey.rates
        self._shots = survey.shots
        self.threshold = normal_threshold(len(survey.pairs))

    def common_mode(self, rows: Rows, variance: float) -> Floats:
        """The sigmas that rates which rise and fall together give the first two detectors of each set.

        They make the correlation a product u_i u_j. With b_i the mean over all partners of i, that is b_i b_j / <b>.
        Other causes raise b too. So it is limited by the `variance` V that the changes add to the n events of a shot:
        spread evenly, they give C_ij = r_i r_j V / n^2, which is about sqrt(r_i r_j N) V / n^2 sigmas in N shots.
        """
        if not len(self._sigmas):
            return np.zeros(len(rows))
        ends = self._pairs.ravel()
        partners = np.bincount(ends, minlength=self._num_detectors)
        mean = sum_by(ends, np.repeat(self._sigmas, 2), self._num_detectors) / np.maximum(partners, 1)
        first, second = sig.as_pairs(rows).T
        product = np.maximum(mean[first], 0) * np.maximum(mean[second], 0)
        measured = product / max(self._sigmas.mean(), _SMALLEST_BACKGROUND)
        even = np.sqrt(self._rates[first] * self._rates[second] * self._shots) * variance / self._rates.sum() ** 2
        return np.where(second >= 0, np.minimum(measured, _MOST_CONCENTRATED * even), 0.0)

    def tail(self, geometry: Geometry, pairs: Rows) -> Floats:
        """For each pair, the median sigmas between its two stabilizers several cycles apart."""
        from scipy import ndimage  # It is slow to import, and seldom needed.

        start, stop = geometry.span(self._pairs)
        cycles = (stop - start) / TICKS_PER_CYCLE
        in_tail = (cycles >= _TAIL_CYCLES[0]) & (cycles <= _TAIL_CYCLES[1])
        if not in_tail.any():
            return np.zeros(len(pairs))
        keys, group = np.unique(_site_keys(geometry, self._pairs[in_tail]), return_inverse=True)
        medians = np.asarray(ndimage.median(self._sigmas[in_tail], group, np.arange(len(keys))))
        index = sig.find(keys, _site_keys(geometry, pairs))
        return np.where(index >= 0, medians[index], 0.0)


def _site_keys(geometry: Geometry, rows: Rows) -> Keys:
    """Equal keys mark sets on the same stabilizers, whatever their times."""
    sites = np.where(rows >= 0, geometry.site[rows], -1)
    return np.asarray(sig.scramble(sites).sum(axis=1, dtype=np.uint64))


def _strongest_peer(geometry: Geometry, sets: Anomalies) -> Floats:
    """For each set, the largest p of the others on its stabilizers that span about as much time, or more."""
    start, stop = geometry.span(sets.rows)
    span = stop - start
    keys = _site_keys(geometry, sets.rows)
    order = np.argsort(keys, kind="stable")
    _, starts = np.unique(keys[order], return_index=True)
    strongest = np.zeros(len(sets))
    for members in np.split(order, starts[1:]):
        for member in members:
            peers = members[(members != member) & (span[members] >= span[member] - _PEER_CYCLES * TICKS_PER_CYCLE)]
            strongest[member] = sets.p[peers].max(initial=0)
    return strongest


def _within_reach(sigma: Floats, expected_sigma: Floats, threshold: float) -> Bools:
    """Whether a correlation is no longer significant, once a cause's generous share is taken out."""
    return np.asarray(sigma - _MARGIN * expected_sigma < threshold)


def from_leakage(geometry: Geometry, unmodelled: Unmodelled, background: Background) -> Bools:
    """The unmodelled sets that leakage accounts for. It strikes in any cycle, and fades over several.

    Nearby, that is every set that does not stand out from its peers in other cycles. A distant pair is leakage
    only as far as its stabilizers stay correlated for cycles, which crosstalk does not make them.
    """
    sets = unmodelled.sets
    distant = unmodelled.distant
    # A peer just under the threshold is not listed, so only a set well above it can be seen to stand out.
    stands_out = (sets.p > _MARGIN * _strongest_peer(geometry, sets)) & (sets.sigma > 2 * background.threshold)
    explained = ~stands_out
    if distant.any():
        peak = _TAIL_TO_PEAK * background.tail(geometry, sig.as_pairs(sets.rows[distant]))
        explained[distant] = _within_reach(sets.sigma[distant], peak, background.threshold)
    return explained


def from_changing_rates(sets: Anomalies, background: Background, variance: float) -> Bools:
    """The unmodelled sets that drift or bursts account for. Those correlate all pairs of the detectors they reach."""
    common = background.common_mode(sets.rows, variance)
    return (common > _SMALLEST_COMMON_MODE) & _within_reach(sets.sigma, common, background.threshold)


def imbalance_from_changing_rates(balance: Balance, rates: Floats, variance: float) -> Bools:
    """The outliers that drift or bursts account for, which add `variance` V to the n events of a shot.

    They give each pair of detectors a false error of p = (V / n^2) u_i u_j, with u = r / (1 - 2 r). The signature
    of X is such a pair, and that of Y is heavier. Up to twice that counts, which allows for the noise.
    """
    pairs = sig.as_pairs(balance.x_detectors)
    r = np.where(pairs >= 0, rates[pairs], 0.0)
    false_p = variance / rates.sum() ** 2 * np.prod(r / (1 - 2 * r), axis=1)
    excess = balance.x.p - balance.y.p
    return np.asarray(balance.outlier & (excess > 0) & (excess <= 2 * false_p))


def largest_bias(run: FittedRun, sets: Anomalies, long_time_covariance: float = 0.0) -> Floats:
    """Shape (signatures,), about the most that some unmodelled errors can add to each pooled estimate.

    The fit takes such an error for signatures on its detectors. So the bias of a signature is of the order of the
    largest p at its least affected detector. Leakage is everywhere, at no less than its covariance shows. A detector
    that a fault randomizes fires half the time, so the bias halves with each detector beyond a pair.
    """
    plan = run.plan
    at_detector = np.maximum(sets.largest_p(plan.template.num_detectors), _TAIL_TO_PEAK * long_time_covariance)
    at_signature = np.where(plan.signatures >= 0, at_detector[plan.signatures], np.inf).min(axis=1)
    at_signature *= 0.5 ** np.maximum(plan.weight[: len(plan)].astype(int) - 2, 0)
    pools = run.details.pools
    return np.asarray(_MARGIN * (sum_by(pools, at_signature) / np.bincount(pools))[pools])


# --- From the evidence to one finding for each cause, with its symptoms after it.


@dataclass(frozen=True)
class Evidence:
    """What the statistics found. None, or an empty result, means that one found nothing or did not apply."""

    broken: list[goodness.BrokenDetectors]
    drift: drift.FoundDrift | None
    bursts: list[Burst]
    leakage: covariance.LongTimeCorrelation | None
    relaxation: StateDependence | None
    balance: Balance | None
    unmodelled: unmodelled.Unmodelled
    overdispersion: goodness.Overdispersion | None
    negative: Anomalies
    mismatches: Anomalies

    @property
    def leaks(self) -> bool:
        """Whether there is a long-time correlation that relaxation does not account for."""
        return bool(self.leakage and not (self.relaxation and self.relaxation.is_alone))


@dataclass
class _Cause:
    """A finding of its own, and what it accounts for.

    Attributes:
        most_added: Shape (signatures,), the most that it can raise each estimate.
        most_removed: Shape (signatures,), the most that it can lower each.
    """

    finding: Finding
    most_added: Floats | None = None
    most_removed: Floats | None = None
    symptoms: list[Finding] = field(default_factory=list)

    @property
    def size(self) -> float:
        return max(finding.size for finding in (self.finding, *self.symptoms))


def _with_correlations(run: FittedRun, finding: Finding, sets: Anomalies) -> _Cause:
    """A cause whose symptom is the unmodelled `sets`, if there are any."""
    bias = largest_bias(run, sets)
    cause = _Cause(finding, most_added=bias, most_removed=bias)
    if sets:
        cause.symptoms.append(correlation_symptom(run, sets))
    return cause


def _changes_of_rates(run: FittedRun, evidence: Evidence) -> tuple[list[Finding], float]:
    """Drift and bursts, and the variance that they add to the events in a shot. The one that adds more is first."""
    by_variance = []
    if evidence.drift:
        by_variance.append((evidence.drift.rms_events**2, drift_finding(run, evidence.drift)))
    if evidence.bursts:
        squares = sum(burst.excess_events**2 / (burst.stop - burst.start) for burst in evidence.bursts)
        by_variance.append((squares / run.estimate.num_shots, burst_finding(run, evidence.bursts)))
    by_variance.sort(key=lambda entry: -entry[0])
    return [finding for _, finding in by_variance], sum(variance for variance, _ in by_variance)


def _lasting_effects(run: FittedRun, survey: Survey | None, evidence: Evidence) -> list[Finding]:
    """Leakage and relaxation, which both correlate a stabilizer with itself for many cycles."""
    tail = long_time_correlation(run, evidence.leakage) if evidence.leakage else None
    if tail and survey and not survey.states.applies:
        doubt = " Relaxation could also do this. Telling the two apart takes a circuit with about seven cycles or more."
        tail = replace(tail, message=tail.message + doubt)
    findings = [tail] if tail and evidence.leaks else []
    if evidence.relaxation:
        findings.append(relaxation_finding(run, evidence.relaxation, None if evidence.leaks else tail))
    return findings


def _correlated_causes(run: FittedRun, survey: Survey | None, evidence: Evidence) -> list[_Cause]:
    """Leakage, relaxation, drift and bursts, each with its unmodelled sets. Then the other such sets."""
    sets = evidence.unmodelled.sets
    changes, variance = _changes_of_rates(run, evidence)
    leaked: Bools = np.zeros(len(sets), np.bool_)
    common: Bools = np.zeros(len(sets), np.bool_)
    if sets and survey is not None and (evidence.leakage or evidence.relaxation or changes):
        background = Background(run, survey)
        if (evidence.leakage or evidence.relaxation) and run.geometry:
            leaked = from_leakage(run.geometry, evidence.unmodelled, background)
        if changes:
            common = from_changing_rates(sets, background, variance) & ~leaked

    causes = []
    lasting = _lasting_effects(run, survey, evidence)
    if lasting:
        cause = _with_correlations(run, lasting[0], sets.select(leaked))
        tail = evidence.leakage.covariance if evidence.leakage else 0.0
        cause.most_added = largest_bias(run, sets.select(leaked), tail)
        cause.most_removed = np.full(len(run.plan), np.inf)  # Its many heavy errors add up, on every stabilizer.
        causes += [cause, *map(_Cause, lasting[1:])]
    if changes:
        is_removed = any(
            drift["removed"] for drift in run.estimate.drift or []
        )  # Its correlations are then in the shots, but bias nothing.
        causes.append(_with_correlations(run, changes[0], sets.select(common & (not is_removed))))
        causes += [_Cause(finding) for finding in changes[1:]]
    for distant in (False, True):
        own = sets.select(~leaked & ~common & (evidence.unmodelled.distant == distant))
        if own:
            bias = largest_bias(run, own)
            causes.append(_Cause(unmodelled_correlation(run, own, distant=distant), bias, bias))
    return causes


def _imbalances(run: FittedRun, faults: Causes, balance: Balance, *, leaks: bool) -> list[_Cause]:
    """The worst places. Each accounts for any excess of its own X and Y, and the last for the unnamed places too."""
    findings = xy_imbalances(balance, symptom=False, leaks=leaks)
    causes = []
    for rank, finding in enumerate(findings):
        places = balance.worst_first[rank:] if rank == len(findings) - 1 else [balance.worst_first[rank]]
        most_added = np.zeros(len(run.plan))
        most_added[signatures_at(faults, balance.slots[places])] = np.inf
        causes.append(_Cause(finding, most_added))
    return causes


def _split(run: FittedRun, sets: Anomalies, bound: Floats | None) -> tuple[Anomalies, Anomalies]:
    """The signatures that are off by no more than a cause's `bound`, and the others."""
    explained = np.zeros(len(sets), np.bool_)
    if bound is not None:
        index = sig.find(sig.keys(run.plan.signatures), sig.keys(sets.rows))
        explained = np.abs(sets.p - sets.expected) <= bound[index]
    return sets.select(explained), sets.select(~explained)


def findings_of(run: FittedRun, survey: Survey | None, evidence: Evidence) -> tuple[Finding, ...]:
    """The causes from the largest, each followed by its symptoms from the largest."""
    correlated = _correlated_causes(run, survey, evidence)
    causes = []
    balance = evidence.balance
    if balance and run.causes:
        changes, variance = _changes_of_rates(run, evidence)
        if changes and survey is not None:
            explained_places = imbalance_from_changing_rates(balance, survey.rates, variance)
            [change] = [cause for cause in correlated if cause.finding.kind == changes[0].kind]
            change.symptoms += xy_imbalances(replace(balance, outlier=explained_places), symptom=True)
            balance = replace(balance, outlier=balance.outlier & ~explained_places)
        causes += _imbalances(run, run.causes, balance, leaks=evidence.leaks)
    causes += correlated

    negative = evidence.negative
    mismatches = evidence.mismatches
    for cause in causes:
        explained, negative = _split(run, negative, cause.most_removed)
        if explained:
            cause.symptoms.append(negative_estimate(run, explained, symptom=True))
        explained, mismatches = _split(run, mismatches, cause.most_added)
        if explained:
            cause.symptoms.append(template_mismatch(run, explained, symptom=True))
    if negative:
        causes.append(_Cause(negative_estimate(run, negative, symptom=False)))
    if mismatches:
        causes.append(_Cause(template_mismatch(run, mismatches, symptom=False)))
    if evidence.overdispersion and not correlated:  # Any correlation widens the counts.
        causes.append(_Cause(overdispersion(evidence.overdispersion)))
    causes += [_Cause(dead_detector(run, broken)) for broken in evidence.broken]

    findings = []
    for cause in sorted(causes, key=lambda cause: -cause.size):
        findings.append(replace(cause.finding, size=cause.size))
        for symptom in sorted(cause.symptoms, key=lambda symptom: -symptom.size):
            findings.append(replace(symptom, symptom_of=cause.finding.kind))
    return tuple(findings)
