"""Time and memory of the command, as shots and signatures grow. It needs Linux or macOS."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks.measure import Row, python, seconds, timed

# A child inherits its parent's peak memory, so a small process must start the one that is measured.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float
    signatures: int


def _fit(*simulation: object) -> Cost:
    """The default `demfit fit`, with its diagnosis and report, in a process of its own."""
    with tempfile.TemporaryDirectory() as name:
        python("-m", "demfit", "sample", *simulation, "--out", name)
        files = ["--circuit", f"{name}/circuit.stim", "--dets", f"{name}/detection_events.b8", "--out", name]
        start = time.perf_counter()
        peak = int(python("-c", _LAUNCHER, sys.executable, "-m", "demfit", "fit", *files))
        megabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
        signatures = json.loads(Path(name, "summary.json").read_text())["signatures"]
        return Cost(time.perf_counter() - start, megabytes, signatures)


def _start_up() -> Iterator[Row]:
    folder = Path(os.environ.get("DEMFIT_DATA", "."), "sycamore/surface_code_bZ_d5_r05_center_5_5")
    if not folder.is_dir():
        print("The start-up ratio is left out: set DEMFIT_DATA to the folder with sycamore/ in it.", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as out:
        files = ["--circuit", folder / "circuit_noisy.stim", "--dets", folder / "detection_events.b8", "--out", out]
        ours = seconds(lambda: python("-m", "demfit", "fit", "--no-report", *files), 7)
    yield timed(
        "warm fit of bZ d5 r05 / importing stim and pymatching",
        ours,
        seconds(lambda: python("-c", "import stim, pymatching"), 7),
        "<= 3",
    )


def run() -> Iterator[Row]:
    yield from _start_up()
    _fit("--shots", 1000)  # Compiles.
    small = _fit("--shots", 1_000_000)
    large = _fit("--shots", 10_000_000)
    yield timed("time: ten million / one million shots", large.seconds, small.seconds, "<= 11")
    yield Row(
        "memory: ten million / one million shots",
        large.megabytes / small.megabytes,
        "",
        f"{large.megabytes:.0f} MB / {small.megabytes:.0f} MB",
    )
    yield Row("memory: ten million shots / 500 MB", large.megabytes / 500, "<= 1", f"{large.megabytes:.0f} MB")
    for (distance, rounds), (less_distance, fewer_rounds) in (((15, 15), (9, 9)), ((5, 1000), (5, 200))):
        large, small = (
            _fit("--circuit", "rotated", "--distance", d, "--rounds", r, "--shots", 100_000)
            for d, r in ((distance, rounds), (less_distance, fewer_rounds))
        )
        name = f"d={distance}, {rounds} rounds"
        growth = large.signatures / small.signatures
        yield Row(
            f"{name}: memory / 4 GB",
            large.megabytes / 4000,
            "<= 1",
            f"{large.megabytes:.0f} MB, {large.signatures:,} signatures",
        )
        against = f"per signature, over d={less_distance}, {fewer_rounds} rounds"
        yield Row(
            f"{name}: time {against}",
            large.seconds / small.seconds / growth,
            "",
            f"{large.seconds:.0f} s and {small.seconds:.0f} s",
        )
        yield Row(
            f"{name}: memory {against}",
            large.megabytes / small.megabytes / growth,
            "",
            f"{large.megabytes:.0f} MB and {small.megabytes:.0f} MB",
        )
