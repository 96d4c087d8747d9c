"""Waits, layers, cycles and auxiliary qubits in circuits from elsewhere.

A one-qubit gate or a reset takes 40 ns, a two-qubit gate 98 ns, and a readout 400 ns.
"""

from collections import Counter

import numpy as np
import pytest
import stim

import demfit
from demfit.circuits.faults import IDLES, Faults
from demfit.circuits.operations import operations
from demfit.circuits.schedule import auxiliary_qubits, cycle_times
from tests import truth
from tests.circuits.examples import bacon_shor, pair_code, without_ticks

SURFACE = stim.Circuit.generated("surface_code:rotated_memory_x", distance=3, rounds=4)


def parsed(text):
    return stim.Circuit(text.replace(";", "\n"))


def noisy(circuit, **overrides):
    return demfit.Simulation(circuit, noise=[], overrides=overrides).circuit


@pytest.mark.parametrize(
    ("text", "ns"),
    [
        ("M 1; TICK", 400),
        ("M 1; Y 0; TICK", 360),
        ("Y 0; CZ 1 2; TICK", 58),
        ("H 1 1 1; TICK", 120),
        ("M 1; R 1; H 0 0; TICK", 360),
        ("M 1; MX 2; TICK", 400),
        ("M 1; CZ 0 1; TICK", 400),
        ("CZ 0 1; M 1; TICK", 400),
        ("MZZ 0 1 1 2; TICK", 400),
        ("M 1; CZ rec[-1] 0; TICK", 400),
        ("I 0; TICK", 40),
        ("CZ 0 1; REPEAT 10 {; M 1; X 1; }; CZ 0 1", 4400),
        ("CZ 0 1 0 2; M 1; M 2; CZ 0 1 0 2", 302),
        ("CZ 0 1; TICK; M 1; M 1; CZ 0 1", 800),
    ],
)
def test_a_qubit_waits_for_the_time_that_it_is_not_busy(text, ns):
    """Each wait of t flips the qubit with the probability (1 - exp(-t / T1)) / 2."""
    circuit = noisy(parsed(f"{text}; M 0; DETECTOR rec[-1]"), coherence_us=10, idle="twirl")
    assert truth.signatures(circuit) == {(0,): pytest.approx(-np.expm1(-ns / 10_000) / 2, rel=1e-4)}


@pytest.mark.filterwarnings("ignore::demfit.DemfitWarning")
def test_a_wait_comes_on_the_right_side_of_a_gate():
    """Dephasing shows only while qubit 0 is between its Hadamard gates."""
    dephasing = {"t2_us": {"q0": 10}, "idle": "twirl"}
    inside = noisy(parsed("H 0; M 1; TICK; H 0; M 0; DETECTOR rec[-1]"), **dephasing)
    outside = noisy(parsed("H 0; TICK; H 0; M 1; TICK; M 0; DETECTOR rec[-1]"), **dephasing)
    assert truth.signatures(inside) == {(0,): pytest.approx(-np.expm1(-0.036) / 2, rel=1e-4)}
    assert truth.signatures(outside) == {}


def test_p_acts_once_in_a_layer_and_not_again_after_a_short_gate():
    for text, times in (("M 1; Z 0; TICK", 1), ("M 1; TICK", 1), ("CZ 0 1; M 1; X 1; M 1; CZ 0 1", 3)):
        circuit = noisy(parsed(f"{text}; M 0; DETECTOR rec[-1]"), p=0.01)
        before_readout = [line for line in circuit[:-2] if line.name == "DEPOLARIZE1"]
        assert sum(line.targets_copy().count(stim.GateTarget(0)) for line in before_readout) == times


@pytest.mark.parametrize("keep", [0, 1])
def test_the_idle_tables_need_no_ticks(keep):
    def counts(circuit):
        faults = Faults(circuit)
        return Counter(location.place for place in IDLES for location in faults.locations(place))

    assert counts(without_ticks(SURFACE, keep)) == counts(SURFACE)


def test_overlapping_products_between_two_ticks_are_one_layer():
    faults = Faults(parsed("MPP Z0*Z1 Z1*Z2; TICK; M 0 1 2"))
    assert [location.qubits for place in IDLES for location in faults.locations(place)] == [(0,), (1,), (2,)]


def test_gates_that_are_written_one_check_after_another_run_side_by_side():
    """The middle one of 7 data qubits has two gates a round, and waits for one readout."""
    one_round = "".join(f"CX {q - 1} {q}; CX {q + 1} {q}; MR {q};" for q in range(1, 13, 2))
    short, long = (parsed(f"{one_round * rounds} M 6; DETECTOR rec[-1]") for rounds in (10, 11))
    for setting, p in (
        ({"coherence_us": 100}, 0.004 / 6),
        ({"idle_readout_by_qubit.q6": 0.003}, 0.002),
    ):
        before, after = (np.log1p(-2 * truth.signatures(noisy(each, **setting))[0,]) for each in (short, long))
        assert -np.expm1(after - before) / 2 == pytest.approx(p, rel=0.01)


def test_public_circuits_idle_about_as_much_without_their_ticks(hardware):
    """Without TICKs no qubit is held back, so the two differ: by up to 35% on these circuits."""
    for name in ("heavy_hex_d5", "middle_out_colour_d5", "superdense_colour_d3", "willow_d3_X_r13"):
        ideal = stim.Circuit.from_file(hardware / f"circuits/{name}.stim").without_noise()
        ticked, bare = (
            sum(truth.signatures(noisy(c, coherence_us=35)).values()) for c in (ideal, without_ticks(ideal))
        )
        assert bare == pytest.approx(ticked, rel=0.35)


@pytest.mark.parametrize(
    "make",
    [
        pair_code,
        bacon_shor,
        lambda rounds: without_ticks(bacon_shor(rounds)),
        lambda rounds: parsed("CX 0 1; TICK; CX 2 1; TICK; M 1; TICK; M 1; TICK; R 1; TICK;" * rounds),
        lambda rounds: parsed("R 0 1 2; TICK;" + "CX 0 1 2 1; MR 1;" * rounds),
        lambda rounds: parsed("M 0; TICK;" * rounds),
    ],
)
def test_a_round_is_one_cycle(make):
    short, long = (cycle_times(operations(make(rounds)))[-1] for rounds in (5, 8))
    assert long - short == pytest.approx(3)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("CX 0 1 2 1; MR 1; CX 0 1 2 1; MR 1; MX 0; M 2", {1}),
        ("CX 0 1; TICK; M 1; TICK; CX 0 1; TICK; M 1; TICK; M 0; TICK; M 0 2", {1}),
        ("CX 0 1 2 1; TICK; MR 1; M 0 2", {1}),
        ("MXX 0 1; TICK; MZZ 1 2; TICK; MX 0; MY 1; M 2", set()),
        ("MZZ 0 1; TICK; MPP X1; TICK; MZZ 0 1; TICK; M 0 1", {1}),
    ],
)
def test_auxiliary_qubits_are_read_while_the_experiment_goes_on(text, expected):
    assert auxiliary_qubits(operations(parsed(text))) == expected
