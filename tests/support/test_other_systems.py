"""Windows, macOS and NFS, imitated by what their manuals say."""

import errno
import os
import subprocess
import sys
import threading
import time
import types
from pathlib import Path

import pytest

import demfit
from demfit.support import locks
from demfit.support.writing import staged_folder
from demfit.sweeps import ledger

fcntl = pytest.importorskip("fcntl")
ROOT = Path(__file__).parents[2]


@pytest.fixture(params=["nfs", "windows"])
def other_locks(request, monkeypatch):
    """NFS locks only a file that is open for writing. Windows has msvcrt, which refuses with EACCES."""
    real = fcntl.flock

    def flock(descriptor, how):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")
        real(descriptor, how)

    def locking(descriptor, _mode, _bytes):
        try:
            real(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PermissionError(errno.EACCES, "Permission denied") from None

    monkeypatch.setattr(fcntl, "flock", flock)
    if request.param == "windows":
        monkeypatch.setitem(sys.modules, "fcntl", None)
        monkeypatch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK=2))


def test_a_job_runs_only_once_at_a_time(tmp_path, other_locks):
    with ledger.appending(tmp_path, 0), pytest.raises(demfit.InputError, match="already running"):  # noqa: SIM117
        with ledger.appending(tmp_path, 0):
            pass


@pytest.mark.parametrize("keep_file", [False, True])
def test_writers_take_turns(tmp_path, other_locks, keep_file):
    steps = []

    def write():
        with locks.one_at_a_time(tmp_path / "lock", keep_file=keep_file):
            steps.append("in")
            time.sleep(0.02)
            steps.append("out")

    threads = [threading.Thread(target=write) for _ in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert steps == ["in", "out"] * 4
    assert (tmp_path / "lock").exists() == keep_file


def test_a_file_system_without_locks_is_named(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", flock)
    with pytest.warns(demfit.DemfitWarning, match="no file locks"), ledger.appending(tmp_path, 0):
        pass


def test_a_line_that_nfs_has_not_yet_delivered_is_skipped(tmp_path):
    with ledger.appending(tmp_path, 0):
        pass
    with (tmp_path / "jobs/job-0000.csv").open("ab") as stream:
        stream.write(b"\0\0\0\0,12\n")
    assert ledger.read_stats(tmp_path) == {}


def test_a_rename_that_nfs_makes_and_reports_as_failed_counts(tmp_path, monkeypatch):
    def replace(source, place):
        os.replace(source, place)  # noqa: PTH105
        raise FileNotFoundError(errno.ENOENT, "No such file")

    monkeypatch.setattr(Path, "replace", replace)
    with staged_folder(tmp_path) as stage:
        (stage / "a").write_text("new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


def test_a_result_survives_a_table_that_is_open_in_a_spreadsheet(tmp_path, monkeypatch):
    def write(text):
        with staged_folder(tmp_path) as stage:
            for name in ("a.csv", "b.json"):
                (stage / name).write_text(text)

    def replace(source, place):
        if tmp_path / "a.csv" in (source, place):
            raise PermissionError(errno.EACCES, "It is being used by another process", str(source))
        os.replace(source, place)  # noqa: PTH105

    write("old")
    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(demfit.InputError, match=r"a\.csv.*open in another program.*new-results-1"):
        write("new")
    found = {path.relative_to(tmp_path).as_posix(): path.read_text() for path in tmp_path.rglob("*.*")}
    assert found == {"a.csv": "old", "b.json": "old", "new-results-1/a.csv": "new", "new-results-1/b.json": "new"}


def test_our_own_file_is_known_without_extended_attributes(tmp_path, monkeypatch, cli):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    for name in ("getxattr", "setxattr"):
        monkeypatch.delattr(os, name, raising=False)
    for options in (["--rounds", 2], ["--rounds", 3, "--noise", "device"]):
        assert "Warning" not in cli("circuit", *options, "--out", tmp_path / "out/memory.stim")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["memory.stim"]
    (tmp_path / "out/memory.stim").write_text("H 0\n")
    cli("circuit", "--out", tmp_path / "out/memory.stim", code=2)


def test_the_scratch_of_a_killed_process_is_cleared_and_that_of_a_living_one_is_not(tmp_path):
    program = "import sys; from demfit.support.writing import staged_folder\n"
    program += "with staged_folder(sys.argv[1]): print(flush=True); input()"
    for name, age in ((".writing-notes", 10**7), (".writing-abcd1234", 10**7), (".writing-efgh5678", 0)):
        (tmp_path / name).mkdir()
        os.utime(tmp_path / name, (time.time() - age,) * 2)

    def left_by_a_run():
        with staged_folder(tmp_path):
            pass
        return {path.name for path in tmp_path.iterdir()}

    with subprocess.Popen([sys.executable, "-c", program, tmp_path], stdin=-1, stdout=-1) as writer:
        writer.stdout.readline()
        assert len(left_by_a_run()) == 3
        writer.kill()
    assert left_by_a_run() == {".writing-notes", ".writing-efgh5678"}


def test_wildcards_that_the_shell_has_left_are_expanded(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    for seed in (1, 2):
        cli("sample", "--rounds", 2, "--shots", 500, "--seed", seed, "--out", f"[run] {seed}")
    files = ["--circuit", "[run] 1/circuit.stim", "--no-report", "--out", "fit"]
    assert "1,000 shots" in cli("fit", "--dets", "[run] ?/detection*.b8", *files)
    assert "1,000 shots" in cli("fit", "--dets=*/detection_events.b8", *files)
    assert "absent*.b8" in cli("fit", "--dets", "absent*.b8", *files, code=2)


def test_run_replaces_an_environment_whose_python_is_too_old(tmp_path, monkeypatch):
    import run

    venv = tmp_path / "venv"
    (venv / "bin").mkdir(parents=True)
    for name in ("pyvenv.cfg", "installed", "bin/pip", "bin/python"):
        (venv / name).write_text("#!/bin/sh\nexit 1\n")
        (venv / name).chmod(0o755)
    calls = []
    monkeypatch.setattr(subprocess, "call", lambda words, **_: calls.append(words[2]) or venv.mkdir(exist_ok=True) or 0)
    run.prepare(venv, [])
    assert calls == ["venv", "pip"]
    assert (tmp_path / "venv-old-1/bin/pip").exists()
