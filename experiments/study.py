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
PAPER_ROUNDS = 16
KEPT_PER_CYCLE = 0.921  # Krinner et al., arXiv:2112.03708.
GAMMAS = (0.0, 0.09, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
FINE_GAMMAS = tuple(sorted((*GAMMAS, 0.03, 0.06, 0.11, 0.13, 0.15, 0.17)))
DEFAULT_NOISE = "paper_device"
DEFAULT_CIRCUIT = "surface17_116"


def paper_shots(rounds: int) -> int:
    """The runs that rejection leaves of the paper's 500,000. It states them only for 16 cycles.

    >>> paper_shots(16), paper_shots(1)
    (54000, 185565)
    """
    return round(PAPER_SHOTS * KEPT_PER_CYCLE ** (rounds - PAPER_ROUNDS))


def paper_fit(circuit: stim.Circuit, detectors: NDArray[np.bool_]) -> demfit.Estimate:
    """The formula for the paper's twelve classes, C among them, averaged over the cycles."""
    return demfit.fit(circuit, detectors, method="formula", signatures="correlated")


@dataclass(frozen=True)
class Dataset:
    """Shots of the device. `source` is "measured" or "simulated", and goes on every figure."""

    circuit: stim.Circuit
    detectors: NDArray[np.bool_]
    observables: NDArray[np.bool_]
    source: str
    states: str
    kept_fraction: float

    @property
    def labels(self) -> Row:
        return {"source": self.source, "states": " ".join(f"|{state}>" for state in self.states)}


@dataclass(frozen=True)
class Study:
    quick: bool
    base_seed: int
    measured: Path | None
    hardware: Path | None = None
    seeds: dict[str, int] = field(default_factory=dict)
    noise: str = DEFAULT_NOISE
    circuit: str = DEFAULT_CIRCUIT

    def gammas(self, full: tuple[float, ...]) -> tuple[float, ...]:
        return (0.0, 0.09, 0.4, 0.8, 1.0) if self.quick else full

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

    def template(self, state: str, rounds: int) -> stim.Circuit:
        """The circuit with the paper's eleven classes of Pauli errors."""
        return demfit.Simulation(self.circuit, rounds=rounds, state=state, noise="misclassification").circuit

    def simulated(self, state: str, rounds: int, reject: str = "both") -> demfit.Simulation:
        return demfit.Simulation(
            self.circuit, rounds=rounds, state=state, noise=self.noise, overrides={"reject": reject}
        )

    def folder(self, state: str, rounds: int, reject: str = "both") -> Path | None:
        """That of the user's measured shots, if there are any for these settings."""
        name = f"state={state},rounds={rounds}" + ("" if reject == "both" else f",reject={reject}")
        return self.measured / name if self.measured and (self.measured / name).is_dir() else None

    def device(self, states: str, rounds: int, reject: str = "both", purpose: str = "device") -> Dataset:
        """The shots of some states of one basis: the measured ones if there are any, and else simulated ones."""
        template = self.template(states[0], rounds)
        folders = {state: folder for state in states if (folder := self.folder(state, rounds, reject))}
        if folders:
            return _measured(folders, template)
        shots = paper_shots(rounds) // (10 if self.quick else 1)
        samples = [
            self.simulated(state, rounds, reject).sample(shots, seed=self.seed(f"{purpose} {state} {rounds} {reject}"))
            for state in states
        ]
        detectors = np.concatenate([sample.detectors for sample in samples])
        observables = np.concatenate([sample.observables for sample in samples])
        return Dataset(template, detectors, observables, "simulated", states, samples[0].kept_fraction)


def _measured(folders: dict[str, Path], circuit: stim.Circuit) -> Dataset:
    """The shots of each state's folder. The first one's circuit.stim, if it has one, takes the place of `circuit`."""
    first = next(iter(folders.values()))
    if (first / "circuit.stim").is_file():
        circuit = demfit.Simulation(first / "circuit.stim").circuit

    def read(stem: str, bits: int) -> NDArray[np.bool_]:
        paths = [min(folder.glob(f"{stem}.*"), default=folder / f"{stem}.b8") for folder in folders.values()]
        return demfit.read_shots(paths, bits)

    detectors = read("detection_events", circuit.num_detectors)
    return Dataset(circuit, detectors, read("obs_flips_actual", 1), "measured", "".join(folders), float("nan"))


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
