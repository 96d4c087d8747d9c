"""Crosstalk, factors by kind, places and the timing of leaks, each against a circuit or a rate written by hand."""

import numpy as np
import pytest
import stim

import demfit
from demfit.circuits.faults import Faults
from demfit.dem import signatures as sig
from demfit.noise.crosstalk import halves
from tests import truth

IDEAL = truth.generated("surface_code:rotated_memory_z", 3, 3).without_noise().flattened()


def model_of(circuit):
    errors = [error for error in circuit.detector_error_model().flattened() if error.type == "error"]
    return {" ".join(map(str, error.targets_copy())): error.args_copy()[0] for error in errors}


def noisy(circuit=IDEAL, noise=(), **overrides):
    return demfit.Simulation(circuit, noise=list(noise), overrides=overrides)


@pytest.mark.parametrize(
    ("mode", "pair", "name", "error", "is_before"),
    [
        ("ZZ", (8, 17), "CX", "Z8 Z17", False),
        ("XZ", (12, 10), "CX", "X12 Z10", False),
        ("readout", (9, 11), "MR", "X9 X11", True),
        ("reset", (2, 25), "MR", "X2 X25", False),
    ],
)
def test_crosstalk_is_the_error_that_one_would_write(mode, pair, name, error, is_before):
    by_hand = stim.Circuit()
    for operation in IDEAL:
        applies = operation.name == name and set(pair) <= {target.value for target in operation.targets_copy()}
        line = stim.Circuit(f"E(0.01) {error}" if applies else "")
        by_hand += line + stim.Circuit(str(operation)) if is_before else stim.Circuit(str(operation)) + line
    expected = model_of(by_hand)
    assert expected and model_of(noisy(crosstalk={f"q{pair[0]}-q{pair[1]}": {mode: 0.01}}).circuit) == expected
    [(_, _, first, second)] = [own for own in halves(Faults(IDEAL), np.array([pair])) if own[0] == mode]
    assert set(first.times(second).targets()) - {""} == set(expected)
    assert sig.weights(first.detectors).any()


def test_crosstalk_on_a_pair_that_is_never_worked_together_is_named():
    with pytest.warns(demfit.DemfitWarning, match="worked at the same time"):
        noisy(p2=0.01, crosstalk={"q1-q9": {"reset": 0.01}})
    with pytest.raises(demfit.InputError, match="q99"):
        noisy(crosstalk={"q1-q99": {"ZZ": 0.01}})


def test_each_kind_scales_its_own_noise():
    auxiliary = {f"q{qubit}" for qubit in (2, 9, 11, 13, 14, 16, 18, 25)}
    names = [f"q{qubit}" for qubit in IDEAL.get_final_qubit_coordinates()]

    def rates(gate, readout, idle, preparation, crosstalk):
        def by_qubit(of_data):
            return {name: 0.004 * (readout if name in auxiliary else of_data) for name in names}

        tables = {"readout_flip_by_qubit": by_qubit(preparation), "idle_2q_by_qubit": by_qubit(idle)}
        return tables | {"p2": 0.01 * gate, "crosstalk_zz": 0.001 * crosstalk}

    factors = {"gate": 0.5, "readout": 2, "idle": 3, "preparation": 0.25, "crosstalk": 4}
    scaled = noisy(**rates(1, 1, 1, 1, 1), scale_by_kind=factors)
    assert model_of(scaled.circuit) == pytest.approx(model_of(noisy(**rates(**factors)).circuit), rel=1e-4)


def test_a_factor_on_leakage_is_the_same_as_lower_rates():
    halved = noisy(noise=["leakage"], scale_by_kind={"leakage": 0.5})
    lower = noisy(noise=["leakage"], leak_data=0.00085, leak_auxiliary=0.0047)
    assert np.array_equal(halved.sample(500).detectors, lower.sample(500).detectors)
    with pytest.warns(demfit.DemfitWarning, match="scale_by_kind.leakage has no effect"):
        noisy(p2=0.01, scale_by_kind={"leakage": 0.5})
    with pytest.raises(demfit.InputError, match="Did you mean 'leakage'"):
        noisy(p2=0.01, scale_by_kind={"leak": 0.5})


def test_places_carry_entries_and_their_paulis_to_other_numbers():
    circuit = stim.Circuit("QUBIT_COORDS(5, 0) 0\nQUBIT_COORDS(4, 0) 1\nR 0 1\nTICK\nCX 0 1\nTICK\nM 0 1")
    circuit += stim.Circuit("DETECTOR rec[-1]\nDETECTOR rec[-2]")
    device = {
        "places": {"a": [4, 0], "b": [5, 0], "c": [6, 0]},
        "p2_by_gate": {"a-b": 0.01, "b-c": 0.3},
        "paulis": {"p2_by_gate.a-b": {"ZI": 1}},
        "readout_flip_by_qubit": {"a": 0.0, "b": 0.02, "c": 0.3},
    }
    assert model_of(noisy(circuit, **device).circuit) == pytest.approx({"D0": 0.01, "D1": 0.02})


def test_a_qubit_that_leaks_at_its_gates_does_not_leak_while_it_waits():
    circuit = stim.Circuit("R 0 1 2\n" + "TICK\nCZ 0 1\nTICK\nM 1\nDETECTOR rec[-1]\nTICK\nTICK\n" * 2 + "M 0\n")
    leaks = {"leak_by_qubit": {"q0": 0.2, "q1": 0.2}, "leak_at_gates_by_qubit": {"q0": 1, "q1": 1}, "p2": 1e-9}
    flags = noisy(circuit, **leaks).sample(40_000).leakage_flags
    assert flags.mean(axis=0) == pytest.approx([0.2, 0.36, 0.36], abs=0.01)  # Four standard errors.
