"""`demfit calibrate`: how well it recovers a simulated device, and its time and memory. It needs Linux or macOS.

Times are processor seconds of the whole command, with its page, so that other programs don't count.
DEMFIT_DATA names a folder with Google's series in series/.
"""

import json
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import stim

from benchmarks.measure import DEMFIT, Cost, Row, cost, python, timed

SEEDS = (101, 102, 103)  # None of them was looked at while the method was chosen.
SERIES = ("series/bX_d3", "series/bZ_d5")


def _cost(*command: object) -> Cost:
    with tempfile.TemporaryDirectory() as out:
        return cost(*DEMFIT, *command, "--out", out)


def _validation(noise: str, reject: str, seed: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out:
        device = ["--noise", noise, "--set", f"reject={reject}", "--seed", seed, "--shots", 1_000_000]
        python("-m", "demfit", "validate", "--calibrate", *device, "--no-report", "--out", out)
        return dict(json.loads(Path(out, "summary.json").read_text())["validation"])


def recovery() -> Iterator[Row]:
    for seed in SEEDS:
        for reject in ("none", "both"):
            found = _validation("device+leakage", reject, seed)
            name = f"reject={reject}, seed {seed}"
            detail = f"{found['pulls']} pulls; {'PASS' if found['passed'] else 'FAIL'}"
            yield Row(f"{name}: spread of pulls", found["pull_spread"], "in 0.8..1.25", detail)
            classes = {"B": found["classes"]["B"]}  # The true T' is zero here. experiments/leakage.py measures it.
            for key, total in (found["means"] | classes).items():
                detail = f"± {total['stderr'] / total['true']:.3f}"
                yield Row(f"{name}: {key}, recovered / true", total["recovered"] / total["true"], "± 0.1", detail)
        invented = sum(key.startswith("leak") for key in _validation("device", "none", seed)["means"])
        yield Row(f"no leakage, seed {seed}: kinds of qubit that are given leaks", invented, "<= 0", "")


def _rotated(distance: int) -> tuple[Cost, int]:
    """(The cost of calibrating as many rounds as the distance, the number of signatures)."""
    with tempfile.TemporaryDirectory() as folder:
        code = ["--circuit", "rotated", "--distance", distance, "--rounds", distance]
        noise = ["--noise", "leakage", "--set", "reject=none"]
        python("-m", "demfit", "sample", *code, *noise, "--shots", 100_000, "--out", folder)
        signatures = stim.Circuit.from_file(Path(folder, "circuit.stim")).detector_error_model(flatten_loops=True)
        return _cost("calibrate", folder), signatures.num_errors


def scale() -> Iterator[Row]:
    small, few = _rotated(5)
    large, many = _rotated(11)
    yield Row("calibrate d=11: memory / 4 GB", large.megabytes / 4000, "<= 1", f"{large.megabytes:.0f} MB")
    yield Row(
        "calibrate d=11: time per signature, over d=5",
        (large.cpu_seconds / many) / (small.cpu_seconds / few),
        "<= 2",
        f"{large.cpu_seconds:.0f} s for {many:,} and {small.cpu_seconds:.0f} s for {few:,}",
    )


def series() -> Iterator[Row]:
    data = Path(os.environ.get("DEMFIT_DATA", "."))
    for name in SERIES:
        if not (data / name).is_dir():
            print(f"{name} is left out: set DEMFIT_DATA to the folder that has it.", file=sys.stderr)
            continue
        fits = 0.0
        for circuit in sorted((data / name).glob("*/circuit_ideal.stim")):
            fits += _cost("fit", "--circuit", circuit, "--dets", circuit.with_name("detection_events.b8")).cpu_seconds
        yield timed(
            f"{name}: calibrate / fit of each folder", _cost("calibrate", data / name).cpu_seconds, fits, "<= 10"
        )


def run() -> Iterator[Row]:
    yield from recovery()  # First, so that all is compiled before anything is timed.
    yield from scale()
    yield from series()
