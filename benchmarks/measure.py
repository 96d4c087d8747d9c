"""Timing, and the rows that every benchmark prints."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import stim

SURFACE = "surface_code:rotated_memory_z"


ONE_THREAD = {"DEMFIT_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # As in a worker of a sweep.
DEMFIT = (sys.executable, "-m", "demfit")
EARLIER = "e7f5d78"

# A child inherits its parent's peak memory, so a small process must start the one that is measured.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""


@dataclass(frozen=True)
class Row:
    """A ratio, with the figures behind it. `target` reads like "<= 10", "in 0.8..1.25", or "± 0.05" around 1."""

    name: str
    ratio: float
    target: str
    detail: str

    @property
    def verdict(self) -> str:
        if not self.target:
            return ""
        sign, limit = self.target.split()
        if sign == "in":
            low, high = limit.split("..")
            return "met" if float(low) <= self.ratio <= float(high) else "MISSED"
        if sign == "±":
            return "met" if abs(self.ratio - 1) <= float(limit) else "MISSED"
        return "met" if (self.ratio <= float(limit) if sign == "<=" else self.ratio >= float(limit)) else "MISSED"

    def cells(self) -> dict[str, str]:
        target = self.target.replace("<=", "≤").replace(">=", "≥").removeprefix("in ").replace("..", " to ")
        if self.verdict == "MISSED":
            target += ": **missed**"
        return {"Ratio": self.name, "Measured": f"{self.ratio:.3g}", "Target": target, "From": self.detail}


def timed(name: str, top: float, bottom: float, target: str) -> Row:
    return Row(name, top / bottom, target, f"{top:.3g} s / {bottom:.3g} s")


def seconds(work: Callable[[], object], repeats: int = 5, clock: Callable[[], float] = time.perf_counter) -> float:
    """The best of several runs, so that compiling and other programs don't count."""
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def python(*arguments: object) -> str:
    return subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True, text=True).stdout


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    megabytes: float

    @property
    def gigabytes(self) -> float:
        return self.megabytes / 1000


def cost(*command: object) -> Cost:
    """Of a program, with its peak memory. It needs Linux or macOS."""
    start = time.perf_counter()
    cpu, peak = python("-c", _LAUNCHER, *command).split()
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return Cost(time.perf_counter() - start, float(cpu), int(peak) * bytes_per_unit / 1e6)


@contextmanager
def earlier_demfit(release: str = EARLIER) -> Iterator[tuple[str, ...]]:
    """The command of an earlier release, from the repository's history."""
    root = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", release], cwd=root, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield ("env", f"PYTHONPATH={folder}/src", *DEMFIT)


def data(name: str) -> Path | None:
    """A file or folder in DEMFIT_DATA, or None with a message."""
    path = Path(os.environ.get("DEMFIT_DATA", "."), name)
    if path.exists():
        return path
    print(f"{name} is left out: set DEMFIT_DATA to the folder that has it.", file=sys.stderr)
    return None


def stim_code(name: str, distance: int, rounds: int) -> stim.Circuit:
    """One of stim's own circuits, with all four of its noise parameters at 0.003."""
    noise = ("after_clifford_depolarization", "before_round_data_depolarization")
    noise_at_ends = ("before_measure_flip_probability", "after_reset_flip_probability")
    return stim.Circuit.generated(name, distance=distance, rounds=rounds, **dict.fromkeys(noise + noise_at_ends, 0.003))
