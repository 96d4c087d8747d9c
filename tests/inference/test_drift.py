"""`remove_drift`, against stim's error model of the circuit at its mean rates."""

import json
import tracemalloc

import numpy as np
import pytest
import stim

import demfit
from demfit.circuits.template import Template
from demfit.drift.search import NeighbourCovariance
from tests import truth

SHOTS = 200_000
FORMULA = {"method": "formula", "pool": "none"}


def memory(factor=1.0, gate=None):
    """stim's distance-3 memory. `gate` adds noise of that probability after every gate of one pair of qubits."""
    p = 0.006 * factor
    circuit = stim.Circuit.generated(
        "surface_code:rotated_memory_z",
        distance=3,
        rounds=6,
        after_clifford_depolarization=p,
        after_reset_flip_probability=p,
        before_measure_flip_probability=p,
    )
    if gate is None:
        return circuit
    noisy = stim.Circuit()
    for item in circuit.flattened():
        noisy.append(item)
        if item.name == "CX" and {10, 11} in [{t.value for t in pair} for pair in item.target_groups()]:
            noisy.append("DEPOLARIZE2", [10, 11], gate)
    return noisy


def mixed(circuits, which):
    """Shot i comes from the circuit `which[i]`."""
    shots = np.zeros((len(which), circuits[0].num_detectors), bool)
    for number, circuit in enumerate(circuits):
        shots[which == number] = circuit.compile_detector_sampler(seed=number).sample(np.sum(which == number))
    return shots


def swinging(levels, period):
    """Shots whose rates go through these levels of +-40% in each period."""
    which = np.arange(SHOTS) % period * len(levels) // period
    return mixed([memory(1 + 0.4 * level) for level in levels], which)


def errors(estimate, circuit):
    return estimate.p_raw - truth.true_values(estimate, circuit)


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.fixture(scope="module")
def calm():
    shots = memory().compile_detector_sampler(seed=99).sample(SHOTS)
    return shots, demfit.fit(memory(), shots, **FORMULA)


@pytest.mark.parametrize(
    ("levels", "period", "size"),
    [
        ([-1, 1], SHOTS, 0.4),
        ([-1, 1], 64, 0.4),  # Each subsample of the error bars would see one level alone.
        (np.linspace(-1, 1, 10), 50, 0.255),
        (np.sin(2 * np.pi * (np.arange(10) + 0.5) / 10), 1000, 0.283),
    ],
    ids=["one step", "fast steps", "fast ramps", "sine"],
)
def test_a_swing_of_all_rates_is_measured_and_removed(calm, levels, period, size):
    """Some 500 pulls give their spread an error of 0.04, and the ratio of two RMS errors one of 7%."""
    shots = swinging(levels, period)
    calm_error = rms(errors(calm[1], memory()))
    assert rms(errors(demfit.fit(memory(), shots, **FORMULA), memory())) > 1.6 * calm_error

    estimate = demfit.fit(memory(), shots, remove_drift=True, **FORMULA)
    assert rms(errors(estimate, memory())) < 1.4 * calm_error
    assert 0.88 < np.std(errors(estimate, memory()) / estimate.stderr) < 1.15
    [drift] = estimate.drift
    assert drift["size"] == pytest.approx(size, rel=0.1)
    assert period / 16 < drift["correlation_shots"] < period / 3


def test_a_telegraph_has_half_its_dwell_time_as_its_correlation_time():
    which = np.cumsum(np.random.default_rng(1).random(SHOTS) < 1 / 100) % 2
    estimate = demfit.fit(memory(), mixed([memory(0.6), memory(1.4)], which), remove_drift=True, **FORMULA)
    assert estimate.drift[0]["correlation_shots"] == pytest.approx(50, rel=0.2)
    assert "correlation time" in estimate.notes[0]
    assert np.std(errors(estimate, memory(0.6 + 0.8 * which.mean())) / estimate.stderr) < 1.15


def test_one_drifting_gate_is_placed_and_its_bias_removed():
    circuits = [memory(gate=0.0001), memory(gate=0.25)]
    shots = mixed(circuits, np.arange(SHOTS) // 500 % 2)
    plain, removed = (demfit.fit(circuits[1], shots, remove_drift=flag, **FORMULA) for flag in (False, True))
    low, high = (truth.true_values(plain, circuit) for circuit in circuits)
    mean = (1 - np.sqrt((1 - 2 * low) * (1 - 2 * high))) / 2  # At the mean attenuation.
    assert rms((plain.p_raw - mean) / plain.stderr) > 3
    assert rms((removed.p_raw - mean) / removed.stderr) < 1.2
    [drift] = removed.drift
    assert drift["local_size"] > 1.3 * drift["size"]
    assert drift["place"] in ("(4, 2)", "(2, 2)", "(4, 4)", "(2, 4)")  # The stabilizers around qubit 10.


def test_two_independent_drifts_are_both_removed():
    def model(first, second):
        lines = [f"error({p}) D{k} D{k + 1}" for k, p in enumerate([first] * 3 + [0.02] + [second] * 3)]
        return stim.DetectorErrorModel("\n".join([*lines, *(f"error(0.03) D{k}" for k in range(8))]))

    shot = np.arange(SHOTS)
    which = shot // 100 % 2 + 2 * (shot // 10_000 % 2)
    models = [model(first, second) for second in (0.01, 0.12) for first in (0.01, 0.12)]
    shots = np.zeros((SHOTS, 8), bool)
    for number, one in enumerate(models):
        shots[which == number] = one.compile_sampler(seed=number).sample(SHOTS // 4)[0]
    middle = (1 - np.sqrt(0.98 * 0.76)) / 2
    plain, removed = (demfit.fit(models[0], shots, remove_drift=flag, **FORMULA) for flag in (False, True))
    assert len(removed.drift) == 2
    assert np.abs(demfit.compare(plain, model(middle, middle)).pulls).max() > 8
    assert np.abs(demfit.compare(removed, model(middle, middle)).pulls).max() < 3.5


def test_rare_bursts_are_left_out(calm):
    shots = mixed([memory(), memory(12)], (np.arange(SHOTS) % 5000 < 25).astype(int))
    plain, removed = (demfit.fit(memory(), shots, remove_drift=flag, **FORMULA) for flag in (False, True))
    assert removed.drift[0]["bursts"]
    assert rms(errors(removed, memory())) < 1.4 * rms(errors(calm[1], memory())) < rms(errors(plain, memory()))


def test_without_drift_nothing_changes(calm):
    shots, plain = calm
    removed = demfit.fit(memory(), shots, remove_drift=True, **FORMULA)
    assert (removed.drift, plain.drift) == ([], None)
    np.testing.assert_array_equal(removed.p_raw, plain.p_raw)
    np.testing.assert_array_equal(removed.stderr, plain.stderr)


def test_leakage_is_not_taken_for_drift():
    simulation = demfit.Simulation(rounds=6, noise="leakage", overrides={"reject": "none"})
    assert demfit.fit(simulation.circuit, simulation.sample(50_000).detectors, remove_drift=True).drift == []


def test_an_iterator_gives_what_its_array_gives():
    shots = swinging([-1, 1], 300)[:50_001]
    whole = demfit.fit(memory(), shots, remove_drift=True)
    in_parts = demfit.fit(memory(), iter(np.array_split(shots, 7)), remove_drift=True)
    assert whole.drift
    np.testing.assert_array_equal(in_parts.p_raw, whole.p_raw)


@pytest.mark.parametrize("cuts", [[], [1, 2, 700, 701, 9000]])
def test_the_running_covariances_are_those_of_the_whole_series(cuts):
    random = np.random.default_rng(0)
    events = random.poisson(np.linspace([1, 2], [3, 2], 10_007)).astype(np.float32)
    sums = NeighbourCovariance(2)
    for part in np.split(events, cuts):
        sums.add(part)
    np.testing.assert_allclose(sums.within_shot, np.cov(events.T, bias=True), atol=1e-4)
    assert [blocks.length for blocks in sums.between_blocks()] == [2**k for k in range(13)]
    for blocks in sums.between_blocks():
        used = events[: len(events) // blocks.length * blocks.length].astype(float)
        means = used.reshape(-1, blocks.length, 2).mean(axis=1) - events.mean(axis=0, dtype=float)
        products = means[:-1].T @ means[1:] / (len(means) - 1)
        np.testing.assert_allclose(blocks.covariance, (products + products.T) / 2, atol=1e-4)


def test_the_memory_does_not_grow_with_the_shots():
    model = stim.DetectorErrorModel("error(0.1) D0 D1 \n error(0.1) D0 \n error(0.1) D1 \n detector D63")
    chunk = np.zeros((1 << 17, 8), np.uint8)
    chunk[:, 0] = np.random.default_rng(0).integers(4, size=len(chunk)) * (np.arange(len(chunk)) % 400 < 100)

    def peak(chunks):
        tracemalloc.start()
        assert demfit.fit(model, (chunk for _ in range(chunks)), bit_packed=True, remove_drift=True).drift
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)  # Compiles the kernels.
    assert peak(24) < 1.1 * peak(10)


def grouped_like_counts(shots):
    _, first, counts = np.unique(shots, axis=0, return_index=True, return_counts=True)
    order = np.argsort(first)  # As in a dictionary, by first appearance.
    return np.repeat(shots[first[order]], counts[order], axis=0)


@pytest.mark.parametrize("reorder", [grouped_like_counts, lambda shots: shots[np.lexsort(shots.T)]])
@pytest.mark.parametrize("factor", [0.5, 10])  # With many equal shots, and with next to none.
@pytest.mark.filterwarnings("ignore:.*undefined")
def test_shots_without_an_order_in_time_are_refused(reorder, factor):
    shots = memory(factor).compile_detector_sampler(seed=1).sample(20_000)
    if np.array_equal(reorder(shots), shots):  # Counts of shots that all differ keep the order.
        assert demfit.fit(memory(), shots, remove_drift=True, **FORMULA).drift == []
    else:
        with pytest.raises(demfit.InputError, match="no order in time"):
            demfit.fit(memory(), reorder(shots), remove_drift=True)


def test_the_command_reports_and_plots_the_drift_and_refuses_counts(cli, tmp_path):
    noise = ["--noise", "drift", "--set", "drift=telegraph", "--set", "telegraph_shots=50"]
    cli("sample", *noise, "--rounds", 4, "--shots", 50_000, "--out", tmp_path)
    inputs = ["--circuit", tmp_path / "circuit.stim", "--dets", tmp_path / "detection_events.b8"]
    assert "--remove-drift takes out" in cli("fit", *inputs, "--no-report", "--out", tmp_path / "plain")

    printed = cli("fit", *inputs, "--remove-drift", "--out", tmp_path / "fit")
    assert "Removed drift" in printed
    assert "--remove-drift" not in printed
    [drift] = json.loads((tmp_path / "fit/summary.json").read_text())["drift"]
    assert drift["size"] == pytest.approx(0.2, rel=0.15)
    page = (tmp_path / "fit/report.html").read_text()
    assert 'alt="Rates over the acquisition"' in page
    assert 'alt="Rates over the first shots"' in page

    cli("count", *inputs, "--out", tmp_path / "all.counts")
    refusal = cli("fit", "--counts", tmp_path / "all.counts", "--remove-drift", "--out", tmp_path / "no", code=2)
    assert "order of the shots in time, which --remove-drift needs" in refusal
    assert "drop --drift-block" in cli(
        "fit", *inputs, "--remove-drift", "--drift-block", 500, "--out", tmp_path, code=2
    )


@pytest.mark.parametrize("run", ["ibm_miami/d3_r10", "sycamore/surface_code_bZ_d3_r01_center_3_5"])
def test_on_hardware_the_clearest_drift_has_the_size_that_blocks_of_shots_show(hardware, run):
    """Blocks of 500 shots average out the fastest part, and other drifts add to them: 30% allows for both."""
    circuit = stim.Circuit.from_file(hardware / run / "circuit_ideal.stim")
    shots = demfit.read_shots(hardware / run / "detection_events.b8", circuit.num_detectors)
    estimate = demfit.fit(circuit, shots, remove_drift=True, **FORMULA)
    assert not np.isnan(estimate.p_raw).any()

    template = Template.load(circuit)
    there = np.array(template.site_names)[template.geometry.site] == estimate.drift[0]["place"]
    rates = -np.log(1 - 2 * shots[:, there].reshape(-1, 500, there.sum()).mean(axis=1)).sum(axis=1)
    variance = np.mean((rates[1:] - rates.mean()) * (rates[:-1] - rates.mean()))
    assert estimate.drift[0]["local_size"] == pytest.approx(variance**0.5 / rates.mean(), rel=0.3)
