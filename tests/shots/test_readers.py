import bz2
import gzip
import lzma

import numpy as np
import pytest
import stim
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import demfit
from demfit.shots import streams, writers
from demfit.shots.files import FORMATS
from demfit.shots.layout import Layout
from tests import truth

STIM_FORMATS = ["01", "b8", "r8", "ptb64", "hits", "dets"]
BITS = np.random.default_rng(0).random((128, 11)) < 0.3
shared_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def write_shots(path, bits):
    """In uneven chunks."""
    writers.write_shots(
        path, np.array_split(np.packbits(bits, axis=1, bitorder="little"), 3), bits.shape[1], path.suffix[1:]
    )


def read(source, bits=11, **options):
    return streams.read_all(streams.chunks(source, Layout(bits, observables=1), **options), bits)


def stim_writes(path, data, observables=0):
    size = data.shape[1] - observables
    stim.write_shot_data_file(
        data=data, path=path, format=path.suffix[1:], num_detectors=size, num_observables=observables
    )
    return path


@pytest.mark.parametrize("name", STIM_FORMATS)
@shared_folder
@given(st.integers(1, 600), st.integers(1, 3), st.sampled_from([0, 0.002, 0.3, 1]), st.booleans())
def test_formats_agree_with_stim(tmp_path, name, bits, groups, density, appended):
    data = np.random.default_rng(bits).random((64 * groups, bits + appended)) < density
    path = stim_writes(tmp_path / f"stim.{name}", data, appended)
    np.testing.assert_array_equal(read(demfit.ShotFile(path, appended_observables=appended), bits), data[:, :bits])
    if not appended:
        write_shots(tmp_path / f"ours.{name}", data)
        assert (tmp_path / f"ours.{name}").read_bytes() == path.read_bytes()


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_files(tmp_path, name, suffix, module):
    write_shots(tmp_path / f"a.{name}", BITS)
    path = tmp_path / f"a.{name}.{suffix}"
    path.write_bytes(module.compress((tmp_path / f"a.{name}").read_bytes()))
    np.testing.assert_array_equal(read(path), BITS)
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(demfit.InputError, match=path.name):
        read(path)


@pytest.mark.parametrize("name", FORMATS)
def test_files_longer_than_a_chunk(tmp_path, name):
    data = np.random.default_rng(1).random((140_032, 30)) < 0.05
    write_shots(tmp_path / f"a.{name}", data)
    np.testing.assert_array_equal(read(tmp_path / f"a.{name}", 30), data)


@pytest.mark.parametrize("name", FORMATS)
@shared_folder
@given(st.binary(max_size=200) | st.text("01,\n shotDL-", max_size=60).map(str.encode))
def test_any_bytes_give_shots_or_a_clear_error(tmp_path, name, content):
    path = tmp_path / f"junk.{name}"
    path.write_bytes(content)
    try:
        assert read(path).shape[1] == 11
    except demfit.InputError as error:
        assert path.name in str(error)


SAVED_AS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16be": lambda text: text.encode("utf-16-be"),
    "blank": lambda text: ("\n" + text.replace("\n", "\n\n", 3) + " \n").encode(),
    "header": lambda text: (",".join(f"D{i}" for i in range(11)) + "\n" + text).encode(),
    "unended": lambda text: text.rstrip().encode(),
    "semicolons": lambda text: text.replace(",", "; ").encode(),
}


@pytest.mark.parametrize("name", ["01", "csv"])
@pytest.mark.parametrize("change", SAVED_AS)
def test_text_as_people_save_it(tmp_path, name, change):
    path = tmp_path / f"a.{name}"
    write_shots(path, BITS)
    path.write_bytes(SAVED_AS[change](path.read_text()))
    np.testing.assert_array_equal(read(path), BITS)


def test_csv_from_pandas(tmp_path):
    lines = ["," + ",".join(map(str, range(11)))] + [f"{i}," + ",".join(map(str, row)) for i, row in enumerate(BITS)]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    np.testing.assert_array_equal(read(tmp_path / "a.csv"), BITS)


ARRAYS = [BITS, BITS.T, np.asfortranarray(BITS), BITS.astype(float), 1 - 2 * BITS.astype(np.int8), (1.0 - 2 * BITS).T]


@pytest.mark.parametrize("array", ARRAYS)
def test_arrays_with_one_reading(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.savez(tmp_path / "a.npz", other=np.zeros(3), mine=array)
    for source in (array, array.tolist(), tmp_path / "a.npy", tmp_path / "a.npz"):
        np.testing.assert_array_equal(read(source), BITS)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((5, 11)), "every value is 1"),
        (BITS * 0.5, "0.5"),
        (BITS - 1 * BITS[::-1], "both 0 and -1"),
        (BITS[:, :9], "expected 11 detectors"),
        (np.packbits(BITS, axis=1), "bit_packed=True"),
        (np.zeros((4, 12), bool), "appended_observables"),
    ],
)
def test_arrays_without_one_reading(array, message):
    with pytest.raises(demfit.InputError, match=message):
        read(array)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[object()] * 11]), allow_pickle=True)
    with pytest.raises(demfit.InputError, match="never loaded"):
        read(tmp_path / "a.npy")


@pytest.mark.parametrize(("bits", "shots"), [(11, 100), (16, 101), (40, 5000)])
def test_an_appended_observable_is_betrayed(tmp_path, bits, shots):
    path = stim_writes(tmp_path / "a.b8", np.random.default_rng(0).random((shots, bits + 1)) < 0.2, 1)
    with pytest.raises(demfit.InputError, match="appended_observables=True"):
        read(path, bits)


@pytest.mark.parametrize(("size", "message"), [(255, "multiple of 2 bytes.*found 255"), (0, "2 bytes.*found 0")])
def test_a_cut_file_gets_both_sizes(tmp_path, size, message):
    path = stim_writes(tmp_path / "a.b8", BITS)
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(demfit.InputError, match=message):
        read(path)


def test_chunks_and_masks_give_the_same_fit(surface17):
    shots = surface17.sample(9000).detectors
    keep = np.arange(9000) % 3 > 0
    whole = demfit.fit(surface17.circuit, shots[keep])
    pieces = demfit.fit(surface17.circuit, iter(np.split(shots, [1, 1, 125, 5000])), keep=keep)
    np.testing.assert_array_equal([whole.p_raw, whole.stderr], [pieces.p_raw, pieces.stderr])
    with pytest.raises(demfit.InputError, match="expected 9000 shots, but found 8999"):
        demfit.fit(surface17.circuit, shots, keep=keep[1:])


def test_raw_measurements_with_sweep_bits():
    circuit = stim.Circuit("CX sweep[0] 0 \n X_ERROR(0.1) 0 \n M 0 \n DETECTOR rec[-1]")
    flips, sweep = BITS[:, :1], BITS[:, 1:2]
    np.testing.assert_array_equal(read(demfit.Measurements(circuit, flips ^ sweep, sweep=sweep), 1), flips)
    with pytest.raises(demfit.InputError, match="sweep="):
        read(demfit.Measurements(circuit, flips), 1)


@pytest.mark.parametrize("change", ["crlf", "bom", "utf16", "blank", "unended"])
def test_circuit_files_as_people_save_them(tmp_path, change):
    circuit = truth.generated("repetition_code:memory", 3, 3)
    (tmp_path / "a.stim").write_bytes(SAVED_AS[change](str(circuit)))
    assert demfit.Simulation(tmp_path / "a.stim").circuit == circuit


@pytest.mark.parametrize("row", [0, 5])
@pytest.mark.parametrize(("name", "cell"), [("csv", "n/a"), ("csv", "#VALUE!"), ("csv", "about 0"), ("01", "x")])
def test_a_damaged_row_is_not_taken_for_a_header_or_comment(tmp_path, name, cell, row):
    write_shots(path := tmp_path / f"a.{name}", BITS)
    lines = path.read_text().splitlines()
    lines[row] = cell + lines[row][1:]
    path.write_text("\n".join(lines))
    with pytest.raises(demfit.InputError, match=f"line {row + 1} "):
        read(path)


def test_stray_blank_lines_after_hits_get_a_warning(tmp_path):
    (tmp_path / "a.hits").write_text("1,2\n" * 50 + "\n\n")
    with pytest.warns(demfit.DemfitWarning, match="2 blank lines"):
        assert len(read(tmp_path / "a.hits")) == 52


def test_raw_results_give_the_observables_that_are_asked_for():
    circuit = stim.Circuit("M 0 1\nDETECTOR rec[-2]\nOBSERVABLE_INCLUDE(0) rec[-1]")
    raw = demfit.Measurements(circuit, np.array([[True, False], [False, True], [False, True]]))
    assert demfit.read_shots(raw, 1, kind="detectors").ravel().tolist() == [True, False, False]
    assert demfit.read_shots(raw, 1, kind="observables").ravel().tolist() == [False, True, True]
