import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st

import demfit
from tests import truth


def rms(estimate, circuit):
    p_true = truth.true_values(estimate, circuit)
    p = estimate.p_raw if estimate.method == "formula" else estimate.p
    return np.sqrt(np.mean((p - p_true)[p_true > 0] ** 2))


@pytest.fixture(scope="module")
def device():
    simulation = demfit.Simulation(noise="heterogeneous", seed=11)
    return simulation.circuit, simulation.sample(1_000_000).detectors


@pytest.mark.parametrize("scale", [1 / 3, 1, 3])
def test_halves_the_error_from_few_shots(device, scale):
    """The ratio is about 0.37, with a spread of 0.04 over seeds."""
    template, (circuit, shots) = demfit.Simulation(overrides={"scale": scale}).circuit, device
    fits = [demfit.fit(template, shots[:10_000], method=method) for method in ("regularized", "formula")]
    assert rms(fits[0], circuit) < 0.5 * rms(fits[1], circuit)
    assert fits[0].p.min() > 0
    np.testing.assert_array_equal(fits[0].p_raw, fits[1].p_raw)


@pytest.mark.parametrize("pool", ["cycles", "none"])
@pytest.mark.parametrize("count", [10_000, 1_000_000])
@pytest.mark.parametrize("form", ["circuit", "ideal", "model"])
def test_beats_the_formula_with_any_template(surface17, device, form, count, pool):
    uniform, (circuit, shots) = surface17.circuit, device
    template = {"circuit": uniform, "ideal": uniform.without_noise(), "model": uniform.detector_error_model()}[form]
    fits = [demfit.fit(template, shots[:count], method=method, pool=pool) for method in ("regularized", "formula")]
    assert rms(fits[0], circuit) < rms(fits[1], circuit)


signature = st.sets(st.integers(0, 7), min_size=1).map(lambda members: tuple(sorted(members)))
# Importing some builds of Tesseract makes the processor round subnormal numbers to zero.
rates = st.tuples(st.floats(0, 0.05, allow_subnormal=False), st.sampled_from([0, 1e-5, 0.001, 0.02, 0.4]))


@given(st.dictionaries(signature, rates, min_size=1, max_size=10), st.sampled_from([3, 300, 300_000]))
@pytest.mark.filterwarnings("ignore::demfit.DemfitWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_enough_shots_overrule_any_template(errors, count):
    """The formula's standard errors are under 0.001 at 300,000 shots, so 0.005 is five of them."""
    real, template = (truth.model_of({s: p[k] for s, p in errors.items()}) for k in (0, 1))
    estimate = demfit.fit(template, [real.compile_sampler(seed=0).sample(count)[0]])
    assert np.all((estimate.p > 0) & (estimate.p < 0.5))
    if count == 300_000:
        np.testing.assert_allclose(estimate.p, truth.true_values(estimate, real), atol=0.005)


def test_the_c_class_costs_nothing_without_leakage(surface17, device):
    circuit, shots = device
    pauli, with_c = (demfit.fit(surface17.circuit, shots[:100_000], signatures=s) for s in ("template", "correlated"))
    assert rms(with_c, circuit) < 1.1 * rms(pauli, circuit)


def test_follows_one_outlier_and_a_trend_in_time(surface17):
    """Both tolerances are over four standard errors of the pooled formula."""
    simulation = demfit.Simulation(noise="zz", overrides={"growth": 0.03})
    estimate = demfit.fit(surface17.circuit, simulation.sample(500_000).detectors)
    p_true, known = truth.true_values(estimate, simulation.circuit), demfit.classify(estimate)
    planted = (p_true > 4 * estimate.p_template) & known.bulk
    assert estimate.p[planted].mean() == pytest.approx(p_true[planted].mean(), rel=0.05)
    for cycle in (3, 12):
        chosen = known.cycle // 1 == cycle
        assert estimate.p[chosen].sum() == pytest.approx(p_true[chosen].sum(), rel=0.03)


def test_leakage_does_not_empty_the_boundary_edges():
    simulation = demfit.Simulation(noise="leakage", overrides={"reject": "auxiliary"})
    shots = simulation.sample(100_000).detectors
    estimate = demfit.fit(simulation.circuit, shots)
    boundary = demfit.classify(estimate).classes == "B"
    assert estimate.p_raw[boundary].sum() < 0.5 * estimate.p_template[boundary].sum() < estimate.p[boundary].sum()
    with_c = demfit.fit(simulation.circuit, shots, signatures="correlated")
    assert with_c.p_fit[len(boundary) :].sum() > 0
    assert truth.signatures(with_c.to_dem()) == pytest.approx(truth.signatures(estimate.to_dem()), rel=0.02)


def test_hardware_decodes_better_than_the_published_models(hardware):
    """The references are Google's published counts for this experiment, on the odd shots."""
    folder = hardware / "sycamore/surface_code_bZ_d5_r05_center_5_5"
    shots = demfit.read_shots(folder / "detection_events.b8", 120)
    flips, correlated, beliefs = (
        demfit.read_shots(folder / f"obs_flips_{name}.01", 1)[1::2]
        for name in ("actual", "predicted_by_correlated_matching", "predicted_by_belief_matching")
    )
    model = demfit.fit(folder / "circuit_noisy.stim", shots[::2]).to_dem()
    for name, published in (("correlated", correlated), ("best", beliefs)):
        assert (
            demfit.paired_score(demfit.Decoder(model, name).decode(shots[1::2]), published, flips).fidelity_gain.low > 0
        )


@pytest.mark.parametrize("code", ["surface_code:rotated_memory_x", "color_code:memory_xyz"])
def test_a_circuit_without_noise_learns_the_proportions_of_its_kinds_of_fault(code, monkeypatch):
    """Beside the two-qubit gates, readout is far worse here than in the placeholder noise, and the rest better."""
    ideal = stim.Circuit.generated(code, distance=5, rounds=5)
    noise = {"p2": 0.001, "p1": 0.0001, "misclassification": 0.01}
    truth = demfit.Simulation(ideal, noise=[], overrides=noise).circuit
    shots = truth.compile_detector_sampler(seed=1).sample(100_000)

    def rms_error():
        estimate = demfit.fit(ideal, shots)
        return np.sqrt(np.mean((estimate.p - demfit.compare(estimate, truth).p_true) ** 2))

    learnt = rms_error()
    monkeypatch.setattr("demfit.inference.regularized.by_kind_of_fault", lambda _f, _s, *same, observations: same)
    assert learnt < 0.8 * rms_error()


def test_rare_errors_do_not_come_out_low():
    """Most signatures have a few events here. The total of a fit scatters by about 1%."""
    truth = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=7, rounds=3, after_clifford_depolarization=0.001
    )
    ratios = []
    for seed in range(3):
        estimate = demfit.fit(truth, truth.compile_detector_sampler(seed=seed).sample(20_000))
        ratios.append(np.median(estimate.p / estimate.p_template))
    assert np.mean(ratios) == pytest.approx(1, abs=0.04)
