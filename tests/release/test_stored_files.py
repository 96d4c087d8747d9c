"""What a release stored opens, whole. `record.py` wrote the files."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymatching
import pytest
import sinter
import stim

import demfit
from tests import truth
from tests.release.record import ROOT, strong_ids

V1 = Path(__file__).parents[1] / "stored/v1"
SHOTS = "sample/detection_events.b8"


@pytest.fixture
def stored(tmp_path, monkeypatch):
    shutil.copytree(V1, tmp_path / "v1")
    monkeypatch.chdir(tmp_path / "v1")
    return tmp_path / "v1"


def keys_of(value, prefix=""):
    """The paths to all keys of nested JSON objects."""
    if not isinstance(value, dict):
        return set()
    return {path for key, item in value.items() for path in (prefix + key, *keys_of(item, f"{prefix}{key}/"))}


def test_a_result_folder_decodes_as_before(cli, stored):
    cli("decode", "--dem", "fit/model.dem", "--dets", SHOTS, "--out", "again.b8")
    assert Path("again.b8").read_bytes() == Path("flips.b8").read_bytes()
    exported = pymatching.Matching(stim.DetectorErrorModel.from_file("exported.dem"), enable_correlations=True)
    predicted = exported.decode_batch(demfit.read_shots(SHOTS, 14), enable_correlations=True)
    np.testing.assert_array_equal(predicted, demfit.read_shots("flips.b8", 1))


def test_a_result_folder_keeps_its_columns_keys_and_values(cli, stored):
    cli("fit", "--circuit", "noisy.stim", "--dets", SHOTS, "--method", "formula", "--pool", "none", "--out", "again")
    for name in ("summary.json", "diagnosis.json"):
        before, now = (json.loads(Path(folder, name).read_text()) for folder in ("fit", "again"))
        assert keys_of(before) <= keys_of(now)
    for before, now in zip(*(truth.read_csv(Path(f, "signatures.csv")) for f in ("fit", "again")), strict=True):
        assert list(now)[: len(before)] == list(before)
        assert (now["detectors"], now["status"]) == (before["detectors"], before["status"])
        for column in ("p_raw", "stderr", "p", "p_template"):
            assert float(now[column]) == pytest.approx(float(before[column]), rel=1e-9)


def test_a_sample_folder_keeps_its_files_and_keys(cli, stored):
    cli(
        "sample", "--circuit", "noisy.stim", "--noise", "leakage", "--set", "reject=none", "--shots", 2000, "--out", "b"
    )
    for path in Path("sample").glob("*.b8"):
        assert path.stat().st_size == Path("b", path.name).stat().st_size
    assert stim.Circuit.from_file("b/circuit.stim") == stim.Circuit.from_file("sample/circuit.stim")
    before, now = (json.loads(Path(folder, "sample.json").read_text()) for folder in ("sample", "b"))
    assert keys_of(before) <= keys_of(now)


@pytest.mark.parametrize(
    ("name", "template", "signatures"),
    [
        ("noisy", "noisy.stim", "template"),
        ("ideal", "ideal.stim", "template"),
        ("pairs", "fit/model.dem", "pairs"),
        ("correlated", "noisy.stim", "correlated"),
    ],
)
def test_counts_open_with_or_without_their_template_and_merge_with_new_ones(stored, name, template, signatures):
    for given in (None, template):
        counts = demfit.Counts.load(f"{name}.counts", given)
        fresh = demfit.Counts(template, signatures=signatures)
        fresh.add(SHOTS)
        counts.merge(fresh)
        estimate = counts.fit(method="formula", pool="none")
        expected = truth.paper_formula(estimate.signatures, demfit.read_shots(SHOTS, 14))
        assert counts.num_shots == 4000
        np.testing.assert_allclose(estimate.p_raw, [expected[s] for s in estimate.signatures], atol=1e-12)


def test_a_noise_file_and_a_definition_give_the_same_circuit(stored):
    simulation = demfit.Simulation("definition.toml", noise="noise.toml", rounds=2)
    assert simulation.circuit == stim.Circuit.from_file("built.stim")


@pytest.mark.parametrize(("grid", "identities"), json.loads((V1 / "strong_ids.json").read_text()).items(), ids=range(8))
def test_tasks_keep_their_identities(stored, grid, identities):
    assert strong_ids(grid, stored) == identities


def test_a_sweep_resumes_without_losing_or_repeating_shots(cli, stored):
    recorded = {path: path.read_bytes() for path in Path("sweep/jobs").iterdir()}
    before = {row.strong_id: row for row in sinter.read_stats_from_csv_files("sweep/stats.csv")}
    assert "Up to 0 shots remain" in cli("sweep", "sweep.toml", "--out", "sweep", "--dry-run")
    Path("sweep.toml").write_text(Path("sweep.toml").read_text().replace("1000", "1500"))
    cli("sweep", "sweep.toml", "--out", "sweep", "--workers", 1)
    after = {row.strong_id: row for row in sinter.read_stats_from_csv_files("sweep/stats.csv")}
    assert {key: row.shots for key, row in after.items()} == dict.fromkeys(before, 1500)
    assert all(0 < after[key].errors - before[key].errors < before[key].errors for key in before)
    assert all(path.read_bytes().startswith(content) for path, content in recorded.items())


def test_the_reproductions_data_is_drawn_and_not_run_again(stored):
    command = [sys.executable, "-m", "experiments", "graphs", "--quick", "--out", stored / "study"]
    assert "1 of 1 parts are done" in subprocess.check_output(command, cwd=ROOT, text=True)
    assert (stored / "study/figures/fig_2.png").exists()
