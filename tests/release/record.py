"""Writes one file of every stored kind with the demfit that is installed. Run it once for each release.

python -m tests.release.record tests/stored/NAME
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import stim

import demfit
from demfit.sweeps.spec import load_spec, make_tasks
from tests.release.interface import interface

ROOT = Path(__file__).resolve().parents[2]
NOISE = """format_version = 1
extends = ["device", "leakage"]
reject = "auxiliary"
delta = 0.5
p2_width = 0.004
device_seed = 3
growth = 0.01
scale = 0.9
[p2_by_gate]
Z2-D5 = 0.02
"""
DEFINITION = """format_version = 1
extends = "surface17"
timing.cycle_ns = 1400
stabilizers.Z3.order = ["D2", "D5", "D3", "D6"]
"""
SWEEP = """max_shots = 1000
jobs = 2
[grid]
rounds = 2
noise = ["uniform", "noise.toml"]
calibration_shots = 500
"""
# Grids that are never run. Their tasks' identities cover every kind of circuit, noise and setting.
GRIDS = [
    "rounds = 3\nbasis = ['X', 'Z']\nreset = [false, true]\nnoise = [{presets}]",
    "circuit = 'rotated'\ndistance = [3, 5]\nrounds = [1, 2]\nnoise = 'heterogeneous'\nseed = [0, 1]",
    "circuit = ['surface17_116', 'definition.toml']\nrounds = 2\nnoise = ['noise.toml', 'depolarizing+leakage']",
    "rounds = 2\nset.p2 = [0.001, 0.3]\nset.scale = [1, 4]\nset.p2_by_gate.Z3-D5 = 0.04",
    "rounds = 2\ndecoder = ['matching', 'correlated', 'paper', 'best']\ngamma = [0, 0.5]\niterate = [false, true]",
    "rounds = 2\ndecoder = ['correlated', 'paper']\ncalibration_shots = [0, 100]\nsignatures = ['template', 'pairs']",
    "circuit = ['ideal.stim', 'tagged.stim', 'products.stim']\nnoise = ['uniform', 'depolarizing', 'leakage']",
    "circuit = 'noisy.stim'\nnoise = ['leakage', 'drift']\nset.scale = [1, 0.5, 3]",
]
PRODUCTS = """R 0 1 2
CX sweep[0] 0
TICK
MPP Z0*Z1 Z1*Z2
DETECTOR(0, 0) rec[-2]
DETECTOR(1, 0) rec[-1]
TICK
I 0
H 1 1
TICK
I 0 1 2
MZZ 0 1 1 2
DETECTOR(0, 1) rec[-2] rec[-4]
DETECTOR(1, 1) rec[-1] rec[-3]
TICK
M !0 1 2
OBSERVABLE_INCLUDE(0) rec[-1]
"""


def command(line):
    subprocess.run([sys.executable, "-m", "demfit", *line.split()], check=True)


def strong_ids(grid, folder):
    """The identities of a grid's tasks. Files that the grid names are in `folder`."""
    path = folder / "grid.toml"
    path.write_text(f"max_shots = 1\n[grid]\n{grid}")
    identities = [task.strong_id() for task in make_tasks(load_spec(path), path)]
    path.unlink()
    return identities


def write_inputs():
    for name, text in {"noise.toml": NOISE, "definition.toml": DEFINITION, "sweep.toml": SWEEP}.items():
        Path(name).write_text(text)
    Path("products.stim").write_text(PRODUCTS)
    noisy = stim.Circuit.generated(
        "repetition_code:memory",
        distance=3,
        rounds=6,
        after_clifford_depolarization=0.02,
        before_measure_flip_probability=0.01,
    )
    noisy.to_file("noisy.stim")
    ideal = str(noisy.without_noise())
    Path("ideal.stim").write_text(ideal)
    Path("tagged.stim").write_text(ideal.replace("MR ", "MR[readout] ").replace("CX ", "CX[pulse] "))
    Path("hexagonal.stim").write_text(str(noisy).replace("DETECTOR(1,", "DETECTOR(0.8660254037844386,"))


def write_results():
    command("sample --circuit noisy.stim --noise leakage --set reject=none --shots 2000 --out sample")
    shots = "--dets sample/detection_events.b8"
    command(f"fit --circuit noisy.stim {shots} --method formula --pool none --out fit")
    Path("fit/report.html").unlink()  # It is large, and nothing reads it back.
    command(f"decode --dem fit/model.dem {shots} --export-model exported.dem --out flips.b8")
    for name in ("noisy", "ideal", "hexagonal"):
        command(f"count --circuit {name}.stim {shots} --out {name}.counts")
    command(f"count --dem fit/model.dem {shots} --signatures pairs --out pairs.counts")
    command(f"count --circuit noisy.stim {shots} --signatures correlated --out correlated.counts")
    command("circuit --circuit definition.toml --noise noise.toml --rounds 2 --out built.stim")
    command("sweep sweep.toml --out sweep")
    for picture in Path("sweep").glob("*.png"):
        picture.unlink()
    study = [sys.executable, "-m", "experiments", "graphs", "--quick", "--out", Path("study").resolve()]
    subprocess.run(study, check=True, cwd=ROOT)
    for path in Path("study").iterdir():
        if path.name != "data":
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def main(folder):
    folder.mkdir(parents=True)
    os.chdir(folder)
    write_inputs()
    write_results()
    presets = ", ".join(repr(path.stem) for path in sorted((ROOT / "noise_models").glob("*.toml")))
    grids = [grid.format(presets=presets) for grid in GRIDS]
    identities = {grid: strong_ids(grid, Path()) for grid in grids}
    Path("strong_ids.json").write_text(json.dumps(identities, indent=1) + "\n")
    Path("interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
    print(f"Recorded demfit {demfit.__version__}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
