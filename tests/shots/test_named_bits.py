"""Files whose entries or columns say which bit they are, and observables that follow the detectors."""

import csv

import numpy as np
import pytest
import stim

import demfit
from demfit.shots import streams
from demfit.shots.layout import Layout

BITS = np.random.default_rng(0).random((64, 14)) < 0.3
DETECTORS = BITS[:, :12]
FLIPS = BITS[:, 12:]
NAMES = [f"D{index}" for index in range(12)] + ["L0", "L1"]


def written(path, text):
    path.write_text(text)
    return path


def write_table(path, header, rows, delimiter=","):
    with path.open("w", newline="") as stream:
        csv.writer(stream, delimiter=delimiter).writerows([header, *rows])
    return path


@pytest.mark.parametrize("count", ["num_measurements", "num_detectors", "num_observables"])
def test_a_dets_file_of_one_kind_is_read_whatever_the_kind(tmp_path, count):
    stim.write_shot_data_file(data=BITS, path=tmp_path / "a.dets", format="dets", **{count: 14})
    np.testing.assert_array_equal(demfit.read_shots(tmp_path / "a.dets", 14), BITS)


def test_each_kind_of_a_mixed_dets_file(tmp_path):
    path = tmp_path / "a.dets"
    stim.write_shot_data_file(data=BITS, path=path, format="dets", num_detectors=12, num_observables=2)
    np.testing.assert_array_equal(demfit.read_shots(path, 12), DETECTORS)
    np.testing.assert_array_equal(demfit.read_shots(path, 2), FLIPS)
    with pytest.warns(demfit.DemfitWarning, match="only the detectors"):
        demfit.read_shots(path, 14)

    written(path, "shot M1 D0 L1\nshot M0 D1 D0\n")
    sizes = {"num_measurements": 2, "num_detectors": 2, "num_observables": 2}
    expected = stim.read_shot_data_file(path=path, format="dets", **sizes)
    parts = [demfit.read_shots(path, 2, kind=kind) for kind in ("measurements", "detectors", "observables")]
    np.testing.assert_array_equal(np.hstack(parts), expected)
    with pytest.raises(demfit.InputError, match="kind="):
        demfit.read_shots(path, 2)


def test_a_dets_file_without_the_wanted_kind_is_not_read_in_silence(tmp_path):
    with pytest.warns(demfit.DemfitWarning, match="no detectors"):
        demfit.read_shots(written(tmp_path / "a.dets", "shot L0\n"), 3, kind="detectors")
    with pytest.raises(demfit.InputError, match="Measurements"):
        demfit.read_shots(written(tmp_path / "a.dets", "shot M0\n"), 3, kind="detectors")


@pytest.mark.parametrize(("name", "text"), [("dets", "shot D1 D1\nshot D2 D0 D2 D2\n"), ("hits", "1,1\n2,0,2,2\n")])
def test_repeated_indices_are_read_as_stim_reads_them(tmp_path, name, text):
    path = written(tmp_path / f"a.{name}", text)
    expected = stim.read_shot_data_file(path=path, format=name, num_detectors=3)
    np.testing.assert_array_equal(demfit.read_shots(path, 3), expected)


@pytest.mark.parametrize("name", ["dets", "b8", "01", "hits", "r8", "ptb64", "csv"])
def test_appended_observables_give_an_error_count(tmp_path, cli, name):
    model = written(tmp_path / "a.dem", "error(0.1) D0 L0\nerror(0.1) D1 L1\n")
    data = BITS[:, :4]
    path = tmp_path / f"a.{name}"
    if name == "csv":
        write_table(path, ["L1", "L0", "D1", "D0"], data[:, ::-1].astype(int))
    else:
        stim.write_shot_data_file(data=data, path=path, format=name, num_detectors=2, num_observables=2)
    printed = cli("decode", "--dem", model, "--dets", path, "--appended-observables", "--out", tmp_path / "out.01")
    assert f"Logical errors: {(data[:, :2] != data[:, 2:]).any(axis=1).sum()} of 64" in printed


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("note", [None, "fine", 'a, "b";\n# 1', ""])
def test_columns_are_read_by_name(tmp_path, delimiter, note):
    order = np.argsort(NAMES)[::-1]
    header = [NAMES[column] for column in order]
    rows = BITS[:, order].astype(int).tolist()
    if note is not None:
        header.insert(3, "note")
        for row in rows:
            row.insert(3, note or ("-" if delimiter == " " else ""))
    path = write_table(tmp_path / "a.csv", header, rows, delimiter)
    np.testing.assert_array_equal(demfit.read_shots(path, 12), DETECTORS)
    np.testing.assert_array_equal(demfit.read_shots(path, 2), FLIPS)
    np.testing.assert_array_equal(demfit.read_shots(path, 14), BITS)
    np.testing.assert_array_equal(demfit.read_shots(path, 2, kind="observables"), FLIPS)


@pytest.mark.parametrize(
    "text",
    [
        "det_1,Detector 0,d[2]\n1,0,0\n",
        "# D1 D0 D2\n1.0e+00 0.0e+00 0.0e+00\n",
        "Memory at d3\n\n,D1,D0,D2\n0,True,False,False\n,,,\n# end\n",
        "D1;D0;D2;\n-1,0;1,0;1,0;\n",
        "D1,D0,D2\n1 0 0\n",
        "Memory at d3\n0,1,0\n",
        "shot,x,y,L0\n7,0,1,0\n",
    ],
)
def test_headers_as_people_write_them(tmp_path, text):
    assert demfit.read_shots(written(tmp_path / "a.csv", text), 3).tolist() == [[False, True, False]]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("csv", "D0,D2,note\n0,1,0\n", "none is named D1"),
        ("csv", "D0,D1,D1,D2\n0,1,0,0\n", "repeated"),
        ("csv", "D0,D1,D2,D3\n0,1,0,0\n", "names 4"),
        ("csv", "D0,D1,D2,note\n0,1,0,a\n0,,1,a\n", "line 3.*for D1"),
        ("csv", "note,D0,D1,D2\n1,0,0,1,0\n", "expected 4 cells"),
        ("csv", 'D0,D1,D2,note\n0,1,0,"a\n0,1,0,b\n', "quotation"),
        ("01", "D1 D0 D2\n010\n", "out of order"),
    ],
)
def test_a_table_that_does_not_fit_its_header_is_refused(tmp_path, name, text, message):
    with pytest.raises(demfit.InputError, match=message):
        demfit.read_shots(written(tmp_path / f"a.{name}", text), 3)


@pytest.mark.parametrize(("header", "message"), [("D1,D2,D3", "from 1"), ("s1,s0,s2", "as they stand")])
def test_doubtful_names_get_a_warning(tmp_path, header, message):
    with pytest.warns(demfit.DemfitWarning, match=message):
        assert demfit.read_shots(written(tmp_path / "a.csv", f"{header}\n0,1,0\n"), 3).tolist() == [[0, 1, 0]]


@pytest.mark.parametrize("detectors", [1, 4, 8, 10, 17])
@pytest.mark.parametrize("observables", [1, 5, 13, 21, 45])
@pytest.mark.parametrize("appended", [False, True])
def test_b8_with_any_number_of_observables(tmp_path, detectors, observables, appended):
    stored = observables if appended else 0
    data = np.random.default_rng(0).random((2000, detectors + stored)) < 0.3
    path = tmp_path / "a.b8"
    stim.write_shot_data_file(data=data, path=path, format="b8", num_detectors=detectors, num_observables=stored)
    chunks = streams.chunks(
        demfit.ShotFile(path, appended_observables=appended), Layout(detectors, observables=observables)
    )
    np.testing.assert_array_equal(streams.read_all(chunks, detectors), data[:, :detectors])


def test_measurements_named_after_their_qubits_are_read_as_they_stand(tmp_path):
    path = written(tmp_path / "a.csv", "a0,d0,d1\n0,1,0\n")
    assert demfit.read_shots(path, 3, kind="measurements").tolist() == [[False, True, False]]
