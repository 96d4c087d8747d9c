"""`demfit train` where it has little to learn, and the speed of the trained `correlated`.

DEMFIT_DATA names a folder with Google's series in series/ and IBM's jobs in ibm_miami/. Times are processor seconds.
"""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import stim
from numpy.typing import NDArray

import demfit
from benchmarks.measure import DEMFIT, EARLIER, SURFACE, Row, data, earlier_demfit, seconds, timed
from demfit.support.machine import cpu_seconds

DECODERS = ("correlated", "best")
FEW_SHOTS = {"series/bX_d3": "*_r09_*", "series/bZ_d5": "*_r03_*", "ibm_miami": "d3_r10"}
WITHOUT_OUTCOMES = {"ibm_miami/d3_r10": ("", 0.85), "ibm_miami/d3_r20": ("", 0.85), "series/bX_d3": ("*_r*", 0.667)}


def _no_worse(name: str, circuit: stim.Circuit, training: demfit.Experiment, fresh: demfit.Experiment) -> Iterator[Row]:
    """Each decoder's errors on fresh shots, trained over untrained. The target is two standard errors above 1."""
    assert fresh.flips is not None
    flips = demfit.read_shots(fresh.flips, 1)
    model = demfit.fit(circuit, training.shots).to_dem()
    for decoder in DECODERS:
        before = demfit.Decoder(model, decoder).decode(fresh.shots) != flips
        after = demfit.train(training, decoder=decoder).decoder(circuit).decode(fresh.shots) != flips
        limit = 1 + 2 * np.sqrt((before != after).sum()) / before.sum()
        detail = f"{after.sum():,} / {before.sum():,}"
        yield Row(f"{name}: errors, trained / {decoder}", after.sum() / before.sum(), f"<= {limit:.3f}", detail)


def pauli_noise() -> Iterator[Row]:
    channels = ("after_clifford_depolarization", "before_measure_flip_probability", "after_reset_flip_probability")
    for distance in (3, 5):
        circuit = stim.Circuit.generated(SURFACE, distance=distance, rounds=3, **dict.fromkeys(channels, 0.012))
        sampler = circuit.compile_detector_sampler(seed=distance)
        training, fresh = (demfit.Experiment(circuit, *sampler.sample(25_000, separate_observables=True)) for _ in "12")
        yield from _no_worse(f"Pauli noise, distance {distance}", circuit, training, fresh)


def _read(folder: Path) -> tuple[stim.Circuit, demfit.Experiment, demfit.Experiment]:
    """(The circuit, its first 2,000 even shots, its odd shots)."""
    circuit = stim.Circuit.from_file(max(folder.glob("circuit_*.stim")))  # The noisy one, if there is one.
    events = demfit.read_shots(folder / "detection_events.b8", circuit.num_detectors)
    flips = demfit.read_shots(min(folder.glob("obs_flips_actual.*")), 1)
    few = demfit.Experiment(circuit, events[:4000:2], flips[:4000:2])
    return circuit, few, demfit.Experiment(circuit, events[1::2], flips[1::2])


def few_shots() -> Iterator[Row]:
    for name, pattern in FEW_SHOTS.items():
        folder = data(name)
        if folder is not None:
            yield from _no_worse(f"{name}/{pattern}, 2,000 shots", *_read(min(folder.glob(pattern))))


def speed() -> Iterator[Row]:
    import pymatching

    folder = data("series/bZ_d5")
    if folder is None:
        return
    circuit, _, odd = _read(min(folder.glob("*_r05_*")))
    trained = demfit.train(odd, decoder="correlated")
    dem = circuit.detector_error_model(decompose_errors=True)
    peer = pymatching.Matching.from_detector_error_model(dem, enable_correlations=True)
    ours = seconds(partial(trained.decoder(circuit).decode, odd.shots), clock=cpu_seconds)
    theirs = seconds(partial(peer.decode_batch, odd.shots, enable_correlations=True), clock=cpu_seconds)
    yield timed("Trained correlated / PyMatching's correlated mode, distance 5", ours, theirs, "<= 1.3")


def run() -> Iterator[Row]:
    yield from pauli_noise()  # First, so that all is compiled before anything is timed.
    yield from few_shots()
    yield from speed()


def _halves(folders: list[Path]) -> tuple[list[demfit.Experiment], list[demfit.Experiment]]:
    """(The even shots of each folder, the odd ones)."""
    even, odd = [], []
    for folder in folders:
        circuit = stim.Circuit.from_file(max(folder.glob("circuit_*.stim")))
        events = demfit.read_shots(folder / "detection_events.b8", circuit.num_detectors)
        flips = demfit.read_shots(min(folder.glob("obs_flips_actual.*")), 1)
        even.append(demfit.Experiment(circuit, events[::2], flips[::2]))
        odd.append(demfit.Experiment(circuit, events[1::2], flips[1::2]))
    return even, odd


def _wrong(decoders: list[demfit.Decoder], experiments: list[demfit.Experiment]) -> NDArray[np.bool_]:
    each = zip(decoders, experiments)
    return np.concatenate([decoder.decode(one.shots) != np.asarray(one.flips) for decoder, one in each])[:, 0]


def _wrong_after_training(shots: list[demfit.Experiment], odd: list[demfit.Experiment]) -> NDArray[np.bool_]:
    trained = demfit.train(shots)
    return _wrong([trained.decoder(one.circuit) for one in odd], odd)


def without_outcomes() -> Iterator[Row]:
    """`best`, trained on the even shots with all their outcomes, with none, and with 2,000. The odd ones are scored."""
    for name, (pattern, share) in WITHOUT_OUTCOMES.items():
        if (folder := data(name)) is None:
            continue
        even, odd = _halves(sorted(folder.glob(pattern)) if pattern else [folder])
        fitted = _wrong([demfit.Decoder(demfit.fit(one).to_dem(), "best") for one in even], odd).sum()
        with_all = _wrong_after_training(even, odd).sum()
        with_none = _wrong_after_training([replace(one, flips=None) for one in even], odd)
        detail = f"errors: fit {fitted:,}, no outcomes {with_none.sum():,}, all {with_all:,}"
        gain = (fitted - with_none.sum()) / (fitted - with_all)
        yield Row(f"{name}: gain without outcomes / with them", gain, f">= {share}", detail)

        few = 2000 // len(even)
        parts = [replace(one, shots=np.asarray(one.shots)[few:], flips=None) for one in even]
        parts += [replace(one, shots=np.asarray(one.shots)[:few], flips=np.asarray(one.flips)[:few]) for one in even]
        with_few = _wrong_after_training(parts, odd)
        limit = 1 + 2 * np.sqrt((with_few != with_none).sum()) / with_none.sum()
        detail = f"{with_few.sum():,} / {with_none.sum():,}"
        yield Row(f"{name}: errors, 2,000 outcomes / none", with_few.sum() / with_none.sum(), f"<= {limit:.3f}", detail)


def cost() -> Iterator[Row]:
    """The processor time to train `best` on the even shots of the distance-5 series, and its errors on the odd ones."""
    if (folder := data("series/bZ_d5")) is None:
        return
    with earlier_demfit() as then, tempfile.TemporaryDirectory() as scratch:
        options = ("score", folder, "--decoder", "best", "--train", "--halves", "odd", "--no-report", "--out")
        outs = (Path(scratch, "now"), Path(scratch, "then"))
        for program, out in zip((DEMFIT, then), outs):
            subprocess.run([*program, *options, out], check=True, capture_output=True)
        summaries = [json.loads((out / "summary.json").read_text("utf-8")) for out in outs]
    now, before = (next(row for row in each["decoders"] if row["source"] == "trained") for each in summaries)
    yield timed(f"Time to train, over that of {EARLIER}", now["learn_seconds"], before["learn_seconds"], "<= 0.5")
    detail = f"{now['errors']:,} / {before['errors']:,}"
    yield Row(f"Errors, over those of {EARLIER}", now["errors"] / before["errors"], "<= 1", detail)
