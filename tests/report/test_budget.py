"""The budget's tables against the circuit that made the shots, and its plots against the tables."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import demfit


@pytest.fixture(scope="module")
def diagnosis(surface17):
    shots = surface17.sample(20_000).detectors
    return demfit.diagnose(demfit.fit(surface17.circuit, shots, method="formula"))


@pytest.mark.parametrize("name", ["classes", "nu"])
def test_the_budget_of_clean_shots_is_the_templates(diagnosis, name):
    """Within five standard errors, for about a hundred rows."""
    table = diagnosis.tables[name]
    assert len(table["p"]) > 5
    assert np.all(np.abs(table["p"] - table["p_template"]) < 5 * table["stderr"])


def test_the_bars_of_the_classes_are_the_fit_and_then_the_template(diagnosis):
    ax = Figure().add_subplot()
    demfit.plots.classes(diagnosis, ax)
    table = diagnosis.tables["classes"]
    heights = [bar.get_height() for bar in ax.patches]
    np.testing.assert_allclose(heights, np.concatenate([table["p"], table["p_template"]]))


@pytest.mark.parametrize("has_noise", [True, False])
def test_placeholder_noise_is_not_shown_as_the_templates(cli, tmp_path, has_noise):
    simulation = demfit.Simulation(rounds=5)
    circuit = simulation.circuit if has_noise else simulation.circuit.without_noise()
    circuit.to_file(tmp_path / "circuit.stim")
    shots = simulation.sample(5000).detectors
    np.save(tmp_path / "shots.npy", shots)
    cli("fit", "--circuit", tmp_path / "circuit.stim", "--dets", tmp_path / "shots.npy", "--out", tmp_path / "fit")
    page = (tmp_path / "fit" / "report.html").read_text()
    assert ('"Template"' in page) == ("furthest from the template" in page) == has_noise

    diagnosis = demfit.diagnose(demfit.fit(circuit, shots))
    for plot in (demfit.plots.classes, demfit.plots.nu):
        assert ("template" in plot(diagnosis, Figure().add_subplot()).get_legend_handles_labels()[1]) == has_noise
    assert np.all(np.diff(diagnosis.tables["deviations"]["p_fit"]) <= 0) != has_noise
