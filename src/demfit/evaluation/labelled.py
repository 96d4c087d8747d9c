"""Experiments whose true outcomes are known, read whole and checked before any work."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from demfit.circuits.template import Template
from demfit.evaluation.memory import MemoryFacts, memory_of
from demfit.shots.experiment import Experiment, faults_of, rounds_of, shot_files, template_of
from demfit.shots.streams import describe, kept_flags, read_events, read_flips, side_by_side
from demfit.support.arrays import Bools, Packed
from demfit.support.errors import InputError
from demfit.support.progress import progress
from demfit.support.reading import readable


@dataclass(frozen=True)
class Labelled:
    """One experiment in memory.

    Attributes:
        name: Its folder, less the start that all the folders share.
        events: Bit-packed, with a row for each shot.
        flips: Shape (shots, observables), the true ones.
        published: The same shape, as other decoders predict them, by their names.
        flags: Bit-packed leakage flags, if it has them.
    """

    name: str
    source: Experiment
    template: Template
    memory: MemoryFacts
    events: Packed
    flips: Bools
    published: dict[str, Bools]
    flags: Packed | None = None


def _read(experiment: Experiment, name: str) -> Labelled:
    faults = faults_of(experiment)
    template = template_of(experiment)
    if not template.num_observables:
        raise InputError(
            f"{template.source}: it has no observables, so there is nothing to score. Add OBSERVABLE_INCLUDE."
        )
    events = read_events(experiment)
    flips = read_flips(experiment, len(events))
    if len(events) < 2:
        raise InputError(
            f"{experiment.name}: it has too few shots ({len(events)}) for an even and an odd half. Take more."
        )
    published = {
        decoder: read_flips(replace(experiment, circuit=template, flips=predicted), len(events))
        for decoder, predicted in experiment.predictions.items()
    }
    memory = memory_of(faults.circuit, template, rounds_of(experiment))
    flags = None
    if experiment.flags is not None:
        named = describe(experiment.flags, unnamed=f"The flags of {experiment.name}")
        [(_, flags)] = side_by_side([events], kept_flags(experiment), named)
    return Labelled(name, experiment, template, memory, events, flips, published, flags)


def label(experiments: list[Experiment]) -> list[Labelled]:
    """Reads each experiment's events, true flips and others' predictions, and checks that they belong together."""
    beside = [Path(file.path).parent for each in experiments for file in shot_files(each)]
    folders = {readable(folder): folder.resolve() for folder in beside}
    shared = os.path.commonpath([folder.parent for folder in folders.values()] or [Path()])
    labelled = []
    with progress("Reading experiments", len(experiments)) as advance:
        for each in experiments:
            name = readable(folders[each.name].relative_to(shared)) if each.name in folders else each.name
            labelled.append(_read(each, name))
            advance(1)
    return labelled
