"""Decoding with leakage flags, against brute force, stim's error model and simulated devices."""

import itertools

import numpy as np
import pytest
import stim

import demfit
from demfit.circuits.faults import Faults
from demfit.circuits.template import Template
from demfit.decoding.decoder import decoder_from
from demfit.decoding.matching import MatchingGraph
from demfit.lab.decoding.ensemble import Ensemble
from demfit.lab.decoding.erasures import Erasures
from demfit.lab.decoding.flag_model import ENDS, FlagModel, steps_of
from demfit.lab.decoding.flagged_matching import edge_chances
from demfit.lab.decoding.likelihood import BeliefsThenExact, affordable_trellis
from demfit.noise.chains import Chains
from demfit.noise.parameters import NoiseModel
from demfit.noise.rates import Names
from demfit.support.arrays import pack

LEAKY = {"p": 0.002, "leak_auxiliary": 0.04, "leak_data": 0.01, "seep_auxiliary": 0.2, "seep_data": 0.05}
ONE_CHECK = stim.Circuit("""
    R 0 1
    REPEAT 3 {
        TICK
        CX 0 1
        TICK
        MR 1
        DETECTOR rec[-1]
    }
    M 0
    OBSERVABLE_INCLUDE(0) rec[-1]
""")


def device(rounds=4, **changes):
    circuit = stim.Circuit.generated("surface_code:rotated_memory_x", distance=3, rounds=rounds)
    return demfit.Simulation(circuit, noise=[], overrides=LEAKY | changes)


@pytest.fixture(scope="module")
def run():
    simulation = device()
    return simulation.circuit, simulation.sample(4000, seed=1)


def wrong(decoder, sample, flags=None, shots=None):
    some = slice(shots)
    flips = decoder.decode(sample.detectors[some], flags=None if flags is None else flags[some])
    return (flips != sample.observables[some]).any(axis=1)


def gain_in_sigmas(before, after):
    return (before.sum() - after.sum()) / np.sqrt((before != after).sum())


@pytest.mark.parametrize("flags", [(0, 1, 0), (1, 0, 1), (1, 1, 1), (0, 0, 1)])
def test_the_chance_to_be_leaked_at_each_event_is_that_of_all_paths(flags):
    faults = Faults(ONE_CHECK)
    chains = Chains.of(faults, removal=True)
    leaks = NoiseModel(leak_auxiliary=0.1, seep_auxiliary=0.3, leak_removal=0.4, leak_start_by_qubit={"q1": 0.2})
    values = chains.values(leaks, Names(faults.circuit, faults.ops))
    model = FlagModel.of(chains, values, missed=0.15, false=0.05)
    events = np.arange(*chains.bounds[1:3])
    steps = steps_of(chains, values)[events]

    total, leaked = 0.0, np.zeros(len(events))
    for start, *path in itertools.product((0, 1), repeat=len(events) + 1):
        weight = (0.8, 0.2)[start] * np.prod([step[i, j] for step, i, j in zip(steps, [start, *path], path)])
        for state, result in zip(path, chains.result[events]):
            p_flag = (0.05, 0.85)[state]
            weight *= 1 if result < 0 else p_flag if flags[result] else 1 - p_flag
        total += weight
        leaked += weight * np.array(path)

    posterior = model.posterior(pack(np.array([[*flags, 0]], bool)))[0].reshape(-1, len(ENDS))[model.of_event[events]]
    ours = (posterior * model.leaked[events]).sum(axis=1)
    within = (1 - posterior.sum(axis=1)) * 0.02  # Leaks that begin and end between two readouts are left out.
    assert np.all(ours <= leaked / total + 1e-6)
    assert np.all(ours >= leaked / total - within - 1e-6)


def test_a_lasting_leak_erases_its_own_edges_and_no_others(run):
    circuit, _ = run
    template = Template.load(circuit)
    erasures = Erasures.of(template, Faults(circuit.without_noise()), NoiseModel(leak_auxiliary=0.01))
    flags = np.zeros((1, circuit.num_measurements), bool)
    flags[0, [2, 10, 18]] = True  # One check, in the first three rounds.
    graph = MatchingGraph.of(template, "matching")
    erased = erasures.flag_model.posterior(pack(flags))[0] @ edge_chances(graph, erasures)
    coordinates = circuit.get_detector_coordinates()
    [x, y] = circuit.get_final_qubit_coordinates()[11]
    places = np.array([coordinates[detector][:2] for detector in graph.edges.detectors[erased > 0.45, 0]])
    assert 6 <= len(places) < len(erased) / 3
    assert np.abs(places - [x, y]).max() <= 2


@pytest.mark.parametrize("name", ["auto", "matching", "correlated", "best"])
def test_flags_avoid_errors(run, name):
    circuit, sample = run
    decoder = demfit.Decoder(circuit, name)
    assert gain_in_sigmas(wrong(decoder, sample), wrong(decoder, sample, sample.leakage_flags)) > 5


@pytest.mark.parametrize("name", ["tesseract-quick", "bplsd"])
def test_searches_gain_from_flags(run, outside_decoders, name):
    circuit, sample = run
    decoder = demfit.Decoder(circuit, name)
    flagged = wrong(decoder, sample, sample.leakage_flags, shots=600)
    assert gain_in_sigmas(wrong(decoder, sample, shots=600), flagged) > 2


@pytest.mark.parametrize("method", ["beliefs", "ensemble"])
def test_the_methods_of_best_for_larger_codes_gain_from_flags(run, method):
    circuit, sample = run
    template = Template.load(circuit)
    graph = MatchingGraph.of(template, "best")
    trellis = affordable_trellis(graph.edges.take(np.flatnonzero(graph.deciding)), template)
    predictor = Ensemble(graph) if method == "ensemble" else BeliefsThenExact(graph, trellis)
    decoder = decoder_from(template, "best", predictor)
    flagged = wrong(decoder, sample, sample.leakage_flags, shots=1000)
    assert gain_in_sigmas(wrong(decoder, sample, shots=1000), flagged) > 3


@pytest.mark.parametrize("name", ["correlated", "best"])
def test_flags_that_are_not_set_change_no_prediction(run, name):
    circuit, sample = run
    decoder = demfit.Decoder(circuit, name)
    unflagged = wrong(decoder, sample, np.zeros_like(sample.leakage_flags))
    assert (unflagged != wrong(decoder, sample)).mean() < 0.005  # Matching may break a tie another way.


def test_with_flags_the_stated_probabilities_come_true(run):
    circuit, sample = run
    predicted = demfit.Decoder(circuit, "best").decode_with_probabilities(sample.detectors, flags=sample.leakage_flags)
    errors = (predicted.flips != sample.observables).sum()
    assert predicted.p_wrong.sum() == pytest.approx(errors, rel=0.15)


def test_the_simulator_misses_and_invents_flags_at_its_rates():
    rates = [
        device(**changes).sample(20_000, seed=2).leakage_flags.mean()
        for changes in ({}, {"leak_flag_missed": 0.3}, {"leak_flag_false": 0.02})
    ]
    assert rates[1] == pytest.approx(0.7 * rates[0], rel=0.04)  # 4 standard errors.
    assert rates[2] == pytest.approx(rates[0] + 0.02 * (1 - rates[0]), rel=0.04)


def test_rejection_goes_by_the_flags_and_not_by_the_leaks():
    wrong_flags = {"leak_flag_missed": 0.4, "leak_flag_false": 0.01}
    unflagged = ~device(**wrong_flags).sample(20_000, seed=3).leakage_flags.any(axis=1)
    kept = device(**wrong_flags, reject="both").sample(10_000, seed=4)
    assert kept.kept_fraction == pytest.approx(unflagged.mean(), abs=0.015)  # 4 standard errors.
    assert not kept.leakage_flags.any()


def test_wrong_flags_still_help():
    simulation = device(leak_flag_missed=0.1, leak_flag_false=0.007)
    sample = simulation.sample(4000, seed=5)
    decoder = demfit.Decoder(simulation.circuit, "correlated")
    assert gain_in_sigmas(wrong(decoder, sample), wrong(decoder, sample, sample.leakage_flags)) > 4


def test_a_mask_keeps_each_shot_with_its_flags(run):
    circuit, sample = run
    decoder = demfit.Decoder(circuit, "correlated")
    keep = np.random.default_rng(0).random(len(sample.detectors)) < 0.5
    expected = decoder.decode(sample.detectors, flags=sample.leakage_flags)[keep]
    assert np.array_equal(decoder.decode(sample.detectors, keep=keep, flags=sample.leakage_flags), expected)
    experiment = demfit.Experiment(circuit, sample.detectors, keep=keep, flags=sample.leakage_flags)
    assert np.array_equal(decoder.decode(experiment), expected)


def test_what_cannot_work_is_refused(run):
    circuit, sample = run
    events, flags = sample.detectors, sample.leakage_flags
    dem = circuit.detector_error_model()
    refusals = [
        (demfit.Decoder(circuit), flags[:, 1:], "one bit for each of the circuit's 41 measurements"),
        (demfit.Decoder(circuit), flags[1:], "expected 4000 shots, but found 3999"),
        (demfit.Decoder(circuit, "paper"), flags, "reads no leakage flags"),
        (demfit.Decoder(dem), flags, "need the circuit"),
        (demfit.Decoder(dem, circuit=device(rounds=3).circuit), flags, "Give the circuit of this model"),
        (demfit.Decoder(circuit, leaks="uniform"), flags, "no qubit leaks in it"),
    ]
    for decoder, given, message in refusals:
        with pytest.raises(demfit.InputError, match=message):
            decoder.decode(events, flags=given)


@pytest.fixture
def folder(cli, tmp_path):
    leaks = [word for key, value in LEAKY.items() for word in ("--set", f"{key}={value}")]
    cli("sample", *leaks, "--rounds", 4, "--shots", 3000, "--seed", 1, "--out", tmp_path / "run")
    return tmp_path / "run"


def test_decode_reads_the_flags_of_a_folder_or_a_file(cli, folder, tmp_path):
    def errors(*arguments):
        printed = cli("decode", *arguments, "--out", tmp_path / "flips.01")
        return int(printed.split("Logical errors: ")[1].split()[0])

    flagged = errors(folder)
    assert flagged < 0.9 * errors(folder, "--no-flags")
    stim.Circuit.from_file(folder / "circuit.stim").detector_error_model().to_file(tmp_path / "model.dem")
    files = ("--dets", folder / "detection_events.b8", "--obs", folder / "obs_flips_actual.b8")
    both = ("--circuit", folder / "circuit.stim", "--dem", tmp_path / "model.dem")
    assert errors(*files, *both, "--flags", folder / "leakage_flags.b8") == pytest.approx(flagged, rel=0.02)
    assert errors(folder, "--dem", tmp_path / "model.dem", "--leaks", "leakage") == pytest.approx(flagged, rel=0.05)
    assert "were not read" in cli("decode", folder, "--decoder", "pymatching", "--out", tmp_path / "flips.01")

    (tmp_path / "short.b8").write_bytes((folder / "leakage_flags.b8").read_bytes()[:-1])
    refusal = cli("decode", folder, "--flags", tmp_path / "short.b8", "--out", tmp_path / "new.01", code=2)
    assert "short.b8" in refusal and "measurements" in refusal
    assert not (tmp_path / "new.01").exists()


def test_score_adds_rows_with_flags(folder):
    card = demfit.score(folder, decoders=["correlated", "pymatching"], halves="odd")
    errors = {row["decoder"]: row["errors"] for row in card.decoders}
    assert list(errors) == ["correlated", "correlated, flags", "pymatching"]
    assert errors["correlated, flags"] < 0.95 * errors["correlated"]


def test_a_sweep_compares_decoding_with_and_without_flags(tmp_path):
    noise = "\n".join(f"{key} = [{value}]" for key, value in LEAKY.items())
    grid = '[grid]\nrounds = [4]\ndecoder = ["correlated"]\nflags = [false, true]\ncalibration_shots = [5000]'
    (tmp_path / "spec.toml").write_text(f"max_shots = 4000\npaired = true\n{grid}\n[grid.set]\n{noise}\n")
    points = demfit.sweep(tmp_path / "spec.toml", tmp_path / "out", workers=1).tables["points"]
    errors = dict(zip(points["flags"], points["errors"]))
    assert errors[True] < 0.95 * errors[False]


def test_a_calibration_measures_leaks_and_wrong_flags():
    simulation = device(rounds=6, leak_flag_missed=0.1, leak_flag_false=0.004)
    sample = simulation.sample(10_000, seed=6)
    experiment = demfit.Experiment(simulation.circuit.without_noise(), sample.detectors, flags=sample.leakage_flags)
    table = demfit.calibrate(experiment).parameters
    found = {name: (value, stderr) for name, value, stderr in zip(table["name"], table["value"], table["stderr"])}
    truth = {"leak_flag_missed": 0.1, "leak_flag_false": 0.004}
    truth |= {f"leak_by_qubit.q{qubit}": 0.04 for qubit in (2, 9, 11, 13)}
    for name, true in truth.items():
        value, stderr = found[name]
        assert abs(value - true) < 4 * stderr < 0.5 * true, name


def test_a_trained_correlated_decoder_reads_flags_with_the_circuit_that_it_was_given(run):
    circuit, sample = run
    other = device().sample(2000, seed=2)
    experiment = demfit.Experiment(circuit, other.detectors, other.observables)
    decoder = demfit.train(experiment, decoder="correlated", simulated_shots=0).decoder(circuit)
    assert gain_in_sigmas(wrong(decoder, sample), wrong(decoder, sample, sample.leakage_flags)) > 3
