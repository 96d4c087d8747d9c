"""Training from end to end."""

import itertools
from pathlib import Path

import numpy as np
import pymatching
import pytest
import stim

import demfit
from demfit.lab.training import loss, optimizer, train

STORED = Path(__file__).parents[2] / "stored"


def repetition_code(rounds, rates, *, coordinates=True):
    """A memory in Z whose data qubits flip at these rates in each round."""
    data = range(0, 2 * len(rates), 2)
    checks = [qubit + 1 for qubit in data[:-1]]
    size = len(checks)
    circuit = stim.Circuit()

    def detector(check, cycle, *records):
        circuit.append("DETECTOR", [stim.target_rec(record) for record in records], [check, cycle] * coordinates)

    circuit.append("R", [*data, *checks])
    for cycle in range(rounds):
        for qubit, rate in zip(data, rates):
            circuit.append("X_ERROR", qubit, rate)
        for side in (-1, 1):
            circuit.append("TICK")
            circuit.append("CX", [qubit for check in checks for qubit in (check + side, check)])
        circuit.append("TICK")
        circuit.append("MR", checks, 0.03)
        for index, check in enumerate(checks):
            detector(check, cycle, index - size, *([index - 2 * size] if cycle else []))
    circuit.append("M", data)
    for index, check in enumerate(checks):
        detector(check, rounds, index - size - 1, index - size, index - 2 * size - 1)
    circuit.append("OBSERVABLE_INCLUDE", [stim.target_rec(-1)], 0)
    return circuit


def sample(circuit, shots, seed):
    return circuit.compile_detector_sampler(seed=seed).sample(shots, separate_observables=True)


def disguised(rounds):
    """A device whose syndromes mislead: most flips of its last qubit are really flips of all the others."""
    circuit = repetition_code(rounds, [0.05, 0.05, 0.01])
    true = stim.Circuit(str(circuit).replace("X_ERROR(0.01) 4", "X_ERROR(0.01) 4\nE(0.05) X0 X2"))
    return circuit, true


def misleading_experiments(shots=3000):
    experiments = []
    for rounds in (3, 5):
        circuit, true = disguised(rounds)
        experiments.append(demfit.Experiment(circuit, *sample(true, shots, seed=rounds)))
    return experiments


def errors(decoder, events, flips):
    return int((decoder.decode(events) != flips).sum())


@pytest.fixture(scope="module")
def trained():
    return demfit.train(misleading_experiments(), simulated_shots=0)


def test_training_learns_what_syndromes_cannot_show_for_other_rounds(trained):
    circuit, true = disguised(rounds=7)
    events, flips = sample(true, 4000, seed=1)
    fitted = errors(demfit.Decoder(demfit.fit(circuit, events).to_dem(), "best"), events, flips)
    ideal = errors(demfit.Decoder(true, "best"), events, flips)
    assert trained.helped
    assert fitted > 1.3 * ideal
    assert errors(trained.decoder(circuit), events, flips) < ideal + 0.25 * (fitted - ideal)


def test_a_costlier_circuit_keeps_its_training_and_a_too_wide_one_is_still_decoded(trained, monkeypatch):
    circuit, true = disguised(rounds=7)
    events, _ = sample(true, 500, seed=1)
    expected = trained.decoder(circuit).decode(events)
    monkeypatch.setattr("demfit.lab.decoding.likelihood._STATES_PER_DETECTOR", 1)
    assert np.array_equal(trained.decoder(circuit).decode(events), expected)
    monkeypatch.setattr("demfit.lab.decoding.trellis_steps.MAX_WIDTH", 1)
    with pytest.warns(demfit.DemfitWarning, match="the untrained decoder runs"):
        assert 0.5 < np.mean(trained.decoder(circuit).decode(events) == expected) < 1


def test_trained_probabilities_are_calibrated(trained):
    circuit, true = disguised(rounds=5)
    events, flips = sample(true, 6000, seed=2)
    assert trained.decoder(circuit).gives_probabilities
    predictions = trained.decoder(circuit).decode_with_probabilities(events)
    wrong = (predictions.flips != flips)[:, 0]
    for part in np.array_split(np.argsort(predictions.p_wrong, kind="stable"), 3):
        # Three standard errors of a third of the shots, and as much again for the finite training set.
        assert predictions.p_wrong[part].mean() == pytest.approx(wrong[part].mean(), abs=0.05)


def test_correlated_gains_and_is_exported_to_pymatching():
    result = demfit.train(misleading_experiments(), simulated_shots=0, decoder="correlated")
    circuit, true = disguised(rounds=4)
    events, flips = sample(true, 4000, seed=3)
    fitted = errors(demfit.Decoder(demfit.fit(circuit, events).to_dem()), events, flips)
    assert errors(result.decoder(circuit), events, flips) < 0.9 * fitted
    matching = pymatching.Matching.from_detector_error_model(result.matching_model(circuit), enable_correlations=True)
    assert np.array_equal(
        matching.decode_batch(events, enable_correlations=True), result.decoder(circuit).decode(events)
    )


@pytest.mark.parametrize("name", ["best", "correlated"])
@pytest.mark.parametrize("coordinates", [True, False])
def test_pauli_noise_is_decoded_no_worse(name, coordinates):
    circuit = repetition_code(4, [0.05, 0.08, 0.03], coordinates=coordinates)
    result = demfit.train(demfit.Experiment(circuit, *sample(circuit, 2000, seed=4)), decoder=name, simulated_shots=0)
    events, flips = sample(circuit, 6000, seed=5)
    ours = result.decoder(circuit).decode(events) != flips
    true = demfit.Decoder(circuit, name).decode(events) != flips
    assert ours.sum() - true.sum() <= 3 * np.sqrt((ours != true).sum())  # Three standard errors, paired.


@pytest.mark.parametrize(("rate", "reason"), [(0.001, "too few logical errors"), (0.08, "did not help")])
def test_without_a_gain_it_says_so_and_keeps_the_untrained_decoder(rate, reason):
    circuit = repetition_code(3, [rate] * 3)
    events, flips = sample(circuit, 3000, seed=6)
    result = demfit.train(demfit.Experiment(circuit, events, flips))
    assert not result.helped
    assert reason in result.lines[0]
    every = np.array(list(itertools.product([False, True], repeat=circuit.num_detectors)))
    fitted = demfit.Decoder(demfit.fit(circuit, events).to_dem(), "best").decode_with_probabilities(every)
    assert result.decoder(circuit).decode_with_probabilities(every).p_wrong == pytest.approx(fitted.p_wrong, abs=0.02)


def test_simulated_weights_that_lose_on_the_real_outcomes_are_dropped(tmp_path):
    """The simulated device leaks and the real one does not. The loss shows that long before the errors do."""
    device = tmp_path / "device.toml"
    device.write_text("p = 0.02\nleak_data = 0.03\nseep_data = 0.1\n")
    circuit = repetition_code(3, [0.05] * 3)
    experiment = demfit.Experiment(circuit, *sample(circuit, 1000, seed=8))
    [line] = demfit.train(experiment, noise=device, simulated_shots=8000).lines
    assert "There training helped" in line and "the real outcomes do not favour them" in line


def test_each_layout_gets_its_own_weights_and_others_are_refused():
    circuits = [repetition_code(3, [0.05] * size) for size in (3, 4, 5)]
    result = demfit.train([demfit.Experiment(circuit, *sample(circuit, 200, seed=7)) for circuit in circuits[:2]])
    assert len(result.lines) == 2
    for circuit in circuits[:2]:
        assert result.decoder(circuit).decode(np.zeros((1, circuit.num_detectors), bool)).tolist() == [[False]]
    with pytest.raises(demfit.InputError, match="another layout"):
        result.decoder(circuits[2])


def test_another_basis_or_order_of_gates_is_refused():
    def memory(basis):
        return stim.Circuit.generated(
            f"surface_code:rotated_memory_{basis}", distance=3, rounds=3, after_clifford_depolarization=0.01
        )

    circuit = memory("z").flattened()
    result = demfit.train(demfit.Experiment(circuit, *sample(circuit, 200, seed=8)), decoder="correlated")
    with pytest.raises(demfit.InputError, match="its basis"):
        result.decoder(memory("x"))
    layers = [index for index, instruction in enumerate(circuit) if instruction.name == "CX"]
    order = list(range(len(circuit)))
    for cycle in np.reshape(layers, (-1, 4)):
        for place, layer in zip(cycle, cycle[::-1]):
            order[place] = layer
            order[place + 1] = layer + 1  # Its noise.
    backwards = stim.Circuit()
    for index in order:
        backwards.append(circuit[int(index)])
    with pytest.raises(demfit.InputError, match="of its errors agree"):
        result.decoder(backwards)


def test_a_killed_training_resumes_to_the_same_decoder(trained, tmp_path, monkeypatch):
    steps = []
    fatal_step = None
    quadratic = loss.quadratic

    def killed_once(*arguments):
        steps.append(len(steps))
        if len(steps) == fatal_step:
            raise KeyboardInterrupt
        return quadratic(*arguments)

    monkeypatch.setattr(loss, "quadratic", killed_once)
    demfit.train(misleading_experiments(), simulated_shots=0)
    needed = len(steps)
    steps.clear()
    fatal_step = 2
    with pytest.raises(KeyboardInterrupt):
        demfit.train(misleading_experiments(), simulated_shots=0, out=tmp_path / "decoder.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["decoder.npz.partial"]
    demfit.train(misleading_experiments(), simulated_shots=0, out=tmp_path / "decoder.npz")
    assert len(steps) == needed + 1  # Only the step that was killed is taken twice.
    assert [path.name for path in tmp_path.iterdir()] == ["decoder.npz"]
    circuit, true = disguised(rounds=4)
    events, _ = sample(true, 200, seed=9)
    resumed = demfit.Trained.load(tmp_path / "decoder.npz").decoder(circuit).decode_with_probabilities(events)
    assert resumed.p_wrong == pytest.approx(trained.decoder(circuit).decode_with_probabilities(events).p_wrong)


def test_the_progress_of_other_shots_is_not_resumed(tmp_path):
    np.savez(tmp_path / "old.npz", format_version=1, fingerprint="of other shots")
    (tmp_path / "old.npz").rename(tmp_path / "decoder.npz.partial")
    with pytest.warns(demfit.DemfitWarning, match="starts afresh"):
        demfit.train(misleading_experiments(shots=100), out=tmp_path / "decoder.npz")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "Upgrade demfit"),
        ({"weights_0": np.array([{}], dtype=object)}, "not a whole trained decoder"),
        ({"weights_0": np.zeros(3)}, "one finite number for each name"),
        ({"scale_0": np.nan}, "not finite"),
        ({"method_0": "two matchings"}, "a method is not one of 'best'"),
        ({"num_patches": 2}, "weight_names_1 is not a file"),
    ],
)
def test_a_bad_file_is_refused(trained, tmp_path, change, message):
    trained.save(tmp_path / "good.npz")
    with np.load(tmp_path / "good.npz", allow_pickle=False) as archive:
        np.savez(tmp_path / "bad.npz", **dict(archive) | change)
    with pytest.raises(demfit.InputError, match=message):
        demfit.Trained.load(tmp_path / "bad.npz")


def test_bad_experiments_are_refused():
    circuit = repetition_code(3, [0.05] * 3)
    events, flips = sample(circuit, 200, seed=10)
    two_observables = circuit + stim.Circuit("OBSERVABLE_INCLUDE(1) rec[-2]")
    for experiment, message in (
        (demfit.Experiment(circuit, events), "obs_flips_actual"),
        (
            demfit.Experiment(circuit, events, flips[:-1]),
            "expected 200 shots, as in its detection events, but found 199",
        ),
        (demfit.Experiment(circuit, events[:50], flips[:50]), "too few"),
        (demfit.Experiment(two_observables, events, flips), "2 observables"),
    ):
        with pytest.raises(demfit.InputError, match=message):
            demfit.train(experiment)
    with pytest.raises(demfit.InputError, match="best, correlated"):
        demfit.train(demfit.Experiment(circuit, events, flips), decoder="paper")


def test_the_commands_train_and_decode(cli, tmp_path):
    folder = tmp_path / "run"
    cli("sample", "--rounds", 2, "--shots", 500, "--out", folder)
    model = tmp_path / "decoder.npz"
    assert "held-back shots" in cli("train", folder, "--noise", "device", "--out", model)
    inputs = ["--circuit", folder / "circuit.stim", "--dets", folder / "detection_events.b8", "--trained", model]
    cli("decode", *inputs, "--out", tmp_path / "flips.01", "--probabilities", tmp_path / "p.txt")
    decoder = demfit.Trained.load(model).decoder(folder / "circuit.stim")
    expected = decoder.decode_with_probabilities(folder / "detection_events.b8")
    assert np.array_equal(demfit.read_shots(tmp_path / "flips.01", 1), expected.flips)
    assert np.loadtxt(tmp_path / "p.txt") == pytest.approx(expected.p_wrong, rel=1e-6)
    for extra, message in (
        (["--decoder", "matching"], "Drop --decoder"),
        (["--gamma", 0.5], "Drop --gamma"),
        (["--export-model", tmp_path / "model.dem"], "Train 'correlated'"),
    ):
        assert message in cli("decode", *inputs, *extra, "--out", tmp_path / "no.01", code=2)
    assert "also an input" in cli("decode", *inputs, "--out", model, code=2)
    assert "also an input" in cli("train", folder, "--out", folder / "obs_flips_actual.b8", code=2)


def test_a_long_run_gives_some_of_its_shots_and_each_is_linearized_once(monkeypatch):
    circuit, true = disguised(5)
    monkeypatch.setattr(train, "_LARGE", 10)
    monkeypatch.setattr(train, "_MOST_BITS", 8000 * circuit.num_detectors)
    monkeypatch.setattr(optimizer, "_FEW_BITS", 1000 * circuit.num_detectors)
    linearized = []
    quadratic = loss.quadratic
    monkeypatch.setattr(loss, "quadratic", lambda shots, *rest: linearized.extend(shots) or quadratic(shots, *rest))
    result = demfit.train(demfit.Experiment(circuit, *sample(true, 16_000, seed=1)), simulated_shots=0)
    assert sum(map(len, linearized)) == 8000 - 1000 - 500  # Less those that judge, and those that accept the steps.
    assert "8,000 of their 16,000 outcomes" in str(result)
    events, flips = sample(true, 10_000, seed=2)
    assert errors(result.decoder(circuit), events, flips) < 0.7 * errors(demfit.Decoder(circuit, "best"), events, flips)


@pytest.mark.parametrize("method", ["exact", "beliefs_trellis", "beliefs_matching", "two_matchings"])
def test_version_1_files_decode_as_they_did(method):
    """Weights are found by hashed names, so any change to a name or an input shows here."""
    with np.load(STORED / "trained_v1" / "shots.npz") as stored:
        circuit = stim.Circuit(str(stored["circuit"]))
        decoder = demfit.Trained.load(STORED / "trained_v1" / f"{method}.npz").decoder(circuit)
        if decoder.gives_probabilities:
            assert decoder.decode_with_probabilities(stored["events"]).p_wrong == pytest.approx(
                stored[method], abs=1e-3
            )
        else:
            assert np.mean(decoder.decode(stored["events"]) != stored[method]) < 0.01  # Ties may fall either way.


def test_training_gains_on_ibm_hardware(hardware):
    folder = hardware / "ibm_miami" / "d3_r10"
    if not folder.is_dir():
        pytest.skip("DEMFIT_DATA has no ibm_miami/d3_r10")
    circuit = stim.Circuit.from_file(folder / "circuit_ideal.stim")
    events = demfit.read_shots(folder / "detection_events.b8", circuit.num_detectors)[::2]
    flips = demfit.read_shots(folder / "obs_flips_actual.b8", 1)[::2]
    result = demfit.train(demfit.Experiment(circuit, events[:10_000], flips[:10_000]), decoder="correlated")
    fitted = demfit.Decoder(demfit.fit(circuit, events[:10_000]).to_dem())
    before = errors(fitted, events[10_000:], flips[10_000:])
    assert errors(result.decoder(circuit), events[10_000:], flips[10_000:]) < 0.985 * before  # Two standard errors.
