"""The fit beside `correlation-analysis`, and beside stim's own sampling."""

from collections.abc import Iterator

import stim

import demfit
from benchmarks.measure import SURFACE, Row, seconds, stim_code, timed


def _workload(name: str, circuit: stim.Circuit, count: int) -> Iterator[Row]:
    import correlation

    sampler = circuit.compile_detector_sampler(seed=0)
    shots = sampler.sample(count)
    estimate = demfit.fit(circuit, shots, method="formula", pool="none")
    hyperedges = [frozenset(signature) for signature in estimate.signatures]
    peer = seconds(lambda: correlation.cal_high_order_correlations(shots, hyperedges, num_workers=2), 1)
    ours = seconds(lambda: demfit.fit(circuit, shots, method="formula", pool="none"))
    yield timed(f"{name}: correlation-analysis / formula", peer, ours, ">= 100")
    yield timed(
        f"{name}: formula / stim sampling", ours, seconds(lambda: sampler.sample(count, bit_packed=True), 3), "<= 1"
    )
    yield timed(f"{name}: default fit / formula", seconds(lambda: demfit.fit(circuit, shots)), ours, "<= 10")


def run() -> Iterator[Row]:
    yield from _workload("surface17", demfit.Simulation().circuit, 200_000)
    yield from _workload("d=5, 10 rounds", stim_code(SURFACE, 5, 10), 200_000)
    yield from _workload("d=7, 25 rounds", stim_code(SURFACE, 7, 25), 50_000)
