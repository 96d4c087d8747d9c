"""One circuit gives one answer, however it is written."""

import shutil

import numpy as np
import pytest
import stim

import demfit
from demfit.circuits.faults import Faults
from demfit.circuits.heralds import with_helpers_as_heralds, with_herald_detectors
from demfit.circuits.operations import operations
from demfit.circuits.rounds import count_rounds
from demfit.circuits.schedule import auxiliary_qubits, cycle_times
from demfit.circuits.template import Template
from demfit.lab.scoring.experiments import memory_of
from demfit.shots.flags import with_heralds
from demfit.shots.folders import find_experiments
from demfit.shots.named_files import NamedFiles
from tests import truth

ROUNDS = 4
PLAIN = truth.generated("surface_code:rotated_memory_z", 3, ROUNDS, 0).flattened()


def shuffled(circuit, seed):
    """Each qubit keeps its own order of operations. The detectors and observables come last."""
    steps, notes, results = [], [], 0
    for item in circuit:
        if item.name in ("DETECTOR", "OBSERVABLE_INCLUDE"):
            notes.append((item, [results + target.value for target in item.targets_copy()]))
        elif item.name not in ("TICK", "QUBIT_COORDS"):
            for group in item.target_groups():
                steps.append((item.name, [target.value for target in group], results if item.num_measurements else -1))
                results += bool(item.num_measurements)
    random = np.random.default_rng(seed)
    free_at, times = {}, []
    for _, qubits, _ in steps:
        times.append(max(free_at.get(qubit, 0) for qubit in qubits) + random.exponential() ** 3)
        free_at |= dict.fromkeys(qubits, times[-1])
    ordered = [steps[k] for k in np.argsort(times, kind="stable")]
    place = {result: k for k, result in enumerate(result for *_, result in ordered if result >= 0)}
    mixed = stim.Circuit("\n".join(f"{name} {' '.join(map(str, qubits))}" for name, qubits, _ in ordered))
    for item, read in notes:
        mixed.append(item.name, [stim.target_rec(place[result] - results) for result in read], item.gate_args_copy())
    return mixed


@pytest.mark.parametrize("seed", range(6))
def test_the_order_of_lines_changes_neither_the_rounds_nor_the_memory(seed):
    circuit = shuffled(PLAIN, seed)
    assert count_rounds(Faults(circuit), "") == ROUNDS
    facts = memory_of(circuit, Template.load(circuit), ROUNDS)
    assert facts.is_memory and facts.basis == "Z"


def test_fresh_auxiliary_qubits_keep_the_cycles():
    auxiliary = auxiliary_qubits(operations(PLAIN))
    fresh, offset = stim.Circuit(), 0
    for item in PLAIN:
        if item.name in ("H", "CX", "MR"):
            fresh.append(item.name, [t.value + offset * (t.value in auxiliary) for t in item.targets_copy()])
            offset += 100 * (item.name == "MR")
        else:
            fresh.append(item)
    assert cycle_times(operations(fresh)) == cycle_times(operations(PLAIN))
    assert auxiliary_qubits(operations(fresh)) == {qubit + 100 * k for qubit in auxiliary for k in range(ROUNDS)}
    assert count_rounds(Faults(fresh), "") == ROUNDS


def test_raw_results_give_an_observable_with_pauli_targets():
    circuit = stim.Circuit("X_ERROR(0.3) 0 1\nOBSERVABLE_INCLUDE(0) Z0\nM 0 1\nOBSERVABLE_INCLUDE(0) rec[-1]")
    results = circuit.compile_sampler(seed=1).sample(100)
    flips = demfit.read_shots(demfit.Measurements(circuit, results), 1, kind="observables")
    np.testing.assert_array_equal(flips[:, 0], results[:, 0] ^ results[:, 1])
    unread = circuit + stim.Circuit("OBSERVABLE_INCLUDE(0) Z2")
    with pytest.raises(demfit.InputError, match="Pauli targets"):
        demfit.read_shots(demfit.Measurements(unread, results), 1, kind="observables")


def test_pauli_targets_between_perfect_rounds_make_a_memory():
    checks = "MPP Z0*Z1 Z1*Z2\n"
    compared = f"{checks}DETECTOR rec[-1] rec[-3]\nDETECTOR rec[-2] rec[-4]\n"
    named = "OBSERVABLE_INCLUDE(0) Z0\n"
    circuit = stim.Circuit(checks + named + f"X_ERROR(0.1) 0 1 2\n{compared}" * 3 + named + compared)
    assert memory_of(circuit, Template.load(circuit), 5).is_memory


def test_a_herald_gets_a_detector_and_a_helper_becomes_a_herald():
    end = "M 0\nDETECTOR rec[-1]"
    heralded = stim.Circuit(f"R 0\nHERALDED_ERASE(0.2) 0\nDETECTOR rec[-1]\n{end}")
    bare = stim.Circuit(f"R 0\nHERALDED_ERASE(0.2) 0\n{end}")
    assert with_herald_detectors(bare) == heralded and with_herald_detectors(heralded) is None
    raw = demfit.Measurements(bare, np.array([[1, 0], [0, 0], [1, 1]]))
    assert demfit.read_shots(with_heralds(demfit.Experiment(bare, raw)), 2).tolist() == [[1, 0], [0, 0], [1, 1]]

    chain = [f"ELSE_CORRELATED_ERROR({0.05 / (1 - 0.05 * k)}) X1 {pauli}0" for k, pauli in enumerate("XYZ", 1)]
    lines = ["R 0 1", "X 0", "E(0.05) X1", *chain, "M 1", "DETECTOR rec[-1]", end]
    expected = heralded[:1] + stim.Circuit("X 0") + heralded[1:]
    assert with_helpers_as_heralds(stim.Circuit("\n".join(lines))).approx_equals(expected, atol=1e-9)
    assert with_helpers_as_heralds(stim.Circuit("\n".join([*lines, "CX 1 0"]))) is None


def test_a_copy_of_a_folder_counts_once_and_unread_settings_are_named(tmp_path, cli):
    for name, seed in (("monday", 1), ("tuesday", 2)):
        cli("sample", "--rounds", 1, "--shots", 200, "--seed", seed, "--out", tmp_path / name)
    shutil.copytree(tmp_path / "monday", tmp_path / "monday_old")
    with pytest.warns(demfit.DemfitWarning, match="monday_old is a copy of"):
        assert len(find_experiments(tmp_path)) == 2
    run = tmp_path / "monday"
    (run / "experiment.toml").write_text("rounds = 1")
    with pytest.warns(demfit.DemfitWarning, match="experiment.toml is not read"):
        find_experiments([], NamedFiles(circuit=run / "circuit.stim", dets=[run / "detection_events.b8"]))
