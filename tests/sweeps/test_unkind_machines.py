"""Sweeps on few CPUs, with killed workers and with time limits: here, and on a real Slurm."""

import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from functools import partial
from pathlib import Path

import pytest

from demfit.sweeps import executors, ledger, slurm
from demfit.sweeps.executors import Job, WorkerLost, run_locally
from demfit.sweeps.spec import load_spec
from demfit.sweeps.tasks import make_tasks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="they find the workers in /proc")
real_slurm = pytest.mark.skipif(
    not os.environ.get("DEMFIT_TEST_SLURM"), reason="run it under experiments/cluster/with-slurm"
)
ENDLESS = 10**12
PATIENCE_SECONDS = 300  # Only a hang takes this long.


def write_spec(folder, shots, *, jobs=1, slurm_table=""):
    path = folder / "spec.toml"
    grid = f"rounds = {list(range(2, 2 + jobs))}"
    path.write_text(f"max_shots = {shots}\njobs = {jobs}\n[grid]\n{grid}\n[slurm]\n{slurm_table}")
    return path


def one_job(folder, shots, workers=1):
    path = write_spec(folder, shots)
    spec = load_spec(path)
    return Job(0, make_tasks(spec, path), spec, folder / "out", workers)


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def recorded(folder):
    return sum(row.shots for row in ledger.read_stats(folder / "out").values())


def processes(folder, command):
    """The processes of the sweep that `running` started in this folder, and no others."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (process / "cwd").readlink() == folder and command in (process / "cmdline").read_text():
                found.append(int(process.name))
    return found


def workers(folder):
    return processes(folder, "spawn_main")


@contextmanager
def running(spec, *options, prefix=()):
    command = [*prefix, sys.executable, "-m", "demfit", "sweep", spec, "--out", "out", *options]
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=spec.parent, start_new_session=True, **output) as sweep:
        try:
            yield sweep
        finally:
            if "slurm" in options:
                for script in (spec.parent / "out/slurm").glob("*_submitted.pkl"):
                    subprocess.run(["scancel", script.name.removesuffix("_submitted.pkl")])
            with suppress(ProcessLookupError):
                os.killpg(sweep.pid, signal.SIGKILL)


def kill_a_worker_and_finish(sweep, folder, shots):
    before = (folder / "out/jobs/job-0000.csv").read_bytes()
    os.kill(workers(folder)[0], signal.SIGKILL)
    printed = sweep.communicate(timeout=PATIENCE_SECONDS)[0]
    assert sweep.returncode == 0, printed
    assert recorded(folder) == shots
    assert (folder / "out/jobs/job-0000.csv").read_bytes().startswith(before)
    return printed


def test_a_sweep_keeps_to_its_cpu_and_outlives_a_killed_worker(tmp_path):
    cpu = max(os.sched_getaffinity(0))
    with running(write_spec(tmp_path, 500_000), prefix=["taskset", "-c", str(cpu)]) as sweep:
        wait_for(lambda: recorded(tmp_path))
        assert [os.sched_getaffinity(worker) for worker in workers(tmp_path)] == [{cpu}]
        assert "was killed" in kill_a_worker_and_finish(sweep, tmp_path, 500_000)


def test_a_worker_may_move_to_any_free_cpu_and_has_one_thread(tmp_path):
    with running(write_spec(tmp_path, ENDLESS), "--workers", "1"):
        wait_for(lambda: recorded(tmp_path))
        (worker,) = workers(tmp_path)
        assert os.sched_getaffinity(worker) == os.sched_getaffinity(0)
        assert "DEMFIT_THREADS=1" in Path(f"/proc/{worker}/environ").read_text().split("\0")


def test_a_job_whose_workers_always_die_tries_fewer_and_ends_with_a_message(tmp_path, monkeypatch):
    tried = []

    def collect(*_, workers, **__):
        tried.append(workers)
        raise WorkerLost

    monkeypatch.setattr(executors, "collect", collect)
    with pytest.warns(UserWarning, match="was killed"):
        failures = run_locally([one_job(tmp_path, 10, workers=8)])
    assert tried == [8, 4, 2]
    assert "more memory" in failures[0]


def test_a_job_that_runs_out_of_time_resumes_only_while_it_makes_progress(tmp_path):
    job = one_job(tmp_path, 10)
    run = slurm._ResumingJob(job, remaining=11)
    for _ in range(executors.MAX_FRUITLESS_RUNS):  # The first of these runs took a shot.
        run = run.checkpoint().function
    with pytest.raises(ValueError, match="Raise minutes"):
        run.checkpoint()


@pytest.mark.parametrize("option", ["no-requeue = true", "requeue = false"])
def test_a_job_that_may_not_requeue_says_so(tmp_path, option):
    spec = load_spec(write_spec(tmp_path, 10, slurm_table=f"sbatch = {{{option}}}"))
    with pytest.raises(ValueError, match="forbids requeueing"):
        slurm._ResumingJob(Job(0, [], spec, tmp_path, 1), remaining=1).checkpoint()


@pytest.fixture
def fake_slurm(tmp_path, monkeypatch):
    """Its sbatch keeps the script and its environment. Its squeue has job 7 pending, and heeds SQUEUE_STATES."""
    scripts = {
        "srun": "",
        "sbatch": f'cp "$1" {tmp_path}/script; env > {tmp_path}/environment; echo Submitted batch job 7',
        "squeue": '[ "$SQUEUE_STATES" = R ] || echo 7',
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")


def test_what_sbatch_is_asked_for(tmp_path, fake_slurm, monkeypatch):
    monkeypatch.setenv("SBATCH_TIMELIMIT", "1")
    job = one_job(tmp_path, 10)
    table = "minutes = 2\ncpus = 4\nsbatch = {exclusive = true, contiguous = false, nice = 0, job-name = 'mine'}"
    table += "\narray_parallelism = 2"
    slurm._submit([job] * 3, load_spec(write_spec(tmp_path, 10, slurm_table=table)).slurm, job.out, "slurm")
    script = (tmp_path / "script").read_text()
    options = {line.removeprefix("#SBATCH --") for line in script.splitlines()}
    assert {"exclusive", "nice=0", "job-name=mine", "time=2", "signal=USR2@0", "requeue", "array=0-2%2"} <= options
    assert "contiguous" not in script and "job-name=demfit" not in script
    assert "SBATCH_TIMELIMIT" not in (tmp_path / "environment").read_text()


def submitted(tmp_path, table):
    """(The job's script, the environment of sbatch)."""
    job = one_job(tmp_path, 10)
    slurm._submit([job], load_spec(write_spec(tmp_path, 10, slurm_table=table)).slurm, job.out, "slurm")
    variables = dict(line.partition("=")[::2] for line in (tmp_path / "environment").read_text().splitlines())
    return (tmp_path / "script").read_text(), variables


def test_the_spec_wins_over_the_site_and_over_an_outer_job(tmp_path, fake_slurm, monkeypatch):
    losing = ["SBATCH_QOS", "SBATCH_MEM_PER_CPU", "SBATCH_ARRAY_INX", "SLURM_NTASKS", "SLURM_CPU_BIND", "SRUN_DEBUG"]
    staying = ["SBATCH_ACCOUNT", "SLURM_CONF"]
    for name in losing + staying:
        monkeypatch.setenv(name, "2")
    script, variables = submitted(tmp_path, "memory_gb = 2\nsbatch = {qos = 'long'}")
    assert [name for name in losing + staying if name in variables] == staying
    assert "#SBATCH --ntasks=1" in script
    assert all(name in os.environ for name in losing)


def test_a_spec_with_several_tasks_runs_one_copy_and_says_so(tmp_path, fake_slurm):
    with pytest.warns(UserWarning, match="ntasks = 2.*one task"):
        script, _ = submitted(tmp_path, "sbatch = {ntasks = 2}")
    assert "#SBATCH --ntasks=2" in script and " --ntasks=1 " in script.partition("srun")[2]


@pytest.mark.parametrize(("table", "variable"), [("sbatch = {clusters = 'north'}", "south"), ("", "north")])
def test_jobs_are_watched_on_the_cluster_that_runs_them(tmp_path, fake_slurm, monkeypatch, table, variable):
    monkeypatch.setenv("SBATCH_CLUSTERS", variable)
    monkeypatch.setattr(slurm, "_POLL_SECONDS", 0)
    (tmp_path / "squeue").write_text(f'#!/bin/sh\necho "$SLURM_CLUSTERS" > {tmp_path}/asked\n')
    job = one_job(tmp_path, 10)
    slurm.run_on_slurm([job], load_spec(write_spec(tmp_path, 10, slurm_table=table)).slurm, job.out)
    assert "#SBATCH --clusters=north" in (tmp_path / "script").read_text()
    assert (tmp_path / "asked").read_text() == "north\n"


def test_too_large_an_array_points_at_jobs(tmp_path, fake_slurm):
    (tmp_path / "sbatch").write_text("#!/bin/sh\necho 'sbatch: error: Invalid job array specification' >&2; exit 1\n")
    job = one_job(tmp_path, 10)
    with pytest.raises(ValueError, match="Lower `jobs`"):
        slurm._submit([job] * 3, job.spec.slurm, job.out, "slurm")


def test_squeues_variables_hide_no_job(fake_slurm, monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "R")
    assert slurm._squeue("--me", "--format=%i") == ["7"]


@real_slurm
def test_a_real_slurm_gives_two_jobs_their_own_cpus(tmp_path):
    with running(write_spec(tmp_path, ENDLESS, jobs=2), "--executor", "slurm"):
        wait_for(lambda: len(ledger.read_stats(tmp_path / "out")) == 2)
        first, second = (os.sched_getaffinity(worker) for worker in workers(tmp_path))
        assert first.isdisjoint(second)


@real_slurm
def test_a_real_slurm_job_has_all_its_cpus_and_outlives_a_killed_worker(tmp_path, monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "R")  # The job is pending at first, which this would hide.
    table = "cpus = 2\nsbatch = {exclusive = true, begin = 'now+5'}"
    with running(write_spec(tmp_path, 1_000_000, slurm_table=table), "--executor", "slurm") as sweep:
        wait_for(lambda: recorded(tmp_path) or sweep.poll() is not None)
        assert len(set.union(*(os.sched_getaffinity(worker) for worker in workers(tmp_path)))) >= 2
        kill_a_worker_and_finish(sweep, tmp_path, 1_000_000)
    (log,) = (tmp_path / "out/slurm").glob("*.err")
    assert "was killed" in log.read_text()


@real_slurm
def test_a_real_slurm_job_uses_its_time_and_resumes(tmp_path):
    def log():
        return "".join(path.read_text() for path in (tmp_path / "out/slurm").glob("*.out"))

    def logged_at(words):
        line = next(line for line in log().splitlines() if words in line)
        return datetime.fromisoformat(line.partition("(")[2].partition(")")[0])

    with running(write_spec(tmp_path, ENDLESS, slurm_table="minutes = 2"), "--executor", "slurm") as sweep:
        wait_for(lambda: log().count("Starting with") == 2 or sweep.poll() is not None)
        assert sweep.poll() is None
        first_run = logged_at("Calling checkpoint") - logged_at("Starting with")
        print(f"The first run worked for {first_run.total_seconds():.0f} s of its 120 s.")
        assert 100 < first_run.total_seconds() < 120
        first_runs_shots = recorded(tmp_path)
        assert first_runs_shots > 0
        wait_for(lambda: recorded(tmp_path) > first_runs_shots)
        assert sweep.poll() is None


@real_slurm
@pytest.mark.parametrize("table", ["", "sbatch = {ntasks = 2}", "sbatch = {ntasks-per-node = 2}"])
def test_a_real_slurm_runs_one_copy_with_the_specs_settings(tmp_path, monkeypatch, table):
    monkeypatch.setenv("SBATCH_PARTITION", "absent")
    monkeypatch.setenv("SBATCH_EXPORT", "NONE")
    spec = write_spec(tmp_path, 1000, slurm_table=f"setup = ['export MINE=1']\n{table}")
    spec.write_text(spec.read_text().replace("[slurm]", "[slurm]\npartition = 'main'"))
    with running(spec, "--executor", "slurm") as sweep:
        printed = sweep.communicate(timeout=PATIENCE_SECONDS)[0]
    assert sweep.returncode == 0, printed
    assert recorded(tmp_path) == 1000
    assert len(list((tmp_path / "out/slurm").glob("*_log.out"))) == 1


@real_slurm
def test_a_real_slurm_runs_a_sweep_that_is_started_inside_a_job(tmp_path):
    """The outer job has one of the two CPUs, and is bound to it."""
    outer = ["srun", "--ntasks=1", "--mem-per-cpu=100", "--cpu-bind=cores", "--time=5"]
    with running(write_spec(tmp_path, 1000, slurm_table="memory_gb = 1"), "--executor", "slurm", prefix=outer) as sweep:
        printed = sweep.communicate(timeout=PATIENCE_SECONDS)[0]
    assert sweep.returncode == 0, printed
    assert recorded(tmp_path) == 1000


GOALS = {
    "paired": ("paired = true\nmax_shots = {}", "gamma = [0, 0.5, 1]", 10_000_000),
    "recovery": ("measure = 'recovery'\nrepeats = {}", "calibration_shots = 200000\nmethod = 'formula'", 700),
}


@real_slurm
def test_a_real_slurm_finishes_both_kinds_through_a_killed_worker_and_a_time_limit(tmp_path):
    """Each has more than a minute's work for its one CPU."""
    with ExitStack() as stack:
        sweeps = {}
        for kind, (head, grid, goal) in GOALS.items():
            (tmp_path / kind).mkdir()
            spec = tmp_path / kind / "spec.toml"
            spec.write_text(f"{head.format(goal)}\n[grid]\nrounds = 6\n{grid}\n[slurm]\nminutes = 1")
            sweeps[kind] = stack.enter_context(running(spec, "--executor", "slurm"))
        for kind in GOALS:
            wait_for(partial(recorded, tmp_path / kind))
            os.kill(workers(tmp_path / kind)[0], signal.SIGKILL)
        for sweep in sweeps.values():
            printed = sweep.communicate(timeout=4 * PATIENCE_SECONDS)[0]
            assert sweep.returncode == 0, printed

    for kind, (_, _, goal) in GOALS.items():
        logs = "".join(path.read_text() for path in (tmp_path / kind / "out/slurm").glob("*_log.*"))
        assert "was killed" in logs and logs.count("Starting with") >= 2
        [stats] = ledger.read_stats(tmp_path / kind / "out").values()
        assert stats.shots == goal
        if kind == "paired":
            assert stats.custom_counts["0"] == stats.errors
        else:
            assert stats.custom_counts["all/square_error/n"] == goal
