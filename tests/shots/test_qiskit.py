import base64
import io
import json
import subprocess
import sys
import zlib

import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit_ibm_runtime import RuntimeEncoder

import demfit


def register(bits):
    """By way of Qiskit's own bit strings, whose last character is bit 0."""
    return BitArray.from_samples(["".join(map(str, shot[::-1])) for shot in bits.astype(int)], bits.shape[1])


def result_of(*pubs):
    return PrimitiveResult(
        [SamplerPubResult(DataBin(**{name: register(b) for name, b in pub.items()})) for pub in pubs]
    )


def saved(result, path, **options):
    path.write_text(json.dumps(result, cls=RuntimeEncoder, **options))
    return path


def copying_circuit(width):
    """Its detectors are its measurements."""
    return stim.Circuit("M 0\nDETECTOR rec[-1]\n" * width)


def read(results, width, **options):
    return demfit.read_shots(demfit.Measurements(copying_circuit(width), results, **options), width)


def random_bits(shots, width, seed=0):
    return np.random.default_rng(seed).random((shots, width)) < 0.5


@given(st.lists(st.integers(1, 20), min_size=1, max_size=12), st.integers(1, 30))
def test_every_form_of_a_result_gives_the_bits(tmp_path_factory, widths, shots):
    bits = random_bits(shots, sum(widths))
    parts = np.split(bits, np.cumsum(widths)[:-1], axis=1)
    result = result_of({f"round_{number}": part for number, part in enumerate(parts)})
    path = saved(result, tmp_path_factory.mktemp("qiskit") / "job.json", sort_keys=True)
    for form in (result, result[0], result[0].data, register(bits), path, json.loads(path.read_text())):
        assert np.array_equal(read(form, sum(widths)), bits)
    assert np.array_equal(read([result, path], sum(widths)), np.vstack([bits, bits]))


def test_registers_and_pubs_are_chosen(cli, tmp_path):
    a, b, other = random_bits(50, 3, 1), random_bits(50, 9, 2), random_bits(50, 9, 3)
    result = result_of({"a": other}, {"a": a, "herald": a[:, :1], "b": b})
    assert np.array_equal(read(result, 12, registers=["b", "a"], pub=1), np.hstack([b, a]))
    assert np.array_equal(read(result, 9, registers="a", pub=0), other)

    circuit = stim.Circuit("X_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]" + "\nM 1" * 11)
    circuit.to_file(tmp_path / "c.stim")
    given = ["--circuit", tmp_path / "c.stim", "--measurements", saved(result, tmp_path / "job.json")]
    for names in (["b", "a"], ["b,a"]):
        cli("decode", *given, "--registers", *names, "--pub", 1, "--out", tmp_path / "flips.01")
        assert np.array_equal(demfit.read_shots(tmp_path / "flips.01", 1), b[:, :1])
    assert "--pub 0" in cli("fit", *given, "--out", tmp_path / "fit", code=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"expected 3 measurements a shot, but found 5 bits. Its registers are a \(3\), b \(2\)"),
        ({"registers": ["c"]}, "no register 'c'"),
        ({"registers": ["b", "b"]}, "named twice"),
        ({"pub": 1}, "numbered 0 to 0"),
        ({"pub": -1}, "numbered 0 to 0"),
    ],
)
def test_a_wrong_choice_is_refused(options, message):
    with pytest.raises(demfit.InputError, match=message):
        read(result_of({"a": random_bits(4, 3), "b": random_bits(4, 2)}), 3, **options)


def test_results_and_other_shots_are_not_taken_for_each_other():
    bits = random_bits(4, 3)
    with pytest.raises(demfit.InputError, match="raw measurements, and not detectors"):
        demfit.fit(stim.DetectorErrorModel("error(0.1) D0 D1 D2"), result_of({"a": bits}))
    with pytest.raises(demfit.InputError, match="not a Qiskit result"):
        read(bits, 3, registers=["a"])
    with pytest.raises(demfit.InputError, match="no classical bits"):
        read(PrimitiveResult([SamplerPubResult(DataBin(evs=np.zeros(2)))]), 3)


def test_registers_in_a_wrong_order_get_a_hint(cli, tmp_path):
    circuit = demfit.Simulation(rounds=3).circuit
    circuit.to_file(tmp_path / "c.stim")
    bits = circuit.compile_sampler(seed=0).sample(1000)
    path = saved(result_of({"final": bits[:, -9:], "cycles": bits[:, :-9]}), tmp_path / "job.json")
    fit = ["fit", "--circuit", tmp_path / "c.stim", "--measurements", path, "--no-report", "--out", tmp_path / "fit"]
    assert "See --registers" in cli(*fit)
    assert "See --registers" not in cli(*fit, "--registers", "cycles", "final")


def test_parameter_sets_are_read_in_order_with_a_warning():
    bits = random_bits(12, 10)
    with pytest.warns(demfit.DemfitWarning, match="3 sets of parameters"):
        assert np.array_equal(read(BitArray(register(bits).array.reshape(3, 4, 2), 10), 10), bits)


@pytest.mark.filterwarnings("ignore:.*bit strings are read as")
def test_damaged_files_are_refused_and_pickles_never_loaded(tmp_path):
    path = saved(register(random_bits(40, 3)), tmp_path / "job.json")
    text = path.read_text()
    encoded = json.loads(text)["__value__"]["array"]["__value__"]

    def with_array(array):
        stream = io.BytesIO()
        np.save(stream, array, allow_pickle=True)
        return text.replace(encoded, base64.b64encode(zlib.compress(stream.getvalue())).decode())

    for damaged, message in (
        (text[:-20], "not a whole JSON"),
        (text.replace(encoded, encoded[:-16]), "not a whole Sampler result"),
        ('{"shots": 12}', "not a Sampler result"),
        (text.replace('"num_bits": 3', '"num_bits": Infinity'), "not a whole Sampler result"),
        ("[1, 2]", "not a whole Sampler result"),
        (with_array(np.array([{}], object)), "pickled objects"),
        (with_array(np.zeros((40, 2), np.uint8)), r"should be bytes of shape \(40, 1\)"),
        (with_array(np.zeros((0, 1), np.uint8)), "no shots"),
    ):
        path.write_text(damaged)
        with pytest.raises(demfit.InputError, match=message):
            read(path, 3)


def test_reading_a_file_needs_no_qiskit(tmp_path):
    bits = random_bits(20, 11)
    path = saved(result_of({"a": bits}), tmp_path / "job.json")
    script = f"import sys, demfit; sys.modules['qiskit'] = None; print(demfit.read_shots({str(path)!r}, 11).tolist())"
    printed = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    assert printed.strip() == str(bits.tolist())


def test_a_real_job_gives_its_detection_events(hardware):
    folder = hardware / "ibm_miami/d3_r10"
    raw = demfit.Measurements(folder / "circuit_ideal.stim", folder / "qiskit_result.json")
    for name, kind, width in (("detection_events", "detectors", 80), ("obs_flips_actual", "observables", 1)):
        assert np.array_equal(demfit.read_shots(raw, width, kind=kind), demfit.read_shots(folder / f"{name}.b8", width))
