"""How well a device that is calibrated on even shots predicts the odd shots of real hardware.

DEMFIT_DATA names a folder with Google's series in series/ and IBM's jobs in ibm_miami/. A series is
calibrated on its runs of up to 13 rounds, and predicts the longer ones. One decoder, fitted to the
even real shots, decodes the real and the simulated shots.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import stim
from numpy.typing import NDArray

import demfit
from benchmarks.measure import Row, data

LONGEST_CALIBRATED = 13
SIMULATED_SHOTS = 100_000
GOOGLE = {"series/bX_d3": (0.02, 0.05, 0.05), "series/bZ_d5": (0.02, 0.05, 0.05)}
IBM = {"ibm_miami/d3_r10": (0.03, 0.10, 0.15), "ibm_miami/d3_r20": (0.03, 0.10, 0.15)}


@dataclass(frozen=True)
class Shots:
    circuit: stim.Circuit
    events: NDArray[np.bool_]
    flips: NDArray[np.bool_]

    @staticmethod
    def read(folder: Path) -> "Shots":
        circuit = stim.Circuit.from_file(folder / "circuit_ideal.stim")
        events = demfit.read_shots(folder / "detection_events.b8", circuit.num_detectors)
        return Shots(circuit, events, demfit.read_shots(min(folder.glob("obs_flips_actual.*")), 1))

    @property
    def rounds(self) -> int:
        return int(max(point[2] for point in self.circuit.get_detector_coordinates().values()))


def _measures(decoder: demfit.Decoder, events: NDArray[np.bool_], flips: NDArray[np.bool_], rounds: int) -> list[float]:
    """(Mean events, their spread, logical error per round, its standard error)."""
    counts = events.sum(axis=1)
    failing = float(np.mean(decoder.decode(events) != flips))
    per_round = (1 - (1 - 2 * failing) ** (1 / rounds)) / 2
    stderr = np.sqrt(failing * (1 - failing) / len(events)) / (1 - 2 * failing) / rounds
    return [float(counts.mean()), float(counts.std()), per_round, float(stderr)]


def _rows(
    name: str, calibrated: list[Shots], predicted: list[Shots], tolerances: tuple[float, ...], half: int
) -> Iterator[Row]:
    noise = demfit.calibrate([demfit.Experiment(shots.circuit, shots.events[::2]) for shots in calibrated]).noise
    real = []
    simulated = []
    for shots in predicted:
        decoder = demfit.Decoder(demfit.fit(shots.circuit, shots.events[1 - half :: 2]).to_dem())
        sample = demfit.Simulation(shots.circuit, noise=[], overrides=noise).sample(SIMULATED_SHOTS)
        real.append(_measures(decoder, shots.events[half::2], shots.flips[half::2], shots.rounds))
        simulated.append(_measures(decoder, sample.detectors, sample.observables, shots.rounds))
    ours = np.array(simulated)
    theirs = np.array(real)
    for column, (measure, tolerance) in enumerate(
        zip(("mean events", "spread of events", "error per round"), tolerances)
    ):
        ratios = ours[:, column] / theirs[:, column]
        precision = 1 / (ours[:, 3] ** 2 + theirs[:, 3] ** 2) if column == 2 else np.ones(len(ratios))
        detail = f"{ratios.min():.3f} to {ratios.max():.3f} over {len(ratios)} runs" if len(ratios) > 1 else ""
        if column == 2:
            detail = f"± {precision.sum() ** -0.5 / theirs[:, 2].mean():.3f}" + (f"; {detail}" if detail else "")
        yield Row(
            f"{name}: {measure}, simulated / real", np.average(ratios, weights=precision), f"± {tolerance}", detail
        )


def run(half: int = 1, only: str = "") -> Iterator[Row]:
    """`half` is 1 to score the odd shots. While changing the method, score the even ones with 0."""
    warnings.simplefilter("ignore", demfit.DemfitWarning)
    for name, tolerances in (GOOGLE | IBM).items():
        if only not in name:
            continue
        folder = data(name)
        if folder is None:
            continue
        runs = [Shots.read(path.parent) for path in sorted(folder.rglob("circuit_ideal.stim"))]
        if name in IBM:
            yield from _rows(name, runs, runs, tolerances, half)
        else:
            short = [shots for shots in runs if shots.rounds <= LONGEST_CALIBRATED]
            yield from _rows(name, short, runs[len(short) :], tolerances, half)
