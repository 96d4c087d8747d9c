"""An experiment reduced to what a calibration needs of it."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import stim

from demfit.calibration.grid import Grid
from demfit.calibration.isolated import IsolatedTally, Odds, Surroundings
from demfit.calibration.observations import Observations
from demfit.calibration.probes import sets_to_fit
from demfit.calibration.statistics import ShotStatistics, StatisticsTally
from demfit.circuits.faults import Faults
from demfit.circuits.locations import Place
from demfit.circuits.operations import without_no_ops
from demfit.circuits.template import Template, check_circuit_size, read_stim_file
from demfit.dem.signatures import Rows
from demfit.diagnostics.bursts import Burst, block_edges, find_bursts
from demfit.moments.counting import Tally, detector_chunks
from demfit.moments.moments import lane_sizes
from demfit.shots.folders import Recorded
from demfit.shots.layout import Layout as BitLayout
from demfit.shots.streams import chunks, describe, rechunk
from demfit.support.arrays import Bools, Packed
from demfit.support.errors import InputError

FEWEST_SHOTS = 1000  # With fewer, most lanes see no event of most signatures.
_SATURATED = 0.47  # A detector that fires this often says nothing of the errors around it.
_BURST_STRETCH = 1 << 20
_EVENTS_DUE = 30  # A detector without any event is dead if the typical one has this many.


@dataclass(frozen=True)
class Layout:
    """The circuit of an experiment, without any noise."""

    recorded: Recorded
    faults: Faults

    @staticmethod
    def of(recorded: Recorded) -> "Layout":
        given = recorded.circuit
        circuit = given if isinstance(given, stim.Circuit) else read_stim_file(given)
        if not isinstance(circuit, stim.Circuit):
            raise InputError(f"{given}: a calibration needs the circuit, and this is an error model.")
        check_circuit_size(circuit, recorded.name)
        return Layout(recorded, Faults(circuit.without_noise()))

    @property
    def circuit(self) -> stim.Circuit:
        return self.faults.circuit

    @property
    def gates(self) -> set[frozenset[int]]:
        return {frozenset(gate.qubits) for gate in self.faults.locations(Place.GATE2)}


def _difference(first: Layout, second: Layout) -> str | None:
    """Why two circuits can't be on one device, if they can't."""
    names = first.faults.names
    if names != second.faults.names:
        return "their qubits differ in number or in name"
    ours = first.circuit.get_final_qubit_coordinates()
    theirs = second.circuit.get_final_qubit_coordinates()
    for qubit in sorted(ours.keys() & theirs.keys()):
        if not np.array_equal(np.round(ours[qubit], 4), np.round(theirs[qubit], 4)):
            return f"qubit {names[qubit]} is at {tuple(ours[qubit])} in one and at {tuple(theirs[qubit])} in the other"
    # A single round may leave out all gates of some qubits, but no other gate.
    for one, other in ((first, second), (second, first)):
        coupled = set().union(*other.gates)
        for gate in sorted(map(sorted, one.gates - other.gates)):
            if coupled.issuperset(gate):
                return f"only one of them has a gate on {'-'.join(names[qubit] for qubit in gate)}"
    return None


def check_one_device(layouts: list[Layout]) -> None:
    fullest = max(layouts, key=lambda layout: len(layout.gates))
    for layout in layouts:
        difference = _difference(fullest, layout)
        if difference:
            raise InputError(
                f"{fullest.recorded.name} and {layout.recorded.name} are from different devices: {difference}. "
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

    layout: Layout
    template: Template
    grid: Grid
    sets: Rows
    observations: Observations
    statistics: ShotStatistics
    broken: Bools
    surroundings: Surroundings
    isolated: Odds
    bursts: list[Burst]

    @property
    def name(self) -> str:
        return self.layout.recorded.name

    @property
    def rounds(self) -> int:
        """The most readouts that a qubit or a product has."""
        faults = self.layout.faults
        readouts = faults.locations(Place.READOUT) + faults.locations(Place.PRODUCT_READOUT)
        return max(Counter(readout.qubits for readout in readouts).values(), default=1)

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


def _check_whole(recorded: Recorded, template: Template, shots: int) -> None:
    """A file that is cut between two shots looks whole. The number of logical outcomes, if any, betrays it."""
    if recorded.folder is None or not isinstance(recorded.flips, Path) or not template.num_observables:
        return
    try:
        outcomes = sum(map(len, chunks(recorded.flips, BitLayout(template.num_observables, "observables"))))
    except InputError:
        return  # A calibration does not need them.
    if outcomes > shots:
        raise InputError(
            f"{describe(recorded.shots)}: it has {shots:,} shots, but {recorded.flips.name} has {outcomes:,}. "
            "Check that it is whole."
        )


def count_experiment(layout: Layout, advance: Callable[[int], None]) -> Counted:
    """Reads the shots twice: to find the bursts, and to count the rest."""
    recorded = layout.recorded
    try:
        template = Template.load(without_no_ops(layout.circuit))
    except InputError as error:
        raise InputError(f"{recorded.name}: {error}") from None

    bursts = _bursts(detector_chunks(template, recorded.shots, False, None))
    grid = Grid.of(layout.faults)
    sets = sets_to_fit(template.table.signatures, layout.faults, grid)
    surroundings = Surroundings.of(template.table.signatures, grid)
    tally = Tally(sets)
    statistics_tally = StatisticsTally(grid)
    isolated_tally = IsolatedTally(surroundings)
    for packed in _without(detector_chunks(template, recorded.shots, False, None), bursts):
        tally.add(packed)
        statistics_tally.add(packed)
        isolated_tally.add(packed)
        advance(len(packed))
    _check_whole(recorded, template, tally.shots + sum(burst.stop - burst.start for burst in bursts))
    if tally.shots < FEWEST_SHOTS:
        raise InputError(f"{recorded.name}: it has {tally.shots:,} shots, and a calibration needs {FEWEST_SHOTS:,}.")
    statistics = statistics_tally.result()
    events = statistics.rates * tally.shots
    broken = (statistics.rates > _SATURATED) | ((events == 0) & (np.median(events) > _EVENTS_DUE))
    observations = Observations.of(sets, tally.odd, lane_sizes(tally.shots), grid, broken)
    if not events.any() or not len(observations.value):
        raise InputError(
            f"{recorded.name}: its detectors fire either never or half the time, so there is nothing to fit. "
            "Check that the shots are detection events of this circuit."
        )
    isolated = isolated_tally.result()
    return Counted(layout, template, grid, sets, observations, statistics, broken, surroundings, isolated, bursts)
