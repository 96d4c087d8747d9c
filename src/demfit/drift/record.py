"""A fit's removal of drift: finding it, taking it out of the moments, and measuring it for the reader."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.drift.periods import Folding
from demfit.drift.removal import RemovedDrift, Replay, without_drift
from demfit.drift.search import DriftSearch, Pattern, Regions
from demfit.moments import moments
from demfit.moments.counting import Tally, no_shots
from demfit.moments.moments import TINY
from demfit.moments.plan import Plan
from demfit.shots.layout import spooled
from demfit.shots.order import check_order_of_stabilizers
from demfit.support.arrays import Floats, Ints, Packed, as_columns, sum_by
from demfit.support.errors import InputError, Note, Severity, option
from demfit.support.progress import progress

# --- What a fit with `remove_drift` reports: each drift's size, place and time scale, and the rates over time.


_MOST_NAMED = 3
_UNEVEN = 1.5  # A place is named if it drifts this many times as much as the whole chip.


@dataclass(frozen=True)
class MeasuredDrift:
    """One pattern of drift. `Estimate.drift` describes the fields."""

    size: float
    place: str
    local_size: float
    correlation_shots: float
    bursts: bool
    removed: bool = True
    period_shots: float | None = None

    @property
    def is_local(self) -> bool:
        return self.local_size > _UNEVEN * self.size

    def __str__(self) -> str:
        shots = f"{float(f'{self.correlation_shots:.2g}'):,.0f}"
        if self.bursts:
            return f"rare episodes such as bursts, with a correlation time of {shots} shots, are left out"
        size = f"by {self.size:.1%} (rms) over the chip"
        if self.is_local:
            size = f"by {self.local_size:.1%} (rms) at {self.place} and by {self.size:.1%} over the chip"
        if self.period_shots:
            return f"the error rates change {size}, with a period of {self.period_shots:.3g} shots"
        return f"the error rates change {size}, with a correlation time of {shots} shots"


@dataclass(frozen=True)
class RateHistory:
    """The error rates in blocks of consecutive shots, each as a factor on its mean over the acquisition.

    Attributes:
        edges: Block b is from shot `edges[b]` up to `edges[b + 1]`.
        factors: For the whole chip, and for the places that drift most, by name: one value for each block.
    """

    edges: Floats
    factors: dict[str, Floats]

    def to_table(self) -> dict[str, list[Any]]:
        """A row for each place and block."""
        blocks = list(pairwise(self.edges.tolist()))
        return as_columns(
            [
                {"place": place, "first_shot": first, "end_shot": end, "factor": factor}
                for place, factors in self.factors.items()
                for (first, end), factor in zip(blocks, factors.tolist())
            ]
        )


@dataclass(frozen=True)
class DriftRecord:
    """The drifts, from the clearest. If there are any, `history` spans the acquisition.

    `close_up` spans its start, if the first drift is too fast for the blocks of `history` to show it.
    `cautions` say where the removal can't be trusted.
    """

    drifts: list[MeasuredDrift]
    history: RateHistory | None = None
    close_up: RateHistory | None = None
    cautions: tuple[str, ...] = ()

    @property
    def tables(self) -> dict[str, dict[str, list[Any]]]:
        """The histories that it has, by name."""
        histories = {"history": self.history, "close_up": self.close_up}
        return {name: history.to_table() for name, history in histories.items() if history}

    @property
    def notes(self) -> list[Note]:
        cautions = [Note(text, Severity.WARNING) for text in self.cautions]
        return [*self._notes_on_drifts(), *cautions] if self.drifts or not cautions else cautions

    def _notes_on_drifts(self) -> list[Note]:
        if not self.drifts:
            text = (
                "Neighbouring shots show no drift that would bias the estimates, nor is there a period, so none was "
                "removed. Shuffled shots, which have no order in time, would show none either."
            )
            return [Note(text)]
        if not self.drifts[0].removed:
            return [Note(f"There is drift, but too little to bias the estimates, and it is left in: {self.drifts[0]}.")]
        notes = [Note(f"Removed drift: {drift}.") for drift in self.drifts[:_MOST_NAMED]]
        if len(self.drifts) > _MOST_NAMED:
            notes.append(Note(f"Removed {len(self.drifts)} independent drifts in all."))
        return notes


# --- A fit's removal of drift: finding it, taking it out of the moments, and measuring it for the reader.


WHOLE_CHIP = "whole chip"

_FEWEST_SHOTS = 100
_BLOCKS = 200  # Of a history: about what a plot can show.
_FEWEST_EVENTS = 100  # In a block of the whole acquisition's history, so that its noise is a tenth.
_CLOSE_UP_BLOCKS = 100
_BLOCKS_PER_CORRELATION_TIME = 3
_MOST_PLACES_SHOWN = 3
_FEWEST_CYCLES = 4  # For a bulk that the ends can be compared with.
_NEARLY_ALL = 0.9
_SHORTEST_TIME = 3.0  # Shots. The three windows of the removal then still lie within a correlation time.
_SMALLEST_MOMENT = 0.05  # A detector with less fires nearly at random, and says nothing of the rates.


def _attenuation(mean: Floats) -> Floats:
    return np.asarray(-np.log(np.maximum(mean, _SMALLEST_MOMENT)))


def _region_names(template: Template, regions: Regions) -> list[str]:
    """Each region is named after its first stabilizer, or detector."""
    _, first = np.unique(regions.of_detector, return_index=True)
    if template.geometry is None:
        return [f"D{detector}" for detector in first]
    return [template.site_names[site] for site in template.geometry.site[first]]


def _in_time(pattern: Pattern, shots: float) -> float:
    """A distance between shots in the pattern's order, as one in time. A folded segment stands for one period."""
    return shots * pattern.period / pattern.folding.segment if pattern.period and pattern.folding else shots


def measured(removed: RemovedDrift, sets: Rows, raw_mean: Floats, names: list[str]) -> MeasuredDrift:
    """The size of a drift is taken from the single detectors. Their attenuations are proportional to the rates."""
    singles = np.flatnonzero((sig.weights(sets) == 1) & (np.abs(raw_mean) > _SMALLEST_MOMENT))
    region = removed.pattern.regions.of_detector[sets[singles, 0]]
    levels = removed.levels
    low, high = (
        sum_by(region, _attenuation(np.abs(raw_mean[singles]) * (1 + f * removed.slopes[singles])), len(names))
        for f in levels.f
    )
    mean = levels.share[0] * low + levels.share[1] * high
    rms = np.sqrt(levels.share.prod()) * (high - low)
    # The place is where the change is clearest. By its relative size alone, a region with few events would win.
    place = int(np.argmax(rms**2 / (mean + TINY)))
    return MeasuredDrift(
        size=float(abs(rms.sum()) / (mean.sum() + TINY)),
        place=names[place],
        local_size=float(abs(rms[place]) / (mean[place] + TINY)),
        correlation_shots=_in_time(removed.pattern, removed.pattern.correlation_time(levels.variance)),
        period_shots=removed.pattern.period,
        bursts=levels.are_bursts,
    )


def _left_in(pattern: Pattern, template: Template) -> MeasuredDrift:
    """A drift that is significant, but too weak for its effect on the moments to be measured."""
    rms, mean = pattern.amplitudes, pattern.mean + TINY
    place = int(np.argmax(rms**2 / mean))
    return MeasuredDrift(
        size=float(abs(rms.sum()) / mean.sum()),
        place=_region_names(template, pattern.regions)[place],
        local_size=float(abs(rms[place]) / mean[place]),
        correlation_shots=_in_time(pattern, pattern.time_scale),
        period_shots=pattern.period,
        bursts=False,
        removed=False,
    )


def _events_by_block(stream: Iterable[Packed], regions: Regions, edges: Ints) -> Floats:
    """Shape (blocks, regions), the events per shot between the edges."""
    events = np.zeros((len(edges) - 1, len(regions)))
    first = 0
    for whole in stream:
        packed = whole[: edges[-1] - first]
        block = np.searchsorted(edges, first + np.arange(len(packed)), "right") - 1
        blocks, starts = np.unique(block, return_index=True)
        events[blocks] += np.add.reduceat(regions.events(packed), starts, dtype=np.float64)
        first += len(packed)
        if first == edges[-1]:
            break
    return np.asarray(events / np.diff(edges)[:, None])


def _history(replay: Replay, regions: Regions, edges: Ints, places: dict[str, int]) -> RateHistory:
    """A region whose detectors fire at the mean rate r has errors of the attenuation -ln(1 - 2r) on each."""
    detectors = np.bincount(regions.of_detector)
    events = _events_by_block(replay(), regions, edges)
    by_block = detectors * _attenuation(1 - 2 * events / detectors)
    by_place = {WHOLE_CHIP: by_block.sum(axis=1)} | {name: by_block[:, region] for name, region in places.items()}
    weights = np.diff(edges)
    factors = {name: rate / (np.average(rate, weights=weights) + TINY) for name, rate in by_place.items()}
    return RateHistory(edges.astype(np.float64), factors)


def _is_at_the_ends(removed: RemovedDrift, plan: Plan) -> bool:
    """Whether it changes only the first two cycles and the last two, as a sort of measurement records may."""
    geometry = plan.template.geometry
    if geometry is None or np.ptp(geometry.cycle) < _FEWEST_CYCLES:
        return False
    singles = np.flatnonzero(sig.weights(plan.subsets.rows) == 1)
    cycle = geometry.cycle[plan.subsets.rows[singles, 0]]
    change = removed.slopes[singles] ** 2
    at_the_ends = (cycle <= geometry.cycle.min() + 1) | (cycle >= geometry.cycle.max() - 1)
    return bool(change[at_the_ends].sum() > _NEARLY_ALL * change.sum())


def _of_hidden_drift(folding: Folding | None) -> tuple[str, ...]:
    if folding is None or not folding.hidden:
        return ()
    return (
        f"About {folding.hidden:.0%} of the drift's variance could not be removed, and still biases the estimates. The "
        f"shots have a period of {folding.period:.3g}, but it wanders, or other fast drift is mixed with it.",
    )


def _cautions(removed: list[RemovedDrift], drifts: list[MeasuredDrift], plan: Plan, shots: int) -> Iterator[str]:
    yield from _of_hidden_drift(removed[0].pattern.folding)
    if any(drift.correlation_shots < _SHORTEST_TIME and not (drift.period_shots or drift.bursts) for drift in drifts):
        yield "The rates change within a few shots, which is too fast for all of that drift to be removed."
    is_fast = drifts[0].period_shots or drifts[0].correlation_shots * _BLOCKS < shots
    if is_fast and _is_at_the_ends(removed[0], plan):
        yield (
            "This drift shows only in the first or the last rounds, as when the shots of each job were sorted or "
            f"expanded from counts. If they were, the result is wrong: drop {option('remove_drift')}."
        )


def _record(removed: list[RemovedDrift], plan: Plan, raw_mean: Floats, replay: Replay, shots: int) -> DriftRecord:
    if not removed:
        return DriftRecord([])
    regions = removed[0].pattern.regions
    names = _region_names(plan.template, regions)
    drifts = [measured(one, plan.subsets.rows, raw_mean, names) for one in removed]
    local = [drift.place for drift in drifts if drift.is_local][:_MOST_PLACES_SHOWN]
    places = {name: names.index(name) for name in local}

    events = removed[0].pattern.mean.sum() * shots
    blocks = int(np.clip(events / _FEWEST_EVENTS, 2, min(_BLOCKS, shots)))
    history = _history(replay, regions, np.arange(blocks + 1) * shots // blocks, places)

    close_up = None
    short_block = max(round(drifts[0].correlation_shots / _BLOCKS_PER_CORRELATION_TIME), 1)
    if (
        not drifts[0].period_shots
        and drifts[0].correlation_shots < shots / blocks
        and _CLOSE_UP_BLOCKS * short_block < shots
    ):
        close_up = _history(replay, regions, np.arange(_CLOSE_UP_BLOCKS + 1) * short_block, places)
    return DriftRecord(drifts, history, close_up, tuple(_cautions(removed, drifts, plan, shots)))


def _count_and_search(plan: Plan, stream: Iterable[Packed]) -> tuple[Tally, DriftSearch]:
    """The plain counts, and the finished search for drift."""
    tally = Tally(plan.subsets.rows)
    search = DriftSearch(Regions.of(plan.template), with_bursts=True)
    with progress("Counting shots") as advance:
        for packed in stream:
            search.add(packed)
            tally.add(packed)
            advance(len(packed))
    if not tally.shots:
        raise no_shots()
    if tally.shots < _FEWEST_SHOTS:
        raise InputError(
            f"{option('remove_drift', True)} needs at least {_FEWEST_SHOTS} shots, but there are {tally.shots}."
        )
    return tally, search


def moments_without_drift(plan: Plan, read: Replay) -> tuple[moments.Moments, DriftRecord]:
    """The moments at the mean rates, and what was taken out. Without drift they are the plain ones, from one pass."""
    tally, search = _count_and_search(plan, read())
    patterns = search.patterns()
    if not patterns:
        return moments.from_tally(tally), DriftRecord([], cautions=_of_hidden_drift(search.folding))

    with spooled(read()) as replay:  # Text is then parsed no more.
        if plan.template.geometry is not None:
            check_order_of_stabilizers(next(iter(replay())), plan.template.geometry.site, "remove_drift")
        raw_mean = 1 - 2 * tally.totals / tally.shots
        del tally  # The next counts need the room.
        corrected, removed = without_drift(plan.subsets.rows, replay, patterns)
        if not removed:
            return corrected, DriftRecord(
                [_left_in(patterns[0], plan.template)], cautions=_of_hidden_drift(search.folding)
            )
        return corrected, _record(removed, plan, raw_mean, replay, int(corrected.shots))
