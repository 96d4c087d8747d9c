import numpy as np
import pytest

import demfit
from tests import truth

MODEL = "error(0.2) D0 L0\nerror(0.1) D0\n"
P_WRONG = [0.02 / 0.74, 0.08 / 0.26]  # Without an event, both errors or none; with one, either.


@pytest.fixture
def files(tmp_path):
    (tmp_path / "model.dem").write_text(MODEL)
    (tmp_path / "events.01").write_text("0\n1\n")
    return ["--dem", tmp_path / "model.dem", "--dets", tmp_path / "events.01", "--out", tmp_path / "flips.01"]


@pytest.mark.parametrize(("name", "load"), [("p.txt", np.loadtxt), ("p.npy", np.load)])
def test_the_command_writes_them(cli, files, tmp_path, name, load):
    cli("decode", *files, "--decoder", "best", "--probabilities", tmp_path / name)
    assert load(tmp_path / name) == pytest.approx(P_WRONG, rel=1e-5)
    assert (tmp_path / "flips.01").read_text() == "0\n1\n"


@pytest.mark.parametrize(
    ("decoder", "name", "message"),
    [
        ("correlated", "p.txt", "gives no probabilities"),
        ("best", "flips.01", "another output"),
        ("best", "model.dem/p.txt", "this is a file"),
    ],
)
def test_a_refusal_writes_neither_output(cli, files, tmp_path, decoder, name, message):
    assert message in cli("decode", *files, "--decoder", decoder, "--probabilities", tmp_path / name, code=2)
    assert {path.name for path in tmp_path.iterdir()} == {"model.dem", "events.01"}


def test_a_mask_and_errors_above_one_half():
    decoder = demfit.Decoder(truth.model("error(0.8) D0 L0; error(0.1) D0"), "best")
    predictions = decoder.decode_with_probabilities([[0], [1], [0]], keep=np.array([False, True, True]))
    assert predictions.flips.tolist() == [[True], [False]]
    assert predictions.p_wrong == pytest.approx(P_WRONG, rel=1e-5)


def test_a_model_beyond_the_trellis_is_refused_before_any_shot_is_read():
    decoder = demfit.Decoder(truth.generated("repetition_code:memory", 21, 21), "best")
    assert not decoder.gives_probabilities
    with pytest.raises(demfit.InputError, match="too large for the trellis"):
        decoder.decode_with_probabilities("no such file.b8")
