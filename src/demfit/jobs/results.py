"""Result folders. Each has a JSON record of how it was made, which lists the files that belong to it.

A rerun replaces those files, if they are unchanged, and no others.
"""

from __future__ import annotations

import platform
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from demfit import __version__
from demfit.support.errors import DemfitWarning, InputError, first_lines
from demfit.support.locks import one_at_a_time
from demfit.support.reading import open_bytes, preset_folder, read_json, readable, sha256
from demfit.support.writing import is_standard_output, not_ours, plain_data, staged_folder, write_json

if TYPE_CHECKING:
    from demfit.simulation.device import SimulatedDevice

# --- What a result was computed with.


_PACKAGES = ("stim", "pymatching", "sinter", "numpy", "scipy", "numba")


def versions() -> dict[str, str]:
    """What a result was computed with.

    Returns:
        The versions of demfit, Python and the packages that results depend on, by name.
    """
    packages = {name: metadata.version(name) for name in _PACKAGES}
    return {"demfit": __version__, "python": platform.python_version(), **packages}


# --- The result of a job that can run to its end and still fail.


@dataclass(frozen=True)
class Outcome:
    """The lines to print, and whether the verdict was FAIL or a part of the work was lost."""

    lines: list[str]
    failed: bool = False


# --- Result folders. Each has a JSON record of how it was made, which lists the files that belong to it.


FORMAT_VERSION = 1
PAGE = "report.html"
FLAGS = "leakage_flags.b8"

_LOCK = ".demfit.lock"
_RECORDS = {"sample": "sample.json", "sweep": "sweep.json", "figures": "figures.json"}
_FIT = ("model.dem", "signatures.csv", "diagnosis.json", PAGE)
_CALIBRATION = ("device.toml", "parameters.csv", PAGE)
SCORE_TABLES = ("decoders", "series", "lambdas", "pairs", "experiments", "reliability", "discards")
_UNLISTED = {
    "fit": _FIT,
    "validate": _FIT,
    "calibrate": _CALIBRATION,
    "score": (*(f"{name}.csv" for name in SCORE_TABLES), PAGE),
    "sample": ("circuit.stim", "detection_events.b8", "obs_flips_actual.b8", FLAGS),
    "sweep": ("stats.csv", "points.csv", "per_cycle.csv", "curves.png", "heatmap.png"),
}
"""The files of each command, for a record that has no list of its own."""


def provenance(command: str, settings: dict[str, Any], inputs: Iterable[Path | str | None]) -> dict[str, Any]:
    """The start of a record: all that is needed to run the command again."""
    files = [Path(path) for path in inputs if path is not None and Path(path).is_file()]
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        "versions": versions(),
        "settings": plain_data(settings),
        "seeds": {"seed": settings["seed"]} if "seed" in settings else {},
        "inputs": [{"path": str(path), "sha256": sha256(path)} for path in files],
    }


def _fits_record(path: Path, record: dict[str, Any]) -> bool:
    """For a record without checksums: whether a file that its command writes could be from that run."""
    if path.name == PAGE:
        with open_bytes(path) as stream:
            return b"<title>demfit " in stream.read(2000)
    if path.name == FLAGS and not any(
        key.startswith(("leak", "epis")) for key in record["settings"]["noise_parameters"]
    ):
        return False
    return path.suffix != ".b8" or path.stat().st_size % record["shots"] == 0


class ResultFolder:
    """The output of one command. Making it refuses, before any long work, a folder where a file would be lost.

    Args:
        names: All files that the command may write, but for its record and its page.
        report: Whether it makes a page.

    Attributes:
        wrote: A sentence on the files, once they are written.
    """

    def __init__(self, path: Path, command: str, names: Sequence[str], *, report: bool = False) -> None:
        if is_standard_output(path):
            raise InputError(f"{path}: this is standard output, but {command} writes a folder. Name one.")
        self.path = path
        self.report = report
        self.wrote = ""
        self._command = command
        self._record = path / _RECORDS.get(command, "summary.json")
        self._names = {*names, PAGE}
        with staged_folder(path), one_at_a_time(path / _LOCK):
            self._earlier_files({*names, PAGE} if report else set(names))

    def run_name(self, *subjects: str) -> str:
        """For the title of its page: what it is of, and its folder."""
        return readable(" in ".join(dict.fromkeys(filter(None, [", ".join(subjects), self.path.resolve().name]))))

    def _earlier_files(self, wanted: set[str]) -> list[str]:
        """Those of the result that is here. Refuses if a `wanted` name is taken by any other file."""
        ours: list[str] = []
        command = self._command
        if self._record.exists():
            try:
                record = read_json(self._record)
                command, _ = record["command"], record["versions"]["demfit"]
                if "outputs" in record:
                    listed = [self.path / Path(name).name for name in record["outputs"]]
                    ours = [p.name for p in listed if p.is_file() and sha256(p) == record["outputs"][p.name]]
                else:
                    names = _CALIBRATION if record["settings"].get("calibrate") else _UNLISTED[command]
                    ours = [n for n in names if (self.path / n).is_file() and _fits_record(self.path / n, record)]
            except (InputError, KeyError, TypeError, AttributeError, ArithmeticError):
                raise not_ours(self._record) from None
        if command != self._command and not set(ours) <= self._names:
            raise InputError(f"{self.path}: it holds the results of `demfit {command}`. Choose another output.")
        for name in sorted(wanted - set(ours)):
            if (self.path / name).exists():
                raise not_ours(self.path / name)
        return ours

    @contextmanager
    def writing(self, record: dict[str, Any]) -> Iterator[Path]:
        """Yields a scratch folder. Its files and the record take the place of the earlier result, all or nothing."""
        stale: list[str] = []
        with ExitStack() as until_moved, staged_folder(self.path, replaces=stale) as stage:
            yield stage
            until_moved.enter_context(one_at_a_time(self.path / _LOCK))
            outputs = {path.name: sha256(path) for path in sorted(stage.iterdir())}
            stale += self._earlier_files(set(outputs))
            write_json(stage / self._record.name, record | {"outputs": outputs})
        self.wrote = f"Wrote {', '.join(sorted([*outputs, self._record.name]))} to {self.path}"

    def add_page(self, stage: Path, make: Callable[[], str]) -> None:
        """Draws with matplotlib's defaults, whatever the user's are. A page that fails costs no other result."""
        if not self.report:
            return
        try:
            import matplotlib

            with matplotlib.rc_context(matplotlib.rcParamsDefault):
                (stage / PAGE).write_text(make(), encoding="utf-8", errors="backslashreplace")
        except Exception as error:
            for path in (stage / PAGE, *stage.glob("*.png")):
                path.unlink(missing_ok=True)
            message = f"{self.path / PAGE} could not be made ({first_lines(error)}). The other results are whole."
            warnings.warn(message, DemfitWarning, stacklevel=1)


def simulation_files(simulation: SimulatedDevice) -> list[Path]:
    """The user's files that a simulation was made from. The version of demfit stands for the presets."""
    presets = [preset_folder(kind) for kind in ("circuits", "noise_models")]
    named = {simulation.settings["circuit"], *map(str, np.ravel(simulation.settings["noise"]))}
    return [path for path in dict.fromkeys(simulation.files) if path.parent not in presets or str(path) in named]
