"""Plots from stored results."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import demfit
from tests import truth
from tests.sweeps.in_process import sweep

STORED = Path(__file__).parents[1] / "stored"
GRID = "paired = true\nmax_shots = 300\n[grid]\nrounds = [2, 3]\nbasis = ['Z', 'X']\ngamma = [0, 0.5]"


def title(folder):
    return re.search("<title>(.*)</title>", (folder / "report.html").read_text())[1]


def test_a_sweep_is_drawn_again_from_its_tables(tmp_path, cli):
    points = sweep(tmp_path, GRID).tables["points"]
    out = tmp_path / "out"
    assert title(out) == "demfit sweep: spec in out"
    assert {row["basis"] for row in truth.read_csv(out / "per_cycle.csv")} == {"X", "Z"}
    jobs = {path: path.read_bytes() for path in out.glob("jobs/*")}
    cli("sweep", tmp_path / "spec.toml", "--out", out, "--figures", "svg")
    assert {path: path.read_bytes() for path in out.glob("jobs/*")} == jobs
    assert "<svg" in (out / "figures/best-gamma.svg").read_text()
    rows = truth.read_csv(out / "figures/logical-error-rate-per-kept-shot.csv")
    keys = ("gamma", "rounds", "basis", "error_rate")
    assert {tuple(row[key] for key in keys) for row in rows} == set(zip(*(map(str, points[key]) for key in keys)))

    ax = Figure().add_subplot()
    assert demfit.plots.load(out)["logical-error-rate-per-kept-shot"].draw(ax) is ax
    drawn = [y for bars in ax.containers for y in bars[0].get_ydata()]
    assert sorted(drawn) == sorted(points["error_rate"])
    legend = ax.get_legend()
    assert (legend.get_title().get_text(), legend.get_texts()[0].get_text()) == ("rounds, basis", "2, Z")


def test_a_validation_gives_the_plots_of_its_page(tmp_path):
    simulation = demfit.Simulation(rounds=3, noise="drift")
    result = demfit.validate(simulation, 20_000, remove_drift=True, out=tmp_path / "monday")
    assert title(tmp_path / "monday") == "demfit validation: surface17 under drift in monday"
    plots = demfit.plots.load(tmp_path / "monday")
    page = (tmp_path / "monday/report.html").read_text().replace("&#39;", "'")
    assert [plot.title for plot in plots.values()] == re.findall('<img alt="(.*?)"', page)
    np.testing.assert_allclose(plots["pulls"].table["pull"], result.comparison.pulls)
    plots["rates-over-the-acquisition"].save(tmp_path / "drift.pdf")
    assert (tmp_path / "drift.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(demfit.InputError, match="docx"):
        plots["pulls"].save(tmp_path / "pulls.docx")


@pytest.mark.parametrize(
    "folder", ["v1/sweep", *(f"4848ad1/{name}" for name in ("recovery", "validate", "scores", "calibration"))]
)
def test_what_a_release_stored_is_drawn(folder):
    plots = demfit.plots.load(STORED / folder)
    assert plots and all(plot.draw(Figure().add_subplot()).has_data() for plot in plots.values())


def test_a_damaged_or_missing_result_is_named(tmp_path):
    with pytest.raises(demfit.InputError, match="no summary"):
        demfit.plots.load(tmp_path)
    shutil.copytree(STORED / "v1/sweep", tmp_path / "sweep")
    (tmp_path / "sweep/points.csv").write_text("a,b\n1,2\n")
    with pytest.raises(demfit.InputError, match="damaged"):
        demfit.plots.load(tmp_path / "sweep")
