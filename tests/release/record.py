"""Writes one file of every stored kind with a release's own code. Run it once for each release, from the checkout.

checkout=$PWD release=$(mktemp -d)
git archive COMMIT | tar -x -C $release
cp tests/release/*.py $release/tests/release && cp benchmarks/snapshot.py $release/benchmarks
cd $release && PYTHONPATH=$release/src $checkout/.venv/bin/python -m tests.release.record $checkout/tests/stored/COMMIT
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import stim

import demfit
from benchmarks import snapshot
from demfit.lab.training.methods import METHODS
from demfit.sweeps.spec import load_spec
from demfit.sweeps.tasks import make_tasks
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
# The keys that a calibration may write, each with a value of its own.
TABLES = """format_version = 1
extends = "uniform"
reset_by_qubit = {D1 = 0.011, Z2 = 0.012}
idle_1q_by_qubit = {D2 = 0.003}
idle_2q_by_qubit = {D3 = 0.004}
idle_readout_by_qubit = {D4 = 0.021}
leak_by_qubit = {D5 = 0.15, Z3 = 0.2}
seep_by_qubit = {D5 = 0.3, Z3 = 0.4}
leak_start_by_qubit = {D5 = 0.25}
leak_own_flip_by_qubit = {D5 = 0.05}
leak_own_phase_by_qubit = {D5 = 0.06}
leak_partner_phase_by_gate = {D5-Z2 = 0.07}
leak_partner_flip_by_gate = {Z3-D5 = 0.35}
leak_misread_by_qubit = {Z3 = 0.08}
leak_readout_flip_by_qubit = {Z3 = 0.09}
leak_jump_by_qubit = {Z3 = 0.9}
paulis."p2_by_gate.Z2-D5" = {ZZ = 3, XI = 1}
p2_by_gate = {Z2-D5 = 0.03}
episodes.A = {start = 0.1, onset = 0.13, recovery = 0.45, strength = {D1 = 0.14, D7 = 0.16}}
"""
SWEEP = """max_shots = 1000
jobs = 2
[grid]
rounds = 2
noise = ["uniform", "noise.toml"]
calibration_shots = 500
"""
# Sweeps of the other kinds, by their folder. The last names a user's decoder.
SWEEPS = {
    "paired": "max_shots = 1000\npaired = true\n[grid]\ncircuit = 'rotated'\ndistance = [3, 5]\nrounds = [2, 3]\n"
    "gamma = [0.4, 1.0]\n",
    "recovery": "measure = 'recovery'\nrepeats = 2\n[grid]\ncircuit = 'ideal.stim'\nnoise = 'drift'\n"
    "calibration_shots = [2000, inf]\nmethod = ['formula', 'regularized', 'calibration']\n",
    "own_decoder": "max_shots = 1000\n[grid]\nrounds = 2\ndecoder = 'stored_decoder:decoder'\n",
}
OWN_DECODER = """import sinter

decoder = sinter.BUILT_IN_DECODERS["pymatching"]
"""
EXPERIMENT = """format_version = 1
rounds = 7
keep = "mask.01"
reject = "auxiliary"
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
    "rounds = 2\nbasis = ['X', 'Z']\nnoise = ['tables.toml', 'device+tables.toml']",
    "circuit = 'ideal.stim'\nnoise = ['calibration/device.toml', 'validate_calibrate/device.toml']",
    "circuit = 'products.stim'\nnoise = 'uniform'\nset.misclassification_by_product.q0-q1 = 0.02",
    "rounds = 2\ndecoder = ['auto', 'tesseract', 'tesseract-quick', 'bplsd', 'pymatching']",
    "circuit = ['memory_z.stim', 'colour.stim']\nnoise = 'depolarizing'\ndecoder = ['auto', 'best']",
    "rounds = 2\nnoise = 'leakage'\nset.reject = 'none'\nflags = [false, true]\ncalibration_shots = [0, 100]",
    "rounds = 2\nnoise = 'drift'\ncalibration_shots = 100\nremove_drift = [false, true]\npool = ['none', 'cycles']",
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
# Commands whose folders are stored, by the folder's name. The tests run them again, and compare.
FOLDERS = {
    "fit_default": "fit --circuit ideal.stim --dets sample/detection_events.b8",
    "validate": "validate --circuit noisy.stim --shots 2000",
    "validate_bias": "validate --circuit noisy.stim --noise leakage --shots 2000",
    "validate_calibrate": "validate --calibrate --circuit ideal.stim --noise leakage --set leak_data=0.03 --shots 8000",
    "calibration": "calibrate leaky",
    "scores": "score runs --decoder matching --decoder best",
}
# Noise files whose simulations are stored: the circuit, and its settings.
DEVICES = {"calibration/device.toml": ("ideal.stim", {}), "tables.toml": ("surface17", {"rounds": 2})}
DEVICE_SHOTS = 1_000_000


def command(line):
    subprocess.run([sys.executable, "-m", "demfit", *line.split()], check=True)


def strong_ids(grid, folder):
    """The identities of a grid's tasks. Files that the grid names are in `folder`."""
    path = folder / "grid.toml"
    path.write_text(f"max_shots = 1\n[grid]\n{grid}")
    identities = [task.strong_id() for task in make_tasks(load_spec(path), path)]
    path.unlink()
    return identities


def surface_code(basis, rounds):
    return stim.Circuit.generated(
        f"surface_code:rotated_memory_{basis}",
        distance=3,
        rounds=rounds,
        after_clifford_depolarization=0.008,
        before_measure_flip_probability=0.01,
    )


def misleading_shots(basis, rounds, shots):
    """(Events, flips) of a device on which training helps: two of a logical operator's three qubits flip together."""
    pair = {"x": "Z1 Z3", "z": "X1 X8"}[basis]
    device = stim.Circuit(str(surface_code(basis, rounds)).replace("MR ", f"E(0.06) {pair}\nMR "))
    return device.compile_detector_sampler(seed=rounds).sample(shots, separate_observables=True)


def event_rates(noise, shots):
    """How often each detector fires under a noise file of DEVICES."""
    circuit, settings = DEVICES[noise]
    return demfit.Simulation(circuit, noise=noise, **settings).sample(shots, seed=1).detectors.mean(axis=0)


def write_inputs():
    for name, text in {"noise.toml": NOISE, "definition.toml": DEFINITION, "sweep.toml": SWEEP}.items():
        Path(name).write_text(text)
    Path("tables.toml").write_text(TABLES)
    Path("products.stim").write_text(PRODUCTS)
    stim.Circuit.generated("color_code:memory_xyz", distance=3, rounds=2).to_file("colour.stim")
    for basis in "xz":
        surface_code(basis, rounds=4).without_noise().to_file(f"memory_{basis}.stim")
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


def write_folders():
    leaks = "--noise leakage --set reject=none --set leak_data=0.02"
    command(f"sample --circuit ideal.stim {leaks} --shots 4000 --out leaky")
    Path("leaky/leakage_flags.b8").unlink()  # A calibration does without them.
    for distance, rounds in ((3, 2), (3, 4), (5, 2)):
        run = Path(f"runs/d{distance}_r{rounds}")
        run.mkdir(parents=True)
        circuit = stim.Circuit.generated(
            "repetition_code:memory", distance=distance, rounds=rounds, after_clifford_depolarization=0.1
        )
        events, flips = circuit.compile_detector_sampler(seed=1).sample(1000, separate_observables=True)
        circuit.to_file(run / "circuit.stim")
        predicted = demfit.Decoder(circuit, "matching").decode(events)
        files = {"detection_events": events, "obs_flips_actual": flips, "obs_flips_predicted_by_other": predicted}
        for name, bits in files.items():
            np.packbits(bits, axis=1, bitorder="little").tofile(run / f"{name}.b8")
    for name, line in FOLDERS.items():
        command(f"{line} --no-report --out {name}")


def write_sweeps():
    Path("stored_decoder.py").write_text(OWN_DECODER)
    for name, text in SWEEPS.items():
        Path(f"{name}.toml").write_text(text)
        command(f"sweep {name}.toml --out {name}")
    for picture in (*Path().glob("*/*.png"), *Path().glob("*/report.html")):
        picture.unlink()


def write_experiment():
    shutil.copytree("runs/d3_r4", "described")
    Path("described/experiment.toml").write_text(EXPERIMENT)
    Path("described/mask.01").write_text("1\n1\n0\n1\n" * 250)


def write_devices():
    devices = {}
    for noise, (circuit, settings) in DEVICES.items():
        devices[noise] = {
            "circuit": str(demfit.Simulation(circuit, noise=noise, **settings).circuit),
            "event_rates": event_rates(noise, DEVICE_SHOTS).tolist(),
        }
    Path("devices.json").write_text(json.dumps(devices, indent=1) + "\n")


def write_trained():
    """A decoder of each method, trained on three rounds, and what it makes of shots of four."""
    Path("trained").mkdir()
    events = {basis: misleading_shots(basis, 4, 300)[0] for basis in "xz"}
    predictions = {f"events_{basis}": shots for basis, shots in events.items()}
    for name, methods in dict(METHODS).items():
        bases = "xz" if name == "correlated" else "z"  # The smallest file is the one with two patches.
        experiments = [
            demfit.Experiment(surface_code(basis, 3), *misleading_shots(basis, 3, 20_000)) for basis in bases
        ]
        for method in methods:
            with mock.patch.dict(METHODS, {name: (method,)}):  # Otherwise only large circuits get the later methods.
                trained = demfit.train(experiments, decoder=name)
            assert trained.helped, trained.lines  # Otherwise its weights are not used.
            stem = f"{name}-{method.name.lower()}"
            trained.save(f"trained/{stem}.npz")
            for basis in bases:
                decoder = trained.decoder(f"memory_{basis}.stim")
                predictions[f"{stem}_{basis}_flips"] = decoder.decode(events[basis])
                if decoder.gives_probabilities:
                    predictions[f"{stem}_{basis}_p_wrong"] = decoder.decode_with_probabilities(events[basis]).p_wrong
    np.savez_compressed("predictions.npz", **predictions)


def main(folder):
    if not Path(demfit.__file__).is_relative_to(ROOT):
        sys.exit(f"This would record {demfit.__file__}. Set PYTHONPATH to {ROOT / 'src'}.")
    folder.mkdir(parents=True)
    os.chdir(folder)
    write_inputs()
    write_results()
    write_folders()
    write_sweeps()
    write_experiment()
    write_devices()
    snapshot.record(Path("snapshot.npz"), small=True)
    write_trained()
    presets = ", ".join(repr(path.stem) for path in sorted((ROOT / "noise_models").glob("*.toml")))
    grids = [grid.format(presets=presets) for grid in GRIDS]
    identities = {grid: strong_ids(grid, Path()) for grid in grids}
    Path("strong_ids.json").write_text(json.dumps(identities, indent=1) + "\n")
    homes = {}
    for name in demfit.__all__:
        homes.setdefault(getattr(demfit, name).__module__, []).append(name)
    Path("homes.json").write_text(json.dumps(homes) + "\n")
    Path("interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
    print(f"Recorded demfit {demfit.__version__}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
