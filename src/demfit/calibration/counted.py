"""An experiment reduced to what a calibration needs of it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from demfit.calibration.isolated import IsolatedTally, Odds, Surroundings
from demfit.calibration.observations import Observations
from demfit.calibration.probes import sets_to_fit
from demfit.calibration.statistics import ShotStatistics, StatisticsTally
from demfit.circuits.faults import Faults
from demfit.circuits.locations import Place
from demfit.circuits.operations import without_no_ops
from demfit.circuits.rounds import readout_geometry
from demfit.circuits.template import Template
from demfit.dem.geometry import Geometry
from demfit.dem.signatures import Rows
from demfit.diagnostics.bursts import Burst, block_edges, find_bursts
from demfit.inference.detector_states import is_broken
from demfit.moments.counting import Tally, detector_chunks
from demfit.moments.moments import lane_sizes
from demfit.shots.experiment import Experiment, faults_of, rounds_of, shot_files
from demfit.shots.layout import Layout
from demfit.shots.order import mixed_if_unordered
from demfit.shots.streams import chunks, describe, rechunk
from demfit.support.arrays import Bools, Packed
from demfit.support.errors import InputError

FEWEST_SHOTS = 1000  # With fewer, most lanes see no event of most signatures.
_BURST_STRETCH = 1 << 20


def gates_of(faults: Faults) -> set[frozenset[int]]:
    return {frozenset(gate.qubits) for gate in faults.locations(Place.GATE2)}


def _difference(first: Faults, second: Faults) -> str | None:
    """Why two circuits can't be on one device, if they can't."""
    names = first.names
    if names != second.names:
        return "their qubits differ in number or in name"
    ours = first.circuit.get_final_qubit_coordinates()
    theirs = second.circuit.get_final_qubit_coordinates()
    for qubit in sorted(ours.keys() & theirs.keys()):
        if not np.array_equal(np.round(ours[qubit], 4), np.round(theirs[qubit], 4)):
            return f"qubit {names[qubit]} is at {tuple(ours[qubit])} in one and at {tuple(theirs[qubit])} in the other"
    # A single round may leave out all gates of some qubits, but no other gate.
    for one, other in permutations(map(gates_of, (first, second))):
        coupled = set().union(*other)
        for gate in sorted(map(sorted, one - other)):
            if coupled.issuperset(gate):
                return f"only one of them has a gate on {'-'.join(names[qubit] for qubit in gate)}"
    return None


def check_one_device(experiments: list[Experiment]) -> None:
    fullest = max(experiments, key=lambda experiment: len(gates_of(faults_of(experiment))))
    for experiment in experiments:
        difference = _difference(faults_of(fullest), faults_of(experiment))
        if difference:
            raise InputError(
                f"{fullest.name} and {experiment.name} are from different devices: {difference}. "
                "Give the experiments of one device at a time."
            )


@dataclass(frozen=True)
class Counted:
    """The observations of one experiment.

    Attributes:
        sets: The detector sets behind the observations.
        broken: Whether each detector fires half the time or more, or never.
        bursts: The runs of shots that are left out.
    """

    source: Experiment
    template: Template
    grid: Geometry
    sets: Rows
    observations: Observations
    statistics: ShotStatistics
    broken: Bools
    surroundings: Surroundings
    isolated: Odds
    bursts: list[Burst]

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def faults(self) -> Faults:
        return faults_of(self.source)

    @property
    def rounds(self) -> int:
        return rounds_of(self.source)

    @property
    def signatures(self) -> Rows:
        """All that a single fault can flip."""
        return self.template.table.signatures


def _bursts(stream: Iterable[Packed]) -> list[Burst]:
    """Searches a million shots at a time, so that memory does not grow with them."""
    found = []
    first = 0
    events = (np.bitwise_count(packed).sum(axis=1, dtype=np.int64) for packed in stream)
    for stretch in rechunk(events, _BURST_STRETCH):
        bursts = find_bursts(stretch, block_edges(len(stretch)), first + len(stretch))
        found += [replace(burst, start=first + burst.start, stop=first + burst.stop) for burst in bursts]
        first += len(stretch)
    return found


def _without(stream: Iterable[Packed], bursts: list[Burst]) -> Iterator[Packed]:
    edges = np.array([[burst.start, burst.stop] for burst in bursts]).ravel()
    first = 0
    for packed in stream:
        edges_passed = np.searchsorted(edges, np.arange(first, first + len(packed)), "right")
        yield packed[edges_passed % 2 == 0]
        first += len(packed)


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


def count_experiment(experiment: Experiment, advance: Callable[[int], None]) -> Counted:
    """Reads the shots twice: to find the bursts, and to count the rest."""
    faults = faults_of(experiment)
    template = Template.load(without_no_ops(faults.circuit), experiment.name)

    def read() -> Iterator[Packed]:
        return mixed_if_unordered(detector_chunks(template, experiment, False, None))

    bursts = _bursts(read())
    grid = readout_geometry(faults)
    sets = sets_to_fit(template.table.signatures, faults, grid)
    surroundings = Surroundings.of(template.table.signatures, grid)
    tally = Tally(sets)
    statistics_tally = StatisticsTally(grid)
    isolated_tally = IsolatedTally(surroundings)
    for packed in _without(read(), bursts):
        tally.add(packed)
        statistics_tally.add(packed)
        isolated_tally.add(packed)
        advance(len(packed))
    _check_whole(experiment, template, tally.shots + sum(burst.stop - burst.start for burst in bursts))
    if tally.shots < FEWEST_SHOTS:
        raise InputError(f"{experiment.name}: it has {tally.shots:,} shots, and a calibration needs {FEWEST_SHOTS:,}.")
    statistics = statistics_tally.result()
    broken = is_broken(template.table.signatures, template.table.p, statistics.rates, tally.shots)
    observations = Observations.of(sets, tally.odd, lane_sizes(tally.shots), grid, broken)
    if not statistics.rates.any() or not len(observations.value):
        raise InputError(
            f"{experiment.name}: its detectors fire either never or half the time, so there is nothing to fit. "
            "Check that the shots are detection events of this circuit."
        )
    isolated = isolated_tally.result()
    return Counted(experiment, template, grid, sets, observations, statistics, broken, surroundings, isolated, bursts)
