import errno
import json
import subprocess
import sys

import numpy as np
import pymatching
import pytest
import stim

import demfit
from tests import truth

RESULT = {"model.dem", "signatures.csv", "summary.json", "report.html", "diagnosis.json"}


@pytest.fixture
def data(cli, tmp_path):
    cli("sample", "--rounds", 4, "--shots", 5000, "--seed", 3, "--out", tmp_path / "data")
    return tmp_path / "data"


def fit_arguments(data):
    return ["fit", "--circuit", data / "circuit.stim", "--dets", data / "detection_events.b8", "--out", data / "fit"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_validate(cli, tmp_path):
    assert cli("validate", "--out", tmp_path).startswith("PASS")
    assert set(contents(tmp_path)) == RESULT
    rows = truth.read_csv(tmp_path / "signatures.csv")
    found = {tuple(map(int, row["detectors"].split())): float(row["p_true"]) for row in rows}
    assert found == pytest.approx(truth.signatures(demfit.Simulation().circuit))


def test_sample_fit_decode(cli, data):
    cli("circuit", "--rounds", 4, "--out", data / "again.stim")
    assert (data / "again.stim").read_text() == (data / "circuit.stim").read_text()
    cli(*fit_arguments(data))
    dem = stim.DetectorErrorModel.from_file(data / "fit/model.dem")
    rows = truth.read_csv(data / "fit/signatures.csv")
    assert {tuple(map(int, r["detectors"].split())): float(r["p"]) for r in rows} == pytest.approx(
        truth.signatures(dem)
    )
    summary = json.loads((data / "fit/summary.json").read_text())
    assert (summary["format_version"], summary["shots"], len(summary["inputs"])) == (1, 5000, 2)
    shots = ["--dets", data / "detection_events.b8", "--obs", data / "obs_flips_actual.b8"]
    printed = cli("decode", "--dem", data / "fit/model.dem", *shots, "--out", data / "flips.01")
    errors = np.sum(np.loadtxt(data / "flips.01") != np.fromfile(data / "obs_flips_actual.b8", np.uint8))
    assert f"Logical errors: {errors} of 5000" in printed
    assert errors < 700


def test_an_input_is_never_written_over(cli, data):
    events, before = data / "detection_events.b8", contents(data)
    assert "also an input" in cli(
        "decode", "--circuit", data / "circuit.stim", "--dets", events, "--out", events, code=2
    )
    assert contents(data) == before


def test_several_files_after_one_option(cli, data):
    events = data / "detection_events.b8"
    cli("fit", "--circuit", data / "circuit.stim", "--dets", events, events, "--no-report", "--out", data / "fit")
    assert json.loads((data / "fit/summary.json").read_text())["shots"] == 10_000
    assert "identical" in (data / "fit/summary.json").read_text()
    assert not (data / "fit/report.html").exists()


@pytest.mark.parametrize("name", ["detection_events.b8", "circuit.stim"])
@pytest.mark.parametrize("damage", [lambda b: b[:1001], lambda b: b"", lambda b: bytes(range(255))])
def test_bad_input_is_named_and_leaves_the_result_whole(cli, data, name, damage):
    cli(*fit_arguments(data), "--no-report")
    before = contents(data / "fit")
    (data / name).write_bytes(damage((data / name).read_bytes()))
    assert name in cli(*fit_arguments(data), code=2)
    assert contents(data / "fit") == before


@pytest.mark.parametrize(("fault", "code"), [(OSError(errno.ENOSPC, "No space left"), 2), (KeyboardInterrupt(), 130)])
def test_a_full_disk_or_ctrl_c_leaves_the_result_whole(cli, data, monkeypatch, fault, code):
    cli(*fit_arguments(data), "--no-report")
    before = contents(data / "fit")

    def fail(*_):
        raise fault

    monkeypatch.setattr("demfit.jobs.results.write_json", fail)
    cli(*fit_arguments(data), "--pool", "none", code=code)
    assert contents(data / "fit") == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "p3=0.1"], "unknown key 'p3'"),
        (["--set", "p2=7"], "p2"),
        (["--set", "reject=all"], "Choose from: none, auxiliary"),
        (["--noise", "unifrom"], "Did you mean 'uniform'"),
        (["--distance", 5], "rotated"),
        (["--rounds", 0], "at least 1"),
        (["--basis", "X", "--state", "1"], "not in the X basis"),
    ],
)
def test_bad_settings(cli, tmp_path, arguments, message):
    assert message in cli("circuit", *arguments, "--out", tmp_path / "a.stim", code=2)


def test_help_imports_nothing_heavy():
    code = "import sys, demfit.cli.commands; print({'numpy', 'numba', 'stim', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_hardware_measurements_give_the_published_detection_events(cli, hardware, tmp_path):
    folder = hardware / "sycamore/surface_code_bZ_d3_r05_center_3_5"
    common = ["fit", "--circuit", folder / "circuit_noisy.stim", "--no-report", "--out"]
    cli(*common, tmp_path / "a", "--dets", folder / "detection_events.b8")
    cli(*common, tmp_path / "b", "--measurements", folder / "measurements.b8", "--sweep", folder / "sweep.b8")
    assert (tmp_path / "a/model.dem").read_text() == (tmp_path / "b/model.dem").read_text()


def test_the_exported_model_gives_the_same_predictions_in_pymatching(cli, data):
    common = ["decode", "--circuit", data / "circuit.stim", "--dets", data / "detection_events.b8"]
    cli(*common, "--gamma", 0.4, "--export-model", data / "gamma.dem", "--out", data / "flips.npy")
    matching = pymatching.Matching(stim.DetectorErrorModel.from_file(data / "gamma.dem"), enable_correlations=True)
    shots = stim.read_shot_data_file(path=data / "detection_events.b8", format="b8", num_detectors=28)
    np.testing.assert_array_equal(matching.decode_batch(shots, enable_correlations=True), np.load(data / "flips.npy"))
    assert "with paper" in cli(*common, "--decoder", "paper", "--iterate", "--out", data / "flips.b8")


def test_strict_validation_fails_on_a_wrong_fit(cli, tmp_path, monkeypatch):
    command = ["validate", "--rounds", 4, "--shots", 50_000, "--no-report", "--out", tmp_path]
    assert cli(*command, "--strict").startswith("PASS")
    monkeypatch.setattr("demfit.moments.plan.Plan.subtract_supersets", lambda *_: None)  # Supersets are not taken off.
    assert cli(*command, "--strict", code=1).startswith("FAIL")
    assert cli(*command).startswith("FAIL")
    assert cli(*command, "--noise", "drift").startswith("FAIL")  # The predicted bias does not excuse it.
