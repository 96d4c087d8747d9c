"""The samplers honour all of a sinter task: its errors, its model and its masks."""

import json

import numpy as np
import pymatching
import pytest
import sinter
import stim

import demfit
from demfit.lab.decoding import outside
from demfit.sweeps.samplers import SinterSampler, fresh_seed
from demfit.sweeps.spec import load_spec
from demfit.sweeps.tasks import make_tasks
from tests import truth
from tests.decoding.codes import colour_code
from tests.sweeps.in_process import collect, take_shots, write

SHOTS = 10_000
PERFECT_READOUT = stim.Circuit("""
    R 0 1 2
    X_ERROR(0.1) 0 1 2
    MPP Z0*Z1 Z1*Z2
    DETECTOR(0, 0) rec[-2]
    DETECTOR(1, 0) rec[-1]
    MPP Z0
    OBSERVABLE_INCLUDE(0) rec[-1]
""")


def three_bits(noise, detectors=""):
    return stim.Circuit(f"""
        R 0 1 2
        {noise}
        {detectors}
        M 0 1 2
        DETECTOR rec[-3] rec[-2]
        DETECTOR rec[-2] rec[-1]
        OBSERVABLE_INCLUDE(0) rec[-3]
    """)


def shots_of(name, circuit, metadata=None, **parts):
    task = sinter.Task(circuit=circuit, decoder=name, json_metadata=metadata or {}, **parts)
    return collect(demfit.sinter_decoders()[name].compiled_sampler_for_task(task), SHOTS)


def test_a_fit_knows_that_a_readout_is_perfect():
    rate = shots_of("demfit-calibrated-100000", PERFECT_READOUT).errors / SHOTS
    assert rate == pytest.approx(3 * 0.1**2 - 2 * 0.1**3, abs=0.007)  # Four standard errors, as below.


def test_a_fit_keeps_the_heralds():
    """With them, only three erasures can fail, half the time."""
    circuit = three_bits("HERALDED_ERASE(0.4) 0 1 2", "\n".join(f"DETECTOR rec[-{k}]" for k in (1, 2, 3)))
    stats = shots_of("demfit-sampler", circuit, {"decoder": "best", "calibration_shots": 100_000})
    assert stats.errors / SHOTS == pytest.approx(0.4**3 / 2, abs=0.008)


def test_only_a_task_with_another_template_is_marked(tmp_path):
    PERFECT_READOUT.to_file(tmp_path / "a.stim")
    truth.generated("repetition_code:memory", 3, 3).to_file(tmp_path / "b.stim")
    path = write(tmp_path, "max_shots = 1\n[grid]\ncircuit = ['a.stim', 'b.stim']\ncalibration_shots = [0, 100]")
    marks = [task.json_metadata.get("template_version") for task in make_tasks(load_spec(path), path)]
    assert marks == [None, 2, None, None]


def test_a_wrong_model_is_decoded_with():
    circuit = three_bits("X_ERROR(0.3) 0\nX_ERROR(0.01) 1 2")
    prior = three_bits("X_ERROR(0.01) 0\nX_ERROR(0.3) 1 2").detector_error_model()
    events, flips = circuit.compile_detector_sampler(seed=1).sample(SHOTS, separate_observables=True)
    expected = (pymatching.Matching.from_detector_error_model(prior).decode_batch(events) != flips).mean()
    rate = shots_of("demfit-sampler", circuit, detector_error_model=prior).errors / SHOTS
    assert expected > 0.25 and rate == pytest.approx(expected, abs=0.026)


def test_both_masks_discard():
    circuit = three_bits("X_ERROR(0.2) 0 1 2")
    first = np.array([1], np.uint8)
    on_detector = shots_of("demfit-calibrated-1000", circuit, postselection_mask=first)
    assert on_detector.discards / SHOTS == pytest.approx(2 * 0.2 * 0.8, abs=0.02)
    assert on_detector.errors / SHOTS == pytest.approx(0.2**2, abs=0.008)
    on_observable = shots_of("demfit-sampler", circuit, postselected_observables_mask=first)
    assert on_observable.errors == 0
    assert on_observable.discards / SHOTS == pytest.approx(3 * 0.2**2 - 2 * 0.2**3, abs=0.013)
    assert shots_of("demfit-sampler", circuit, postselection_mask=0 * first).discards == 0


def test_best_without_its_packages_is_another_task(tmp_path, monkeypatch, outside_decoders):
    colour_code(6, 0.001, 5).to_file(tmp_path / "colour.stim")
    path = write(tmp_path, "max_shots = 1\n[grid]\ncircuit = ['colour.stim', 'surface17']\ndecoder = 'best'")
    with_packages = make_tasks(load_spec(path), path)
    monkeypatch.setattr(outside, "is_installed", lambda package: package != "tesseract_decoder")
    without = make_tasks(load_spec(path), path)
    assert [a.strong_id() == b.strong_id() for a, b in zip(with_packages, without)] == [False, True]
    with pytest.raises(demfit.InputError, match="tesseract_decoder is installed on only one"):
        SinterSampler().compiled_sampler_for_task(with_packages[0])


@pytest.mark.parametrize("setting", ["decoder = 'matching'", "decoder = 'best'"])
def test_a_leak_may_do_what_no_pauli_error_does(tmp_path, setting):
    """Only the middle bit has Pauli noise, which never fires a lone detector. A leak of the first bit does.

    That flips it half the time. Only with the middle bit flipped too is the shot lost: it looks like the last bit.
    """
    three_bits("X_ERROR(0.1) 1").to_file(tmp_path / "a.stim")
    leaks = "set.leak_start_by_qubit.q0 = 0.4\nset.reject = 'none'"
    [row] = take_shots(tmp_path, f"max_shots = {SHOTS}\n[grid]\ncircuit = 'a.stim'\n{leaks}\n{setting}")
    assert row.errors / SHOTS == pytest.approx(0.4 / 2 * 0.1, abs=0.0056)


def test_a_validation_decodes_such_leaks_too(tmp_path):
    circuit = three_bits("X_ERROR(0.1) 1")
    simulation = demfit.Simulation(circuit, overrides={"leak_start_by_qubit": {"q0": 0.4}, "reject": "none"})
    demfit.validate(simulation, SHOTS, out=tmp_path)
    scores = json.loads((tmp_path / "summary.json").read_text())["gamma_sweep"]
    assert scores[0]["errors"] / SHOTS == pytest.approx(0.4 / 2 * 0.1, abs=0.0056)


def test_no_two_samplers_take_the_same_shots():
    assert fresh_seed() != fresh_seed()
    assert len({shots_of("demfit-sampler", three_bits("X_ERROR(0.4) 0 1 2")).errors for _ in range(4)}) > 1
