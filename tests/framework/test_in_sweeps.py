"""Sweeps as a researcher writes them: as a dict, with tied axes, and with their own code."""

import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import sinter
import stim

import demfit
from demfit.sweeps.executors import SAMPLERS
from demfit.sweeps.own_code import fingerprint
from demfit.sweeps.spec import spec_of_dict
from demfit.sweeps.tasks import make_tasks
from tests import truth
from tests.sweeps import in_process

ALL_FOUR = """max_shots = 4000
paired = true
jobs = {jobs}
[slurm]
cpus = 2
[grid]
source = "my_source:Lossy"
rounds = 3
noise = "uniform+my_noise:zz_after_cz"
calibration_shots = 20000
method = ["formula", "my_estimator:pairwise"]
decoder = ["matching", "my_decoder:Unweighted"]
"""


def tasks_of(grid, **keys):
    path = Path("the spec")
    spec, objects = spec_of_dict({"max_shots": 1, "grid": grid} | keys, path)
    return make_tasks(spec, path, objects)


def settings(grid, *keys):
    return [tuple(task.json_metadata[key] for key in keys) for task in tasks_of(grid)]


def test_each_example_has_at_most_twenty_lines(examples):
    assert len(examples) == 4
    assert max(len(code.splitlines()) for code in examples.values()) <= 20


@pytest.mark.parametrize("executor", ["local", "slurm"])
def test_all_four_parts_run_on_workers_from_the_specs_folder(examples, cli, tmp_path, monkeypatch, executor):
    if executor == "slurm" and not os.environ.get("DEMFIT_TEST_SLURM"):
        pytest.skip("run it under experiments/cluster/with-slurm")
    Path("spec.toml").write_text(ALL_FOUR.format(jobs=1 + (executor == "slurm")))
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    cli(
        "sweep",
        "../spec.toml",
        "--out",
        "out",
        *(["--workers", 2] if executor == "local" else ["--executor", executor]),
    )
    rows = truth.read_csv(Path("out/points.csv"))
    assert len(rows) == 4 and {row["shots"] for row in rows} == {"4000"}
    errors = {(row["method"], row["decoder"]): int(row["errors"]) for row in rows}
    assert 100 < errors["formula", "matching"] < errors["formula", "my_decoder:Unweighted"] < 1200


def test_after_an_edit_the_old_rows_are_set_apart_and_named(examples):
    spec = (
        "max_shots = 500\n[grid]\nrounds = 2\ncalibration_shots = 5000\nmethod = ['formula', 'my_estimator:pairwise']"
    )
    before = in_process.take_shots(Path(), spec)
    Path("my_estimator.py").write_text(examples["my_estimator.py"].replace("/ 2}) D{i}", "/ 3}) D{i}"))
    with pytest.warns(
        demfit.DemfitWarning, match=f"500 earlier.*my_estimator:pairwise has been edited.*{before[1].strong_id[:12]}"
    ):
        result = demfit.sweep("spec.toml", "out", workers=1)
    assert result.tables["points"]["shots"] == [500, 500]
    assert [row.shots for row in sinter.read_stats_from_csv_files("out/stats.csv")] == [500] * 3


MODULE = '''"""Words."""
import helper
FACTOR = 2
SHOTS = 100
def other(): return 1
def inner(): return FACTOR
def mine():
    import late
    return inner() * helper.VALUE  # A comment.
if __name__ == "__main__":
    print(SHOTS)
'''


@pytest.mark.parametrize(
    ("file", "old", "new", "changes"),
    [
        ("module", "FACTOR = 2", "FACTOR = 3", True),
        ("module", "return FACTOR", "return -FACTOR", True),
        ("module", "SHOTS = 100", "helper.VALUE = 9", True),
        ("helper", "1", "2", True),
        ("deeper", "1", "2", True),
        ("late", "1", "2", True),
        ("module", "SHOTS = 100", "SHOTS = 200", False),
        ("module", "return 1", "return 2", False),
        ("module", "A comment", "Another", False),
        ("module", "print(SHOTS)", "print(2)", False),
    ],
)
def test_the_fingerprint_follows_what_the_code_depends_on(tmp_path, file, old, new, changes):
    files = {"module": MODULE, "helper": "import deeper\nVALUE = 1\n", "deeper": "X = 1\n", "late": "Y = 1\n"}
    prints = []
    for folder in ("first", "moved", "edited"):
        (tmp_path / folder).mkdir()
        for name, text in files.items():
            (tmp_path / folder / f"{name}.py").write_text(
                text.replace(old, new) if (folder, name) == ("edited", file) else text
            )
        prints.append(fingerprint("estimator", "module:mine", tmp_path / folder))
    assert prints[0] == prints[1] and (prints[2] != prints[0]) == changes


def test_a_worker_refuses_code_that_was_edited_while_it_waited(examples):
    [task] = tasks_of({"rounds": 2, "decoder": "my_decoder:Unweighted"})
    Path("my_decoder.py").write_text(examples["my_decoder.py"].replace("events = ", "events = 0 * "))
    with pytest.raises(demfit.InputError, match="edited since the sweep was started"):
        next(iter(SAMPLERS.values()))().compiled_sampler_for_task(task)


def test_a_released_sweep_adopts_the_decoder_that_it_is_resumed_with_and_no_later_one(cli, tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[1] / "stored/4848ad1", tmp_path / "old")
    monkeypatch.chdir(tmp_path / "old")
    command = ["sweep", "own_decoder.toml", "--out", "own_decoder"]
    assert "from before demfit kept track" in cli(*command)
    assert "Up to 0 shots remain" in cli(*command, "--dry-run")
    Path("stored_decoder.py").write_text(Path("stored_decoder.py").read_text().replace("pymatching", "vacuous"))
    printed = cli(*command, "--dry-run")
    assert "Up to 1,000 shots remain" in printed and "stored_decoder:decoder has been edited" in printed


def test_an_exception_in_a_worker_shows_the_users_traceback(examples, cli):
    Path("oops.py").write_text("def broken(template, detectors):\n    return {}['key']\n")
    Path("spec.toml").write_text("max_shots = 9\n[grid]\nrounds = 2\ncalibration_shots = 500\nmethod = 'oops:broken'")
    printed = cli("sweep", "spec.toml", "--workers", 1, "--out", "out", code=1)
    assert "raised in the estimator oops:broken" in printed and "line 2, in broken" in printed and "KeyError" in printed


SCRIPT = """import demfit, stim

def twice(template, detectors):
    fit = demfit.fit(template, detectors, method="formula")
    errors = (f"error({2 * p}) " + " ".join(f"D{d}" for d in s) for s, p in zip(fit.signatures, fit.p))
    return stim.DetectorErrorModel("\\n".join(errors))

if __name__ == "__main__":
    grid = {"rounds": 2, "calibration_shots": 50_000, "method": ["formula", twice], "noise": [["device", lambda c: c]]}
    table = demfit.sweep({"measure": "recovery", "repeats": 2, "grid": grid}, "out", workers=1).tables["recovery"]
    print(*table["method"], *(f"{bias:.1f}".lstrip("-") for bias in table["relative_bias"]))
"""


def test_a_script_passes_its_own_functions(tmp_path):
    (tmp_path / "study.py").write_text(SCRIPT)
    printed = subprocess.check_output([sys.executable, "study.py"], cwd=tmp_path, text=True)
    assert printed.split() == ["formula", "study:twice", "0.0", "1.0"]


def test_a_dict_gives_the_tasks_of_its_file_and_takes_objects(tmp_path):
    text = "max_shots = 1\n[grid]\nrounds = [2, 3]\nnoise = 'uniform+drift'\nset.p2 = [0.01, 0.02]"
    path = in_process.write(tmp_path, text)
    from_file = make_tasks(in_process.load_spec(path), path)
    from_dict = tasks_of(
        {"rounds": range(2, 4), "noise": [["uniform", "drift"]], "set": {"p2": np.array([0.01, 0.02])}}
    )
    assert [task.strong_id() for task in from_dict] == [task.strong_id() for task in from_file]

    def flips(circuit, p):
        return stim.Circuit(str(circuit).replace("MR ", f"X_ERROR({p}) 0 2\nMR "))

    ideal = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=2)
    tasks = tasks_of({"circuit": ideal, "noise": [partial(flips, p=0.1), partial(flips, p=0.2)]})
    assert [task.circuit for task in tasks] == [flips(ideal, 0.1), flips(ideal, 0.2)]
    assert tasks[0].json_metadata["noise"].endswith("flips(p=0.1)")
    with pytest.raises(demfit.InputError, match=r"workers can't import the estimator .*lambda"):
        tasks_of({"method": lambda template, detectors: template, "calibration_shots": 100})


def test_axes_follow_each_other():
    rotated = {"circuit": "rotated", "distance": [3, 5]}
    assert settings(rotated | {"rounds": "distance"}, "distance", "rounds") == [(3, 3), (5, 5)]
    assert settings(rotated | {"rounds": [3, "distance", "2*distance"]}, "rounds") == [(3,), (6,), (3,), (5,), (10,)]
    assert settings({"rounds": "distance"}, "distance", "rounds") == [(3, 3)]
    tied = {"rounds": 2, "set": {"p2": [0.003, 0.02], "p1": "0.1 * p2", "idle": "twirl"}}
    assert settings(tied, "p1", "p2") == [(0.0003, 0.003), (0.002, 0.02)]
    plain = tasks_of({"circuit": "rotated", "distance": 5, "rounds": 5})
    assert plain[0].strong_id() == tasks_of(rotated | {"rounds": "distance"})[1].strong_id()


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"rounds": "distanse"}, "Did you mean 'distance'"),
        ({"rounds": "0.5 * distance"}, "1.5, which is no whole number"),
        ({"set": {"p1": "p2", "p2": "p1"}}, "has no number of its own"),
        ({"state": "+", "basis": "Z"}, "No state of the grid"),
    ],
)
def test_a_bad_grid_is_refused(grid, message):
    with pytest.raises(demfit.InputError, match=message):
        tasks_of(grid)


def test_a_tied_axis_is_a_column_and_no_axis(tmp_path):
    grid = "circuit = 'xzzx'\ndistance = [3, 5]\nrounds = 'distance'\nstate = [0, 1]\nset.scale = 0.5"
    result = in_process.sweep(tmp_path, f"max_shots = 3000\n[grid]\n{grid}")
    points = result.tables["points"]
    assert list(zip(points["distance"], points["rounds"], points["state"])) == [
        (3, 3, "0"),
        (3, 3, "1"),
        (5, 5, "0"),
        (5, 5, "1"),
    ]
    assert result.tables["lambdas"]["state"] == ["0", "1"] and min(result.tables["lambdas"]["lambda"]) > 1
    assert result.tables["per_cycle"]["curve"][0] == "distance=3, state=0"


def test_a_state_goes_with_its_own_basis_and_prepares_that_state():
    tasks = tasks_of({"rounds": 1, "state": ["0", "1", "+", "-"], "basis": ["Z", "X"]})
    assert [task.json_metadata["basis"] + task.json_metadata["state"] for task in tasks] == ["Z0", "Z1", "X+", "X-"]
    signs = [bool(task.circuit.reference_detector_and_observable_signs()[1][0]) for task in tasks]
    assert signs[0] != signs[1] and signs[2] != signs[3]
