"""`demfit train`: logical errors on the odd shots after training on the even ones, and its time.

DEMFIT_DATA names a folder with Google's series in series/ and IBM's jobs in ibm_miami/. The whole takes about
an hour of one core. Times are processor seconds.
"""

import os
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import stim

import demfit
from benchmarks.measure import SURFACE, Row, seconds, timed

DECODERS = ("correlated", "best")
# The most errors that the trained `correlated` and `best` may make, over the untrained ones.
HARDWARE = {
    "series/bX_d3": (0.98, 0.985),
    "series/bZ_d5": (0.98, 0.985),
    "ibm_miami/d3_r10": (0.96, 0.96),
    "ibm_miami/d3_r20": (0.96, 0.96),
    "ibm_miami/d5_r10": (0.96, 0.96),
}
# AlphaQubit's error per round over the tensor network's, from the figures in arXiv:2310.05900 for both bases.
ALPHAQUBIT = {"series/bX_d3": 0.958, "series/bZ_d5": 0.943}
FEW_SHOTS = {"series/bX_d3": "*_r09_*", "series/bZ_d5": "*_r03_*", "ibm_miami": "d3_r10"}


def _data(name: str) -> Path | None:
    folder = Path(os.environ.get("DEMFIT_DATA", "."), name)
    if folder.is_dir():
        return folder
    print(f"{name} is left out: set DEMFIT_DATA to the folder that has it.", file=sys.stderr)
    return None


def hardware() -> Iterator[Row]:
    for name, targets in HARDWARE.items():
        folder = _data(name)
        if folder is None:
            continue
        card = demfit.score(folder, decoders=DECODERS, train=True, halves="odd")
        totals = {row["decoder"]: row for row in card.decoders}
        for decoder, target in zip(DECODERS, targets):
            before = totals[decoder]["errors"]
            after = totals[f"trained {decoder}"]["errors"]
            yield Row(f"{name}: errors, trained / {decoder}", after / before, f"<= {target}", f"{after:,} / {before:,}")
            learning = totals[f"trained {decoder}"]["learn_seconds"]
            yield timed(f"{name}: training {decoder} / best", learning, totals["best"]["decode_seconds"], "<= 20")
        if name in ALPHAQUBIT:
            (series,) = (row for row in card.series if row["decoder"] == "trained best")
            title = f"{name}: error per round, trained best / {card.reference}"
            yield Row(title, series["per_round_ratio"], f"<= {ALPHAQUBIT[name]}", "")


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
        folder = _data(name)
        if folder is not None:
            yield from _no_worse(f"{name}/{pattern}, 2,000 shots", *_read(min(folder.glob(pattern))))


def speed() -> Iterator[Row]:
    import pymatching

    folder = _data("series/bZ_d5")
    if folder is None:
        return
    circuit, _, odd = _read(min(folder.glob("*_r05_*")))
    trained = demfit.train(odd, decoder="correlated")
    dem = circuit.detector_error_model(decompose_errors=True)
    peer = pymatching.Matching.from_detector_error_model(dem, enable_correlations=True)
    ours = seconds(partial(trained.decoder(circuit).decode, odd.shots), clock=time.process_time)
    theirs = seconds(partial(peer.decode_batch, odd.shots, enable_correlations=True), clock=time.process_time)
    yield timed("Trained correlated / PyMatching's correlated mode, distance 5", ours, theirs, "<= 1.3")


def run() -> Iterator[Row]:
    yield from pauli_noise()  # First, so that all is compiled before anything is timed.
    yield from few_shots()
    yield from speed()
    yield from hardware()
