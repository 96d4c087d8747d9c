"""The map from parameters to signatures, against stim's error model of the noisy circuit."""

from copy import deepcopy

import numpy as np
import pytest
import stim

import demfit
from demfit.circuits.faults import Faults, Place
from demfit.dem import signatures as sig
from demfit.noise.map import NoiseMap, attenuations_of, probabilities_of
from demfit.noise.parameters import NoiseModel
from demfit.noise.rates import Names, Rates
from demfit.noise.reading import merge_into, nested
from tests import truth
from tests.circuits.examples import without_ticks

IDEAL = {
    "pipelined": demfit.Simulation(rounds=3).circuit.without_noise(),
    "with reset": truth.generated("surface_code:rotated_memory_x", 3, 3).without_noise(),
    "no ticks": without_ticks(truth.generated("surface_code:rotated_memory_z", 3, 2).without_noise()),
    "both directions": stim.Circuit(
        "R 0 1 2\nTICK\nCX 0 1\nTICK\nCX 1 0\nTICK\nYCZ 2 1\nTICK\nMZZ 0 1\nTICK\nM 0 1 2\n"
        + "".join(f"DETECTOR rec[-{k}]\n" for k in range(1, 5))
    ),
}


def random_table(noise_map, largest, *, depolarizing):
    random = np.random.default_rng(0)
    table = {}
    for parameter in noise_map.parameters:
        merge_into(table, nested(parameter.name, largest * random.random()))
        if not depolarizing and len(parameter.source.paulis) > 1:
            shares = {pauli: random.random() for pauli in parameter.source.paulis}
            merge_into(table, {"paulis": {parameter.name: shares}})
    return table


def rates_of(table, faults):
    return Rates(NoiseModel(**table), Names(faults.circuit, faults.ops))


@pytest.mark.parametrize("name", IDEAL)
@pytest.mark.parametrize(("depolarizing", "largest", "tolerance"), [(True, 0.05, 1e-5), (False, 1e-4, 1e-3)])
def test_the_map_gives_stims_error_model(name, depolarizing, largest, tolerance):
    """stim is exact for depolarizing noise, up to a file's six digits. Other channels it takes to first order."""
    faults = Faults(IDEAL[name])
    noise_map = NoiseMap(faults)
    table = random_table(noise_map, largest, depolarizing=depolarizing)
    expected = truth.signatures(demfit.Simulation(IDEAL[name], noise=[], overrides=table).circuit)
    ours = sig.probability(noise_map.attenuations(rates_of(table, faults), sig.from_tuples(expected)))
    np.testing.assert_allclose(ours, list(expected.values()), rtol=tolerance, atol=0 if depolarizing else largest**2)


def test_the_jacobian_matches_finite_differences():
    faults = Faults(IDEAL["with reset"])
    noise_map = NoiseMap(faults)
    table = random_table(noise_map, 0.1, depolarizing=False)
    rows = sig.from_tuples(truth.signatures(demfit.Simulation(faults.circuit).circuit))
    jacobian = noise_map.jacobian(rates_of(table, faults), rows).toarray()
    before = noise_map.attenuations(rates_of(table, faults), rows)
    for column, parameter in list(enumerate(noise_map.parameters))[::7]:
        nudged = deepcopy(table)
        merge_into(nudged, nested(parameter.name, table[parameter.source.key][parameter.entry] + 1e-7))
        after = noise_map.attenuations(rates_of(nudged, faults), rows)
        np.testing.assert_allclose(jacobian[:, column], (after - before) / 1e-7, atol=1e-4)


@pytest.mark.parametrize("size", [1, 3, 15])
def test_independent_paulis_make_up_the_channel(size):
    attenuations = np.random.default_rng(size).random(size) / 5
    distribution = np.eye(size + 1)[0]
    for pauli, q in enumerate(sig.probability(attenuations), 1):
        distribution = (1 - q) * distribution + q * distribution[np.arange(size + 1) ^ pauli]
    np.testing.assert_allclose(probabilities_of(attenuations), distribution[1:])
    np.testing.assert_allclose(attenuations_of(distribution[1:]), attenuations)


def test_a_qubit_idles_between_its_first_gate_and_its_readout():
    faults = Faults(stim.Circuit("R 0 1 2\nTICK\nH 0\nTICK\nCZ 1 2\nTICK\nH 1\nTICK\nM 1\nTICK\nH 0\nTICK\nM 0 1 2"))
    idle = {place: [location.qubits[0] for location in faults.locations(place)] for place in Place}
    assert (idle[Place.IDLE_2Q], idle[Place.IDLE_1Q], idle[Place.IDLE_READOUT]) == ([0], [0, 2, 2], [0, 1, 2])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"paulis.p2_by_gate.Z2-D5": {"XW": 1}}, "positive shares"),
        ({"paulis.reset_by_qubit.D5": {"X": 1}}, "no Pauli channel"),
        ({"idle_2q_by_qubit.D55": 0.1}, "Did you mean 'D5'"),
        ({"leak_by_qubit.D55": 0.1}, "Did you mean 'D5'"),
        ({"episodes.A.onset": 0.1, "episodes.A.flips.D5": 0.1}, "flips"),
    ],
)
def test_wrong_entries_are_named(overrides, message):
    with pytest.raises(demfit.InputError, match=message):
        demfit.Simulation(rounds=2, overrides=overrides).sample(1)
