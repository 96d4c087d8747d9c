"""Sweeps that compare fits with the truth."""

import json
import math
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import demfit
from demfit.sweeps import recovery_tables as tallies
from demfit.sweeps.recovery_tables import recovery_tables
from demfit.sweeps.spec import Grid
from tests import truth
from tests.sweeps.in_process import take_shots, write

SINTER = str(Path(sys.executable).with_name("sinter"))
FORMULA = "method = 'formula'\npool = 'none'\n"


def rows_of(folder, repeats, grid, table="recovery"):
    return recovery_tables(take_shots(folder, f"measure = 'recovery'\nrepeats = {repeats}\n[grid]\n{grid}"), Grid())[
        table
    ].rows


@given(st.lists(st.integers(-(10**7), 10**7).map(lambda value: value / 1e6), min_size=2, max_size=8, unique=True))
def test_tallies_give_students_interval(values):
    counts = sum((tallies.counts_of({"T'": {"bias": value}}) for value in values), Counter())
    found = tallies.mean(Counter(json.loads(json.dumps(counts))), "T'", "bias")
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert [found.low, found.high] == pytest.approx([expected.low, expected.high], abs=1e-9)


def test_one_error_has_the_binomial_error_and_coverage(tmp_path):
    stim.Circuit("X_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]").to_file(tmp_path / "one.stim")
    [row] = rows_of(tmp_path, 300, f"circuit = 'one.stim'\ncalibration_shots = 10000\n{FORMULA}")
    assert row["rms_error"] == pytest.approx(math.sqrt(0.1 * 0.9 / 10_000), rel=0.17)  # Four standard errors.
    assert row["coverage"] == pytest.approx(0.95, abs=0.055) and row["pull_spread"] == pytest.approx(1, abs=0.19)
    assert abs(row["relative_bias"]) < row["relative_bias_high"] - row["relative_bias_low"]


def test_the_limit_is_the_formula_on_a_mixture(tmp_path):
    """One detector fires with 0.05 or 0.15, and another alike. The closed form is in the paper's last appendix."""
    stim.Circuit("X_ERROR(0.1) 0 1\nE(0.01) X0 X1\nM 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]").to_file(
        tmp_path / "a.stim"
    )
    grid = f"circuit = 'a.stim'\ncalibration_shots = [1000, inf]\nremove_drift = [false, true]\n{FORMULA}"
    rows = rows_of(tmp_path, 30, f"{grid}[grid.set]\ndrift = 'step'\ndrift_amplitude = 0.5\ndrift_period = 100")
    plain, removed = (row for row in rows if row["calibration_shots"] == math.inf)
    single = np.mean([(1 - 0.2 * s) * (1 - 0.02 * s) for s in (0.5, 1.5)])
    pair = np.mean([(1 - 0.2 * s) ** 2 for s in (0.5, 1.5)])
    errors = np.array([(1 - pair**0.5) / 2 - 0.1] * 2 + [(1 - single / pair**0.5) / 2 - 0.01])
    assert plain["rms_error"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-6)
    assert plain["relative_bias"] == pytest.approx(errors.sum() / 0.21, rel=1e-6)
    assert plain["repeats"] == 1 and plain["rms_error_low"] == plain["rms_error_high"]
    assert abs(removed["relative_bias"] - 0.03) < 0.01  # What is left is the curvature of ln(1 - 2p).
    # The variance of each estimate is about 0.1 / shots.
    assert 0.4 < plain["bias_overtakes_at"] * plain["rms_error"] ** 2 / 0.1 < 1.6


def test_many_shots_approach_the_limit_by_class(tmp_path):
    grid = f"rounds = 4\nnoise = 'leakage'\nset.reject = 'none'\ncalibration_shots = [100000, inf]\n{FORMULA}"
    rows = rows_of(tmp_path, 8, grid, "classes")
    sampled, limit = ({r["class"]: r for r in rows if r["calibration_shots"] == n} for n in (100_000, math.inf))
    assert limit["T"]["relative_bias"] > 0.05 and sampled["T"]["coverage"] < 0.8
    for name, row in sampled.items():  # Three half-widths of Student's interval.
        assert abs(row["relative_bias"] - limit[name]["relative_bias"]) < 3 * (
            row["relative_bias_high"] - row["relative_bias"]
        )


def test_no_fit_sees_the_true_rates(tmp_path):
    """With the truth as its template, the regularized fit has well under the error that it has without."""
    simulation = demfit.Simulation(rounds=3, noise="device")
    fits = [demfit.fit(simulation.circuit, simulation.sample(1000, seed=seed).detectors) for seed in range(3)]
    informed = np.mean([demfit.compare(fit, simulation.circuit).statistics()["rms_error_of_fit"] for fit in fits])
    [row] = rows_of(tmp_path, 3, "rounds = 3\nnoise = 'device'\ncalibration_shots = 1000")
    assert row["rms_error"] > 1.5 * informed


def test_true_zeros_are_kept_apart(tmp_path):
    grid = f"rounds = 3\ncalibration_shots = 50000\nsignatures = ['template', 'correlated']\n{FORMULA}"
    plain, with_c = rows_of(tmp_path, 3, grid)
    assert math.isnan(plain["rms_error_of_zeros"]) and 0 < with_c["rms_error_of_zeros"] < plain["rms_error"]
    assert with_c["rms_error"] > 0.8 * plain["rms_error"]  # With the zeros, it would be under half.


def test_the_calibration_is_a_method(tmp_path):
    truth.generated("repetition_code:memory", 3, 4, 0.01).to_file(tmp_path / "a.stim")
    grid = "circuit = 'a.stim'\ncalibration_shots = [20000, inf]\nmethod = ['calibration', 'formula']\npool = 'none'"
    with pytest.warns(demfit.DemfitWarning, match="calibration has no closed form"):
        calibration, formula, limit = rows_of(tmp_path, 2, grid)
    assert calibration["method"] == "calibration" and "pool" not in calibration
    assert calibration["rms_error"] < 1.3 * formula["rms_error"] and abs(calibration["relative_bias"]) < 0.05
    assert limit["rms_error"] < 1e-9


def test_a_recovery_sweep_extends_and_is_read_by_sinter(cli, tmp_path):
    grid = f"[grid]\nrounds = 2\n{FORMULA}set.coherence_us = [20, inf]\ncalibration_shots = "
    spec, out = write(tmp_path, f"measure = 'recovery'\nrepeats = 2\njobs = 2\n{grid}5000"), tmp_path / "out"
    printed = cli("sweep", spec, "--out", out, "--workers", 1, "--job", 1)
    assert "1 of 2 tasks are not finished" in printed
    write(tmp_path, f"measure = 'recovery'\nrepeats = 5\n{grid}[5000, inf]")
    printed = cli("sweep", spec, "--out", out, "--workers", 1)
    assert "coverage" in printed and "calibration_shots=inf, coherence_us=inf: exact." in printed
    rows = truth.read_csv(out / "recovery.csv")
    expected = {(us, shots, repeats) for us in ("20.0", "inf") for shots, repeats in (("5000", "5"), ("inf", "1"))}
    assert {(row["coherence_us"], row["calibration_shots"], row["repeats"]) for row in rows} == expected
    assert {"T", "S", "B"} <= {row["class"] for row in truth.read_csv(out / "classes.csv")}
    assert json.loads((out / "sweep.json").read_text())["settings"]["grid"]["calibration_shots"] == [5000, "inf"]
    assert "RMS error" in (out / "report.html").read_text()
    plot = ["plot", "--in", *(out / "jobs").iterdir(), "--x_func", "m.calibration_shots", "--out", tmp_path / "p.png"]
    subprocess.run([SINTER, *plot], check=True, capture_output=True)
