from collections import Counter
from itertools import combinations

import numpy as np
import pytest

import demfit
from tests import truth


def catalogue(name, rounds=16, signatures="template"):
    simulation = demfit.Simulation(name, rounds=rounds, noise="misclassification")
    estimate = demfit.fit(
        simulation.circuit, np.zeros((2, simulation.circuit.num_detectors), bool), signatures=signatures
    )
    return simulation.circuit, estimate, demfit.classify(estimate)


@pytest.mark.parametrize(("name", "count", "heaviest"), [("surface17", 118, 5), ("surface17_116", 116, 4)])
def test_signatures_of_one_cycle(name, count, heaviest):
    _, estimate, known = catalogue(name)
    cycle = known.cycle // 1 == 7
    assert cycle.sum() == count
    assert max(map(len, estimate.signatures)) == heaviest
    found = Counter(known.classes[cycle].tolist())
    # One of each per stabilizer; three data qubits a type lie between two stabilizers; four have weight 4.
    assert [found[k] for k in ("B", "T", "T'", "S", "STX", "STY", "HX", "C")] == [8, 8, 8, 6, 6, 6, 4, 0]


def test_nu_is_what_stim_gives_for_gate_noise_alone():
    _, estimate, known = catalogue("surface17", 6)
    gates_only = {"p2": 15e-6, "p1": 0, "readout_flip": 0, "coherence_us": float("inf")}
    p = truth.true_values(estimate, demfit.Simulation(rounds=6, overrides=gates_only).circuit)
    np.testing.assert_array_equal(known.nu, np.rint(p / 1e-6))


def test_the_c_class_has_the_papers_size():
    _, _, known = catalogue("surface17", signatures="correlated")
    assert len(set(known.shape[known.classes == "C"])) == 4360


@pytest.mark.parametrize("rounds", [2, 3, 4, 11])
def test_the_c_class_matches_naive_enumeration_at_the_boundaries(rounds):
    circuit, estimate, _ = catalogue("surface17", rounds, "correlated")
    where = circuit.get_detector_coordinates()
    groups = [
        ([d for d in where if where[d][:2] == place], 8) for place in map(list, {(x, y) for x, y, _ in where.values()})
    ]
    for x, y in [(x, y) for x in (1, 3, 5) for y in (1, 3, 5)]:
        groups.append(([d for d in where if abs(where[d][0] - x) == abs(where[d][1] - y) == 1], 2))
    expected = set(truth.signatures(circuit))
    for detectors, span in groups:
        for first in detectors:
            later = [d for d in detectors if d > first and where[d][2] - where[first][2] <= span]
            expected |= {(first, *rest) for size in range(len(later) + 1) for rest in combinations(later, size)}
    assert set(estimate.signatures) == expected


def test_classes_of_a_cx_circuit():
    circuit = truth.generated("surface_code:rotated_memory_z", 5, 5)
    known = demfit.classify(demfit.fit_exact(circuit, circuit))
    assert set(known.classes) == {"B", "T", "S", "SY", "STX", "STY", "HX", "HY", "MZZ", "MXY"}


def test_random_channels_are_recovered():
    dem = demfit.random_channels(seed=3)
    estimate = demfit.fit(dem, dem.compile_sampler(seed=0).sample(100_000)[0], method="formula")
    assert max(map(len, estimate.signatures)) == 12
    assert np.abs((estimate.p_raw - truth.true_values(estimate, dem)) / estimate.stderr).max() < 4.5
