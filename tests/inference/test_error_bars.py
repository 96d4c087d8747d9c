import numpy as np
import pytest
import stim

import demfit
from tests import truth

CIRCUITS = {
    "surface17": lambda: demfit.Simulation().circuit,
    "surface": lambda: truth.generated("surface_code:rotated_memory_x", 3, 10),
    "repetition": lambda: truth.generated("repetition_code:memory", 15, 10),
    "colour": lambda: truth.generated("color_code:memory_xyz", 3, 12),
}


@pytest.mark.parametrize("name", CIRCUITS)
def test_pulls_are_standard_normal(name):
    """Over 8 seeds the spread is known to about 0.02, so 0.9 to 1.1 is over four standard errors."""
    circuit = CIRCUITS[name]()
    counts = [demfit.Counts(circuit) for _ in range(8)]
    for seed, counted in enumerate(counts):
        counted.add(circuit.compile_detector_sampler(seed=seed).sample(100_000, bit_packed=True), bit_packed=True)
    for pool in ("none", "cycles"):
        estimates = [counted.fit(method="formula", pool=pool) for counted in counts]
        true = truth.true_values(estimates[0], circuit)
        pulls = [(estimate.p_raw - true) / estimate.stderr for estimate in estimates]
        assert abs(np.mean(pulls)) < 0.1, pool
        assert 0.9 < np.std(pulls) < 1.1, pool


def test_an_event_never_seen_has_the_error_of_one_event():
    estimate = demfit.fit(truth.model("error(0.1) D0 D1"), np.zeros((1000, 2), bool), method="formula")
    assert (estimate.p_raw[0], estimate.status[0]) == (0, "zero")
    assert estimate.stderr[0] == pytest.approx(1e-3)
    assert 0 < estimate.p[0] < 1e-3


def test_pooling_averages_the_bulk_and_keeps_the_ends_apart(surface17):
    shots = surface17.sample(20_000).detectors
    alone, pooled = (demfit.fit(surface17.circuit, shots, method="formula", pool=p) for p in ("none", "cycles"))
    where = surface17.circuit.get_detector_coordinates()
    chain = sorted((d for d in where if where[d][:2] == [2, 4]), key=lambda d: where[d][2])
    edges = [alone.index(pair) for pair in zip(chain, chain[1:])]
    np.testing.assert_allclose(pooled.p_raw[edges[1:-1]], alone.p_raw[edges[1:-1]].mean())
    np.testing.assert_allclose(pooled.p_raw[[edges[0], edges[-1]]], alone.p_raw[[edges[0], edges[-1]]])


def test_pooled_error_allows_for_correlation_between_cycles():
    """All cycles copy one bit, so pooling gains nothing. Tolerance: three times the 9% noise of an error bar."""
    dem = truth.model(";".join(f"error(0.1) D{t}; detector(0, 0, {t}) D{t}" for t in range(20)))
    shots = np.repeat(np.random.default_rng(0).random((10_000, 1)) < 0.1, 20, axis=1)
    assert demfit.fit(dem, shots, method="formula").stderr[10] == pytest.approx(0.003, rel=0.27)


def test_pooling_works_with_a_fitted_template(surface17):
    shots = surface17.sample(20_000).detectors
    template = demfit.fit(surface17.circuit, shots, method="formula", pool="none").to_dem()
    estimate = demfit.fit(template, surface17.sample(20_000, seed=1).detectors, method="formula")
    assert len({estimate.p_raw[estimate.index((d, d + 8))] for d in range(24, 88, 8)}) == 1


def test_without_coordinates_pooling_is_skipped_with_a_note():
    estimate = demfit.fit(stim.DetectorErrorModel("error(0.1) D0"), np.array([[0], [1], [0]]), pool="cycles")
    assert estimate.pool == "none"
    assert "coordinates" in estimate.notes[0]
