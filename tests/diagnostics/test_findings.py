import numpy as np
import pytest

import demfit
from tests import truth

pytestmark = pytest.mark.filterwarnings("ignore::demfit.DemfitWarning")


def diagnosis(circuit, shots, quick=True):
    return demfit.diagnose(demfit.fit(circuit, shots, method="formula"), shots, quick=quick)


def findings(noise, shots=200_000, **overrides):
    simulation = demfit.Simulation(noise=noise, overrides=overrides)
    return {f.kind: f for f in diagnosis(simulation.circuit, simulation.sample(shots).detectors).findings}


@pytest.mark.parametrize("shots", [300, 5000, 50_000])
def test_clean_data_rarely_has_a_finding(shots):
    """At the design rate of 1%, three or more of 24 reports would have one with probability 0.002."""
    circuits = [
        demfit.Simulation(rounds=8, noise="device").circuit,
        demfit.Simulation(rounds=8, noise="depolarizing").circuit,
        truth.generated("surface_code:rotated_memory_z", 3, 8, 0.001),
        truth.generated("color_code:memory_xyz", 3, 6),
    ]
    reports = [diagnosis(c, c.compile_detector_sampler(seed=seed).sample(shots)) for c in circuits for seed in range(6)]
    assert sum(bool(report.findings) for report in reports) <= 2


def test_excess_x_is_named():
    found = findings("excess_x")
    assert list(found) == ["xy_imbalance"]
    assert "qubit D2, between its gates with X2 and X1" in found["xy_imbalance"].message


@pytest.mark.parametrize(
    "overrides",
    [
        {"drift_amplitude": 0.1},
        {"drift": "ramp"},
        {"drift": "telegraph", "telegraph_shots": 30, "drift_amplitude": 0.3},
    ],
)
def test_drift_is_not_taken_for_leakage(overrides):
    found = findings("drift", **overrides)
    assert "drift" in found and "long_time_correlation" not in found
    if "drift" not in overrides:
        assert list(found) == ["drift"]
        assert found["drift"].details["shot"] == 100_000


def test_bursts_are_located(surface17):
    shots = surface17.sample(50_000).detectors
    shots[30_000:30_040] = demfit.Simulation(overrides={"scale": 5}).sample(40).detectors
    [start] = next(f for f in diagnosis(surface17.circuit, shots).findings if f.kind == "burst").details["first_shots"]
    assert abs(start - 30_000) <= 16


@pytest.mark.parametrize(("rate", "words"), [(0, "never fires"), (0.5, "half the time"), (1, "always fires")])
def test_a_dead_detector_is_named(surface17, rate, words):
    shots = surface17.sample(50_000).detectors
    shots[:, 60] = np.random.default_rng(0).random(len(shots)) < rate
    [finding] = diagnosis(surface17.circuit, shots, quick=False).findings
    assert finding.kind == "dead_detector"
    assert words in finding.message and "D60 [X1 at cycle 8.5]" in finding.message


@pytest.mark.parametrize("rounds", [16, 220])  # The longer has too many pairs to test them all.
def test_an_error_on_two_distant_detectors_is_named(rounds):
    circuit = demfit.Simulation(rounds=rounds).circuit
    shots, pair = circuit.compile_detector_sampler(seed=0).sample(100_000), (12, circuit.num_detectors - 20)
    shots[:, pair] ^= np.random.default_rng(0).random((len(shots), 1)) < 0.01
    found = {f.kind: f for f in diagnosis(circuit, shots).findings}
    assert found["unmodelled_correlation"].details["detectors"] == [pair]
    assert found["unmodelled_correlation"].details["p"][0] == pytest.approx(0.01, abs=0.003)  # Four standard errors.


def test_a_detector_that_no_error_should_flip_is_named():
    shots = np.random.default_rng(0).random((20_000, 2)) < [0.1, 0.2]
    [finding] = diagnosis(truth.model("error(0.1) D0; detector D1"), shots).findings
    assert finding.details["detectors"] == [(1,)]


def test_a_bad_gate_is_traced(surface17):
    shots = demfit.Simulation(noise="zz").sample(200_000).detectors
    [finding] = diagnosis(surface17.circuit, shots).findings
    assert finding.kind == "template_mismatch" and "Z3-D5 (ZZ)" in finding.message


def test_a_missing_heavy_error_gives_negative_estimates():
    shots = (
        truth.model("error(0.03) D0; error(0.025) D0 D1; error(0.01) D0 D1 D2")
        .compile_sampler(seed=0)
        .sample(50_000)[0]
    )
    pairwise = truth.model_of(dict.fromkeys([(0,), (1,), (2,), (0, 1), (0, 2), (1, 2)], 0.03))
    assert "negative_estimate" in {f.kind for f in diagnosis(pairwise, shots).findings}


def test_rates_that_change_with_every_shot_widen_the_counts():
    assert "overdispersion" in findings("drift", 20_000, drift="telegraph", telegraph_shots=2, drift_amplitude=0.12)


def test_tables_agree_with_numpy(surface17):
    shots = demfit.Simulation(noise="leakage").sample(20_000).detectors
    tables = diagnosis(surface17.circuit, shots, quick=False).tables
    where = surface17.circuit.get_detector_coordinates()
    chains = {
        xy: [d for d in where if tuple(where[d][:2]) == xy][1:-1] for xy in {tuple(p[:2]) for p in where.values()}
    }
    matrix = np.cov(shots.T, bias=True)
    for lag, covariance in zip(tables["decay"]["separation"], tables["decay"]["covariance"]):
        assert covariance == pytest.approx(np.mean([matrix[p] for c in chains.values() for p in zip(c, c[lag:])]))
    cells = dict(
        zip(
            zip(*(tables["covariance"][k] for k in ("separation", "earlier", "later"))),
            tables["covariance"]["covariance"],
        )
    )
    half_later = [matrix[z, x] for z in chains[2, 4] for x in chains[2, 2] if where[x][2] - where[z][2] == 0.5]
    assert cells[0.5, "Z2", "X2"] == pytest.approx(np.mean(half_later))
    np.testing.assert_allclose(tables["detection"]["rate"], shots.mean(axis=0)[tables["detection"]["detector"]])
    np.testing.assert_allclose(tables["blocks"]["events_per_shot"], shots.sum(axis=1).reshape(32, -1).mean(axis=1))
    assert tables["classes"]["signatures"].sum() == 110


@pytest.mark.parametrize("switch", [1_000_000, 987_654])
def test_the_drift_correction_removes_the_false_pair(switch):
    """The false probability is 0.003, and the corrected one has a standard error of 5e-5."""
    shots = np.random.default_rng(0).random((2_000_000, 2)) < 0.1
    shots[:switch] = False
    template = truth.model("error(0.01) D0 D1; error(0.05) D0; error(0.05) D1")
    plain, corrected = (demfit.fit(template, shots, drift_block=block).p_raw[0] for block in (None, 4096))
    assert plain > 0.0028
    assert abs(corrected) < 0.1 * plain


def test_the_drift_correction_is_unbiased_without_drift(surface17):
    estimate = demfit.fit(surface17.circuit, surface17.sample(100_000).detectors, pool="none", drift_block=2000)
    pulls = demfit.compare(estimate, surface17.circuit).pulls
    assert abs(pulls.mean()) < 0.1 and 0.9 < pulls.std() < 1.1
