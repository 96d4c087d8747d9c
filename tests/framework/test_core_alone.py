"""The core works without the lab, and each job that was asked in several places has one answer."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sinter
from matplotlib.figure import Figure

import demfit
from demfit.decoding import registry
from demfit.support.plugins import from_lab
from demfit.sweeps import page
from demfit.sweeps.decoding_tables import decoding_tables
from demfit.sweeps.pairing import counts_of
from demfit.sweeps.spec import Grid

LIBRARY = Path(demfit.__file__).parent
JOBS = """import demfit
from demfit.cli import run

def command(line):
    try:
        run(line.split())
    except SystemExit as stop:
        assert not stop.code, line

if __name__ == "__main__":
    command("validate --rounds 2 --shots 5000 --noise leakage --out validation")
    command("sample --rounds 2 --shots 5000 --out run")
    command("fit run --no-report --out fit")
    grid = {"rounds": 2, "gamma": [0.5, 1], "calibration_shots": 2000, "decoder": ["auto", "paper"]}
    assert not demfit.sweep({"paired": True, "max_shots": 200, "grid": grid}, "sweep", workers=1).failures
    print(demfit.validate(demfit.Simulation(rounds=2), 5000)._repr_html_()[:4])
"""


def test_validate_fit_and_a_gamma_sweep_load_no_module_of_the_lab(tmp_path):
    """The script blocks the lab in its own process, and in each worker, which imports it."""
    (tmp_path / "jobs.py").write_text(f"import sys\nsys.modules['demfit.lab'] = None\n{JOBS}")
    done = subprocess.run([sys.executable, "jobs.py"], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.stdout.endswith("<div\n") and "could not be made" not in done.stderr, done.stderr


def test_every_name_that_the_core_asks_the_lab_for_is_there():
    names = {name for path in LIBRARY.rglob("*.py") for name in re.findall(r'from_lab\("(.+?)"\)', path.read_text())}
    assert len(names) > 8 and all(callable(from_lab(name)) for name in names)


@pytest.mark.parametrize("name", ["matching", "correlated", "paper", "best"])
def test_our_decoders_give_the_same_through_a_users_way_in(name):
    simulation = demfit.Simulation(rounds=2)
    shots = simulation.sample(300).detectors
    ours = demfit.Decoder(simulation.circuit, name).decode(shots)
    compiled = registry.lookup(name).compile_decoder_for_dem(dem=simulation.circuit.detector_error_model())
    packed = np.packbits(shots, axis=1, bitorder="little")
    np.testing.assert_array_equal(compiled.decode_shots_bit_packed(bit_packed_detection_event_data=packed), ours)


def paired_table(wrong, gammas, **settings):
    decoders = [{"decoder": "correlated", "gamma": gamma} for gamma in gammas]
    counts = {"shots": wrong.shape[1], "errors": int(wrong[0].sum()), "custom_counts": counts_of(wrong)}
    return sinter.TaskStats(str(settings), "demfit-paired", {"decoders": decoders} | settings, **counts)


@pytest.mark.parametrize("shots", [3000, 30_000])
def test_a_scan_of_gamma_and_a_sweep_give_one_interval_for_the_same_counts(shots):
    gammas = [0.0, 0.2, 0.4, 0.6, 0.8, 1.0]
    simulation = demfit.Simulation(rounds=4)
    sample = simulation.sample(shots)
    parts = [
        demfit.sweep_gamma(simulation.circuit, sample.detectors[k::2], sample.observables[k::2], gammas) for k in (0, 1)
    ]
    decoders = [
        demfit.Decoder(simulation.circuit, "matching"),
        *(demfit.Decoder(simulation.circuit, gamma=g) for g in gammas[1:]),
    ]
    wrong = np.array([(decoder.decode(sample.detectors) != sample.observables)[:, 0] for decoder in decoders])
    [row] = decoding_tables([paired_table(wrong, gammas)], Grid(gamma=gammas))["best_gamma"].rows
    scan = parts[0] + parts[1]
    assert scan.best == demfit.Interval(row["best_gamma"], row["best_gamma_low"], row["best_gamma_high"])
    assert " ".join(f"{gamma:g}" for gamma in scan.as_good) == row["as_good"]
    cautious = demfit.GammaScores(scan).best
    assert cautious.low <= scan.best.low and scan.best.high <= cautious.high


def test_a_best_gamma_that_is_not_narrowed_down_has_a_bar_over_the_whole_range():
    gammas = [0.4, 0.7, 1.0]
    stats = [paired_table(np.zeros((3, 100), bool), gammas, p=p) for p in (1e-5, 1e-4)]
    [panel] = [
        p for p in page.sections(decoding_tables(stats, Grid(gamma=gammas)))[0].panels if p.title == "Best gamma"
    ]
    panel.draw(ax := Figure().add_subplot())
    assert ax.get_yscale() == "linear" and ax.get_ylim()[0] <= 0
    assert [bar[:, 1].tolist() for bar in ax.collections[0].get_segments()] == [[0, 1], [0, 1]]


def test_the_findings_and_the_removal_agree_on_whether_there_is_drift():
    """At this size about half of the runs show it, so rules that differ would soon disagree."""
    simulation = demfit.Simulation(rounds=2, noise="drift", overrides={"drift_amplitude": 0.026})
    answers = set()
    for seed in range(12):
        shots = simulation.sample(40_000, seed=seed).detectors
        estimate = demfit.fit(simulation.circuit, shots, method="formula", remove_drift=True)
        kinds = [finding.kind for finding in demfit.diagnose(estimate, shots, quick=True).findings]
        answers.add(("drift" in kinds, bool(estimate.drift)))
    assert answers == {(True, True), (False, False)}
