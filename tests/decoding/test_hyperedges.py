"""The outside decoders, and which of them `auto` and `best` choose."""

import os
import subprocess
import sys

import numpy as np
import pytest
import stim

import demfit
from demfit.circuits.template import Template
from demfit.decoding.compiled import predict
from demfit.dem import signatures as sig
from demfit.lab.decoding import outside
from demfit.lab.decoding.outside import projected
from demfit.support.arrays import pack, unpack
from demfit.sweeps.spec import load_spec
from demfit.sweeps.tasks import make_tasks
from tests import truth
from tests.decoding.codes import colour_code, errors, hamming_code, sample

COLOURED = colour_code(6, 0.02, 4)
HAMMING = hamming_code(0.005, 3)


@pytest.fixture
def no_extra(monkeypatch):
    for package in ("tesseract_decoder", "chromobius", "ldpc"):
        monkeypatch.setitem(sys.modules, package, None)


def test_the_projection_is_the_model_of_the_deciding_errors_alone():
    """stim's model with X errors in place of depolarizing ones, and without the X checks' readout errors."""
    template = Template.load(HAMMING)
    found = projected(template.table.mechanisms, template.num_detectors)
    bit_flips = type(HAMMING)(str(HAMMING).replace("DEPOLARIZE1(0.005)", f"X_ERROR({0.005 * 2 / 3})"))
    expected = Template.load(bit_flips).table.mechanisms
    expected = expected.take(np.flatnonzero(expected.detectors[:, 0] % 8 >= 4))
    assert dict(zip(found.targets(), found.p)) == pytest.approx(dict(zip(expected.targets(), expected.p)))


def test_a_model_without_separate_types_is_not_projected():
    mechanisms = Template.load(truth.generated("color_code:memory_xyz", 5, 4)).table.mechanisms
    assert sig.weights(projected(mechanisms, 100).detectors).sum() == sig.weights(mechanisms.detectors).sum()


@pytest.mark.parametrize(("name", "most"), [("tesseract", 1.3), ("tesseract-quick", 1.6), ("bplsd", 1.9)])
def test_each_comes_near_maximum_likelihood(outside_decoders, name, most):
    """The likeliest errors are not always of the likeliest outcome, and one type alone misses what Y errors say.

    The ratios have a standard error of about 0.07.
    """
    circuit = colour_code(3, 0.02, 3)
    shots, flips = sample(circuit, 10_000)
    exact = errors(demfit.Decoder(circuit, "best").decode(shots), flips)
    assert exact < flips.sum() / 4
    assert errors(demfit.Decoder(circuit, name).decode(shots), flips) < most * exact


def test_a_colour_code_gets_chromobius_and_best_does_better(outside_decoders):
    import chromobius

    shots, flips = sample(COLOURED, 3000)
    peer = chromobius.compile_decoder_for_dem(COLOURED.detector_error_model())
    theirs = unpack(peer.predict_obs_flips_from_dets_bit_packed(pack(shots)), 1)
    fitted = demfit.fit(COLOURED, sample(COLOURED, 100_000, seed=1)[0]).to_dem()
    fast = demfit.Decoder(fitted)
    assert fast.name == "chromobius"
    assert np.mean(fast.decode(shots) != theirs) < 0.02
    best = demfit.Decoder(fitted, "best")
    assert best.method == "Tesseract"
    assert demfit.paired_score(best.decode(shots), theirs, flips).fidelity_gain.low > 0


def test_any_other_code_gets_a_short_search_and_the_command_says_so(outside_decoders, cli, tmp_path):
    shots, flips = sample(HAMMING, 2000)
    HAMMING.to_file(tmp_path / "circuit.stim")
    pack(shots).tofile(tmp_path / "events.b8")
    files = ["--circuit", tmp_path / "circuit.stim", "--dets", tmp_path / "events.b8", "--out", tmp_path / "flips.01"]
    printed = cli("decode", *files)
    assert "with tesseract-quick" in printed and "Tesseract on the stabilizer type" in printed
    assert errors(demfit.read_shots(tmp_path / "flips.01", 7), flips) < flips.any(axis=1).sum() / 3
    assert "fourth coordinate" in cli("decode", *files, "--decoder", "chromobius", code=2)


def test_a_search_that_gives_up_is_not_taken_for_no_flips(outside_decoders):
    template = Template.load(HAMMING)
    shots, flips = sample(HAMMING, 1000)
    hopeless = outside.Tesseract(template, outside.SearchEffort(5, 1, 1))
    assert errors(unpack(predict(hopeless, pack(shots)), 7), flips) < flips.any(axis=1).sum() / 3


def test_a_sweep_records_the_choice(outside_decoders, tmp_path):
    HAMMING.to_file(tmp_path / "hamming.stim")
    COLOURED.to_file(tmp_path / "colour.stim")
    spec = tmp_path / "spec.toml"
    spec.write_text('max_shots = 1\n[grid]\ncircuit = ["hamming.stim", "colour.stim", "surface17"]')
    chosen = [task.json_metadata["decoder"] for task in make_tasks(load_spec(spec), spec)]
    assert chosen == ["tesseract-quick", "chromobius", "correlated"]


@pytest.mark.parametrize("name", ["auto", "best", "tesseract", "chromobius", "bplsd"])
def test_without_the_extra_the_message_gives_the_command(no_extra, name):
    with pytest.raises(demfit.InputError, match=r"pip install 'demfit\[decoders\]'"):
        demfit.Decoder(truth.generated("color_code:memory_xyz", 7, 4), name)


def test_without_the_extra_what_splits_is_still_decoded(no_extra):
    shots, flips = sample(HAMMING, 1000)
    for name in ("auto", "best"):
        with pytest.warns(demfit.DemfitWarning, match="Tesseract may make far fewer errors"):
            decoder = demfit.Decoder(HAMMING, name)
        assert errors(decoder.decode(shots), flips) < flips.any(axis=1).sum()


def test_auto_decodes_what_chromobius_cannot(outside_decoders):
    places = "detector(0,0,0,0) D0\ndetector(1,0,0,2) D1\ndetector(4,0,0,0) D2\ndetector(5,0,0,2) D3\n"
    rare = demfit.Decoder(stim.DetectorErrorModel(f"{places}error(0.001) D0 D1 L0\nerror(0.00001) D0 D1 D2 D3 L0"))
    assert rare.decode([[0, 0, 0, 0], [1, 1, 1, 1], [1, 1, 0, 0]]).tolist() == [[False], [True], [True]]
    wide = colour_code(3, 0.01, 2).detector_error_model() + stim.DetectorErrorModel("logical_observable L64")
    assert not demfit.Decoder(wide).decode(wide.compile_sampler(seed=0).sample(200)[0])[:, 64].any()
    with pytest.raises(demfit.InputError, match="takes 64 observables"):
        demfit.Decoder(wide, "chromobius")


def test_a_tesseract_that_would_kill_python_is_left_out(tmp_path):
    (tmp_path / "tesseract_decoder.py").write_text("import os, signal\nos.kill(os.getpid(), signal.SIGILL)\n")
    script = (
        "import demfit, stim\n"
        "model = stim.DetectorErrorModel('error(0.1) D0 D1 D2 L0')\n"
        "try: demfit.Decoder(model, 'tesseract')\n"
        "except demfit.InputError as error: print(error)\n"
        "print(demfit.lab.decoding.outside.is_installed('tesseract_decoder'))\n"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True)
    assert "does not run on this processor" in done.stdout and done.stdout.endswith("False\n")
