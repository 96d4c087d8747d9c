"""From a circuit without noise to logical errors, on IBM's shots."""

import re

import numpy as np
import pytest


@pytest.mark.parametrize("experiment", ["d3_r10", "d3_r20", "d5_r10"])
def test_fit_and_decode_run_on_ibm_miami(hardware, tmp_path, cli, experiment):
    """Fitted on even shots and scored on 200 odd ones, each decoder beats the guess that nothing flipped."""
    folder = hardware / "ibm_miami" / experiment
    if not folder.is_dir():
        pytest.skip("DEMFIT_DATA has no ibm_miami/")
    flips = np.fromfile(folder / "obs_flips_actual.b8", np.uint8)
    number = np.arange(len(flips))
    scored = (number % 2 == 1) & (number < 400)
    np.save(tmp_path / "even.npy", (number % 2 == 0) & (number < 20_000))
    np.save(tmp_path / "odd.npy", scored)
    events = ["--dets", folder / "detection_events.b8"]
    fitting = ["--circuit", folder / "circuit_ideal.stim", "--keep", tmp_path / "even.npy", "--no-report"]
    cli("fit", *events, *fitting, "--out", tmp_path / "fit")
    scoring = ["--obs", folder / "obs_flips_actual.b8", "--keep", tmp_path / "odd.npy", "--out", tmp_path / "out.01"]
    slow = [] if experiment.startswith("d5") else ["best"]  # There it takes half a minute, and a benchmark runs it.
    for name in ("matching", "correlated", "paper", *slow):
        printed = cli("decode", "--dem", tmp_path / "fit" / "model.dem", *events, *scoring, "--decoder", name)
        errors = int(re.search(r"Logical errors: (\d+) of 200 ", printed)[1])
        assert errors < flips[scored].sum()
