"""Goodness of fit: broken detectors, negative estimates, and the number of events in a shot."""

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from demfit.dem import signatures as sig
from demfit.diagnostics.anomalies import Anomalies
from demfit.diagnostics.findings import Table
from demfit.diagnostics.subject import Subject
from demfit.diagnostics.survey import Survey
from demfit.diagnostics.thresholds import lane_threshold, normal_threshold
from demfit.support.arrays import Bools, Floats, Ints

_FEWEST_SHOTS_FOR_DETECTORS = 100  # With fewer, a working detector can fire in half of them by chance.
_FEWEST_SHOTS_FOR_VARIANCE = 1000  # For the sample variance to be nearly normal.
_MOST_BINS = 60
_SAMPLED_ERRORS = 2e8  # Signatures times shots in the model's prediction, which bounds its time.
_SAMPLED_SHOTS = (1000, 200_000)
_BATCH_SHOTS = 1024


class Failure(Enum):
    """How a detector is broken. The value says it of one detector, and of several."""

    NEVER_FIRES = "never fires", "never fire"
    ALWAYS_FIRES = "always fires", "always fire"
    FIRES_AT_RANDOM = "fires about half the time, or more", "fire about half the time, or more"


@dataclass(frozen=True)
class BrokenDetectors:
    """The detectors that fail in one way, and the rate of each."""

    failure: Failure
    detectors: Ints
    rates: Floats


@dataclass(frozen=True)
class Overdispersion:
    """The variance of the number of events in a shot, which is above the model's."""

    observed: float
    predicted: float
    sigma: float


def find_broken_detectors(subject: Subject, selected: Bools) -> list[BrokenDetectors]:
    """`selected`, of shape (detectors,), marks those that the mask holds constant. They are not broken."""
    if subject.estimate.num_shots < _FEWEST_SHOTS_FOR_DETECTORS:
        return []
    rate = subject.solution.rate
    broken = subject.solution.broken & ~selected
    groups = {
        Failure.NEVER_FIRES: broken & (rate == 0),
        Failure.ALWAYS_FIRES: broken & (rate == 1),
        Failure.FIRES_AT_RANDOM: broken & (rate > 0) & (rate < 1),
    }
    return [
        BrokenDetectors(failure, np.flatnonzero(chosen), rate[chosen])
        for failure, chosen in groups.items()
        if chosen.any()
    ]


def find_negative(subject: Subject) -> Anomalies:
    """The pools whose estimate is significantly below zero."""
    estimate = subject.estimate
    pools = subject.details.pools
    heads = subject.trusted_pool_heads
    cycles = np.bincount(pools)[pools[heads]]
    p = estimate.p_raw[heads]
    sigma = -subject.null_sigmas(p, estimate.stderr[heads], heads, cycles)
    tested = Anomalies(subject.plan.signatures[heads], p, np.zeros(len(p)), sigma, cycles)
    return tested.select(sigma > lane_threshold(len(heads), estimate.num_shots)).by_significance()


def find_overdispersion(subject: Subject, survey: Survey) -> Overdispersion | None:
    """Tests the variance of the events in a shot against sum_i r_i (1 - r_i) + 2 sum_(modelled pairs) C_ij."""
    plan = subject.plan
    if survey.shots < _FEWEST_SHOTS_FOR_VARIANCE or plan.family == "pairs":
        return None
    shares = survey.timeline.histograms.sum(axis=0) / survey.shots
    events = np.arange(len(shares))
    centred = events - shares @ events
    variance = shares @ centred**2
    stderr = np.sqrt(max(shares @ centred**4 - variance**2, 0) / survey.shots + 1e-12)

    rates = survey.rates
    r_i, r_j = rates[sig.as_pairs(plan.subsets.rows[plan.weight == 2])].T
    covariances = (r_i + r_j - survey.block_fits.pair_odd / survey.shots) / 2 - r_i * r_j
    predicted = rates @ (1 - rates) + 2 * covariances.sum()
    sigma = (variance - predicted) / stderr
    return Overdispersion(variance, predicted, sigma) if sigma > normal_threshold(1) else None


def _predicted_shares(subject: Subject) -> Floats:
    """Shape (detectors + 1,), the share of shots with each number of events, sampled from the fitted model."""
    shots = int(np.clip(_SAMPLED_ERRORS / len(subject.plan), *_SAMPLED_SHOTS))
    sampler = subject.estimate.to_dem().compile_sampler(seed=0)
    histogram = np.zeros(subject.plan.template.num_detectors + 1)
    for _ in range(math.ceil(shots / _BATCH_SHOTS)):
        packed, _, _ = sampler.sample(_BATCH_SHOTS, bit_packed=True)
        events = np.bitwise_count(packed).sum(axis=1, dtype=np.int64)
        histogram += np.bincount(events, minlength=len(histogram))
    return np.asarray(histogram / histogram.sum())


def event_count_table(subject: Subject, survey: Survey) -> Table:
    """The shares of shots by their number of events. A row covers the numbers up to the next row's."""
    observed = survey.timeline.histograms.sum(axis=0) / survey.shots
    predicted = _predicted_shares(subject)
    seen = np.flatnonzero(observed + predicted)
    bin_width = 1 + (seen[-1] - seen[0]) // _MOST_BINS
    starts = np.arange(seen[0], seen[-1] + 1, bin_width)
    return {
        "events": starts,
        "observed": np.add.reduceat(observed, starts),
        "predicted": np.add.reduceat(predicted, starts),
    }
