"""Folders, bad input and unusual circuits."""

import json
import shutil

import numpy as np
import pytest
import stim

import demfit
from demfit.shots.folders import find_experiments
from tests import truth

SURFACE = "surface_code:rotated_memory_z"


def write_folder(folder, circuit, shots=20_000):
    """As Google writes it."""
    folder.mkdir(parents=True)
    circuit.without_noise().to_file(folder / "circuit_ideal.stim")
    circuit.compile_detector_sampler(seed=1).sample_write(
        shots,
        filepath=str(folder / "detection_events.b8"),
        format="b8",
        obs_out_filepath=str(folder / "obs_flips_actual.01"),
    )
    return folder


def assert_matches(result):
    """The simulated device has the real events, to four standard errors for the sparsest circuit here."""
    table = result.experiments
    assert table["simulated_mean_events"] == pytest.approx(table["mean_events"], rel=0.08)
    assert max(table["chi_squared"]) < 1.6
    assert not {"leak_by_qubit", "episodes"} & set(result.noise)


def test_a_folder_of_folders_in_both_bases_is_one_device(cli, tmp_path):
    for basis, rounds in (("X", 3), ("Z", 1), ("Z", 4)):
        cli("sample", "--basis", basis, "--rounds", rounds, "--shots", 20_000, "--out", tmp_path / f"{basis}/{rounds}")
    result = demfit.calibrate([tmp_path, tmp_path / "Z/4"])
    assert result.experiments["rounds"] == [3, 1, 4]
    assert np.mean(list(result.noise["p2_by_gate"].values())) == pytest.approx(0.015, rel=0.1)
    assert_matches(result)


def test_measurements_with_sweep_bits_give_their_events(tmp_path):
    plain = truth.generated("repetition_code:memory", 3, 3, 0.02)
    circuit = plain[:1] + stim.Circuit("CX sweep[0] 0 sweep[1] 2") + plain[1:]
    sweep = np.random.default_rng(0).random((8000, 2)) < 0.5
    results = np.zeros((len(sweep), circuit.num_measurements), bool)
    for state in range(4):
        bits = [state & 1, state >> 1]
        prepared = plain[:1] + stim.Circuit(f"X_ERROR({bits[0]}) 0\nX_ERROR({bits[1]}) 2") + plain[1:]
        chosen = (sweep == bits).all(axis=1)
        results[chosen] = prepared.compile_sampler(seed=state).sample(int(chosen.sum()))
    circuit.without_noise().to_file(tmp_path / "circuit_ideal.stim")
    stim.write_shot_data_file(data=results, path=tmp_path / "measurements.b8", format="b8", num_measurements=9)
    stim.write_shot_data_file(data=sweep, path=tmp_path / "sweep.b8", format="b8", num_measurements=2)
    events = circuit.compile_m2d_converter().convert(measurements=results, sweep_bits=sweep, append_observables=False)
    result = demfit.calibrate(tmp_path)
    assert result.experiments["mean_events"] == pytest.approx([events.sum(axis=1).mean()])
    assert_matches(result)


def test_our_own_folder_says_how_runs_were_rejected(cli, tmp_path):
    cli("sample", "--noise", "leakage", "--rounds", 4, "--shots", 20_000, "--out", tmp_path)
    [recorded] = find_experiments(tmp_path)
    assert recorded.kept_fraction == json.loads((tmp_path / "sample.json").read_text())["kept_fraction"]
    noise = demfit.calibrate(tmp_path).noise
    assert noise["reject"] == "both"
    assert noise["leak_auxiliary"] == pytest.approx(0.0094, rel=0.25)  # Unseen data leaks reject a sixth of that.


def cut(folder, size):
    path = folder / "detection_events.b8"
    path.write_bytes(path.read_bytes()[:size])


def other_device(folder):
    write_folder(folder.with_name("other"), stripped(truth.generated(SURFACE, 5, 2), "QUBIT_COORDS"), 2000)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (other_device, "different devices"),
        (lambda folder: (folder / "circuit_ideal.stim").unlink(), "no circuit"),
        (lambda folder: (folder / "detection_events.b8").unlink(), "no shots"),
        (lambda folder: cut(folder, 4501), "detection_events.b8"),
        (lambda folder: cut(folder, 4500), "Check that it is whole"),
        (lambda folder: cut(folder, 300), "Check that it is whole"),
        (lambda folder: cut(folder, 0), "detection_events.b8"),
        (lambda folder: (folder / "circuit_ideal.stim").write_text("R 0\nREPEAT 2 {\nM"), "circuit_ideal.stim"),
        (lambda folder: (folder / "circuit_ideal.stim").write_text(""), "empty"),
        (lambda folder: (folder / "detection_events.b8").write_bytes(bytes(6000)), "nothing to fit"),
        (lambda folder: (folder / "sample.json").write_text("{"), "sample.json"),
        (shutil.rmtree, "no experiment"),
    ],
)
def test_bad_folders_get_one_clear_error(cli, tmp_path, spoil, words):
    spoil(write_folder(tmp_path / "runs/first", truth.generated(SURFACE, 3, 3), 2000))
    printed = cli("calibrate", tmp_path / "runs", "--out", tmp_path / "out", code=2)
    assert words in printed and str(tmp_path / "runs") in printed
    assert len(printed.strip().splitlines()) == 1
    assert not (tmp_path / "out").exists()


def stripped(circuit, *names):
    """Without these instructions, and without the detectors' coordinates."""
    result = stim.Circuit()
    for operation in circuit.flattened():
        if operation.name == "DETECTOR":
            result.append("DETECTOR", operation.targets_copy())
        elif operation.name not in names:
            result.append(operation)
    return result


PRODUCTS = stim.Circuit(
    """
    R 0 1 2
    TICK
    MPP(0.02) Z0*Z1 Z1*Z2
    DETECTOR rec[-2]
    DETECTOR rec[-1]
    REPEAT 4 {
        TICK
        X_ERROR(0.02) 0 1 2
        MPP(0.02) Z0*Z1 Z1*Z2
        DETECTOR rec[-2] rec[-4]
        DETECTOR rec[-1] rec[-3]
    }
    TICK
    M(0.02) 0 1 2
    DETECTOR rec[-3] rec[-2] rec[-5]
    DETECTOR rec[-2] rec[-1] rec[-4]
    OBSERVABLE_INCLUDE(0) rec[-1]
    """
)
UNUSUAL = {
    "no coordinates or ticks": stripped(truth.generated(SURFACE, 3, 3), "QUBIT_COORDS", "TICK"),
    "no observable": stripped(truth.generated(SURFACE, 3, 3), "OBSERVABLE_INCLUDE"),
    "products": PRODUCTS,
    "colour code": truth.generated("color_code:memory_xyz", 3, 4),
    "one round": truth.generated(SURFACE, 3, 1, 0.01),
}
DRAWN = ("no coordinates or ticks", "products")  # A page takes a second. These lack coordinates, and gates.


@pytest.mark.filterwarnings("ignore:The noise setting p1_by_qubit has no effect")  # In a single round.
@pytest.mark.parametrize("name", UNUSUAL)
def test_unusual_circuits_are_calibrated(tmp_path, name):
    circuit = UNUSUAL[name]
    result = demfit.calibrate(write_folder(tmp_path / "run", circuit), out=tmp_path if name in DRAWN else None)
    assert_matches(result)
    device = demfit.Simulation(circuit.without_noise(), noise=[], overrides=result.noise)
    events = device.sample(20_000).detectors.sum(axis=1)
    assert events.mean() == pytest.approx(result.experiments["mean_events"][0], rel=0.08)


def test_names_are_text_on_the_page(tmp_path):
    text = str(demfit.Simulation(rounds=3).circuit).replace("[D5]", "[<script>$a_$.x]")
    result = demfit.calibrate(write_folder(tmp_path / "<script>$b_$", stim.Circuit(text)), out=tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text()
    assert "u003cscript" in page and "<script>$" not in page
    device = demfit.Simulation(stim.Circuit(text).without_noise(), noise=str(tmp_path / "out/device.toml"))
    assert device.settings["noise_parameters"]["p2_by_gate"] == result.noise["p2_by_gate"]
