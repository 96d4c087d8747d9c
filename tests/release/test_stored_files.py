"""What a release stored opens, whole. `record.py` wrote the files."""

import itertools
import json
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pymatching
import pytest
import sinter
import stim

import demfit
from benchmarks import snapshot
from tests import truth
from tests.release.record import DEVICE_SHOTS, DEVICES, FOLDERS, ROOT, SWEEPS, event_rates, strong_ids

STORED = Path(__file__).parents[1] / "stored"
RELEASES = sorted(path.parent.name for path in STORED.glob("*/interface.json"))
SHOTS = "sample/detection_events.b8"
FORMULA = ["fit", "--circuit", "noisy.stim", "--dets", SHOTS, "--method", "formula", "--pool", "none"]
TRAINED = ["best-exact", "best-beliefs_then_trellis", "best-beliefs_then_matching", "correlated-two_matchings"]
# The first release had no calibration, training or scores.
after_the_first = pytest.mark.parametrize("release", [release for release in RELEASES if release != "v1"])
# The first two had no paired or recovery sweeps, and no `experiment.toml`.
from_the_third = pytest.mark.parametrize("release", [name for name in RELEASES if name not in ("v1", "e7f5d78")])
# For slow tests of files that have had one form since then.
only_the_first = pytest.mark.parametrize("release", ["v1"])


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    shutil.copytree(STORED / release, tmp_path / release)
    monkeypatch.chdir(tmp_path / release)
    return tmp_path / release


def read_json(*parts):
    return json.loads(Path(*parts).read_text())


def recorded_grids():
    """Each grid with its identities, and one of the releases that recorded these."""
    grids = {}
    for release in RELEASES:
        for number, (grid, identities) in enumerate(read_json(STORED, release, "strong_ids.json").items()):
            grids[grid, *identities] = pytest.param(release, grid, identities, id=f"{release}-{number}")
    return list(grids.values())


def dropped_keys(before, now, path=""):
    """The paths to the keys of a JSON value that `now` lacks. Findings may come and go, so they are paired by kind."""
    if isinstance(before, dict):
        now = now if isinstance(now, dict) else {}
        gone = {f"{path}/{key}" for key in before.keys() - now.keys()}
        return gone.union(*(dropped_keys(before[key], now[key], f"{path}/{key}") for key in before.keys() & now.keys()))
    if not isinstance(before, list):
        return set()
    if not isinstance(now, list):
        return {f"{path}/*"}
    if path == "/findings":
        pairs = [(old, new) for old in before for new in now if old["kind"] == new["kind"]]
    else:
        pairs = [(old, new) for old in before if isinstance(old, dict) for new in now or [None]]
    return set().union(*(dropped_keys(old, new, f"{path}/*") for old, new in pairs))


def test_the_check_sees_a_dropped_key_at_any_depth():
    before = {"a": {"b": 1}, "rows": [{"c": 2}], "findings": [{"kind": "drift", "details": {"d": 3}}]}
    assert dropped_keys(before, before | {"new": 1, "findings": [{"kind": "bursts"}]}) == set()
    now = {"a": None, "rows": [{"c": 2}, {}], "findings": [{"kind": "drift", "details": {}}]}
    assert dropped_keys(before, now) == {"/a/b", "/rows/*/c", "/findings/*/details/d"}
    assert dropped_keys(before, {"rows": [], "findings": None}) == {"/a", "/rows/*/c", "/findings/*"}


def test_a_result_folder_decodes_as_before(cli, stored):
    cli("decode", "--dem", "fit/model.dem", "--dets", SHOTS, "--out", "again.b8")
    assert Path("again.b8").read_bytes() == Path("flips.b8").read_bytes()
    exported = pymatching.Matching(stim.DetectorErrorModel.from_file("exported.dem"), enable_correlations=True)
    predicted = exported.decode_batch(demfit.read_shots(SHOTS, 14), enable_correlations=True)
    np.testing.assert_array_equal(predicted, demfit.read_shots("flips.b8", 1))


@only_the_first
def test_a_result_folder_keeps_the_keys_of_every_release(cli, stored):
    cli(*FORMULA, "--out", "again")
    for release, name in itertools.product(RELEASES, ("summary.json", "diagnosis.json")):
        assert dropped_keys(read_json(STORED, release, "fit", name), read_json("again", name)) == set(), release
    assert read_json("again/summary.json")["findings"]  # Or their keys would go unchecked.


def test_a_result_folder_keeps_its_columns_and_values(cli, stored):
    cli(*FORMULA, "--no-report", "--out", "again")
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
    assert dropped_keys(read_json("sample/sample.json"), read_json("b/sample.json")) == set()


@pytest.mark.parametrize(
    ("name", "template", "signatures"),
    [
        ("noisy", "noisy.stim", "template"),
        ("ideal", "ideal.stim", "template"),
        ("hexagonal", "hexagonal.stim", "template"),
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


@pytest.mark.parametrize(("release", "grid", "identities"), recorded_grids())
def test_tasks_keep_their_identities(request, stored, grid, identities):
    if "colour.stim" in grid or "tesseract" in grid:
        request.getfixturevalue("outside_decoders")  # The choice of "auto" also depends on what is installed.
    if "'chromobius']" in grid:  # It decodes neither circuit. Those two tasks never took a shot, and are refused.
        with pytest.raises(demfit.InputError, match="Chromobius can't decode it"):
            strong_ids(grid, stored)
        assert strong_ids(grid.replace(", 'chromobius'", ""), stored) == identities[:2] + identities[3:5]
        return
    if "drift" in grid:  # Those shots were not averaged over the drift. Nothing but the mark for that sets them apart.
        assert strong_ids(grid, stored) != identities
        request.getfixturevalue("monkeypatch").setattr("demfit.sweeps.identity.drift_metadata", lambda _: {})
    assert strong_ids(grid, stored) == identities


def test_a_sweeps_shots_still_count(cli, stored):
    assert "Up to 0 shots remain" in cli("sweep", "sweep.toml", "--out", "sweep", "--dry-run")
    Path("sweep.toml").write_text(Path("sweep.toml").read_text().replace("1000", "1200"))
    assert "Up to 400 shots remain" in cli("sweep", "sweep.toml", "--out", "sweep", "--dry-run")


@only_the_first
def test_a_sweep_resumes_without_losing_or_repeating_shots(cli, stored):
    recorded = {path: path.read_bytes() for path in Path("sweep/jobs").iterdir()}
    before = {row.strong_id: row for row in sinter.read_stats_from_csv_files("sweep/stats.csv")}
    Path("sweep.toml").write_text(Path("sweep.toml").read_text().replace("1000", "1500"))
    cli("sweep", "sweep.toml", "--out", "sweep", "--workers", 1)
    after = {row.strong_id: row for row in sinter.read_stats_from_csv_files("sweep/stats.csv")}
    assert {key: row.shots for key, row in after.items()} == dict.fromkeys(before, 1500)
    assert all(0 < after[key].errors - before[key].errors < before[key].errors for key in before)
    assert all(path.read_bytes().startswith(content) for path, content in recorded.items())


@from_the_third
@pytest.mark.parametrize("name", SWEEPS)
def test_every_kind_of_sweep_keeps_its_shots_and_its_tables(cli, stored, name, monkeypatch):
    if "drift" in Path(f"{name}.toml").read_text():  # Unmarked, they show that the format is still read.
        monkeypatch.setattr("demfit.sweeps.identity.drift_metadata", lambda _: {})
    before = {path: truth.read_csv(path) for path in Path(name).glob("*.csv")}
    recorded = {path: path.read_bytes() for path in Path(name).glob("jobs/*.csv")}
    cli("sweep", f"{name}.toml", "--out", name)
    assert {path: path.read_bytes() for path in Path(name).glob("jobs/*.csv")} == recorded
    for path, rows in before.items():
        for old, new in zip(rows, truth.read_csv(path), strict=True):
            for column, value in old.items():
                assert new[column] == value or float(new[column]) == pytest.approx(float(value), rel=1e-4), column


@from_the_third
def test_rows_that_were_collected_under_drift_are_kept_set_apart_and_named(cli, stored):
    before = {row.strong_id: row for row in sinter.read_stats_from_csv_files("recovery/stats.csv")}
    Path("recovery.toml").write_text(Path("recovery.toml").read_text().replace(", 'regularized', 'calibration'", ""))
    said = cli("sweep", "recovery.toml", "--out", "recovery", "--workers", 1)
    assert "set apart" in said and "whole drift" in said and any(key[:12] in said for key in before)
    after = {row.strong_id: row for row in sinter.read_stats_from_csv_files("recovery/stats.csv")}
    assert {key: after[key] for key in before} == before and len(after) == len(before) + 2
    assert [row["repeats"] for row in truth.read_csv(Path("recovery/recovery.csv"))] == ["2", "1"]


@from_the_third
def test_an_experiments_settings_are_read(stored):
    [row] = demfit.score("described", decoders=["matching"]).experiments[:1]
    assert (row["rounds"], row["shots"]) == (7, 750)


@from_the_third
def test_the_same_shots_give_the_same_results(stored):
    changed, compared = snapshot.changes(Path("snapshot.npz"), ["fitting", "diagnosing"])
    assert changed == [] and compared > 200


@only_the_first
def test_the_reproductions_data_is_drawn_and_not_run_again(stored):
    command = [sys.executable, "-m", "experiments", "graphs", "--quick", "--out", stored / "study"]
    assert "1 of 1 parts are done" in subprocess.check_output(command, cwd=ROOT, text=True)
    assert (stored / "study/figures/fig_2.png").exists()


def run_again(cli, name):
    """Repeats the command of a stored folder into `again`, which must have all of its files, columns and keys."""
    cli(*FOLDERS[name].split(), "--no-report", "--out", "again")
    assert {path.name for path in Path(name).iterdir()} <= {path.name for path in Path("again").iterdir()}
    assert dropped_keys(read_json(name, "summary.json"), read_json("again/summary.json")) == set()
    for path in Path(name).glob("*.csv"):
        before, now = (list(truth.read_csv(table)[0]) for table in (path, Path("again", path.name)))
        assert now[: len(before)] == before, path


@pytest.mark.parametrize("release", ["4848ad1"])  # Its folders have every key of the release before it.
@pytest.mark.parametrize("name", ["fit_default", "validate", "validate_bias", "validate_calibrate", "calibration"])
def test_a_commands_folder_keeps_its_files_columns_and_keys(cli, stored, name, monkeypatch):
    monkeypatch.setattr("demfit.lab.calibration.forecast._MOST_SHOTS", 16_000)  # The forecast takes most of the time.
    run_again(cli, name)


@after_the_first
def test_scores_keep_their_files_columns_and_keys_and_stored_predictions_their_figures(cli, stored):
    run_again(cli, "scores")
    for table, figure in (("decoders", "error_rate"), ("series", "error_per_round"), ("lambdas", "lambda")):
        columns = [figure, f"{figure}_low", f"{figure}_high"]
        if table == "lambdas":  # Its interval is that of a sweep now, which `tests/lab/scoring` holds it to.
            columns = [figure]
        before, now = (
            [float(row[column]) for row in truth.read_csv(path) if row["decoder"] == "other" for column in columns]
            for path in (Path("scores", f"{table}.csv"), Path("again", f"{table}.csv"))
        )
        assert before and now == pytest.approx(before, rel=1e-6), table


@after_the_first
@pytest.mark.parametrize("noise", DEVICES)
def test_a_device_is_read_whole_and_simulated_as_before(stored, noise):
    circuit, settings = DEVICES[noise]
    simulation = demfit.Simulation(circuit, noise=noise, **settings)
    written = tomllib.loads(Path(noise).read_text())
    for key in written.keys() - {"format_version", "extends"}:
        assert simulation.settings["noise_parameters"][key] == written[key], key
    before = read_json("devices.json")[noise]
    assert simulation.circuit.approx_equals(stim.Circuit(before["circuit"]), atol=1e-7)  # The text has six digits.
    # Leaks are not in the circuit. stim's shots differ between processors, so they must agree to five standard errors.
    shots, rates = 200_000, np.array(before["event_rates"])
    stderr = np.sqrt(rates * (1 - rates) * (1 / shots + 1 / DEVICE_SHOTS))
    np.testing.assert_array_less(abs(event_rates(noise, shots) - rates), 5 * stderr)


@after_the_first
@pytest.mark.parametrize("stem", TRAINED)
def test_a_trained_decoder_is_read_whole_and_predicts_as_before(stored, stem):
    trained = demfit.Trained.load(f"trained/{stem}.npz")
    assert (trained.name, trained.helped) == (stem.split("-")[0], True)
    trained.save("again.npz")
    with np.load(f"trained/{stem}.npz") as before, np.load("again.npz") as now:
        for array in before.keys() - {"format_version"}:
            np.testing.assert_array_equal(now[array], before[array], array)
    with np.load("predictions.npz") as before:
        for basis in "xz" if trained.name == "correlated" else "z":
            decoder, events = trained.decoder(f"memory_{basis}.stim"), before[f"events_{basis}"]
            assert np.sum(decoder.decode(events) != before[f"{stem}_{basis}_flips"]) <= 1  # A tie may fall either way.
            if f"{stem}_{basis}_p_wrong" in before:
                p_wrong = decoder.decode_with_probabilities(events).p_wrong
                assert p_wrong == pytest.approx(before[f"{stem}_{basis}_p_wrong"], abs=1e-4)


@after_the_first
def test_the_reproductions_data_has_had_one_form(release):
    """Once this fails, the test that draws the first release's data must draw this one's too."""
    first, later = (read_json(STORED, name, "study/data/graphs-all.json") for name in ("v1", release))
    assert dropped_keys(first, later) == dropped_keys(later, first) == set()
