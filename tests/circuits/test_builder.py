from pathlib import Path

import numpy as np
import pytest
import sinter
import stim

import demfit
from tests import truth


@pytest.mark.parametrize("state", "01+-")
@pytest.mark.parametrize("reset", [False, True])
@pytest.mark.parametrize("rounds", [1, 2, 3, 16])
def test_memory_experiment(state, reset, rounds):
    circuit = demfit.Simulation(rounds=rounds, state=state, reset=reset).circuit
    assert circuit.num_detectors == 4 * (2 * rounds - 1)
    assert len(circuit.shortest_graphlike_error()) == 3
    assert not circuit.without_noise().compile_detector_sampler().sample(200, append_observables=True).any()


@pytest.mark.parametrize("states", ["01", "+-"])
def test_the_two_states_of_a_basis_are_opposite(states):
    signs = [demfit.Simulation(rounds=3, state=s).circuit.reference_detector_and_observable_signs()[1] for s in states]
    assert signs[0][0] != signs[1][0]


def test_gates_and_half_cycles(surface17):
    ideal = surface17.circuit.without_noise()
    assert {op.name for op in ideal} <= {
        "QUBIT_COORDS",
        "R",
        "H",
        "Y",
        "CZ",
        "M",
        "TICK",
        "DETECTOR",
        "OBSERVABLE_INCLUDE",
    }
    assert [op.name for op in ideal].count("R") == 1
    assert sum(len(op.targets_copy()) // 2 for op in ideal if op.name == "CZ") == 24 * 16 - 12
    assert sorted({point[2] for point in ideal.get_detector_coordinates().values()}) == np.arange(1, 16.5, 0.5).tolist()


def test_uniform_noise_has_the_papers_rates():
    circuit = demfit.Simulation(rounds=2).circuit
    rates = {(op.name, op.gate_args_copy()[0]) for op in circuit if "DEPOL" in op.name or "ERROR" in op.name}
    assert {("DEPOLARIZE2", 0.015), ("DEPOLARIZE1", 0.0009), ("X_ERROR", 0.0116)} <= rates
    assert ("DEPOLARIZE1", pytest.approx((1 - np.exp(-0.098 / 35)) / 4, rel=1e-5)) in list(rates)
    assert len(truth.signatures(demfit.Simulation().circuit)) == 1643


@pytest.mark.parametrize("distance", [3, 5, 7])
@pytest.mark.parametrize("basis", "XZ")
def test_rotated_codes_have_full_distance(distance, basis):
    circuit = demfit.Simulation("rotated", distance=distance, rounds=3, basis=basis).circuit
    assert circuit.num_qubits == 2 * distance**2 - 1
    assert len(circuit.shortest_graphlike_error()) == distance


def test_exported_circuits_match_the_generator():
    paths = list((Path(__file__).parents[2] / "circuits/exported").glob("*.stim"))
    assert len(paths) >= 3
    for path in paths:
        assert stim.Circuit.from_file(path) == demfit.Simulation(**sinter.comma_separated_key_values(str(path))).circuit


def own_definition(tmp_path, text):
    (tmp_path / "mine.toml").write_text('extends = "surface17"\n' + text)
    return demfit.Simulation(tmp_path / "mine.toml", rounds=3).circuit


def test_a_users_gate_order_and_timing(tmp_path):
    usual = truth.signatures(demfit.Simulation(rounds=3).circuit)
    slower = truth.signatures(own_definition(tmp_path, "timing.cycle_ns = 3000"))
    assert slower.keys() == usual.keys()
    assert sum(slower.values()) > sum(usual.values())
    reordered = own_definition(tmp_path, 'stabilizers.Z3.order = ["D2", "D5", "D3", "D6"]')
    assert truth.signatures(reordered).keys() != usual.keys()


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ('stabilizers.Z1.order = ["D1", "", "D4", ""]', "D4 has gates with both Z1 and Z2 in step 3"),
        ('stabilizers.Z1.order = ["D1", "D2", "", ""]', "don't commute"),
        ('stabilizers.Z1.order = ["D1", "D44", "", ""]', "no data qubit"),
        ('stabilizers.Z1.order = ["D1", "D4"]', "2 steps"),
        ("timing.cycle_ns = 900", "over half of cycle_ns"),
        ("timing.readout_ns = 700", "free for 588 ns"),
        ("timing.redout_ns = 700", "redout_ns"),
        ("format_version = 2", "Upgrade"),
    ],
)
def test_an_impossible_schedule_is_refused_with_the_reason(tmp_path, text, reason):
    with pytest.raises(demfit.InputError, match=reason):
        own_definition(tmp_path, text)
