"""Pools hold only signatures that agree. Estimates are held to five standard errors of the truth."""

import numpy as np
import pytest
import stim

import demfit
from tests import truth


def repeated_readout(rates, coordinates="0, 0, {t}", qubit="0"):
    step = f"X_ERROR({{p}}) {qubit}\nMR {qubit}\nDETECTOR({coordinates}) rec[-1]\nTICK"
    return stim.Circuit("\n".join(step.format(p=p, t=t) for t, p in enumerate(rates)))


def sample(circuit, shots=100_000, seed=0):
    return circuit.compile_detector_sampler(seed=seed).sample(shots)


def pools(estimate):
    return np.array(estimate.to_table()["pool"][: len(estimate.p_raw)])


def pooled_share(estimate):
    pool = pools(estimate)
    return np.mean(np.bincount(pool)[pool] > 1)


@pytest.mark.parametrize("as_model", [False, True])
def test_cycles_that_differ_in_the_template_stay_apart(as_model):
    """The differences are too small for these shots to show."""
    circuit = repeated_readout(0.01 + 1e-4 * np.arange(12))
    estimate = demfit.fit(circuit.detector_error_model() if as_model else circuit, sample(circuit, 2000))
    assert pooled_share(estimate) == 0
    assert "differ in the template" in " ".join(estimate.notes)


@pytest.mark.parametrize(
    ("rates", "bulk_pools"),
    [
        ([0.01, 0.02] * 7, 2),
        ([0.01, 0.01, 0.03] * 5, 2),
        ([0.01] * 7 + [0.02] * 7, 2),
        ([0.01] * 6 + [0.04] + [0.01] * 7, 2),
        ([0.2, 0.21] * 7, 2),
        ([0.2] * 6 + [0.215] + [0.2] * 7, 2),
        (np.linspace(0.1, 0.2, 14), 12),
    ],
)
def test_cycles_that_differ_in_the_data_stay_apart(rates, bulk_pools):
    device = repeated_readout(rates)
    estimate = demfit.fit(device.without_noise(), sample(device))
    assert np.all(np.abs(estimate.p_raw - rates) < 5 * estimate.stderr)
    assert np.all(np.abs(estimate.p - rates) < 5 * estimate.stderr)
    assert len(set(pools(estimate)[1:-1])) == bulk_pools
    assert "differ in the data" in " ".join(estimate.notes)


def test_an_alternation_too_weak_for_any_one_pool_is_seen_on_the_whole_chip():
    lines = []
    for cycle in range(12):
        for qubit in range(100):
            lines += [f"X_ERROR({(0.01, 0.014)[cycle % 2]}) {qubit}", f"MR {qubit}"]
            lines.append(f"DETECTOR({qubit}, 0, {cycle}) rec[-1]")
    device = stim.Circuit("\n".join(lines))
    estimate = demfit.fit(device.without_noise(), sample(device, 3000), method="formula")
    assert len(set(pools(estimate))) == 100 * 4  # Each qubit's two ends, even cycles and odd cycles.


def test_slow_growth_keeps_its_pools_with_a_note():
    lines = []
    for cycle in range(12):
        for qubit in range(100):
            lines += [f"X_ERROR({0.02 * 1.025**cycle}) {qubit}", f"MR {qubit}"]
            lines.append(f"DETECTOR({qubit}, 0, {cycle}) rec[-1]")
    device = stim.Circuit("\n".join(lines))
    estimate = demfit.fit(device.without_noise(), sample(device, 3000), method="formula")
    assert pooled_share(estimate) > 0.8  # Of 10 / 12.
    assert "changes gradually" in " ".join(estimate.notes)


@pytest.mark.parametrize("shots", [150, 2000, 30_000])
@pytest.mark.filterwarnings("ignore::demfit.DemfitWarning")
def test_clean_data_is_rarely_divided(surface17, shots):
    """At the design rate of 0.4%, two or more of 12 fits would be divided with probability 0.001."""
    circuits = [surface17.circuit, truth.generated("repetition_code:memory", 5, 20, 0.01)]
    fits = [demfit.fit(c, sample(c, shots, seed), method="formula") for c in circuits for seed in range(6)]
    assert sum(bool(fit.notes and "Pooling" in " ".join(fit.notes)) for fit in fits) <= 1
    assert min(pooled_share(fit) for fit in fits) > 0.6


@pytest.mark.parametrize("coordinates", ["0, {t}", "0, 0, {t}", "1, 2, {t}, 0"])
def test_different_qubits_are_never_averaged(coordinates):
    circuit = repeated_readout([0.01] * 8, coordinates, qubit="{t}")
    estimate = demfit.fit(circuit, sample(circuit, 2000))
    assert pooled_share(estimate) == 0
    assert "different qubits" in " ".join(estimate.notes)


def test_one_auxiliary_qubit_that_serves_many_data_qubits_is_not_one_site():
    steps = [f"X_ERROR(0.01) {q}\nCX {q} 9\nMR 9\nDETECTOR(0, {q}) rec[-1]" for q in range(8)]
    circuit = stim.Circuit("\n".join(steps))
    assert pooled_share(demfit.fit(circuit, sample(circuit, 2000))) == 0


@pytest.mark.parametrize("coordinates", ["{a}, {b}", "{a}, 0, {b}", "0, 0, {b}, {a}"])
def test_a_model_that_does_not_show_its_time_axis_is_not_pooled(coordinates):
    places = [coordinates.format(a=d // 6, b=d % 6) for d in range(18)]
    model = truth.model(";".join(f"error(0.01) D{d}; detector({place}) D{d}" for d, place in enumerate(places)))
    estimate = demfit.fit(model, model.compile_sampler(seed=0).sample(2000)[0])
    assert estimate.pool == "none"
    assert "which of its coordinates is time" in estimate.notes[0]


@pytest.mark.parametrize("code", ["repetition_code:memory", "surface_code:rotated_memory_z"])
def test_stims_models_are_pooled(code):
    circuit = truth.generated(code, 3, 12)
    assert pooled_share(demfit.fit(circuit.detector_error_model(), sample(circuit, 5000))) > 0.6


def test_leakage_leaves_the_hardware_its_pooling(hardware):
    """Without any test of the data, 83% of these signatures are pooled."""
    folder = hardware / "sycamore" / "surface_code_bX_d5_r15_center_5_5"
    estimate = demfit.fit(folder / "circuit_noisy.stim", folder / "detection_events.b8", method="formula")
    assert pooled_share(estimate) > 0.8
