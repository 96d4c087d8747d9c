"""An experiment reduced to what a calibration needs of it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demfit.circuits.faults import Faults
from demfit.circuits.operations import without_no_ops
from demfit.circuits.rounds import readout_geometry
from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.dem.signatures import Rows
from demfit.diagnostics.relaxation import StateDependence, StateTally, find_state_dependence
from demfit.drift.bursts import Burst
from demfit.drift.removal import RemovedDrift, Replay, without_drift
from demfit.inference.formula import is_broken
from demfit.lab.calibration.isolated import IsolatedTally, Odds, Surroundings
from demfit.lab.calibration.long_runs import PartToFit, crosses, part_to_fit
from demfit.lab.calibration.observations import Observations
from demfit.lab.calibration.pair_errors import CrosstalkErrors, near_pairs
from demfit.lab.calibration.probes import sets_to_fit, with_pairs
from demfit.lab.calibration.screening import Screening, screen_shots, without_bursts
from demfit.lab.calibration.stated import Stated
from demfit.lab.calibration.statistics import ShotStatistics, StatisticsTally
from demfit.lab.calibration.wander import shares_of_blocks
from demfit.moments.counting import Tally
from demfit.moments.moments import exact_means, from_tally
from demfit.moments.subsamples import order_by_content
from demfit.noise.crosstalk import Pair
from demfit.noise.map import NoiseMap
from demfit.noise.parameters import NoiseModel
from demfit.shots.experiment import Experiment, circuit_of, faults_of, rounds_of, shot_files
from demfit.shots.layout import Layout, spooled
from demfit.shots.order import mixed_if_unordered
from demfit.shots.streams import chunks, describe, detector_chunks
from demfit.simulation.device import SimulatedDevice
from demfit.support.arrays import Bools, Floats
from demfit.support.errors import InputError
from demfit.support.machine import check_room
from demfit.support.progress import progress

FEWEST_SHOTS = 1000  # With fewer, most subsamples see no event of most signatures.
_BYTES = 14_000  # For each detector and qubit, which is about right for a surface code of distance 7.
_MOST_QUBITS = 100  # Further ones are taken to add no memory to a detector.
_MOST_PATTERNS = 4  # Of drift. Each takes as long as the counting, and the later ones are far weaker.


@dataclass(frozen=True)
class Counted:
    """The observations of one experiment.

    Attributes:
        source, whole, seam: As in `long_runs.PartToFit`.
        sets: The detector sets behind the observations. They begin with each detector by itself.
        broken: Whether each detector fires half the time or more, or never though it should.
        unreached: Whether no gate, idle or readout can flip it, as for a herald.
        bursts: The runs of shots that are left out.
        drifts: What was taken out of the observations.
        relaxation: How far its errors depend on the auxiliary qubits' states, if they clearly do.
    """

    source: Experiment
    whole: Experiment
    seam: int
    stated: Stated
    template: Template
    grid: Geometry
    sets: Rows
    crosstalk: CrosstalkErrors
    observations: Observations
    statistics: ShotStatistics
    broken: Bools
    unreached: Bools
    surroundings: Surroundings
    isolated: Odds
    bursts: list[Burst]
    drifts: list[RemovedDrift]
    relaxation: StateDependence | None

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def faults(self) -> Faults:
        return self.stated.faults

    @property
    def rounds(self) -> int:
        return rounds_of(self.source)

    @property
    def random_readouts(self) -> set[tuple[int, ...]]:
        """The qubits of the sites on which most detectors fire half the time."""
        site = self.grid.site
        saturated = np.bincount(site, self.broken & (self.statistics.rates > 0))
        return {self.grid.qubits[int(k)] for k in np.flatnonzero(saturated > np.bincount(site) / 2)}

    @property
    def signatures(self) -> Rows:
        """All that a single fault can flip."""
        return self.template.table.signatures


class _Seen(NamedTuple):
    """An experiment after the first look. `read` gives its shots without the bursts."""

    fitted: PartToFit
    stated: Stated
    template: Template
    grid: Geometry
    seeds: Rows
    read: Replay
    look: Screening


def _check_whole(experiment: Experiment, template: Template, shots: int) -> None:
    """A file that is cut between two shots looks whole. The number of logical outcomes, if any, betrays it."""
    if not shot_files(experiment.flips) or not template.num_observables:
        return
    try:
        outcomes = sum(map(len, chunks(experiment, Layout(template.num_observables, "observables"))))
    except InputError:
        return  # A calibration does not need them.
    if outcomes > shots:
        raise InputError(
            f"{describe(experiment)}: it has {shots:,} shots, but {describe(experiment.flips)} has {outcomes:,}. "
            "Check that it is whole."
        )


def _look_at(fitted: PartToFit, stack: ExitStack) -> _Seen:
    experiment = fitted.part
    stated = Stated.of(experiment)
    template = Template.load(without_no_ops(stated.faults.circuit), experiment.name)
    grid = readout_geometry(faults_of(experiment))
    seeds = sets_to_fit(template.table.signatures, stated.faults, grid)
    read = stack.enter_context(spooled(mixed_if_unordered(detector_chunks(template, experiment, False, None))))
    look = screen_shots(read, grid, sig.stack(seeds, sig.pairs_within(seeds)[1]))
    _check_whole(fitted.whole, template, look.shots + sum(burst.stop - burst.start for burst in look.bursts))
    if look.shots < FEWEST_SHOTS:
        raise InputError(f"{experiment.name}: it has {look.shots:,} shots, and a calibration needs {FEWEST_SHOTS:,}.")
    return _Seen(fitted, stated, template, grid, seeds, without_bursts(read, look.bursts), look)


def _possible(faults: Faults, signatures: Rows) -> Bools:
    """Whether each signature has a fault in the rounds with noise."""
    if faults.span.is_whole:
        return np.ones(len(signatures), np.bool_)
    return np.asarray(NoiseMap(faults).incidence(signatures).sum(axis=1) > 0)


def _of_erasures(stated: Stated, rates: Floats, sets: Rows) -> Floats:
    """Their factor in each moment."""
    if not stated.heralds:
        return np.ones(len(sets))
    measured = {stated.faults.names[qubit]: rate for qubit, rate in stated.erasure_rates(rates).items()}
    return exact_means(SimulatedDevice.of(stated.bare, NoiseModel(erasure_by_qubit=measured)).template, sets)


def _count(seen: _Seen, pairs: list[Pair], advance: Callable[[int], None]) -> Counted:
    (experiment, whole, seam), stated, template, grid, seeds, read, look = seen
    signatures = template.table.signatures
    crosstalk = CrosstalkErrors.of(stated.faults, pairs)
    strays = [grid.shifted(np.array([[first, second]]), (0, lag)) for first, second, lag in look.strays]
    sets = with_pairs(seeds, sig.stack(sig.union(crosstalk.effects.detectors), *strays))
    surroundings = Surroundings.of(signatures[~crosses(signatures, seam)], grid)
    tally = Tally(sets)
    statistics_tally = StatisticsTally(grid, seam)
    isolated_tally = IsolatedTally(surroundings)
    states = StateTally(stated.faults.circuit, grid, signatures)
    for packed in read():
        states.add(packed)
        statistics_tally.add(packed)
        isolated_tally.add(packed)
        if not look.patterns:
            tally.add(packed[order_by_content(packed)])
        advance(len(packed))
    patterns = look.patterns[:_MOST_PATTERNS]
    moments, drifts = without_drift(sets, read, patterns) if patterns else (from_tally(tally), [])

    statistics = statistics_tally.result()
    possible = _possible(stated.faults, signatures)
    unreached = ~np.isin(np.arange(len(grid.site)), signatures[possible])
    broken = is_broken(signatures, template.table.p * possible, statistics.rates, look.shots) & ~unreached
    known = _of_erasures(stated, statistics.rates, sets)
    lost = sig.touches(sets, broken | unreached) | crosses(sets, seam)
    observations = Observations.of(sets, moments, known, grid, stated.faults, lost)
    if patterns:
        observations = observations.with_blocks(shares_of_blocks(sets, read, look.shots), moments)
    if not statistics.rates.any() or not len(observations.keys):
        raise InputError(
            f"{experiment.name}: its detectors fire either never or half the time, so there is nothing to fit. "
            "Check that the shots are detection events of this circuit."
        )
    return Counted(
        source=experiment,
        whole=whole,
        seam=seam,
        stated=stated,
        template=template,
        grid=grid,
        sets=sets,
        crosstalk=crosstalk,
        observations=observations,
        statistics=statistics,
        broken=broken,
        unreached=unreached,
        surroundings=surroundings,
        isolated=isolated_tally.result(),
        bursts=look.bursts,
        drifts=drifts,
        relaxation=find_state_dependence(states, look.shots),
    )


def _stray_qubits(seen: _Seen) -> Iterator[Pair]:
    for first, second, _ in seen.look.strays:
        qubits = sorted({*seen.grid.qubits[first], *seen.grid.qubits[second]})
        if len(qubits) == 2:
            yield qubits[0], qubits[1]


def _check_room(experiments: list[Experiment]) -> None:
    sizes = [(circuit_of(one).num_detectors, min(len(faults_of(one).used), _MOST_QUBITS)) for one in experiments]
    check_room(
        _BYTES * sum(detectors * qubits for detectors, qubits in sizes),
        f"A calibration of {sum(detectors for detectors, _ in sizes):,} detectors",
        "give fewer experiments, or runs of fewer rounds",
    )


def count_experiments(experiments: list[Experiment]) -> tuple[list[Counted], list[Pair]]:
    """(The experiments, the pairs of qubits that their `crosstalk` is of)."""
    parts = [part_to_fit(experiment) for experiment in experiments]
    _check_room([fitted.part for fitted in parts])
    with ExitStack() as stack:
        with progress("Looking at experiments", len(experiments)) as advance:
            seen = []
            for fitted in parts:
                seen.append(_look_at(fitted, stack))
                advance(1)
        pairs = sorted(near_pairs([one.stated.faults for one in seen]).union(*map(_stray_qubits, seen)))
        with progress("Counting shots", sum(one.look.shots for one in seen)) as advance:
            return [_count(one, pairs, advance) for one in seen], pairs
