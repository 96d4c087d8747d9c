import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import stim

import demfit
from demfit.lab.scoring import held_out
from demfit.lab.scoring.experiments import label
from demfit.lab.scoring.tables import where
from demfit.shots.folders import find_experiments
from tests import truth

SHOTS = 2001  # The halves differ in size.


def experiment(code="surface_code:rotated_memory_z", distance=3, rounds=3, p=0.008, shots=SHOTS):
    circuit = truth.generated(code, distance, rounds, p)
    events, flips = circuit.compile_detector_sampler(seed=rounds).sample(shots, separate_observables=True)
    return demfit.Experiment(circuit, events, flips)


def write(path, bits):
    path.write_text("".join("".join(map(str, row)) + "\n" for row in bits.astype(int)))


def saved(folder, given):
    folder.mkdir(parents=True)
    given.circuit.to_file(folder / "circuit.stim")
    write(folder / "detection_events.01", given.shots)
    write(folder / "obs_flips_actual.01", given.flips)
    return folder


def one(rows, **values):
    (row,) = where(rows, **values)
    return row


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A series with two prediction files. `lab` is wrong in every eighth shot, which is odd."""
    folder = tmp_path_factory.mktemp("runs")
    for name, rounds in (("a", 2), ("b", 5)):
        given = experiment(rounds=rounds)
        saved(folder / name, given)
        write(folder / name / "obs_flips_predicted_by_lab.01", given.flips ^ (np.arange(SHOTS) % 8 == 1)[:, None])
    write(folder / "b/obs_flips_predicted_by_best.01", given.flips)
    return folder


@pytest.fixture(scope="module")
def card(runs, tmp_path_factory):
    return demfit.score(runs, decoders=["correlated", "best"], gammas=[1], out=tmp_path_factory.mktemp("scores"))


@pytest.mark.parametrize(
    ("label", "name", "gamma"),
    [("correlated", "correlated", None), ("correlated, gamma 1", "correlated", 1), ("best", "best", None)],
)
def test_each_half_is_decoded_with_the_fit_to_the_other(runs, card, label, name, gamma):
    circuit = stim.Circuit.from_file(runs / "b/circuit.stim")
    events = demfit.read_shots(runs / "b/detection_events.01", circuit.num_detectors)
    flips = demfit.read_shots(runs / "b/obs_flips_actual.01", 1)
    errors = []
    for scored in (0, 1):
        decoder = demfit.Decoder(demfit.fit(circuit, events[1 - scored :: 2]).to_dem(), name, gamma=gamma)
        errors.append((decoder.decode(events[scored::2]) != flips[scored::2]).sum())
    assert one(card.experiments, half="both", experiment="b", decoder=label)["errors"] == sum(errors)
    assert one(card.experiments, half="odd", experiment="b", decoder=label)["errors"] == errors[1]


def test_prediction_files_are_scored_where_they_are(card):
    assert card.reference == "lab"  # The perfect one lacks an experiment.
    assert [(row["shots"], row["errors"]) for row in where(card.decoders, decoder="lab")] == [(4002, 500), (2000, 500)]
    assert one(card.decoders, half="both", decoder="best (file)")["shots"] == SHOTS
    assert not where(card.series, decoder="best (file)")
    assert any("Only 1 of 2" in note for note in card.notes)
    best = one(card.decoders, half="both", decoder="best")
    assert best["error_ratio"] == pytest.approx(best["errors"] / 500)
    assert best["decode_seconds"] > 0


def test_the_probabilities_of_pauli_noise_are_true(card):
    """Counts agree with the stated probabilities within four standard errors."""
    bins = where(card.reliability, half="both", series="all", decoder="best")
    assert sum(row["shots"] for row in bins) == 2 * SHOTS
    for row in bins:
        expected = row["p_wrong"] * row["shots"]
        assert abs(row["errors"] - expected) < 4 * np.sqrt(expected + 1)
    best = one(card.decoders, half="both", decoder="best")
    entropy = sum(-row["shots"] * (p * np.log(p) + (1 - p) * np.log(1 - p)) for row in bins for p in [row["p_wrong"]])
    assert best["log_loss"] == pytest.approx(entropy / best["shots"], rel=0.2)
    assert one(card.discards, half="both", series="all", discarded=0.5)["error_rate"] < best["error_rate"] / 3


def test_lambda_is_for_two_steps_of_distance():
    runs = [experiment("repetition_code:memory", d, rounds, 0.05) for d in (3, 7) for rounds in (3, 9)]
    card = demfit.score(runs, decoders=["matching"], halves="odd")
    small, large = card.series
    assert (small["distance"], large["distance"], small["fitted_rounds"]) == (3, 7, "3 9")
    signal = [1 - 2 * row["error_rate"] for row in card.experiments]
    assert small["error_per_round"] == pytest.approx((1 - (signal[1] / signal[0]) ** (1 / 6)) / 2)
    (row,) = card.lambdas
    assert row["lambda"] == pytest.approx(np.sqrt(small["error_per_round"] / large["error_per_round"]))
    assert row["lambda_low"] < row["lambda"] < row["lambda_high"]


def test_the_command_writes_its_tables_and_removes_stale_ones(cli, runs, card, tmp_path):
    cli("score", runs / "a", "--decoder", "best", "--halves", "odd", "--no-report", "--out", tmp_path)
    assert (tmp_path / "reliability.csv").exists()
    options = ["--decoder", "matching", "--decoder", "correlated", "--halves", "odd", "--reference", "matching"]
    printed = cli("score", runs, *options, "--out", tmp_path)
    names = {"decoders.csv", "series.csv", "pairs.csv", "experiments.csv", "summary.json", "report.html"}
    assert {path.name for path in tmp_path.iterdir()} == names
    row = one(truth.read_csv(tmp_path / "series.csv"), decoder="correlated")
    expected = one(card.series, half="odd", decoder="correlated")
    assert float(row["error_per_round"]) == pytest.approx(expected["error_per_round"])
    pair = one(truth.read_csv(tmp_path / "pairs.csv"), series=row["series"], decoder="correlated", baseline="matching")
    assert pair["per_round_ratio"] == row["per_round_ratio"]
    shown = f"{100 * expected['error_per_round']:#.4g} ["
    assert shown in printed
    assert shown in (tmp_path / "report.html").read_text()
    assert len(json.loads((tmp_path / "summary.json").read_text())["inputs"]) == 9


def test_a_page_is_made_without_any_error(tmp_path):
    quiet = experiment(p=1e-7, shots=200)
    card = demfit.score(quiet, decoders=["matching", "best"], out=tmp_path)
    assert [row["errors"] for row in card.decoders] == [0] * 4
    assert "fewer than 20 errors" in (tmp_path / "report.html").read_text()


def test_the_trained_row_learns_what_only_the_outcomes_show(cli, tmp_path):
    """Two events together also flip the outcome, which no fit to the events can know."""
    given = experiment("repetition_code:memory", p=0.04, shots=6000)
    flips = demfit.Decoder(given.circuit, "matching").decode(given.shots) ^ (given.shots[:, [3]] & given.shots[:, [5]])
    folder = saved(tmp_path / "run", demfit.Experiment(given.circuit, given.shots, flips))
    printed = cli("score", folder, "--decoder", "best", "--train", "--halves", "odd", "--out", tmp_path / "out")
    pair = one(truth.read_csv(tmp_path / "out/pairs.csv"), series="all", decoder="trained best")
    assert float(pair["error_ratio_high"]) < 1
    assert float(pair["log_loss_change_high"]) < 0
    assert float(one(truth.read_csv(tmp_path / "out/decoders.csv"), source="trained")["learn_seconds"]) > 0
    assert "training helped" in printed
    assert "training helped" in (tmp_path / "out/report.html").read_text()


def test_training_sees_only_the_other_half(runs):
    seen = []

    def train(experiments, name):
        seen.append([(given.shots, given.flips) for given in experiments])
        return SimpleNamespace(lines=["Done."], decoder=lambda circuit: demfit.Decoder(circuit, name))

    experiments = label(find_experiments(runs))
    entrants = held_out.own_entrants(["correlated"], [], train=True)
    remarks = held_out.decode_held_out(experiments, entrants, [held_out.Half.ODD], train)
    ((_, (events, flips)),) = seen
    np.testing.assert_array_equal(events, demfit.read_shots(runs / "b/detection_events.01", 40)[::2])
    np.testing.assert_array_equal(flips, demfit.read_shots(runs / "b/obs_flips_actual.01", 1)[::2])
    assert remarks.training == ["correlated, on the even shots: Done."]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("obs_flips_actual.01", None, "Add them as obs_flips_actual"),
        ("obs_flips_actual.01", "0\n1\n", "obs_flips_actual.01: expected 2001 shots"),
        ("obs_flips_predicted_by_lab.01", "0\n", "by_lab.01: expected 2001 shots"),
        ("detection_events.01", "0" * 16 + "\n", "expected 1 shots"),
        ("circuit.stim", "X_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]", "no observables"),
        ("circuit.stim", "error(0.1) D0 L0", "needs the circuit"),
    ],
)
def test_a_bad_folder_is_refused(cli, runs, tmp_path, name, content, message):
    folder = shutil.copytree(runs / "a", tmp_path / "a")
    (folder / name).unlink(missing_ok=True)
    if content:
        (folder / name).write_text(content)
    assert message in cli("score", folder, "--out", tmp_path / "out", code=2)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--decoder", "bset"], "Did you mean 'best'"),
        (["--decoder", "best", "--gamma", 0.5], "Drop --gamma"),
        (["--gamma", 2], "from 0 to 1"),
        (["--decoder", "matching", "--train"], "Drop --train"),
        (["--halves", "even"], "Choose from: both, odd"),
        (["--reference", "labs"], "Did you mean 'lab'"),
    ],
)
def test_bad_options_are_refused(cli, runs, tmp_path, options, message):
    assert message in cli("score", runs, *options, "--out", tmp_path, code=2)


def test_a_refusal_names_the_experiment_and_the_decoder(cli, runs, tmp_path):
    colour = saved(tmp_path / "colour", experiment("color_code:memory_xyz", 9, 2, 0.001, shots=400))
    printed = cli("score", runs, colour, "--decoder", "matching", "--out", tmp_path / "out", code=2)
    assert f"{colour}: 'matching' can't decode it" in printed
    assert "hyperedges" in printed
