"""Sweeps that compare gammas, decoders and distances."""

import subprocess
import sys
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
import sinter
from hypothesis import given
from hypothesis import strategies as st

from demfit.sweeps import pairing
from demfit.sweeps.decoding_tables import decoding_tables
from demfit.sweeps.spec import load_spec
from tests import truth
from tests.sweeps.in_process import sweep, take_shots, write

SINTER = str(Path(sys.executable).with_name("sinter"))


def tables_of(folder, text):
    return decoding_tables(take_shots(folder, text), load_spec(folder / "spec.toml").grid)


@given(st.lists(st.lists(st.booleans(), min_size=3, max_size=3), min_size=2, max_size=30))
def test_the_counts_of_two_batches_are_those_of_all_their_shots(shots):
    wrong = np.array(shots).T
    counts = pairing.counts_of(wrong[:, :1]) + pairing.counts_of(wrong[:, 1:])
    metadata = {"decoders": [{"decoder": name} for name in "abc"]}
    stats = sinter.TaskStats(strong_id="x", decoder="d", json_metadata=metadata, shots=len(shots), custom_counts=counts)
    assert [row.errors for row in pairing.by_decoder(stats)] == wrong.sum(axis=1).tolist()
    for first, second in combinations(range(3), 2):
        assert pairing.disagreements(stats)[second, first] == np.sum(wrong[first] != wrong[second])


def test_a_paired_sweep_answers_extends_and_is_read_by_sinter(cli, tmp_path):
    grid = "[grid]\nnoise = 'depolarizing'\nset.p = 0.002\ncalibration_shots = 30000\ngamma = [0.02, 0.3, 0.8]\n"
    spec, out = write(tmp_path, f"paired = true\nmax_shots = 5000\n{grid}rounds = 6"), tmp_path / "out"
    cli("sweep", spec, "--out", out, "--workers", 1)
    first_run = (out / "jobs/job-0000.csv").read_bytes()
    write(tmp_path, f"paired = true\nmax_shots = 20000\n{grid}rounds = [4, 6]")
    printed = cli("sweep", spec, "--out", out, "--workers", 1)
    assert (out / "jobs/job-0000.csv").read_bytes().startswith(first_run)
    assert "Best gamma" in printed and "of plain matching's errors" in printed and "set apart" not in printed

    points = truth.read_csv(out / "points.csv")
    assert [(row["shots"], row["gamma"]) for row in points] == [("20000", g) for g in ("0.02", "0.3", "0.8")] * 2
    for row in truth.read_csv(out / "best_gamma.csv"):
        assert float(row["best_gamma_low"]) >= 0.02 and float(row["best_gamma"]) >= 0.3
        assert 0 < float(row["gain_low"]) < float(row["gain"]) < float(row["gain_high"]) < 0.3
    assert "Relative improvement" in (out / "report.html").read_text() and (out / "improvement.png").exists()

    combined = subprocess.check_output([SINTER, "combine", out / "jobs/job-0000.csv"], text=True)
    (tmp_path / "combined.csv").write_text(combined)
    ours, theirs = (sinter.read_stats_from_csv_files(path) for path in (out / "stats.csv", tmp_path / "combined.csv"))
    assert {row.strong_id: row.custom_counts for row in ours} == {row.strong_id: row.custom_counts for row in theirs}
    each = sinter.read_stats_from_csv_files(out / "stats_by_decoder.csv")
    assert sorted(row.errors for row in each if row.json_metadata["gamma"]) == sorted(int(r["errors"]) for r in points)

    write(tmp_path, f"paired = true\nmax_shots = 20000\n{grid.replace('0.8', '0.8, 1')}rounds = 4")
    printed = cli("sweep", spec, "--out", out, "--dry-run")
    assert "20,000 earlier shots" in printed and "Up to 20,000 shots remain" in printed


def test_paired_decoders_see_the_same_shots(tmp_path):
    """Gamma 0 is plain matching up to ties. On separate shots, 13% of the results would differ."""
    text = "paired = true\nmax_shots = 10000\n[grid]\nrounds = 3\ndecoder = ['matching', 'correlated']\ngamma = 0"
    [stats] = take_shots(tmp_path, text)
    assert stats.errors > 400 and pairing.disagreements(stats)[0, 1] < 100


def test_the_error_rates_are_those_of_an_unpaired_sweep(tmp_path):
    grid = "max_shots = 20000\n[grid]\nrounds = 4\nnoise = 'leakage'\ngamma = [0, 0.8]"
    paired, apart = (tables_of(tmp_path, head + grid)["points"].rows for head in ("paired = true\n", ""))
    for ours, theirs in zip(paired, apart, strict=True):
        assert ours["error_rate"] == pytest.approx(theirs["error_rate"], abs=0.015)  # Four standard errors.
        assert ours["discards"] == pytest.approx(theirs["discards"], rel=0.07)
    widths = [rows[1]["relative_improvement_high"] - rows[1]["relative_improvement_low"] for rows in (paired, apart)]
    assert widths[0] < widths[1] / 1.5


def test_shots_that_tell_nothing_give_no_best_gamma(tmp_path):
    text = (
        "paired = true\nmax_shots = 50\n[grid]\nrounds = 2\nnoise = 'depolarizing'\nset.p = 1e-7\ngamma = [0, 0.5, 1]"
    )
    result = sweep(tmp_path, text)
    assert "not narrowed down" in str(result) and "No gain is known" in str(result)
    assert (result.tables["best_gamma"]["best_gamma_low"], result.tables["best_gamma"]["best_gamma_high"]) == ([0], [1])


def test_lambda_and_the_crossing(tmp_path):
    grid = "circuit = 'rotated'\nnoise = 'depolarizing'\nrounds = 3\ndistance = [3, 5]\ndecoder = 'matching'"
    result = sweep(tmp_path, f"max_shots = 10000\n[grid]\n{grid}\nset.p = [0.002, 0.004, 0.012]")
    rate = {
        (int(r["distance"]), float(r["p"])): float(r["error_rate"]) for r in truth.read_csv(tmp_path / "out/points.csv")
    }
    rows = truth.read_csv(tmp_path / "out/lambdas.csv")
    assert len(rows) == 3
    for row in rows:
        small, large = (1 - (1 - 2 * rate[distance, float(row["p"])]) ** (1 / 3) for distance in (3, 5))
        assert float(row["lambda"]) == pytest.approx(small / large, rel=1e-4)
        assert float(row["lambda_low"]) < small / large < float(row["lambda_high"])
    [crossing] = truth.read_csv(tmp_path / "out/crossings.csv")
    assert 0.002 < float(crossing["crossing_low"]) < float(crossing["crossing_high"]) <= 0.012
    assert "The curves cross" in str(result)


def test_the_papers_open_choices_are_axes(tmp_path):
    grid = "rounds = [2, 3]\ndecoder = 'paper'\ngamma = [0, 1]\nnegative = ['raise', 'floor']\ncorrelate = ['all', 'y']"
    result = sweep(
        tmp_path, f"paired = true\nmax_shots = 4000\n[grid]\n{grid}\nmethod = 'formula'\ncalibration_shots = 300"
    )
    overall, points = result.tables["overall_gamma"], result.tables["points"]
    assert sorted(zip(overall["negative"], overall["correlate"])) == list(product(("floor", "raise"), ("all", "y")))
    rows = list(zip(points["gamma"], points["rounds"], points["errors"]))
    assert [len({errors for g, rounds, errors in rows if (g, rounds) == (gamma, 3)}) > 1 for gamma in (0, 1)] == [
        False,
        True,
    ]
    assert "by the paper's rule" in str(result)
