"""Noise as a function from circuit to circuit, and how a user's list of functions and presets is read."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias

import stim

from demfit.support.errors import InputError
from demfit.support.plugins import call, load, name_of, names_code
from demfit.support.reading import PathLike, names_a_file


class NoiseFunction(Protocol):
    """Takes a circuit, and returns it with noise."""

    def __call__(self, circuit: stim.Circuit, /) -> stim.Circuit: ...


NoiseLike: TypeAlias = PathLike | NoiseFunction | Sequence[PathLike | NoiseFunction]


class NamedFunction(NamedTuple):
    """A user's noise function, with its name for messages and records."""

    name: str
    function: NoiseFunction

    def __call__(self, circuit: stim.Circuit) -> stim.Circuit:
        noisy = call("noise function", self.name, self.function, circuit.copy())
        if not isinstance(noisy, stim.Circuit):
            raise InputError(
                f"The noise function {self.name} returned {type(noisy).__name__}. It must return a stim.Circuit."
            )
        if not noisy.num_detectors:
            raise InputError(f"The noise function {self.name} returned a circuit without detectors. Keep them.")
        return noisy


class NoiseSteps(NamedTuple):
    """What acts on a circuit, in order: functions, then the one model of all presets and files, then functions.

    Attributes:
        files: None if no noise was asked for, which leaves the choice to the circuit.
        names: All the steps, as a record has them.
        late_files: Those of the files that were named behind one of the functions `after`.
    """

    before: list[NamedFunction]
    files: PathLike | Sequence[PathLike] | None
    after: list[NamedFunction]
    names: object
    late_files: Sequence[PathLike] = ()


def _parts(noise: NoiseLike) -> list[object]:
    parts: list[object] = []
    for given in noise if isinstance(noise, list | tuple) else [noise]:
        is_joined = isinstance(given, str) and not names_a_file(given)
        parts += [part.strip() for part in str(given).replace(",", "+").split("+")] if is_joined else [given]
    return parts


def noise_steps(
    noise: NoiseLike | None, folder: Path | None = None, objects: Mapping[str, object] | None = None
) -> NoiseSteps:
    """Reads the `noise` of a simulation. A function's name stands for one of `objects`, or is found from `folder`."""
    before: list[NamedFunction] = []
    after: list[NamedFunction] = []
    files: list[PathLike] = []
    late_files: list[PathLike] = []
    names = []
    for part in [] if noise is None else _parts(noise):
        if isinstance(part, str) and objects and part in objects:
            function = objects[part]
        elif names_code(part):
            function = load("noise function", str(part), folder)
        elif isinstance(part, str | os.PathLike):
            files.append(part)
            late_files += [part] if after else []
            names.append(str(part))
            continue
        else:
            function = part
        if not callable(function):
            raise InputError(
                f"The noise {name_of(part)} is no preset, file or function. "
                "A function takes a stim.Circuit, and returns one with noise."
            )
        (after if files else before).append(NamedFunction(name_of(part), function))
        names.append(name_of(part))
    if not (before or after):
        return NoiseSteps([], noise, [], noise)  # type: ignore[arg-type]
    return NoiseSteps(before, files, after, names, late_files)
