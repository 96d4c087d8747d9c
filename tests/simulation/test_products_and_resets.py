"""Gate errors and leaks on measured products, and resets that remove a leak. Tolerances are five standard errors."""

import numpy as np
import pytest
import stim

import demfit
from tests import truth
from tests.circuits.examples import pair_code

SHOTS = 40_000
TOLERANCE = 5 * 0.5 / SHOTS**0.5


def simulation(text, **overrides):
    return demfit.Simulation(stim.Circuit(text.replace(";", "\n")), noise=[], overrides=overrides)


def measured_twice(product):
    return f"{product}; TICK; {product}; DETECTOR rec[-1] rec[-2]"


@pytest.mark.parametrize("product", ["MXX 0 1", "MYY 0 1", "MZZ 1 0", "MPP X0*Z1", "MPP !Y1*X0"])
@pytest.mark.parametrize("key", ["p2", "p2_by_gate.q0-q1"])
def test_a_pair_measurement_has_the_error_of_a_two_qubit_gate(product, key):
    """8 of the 15 Paulis after the first measurement flip the second."""
    circuit = simulation(measured_twice(product), **{key: 0.03}).circuit
    assert truth.signatures(circuit) == {(0,): pytest.approx(0.016)}


@pytest.mark.parametrize("key", ["p2", "p2_by_gate.q0-q1-q2"])
def test_a_longer_product_couples_each_qubit_to_the_next(key):
    circuit = simulation(measured_twice("MPP X0*Y1*Z2"), **{key: 0.03}).circuit
    assert truth.signatures(circuit) == {(0,): pytest.approx(2 * 0.016 * (1 - 0.016))}


@pytest.mark.filterwarnings("ignore::demfit.DemfitWarning")
@pytest.mark.parametrize("product", ["MXX 0 1", "MYY 0 1", "MZZ 0 1", "MPP Y0*X1"])
def test_z_is_the_pauli_that_is_measured(product):
    for pauli, expected in (
        ("ZI", {}),
        ("IZ", {}),
        ("XI", {(0,): pytest.approx(0.1)}),
        ("IY", {(0,): pytest.approx(0.1)}),
    ):
        circuit = simulation(measured_twice(product), p2=0.1, paulis={"p2_by_gate.q0-q1": {pauli: 1}}).circuit
        assert truth.signatures(circuit) == expected


@pytest.mark.parametrize("product", ["MXX 0 1", "MYY 1 0", "MPP Z1*X0*Y2", "MPP X0"])
def test_a_product_with_a_leaked_qubit_reads_at_random(product):
    sample = simulation(measured_twice(product), leak_start_by_qubit={"q0": 0.4}).sample(SHOTS)
    assert sample.detectors.mean() == pytest.approx(0.2, abs=TOLERANCE)
    assert sample.leakage_flags.mean() == pytest.approx(0.4 if product == "MPP X0" else 0, abs=TOLERANCE)


@pytest.mark.parametrize("operation", ["MXX 0 1", "MPP Z0*X1", "SPP Z0*X1; SPP_DAG Z0*X1"])
def test_a_leaked_qubit_dephases_its_partner_in_the_basis_of_the_product(operation):
    """Qubit 1 is half of a Bell pair, whose XX check commutes with the operation. Only a flip would show there."""
    text = f"RX 1; R 2; CX 1 2; TICK; {operation}; TICK; MXX 1 2; DETECTOR rec[-1]"
    leaked = {"leak_start_by_qubit": {"q0": 0.4}}
    assert not simulation(f"{text}; M 0", **leaked).sample(1000).detectors.any()
    flipped = simulation(text, **leaked, leak_partner_flip=0.5).sample(SHOTS)
    assert flipped.detectors.mean() == pytest.approx(0.2, abs=TOLERANCE)


def test_the_spelling_of_a_product_changes_no_shot():
    first, second = (
        demfit.Simulation(pair_code(4, form), noise="leakage").sample(500).detectors
        for form in ("MZZ {} {}", "MPP Z{}*Z{}")
    )
    assert first.any() and np.array_equal(first, second)


@pytest.mark.parametrize("readout", ["MR 0 1", "M 0 1; R 0 1", "MRX 0 1; TICK", "M 0 1; TICK; RY 0 1; H_YZ 0 1; TICK"])
def test_each_reset_removes_its_share_of_the_leaks(readout):
    settings = {"leak_start_by_qubit": {"q0": 0.8, "q1": 0.8}, "leak_removal": 0.25, "leak_removal_by_qubit.q1": 1}
    text = f"REPEAT 4 {{; {readout}; }}; M 2; DETECTOR rec[-1]"
    flags = simulation(text, **settings).sample(SHOTS).leakage_flags.mean(axis=0)
    assert flags[:8:2] == pytest.approx(0.8 * 0.75 ** np.arange(4), abs=TOLERANCE)
    assert flags[1:8:2] == pytest.approx([0.8, 0, 0, 0], abs=TOLERANCE)


def test_with_sure_removal_a_leak_lasts_one_round():
    settings = {"leak_auxiliary": 0.2, "leak_removal": 1}
    flags = demfit.Simulation(rounds=5, reset=True, noise=[], overrides=settings).sample(SHOTS).leakage_flags
    earlier, later = flags[:, 20:28], flags[:, 28:36]
    assert later.mean() == pytest.approx(0.2, abs=TOLERANCE)
    assert (earlier & later).mean() == pytest.approx(0.04, abs=TOLERANCE)


def test_a_reset_that_removes_a_leak_leaves_no_jump():
    """The jump comes with the readout after a qubit has come back by itself, unless a reset has come between."""
    text = "M 0; TICK; TICK; R 0; TICK; M 0; DETECTOR rec[-1]"
    settings = {"leak_start_by_qubit.q0": 0.8, "seep_auxiliary": 1 - 1e-12, "leak_jump_by_qubit.q0": 1}
    sample = simulation(text, **settings, leak_removal=0.75).sample(SHOTS)
    assert sample.detectors.mean() == pytest.approx(0.8 * 0.25, abs=TOLERANCE)


@pytest.mark.filterwarnings("ignore::demfit.DemfitWarning")
def test_no_removal_gives_the_same_shots_as_not_mentioning_it():
    settings = {"reject": "none", "leak_jump_by_qubit": {"X2": 0.5, "Z2": 1}}
    first, second = (
        demfit.Simulation(rounds=4, reset=True, noise="leakage", overrides=settings | more).sample(2000).detectors
        for more in ({}, {"leak_removal_by_qubit.X2": 0})
    )
    assert np.array_equal(first, second)
