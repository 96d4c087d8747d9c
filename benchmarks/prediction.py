"""How well a device that is calibrated on even shots predicts the odd shots of real hardware.

DEMFIT_DATA names a folder with Google's series in series/ and IBM's jobs in ibm_miami/. A series is
calibrated on its runs of up to 13 rounds, and predicts the longer ones. One decoder, fitted to the
even real shots, decodes the real and the simulated shots.
"""

import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import stim
from numpy.typing import NDArray

import demfit
from benchmarks.measure import Row, data
from demfit.lab.calibration.result import rows_of

LONGEST_CALIBRATED = 13
SIMULATED_SHOTS = 100_000
GOOGLE = {"series/bX_d3": (0.02, 0.05, 0.05), "series/bZ_d5": (0.02, 0.05, 0.05)}
DISJOINT = {"series/bX_d3": ((5, 9, 13), (7, 11, 15)), "series/bZ_d5": ((5, 9, 13), (7, 11, 15))}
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


def _noise(calibrated: list[Shots]) -> dict[str, Any]:
    return demfit.calibrate([demfit.Experiment(shots.circuit, shots.events[::2]) for shots in calibrated]).noise


def _rows(
    name: str, noise: dict[str, Any], predicted: list[Shots], tolerances: tuple[float | None, ...], half: int
) -> Iterator[Row]:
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
        target = f"± {tolerance}" if tolerance else ""
        yield Row(f"{name}: {measure}, simulated / real", np.average(ratios, weights=precision), target, detail)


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
            yield from _rows(name, _noise(runs), runs, tolerances, half)
        else:
            short = [shots for shots in runs if shots.rounds <= LONGEST_CALIBRATED]
            yield from _rows(name, _noise(short), runs[len(short) :], tolerances, half)


def larger_code(half: int = 1) -> Iterator[Row]:
    """Four distance-3 patches in the X basis, calibrated together, predict the distance-5 code that they cover."""
    warnings.simplefilter("ignore", demfit.DemfitWarning)
    patches, x_run, z_runs = map(data, ("patches", "sycamore/surface_code_bX_d5_r15_center_5_5", "series/bZ_d5"))
    if patches and x_run and z_runs:
        noise = demfit.calibrate(patches).noise
        yield from _rows("distance 5, X", noise, [Shots.read(x_run)], (None, None, 0.08), half)
        runs = [Shots.read(folder) for folder in sorted(z_runs.iterdir())]
        yield from _rows("distance 5, Z", noise, runs[2::2], (None, None, 0.08), half)


def _gains(runs: list[Path], out: Path, against: Path | None) -> tuple[dict[str, dict[str, Any]], set[str]]:
    """(The rows of the repairs by their titles, those that are reported to have changed)."""
    result = demfit.calibrate(runs, out=out, against=against)
    changed = {row["title"] for row in rows_of(result.changes or {}) if row["significant"]}
    return {row["title"]: row for row in rows_of(result.components)}, changed


def disjoint_runs() -> Iterator[Row]:
    """Each set's three leading repairs that both have, by the difference of their gains in standard errors."""
    warnings.simplefilter("ignore", demfit.DemfitWarning)
    for name, rounds in DISJOINT.items():
        if not (folder := data(name)):
            continue
        with tempfile.TemporaryDirectory() as scratch:
            sets = [[min(folder.glob(f"*_r{count:02d}_*")) for count in own] for own in rounds]
            first, _ = _gains(sets[0], Path(scratch, "first"), None)
            second, changed = _gains(sets[1], Path(scratch, "second"), Path(scratch, "first"))
        leading = {title for rows in (first, second) for title in [t for t in rows if t in first and t in second][:3]}
        pulls = {
            title: abs(first[title]["gain"] - second[title]["gain"])
            / np.hypot(first[title]["gain_stderr"], second[title]["gain_stderr"])
            for title in sorted(leading)
        }
        detail = "; ".join(f"{title}: {pull:.1f}{', reported' * (title in changed)}" for title, pull in pulls.items())
        worst = max(pull for title, pull in pulls.items() if title not in changed)
        yield Row(f"{name}: largest difference that is not reported", worst, "<= 3.5", detail)
