"""Noise settings in a sweep: tables as values, settings without effect, and shots from another simulation."""

import pytest
import sinter
import stim

from demfit.sweeps import ledger
from demfit.sweeps.spec import load_spec
from demfit.sweeps.tasks import make_tasks
from tests import truth
from tests.circuits.examples import pair_code, without_ticks

HEAD = "max_shots = 100\n[grid]\ndecoder = 'matching'\n"
REPETITION = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=3)


def spec_on(folder, circuit, settings):
    circuit.to_file(folder / "a.stim")
    (folder / "spec.toml").write_text(f"{HEAD}circuit = 'a.stim'\n{settings}")
    return folder / "spec.toml"


def test_tables_are_values_and_an_idle_setting_is_named_once(cli, tmp_path):
    episodes = ", ".join(f"{{A = {{onset = {onset}, strength = {{q0 = 0.1}}}}}}" for onset in (0.1, 0.2))
    spec = spec_on(tmp_path, REPETITION, f"[grid.set]\nepisodes = [{episodes}]\np1 = 0.01\ncoherence_us = [20, inf]")
    printed = cli("sweep", spec, "--out", tmp_path / "out", "--workers", 1)
    assert printed.count("no effect") == 1
    assert "p1 has no effect on a.stim: this circuit has no one-qubit gate" in printed
    rows = truth.read_csv(tmp_path / "out/points.csv")
    assert len({(row["episodes"], row["coherence_us"]) for row in rows}) == 4


def test_a_setting_that_acts_at_some_points_is_not_named(cli, tmp_path):
    spec = spec_on(tmp_path, REPETITION, "[grid.set]\ndrift = ['none', 'step']\ndrift_amplitude = [0, 0.2]")
    assert "Warning" not in cli("sweep", spec, "--dry-run")


@pytest.mark.parametrize(
    ("circuit", "noise", "differs"),
    [
        (REPETITION, "leakage", False),
        (without_ticks(REPETITION), "leakage", False),
        (pair_code(3), "drift", False),
        (pair_code(3), "leakage", True),
        (without_ticks(REPETITION, keep=1), "leakage", True),
        (stim.Circuit(str(REPETITION).replace("M 0 2 4", "M 0 2\nTICK\nM 4")), "leakage", True),
    ],
)
def test_a_task_says_if_its_leakage_has_a_new_meaning(tmp_path, circuit, noise, differs):
    spec = spec_on(tmp_path, circuit, f"noise = '{noise}'")
    [task] = make_tasks(load_spec(spec), spec)
    assert task.json_metadata.get("leakage_version") == (2 if differs else None)


def test_shots_of_the_old_leakage_are_kept_and_set_apart(cli, tmp_path):
    noisy = stim.Circuit(str(pair_code(3)).replace("MZZ", "MZZ(0.01)"))
    spec = spec_on(tmp_path, noisy, "noise = 'leakage'")
    [task] = make_tasks(load_spec(spec), spec)
    metadata = {key: value for key, value in task.json_metadata.items() if key != "leakage_version"}
    model = task.detector_error_model
    old_id = sinter.Task(
        circuit=noisy, decoder=task.decoder, detector_error_model=model, json_metadata=metadata
    ).strong_id()
    with ledger.appending(tmp_path / "out", 0) as append:
        append(sinter.TaskStats(strong_id=old_id, decoder=task.decoder, json_metadata=metadata, shots=7000, errors=1))

    printed = cli("sweep", spec, "--out", tmp_path / "out", "--workers", 1)
    assert "7,000 earlier shots" in printed and "set apart" in printed
    stats = sinter.read_stats_from_csv_files(tmp_path / "out/stats.csv")
    assert {row.strong_id: row.shots for row in stats} == {old_id: 7000, task.strong_id(): 100}
    assert [row["shots"] for row in truth.read_csv(tmp_path / "out/points.csv")] == ["100"]
