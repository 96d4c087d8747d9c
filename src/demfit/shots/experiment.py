"""An experiment: the one way in for a circuit with its shots, from a folder, from named files or from arrays."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
import stim

from demfit.circuits.faults import Faults
from demfit.circuits.rewriting import with_measured_observables
from demfit.circuits.rounds import count_rounds
from demfit.circuits.template import Template, TemplateLike, check_circuit_size, read_stim_file
from demfit.shots.files import ShotFile
from demfit.shots.layout import Layout, RegisterChoice
from demfit.shots.qiskit_results import is_qiskit_object
from demfit.support.errors import InputError, check_choice
from demfit.support.reading import PathLike, readable

REJECTIONS = ("none", "auxiliary", "data", "both")


@dataclass(frozen=True, repr=False)
class Measurements:
    """Raw measurement results, which the circuit turns into detection events and observable flips.

    Attributes:
        circuit: The circuit that was run, or its file.
        results: Shots with one bit per measurement, in any form that `fit` takes. Or the result of Qiskit's
            Sampler: the object, one of its PUBs, its counts or bit strings, or a `.json` file of these.
        sweep: The same shots' sweep bits, if the circuit has any.
        registers: For Qiskit, the classical registers that hold the circuit's measurements, in their order. Each is
            read from its bit 0 upwards. By default all, in the result's order.
        pub: For a Qiskit job of several circuits, the number of the one to read, from 0.
    """

    circuit: stim.Circuit | PathLike
    results: Shots
    _: KW_ONLY
    sweep: Shots | None = None
    registers: Sequence[str] | None = None
    pub: int | None = None

    def __repr__(self) -> str:
        return f"<Measurements in {_in_brief(self.results)}>"

    def _layout(self, num_measurements: int) -> Layout:
        names = [self.registers] if isinstance(self.registers, str) else self.registers
        choice = RegisterChoice(None if names is None else tuple(names), self.pub)
        return Layout(num_measurements, "measurements", choice=choice)


@dataclass(frozen=True, repr=False)
class Experiment:
    """One circuit with its shots. It stands for a folder, and also wherever a function takes shots.

    Attributes:
        circuit: A stim circuit with or without noise, or the path of one. An error model will do for a fit.
        shots: Its detection events or `Measurements`, in any form that `fit` takes and that can be read more than once.
        flips: The true flips of its observables in the same shots. By default those in `shots`, if they have any.
        name: What results and messages call it.
        keep: A post-selection mask, with one bit per shot. Shots with a 1 are used.
        rounds: The rounds of syndrome extraction. By default they are counted in the circuit.
        reject: Whose leakage flags the runs were rejected on: "none", "auxiliary", "data" or "both".
        kept_fraction: The share of runs that passed that rejection.
        predictions: The flips that other decoders predict, by their names, for `score`.
        flags: Leakage flags, with one bit for each measurement of each shot. Decoders and `calibrate` read them.
    """

    circuit: TemplateLike
    shots: Shots
    flips: Shots | None = None
    _: KW_ONLY
    name: str = ""
    keep: Shots | None = None
    rounds: int | None = None
    reject: str | None = None
    kept_fraction: float | None = None
    predictions: Mapping[str, Shots] = field(default_factory=dict)
    flags: Shots | None = None

    def __post_init__(self) -> None:
        if self.rounds is not None and not (isinstance(self.rounds, int | np.integer) and self.rounds > 0):
            raise InputError(f"The rounds must be a whole number of at least 1, but are {self.rounds!r}.")
        if self.reject is not None:
            check_choice("rejection", self.reject, REJECTIONS)

    def __repr__(self) -> str:
        return f"<Experiment{f' {self.name!r}' if self.name else ''} with its shots in {_in_brief(self.shots)}>"

    @cached_property
    def _given(self) -> tuple[Any, str | None]:
        """(What `circuit` holds or names, how messages call it)."""
        if isinstance(self.circuit, str | os.PathLike):
            return read_stim_file(self.circuit), readable(self.circuit)
        return self.circuit, self.name or None

    @cached_property
    def _template(self) -> Template:
        return Template.load(*self._given)

    @cached_property
    def _circuit(self) -> stim.Circuit:
        circuit, source = self._given[0], self._given[1] or "the experiment"
        for raw in (self.shots, self.flags):
            if isinstance(raw, Measurements) and not isinstance(circuit, stim.Circuit):
                return Experiment(raw.circuit, raw)._circuit
        if not isinstance(circuit, stim.Circuit):
            raise InputError(
                f"{source}: this needs the circuit, which alone shows the gates and the rounds. Give that."
            )
        check_circuit_size(circuit, source)
        return circuit

    @cached_property
    def _faults(self) -> Faults:
        return Faults(self._circuit.without_noise())

    @cached_property
    def _rounds(self) -> int:
        return self.rounds or count_rounds(self._faults, self.name)


@runtime_checkable
class HasExperiment(Protocol):
    """Simulated shots, which bring their circuit."""

    @property
    def experiment(self) -> Experiment: ...


Shots = PathLike | ShotFile | Measurements | Experiment | HasExperiment | np.ndarray[Any, Any] | Iterable[Any]


def _in_brief(shots: Shots) -> str:
    """Where the shots are, without reading them."""
    if files := shot_files(shots):
        return readable(files[0].path) + (f" and {len(files) - 1} more" if len(files) > 1 else "")
    return f"an array of shape {shots.shape}" if isinstance(shots, np.ndarray) else f"a {type(shots).__name__} object"


def template_of(experiment: Experiment) -> Template:
    return experiment._template


def circuit_of(experiment: Experiment) -> stim.Circuit:
    """As it was given, with any noise."""
    return experiment._circuit


def faults_of(experiment: Experiment) -> Faults:
    """Its circuit without noise, with all that can go wrong in it."""
    return experiment._faults


def rounds_of(experiment: Experiment) -> int:
    return experiment._rounds


def shot_files(shots: Shots | None) -> list[ShotFile]:
    """Those that the shots themselves are read from."""
    if isinstance(shots, Measurements | Experiment):
        return shot_files(shots.results if isinstance(shots, Measurements) else shots.shots)
    parts = shots if isinstance(shots, list | tuple) and not is_qiskit_object(shots) else [shots]
    named = [part for part in parts if isinstance(part, str | os.PathLike | ShotFile)]
    return [part if isinstance(part, ShotFile) else ShotFile(part) for part in named]


def files_of(*experiments: Experiment) -> Iterator[Path]:
    """Every file that is read for them."""
    for each in experiments:
        raw = [each.shots.circuit, each.shots.sweep] if isinstance(each.shots, Measurements) else []
        sources: list[Any] = [each.circuit, each.shots, *raw, each.keep, each.flips, each.flags]
        sources += each.predictions.values()
        yield from dict.fromkeys(Path(file.path) for source in sources for file in shot_files(source))


def has_flips(experiment: Experiment) -> bool:
    if experiment.flips is None and isinstance(experiment.shots, Measurements):
        return with_measured_observables(circuit_of(experiment)) is not None
    return experiment.flips is not None or any(file.appended_observables for file in shot_files(experiment))
