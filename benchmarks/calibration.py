"""`demfit calibrate`: how well it recovers a simulated device, and its time and memory. It needs Linux or macOS.

Times are processor seconds of the whole command, with its page, so that other programs don't count.
DEMFIT_DATA names a folder with Google's series in series/.
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import stim

from benchmarks import measure
from benchmarks.measure import DEMFIT, Cost, Row, data, python, timed
from benchmarks.stored import Cells

SEEDS = (101, 102, 103)  # None of them was looked at while the method was chosen.
SERIES = ("series/bX_d3", "series/bZ_d5")


def _cost(*command: object) -> Cost:
    with tempfile.TemporaryDirectory() as out:
        return measure.cost(*DEMFIT, *command, "--out", out)


def _validation(noise: str, reject: str, seed: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out:
        device = ["--noise", noise, "--set", f"reject={reject}", "--seed", seed, "--shots", 1_000_000]
        python("-m", "demfit", "validate", "--calibrate", *device, "--no-report", "--out", out)
        return dict(json.loads(Path(out, "summary.json").read_text())["validation"])


def _recovered(reject: str, seed: int) -> dict[str, float]:
    found = _validation("device+leakage", reject, seed)
    totals = found["means"] | {"B class": found["classes"]["B"]}  # The true T' is zero. experiments/leakage.py has one.
    ratios = {name: total["recovered"] / total["true"] for name, total in totals.items()}
    return {"spread of the pulls": found["pull_spread"]} | ratios


def recovery() -> Iterator[Cells]:
    titles = {"none": "No rejection", "both": "Both rejections"}
    runs = {title: [_recovered(reject, seed) for seed in SEEDS] for reject, title in titles.items()}
    for name in runs[titles["none"]][0]:
        low, high = (0.8, 1.25) if name == "spread of the pulls" else (0.9, 1.1)
        cells = {"": name, "Target": f"{low} to {high}"}
        for title, seeds in runs.items():
            values = [found[name] for found in seeds if name in found]
            shown = [f"{value:.2f}" if low <= value <= high else f"**{value:.2f}**" for value in values]
            cells[title] = ", ".join(shown) or "not in the shots"
        yield cells
    invented = [sum(key.startswith("leak") for key in _validation("device", "none", seed)["means"]) for seed in SEEDS]
    counts = {titles["none"]: ", ".join(map(str, invented)), titles["both"]: ""}
    yield {"": "kinds of qubit given leaks where there are none", "Target": "0"} | counts


def _rotated(distance: int) -> tuple[Cost, int]:
    """(The cost of calibrating as many rounds as the distance, the number of signatures)."""
    with tempfile.TemporaryDirectory() as folder:
        code = ["--circuit", "rotated", "--distance", distance, "--rounds", distance]
        noise = ["--noise", "leakage", "--set", "reject=none"]
        python("-m", "demfit", "sample", *code, *noise, "--shots", 100_000, "--out", folder)
        signatures = stim.Circuit.from_file(Path(folder, "circuit.stim")).detector_error_model(flatten_loops=True)
        return _cost("calibrate", folder), signatures.num_errors


def _scale() -> Iterator[Row]:
    small, few = _rotated(5)
    large, many = _rotated(11)
    yield Row("calibrate d=11: memory / 4 GB", large.megabytes / 4000, "<= 1", f"{large.megabytes:.0f} MB")
    yield Row(
        "calibrate d=11: time per signature, over d=5",
        (large.cpu_seconds / many) / (small.cpu_seconds / few),
        "<= 2",
        f"{large.cpu_seconds:.0f} s for {many:,} and {small.cpu_seconds:.0f} s for {few:,}",
    )


def _series() -> Iterator[Row]:
    for name in SERIES:
        folder = data(name)
        if folder is None:
            continue
        fits = 0.0
        for circuit in sorted(folder.glob("*/circuit_ideal.stim")):
            fits += _cost("fit", "--circuit", circuit, "--dets", circuit.with_name("detection_events.b8")).cpu_seconds
        yield timed(f"{name}: calibrate / fit of each folder", _cost("calibrate", folder).cpu_seconds, fits, "<= 10")


def cost() -> Iterator[Row]:
    _rotated(3)  # Compiles.
    yield from _scale()
    yield from _series()
