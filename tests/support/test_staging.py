import pytest

import demfit
from demfit.support.writing import check_apart, staged_folder


def test_a_new_result_removes_only_its_own_stale_files(tmp_path):
    (tmp_path / "stale.csv").touch()
    (tmp_path / "notes.txt").touch()
    with staged_folder(tmp_path, replaces=["stale.csv", "new.csv"]) as stage:
        (stage / "new.csv").touch()
    assert {path.name for path in tmp_path.iterdir()} == {"new.csv", "notes.txt"}


def test_two_outputs_cannot_share_a_file(tmp_path):
    with pytest.raises(demfit.InputError, match="also another output"):
        check_apart([tmp_path / "a.csv", tmp_path / "a.csv"], [])
