"""Experiments whose true outcomes are known, read whole and checked before any work."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import stim

from demfit.circuits.template import Template, read_stim_file
from demfit.evaluation.memory import Memory, memory_of
from demfit.shots import streams
from demfit.shots.files import FORMATS
from demfit.shots.folders import Recorded
from demfit.shots.layout import Layout
from demfit.support.arrays import Bools, Packed
from demfit.support.errors import InputError
from demfit.support.progress import progress
from demfit.support.reading import extension, is_compressed

_PREDICTED = "obs_flips_predicted_by_"


@dataclass(frozen=True)
class Labelled:
    """One experiment in memory.

    Attributes:
        name: Its folder, less the start that all the folders share.
        events: Bit-packed, with a row for each shot.
        flips: Shape (shots, observables), the true ones.
        published: The same shape, from each `obs_flips_predicted_by_NAME` file, by NAME.
        files: All that were read.
    """

    name: str
    recorded: Recorded
    template: Template
    memory: Memory
    events: Packed
    flips: Bools
    published: dict[str, Bools]
    files: list[Path]


def _prediction_files(folder: Path | None) -> dict[str, Path]:
    """By the decoder's name. Of several formats, the first in the alphabet."""
    files: dict[str, Path] = {}
    for path in sorted(folder.glob(f"{_PREDICTED}*")) if folder else []:
        if extension(path) not in (*FORMATS, "tsv"):
            raise InputError(f"{path}: its format is unknown. End its name in one of {', '.join(FORMATS)}, or move it.")
        stem = Path(path.stem).stem if is_compressed(path) else path.stem
        files.setdefault(stem.removeprefix(_PREDICTED), path)
    return files


def _flips(source: streams.Shots, template: Template, shots: int, recorded: Recorded) -> Bools:
    count = template.num_observables
    flips = streams.read_all(streams.chunks(source, Layout(count, "observables")), count)
    if len(flips) != shots:
        raise InputError(
            f"{streams.describe(source, unnamed=f'The flips of {recorded.name}')}: expected {shots} shots, as in "
            f"{streams.describe(recorded.shots, unnamed='its detection events')}, but found {len(flips)}. "
            "Use files from the same run."
        )
    return flips


def _read(recorded: Recorded, name: str) -> Labelled:
    if recorded.flips is None:
        cure = "Add them as obs_flips_actual.01 or .b8" if recorded.folder else "Give the Experiment its flips"
        raise InputError(f"{recorded.name}: a score needs the true flips of the observables. {cure}.")
    circuit = recorded.circuit
    source = recorded.name
    if isinstance(circuit, str | os.PathLike):
        source = str(circuit)
        circuit = read_stim_file(circuit)
    if not isinstance(circuit, stim.Circuit):
        raise InputError(f"{source}: a score needs the circuit, which shows the patch and the rounds. Give that.")
    template = replace(Template.load(recorded.circuit), source=source)
    if not template.num_observables:
        raise InputError(f"{source}: it has no observables, so there is nothing to score. Add OBSERVABLE_INCLUDE.")

    chunks = list(streams.chunks(recorded.shots, Layout(template.num_detectors, observables=template.num_observables)))
    shots = sum(map(len, chunks))
    if shots < 2:
        raise InputError(f"{recorded.name}: it has too few shots ({shots}) for an even and an odd half. Take more.")
    flips = _flips(recorded.flips, template, shots, recorded)
    predictions = _prediction_files(recorded.folder)
    published = {decoder: _flips(path, template, shots, recorded) for decoder, path in predictions.items()}
    files = [*recorded.files, *([recorded.flips] if isinstance(recorded.flips, Path) else []), *predictions.values()]
    memory = memory_of(circuit, template)
    return Labelled(name, recorded, template, memory, np.concatenate(chunks), flips, published, files)


def _short_names(experiments: list[Recorded]) -> list[str]:
    parents = [recorded.folder.resolve().parent for recorded in experiments if recorded.folder]
    return [
        os.path.relpath(recorded.folder.resolve(), os.path.commonpath(parents)) if recorded.folder else recorded.name
        for recorded in experiments
    ]


def read_labelled(experiments: list[Recorded]) -> list[Labelled]:
    """Reads each experiment's events, true flips and others' predictions, and checks that they belong together."""
    labelled = []
    with progress("Reading experiments", len(experiments)) as advance:
        for recorded, name in zip(experiments, _short_names(experiments)):
            labelled.append(_read(recorded, name))
            advance(1)
    return labelled
