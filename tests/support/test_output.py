import errno
import io
import sys
from pathlib import Path

import numpy as np
import pytest

import demfit
from demfit.cli import run


def test_write_csv_takes_text_for_a_path_and_writes_all_or_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demfit.write_csv("a.csv", {"x": [1, 2]})
    with pytest.raises(ValueError, match="shorter"):
        demfit.write_csv("a.csv", {"x": [3, 4], "y": [5]})
    assert Path("a.csv").read_text() == "x\n1\n2\n"
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


@pytest.mark.parametrize("read", [Path.read_text, np.loadtxt])
def test_a_missing_input_is_not_blamed_on_the_output(tmp_path, read):
    with pytest.raises(demfit.InputError, match=r"missing\.txt") as raised, demfit.staged_folder(tmp_path / "out"):
        read(tmp_path / "missing.txt")
    assert "Free some" not in str(raised.value) and "can't write" not in str(raised.value)
    assert isinstance(raised.value.__cause__, FileNotFoundError)
    assert not (tmp_path / "out").exists()


def test_a_full_disk_is_blamed_on_the_output(tmp_path):
    with (
        pytest.raises(demfit.InputError, match=r"out: can't write here .* Free some space"),
        demfit.staged_folder(tmp_path / "out") as outer,
        demfit.staged_folder(outer),
    ):
        raise OSError(errno.ENOSPC, "No space left on device")


def test_an_ascii_terminal(tmp_path, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    for arguments in (["--help"], ["circuit", "--rounds", "1", "--out", str(tmp_path / "Zürich±1.stim")]):
        with pytest.raises(SystemExit) as stop:
            run(arguments)
        assert stop.value.code == 0
    assert rb"Z\xfcrich+/-1.stim" in terminal.buffer.getvalue()


def test_text_that_is_a_number_is_not_guarded(tmp_path):
    demfit.write_csv(tmp_path / "a.csv", {"paper": ["-0.010", "+1e-3", "-1+A1", "-"]})
    assert (tmp_path / "a.csv").read_text().split()[1:] == ["-0.010", "+1e-3", "'-1+A1", "'-"]
