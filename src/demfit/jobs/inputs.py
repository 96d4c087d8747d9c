"""The files that name a command's template and shots."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from demfit.circuits.template import Template
from demfit.shots.files import FORMATS, QISKIT, ShotFile, bits_per_shot
from demfit.shots.streams import Measurements, Shots
from demfit.support.errors import InputError
from demfit.support.reading import extension


def _readable_twice(paths: list[Path], scratch: Path) -> list[Path]:
    """The same files, with a copy in `scratch` in the place of each pipe."""
    files = []
    for path in paths:
        if path.exists() and not path.is_file() and not path.is_dir():
            copy = Path(tempfile.mkdtemp(dir=scratch), path.name)
            try:
                with path.open("rb") as source, copy.open("wb") as target:
                    shutil.copyfileobj(source, target)
            except OSError as error:
                raise InputError(f"{path}: can't keep it in {scratch} ({error}). Set TMPDIR, or give a file.") from None
            files.append(copy)
        else:
            files.append(path)
    return files


@dataclass(frozen=True)
class Inputs:
    """The values of the options of the same names. Each list of files is read as one run, in order."""

    circuit: Path | None
    dem: Path | None
    dets: list[Path]
    measurements: list[Path]
    sweep: list[Path]
    keep: list[Path]
    format: str | None
    appended_observables: bool
    num_detectors: int | None = None
    registers: list[str] | None = None
    pub: int | None = None

    @property
    def paths(self) -> list[Path | None]:
        return [self.circuit, self.dem, *self.dets, *self.measurements, *self.sweep, *self.keep]

    @property
    def can_be_read_again(self) -> bool:
        """False if some input is a pipe."""
        return all(path.is_file() for path in (*self.dets, *self.measurements, *self.sweep, *self.keep))

    @property
    def is_from_qiskit(self) -> bool:
        return any(QISKIT in (self.format, extension(path)) for path in self.measurements)

    @contextmanager
    def readable_twice(self, *, shots: bool, mask: bool) -> Iterator["Inputs"]:
        """The same inputs, with the pipes among the `shots` or the `mask` copied to temporary files."""
        names = (["dets", "measurements", "sweep"] if shots else []) + (["keep"] if mask else [])
        with tempfile.TemporaryDirectory() as scratch:
            copies: dict[str, Any] = {name: _readable_twice(getattr(self, name), Path(scratch)) for name in names}
            yield replace(self, **copies)

    def _files(self, paths: list[Path], appended: bool = False) -> list[ShotFile]:
        formats = [QISKIT if extension(path) == QISKIT and self.measurements else self.format for path in paths]
        return [ShotFile(path, format=name, appended_observables=appended) for path, name in zip(paths, formats)]

    def beside(self, paths: list[Path]) -> list[ShotFile] | None:
        """Files that go with the shots. Their own extension wins over `--format`."""
        files = []
        for path in paths:
            file_format = None if extension(path) in FORMATS else self.format
            files.append(ShotFile(path, format=file_format))
        return files or None

    def shots(self) -> Shots:
        if bool(self.dets) == bool(self.measurements):
            raise InputError("Give the shots as either --dets FILE or --measurements FILE.")
        if self.dets:
            if self.sweep:
                raise InputError("--sweep goes with --measurements. Detection events have the sweep bits applied.")
            if self.registers or self.pub is not None:
                raise InputError("--registers and --pub go with a Qiskit result in --measurements. Drop them.")
            return self._files(self.dets, self.appended_observables)
        if self.circuit is None:
            raise InputError("Raw measurements are read through their circuit. Pass --circuit FILE.")
        results = self._files(self.measurements)
        return Measurements(
            self.circuit, results, sweep=self.beside(self.sweep), registers=self.registers, pub=self.pub
        )

    def template(self, *, optional: bool = False) -> Template:
        """The template. If it is `optional` and not given, one that knows only the size of a shot."""
        if self.circuit and self.dem and not self.measurements:
            raise InputError("Give either --circuit or --dem. Both go together only with --measurements.")
        path = self.dem or self.circuit
        if path:
            template = Template.load(path)
            if self.num_detectors not in (None, template.num_detectors):
                raise InputError(f"{path}: it has {template.num_detectors} detectors. Drop --num-detectors.")
            return template
        if not optional:
            raise InputError("A template is needed. Pass --circuit FILE or --dem FILE.")
        width = self.num_detectors
        if not width and self.dets:
            width = bits_per_shot(self._files(self.dets)[0])
        if not width:
            raise InputError("Without --circuit or --dem, the size of a shot is unknown. Pass --num-detectors N.")
        return Template.blank(width)
