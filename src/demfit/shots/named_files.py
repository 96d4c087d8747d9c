"""An experiment from its files, as options name them or as a folder has them."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from demfit.circuits.template import Template, TemplateLike
from demfit.shots.experiment import Experiment, Measurements, Shots
from demfit.shots.files import FORMATS, QISKIT, ShotFile, bits_per_shot
from demfit.support.errors import InputError
from demfit.support.reading import extension, readable


def _copy_of_pipe(path: Path, scratch: str) -> Path:
    if not path.exists() or path.is_file() or path.is_dir():
        return path
    copy = Path(tempfile.mkdtemp(dir=scratch), path.name)
    try:
        with path.open("rb") as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target)
    except OSError as error:
        raise InputError(f"{path}: can't keep it in {scratch} ({error}). Set TMPDIR, or give a file.") from None
    return copy


@dataclass(frozen=True)
class NamedFiles:
    """The values of the options of the same names. Each list of files is read as one run, in order."""

    circuit: Path | None = None
    dem: Path | None = None
    dets: list[Path] = field(default_factory=list)
    measurements: list[Path] = field(default_factory=list)
    sweep: list[Path] = field(default_factory=list)
    obs: list[Path] = field(default_factory=list)
    keep: list[Path] = field(default_factory=list)
    format: str | None = None
    appended_observables: bool = False
    num_detectors: int | None = None
    registers: list[str] | None = None
    pub: int | None = None
    rounds: int | None = None
    flags: list[Path] = field(default_factory=list)

    def overridden_by(self, other: NamedFiles) -> NamedFiles:
        """What `other` gives wins. That includes its choice between events and measurements, and of the template."""
        given: dict[str, Any] = {key: value for key, value in vars(other).items() if value != vars(NamedFiles())[key]}
        files = replace(self, **given)
        wants_raw = other.measurements or other.sweep or files.registers or files.pub is not None
        if other.dets or (files.dets and not (wants_raw and files.measurements)):
            circuit = other.circuit if other.dem and not files.flags else files.circuit
            return replace(files, measurements=other.measurements, sweep=other.sweep, circuit=circuit)
        return replace(files, dets=[])

    @contextmanager
    def readable_twice(self, *names: str) -> Iterator[NamedFiles]:
        """The same files, with a temporary copy in the place of each pipe in these lists."""
        with tempfile.TemporaryDirectory() as scratch:
            copies: dict[str, Any] = {name: [_copy_of_pipe(p, scratch) for p in getattr(self, name)] for name in names}
            yield replace(self, **copies)

    def _beside(self, paths: list[Path]) -> list[ShotFile] | None:
        """Files that go with the shots. Their own extension wins over `format`."""
        return [ShotFile(path, format=None if extension(path) in FORMATS else self.format) for path in paths] or None

    def _shots(self) -> Shots:
        if bool(self.dets) == bool(self.measurements):
            raise InputError("Give the shots as a FOLDER, or as either --dets FILE or --measurements FILE.")
        if self.dets:
            if self.sweep:
                raise InputError("--sweep goes with --measurements. Detection events have the sweep bits applied.")
            if self.registers or self.pub is not None:
                raise InputError("--registers and --pub go with a Qiskit result in --measurements. Drop them.")
            return [ShotFile(p, format=self.format, appended_observables=self.appended_observables) for p in self.dets]
        if self.circuit is None:
            raise InputError("Raw measurements are read through their circuit. Pass --circuit FILE.")
        if self.appended_observables:
            raise InputError("--appended-observables goes with --dets. Raw measurements give the observables anyway.")
        results = [ShotFile(p, format=QISKIT if extension(p) == QISKIT else self.format) for p in self.measurements]
        sweep = self._beside(self.sweep)
        return Measurements(self.circuit, results, sweep=sweep, registers=self.registers, pub=self.pub)

    def _template(self, *, optional: bool) -> TemplateLike:
        if self.circuit and self.dem and not (self.measurements or self.flags):
            raise InputError(
                "Give either --circuit or --dem. Both go together only with --measurements or leakage flags."
            )
        if path := self.dem or self.circuit:
            if self.num_detectors and (found := Template.load(path).num_detectors) != self.num_detectors:
                raise InputError(f"{path}: it has {found} detectors. Drop --num-detectors.")
            return path
        if not optional:
            raise InputError("A template is needed. Pass --circuit FILE or --dem FILE.")
        width = self.num_detectors or bits_per_shot(ShotFile(self.dets[0], format=self.format))
        if not width:
            raise InputError("Without --circuit or --dem, the size of a shot is unknown. Pass --num-detectors N.")
        return Template.blank(width)

    def experiment(self, *, needs_template: bool = True) -> Experiment:
        """If it has no template and needs none, it gets one that knows only the size of a shot."""
        shots = self._shots()
        flags = self._beside(self.flags)
        return Experiment(
            self._template(optional=not needs_template),
            shots,
            self._beside(self.obs),
            name=readable((self.dets or self.measurements)[0]),
            keep=self._beside(self.keep),
            rounds=self.rounds,
            flags=Measurements(self.circuit, flags) if flags and self.circuit else flags,
        )
