import pytest
import stim

import demfit
from demfit.circuits.template import Template
from demfit.lab.scoring.experiments import memory_of
from demfit.shots.experiment import rounds_of
from tests import truth


def described(circuit):
    return memory_of(circuit, Template.load(circuit), rounds_of(demfit.Experiment(circuit, [])))


@pytest.mark.parametrize(
    ("code", "basis"),
    [
        ("surface_code:rotated_memory_x", "X"),
        ("surface_code:unrotated_memory_z", "Z"),
        ("repetition_code:memory", "Z"),
    ],
)
@pytest.mark.parametrize(("distance", "rounds"), [(3, 1), (5, 4)])
def test_stims_circuits_with_and_without_noise(code, basis, distance, rounds):
    circuit = truth.generated(code, distance, rounds)
    memory = described(circuit)
    assert (memory.basis, memory.distance, memory.rounds) == (basis, distance, rounds)
    assert described(circuit.without_noise()) == memory


def test_the_rounds_change_neither_the_patch_nor_the_basis():
    """One round of this circuit reads only half of the stabilizers."""
    memories = {(b, r): described(demfit.Simulation(basis=b, rounds=r).circuit) for b in "XZ" for r in (1, 3)}
    assert all((memory.basis, memory.rounds) == key for key, memory in memories.items())
    assert len({memory.qubits for memory in memories.values()}) == 1
    assert len({memory.logical for memory in memories.values()}) == 2


def test_a_colour_code_has_no_known_distance():
    assert described(truth.generated("color_code:memory_xyz", 5, 3)).distance is None


def test_sycamore_circuits_are_what_their_folders_say(hardware):
    folders = sorted(hardware.glob("sycamore/surface_code_*"))
    assert folders
    for folder in folders:
        memory = described(stim.Circuit.from_file(folder / "circuit_noisy.stim"))
        row, column = memory.patch.strip("()").split(", ")
        assert folder.name.endswith(f"b{memory.basis}_d{memory.distance}_r{memory.rounds:02}_center_{row}_{column}")
