import numpy as np
import pytest

import demfit
from demfit.decoding import registry
from demfit.sweeps.spec import load_spec
from demfit.sweeps.tasks import make_tasks
from tests import truth

MODEL = truth.model("error(0.1) D0 L0; error(0.1) D0 D1; error(0.1) D1")


class AlwaysFlips:
    batch = 2
    method = "a flip"

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        events = bit_packed_detection_event_data
        return np.ones((len(events), 1), np.uint8)


def test_a_registered_decoder_reaches_python_sinter_sweeps_and_the_command(monkeypatch, tmp_path, cli):
    monkeypatch.setitem(registry._ENTRIES, "flips", registry.DecoderEntry("flips", "flips", lambda _: AlwaysFlips()))
    assert demfit.Decoder(MODEL, "flips").decode(np.zeros((5, 2), bool)).tolist() == [[True]] * 5
    assert demfit.sinter_decoders()["demfit-flips"].name == "flips"

    spec = tmp_path / "spec.toml"
    spec.write_text('max_shots = 1\n[grid]\nrounds = 2\ndecoder = "flips"\ngamma = [0.1, 0.2]')
    with pytest.warns(demfit.DemfitWarning, match="gamma has no effect"):
        (task,) = make_tasks(load_spec(spec), spec)
    assert task.decoder == "demfit-flips"
    assert not {"gamma", "iterate"} & task.json_metadata.keys()

    MODEL.to_file(tmp_path / "a.dem")
    (tmp_path / "a.01").write_text("00\n")
    files = ["--dem", tmp_path / "a.dem", "--dets", tmp_path / "a.01", "--out", tmp_path / "out.01"]
    cli("decode", *files, "--decoder", "flips")
    assert (tmp_path / "out.01").read_text() == "1\n"


def test_the_help_describes_every_decoder(cli):
    text = " ".join(cli("decode", "--help").split())
    for entry in registry.entries():
        assert f"{entry.name}: {entry.description}" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "bets"}, "Did you mean 'best'"),
        ({"name": "best", "gamma": 0.5}, "Drop gamma=0.5, or use 'correlated' or 'paper'"),
        ({"iterate": True}, "Drop iterate=True, or use 'paper'"),
        ({"gamma": 1.5}, "from 0 to 1"),
    ],
)
def test_a_wrong_option_is_refused_with_its_cure(arguments, message):
    with pytest.raises(demfit.InputError, match=message):
        demfit.Decoder(MODEL, **arguments)


def test_only_the_paper_decoder_has_a_default_gamma():
    gammas = {name: demfit.Decoder(MODEL, name).gamma for name in ("auto", "matching", "correlated", "paper", "best")}
    assert gammas == {"auto": None, "matching": None, "correlated": None, "paper": 0.09, "best": None}
