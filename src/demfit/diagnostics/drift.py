"""The findings on drift and bursts. `drift.search` decides whether there are any, and this says what they look like."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from demfit.diagnostics.findings import (
    Finding,
    FindingKind,
    NotApplicableError,
    Table,
    sigmas,
)
from demfit.diagnostics.fitted_run import FittedRun
from demfit.diagnostics.survey import Survey
from demfit.drift.bursts import WINDOW_SHOTS, Burst
from demfit.drift.search import Pattern
from demfit.moments.moments import TINY
from demfit.support.arrays import Bools, Floats, Ints
from demfit.support.errors import is_validating, listing, option

_FEWEST_EVENTS = 30  # In a block, for its rate to mean something.
_LOCAL = 1.5  # In the square of its significance. A change of the whole chip is nearly as clear in a large region.
_FAST = 4  # Drift is fast if its time scale fits so many times into a block.


@dataclass(frozen=True)
class FoundDrift:
    """The clearest pattern of drift.

    Attributes:
        rms_events: The root mean square of the change in the events per shot.
        description: A sentence without its end, and `details` the same as numbers.
    """

    sigma: float
    rms_events: float
    description: str
    details: dict[str, Any]


@dataclass(frozen=True)
class _BlockRates:
    """The events per shot: for each block its `shots` and `means`, and the `variance` within blocks."""

    shots: Ints
    means: Floats
    variance: float

    @property
    def mean(self) -> float:
        return float(self.means @ self.shots / self.shots.sum())


def _blocks(histograms: Ints) -> _BlockRates:
    events = np.arange(histograms.shape[1], dtype=np.float64)
    shots = histograms.sum(axis=1)
    means = histograms @ events / shots
    squares = histograms.sum(axis=0) @ events**2 - shots @ means**2
    return _BlockRates(shots, means, squares / max(shots.sum() - len(shots), 1))


def _slow_drift(pattern: Pattern, survey: Survey, is_quiet: Bools) -> FoundDrift:
    """The whole chip's events in the blocks without bursts, and the single step that fits them best."""
    blocks = _blocks(survey.timeline.histograms[is_quiet])
    deviations = blocks.means - blocks.mean
    # The summed deviation of the first n of N shots has the variance n (1 - n / N) of one shot's.
    earlier = np.cumsum(blocks.shots)[:-1]
    summed = np.cumsum(blocks.shots * deviations)[:-1]
    split = int(np.argmax(summed**2 / (earlier * (1 - earlier / blocks.shots.sum())))) + 1
    shot = int(survey.timeline.edges[:-1][is_quiet][split])
    before, after = (
        float(np.average(blocks.means[s], weights=blocks.shots[s])) for s in (slice(split), slice(split, None))
    )
    text = (
        f"The detection rate drifts during the acquisition: {before:.3g} events a shot before shot {shot:,} and "
        f"{after:.3g} after it ({(after - before) / blocks.mean:+.1%} of the mean), with blocks from "
        f"{blocks.means.min():.3g} to {blocks.means.max():.3g}"
    )
    rms = float(np.sqrt(np.average(deviations**2, weights=blocks.shots)))
    return FoundDrift(pattern.sigmas, rms, text, {"shot": shot, "before": before, "after": after})


def _local_drift(pattern: Pattern, run: FittedRun, survey: Survey, is_quiet: Bools, region: int) -> FoundDrift:
    detectors = np.flatnonzero(pattern.regions.of_detector == region)
    events = survey.block_events[is_quiet][:, detectors].sum(axis=1) / survey.block_shots[is_quiet]
    if run.geometry is None:
        names = [f"detector D{detector}" for detector in detectors]
    else:
        names = [run.site_names[site] for site in np.unique(run.geometry.site[detectors])]
    name = " or ".join(names) if len(names) <= 2 else f"{names[0]} to {names[-1]}"
    lowest, highest = events.min() / len(detectors), events.max() / len(detectors)
    text = f"The detection rate of {name} drifts during the acquisition, between {lowest:.3g} and {highest:.3g}"
    details = {"stabilizer": name, "lowest": lowest, "highest": highest}
    return FoundDrift(pattern.sigmas, float(events.std()), text, details)


def _fast_drift(pattern: Pattern) -> FoundDrift:
    """The variance of the events that lasts from one shot to the next, or as long as the drift is clearest."""
    lasting = max(pattern.between_blocks[0].covariance.sum(), pattern.clearest.covariance.sum(), 0.0)
    correlation = float(lasting / pattern.within_shot.sum())
    text = f"The rates drift quickly: the event counts of consecutive shots have a correlation of {correlation:.2g}"
    return FoundDrift(pattern.sigmas, float(np.sqrt(lasting)), text, {"correlation": correlation})


def _periodic_drift(pattern: Pattern, period: float) -> FoundDrift:
    rms = float(abs(pattern.amplitudes.sum()))
    text = (
        f"The rates drift with a period of {period:.3g} shots, and the events of a shot with them, by "
        f"{rms / pattern.mean.sum():.1%} (rms)"
    )
    return FoundDrift(pattern.sigmas, rms, text, {"period": period})


def find_drift(run: FittedRun, survey: Survey) -> FoundDrift | None:
    """Describes the clearest pattern, if there is one. It is local if it shows better in one region than in all."""
    edges = survey.timeline.edges
    patterns = survey.drift_search.patterns()
    if not patterns:
        if len(edges) < 3 or _blocks(survey.timeline.histograms).mean * edges[1] < _FEWEST_EVENTS:
            raise NotApplicableError("There are too few shots or events to test for drift.")
        return None
    pattern = patterns[0]
    if pattern.period:
        return _periodic_drift(pattern, pattern.period)
    is_quiet = np.ones(len(edges) - 1, np.bool_)
    for burst in survey.drift_search.bursts:
        is_quiet &= (edges[1:] <= burst.start) | (edges[:-1] >= burst.stop)
    if is_quiet.sum() < 2:
        is_quiet[:] = True
    if _FAST * pattern.time_scale < edges[1] or len(is_quiet) < 2:
        return _fast_drift(pattern)
    signal = pattern.amplitudes**2 / (np.diag(pattern.within_shot) + TINY)
    if signal.max() > pattern.amplitudes.sum() ** 2 / pattern.within_shot.sum() * _LOCAL:
        return _local_drift(pattern, run, survey, is_quiet, int(signal.argmax()))
    return _slow_drift(pattern, survey, is_quiet)


def block_table(survey: Survey) -> Table:
    """For each block, the events per shot, and the total probability of the signatures of each weight."""
    blocks = _blocks(survey.timeline.histograms)
    p_1, p_2, p_3_up = survey.block_fits.totals
    return {
        "first_shot": survey.timeline.edges[:-1],
        "shots": blocks.shots,
        "events_per_shot": blocks.means,
        "stderr": np.sqrt(blocks.variance / blocks.shots),
        "p_1": p_1,
        "p_2": p_2,
        "p_3_up": p_3_up,
    }


_MOST_BURSTS = 5


def _effect_of_drift(run: FittedRun) -> str:
    record = run.details.drift
    if record is None:
        return f"Drift adds false correlations, which a fit with {option('remove_drift', True)} takes out."
    if record.cautions:
        return "The fit may not have taken all of it out."
    return (
        "The fit has taken it out."
        if any(drift.removed for drift in record.drifts)
        else "That is too little to bias the estimates."
    )


def drift_finding(run: FittedRun, found: FoundDrift) -> Finding:
    text = f"{found.description} ({found.sigma:.0f} sigma). {_effect_of_drift(run)}"
    return Finding(FindingKind.DRIFT.value, text, found.details | {"sigma": found.sigma}, found.rms_events)


def burst_finding(run: FittedRun, bursts: list[Burst]) -> Finding:
    factor = max(one.factor for one in bursts)
    sigma = sigmas(np.exp(min(one.log_p for one in bursts)))
    spans = [f"{one.start:,} to {one.stop - 1:,}" for one in bursts[:_MOST_BURSTS]]
    opening = "There is a burst" if len(bursts) == 1 else f"There are {len(bursts):,} bursts"
    text = (
        f"{opening} of errors across the chip, with up to {factor:.1f} times the usual events over "
        f"{WINDOW_SHOTS} shots ({sigma:.0f} sigma), in shots {listing(spans, len(bursts))}."
    )
    if not is_validating():
        text += f" A mask ({option('keep')}) can leave them out."
    details = {
        "first_shots": [one.first_loud for one in bursts],
        "spans": [(one.start, one.stop) for one in bursts],
        "factor": factor,
        "sigma": sigma,
    }
    events = sum(one.excess_events for one in bursts) / run.estimate.num_shots
    return Finding(FindingKind.BURST.value, text, details, events)
