import os
import pickle
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import sinter

import demfit
from demfit.sweeps import ledger
from demfit.sweeps.executors import Job
from demfit.sweeps.slurm import run_on_slurm
from demfit.sweeps.spec import load_spec
from demfit.sweeps.tasks import make_tasks
from tests import truth

SMALL = "max_shots = 2000\njobs = 2\n[grid]\nrounds = [2, 3]\ngamma = [0, 1]\n"
SINTER = str(Path(sys.executable).with_name("sinter"))


def spec_file(tmp_path, text):
    (tmp_path / "spec.toml").write_text(text)
    return tmp_path / "spec.toml"


def identities(tmp_path, grid):
    path = spec_file(tmp_path, f"max_shots = 1\n[grid]\nrounds = 2\n{grid}")
    return {task.strong_id() for task in make_tasks(load_spec(path), path)}


def shots_by_task(out):
    return [row.shots for row in sinter.read_stats_from_csv_files(out / "stats.csv")]


def test_stock_sinter_runs_our_plugins(tmp_path):
    circuit = tmp_path / "rounds=3,calibration_shots=500,gamma=0.5.stim"
    demfit.Simulation(rounds=3).circuit.to_file(circuit)
    names = ["correlated", "paper", "correlated-g0.5", "calibrated-1000", "leakage", "drift", "sampler"]
    options = (
        "--custom_decoders_module_function demfit:sinter_decoders --max_shots 2000 --processes 1 --metadata_func auto"
    )
    decoders = [f"demfit-{name}" for name in names]
    command = [SINTER, "collect", *options.split(), "--circuits", circuit, "--decoders", *decoders]
    subprocess.run([*command, "--save_resume_filepath", tmp_path / "a.csv"], check=True, capture_output=True)
    stats = {row.decoder: row for row in sinter.read_stats_from_csv_files(tmp_path / "a.csv")}
    assert stats.keys() == set(decoders)
    for name, row in stats.items():
        assert 0.03 < row.errors / (row.shots - row.discards) < 0.12
        assert (row.discards > 0) == (name == "demfit-leakage")


def test_one_decoder_object_serves_any_model():
    decoder = pickle.loads(pickle.dumps(demfit.sinter_decoders()["demfit-correlated"]))
    for distance in (3, 5):
        circuit = truth.generated("surface_code:rotated_memory_z", distance, 3)
        compiled = decoder.compile_decoder_for_dem(dem=circuit.detector_error_model(decompose_errors=True))
        events, flips = circuit.compile_detector_sampler(seed=0).sample(
            1000, bit_packed=True, separate_observables=True
        )
        assert np.mean(compiled.decode_shots_bit_packed(bit_packed_detection_event_data=events) != flips) < 0.02
        assert compiled.decode_shots_bit_packed(bit_packed_detection_event_data=events[:0]).shape == (0, 1)


def test_workers_share_the_calibration_but_not_the_shots():
    task = sinter.Task(circuit=demfit.Simulation(rounds=3).circuit)
    first, second = (demfit.sinter_decoders()["demfit-calibrated-1000"].compiled_sampler_for_task(task) for _ in "ab")
    assert first.model.dem == second.model.dem
    assert not np.array_equal(first.acquisition.attempt(100).detectors, second.acquisition.attempt(100).detectors)


def test_a_grid_may_switch_an_effect_off(tmp_path):
    grid = "noise = 'drift'\nrounds = 2\nset.drift = ['none', 'ramp']\nset.drift_amplitude = [0, 0.5]"
    path = spec_file(tmp_path, f"max_shots = 1\n[grid]\n{grid}")
    sampler = demfit.sinter_decoders()["demfit-sampler"]
    assert [sampler.compiled_sampler_for_task(t).sample(50).shots for t in make_tasks(load_spec(path), path)] == [
        50
    ] * 4


def test_every_setting_is_in_the_identity(tmp_path):
    grids = [
        "",
        "gamma = 0.5",
        "seed = 1",
        "decoder = 'paper'",
        "decoder = 'paper'\niterate = true",
        "noise = 'leakage'",
    ]
    grids += [
        "calibration_shots = 10",
        "calibration_shots = 10\npool = 'none'",
        "noise = 'leakage'\nset.seep_data = 0.2",
    ]
    assert len(set.union(*(identities(tmp_path, grid) for grid in grids))) == len(grids)
    assert identities(tmp_path, "basis = 'Z'\ngamma = 1") == identities(tmp_path, "gamma = [1.0]")
    assert len(identities(tmp_path, "decoder = ['matching', 'correlated']\ngamma = [0, 1]")) == 3
    edited = []
    for rate in (0.1, 0.2):
        (tmp_path / "own.toml").write_text(f"p2 = 0.01\nleak_data = {rate}")
        edited.append(identities(tmp_path, "noise = 'own.toml'"))
    assert edited[0] != edited[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_shot = 5", "Did you mean 'max_shots'"),
        ("max_shots = 5\n[grid]\ngama = 1", "Did you mean 'gamma'"),
        ("max_shots = 5\n[grid.set]\ndetla = 1", "Did you mean 'delta'"),
        ("max_shots = 5\n[grid]\np2 = 0.1", "belongs under [grid.set]"),
        ("max_shots = 5\n[grid]\ngamma = 2", "from 0 to 1"),
        ("max_shots = 5\n[slurm]\npartiton = 'a'", "Did you mean 'partition'"),
        ("[grid]\nrounds = 2", "max_shots is missing"),
        ("max_shots = 5\n[grid]\npaired = true", "belongs above [grid]"),
        ("max_shots = 5\nrepeats = 3", 'repeats needs measure = "recovery"'),
        ("max_shots = 5\n[grid]\ncalibration_shots = inf", 'needs measure = "recovery"'),
        ("max_shots = 5\n[grid]\ncalibration_shots = 2.5", "whole number"),
        ("max_shots = 5\n[grid]\ncalibration_shots = nan", "whole number"),
        ("max_shots = 5\n[grid]\nmethod = 'calibration'", 'needs measure = "recovery"'),
        ("max_shots = 5\n[grid]\nrounds = 2\ndecoder = 'chromobius'", "olour"),
        ("max_shots = 5\n[grid]\nrounds = 2\nset.t1_us.Q7 = [10, 20]", "Q7"),
        (f"max_shots = 5\npaired = true\n[grid]\nrounds = 2\ngamma = {[k / 200 for k in range(200)]}", "at most 102"),
        ("measure = 'recovery'\n[grid]\ncalibration_shots = 5", "needs repeats"),
        ("measure = 'recovery'\nrepeats = 2", "Set calibration_shots"),
        ("measure = 'recovery'\nrepeats = 2\nmax_shots = 5\n[grid]\ngamma = 1", "remove max_shots, gamma"),
        (
            "measure = 'recovery'\nrepeats = 2\n[grid]\ncalibration_shots = inf\nmethod = 'calibration'",
            "no closed form",
        ),
        (
            "measure = 'recovery'\nrepeats = 2\n[grid]\nrounds = 2\ncalibration_shots = 9\nset.scale = [1, 0]",
            "no Pauli error",
        ),
    ],
)
def test_a_bad_spec_is_refused(cli, tmp_path, text, message):
    assert message in cli("sweep", spec_file(tmp_path, text), "--dry-run", code=2)


def test_an_axis_that_applies_nowhere_is_named(cli, tmp_path):
    spec = spec_file(tmp_path, "max_shots = 5\n[grid]\nrounds = 2\ndecoder = 'matching'\ngamma = [0, 1]\npool = 'none'")
    printed = cli("sweep", spec, "--dry-run")
    assert "gamma has no effect" in printed and "pool has no effect" in printed and "1 task in 1 job," in printed


@pytest.mark.parametrize("path", sorted((Path(__file__).parents[2] / "experiments").glob("[se]*/*.toml")), ids=str)
def test_example_specs(cli, tmp_path, path):
    assert "tasks in" in cli("sweep", path, "--dry-run", "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_killed_sweep_resumes(cli, tmp_path):
    spec, out = spec_file(tmp_path, SMALL.replace("2000", "100000")), tmp_path / "out"
    process = subprocess.Popen([sys.executable, "-m", "demfit", "sweep", spec, "--out", out], start_new_session=True)
    while not ledger.read_stats(out) and process.poll() is None:
        time.sleep(0.02)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    path = out / "jobs/job-0000.csv"
    whole = path.read_bytes()
    path.write_bytes(whole + whole.splitlines()[-1][:-1])  # All of a line but its end.
    cli("sweep", spec, "--out", out)
    assert path.read_bytes().startswith(whole)
    assert shots_by_task(out) == [100_000] * 4
    assert {"curves.png", "heatmap.png", "points.csv", "per_cycle.csv"} <= {p.name for p in out.iterdir()}
    combined = subprocess.check_output([SINTER, "combine", *(out / "jobs").glob("*.csv")], text=True)
    assert len(combined.splitlines()) == 5
    plot = [
        "plot",
        "--in",
        out / "stats.csv",
        "--x_func",
        "m.gamma",
        "--group_func",
        "m.rounds",
        "--out",
        out / "p.png",
    ]
    subprocess.run([SINTER, *plot], check=True)


def test_every_cut_of_a_job_file_keeps_its_whole_lines(tmp_path):
    row = sinter.TaskStats(strong_id="a", decoder="d", json_metadata={"x": [1, 2]}, shots=10, errors=1)
    path = tmp_path / "jobs/job-0000.csv"
    path.parent.mkdir()
    data = "".join(f"{line}\n" for line in (sinter.CSV_HEADER, row.to_csv_line(), row.to_csv_line())).encode()
    for size in range(len(data) + 1):
        path.write_bytes(data[:size])
        with ledger.appending(tmp_path, 0) as record:
            record(row)
        assert ledger.read_stats(tmp_path)["a"].shots == 10 * max(data[:size].count(b"\n"), 1)


def test_a_failed_job_is_reported_and_runs_again_alone(cli, tmp_path):
    spec, out = spec_file(tmp_path, SMALL), tmp_path / "out"
    with ledger.appending(out, 1):
        printed = cli("sweep", spec, "--out", out, "--workers", 1, code=1)
    assert "Job 1 failed" in printed and "--job 1" in printed
    assert shots_by_task(out) == [2000] * 2
    cli("sweep", spec, "--out", out, "--job", 1, "--workers", 1)
    assert shots_by_task(out) == [2000] * 4


FAILING = "max_shots = 500\njobs = 2\n[grid]\nrounds = 4\ndecoder = 'paper'\nset.p2 = [0.01, 0.5]\n"


def test_a_job_array_through_submitits_local_executor(tmp_path):
    path = spec_file(tmp_path, FAILING)
    spec = load_spec(path)
    jobs = [Job(number, [task], spec, tmp_path, 1) for number, task in enumerate(make_tasks(spec, path))]
    failures = run_on_slurm(jobs, spec.slurm, tmp_path, cluster="local")
    assert list(failures) == [1] and "diverges" in failures[1]
    assert [row.shots for row in ledger.read_stats(tmp_path).values()] == [500]


@pytest.mark.skipif(not os.environ.get("DEMFIT_TEST_SLURM"), reason="run it under experiments/cluster/with-slurm")
def test_a_real_slurm(cli, tmp_path):
    cli("sweep", spec_file(tmp_path, SMALL), "--executor", "slurm", "--out", tmp_path / "out")
    assert shots_by_task(tmp_path / "out") == [2000] * 4
    assert len(list((tmp_path / "out/jobs").glob("*.csv"))) == 2
    printed = cli("sweep", spec_file(tmp_path, FAILING), "--executor", "slurm", "--out", tmp_path / "bad", code=1)
    assert "Job 1 failed" in printed and "diverges" in printed
