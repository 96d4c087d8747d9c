"""Drift: rates that change from shot to shot. There are three tests, from the broadest to the fastest change.

All three leave the bursts out. Each result has its significance `sigma`, and `rms_events`, the root mean square
of the change in the events per shot.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from demfit.diagnostics.findings import (
    FALSE_ALARM,
    Finding,
    FindingKind,
    NotApplicableError,
    Table,
    normal_threshold,
    sigmas,
)
from demfit.diagnostics.fitted_run import FittedRun
from demfit.diagnostics.survey import Survey
from demfit.drift.bursts import WINDOW_SHOTS, Burst
from demfit.moments.counting import SUBSAMPLES
from demfit.moments.moments import subsample_sizes
from demfit.support.arrays import Floats, Ints, sum_by
from demfit.support.errors import is_validating, listing, option

_FEWEST_EVENTS = 30  # In a block, for its count to be nearly normal.
_FEWEST_EVENTS_FOR_JUMPS = 10_000  # In all, for the correlation of consecutive shots to be nearly normal.


@dataclass(frozen=True)
class ChipDrift:
    """The events per shot differ between blocks.

    Attributes:
        shot: Where a single step fits best.
        before: The events per shot before it, and `after` those after it.
        mean: The events per shot overall. `lowest` and `highest` are those of single blocks.
    """

    shot: int
    before: float
    after: float
    mean: float
    lowest: float
    highest: float
    sigma: float
    rms_events: float


@dataclass(frozen=True)
class LocalDrift:
    """One stabilizer's detection rate differs between blocks, from `lowest` to `highest`.

    Without coordinates, `site` is a detector.
    """

    site: int
    lowest: float
    highest: float
    sigma: float
    rms_events: float


@dataclass(frozen=True)
class FastDrift:
    """The numbers of events in consecutive shots are correlated."""

    correlation: float
    sigma: float
    rms_events: float


Drift = ChipDrift | LocalDrift | FastDrift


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


def _chip_drift(blocks: _BlockRates, first_shots: Ints) -> ChipDrift | None:
    """The more significant of an analysis of variance between the blocks, and the best single step."""
    total = blocks.shots.sum()
    count = len(blocks.shots)
    deviations = blocks.means - blocks.mean
    f_ratio = blocks.shots @ deviations**2 / (count - 1) / blocks.variance
    p_scatter = float(special.fdtrc(count - 1, total - count, f_ratio))

    # The summed deviation of the first n of N shots has the variance n (1 - n / N) of one shot's.
    earlier = np.cumsum(blocks.shots)[:-1]
    summed = np.cumsum(blocks.shots * deviations)[:-1]
    step_sigmas = np.abs(summed) / np.sqrt(blocks.variance * earlier * (1 - earlier / total))
    p_step = float(2 * len(step_sigmas) * special.ndtr(-step_sigmas.max()))

    p_value = 2 * min(p_scatter, p_step)
    if p_value >= FALSE_ALARM:
        return None
    split = int(step_sigmas.argmax()) + 1
    return ChipDrift(
        shot=int(first_shots[split]),
        before=float(np.average(blocks.means[:split], weights=blocks.shots[:split])),
        after=float(np.average(blocks.means[split:], weights=blocks.shots[split:])),
        mean=blocks.mean,
        lowest=blocks.means.min(),
        highest=blocks.means.max(),
        sigma=sigmas(p_value),
        rms_events=float(np.sqrt(blocks.shots @ deviations**2 / total)),
    )


def _mean_square(events: Floats, shots: Floats | Ints) -> Floats:
    """For each site, the variance of one shot's events that the scatter of some groups of shots implies.

    `events` has shape (sites, groups), and `shots` has shape (groups,).
    """
    rate = events.sum(axis=1, keepdims=True) / shots.sum()
    return np.asarray(((events - rate * shots) ** 2 / shots).sum(axis=1) / (len(shots) - 1))


def _local_drift(run: FittedRun, survey: Survey) -> LocalDrift | None:
    """An F test on each stabilizer. Subsamples interleave the shots, so their scatter is the noise without drift.

    The stabilizers are counted by block, so a block with a burst is left out whole.
    """
    quiet = survey.timeline.quiet_histograms.sum(axis=1) == survey.block_shots
    if quiet.sum() < 2:
        return None
    site = run.geometry.site if run.geometry else np.arange(survey.num_detectors)
    shots = survey.block_shots[quiet]
    by_block = np.array([sum_by(site, events.astype(float)) for events in survey.block_events[quiet]]).T
    by_subsample = np.array([sum_by(site, events.astype(float)) for events in survey.singles.odd.T]).T
    between = _mean_square(by_block, shots)
    within = _mean_square(by_subsample, subsample_sizes(survey.shots)) + 1 / survey.shots
    enough_events = by_block.sum(axis=1) / shots.sum() * shots[0] >= _FEWEST_EVENTS
    f_ratio = np.where(enough_events, between / within, 0)
    worst = int(f_ratio.argmax())
    p_value = float(special.fdtrc(len(shots) - 1, SUBSAMPLES - 1, f_ratio[worst]) * len(f_ratio))
    if p_value >= FALSE_ALARM:
        return None
    rates = by_block[worst] / shots / np.sum(site == worst)
    return LocalDrift(worst, rates.min(), rates.max(), sigmas(p_value), float(np.std(by_block[worst] / shots)))


def _fast_drift(blocks: _BlockRates, squared_jumps: float, num_jumps: int) -> FastDrift | None:
    """Von Neumann's test: the mean squared jump between consecutive shots is 2 variance (1 - correlation)."""
    if blocks.mean * num_jumps <= _FEWEST_EVENTS_FOR_JUMPS:
        return None
    correlation = 1 - squared_jumps / (2 * num_jumps * blocks.variance)
    sigma = correlation * num_jumps**0.5
    if sigma <= normal_threshold(1):
        return None
    return FastDrift(correlation, sigma, (correlation * blocks.variance) ** 0.5)


def find_drift(run: FittedRun, survey: Survey) -> Drift | None:
    """The result of the test that sees the largest drift, or of the broader one of the first two."""
    timeline = survey.timeline
    usable = timeline.quiet_histograms.any(axis=1)
    blocks = _blocks(timeline.quiet_histograms[usable])
    if usable.sum() < 2 or blocks.mean * survey.block_shots[0] < _FEWEST_EVENTS or not blocks.variance > 0:
        raise NotApplicableError("There are too few shots or events to test for drift.")
    slow = _chip_drift(blocks, timeline.edges[:-1][usable]) or _local_drift(run, survey)
    fast = _fast_drift(blocks, timeline.squared_jumps, timeline.num_jumps)
    if slow and fast and fast.rms_events > slow.rms_events:
        # Fast drift makes the blocks differ too. Its variances within and between them add.
        return replace(fast, rms_events=float(np.hypot(fast.rms_events, slow.rms_events)))
    return slow or fast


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
    return "The fit has taken it out." if record.drifts else "That is too little to bias the estimates."


def drift_finding(run: FittedRun, found: Drift) -> Finding:
    details: dict[str, Any]
    if isinstance(found, ChipDrift):
        details = {"shot": found.shot, "before": found.before, "after": found.after}
        text = (
            f"The detection rate drifts during the acquisition: {found.before:.3g} events a shot before shot "
            f"{found.shot:,} and {found.after:.3g} after it ({(found.after - found.before) / found.mean:+.1%} of the "
            f"mean), with blocks from {found.lowest:.3g} to {found.highest:.3g}"
        )
    elif isinstance(found, LocalDrift):
        name = run.site_names[found.site] if run.geometry else f"detector D{found.site}"
        details = {"stabilizer": name, "lowest": found.lowest, "highest": found.highest}
        text = (
            f"The detection rate of {name} drifts during the acquisition, "
            f"between {found.lowest:.3g} and {found.highest:.3g}"
        )
    else:
        details = {"correlation": found.correlation}
        text = (
            "The rates drift_finding quickly: the event counts of consecutive shots have a correlation of "
            f"{found.correlation:.2g}"
        )
    text += f" ({found.sigma:.0f} sigma). {_effect_of_drift(run)}"
    return Finding(FindingKind.DRIFT.value, text, details | {"sigma": found.sigma}, found.rms_events)


def burst_finding(run: FittedRun, bursts: list[Burst]) -> Finding:
    factor = max(one.factor for one in bursts)
    sigma = sigmas(np.exp(min(one.log_p for one in bursts)))
    spans = [f"{one.start:,} to {one.stop - 1:,}" for one in bursts[:_MOST_BURSTS]]
    opening = "There is a burst_finding" if len(bursts) == 1 else f"There are {len(bursts):,} bursts"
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
