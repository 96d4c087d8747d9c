"""Leakage and drift sampling, the C class, and the paper's random channels."""

from collections.abc import Iterator
from functools import partial

import demfit
from benchmarks.measure import Row, python, seconds, timed


def run() -> Iterator[Row]:
    for name, overrides in (("leakage", {}), ("drift", {"drift": "ramp"})):

        def ours(name: str = name, overrides: dict[str, str] = overrides) -> None:
            demfit.Simulation(noise=name, overrides=overrides).sample(200_000)

        sampler = demfit.Simulation(noise=name).circuit.compile_detector_sampler()
        peer = seconds(partial(sampler.sample, 200_000, bit_packed=True))
        yield timed(f"{name} sampling, with set-up / stim", seconds(ours, 3), peer, "<= 10")

    simulation = demfit.Simulation(noise="misclassification")
    fit = partial(demfit.fit, simulation.circuit, simulation.sample(216_000).detectors, method="formula")
    yield timed("Pauli plus C / Pauli fit", seconds(partial(fit, signatures="correlated")), seconds(fit), "<= 10")

    dem = demfit.random_channels()
    shots = dem.compile_sampler(seed=0).sample(100_000)[0]
    channels = seconds(lambda: demfit.fit(dem, shots, method="formula"))
    yield timed(
        "83 channels / starting Python, importing demfit",
        channels,
        seconds(lambda: python("-c", "import demfit")),
        "<= 1",
    )
