"""Any sinter.Decoder, in Python, in `score` and in sweeps."""

import numpy as np
import pymatching
import pytest
import sinter

import demfit
from tests import truth
from tests.decoding.codes import sample

CIRCUIT = truth.generated("surface_code:rotated_memory_z", 3, 3, 0.005)
SHOTS, FLIPS = sample(CIRCUIT, 2000)
PLUGIN = """
import sinter
one = sinter.BUILT_IN_DECODERS["pymatching"]
def several():
    return {"plain": one, "nothing": sinter.BUILT_IN_DECODERS["vacuous"]}
number = 3
"""


class OnFiles(sinter.Decoder):
    def decode_via_files(self, **files):
        sinter.BUILT_IN_DECODERS["pymatching"].decode_via_files(**files)


class TooWide(sinter.Decoder):
    def compile_decoder_for_dem(self, *, dem):
        return self

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        return bit_packed_detection_event_data


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    (tmp_path / "lab_decoders.py").write_text(PLUGIN)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "decoder", [OnFiles(), "pymatching", "lab_decoders:one", "lab_decoders:several:plain", f"{__name__}:OnFiles"]
)
def test_it_gets_the_fitted_model(plugin, decoder):
    model = demfit.fit(CIRCUIT, SHOTS).to_dem()
    expected = pymatching.Matching(model).decode_batch(SHOTS)
    np.testing.assert_array_equal(demfit.Decoder(model, decoder).decode(SHOTS), expected)


@pytest.mark.parametrize(
    ("decoder", "message"),
    [
        ("lab_decoder:one", "can't be loaded.*No module"),
        ("lab_decoders:several", "plain, nothing"),
        ("lab_decoders:several:plane", "Did you mean 'plain'"),
        ("lab_decoders:one:plain", "no dictionary"),
        ("lab_decoders:number", "not a sinter.Decoder"),
        (3, "a name or a sinter.Decoder"),
        (TooWide(), r"shape \(1024, 3\)"),
    ],
)
def test_a_bad_one_is_refused(plugin, decoder, message):
    with pytest.raises(demfit.InputError, match=message):
        demfit.Decoder(CIRCUIT, decoder).decode(SHOTS)


def test_score_takes_objects_and_names():
    card = demfit.score(demfit.Experiment(CIRCUIT, SHOTS, FLIPS), decoders=[OnFiles(), "pymatching", "vacuous"])
    errors = {row["decoder"]: row["errors"] for row in card.decoders if row["half"] == "both"}
    assert errors["OnFiles"] == errors["pymatching"] < errors["vacuous"] == FLIPS.sum()


def test_a_sweep_runs_it_with_a_fitted_model(plugin, cli, tmp_path):
    names = '["lab_decoders:several:nothing", "lab_decoders:one"]'
    spec = f"max_shots = 2000\n[grid]\nrounds = 3\ncalibration_shots = 2000\ndecoder = {names}"
    (tmp_path / "spec.toml").write_text(spec)
    cli("sweep", "spec.toml", "--out", "out", "--workers", 1)
    errors = {row.json_metadata["decoder"]: row.errors for row in sinter.read_stats_from_csv_files("out/stats.csv")}
    assert errors["lab_decoders:one"] < 0.7 * errors["lab_decoders:several:nothing"]
