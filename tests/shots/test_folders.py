"""Folders as labs and Google lay them out, and what overrides them."""

import gzip
import json
import os
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import demfit
from demfit.shots.folders import find_experiments
from tests import truth

CIRCUIT = truth.generated("repetition_code:memory", 3, 3, 0.02)
BITS = CIRCUIT.compile_sampler(seed=1).sample(2000)
EVENTS, FLIPS = CIRCUIT.compile_m2d_converter().convert(measurements=BITS, separate_observables=True)
STRINGS = ["".join("01"[int(bit)] for bit in shot[::-1]) for shot in BITS]  # Qiskit puts bit 0 last.


def save(path, bits):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.packbits(bits, axis=1, bitorder="little").tofile(path)


def folder_at(path, circuit="circuit.stim"):
    save(path / "detection_events.b8", EVENTS)
    save(path / "obs_flips_actual.b8", FLIPS)
    (path / circuit).write_text(str(CIRCUIT))
    return path


def events_in(experiment):
    return demfit.read_shots(experiment, CIRCUIT.num_detectors)


def test_the_exact_name_wins_and_the_rest_is_named(tmp_path):
    folder_at(tmp_path)
    for name in ("detection_events.2026-01-05.b8", "Detection_Events (1).b8", "night/run7.b8"):
        save(tmp_path / name, ~EVENTS)
    with pytest.warns(demfit.DemfitWarning, match=r"Detection_Events \(1\).b8.*2026-01-05.*run7.b8"):
        [experiment] = find_experiments(tmp_path)
    assert np.array_equal(events_in(experiment), EVENTS)
    (tmp_path / "detection_events.b8").rename(tmp_path / "detection_events.new.b8")
    with pytest.raises(demfit.InputError, match="either could be meant"):
        find_experiments(tmp_path)


def test_any_depth_links_and_closed_folders(tmp_path, monkeypatch):
    folder_at(tmp_path / "a")
    folder_at(tmp_path / "a/inside")
    folder_at(tmp_path / "b/c/d/e/f/g")
    for number, name in enumerate(["a", "a/inside"]):  # Copies would count once.
        with (tmp_path / name / "circuit.stim").open("a") as file:
            file.write(f"\n# {number}\n")
    (tmp_path / "b/loop").symlink_to(tmp_path)
    (tmp_path / "lost+found").mkdir()
    CIRCUIT.to_file(tmp_path / "circuit.stim")
    scandir = os.scandir

    def closed(path):
        if str(path).endswith("lost+found"):
            raise PermissionError(13, "Permission denied", path)
        return scandir(path)

    monkeypatch.setattr(os, "scandir", closed)
    with pytest.warns(demfit.DemfitWarning, match=r"lost\+found"):
        found = find_experiments([tmp_path, tmp_path / "b"])
    assert [Path(each.name).name for each in found] == ["a", "inside", "g"]


def test_googles_newer_layout_compressed(tmp_path):
    circuit = type(CIRCUIT)("CX sweep[0] 0") + CIRCUIT[1:]
    sweep = np.arange(2000)[:, None] % 2 == 1
    save(tmp_path / "measurements.b8", BITS)
    save(tmp_path / "sweep_bits.b8", sweep)
    events, flips = circuit.compile_m2d_converter().convert(
        measurements=BITS, sweep_bits=sweep, separate_observables=True
    )
    save(tmp_path / "decoding_results/lab/obs_flips_predicted.b8", np.zeros_like(flips))
    (tmp_path / "circuit_noisy_si1000.stim.gz").write_bytes(gzip.compress(str(circuit).encode()))
    (tmp_path / "metadata.json").write_text('{"rounds": 6, "basis": "Z"}')
    with warnings.catch_warnings():
        warnings.simplefilter("error", demfit.DemfitWarning)
        [experiment] = find_experiments(tmp_path)
    assert np.array_equal(events_in(experiment), events) and experiment.rounds == 6
    save(tmp_path / "sweep_bits.b8", np.zeros_like(sweep))
    card = demfit.score(tmp_path, decoders=["matching"])
    assert {row["decoder"]: row["errors"] for row in card.decoders if row["half"] == "both"}["lab"] == FLIPS.sum()


def test_every_command_takes_a_folder_or_its_files_and_heeds_the_mask(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = folder_at(Path("run"))
    keep = np.arange(2000) % 4 > 0
    save(run / "good.b8", keep[:, None])
    (run / "experiment.toml").write_text('keep = "good.b8"\nrounds = 6')
    expected = demfit.fit(CIRCUIT, EVENTS[keep]).p_raw
    for estimate in (demfit.fit(run), demfit.fit(demfit.Experiment(CIRCUIT, EVENTS, keep=keep))):
        np.testing.assert_allclose(estimate.p_raw, expected, rtol=1e-4)

    files = ["--circuit", "run/circuit.stim", "--dets", "run/detection_events.b8", "--keep", "run/good.b8"]
    labelled = [*files, "--obs", "run/obs_flips_actual.b8"]
    wrong = np.sum(demfit.Decoder(CIRCUIT).decode(EVENTS[keep]) != FLIPS[keep])
    for given, with_flips, rounds in ((["run"], ["run"], []), (files, labelled, ["--rounds", 6])):
        assert "to 1,500 shots" in cli("fit", *given, "--no-report", "--out", "fit")
        assert "of 1,500 shots" in cli("count", *given, "--out", "counts")
        assert f"errors: {wrong} of 1500" in cli("decode", *with_flips, "--out", "flips.01")
        cli("score", *with_flips, *rounds, "--decoder", "matching", "--no-report", "--out", "scores")
        assert [truth.read_csv(Path("scores/experiments.csv"))[0][key] for key in ("shots", "rounds")] == ["1500", "6"]
    assert "1,500 shots" not in cli("fit", "run", "--keep", "run/obs_flips_actual.b8", "--no-report", "--out", "fit")
    folder_at(Path("run/second"))
    assert "takes one experiment" in cli("fit", "run", "--out", "fit", code=2)


def rest_result(**registers):
    data = {
        name: {"samples": [hex(int(shot[part], 2)) for shot in STRINGS], "num_bits": len(STRINGS[0][part])}
        for name, part in registers.items()
    }
    return json.dumps({"results": [{"data": data, "metadata": {}}], "metadata": {"version": 2}})


def test_a_folder_can_name_qiskits_registers(cli, tmp_path):
    CIRCUIT.to_file(tmp_path / "circuit.stim")
    (tmp_path / "qiskit_result.json").write_text(rest_result(data=slice(3), syndrome=slice(3, 9)))
    assert not np.array_equal(events_in(find_experiments(tmp_path)[0]), EVENTS)
    (tmp_path / "experiment.toml").write_text('registers = ["syndrome", "data"]')
    assert np.array_equal(events_in(find_experiments(tmp_path)[0]), EVENTS)
    (tmp_path / "experiment.toml").write_text('register = ["syndrome", "data"]')
    assert "Did you mean 'registers'" in cli("calibrate", tmp_path, "--out", tmp_path / "out", code=2)


@pytest.mark.parametrize("spell", [str, lambda shot: f"{shot[:3]} {shot[3:]}", lambda shot: hex(int(shot, 2))])
def test_bit_strings_and_counts(spell, tmp_path):
    with pytest.warns(demfit.DemfitWarning, match="first measurement last"):
        assert np.array_equal(events_in(demfit.Measurements(CIRCUIT, list(map(spell, STRINGS)))), EVENTS)
    (tmp_path / "counts.json").write_text(json.dumps(Counter(map(spell, STRINGS))))
    with pytest.warns(demfit.DemfitWarning, match="no order in time"):
        assert sorted(events_in(demfit.Measurements(CIRCUIT, tmp_path / "counts.json")).tolist()) == sorted(
            EVENTS.tolist()
        )
    with pytest.raises(demfit.InputError, match="is no shot of 9 bits"):
        events_in(demfit.Measurements(CIRCUIT, {spell("1" + STRINGS[0]): 5}))


def test_shots_from_counts_get_right_error_bars_and_no_findings():
    events = CIRCUIT.compile_detector_sampler(seed=2).sample(400_000)
    grouped = np.repeat(*np.unique(events, axis=0, return_counts=True), axis=0)
    with pytest.warns(demfit.DemfitWarning, match="no order in time"):
        estimate = demfit.fit(CIRCUIT, grouped)
        assert demfit.diagnose(estimate, grouped).findings == ()
    assert np.median(estimate.stderr / demfit.fit(CIRCUIT, events).stderr) == pytest.approx(1, abs=0.2)
    with pytest.raises(demfit.InputError, match="no order in time"):
        demfit.fit(CIRCUIT, grouped, drift_block=1000)


def test_names_stay_text(tmp_path):
    name = b"wait_10\xb5s\r=1+1"
    folder_at(tmp_path / "data" / os.fsdecode(name))
    demfit.score(tmp_path / "data", decoders=["matching"], out=tmp_path / "out")
    assert truth.read_csv(tmp_path / "out/experiments.csv")[0]["experiment"] == "wait_10\\xb5s\r=1+1"
    assert (tmp_path / "out/report.html").exists()
