"""The settings of a run, and the source of its "experimental" shots."""

import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import stim
from numpy.typing import NDArray

import demfit

Row = dict[str, Any]
Tables = dict[str, list[Row]]

PAPER_SHOTS = 54_000  # For each state, after rejection. Remm et al., section IV.
GAMMAS = (0.0, 0.09, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0)


@dataclass(frozen=True)
class Dataset:
    """Shots of the device. `source` is "measured" or "simulated", and goes on every figure."""

    circuit: stim.Circuit
    detectors: NDArray[np.bool_]
    observables: NDArray[np.bool_]
    source: str
    kept_fraction: float


@dataclass(frozen=True)
class Study:
    quick: bool
    base_seed: int
    measured: Path | None
    hardware: Path | None = None
    seeds: dict[str, int] = field(default_factory=dict)

    def shots(self, full: int) -> int:
        """The shots to take where the full run takes `full`. A quick run takes a hundredth, but 3,000 or more."""
        return max(full // 100, min(full, 3000)) if self.quick else full

    def seed(self, purpose: str) -> int:
        """A seed for one purpose, which is recorded with the data."""
        return self.seeds.setdefault(purpose, zlib.crc32(f"{self.base_seed} {purpose}".encode()))

    def sample(self, simulation: demfit.Simulation, shots: int, purpose: str) -> demfit.Sample:
        return simulation.sample(self.shots(shots), seed=self.seed(purpose))

    def calibrated(self, simulation: demfit.Simulation, shots: int, purpose: str) -> stim.DetectorErrorModel:
        """The paper's formula, averaged over cycles, on shots that serve nothing else."""
        events = self.sample(simulation, shots, f"calibration {purpose}").detectors
        return demfit.fit(simulation.circuit, events, method="formula").to_dem()

    def device(self, state: str, rounds: int, reject: str = "both") -> Dataset:
        """The user's measured shots if there are any for these settings, else the simulated device's."""
        name = f"state={state},rounds={rounds}"
        if reject != "both":
            name += f",reject={reject}"
        circuit = demfit.Simulation(rounds=rounds, state=state, noise="misclassification").circuit
        if self.measured and (self.measured / name).is_dir():
            return _measured(self.measured / name, circuit)
        device = demfit.Simulation(rounds=rounds, state=state, noise="simulated_device", overrides={"reject": reject})
        sample = device.sample(PAPER_SHOTS // (5 if self.quick else 1), seed=self.seed(f"device {name}"))
        return Dataset(circuit, sample.detectors, sample.observables, "simulated", sample.kept_fraction)


def _measured(folder: Path, circuit: stim.Circuit) -> Dataset:
    """The shots of a folder. Its own circuit.stim, if it has one, takes the place of `circuit`."""
    if (folder / "circuit.stim").is_file():
        circuit = demfit.Simulation(folder / "circuit.stim").circuit

    def read(stem: str, bits: int) -> NDArray[np.bool_]:
        path = min(folder.glob(f"{stem}.*"), default=folder / f"{stem}.b8")
        return demfit.read_shots(path, bits)

    detectors = read("detection_events", circuit.num_detectors)
    observables = read("obs_flips_actual", 1)
    return Dataset(circuit, detectors, observables, "measured", float("nan"))


def rows_of(columns: Mapping[str, Any], **labels: Any) -> list[Row]:
    """Turns a table of columns into rows, each with the same labels."""
    plain = [np.asarray(column).tolist() for column in columns.values()]
    return [labels | dict(zip(columns, values)) for values in zip(*plain)]


def score_rows(scores: demfit.GammaScores, **labels: Any) -> list[Row]:
    """A row for each gamma. Its last column has the shots on which it disagrees with each of the gammas."""
    return [
        labels | {"gamma": gamma} | asdict(score) | {"disagreements_by_gamma": " ".join(map(str, counts))}
        for (gamma, score), counts in zip(scores.items(), scores.disagreements)
    ]
