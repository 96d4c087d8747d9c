import json
from contextlib import closing

import numpy as np
import pytest
from matplotlib.figure import Figure

import demfit
from demfit.support.writing import write_csv
from tests import truth
from tests.report.browser import CHROMIUM, Page

HOSTILE = "</script><script>alert($1$)<b>"


def fit_files(cli, folder, circuit, shots, name="circuit.stim"):
    circuit.to_file(folder / name)
    np.save(folder / "shots.npy", shots)
    cli("fit", "--circuit", folder / name, "--dets", folder / "shots.npy", "--method", "formula", "--out", folder)
    return folder / "report.html"


@pytest.mark.skipif(CHROMIUM is None, reason="chromium is not on PATH")
def test_the_page_works_offline_and_keeps_names_as_text(cli, tmp_path):
    simulation = demfit.Simulation(noise="excess_x")
    circuit = type(simulation.circuit)(
        str(simulation.circuit).replace("[D2]", f"[{HOSTILE}]").replace("[Z1]", "[$\\B=1+1$]")
    )
    report = fit_files(cli, tmp_path, circuit, simulation.sample(100_000).detectors, "<script>.stim")
    with closing(Page(report, tmp_path / "profile")) as page:
        assert HOSTILE in page.evaluate("document.querySelector('.finding').textContent")
        assert "<script>.stim" in page.evaluate("document.body.innerText")
        assert page.evaluate("document.scripts.length") == 2
        assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 14
        page.evaluate("[...document.querySelectorAll('th button')].find(b => b.textContent == 'Formula').click()")
        column = "[...document.querySelectorAll('tbody tr')].map(row => row.cells[{}].textContent)"
        values = list(map(float, page.evaluate(column.format(4))))
        assert values == sorted(values, reverse=True) and len(values) == 15
        page.evaluate("const box = document.querySelector('input'); box.value = 'mzz'; box.oninput()")
        assert set(page.evaluate(column.format(3))) == {"MZZ"}
        requests = [event["request"]["url"] for event in page.seen("Network.requestWillBeSent")]
        assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
        assert page.seen("Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Log.entryAdded") == []


def test_names_stay_text_in_csv(tmp_path):
    write_csv(tmp_path / "a.csv", {"name": ["=1+1"], "p": [-0.5]})
    assert truth.read_csv(tmp_path / "a.csv") == [{"name": "'=1+1", "p": "-0.5"}]


def test_distance_seven_stays_small(cli, tmp_path):
    simulation = demfit.Simulation("rotated", distance=7, rounds=13)
    assert fit_files(cli, tmp_path, simulation.circuit, simulation.sample(5000).detectors).stat().st_size < 5e6


ODD_CIRCUITS = {
    "one round": lambda: demfit.Simulation(rounds=1).circuit,
    "repetition": lambda: truth.generated("repetition_code:memory", 5, 6),
    "colour": lambda: truth.generated("color_code:memory_xyz", 5, 4),
    "no coordinates": lambda: type(truth.generated("repetition_code:memory", 3, 1))(
        "X_ERROR(0.1) 0 \n M 0 \n DETECTOR rec[-1]"
    ),
}


@pytest.mark.parametrize("shots", [1, 3000])
@pytest.mark.parametrize("name", ODD_CIRCUITS)
def test_what_does_not_apply_is_left_out_with_a_note(cli, tmp_path, name, shots):
    circuit = ODD_CIRCUITS[name]()
    report = fit_files(cli, tmp_path, circuit, circuit.compile_detector_sampler(seed=0).sample(shots))
    assert "left out" in report.read_text()
    assert json.loads((tmp_path / "summary.json").read_text())["findings"] == []


def test_plots_draw_their_tables_on_given_axes(surface17):
    shots = surface17.sample(5000).detectors
    diagnosis = demfit.diagnose(demfit.fit(surface17.circuit, shots), shots)
    demfit.plots.event_counts(diagnosis, ax := Figure().add_subplot())
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), diagnosis.tables["event_counts"]["events"])
    with pytest.raises(demfit.InputError, match="Without the shots"):
        demfit.plots.decay(demfit.diagnose(demfit.fit(surface17.circuit, shots)), ax)
