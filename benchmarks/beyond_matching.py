"""What a fit is worth to the decoders of hypergraph models, and `best` beyond the trellis.

DEMFIT_DATA names a folder with the public circuits in circuits/. Times are processor seconds.
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import stim

import demfit
from benchmarks.measure import SURFACE, Row, data, python, timed

SEED = 103
SPREAD = 1.0  # Of ln p, from one qubit or pair to the next.
FITTED_SHOTS = 200_000
UNEVEN = (  # The circuit, its decoder, and the shots that are decoded.
    ("middle_out_colour_d5", "auto", 2_000_000),
    ("middle_out_colour_d5", "best", 100_000),
    ("bivariate_bicycle_72", "auto", 100_000),
)

_TIMED_BEST = """
import os, sys
sys.path[:0] = sys.argv[4:]
import numpy, stim, demfit
decoder = demfit.Decoder(stim.Circuit.from_file(sys.argv[1]), "best")
events = numpy.load(sys.argv[2])
decoder.decode(events[:10])
start = sum(os.times()[:4])
numpy.save(sys.argv[3], decoder.decode(events))
print(sum(os.times()[:4]) - start)
"""


def uneven(circuit: stim.Circuit, seed: int) -> stim.Circuit:
    """Each kind of noise on each qubit or pair gets a log-normal factor of mean 1, the same in all cycles."""
    random = np.random.default_rng(seed)
    factors: dict[tuple[object, ...], float] = {}
    result = stim.Circuit()
    for instruction in circuit.flattened():
        rates = instruction.gate_args_copy()
        if not rates or not stim.gate_data(instruction.name).is_noisy_gate:
            result.append(instruction)
            continue
        for group in instruction.target_groups():
            place = (instruction.name, *(target.value for target in group))
            factor = factors.setdefault(place, random.lognormal(-(SPREAD**2) / 2, SPREAD))
            result.append(instruction.name, group, [min(rate * factor, 0.2) for rate in rates])
    return result


def _errors(model: stim.Circuit | stim.DetectorErrorModel, name: str, events: np.ndarray, flips: np.ndarray) -> int:
    return int((demfit.Decoder(model, name).decode(events) != flips).any(axis=1).sum())


def closed_gap() -> Iterator[Row]:
    for name, decoder, shots in UNEVEN:
        path = data(f"circuits/{name}.stim")
        if path is None:
            continue
        uniform = stim.Circuit.from_file(path)
        true = uneven(uniform, SEED)
        sampler = true.compile_detector_sampler(seed=SEED)
        fitted = demfit.fit(uniform, sampler.sample(FITTED_SHOTS)).to_dem()
        fresh = sampler.sample(shots, separate_observables=True)
        most, ours, least = (_errors(model, decoder, *fresh) for model in (uniform, fitted, true))
        detail = f"{most:,} uniform, {ours:,} fitted, {least:,} true, in {shots:,} shots"
        yield Row(
            f"`{name}`, uneven, `{decoder}`: share of the gap that the fit closes",
            (most - ours) / (most - least),
            ">= 0.8",
            detail,
        )


def _best(folder: Path, *source: Path) -> tuple[np.ndarray, float]:
    """(The flips that `best` predicts in a new process, its seconds). `source` is another demfit's."""
    files = [folder / name for name in ("circuit.stim", "events.npy", "flips.npy")]
    seconds = float(python("-c", _TIMED_BEST, *files, *source))
    return np.load(files[-1]), seconds


def distance_7() -> Iterator[Row]:
    noise = ("after_clifford_depolarization", "before_round_data_depolarization")
    noise_at_ends = ("before_measure_flip_probability", "after_reset_flip_probability")
    circuit = stim.Circuit.generated(SURFACE, distance=7, rounds=7, **dict.fromkeys(noise + noise_at_ends, 0.006))
    events, flips = circuit.compile_detector_sampler(seed=SEED).sample(100_000, separate_observables=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        circuit.to_file(folder / "circuit.stim")
        np.save(folder / "events.npy", events)
        predicted, seconds = _best(folder)
        ours = int((predicted != flips).sum())
        correlated = _errors(circuit, "correlated", events, flips)
        detail = f"{ours:,} / {correlated:,} in {len(events):,} shots"
        yield Row("d=7, noise 0.006: errors, `best` / `correlated`", ours / correlated, "<= 0.75", detail)

        release = os.environ.get("DEMFIT_RELEASE")
        if not release:
            print("The time is left out: set DEMFIT_RELEASE to a checkout of 5c0b56a.", file=sys.stderr)
            return
        _, before = _best(folder, Path(release, "src"))
        yield timed("d=7, noise 0.006: time of `best` / that of 5c0b56a", seconds, before, "<= 1")


def run() -> Iterator[Row]:
    yield from closed_gap()
    yield from distance_7()
