"""Experiments, and the folders that hold them as `demfit sample` or Google writes them."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TypeAlias

import stim

from demfit.shots.files import FORMATS, QISKIT
from demfit.shots.streams import Measurements, Shots
from demfit.support.errors import InputError, first_lines
from demfit.support.reading import PathLike, extension, read_text

_CIRCUITS = ("circuit.stim", "circuit_noisy*.stim", "circuit_ideal.stim")
_QISKIT_FILES = ("measurements.json", "qiskit_result.json")
_DEEPEST = 4  # Levels of folders that are searched. Google's data sets have three.


@dataclass(frozen=True)
class Experiment:
    """One circuit with its shots, for data that is not in a folder.

    Attributes:
        circuit: A stim circuit with or without noise, or the path of one.
        shots: Its detection events, in any form that `fit` takes and that can be read more than once.
        flips: The true flips of its observables in the same shots, if they are known.
        name: What results and messages call it.
    """

    circuit: stim.Circuit | PathLike
    shots: Shots
    flips: Shots | None = None
    _: KW_ONLY
    name: str = ""


@dataclass(frozen=True)
class Recorded:
    """An experiment with what its folder says besides.

    Attributes:
        files: Those that the circuit and the shots are read from.
        reject: The rule by which runs were rejected on leakage flags, if `sample.json` gives it.
        kept_fraction: The share of runs that passed that rule.
    """

    name: str
    circuit: stim.Circuit | PathLike
    shots: Shots
    flips: Shots | None
    folder: Path | None = None
    files: tuple[Path, ...] = ()
    reject: str | None = None
    kept_fraction: float | None = None


ExperimentsLike: TypeAlias = PathLike | Experiment | Iterable[PathLike | Experiment]


def shot_file(folder: Path, stem: str) -> Path | None:
    """The file of this name in any shot format. Of several, the one whose format is listed first."""
    paths = [path for path in folder.glob(f"{stem}.*") if extension(path) in (*FORMATS, "tsv")]
    return min(paths, key=lambda path: ((*FORMATS, "tsv").index(extension(path)), path), default=None)


def _measurement_file(folder: Path) -> Path | None:
    saved_by_qiskit = (path for name in _QISKIT_FILES for path in sorted(folder.glob(f"{name}*")))
    return shot_file(folder, "measurements") or next(
        (path for path in saved_by_qiskit if extension(path) == QISKIT), None
    )


def _circuit_file(folder: Path) -> Path | None:
    for pattern in _CIRCUITS:
        for path in sorted(folder.glob(pattern)):
            return path
    return None


def _rejection(folder: Path) -> tuple[str | None, float | None]:
    """(The rule for rejection, the kept fraction), if the folder has a `sample.json`."""
    path = folder / "sample.json"
    if not path.is_file():
        return None, None
    try:
        record = json.loads(read_text(path))
        return record["settings"]["noise_parameters"].get("reject", "none"), float(record["kept_fraction"])
    except (json.JSONDecodeError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: not as `demfit sample` writes it ({first_lines(error)}). Remove it.") from None


def _read_folder(folder: Path) -> Recorded:
    circuit = _circuit_file(folder)
    if circuit is None:
        raise InputError(f"{folder}: it has shots but no circuit. Add one as {' or '.join(_CIRCUITS)}.")
    events = shot_file(folder, "detection_events")
    results = _measurement_file(folder)
    flips = shot_file(folder, "obs_flips_actual")
    sweep = None
    shots: Shots
    if events is not None:
        shots = events
    elif results is not None:
        sweep = shot_file(folder, "sweep")
        shots = Measurements(circuit, results, sweep=sweep)
    else:
        raise InputError(
            f"{folder}: it has a circuit but no shots. Add detection_events or measurements, as one of "
            f"{', '.join(FORMATS)}, or {_QISKIT_FILES[-1]}."
        )
    files = tuple(path for path in (circuit, events or results, sweep) if path is not None)
    known_flips = flips or (shots if isinstance(shots, Measurements) else None)
    return Recorded(str(folder), circuit, shots, known_flips, folder, files, *_rejection(folder))


def _experiment_folders(folder: Path, depth: int = 0) -> list[Path]:
    if _circuit_file(folder) or shot_file(folder, "detection_events") or _measurement_file(folder):
        return [folder]
    if depth == _DEEPEST:
        return []
    inner = sorted(path for path in folder.iterdir() if path.is_dir() and not path.name.startswith("."))
    return [found for path in inner for found in _experiment_folders(path, depth + 1)]


def find_experiments(given: ExperimentsLike) -> list[Recorded]:
    """The experiments in some folders, each once. A folder of folders stands for them all."""
    listed = [given] if isinstance(given, str | os.PathLike | Experiment) else list(given)
    found: dict[object, Recorded] = {}
    for number, item in enumerate(listed):
        if isinstance(item, Experiment):
            found[number] = Recorded(item.name or f"experiment {number + 1}", item.circuit, item.shots, item.flips)
            continue
        if not isinstance(item, str | os.PathLike):
            raise InputError(f"Expected a folder or a demfit.Experiment, but got {type(item).__name__}.")
        if not Path(item).is_dir():
            raise InputError(f"{item}: no such folder. Name the folder that has the circuit and the shots.")
        folders = _experiment_folders(Path(item))
        if not folders:
            raise InputError(
                f"{item}: no experiment is in it. A folder needs {' or '.join(_CIRCUITS)}, with detection_events "
                "or measurements."
            )
        for folder in folders:
            found.setdefault(folder.resolve(), _read_folder(folder))
    if not found:
        raise InputError("There are no experiments. Name at least one folder.")
    return list(found.values())
