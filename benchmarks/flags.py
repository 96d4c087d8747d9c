"""What leakage flags gain, and what they cost. DEMFIT_DATA names a folder with neutral_atoms/."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import demfit
from benchmarks.measure import DEMFIT, Row, cost, data, seconds, timed
from demfit.support.machine import cpu_seconds

_SHOTS = 400_000  # Half are fitted, and half are scored.
_TARGETS = {"correlated": 0.86, "best": 0.82}
_WRONG = {"leak_flag_missed": 0.1, "leak_flag_false": 0.005}  # About a tenth of the flags is then false.


def _device(**changes: float) -> demfit.Simulation:
    return demfit.Simulation(rounds=16, noise="device+leakage", overrides={"reject": "none"} | changes)


def _gains(name: str, device: demfit.Simulation, shots: int, targets: dict[str, float]) -> Iterator[Row]:
    sample = device.sample(shots, seed=23)
    ideal = device.circuit.without_noise()
    experiment = demfit.Experiment(ideal, sample.detectors, sample.observables, flags=sample.leakage_flags)
    for pair in demfit.score(experiment, decoders=list(targets), halves="odd").pairs:
        if pair["series"] != "all" and pair["decoder"] == f"{pair['baseline']}, flags":
            interval = f"95%: {pair['per_round_ratio_low']:.3f} to {pair['per_round_ratio_high']:.3f}"
            label = f"{name}, `{pair['baseline']}`: error per round, with / without"
            yield Row(label, pair["per_round_ratio"], f"<= {targets[pair['baseline']]}", interval)


def _cost() -> Iterator[Row]:
    device = _device()
    sample = device.sample(20_000, seed=1)
    decode = partial(demfit.Decoder(device.circuit, "correlated").decode, sample.detectors)
    flagged = seconds(partial(decode, flags=sample.leakage_flags), clock=cpu_seconds)
    yield timed("`correlated`: time, with / without", flagged, seconds(decode, clock=cpu_seconds), "<= 3")
    peaks = []
    with tempfile.TemporaryDirectory() as scratch:
        for shots in (300_000, 1_200_000):
            run = Path(scratch, str(shots))
            cost(*DEMFIT, "sample", "--noise", "device+leakage", "--set", "reject=none", "--shots", shots, "--out", run)
            peaks.append(cost(*DEMFIT, "decode", run, "--out", run / "flips.b8").megabytes)
    detail = f"{peaks[1]:.0f} MB / {peaks[0]:.0f} MB"
    yield Row("`decode` with flags: memory, 1,200,000 / 300,000 shots", peaks[1] / peaks[0], "<= 1.1", detail)


def run() -> Iterator[Row]:
    yield from _gains("True flags", _device(), _SHOTS, _TARGETS)
    yield from _gains("A tenth wrong", _device(**_WRONG), _SHOTS // 4, dict.fromkeys(_TARGETS, 1.0))
    yield from _cost()


def atoms() -> Iterator[Row]:
    """Nothing is fitted: the model is the circuit's own noise, with the plain leak model."""
    if folder := data("neutral_atoms"):
        decoder = demfit.Decoder(folder / "circuit.stim", "best")
        flips = demfit.read_shots(folder / "obs_flips_actual.b8", 1)
        flagged = decoder.decode(folder / "detection_events.b8", flags=folder / "leakage_flags.b8") != flips
        yield Row("Neutral atoms, `best` with flags: errors", flagged.sum(), "<= 380", f"{len(flips):,} shots")
