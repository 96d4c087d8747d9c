import numpy as np
import pytest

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
