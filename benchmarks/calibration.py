"""The time and memory of `demfit calibrate`, with its page. It needs Linux or macOS, and the repository's history.

DEMFIT_DATA names a folder with Google's series in series/ and IBM's jobs in ibm_miami/.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import stim

from benchmarks import measure
from benchmarks.measure import DEMFIT, EARLIER, Cost, Row, data, earlier_demfit, python, timed

HARDWARE = ("ibm_miami/d3_r10", "ibm_miami/d5_r10", "series/bZ_d5")


def _cost(*command: object, program: tuple[str, ...] = DEMFIT) -> Cost:
    with tempfile.TemporaryDirectory() as out:
        return measure.cost(*program, *command, "--out", out)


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


def _hardware() -> Iterator[Row]:
    with earlier_demfit() as then:
        if small := data("sycamore/surface_code_bZ_d3_r05_center_3_5"):  # Compiles.
            _cost("calibrate", small)
            _cost("calibrate", small, program=then)
        for name in HARDWARE:
            if folder := data(name):
                now, before = (_cost("calibrate", folder, program=program).seconds for program in (DEMFIT, then))
                yield timed(f"{name}: time over that of {EARLIER}", now, before, "<= 0.333")


def cost() -> Iterator[Row]:
    _rotated(3)  # Compiles.
    yield from _scale()
    yield from _hardware()
