"""Timing, and the rows that every benchmark prints."""

import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import stim

SURFACE = "surface_code:rotated_memory_z"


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

    def __str__(self) -> str:
        return f"| {self.name} | {self.ratio:.3g} | {self.target} | {self.verdict} | {self.detail} |"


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


def stim_code(name: str, distance: int, rounds: int) -> stim.Circuit:
    """One of stim's own circuits, with all four of its noise parameters at 0.003."""
    noise = ("after_clifford_depolarization", "before_round_data_depolarization")
    noise_at_ends = ("before_measure_flip_probability", "after_reset_flip_probability")
    return stim.Circuit.generated(name, distance=distance, rounds=rounds, **dict.fromkeys(noise + noise_at_ends, 0.003))
