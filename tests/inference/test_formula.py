import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import demfit
from tests import truth

THREE_NODES = truth.model("error(0.03) D0; error(0.025) D0 D1; error(0.01) D0 D1 D2")


def models(nodes, largest_p):
    members = st.sets(st.integers(0, nodes - 1), min_size=1).map(lambda s: tuple(sorted(s)))
    return st.dictionaries(members, st.floats(1e-5, largest_p), min_size=1, max_size=12)


@given(models(12, 0.2))
def test_exact_moments_give_back_any_model(probabilities):
    dem = truth.model_of(probabilities | {tuple(range(12)): 0.004})
    estimate = demfit.fit_exact(dem, dem)
    np.testing.assert_allclose(estimate.p_raw, truth.true_values(estimate, dem), atol=1e-10, rtol=0)


@given(models(5, 0.3))
def test_exact_moments_match_the_full_distribution(probabilities):
    distribution = np.eye(32)[0]
    for signature, p in probabilities.items():
        distribution = (1 - p) * distribution + p * distribution[np.arange(32) ^ sum(1 << d for d in signature)]
    subsets = [[d for d in range(5) if mask >> d & 1] for mask in range(1, 32)]
    expected = [distribution @ (-1.0) ** np.bitwise_count(np.arange(32) & mask) for mask in range(1, 32)]
    np.testing.assert_allclose(demfit.exact_moments(truth.model_of(probabilities), subsets), expected, atol=1e-12)


@given(models(9, 0.03), st.integers(500, 9000))
def test_counted_shots_give_the_printed_formula(probabilities, count):
    dem = truth.model_of(probabilities)
    shots = dem.compile_sampler(seed=count).sample(count)[0]
    estimate = demfit.fit(dem, shots, method="formula", pool="none")
    expected = truth.paper_formula(probabilities, shots)
    np.testing.assert_allclose(estimate.p_raw, [expected[s] for s in estimate.signatures], atol=1e-10)


def test_exact_on_our_circuit(surface17):
    estimate = demfit.fit_exact(surface17.circuit, surface17.circuit)
    np.testing.assert_allclose(estimate.p_raw, truth.true_values(estimate, surface17.circuit), atol=1e-10, rtol=0)


def test_table_of_three_node_correlations():
    subsets = [(0,), (1,), (2,), (0, 1), (1, 2), (0, 2), (0, 1, 2)]
    printed = [0.875, 0.931, 0.980, 0.940, 0.950, 0.893, 0.921]
    np.testing.assert_allclose(demfit.exact_moments(THREE_NODES, subsets), printed, atol=5e-4)


def test_table_of_pairwise_bias():
    estimate = demfit.fit_exact(THREE_NODES, THREE_NODES, signatures="pairs")
    expected = {(0,): 0.02 / 0.98, (1,): -0.01 / 0.98, (2,): -0.01 / 0.98, (0, 1): 0.0345, (1, 2): 0.01, (0, 2): 0.01}
    assert dict(zip(estimate.signatures, estimate.p_raw)) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("epsilon", [0, 0.2, 1])
def test_drift_example(epsilon):
    p = 0.05
    halves = [truth.model_of({(0,): rate, (1,): rate}) for rate in (p * (1 - epsilon), p * (1 + epsilon))]
    estimate = demfit.fit_exact(halves[1], halves, signatures=[(0, 1), (0,), (1,)])
    expected = 0.5 - 0.5 * np.sqrt((1 - 2 * p) ** 2 / ((1 - 2 * p) ** 2 + 4 * (epsilon * p) ** 2))
    assert estimate.p_raw[0] == pytest.approx(expected, abs=1e-12)


def test_pairs_give_each_matching_edge_its_total(surface17):
    estimate = demfit.fit_exact(surface17.circuit, surface17.circuit, signatures="pairs")
    assert max(map(len, estimate.signatures)) == 2
    circuit = demfit.Simulation(truth.generated("surface_code:rotated_memory_z", 5, 4)).circuit
    estimate = demfit.fit_exact(circuit, circuit, signatures="pairs")
    for position, edge in list(enumerate(estimate.signatures))[::7]:
        if len(edge) == 2:
            inside = [1 - 2 * p for s, p in truth.signatures(circuit).items() if set(edge) <= set(s)]
            assert estimate.p_raw[position] == pytest.approx((1 - np.prod(inside)) / 2, abs=1e-10)
