"""No command harms a file that demfit did not write, whatever is in the way and however the disk fails."""

import errno
import gzip
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import stim

import demfit
from demfit.cli import run
from demfit.noise.reading import load_noise, noise_text
from tests import truth
from tests.sweeps.in_process import take_shots

STORED = Path(__file__).parents[1] / "stored"
CIRCUIT = truth.generated("repetition_code:memory", 3, 2, 0.03)
COMMANDS = {
    "circuit": "circuit --rounds 1 --out out/circuit.stim",
    "sample": "sample --rounds 1 --shots 10 --out out",
    "validate": "validate --circuit run/circuit.stim --shots 1000 --no-report --out out",
    "fit": "fit run --no-report --out out",
    "count": "count run --out out/n.counts",
    "decode": "decode run --out out/flips.01 --export-model out/model.dem",
    "score": "score run --decoder matching --no-report --out out",
    "calibrate": "calibrate run --no-report --out out",
    "train": "train run --decoder correlated --simulated-shots 0 --out out/trained.npz",
    "sweep": "sweep spec.toml --out out",
}
NAMES = """circuit.stim detection_events.b8 obs_flips_actual.b8 leakage_flags.b8 sample.json summary.json model.dem
signatures.csv report.html diagnosis.json n.counts flips.01 decoders.csv lambdas.csv device.toml parameters.csv
trained.npz trained.npz.partial sweep.json stats.csv points.csv heatmap.png notes.txt""".split()  # noqa: SIM905


@pytest.fixture
def work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("demfit.lab.calibration.forecast._MOST_SHOTS", 2000)
    Path("run").mkdir()
    CIRCUIT.to_file("run/circuit.stim")
    sampler = CIRCUIT.compile_detector_sampler(seed=1)
    outputs = {"obs_out_filepath": "run/obs_flips_actual.b8", "obs_out_format": "b8"}
    sampler.sample_write(1000, filepath="run/detection_events.b8", format="b8", **outputs)
    return tmp_path


def exit_code(command):
    with pytest.raises(SystemExit) as stop:
        run(command.split())
    return stop.value.code


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("command", COMMANDS)
def test_foreign_files_and_a_failing_disk(work, command, monkeypatch):
    """Each round puts someone's files among an earlier result, and lets one of the moves fail."""
    random = np.random.default_rng(sorted(COMMANDS).index(command))
    if command == "sweep":
        take_shots(work, "max_shots = 10\n[grid]\nrounds = 1")
        monkeypatch.setattr("demfit.jobs.results.ResultFolder.add_page", lambda *_: None)
    assert exit_code(COMMANDS[command]) == 0
    shutil.copytree("out", "earlier")
    own = [path.name for path in Path("out").iterdir() if path.is_file()]
    replace = Path.replace
    codes = set()
    for attempt in range(6):
        shutil.rmtree("out")
        shutil.copytree("earlier", "out")
        names = list(random.choice([name for name in NAMES if name not in own], 2)) if attempt else ["notes.txt"]
        names += [random.choice(own)] if attempt in (1, 2) else []
        foreign = {Path("out", name): b"mine " + random.bytes(20) for name in names}
        for path, content in foreign.items():
            path.write_bytes(content)
        before = contents("out")
        moves = iter(range(1000))
        failing = attempt - 3

        def fail_once(source, place, moves=moves, failing=failing):
            if (
                not any(part.startswith(".writing") for part in Path(place).parts[-3:-1][-1:])
                and next(moves) == failing
            ):
                raise OSError(errno.ENOSPC, "No space left on device")
            return replace(source, place)

        with monkeypatch.context() as disk:
            disk.setattr(Path, "replace", fail_once)
            code = exit_code(COMMANDS[command])
        codes.add(code)
        assert {path: path.read_bytes() for path in foreign} == foreign
        assert not list(Path("out").glob(".writing*"))
        if code and command not in ("train", "decode"):  # These write two files, each all or nothing.
            assert contents("out") == before
    assert codes == {0, 2}


def test_a_rerun_replaces_its_own_files_and_keeps_their_modes(work, cli):
    cli("fit", "run", "--out", "out")
    Path("out/model.dem").chmod(0o600)
    before = Path("out/model.dem").read_text()
    cli("fit", "run", "--method", "formula", "--no-report", "--out", "out")
    assert {path.name for path in Path("out").iterdir()} == {"model.dem", "signatures.csv", "summary.json"}
    assert Path("out/model.dem").read_text() != before and Path("out/model.dem").stat().st_mode & 0o777 == 0o600
    assert "holds the results of `demfit fit`" in cli("score", "run", "--out", "out", code=2)


@pytest.mark.parametrize("name", ["fit_default", "validate_bias"])
def test_a_rerun_replaces_the_results_of_an_earlier_release(work, cli, name):
    shutil.copytree(STORED / "e7f5d78" / name, "out")
    Path("out/report.html").write_text("<title>My own page</title>")
    cli("fit", "run", "--no-report", "--out", "out")
    assert json.loads(Path("out/summary.json").read_text())["shots"] == 1000
    assert Path("out/report.html").read_text() == "<title>My own page</title>"


def test_measured_shots_are_safe_from_sample_and_decode(work, cli):
    before = contents("run")
    cli("sample", "--rounds", 1, "--shots", 10, "--out", "run", code=2)
    cli("circuit", "--rounds", 1, "--out", "run/circuit.stim", code=2)
    cli(
        "decode",
        "--circuit",
        "run/circuit.stim",
        "--dets",
        "run/detection_events.b8",
        "--out",
        "run/obs_flips_actual.b8",
        code=2,
    )
    assert contents("run") == before


def test_a_file_that_only_looks_like_ours_is_kept(work, cli):
    Path("flips.01").write_text("1\n" * 7)
    assert "kept as earlier-1-flips.01" in cli("decode", "run", "--out", "flips.01")
    assert Path("earlier-1-flips.01").read_text() == "1\n" * 7
    assert "kept as" not in cli("decode", "run", "--out", "flips.01")


@pytest.mark.parametrize("name", ["-", "/dev/stdout"])
def test_standard_output_is_appended_to(work, name):
    Path("all.01").write_text("1\n" * 5)
    with Path("all.01").open("ab") as stream:
        command = [sys.executable, "-m", "demfit", "decode", "run", "--decoder", "matching", "--out", name]
        subprocess.run(command, stdout=stream, check=True)
    flips = demfit.Decoder(CIRCUIT, "matching").decode("run/detection_events.b8")
    assert np.array_equal(demfit.read_shots("all.01", 1), np.vstack([np.ones((5, 1), bool), flips]))


def test_a_polite_kill_leaves_no_scratch_folder(work):
    with subprocess.Popen([sys.executable, "-m", "demfit", "sample", "--shots", str(10**9), "--out", "out"]) as process:
        deadline = time.monotonic() + 60  # It would fill the disk.
        while process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError):
                if list(Path("out").glob(".writing*/**/*.b8")):
                    break
            time.sleep(0.02)
        process.terminate()
    assert process.returncode == -signal.SIGTERM and not os.path.lexists("out")


def test_all_that_is_written_reads_back(work, cli):
    cli("count", "run", "--out", "n.counts.gz")
    cli("circuit", "--rounds", 2, "--out", "c.stim.xz")
    cli("decode", "run", "--out", "flips.01.bz2")
    assert demfit.Simulation("c.stim.xz").circuit == demfit.Simulation(rounds=2).circuit
    assert len(demfit.read_shots("flips.01.bz2", 1)) == demfit.Counts.load("n.counts.gz").num_shots == 1000
    Path("plain.counts.gz").write_bytes(gzip.decompress(Path("n.counts.gz").read_bytes()))  # As releases wrote it.
    assert demfit.Counts.load("plain.counts.gz").num_shots == 1000
    table = {"p1_by_qubit": {"Q\N{NO-BREAK SPACE}1": 0.1, "Q\N{ZERO WIDTH SPACE}\r2": 0.2}}
    Path("noise.toml").write_text(noise_text(table, "names"), encoding="utf-8")
    assert load_noise("noise.toml", {}).p1_by_qubit == table["p1_by_qubit"]


def test_the_users_plot_settings_dont_matter_and_results_survive_a_failed_page(work, cli, monkeypatch):
    with matplotlib.rc_context({"text.usetex": True, "font.size": 300}):
        assert "Warning" not in cli("fit", "run", "--out", "out")
    monkeypatch.setattr("demfit.report.page.picture", lambda _: 1 / 0)
    assert "report.html could not be made" in cli("fit", "run", "--out", "out")
    assert not Path("out/report.html").exists() and stim.DetectorErrorModel.from_file("out/model.dem").num_errors
