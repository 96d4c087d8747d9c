"""Whether the lab tools do no harm, repeat themselves, and know when their model is wrong.

DEMFIT_DATA names a folder with IBM's repetition codes in ibm_repetition/, and the surface codes that are named below.
"""

import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import stim

import demfit
from benchmarks.measure import DEMFIT, ONE_THREAD, SURFACE, Row, cost, data
from demfit.circuits.operations import has_noise
from demfit.lab.calibration.result import rows_of
from demfit.shots.experiment import circuit_of
from demfit.shots.folders import find_experiments, one_experiment

CHIPS = {"ibm_cairo": "cairo_short_dd", "ibm_hanoi": "hanoi_short_dd", "ibm_marrakesh": "marrakesh_d3"}
SURFACE_CODES = (
    "series/bX_d3",
    "series/bZ_d5",
    "sycamore",
    "ibm_miami/d3_r10",
    "ibm_miami/d3_r20",
    "ibm_miami/d5_r10",
    "neutral_atoms",
)
BLIND = ("template", "discover")  # The signatures of the fits that see no outcomes.
RUNS = 20
ROUNDS = 6
SHOTS = 100_000
PHYSICS: dict[str, dict[str, Any]] = {
    "relaxation": {"relaxation": "after_readout"},
    "coherent error": {"rotations.Y.D2.X": 0.3},
}


def _on_all_cores(work: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    with patch.dict(os.environ, ONE_THREAD), ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return list(pool.map(work, *arguments))


def _memory(distance: int, rounds: int, p: float) -> stim.Circuit:
    keys = ("after_clifford_depolarization", "before_measure_flip_probability", "after_reset_flip_probability")
    return stim.Circuit.generated(SURFACE, distance=distance, rounds=rounds, **dict.fromkeys(keys, p))


def _errors_on_chip(folder: Path) -> dict[str, int]:
    """On the odd shots. The table gives each syndrome the outcome that it had most often in the even ones."""
    warnings.simplefilter("ignore", demfit.DemfitWarning)
    card = demfit.score(folder, decoders=["auto", "best"], train=True, halves="odd")
    errors = {row["decoder"]: row["errors"] for row in card.decoders} | dict.fromkeys(["no fit", "table", *BLIND], 0)
    for experiment in find_experiments(folder):
        circuit = circuit_of(experiment)
        events = demfit.read_shots(experiment.shots, circuit.num_detectors)
        flips = demfit.read_shots(experiment.flips or [], 1)[:, 0]
        syndrome = events @ (1 << np.arange(circuit.num_detectors))
        counts = np.bincount(2 * syndrome[::2] + flips[::2], minlength=2 << circuit.num_detectors).reshape(-1, 2)
        errors["table"] += int(np.sum(counts.argmax(axis=1)[syndrome[1::2]] != flips[1::2]))
        guess = demfit.Simulation(circuit, noise="depolarizing", overrides={"misclassification": 0.005}).circuit
        errors["no fit"] += int(np.sum(demfit.Decoder(guess, "matching").decode(events[1::2])[:, 0] != flips[1::2]))
        for signatures in BLIND:
            decoder = demfit.Decoder(demfit.fit(circuit, events[::2], signatures=signatures))
            errors[signatures] += int(np.sum(decoder.decode(events[1::2])[:, 0] != flips[1::2]))
    return errors


def repetition() -> Iterator[Row]:
    folders = {chip: folder for chip, name in CHIPS.items() if (folder := data(f"ibm_repetition/{name}"))}
    compared = [("auto", "no fit", "<= 1"), ("best", "table", "<= 1.25"), ("trained best", "table", "<= 1.05")]
    for chip, errors in zip(folders, _on_all_cores(_errors_on_chip, list(folders.values()))):
        for ours, theirs, target in compared:
            detail = f"{errors[ours]:,} / {errors[theirs]:,}"
            yield Row(f"{chip}: `{ours}` / {theirs}", errors[ours] / errors[theirs], target, detail)
        for ours in BLIND:
            detail = f"{errors[ours]:,} / {errors['no fit']:,}"
            yield Row(f"{chip}: `{ours}` without outcomes / no fit", errors[ours] / errors["no fit"], "", detail)


def _with_and_without_a_fit(folder: Path) -> tuple[int, int]:
    """The default decoder's errors on the odd shots, with a fit to the even ones and with the circuit's noise.

    A circuit without noise gets a guess.
    """
    warnings.simplefilter("ignore", demfit.DemfitWarning)
    card = demfit.score(folder, decoders=["auto"], halves="odd")
    [fitted] = [row["errors"] for row in card.decoders if row["decoder"] == "auto"]
    unfitted = 0
    for experiment in find_experiments(folder):
        circuit = circuit_of(experiment)
        events = demfit.read_shots(experiment.shots, circuit.num_detectors)
        flips = demfit.read_shots(experiment.flips or [], circuit.num_observables)
        if not has_noise(circuit):
            circuit = demfit.Simulation(circuit, noise="depolarizing", overrides={"misclassification": 0.005}).circuit
        unfitted += int(np.any(demfit.Decoder(circuit).decode(events[1::2]) != flips[1::2], axis=1).sum())
    return fitted, unfitted


def surface_codes() -> Iterator[Row]:
    folders = {name: folder for name in SURFACE_CODES if (folder := data(name))}
    for name, (fitted, unfitted) in zip(folders, _on_all_cores(_with_and_without_a_fit, list(folders.values()))):
        yield Row(f"`{name}`: `auto` / no fit", fitted / unfitted, "<= 1", f"{fitted:,} / {unfitted:,}")


def _is_same_repair(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """The letters of episodes are arbitrary, so most of their qubits must agree."""
    ours, theirs = (set(re.findall(r"q\d+", row["name"])) for row in (one, other))
    return one["kind"] == other["kind"] and (ours == theirs or 2 * len(ours & theirs) > len(ours))


def _repairs(result: demfit.Calibration) -> list[dict[str, Any]]:
    return [row for row in rows_of(result.components) if row["significant"]]


def _repeated(folder: Path) -> dict[str, list[str]]:
    """The titles of the changes in each half, of the even shots' repairs, and of those lost with 1% of these shots."""
    warnings.simplefilter("ignore", demfit.DemfitWarning)
    circuit = stim.Circuit.from_file(folder / "circuit_ideal.stim")
    events = demfit.read_shots(one_experiment(folder).shots, circuit.num_detectors)
    found = {}
    for name, (first, second) in {
        "Second halves": np.array_split(events, 2),
        "Odd shots": (events[::2], events[1::2]),
    }.items():
        with tempfile.TemporaryDirectory() as scratch:
            before = demfit.calibrate(demfit.Experiment(circuit, first), out=scratch)
            changes = demfit.calibrate(demfit.Experiment(circuit, second), against=scratch).changes or {}
        found[name] = [row["title"] for row in rows_of(changes) if row["significant"]]
    again = _repairs(demfit.calibrate(demfit.Experiment(circuit, first[len(first) // 100 :])))
    found["named"] = [row["title"] for row in _repairs(before)]
    found["lost"] = [
        row["title"] for row in _repairs(before) if not any(_is_same_repair(row, other) for other in again)
    ]
    return found


def repeats() -> Iterator[Row]:
    """On the 20 shortest runs of distance 3 that have at least three rounds. Some are in two folders."""
    folders = [folder for name in ("patches", "series/bX_d3", "sycamore") if (folder := data(name))]
    by_name = {run.name: run for folder in folders for run in folder.glob("*_d3_*") if "_r01_" not in run.name}
    runs = [by_name[name] for name in sorted(by_name, key=lambda name: (name.split("_")[4], name))][:RUNS]
    if not runs:
        return
    each = _on_all_cores(_repeated, runs)
    for name in ("Odd shots", "Second halves"):
        changed = [", ".join(found[name]) for found in each if found[name]]
        detail = "; ".join([f"{len(runs) - len(changed)} of {len(runs)}", *changed])
        yield Row(f"{name} without a change from the others", 1 - len(changed) / len(runs), ">= 0.95", detail)
    named, lost = (sum(len(found[key]) for found in each) for key in ("named", "lost"))
    yield Row(
        "Repairs that survive the loss of 1% of the shots", 1 - lost / named, ">= 0.9", f"{named - lost} of {named}"
    )


def with_gate_zz(circuit: stim.Circuit, p: float) -> stim.Circuit:
    """ZZ after every CX."""
    device = stim.Circuit()
    for instruction in circuit.flattened():
        device.append(instruction)
        if instruction.name == "CX":
            device.append("PAULI_CHANNEL_2", instruction.targets_copy(), [0] * 14 + [p])
    return device


def _device(cause: str) -> demfit.Simulation:
    if cause == "gate ZZ":
        return demfit.Simulation(with_gate_zz(_memory(3, ROUNDS, 0.004), 0.0025), noise=[])
    return demfit.Simulation(rounds=ROUNDS, noise="device", overrides=PHYSICS[cause])


def _planted(cause: str, seed: int) -> tuple[bool, float]:
    """(Whether a leak is called measured, the predicted over the true error per round, or NaN if it is withdrawn)."""
    warnings.simplefilter("ignore", demfit.DemfitWarning)
    device = _device(cause)
    sample, fresh = device.sample(SHOTS, seed=seed), device.sample(SHOTS, seed=seed + RUNS)
    result = demfit.calibrate(sample)
    leaks = [row["status"] for row in rows_of(result.parameters) if row["name"].startswith("leak_by_qubit")]
    decoder = demfit.Decoder(demfit.fit(device.circuit.without_noise(), sample.detectors))
    failing = np.mean(decoder.decode(fresh.detectors) != fresh.observables)
    true = (1 - (1 - 2 * failing) ** (1 / ROUNDS)) / 2
    return "measured" in leaks, result.error_per_round.value / true if result.error_per_round else np.nan


def planted() -> Iterator[Row]:
    for cause in ("gate ZZ", *PHYSICS):
        leaks, ratios = np.transpose(_on_all_cores(_planted, [cause] * RUNS, range(RUNS)))
        stated = ratios[~np.isnan(ratios)]
        detail = f"{leaks.sum():.0f} with a measured leak; {RUNS - len(stated)} withdrawn"
        if len(stated):
            detail += f"; predicted / true {stated.min():.2f} to {stated.max():.2f}"
        yield Row(f"{cause}: runs that are right", np.mean((leaks == 0) & ~(abs(ratios - 1) > 0.1)), ">= 0.9", detail)


def size() -> Iterator[Row]:
    """Distance 7, 250 rounds and 50,000 shots with leakage, beside the fit of the same shots."""
    with tempfile.TemporaryDirectory() as scratch:
        circuit, run = Path(scratch, "circuit.stim"), Path(scratch, "run")
        _memory(7, 250, 0.003).to_file(circuit)
        leakage = ["--set", "leak_data=0.001", "--set", "seep_data=0.2", "--set", "reject=none"]
        cost(*DEMFIT, "sample", "--circuit", circuit, *leakage, "--shots", 50_000, "--out", run)
        Path(run, "leakage_flags.b8").unlink()
        fit = cost(*DEMFIT, "fit", run, "--out", Path(scratch, "fit"))
        for job, out in (("calibrate", "calibration"), ("train", "decoder.npz")):
            ours = cost(*DEMFIT, job, run, "--out", Path(scratch, out))
            detail = f"{ours.seconds:,.0f} s / {fit.seconds:.0f} s"
            yield Row(f"`{job}` / `fit`, time", ours.seconds / fit.seconds, "", detail)
            detail = f"{ours.gigabytes:.1f} GB / {fit.gigabytes:.1f} GB"
            yield Row(f"`{job}` / `fit`, memory", ours.gigabytes / fit.gigabytes, "", detail)
