"""Putting the experiments on one chip, so that a qubit has the same number and name in all of them."""

import re
from dataclasses import replace
from itertools import permutations

import stim

from demfit.circuits.faults import Faults, Place
from demfit.circuits.operations import line, operations, qubit_places
from demfit.shots.experiment import Experiment, circuit_of, faults_of
from demfit.support.errors import InputError

_QUBIT_NUMBER = re.compile(r"(?<![\[\d-])\d+")  # In a target, but not in rec[-1] or sweep[0].

Coordinates = tuple[float, ...]


def gates_of(faults: Faults) -> set[frozenset[int]]:
    return {frozenset(gate.qubits) for gate in faults.locations(Place.GATE2)}


def _difference(first: Faults, second: Faults) -> str | None:
    """Why two circuits without places can't be on one device, if they can't."""
    names = first.names
    if names != second.names:
        return "their qubits differ in number or in name"
    # A single round may leave out all gates of some qubits, but no other gate.
    for one, other in permutations(map(gates_of, (first, second))):
        coupled = set().union(*other)
        for gate in sorted(map(sorted, one - other)):
            if coupled.issuperset(gate):
                return f"only one of them has a gate on {'-'.join(names[qubit] for qubit in gate)}"
    return None


def _check_one_device(experiments: list[Experiment]) -> None:
    fullest = max(experiments, key=lambda experiment: len(gates_of(faults_of(experiment))))
    for experiment in experiments:
        if difference := _difference(faults_of(fullest), faults_of(experiment)):
            raise InputError(
                f"{fullest.name} and {experiment.name} are from different devices: {difference}. If they are patches "
                "of one chip, give each qubit its place with QUBIT_COORDS. Otherwise calibrate them apart."
            )


def _renumbered(circuit: stim.Circuit, places: dict[int, Coordinates], chip: dict[Coordinates, str]) -> stim.Circuit:
    """The circuit on the qubits of the chip. Detectors and results keep their order."""
    order = {place: number for number, place in enumerate(chip)}
    number = {str(qubit): str(order[place]) for qubit, place in places.items()}
    lines = [line("QUBIT_COORDS", [order[place]], place, name) for place, name in chip.items()]
    for op in operations(circuit):
        if op.qubits and not set(op.qubits) <= places.keys():  # Noise on qubits that nothing else acts on.
            op = replace(op, targets=[word for word in op.targets if set(_QUBIT_NUMBER.findall(word)) <= number.keys()])
        if op.qubits:
            op = replace(op, targets=[_QUBIT_NUMBER.sub(lambda found: number[found[0]], word) for word in op.targets])
        if op.name != "QUBIT_COORDS":
            lines.append(op.text)
    return stim.Circuit("\n".join(lines))


def on_one_chip(experiments: list[Experiment]) -> list[Experiment]:
    """Qubits are known by their coordinates. Where the circuits name them differently, they are named by those."""
    circuits = [faults_of(experiment) for experiment in experiments]
    places = [qubit_places(faults.circuit, faults.used) for faults in circuits]
    if not all(places):
        _check_one_device(experiments)
        return experiments
    claims = {
        (place, qubit, faults.names[qubit]) for faults, own in zip(circuits, places) for qubit, place in own.items()
    }
    distinct_places, distinct_numbers, distinct_names = (len(set(column)) for column in zip(*claims))
    if len(claims) == distinct_places == distinct_numbers and all(one.names == circuits[0].names for one in circuits):
        return experiments

    named = sorted({(place, name) for place, _, name in claims})
    chip = dict(named)
    if not len(named) == distinct_places == distinct_names:
        chip = {place: "q" + "_".join(f"{x:.10g}" for x in place).replace("-", "m") for place in chip}
    return [
        replace(experiment, circuit=_renumbered(circuit_of(experiment), own, chip))
        for experiment, own in zip(experiments, places)
    ]
