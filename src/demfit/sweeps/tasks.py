"""From a grid to sinter's tasks, in two steps.

Planning checks every point and writes its metadata, which is quick. Building makes each point's noisy circuit, which
takes ten times as long and most of the memory. So a bad spec is refused early, and a dry run need not build.
"""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import sinter
import stim

from demfit.circuits.physics import has_physics
from demfit.circuits.template import Template
from demfit.decoding import registry
from demfit.decoding.matching import automatic_choice
from demfit.decoding.preparation import fold
from demfit.inference.estimators import CALIBRATION
from demfit.moments.plan import Family, Plan, Work
from demfit.noise.parameters import EFFECT_KEYS, NON_PAULI_KEYS
from demfit.noise.reading import KeyPath
from demfit.noise.unused import notes_on
from demfit.simulation.device import SimulatedDevice
from demfit.simulation.drift import memory_shots
from demfit.support.errors import DemfitWarning, InputError, Note
from demfit.support.machine import check_count
from demfit.support.plugins import from_lab, users_traceback
from demfit.support.progress import progress
from demfit.sweeps import identity, pairing
from demfit.sweeps import spec as grids
from demfit.sweeps.samplers import generic_template
from demfit.sweeps.simulations import points, simulations
from demfit.sweeps.spec import (
    Grid,
    Settings,
    Spec,
    TaskKind,
)

# --- The noise settings of a sweep that have no effect.


class UnusedSettings:
    """Collects, for each circuit, the settings that act at none of its points.

    A grid pairs every value with every other, so it is no mistake if a setting is idle at some points.
    """

    def __init__(self) -> None:
        self._acting: dict[str, set[KeyPath]] = {}
        self._reasons: dict[str, dict[KeyPath, str]] = {}
        self._remarks: list[Note] = []

    def add(self, circuit: str, device: SimulatedDevice) -> None:
        """Looks at one point."""
        acting = self._acting.setdefault(circuit, set())
        reasons = self._reasons.setdefault(circuit, {})
        self._remarks += [remark for remark in device.remarks if remark not in self._remarks]
        in_doubt = [path for path in device.asked if path not in acting]
        if in_doubt:
            found = device.without_effect(in_doubt)
            reasons |= found
            acting.update(path for path in in_doubt if path not in found and not device.model.is_default(path[0]))

    def notes(self) -> list[Note]:
        found = list(self._remarks)
        for circuit, reasons in self._reasons.items():
            unused = {path: reason for path, reason in reasons.items() if path not in self._acting[circuit]}
            found += notes_on(unused, f" on {circuit}")
        return found


# --- What depends on which errors a simulation has, and not on their rates: whether a decoder or a fit applies.
#
# These checks need stim's error model, which is slow to make. So they run for the first point of each structure.


class Structure:
    """One circuit with one set of possible errors.

    Args:
        device: Any device that has it.
        source: The circuit's name in messages.
        tried: The decoders and fits that were set up for this circuit already, perhaps at another size.
        folder: Where a user's code is looked for first.
    """

    def __init__(self, device: SimulatedDevice, source: str, tried: set[str], folder: Path) -> None:
        self._folder = folder
        self._device = device
        self._source = source
        self._tried = tried
        self._observables = device.base.circuit.num_observables

    @cached_property
    def _template(self) -> Template:
        return replace(Template.load(self._device.task_circuit), source=self._source)

    @cached_property
    def leakage_metadata(self) -> dict[str, int]:
        model = self._device.model
        return identity.leakage_metadata(self._device.task_circuit, model) if model.leaks else {}

    @property
    def is_pauli(self) -> bool:
        may_be_other = any(not self._device.model.is_default(key) for key in NON_PAULI_KEYS)
        return not (may_be_other or has_physics(self._device.base.circuit)) or self._device.is_pauli

    def warn_once_if_slow(self, shots_of_a_point: int) -> None:
        if self._is_first_try("speed") and not self.is_pauli:
            self._device.warn_if_slow(shots_of_a_point)

    def _is_first_try(self, *settings: object) -> bool:
        key = json.dumps(settings)
        is_first = key not in self._tried
        self._tried.add(key)
        return is_first

    def _automatic_decoder(self, device: SimulatedDevice) -> str:
        """Unless matching applies, the choice rests on trials, and so on the rates."""
        if self._template.splitter.complete:
            return "correlated"
        template = replace(Template.load(replace(device).task_circuit), source=self._source)
        return automatic_choice(fold(template).template)[0]

    def checked_decoder(self, settings: Settings, device: SimulatedDevice) -> Settings:
        """Refuses a decoder that can't take these errors, and puts the choice of "auto" in its place.

        So a task's results say what ran, and never mix two decoders.
        """
        if not self._observables:
            raise InputError(f"{self._source} has no observables, so there is nothing to score. Use another circuit.")
        name = settings["decoder"]
        if name == registry.DEFAULT_DECODER:
            name = self._automatic_decoder(device)
            if settings.get("flags") and not registry.lookup(name).reads_flags:
                raise InputError(f"On {self._source}, 'auto' is {name!r}, which reads no flags. Name another decoder.")
            return settings | {"decoder": name}
        if name != "best" and self._is_first_try("decoder", name):  # "best" takes any model.
            registry.lookup(name, folder=self._folder).compile_decoder_for_dem(dem=fold(self._template).template)
        return settings

    @cached_property
    def _missing_packages(self) -> list[str]:
        return list(from_lab("decoding.choice:missing_for_best")(fold(self._template).template))

    def package_metadata(self, decoders: list[Settings]) -> Settings:
        """What "best" runs can depend on the packages that are installed. Those that it misses mark the task."""
        uses_best = any(settings["decoder"] == "best" for settings in decoders)
        return {identity.MISSING_PACKAGES: self._missing_packages} if uses_best and self._missing_packages else {}

    def check_fit(self, fit: Settings) -> None:
        """Refuses a fit that has nothing to estimate, or that needs what this circuit lacks."""
        if not self._is_first_try("fit", fit["method"], fit.get("signatures")):
            return
        if self._template.guessed:
            raise InputError(f"The noise leaves {self._source} no Pauli error to fit. Raise a rate, such as p2.")
        if fit["method"] != CALIBRATION and fit.get("signatures") != Family.DISCOVER:
            Plan.of(
                self._template, fit.get("signatures", Family.TEMPLATE), Work(regularized=fit["method"] == "regularized")
            )

    @cached_property
    def _has_generic_template(self) -> bool:
        return generic_template(self._template) is not None

    def template_metadata(self, fit: Settings) -> Settings:
        """Checks a fit for decoding. A task is marked if its template is not that of version 1."""
        if not fit["calibration_shots"] or self._template.guessed:
            return {}
        self.check_fit(fit)
        return {} if self._has_generic_template else {identity.TEMPLATE_VERSION: 2}


def _pattern(value: Any) -> Any:
    """Noise settings with each number reduced to whether it is 0, 1, infinite or anything else.

    >>> _pattern({"p2": 0.01, "leak": {"D1": 0.0}, "reject": "none"})
    {'p2': 'some', 'leak': {'D1': 0.0}, 'reject': 'none'}
    """
    if isinstance(value, dict):
        return {key: _pattern(item) for key, item in value.items()}
    if isinstance(value, int | float) and value not in (0, 1, float("inf")):
        return "some"
    return value


class Structures:
    """The structure of each point of a sweep.

    Attributes:
        unused: The noise settings that have had no effect so far.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.unused = UnusedSettings()
        self._base: object = None
        self._known: dict[str, Structure] = {}
        self._tried: dict[tuple[str, str], set[str]] = {}

    def of(self, device: SimulatedDevice, source: str) -> Structure:
        if device.base is not self._base:  # The points of one circuit come together.
            self._base = device.base
            self._known = {}
        made_by = [str(device.settings.get(key)) for key in ("source", "noise")] if device.base.timed is None else []
        pattern = json.dumps([_pattern(device.settings["noise_parameters"]), device.asked, made_by], sort_keys=True)
        if pattern not in self._known:
            copy = replace(device)  # A device keeps what it works out, and a sweep keeps its devices.
            self.unused.add(source, copy)
            self._known[pattern] = Structure(
                copy, source, self._tried.setdefault((source, pattern), set()), self._folder
            )
        return self._known[pattern]


# --- From a grid to sinter's tasks, in two steps.


@dataclass(frozen=True)
class PlannedTask:
    """A task without its circuit. `goal` is the number of shots, or of repeats, at which it is done."""

    device: SimulatedDevice
    sampler: str
    metadata: Settings
    goal: int


def _tasks_of_point(
    kind: TaskKind, structure: Structure, fit: Settings, decoders: list[Settings]
) -> Iterator[tuple[str, Settings]]:
    """The sampler's name and the further metadata of each task that one simulation and one fit give."""
    if kind is TaskKind.RECOVERY:
        structure.check_fit(fit)
        yield kind.value, fit
        return
    fit = fit | structure.template_metadata(fit)
    if kind is TaskKind.PAIRED:
        together = pairing.with_baselines(decoders)
        yield kind.value, fit | {pairing.DECODERS: together} | structure.package_metadata(together)
        return
    for decoder in decoders:
        yield registry.sinter_name(decoder["decoder"]), fit | decoder | structure.package_metadata([decoder])


def _idle_axes(grid: Grid, fits: list[Settings], decoders: list[Settings]) -> list[str]:
    """A warning for each key of the fit or the decoders that is given, and applies to no point."""
    used = {key for settings in (*fits, *decoders) for key in settings}
    reasons = dict.fromkeys(grids.FIT_KEYS, "it is for a fit on calibration_shots, by a method that takes it")
    reasons |= dict.fromkeys(grids.DECODER_KEYS, "none of the decoders takes it")
    if "negative" in used and not any(fit["calibration_shots"] for fit in fits):
        used.remove("negative")
        reasons["negative"] = "only a fit on calibration_shots has negative estimates"
    return [f"The grid's {key} has no effect: {reasons[key]}." for key in grid.given(reasons) if key not in used]


_FEWEST_DRIFT_CYCLES = 20  # In all repeats together. With fewer, their mean is far from normal.


def _too_short_for_drift(device: SimulatedDevice, fits: list[Settings], repeats: int | None) -> list[str]:
    """A warning if a fit sees only a part of the drift. The shots that a decoder is scored on always see it all."""
    memory = memory_shots(device.model)
    shots = min((fit["calibration_shots"] for fit in fits if fit["calibration_shots"]), default=memory)
    if shots >= memory or (repeats or 0) * shots >= _FEWEST_DRIFT_CYCLES * memory:
        return []
    start = f"A fit on {shots:,} shots is too short for a drift that takes about {memory:,.0f} shots"
    if repeats is None:
        return [f"{start}. The decoder learns one stretch of it, and the intervals hold for that decoder alone."]
    needed = math.ceil(_FEWEST_DRIFT_CYCLES * memory / shots)
    return [f"{start}, and {repeats:,} repeats may miss its changes. The intervals need about {needed:,} repeats."]


def plan_tasks(grid: Grid, kind: TaskKind, goal: int, folder: Path, objects: Mapping[str, object]) -> list[PlannedTask]:
    """The distinct tasks, in a fixed order."""
    if kind is TaskKind.RECOVERY:
        fits, notes = grids.fits_for_recovery(grid, folder)
        decoders = []
    else:
        fits, notes = grids.fits_for_decoding(grid, folder), []
        decoders = grids.decoders(grid, folder)

    tasks = {}
    has_flags = False
    structures = Structures(folder)
    marks = identity.CodeMarks(folder)
    with progress("Checking points", len(points(grid, folder))) as advance:
        for device, simulated in simulations(grid, folder, objects):
            has_flags |= device.model.leaks and device.model.reject != "both"
            device.check_physics()
            structure = structures.of(device, simulated["circuit"])
            has_limit = any(fit["calibration_shots"] == grids.LIMIT for fit in fits) and not decoders
            if has_limit and not structure.is_pauli:
                raise InputError("Noise that is not Pauli has no closed form. Drop calibration_shots = inf.")
            most_fitted = max(fit["calibration_shots"] for fit in fits)
            structure.warn_once_if_slow(goal + most_fitted if decoders else goal * most_fitted)
            if "source" in simulated and has_limit:
                raise InputError("The shots of a source have no closed form. Drop calibration_shots = inf.")
            notes += _too_short_for_drift(device, fits, None if decoders else goal)
            chosen = [structure.checked_decoder(decoder, device) for decoder in decoders]
            for fit in fits:
                is_exact = kind is TaskKind.RECOVERY and fit["calibration_shots"] == grids.LIMIT
                repeats = 1 if is_exact else goal
                for sampler, settings in _tasks_of_point(kind, structure, fit, chosen):
                    metadata = simulated | structure.leakage_metadata | identity.drift_metadata(device.model) | settings
                    metadata |= marks.of(metadata)
                    tasks[json.dumps(metadata, sort_keys=True)] = PlannedTask(device, sampler, metadata, repeats)
            advance(1)
    if any(grid.flags) and not has_flags:
        notes.append('The grid\'s flags has no effect: no kept run has one. Use leakage, with reject = "none".')
    for note in (*dict.fromkeys(notes), *_idle_axes(grid, fits, decoders), *structures.unused.notes()):
        warnings.warn(note, DemfitWarning, stacklevel=1)
    return list(tasks.values())


def _bare_model(circuit: stim.Circuit) -> stim.DetectorErrorModel:
    """The sampler makes its own model. One without errors keeps the task's identity free of stim's version."""
    lines = [f"detector D{circuit.num_detectors - 1}"]
    if circuit.num_observables:
        lines.append(f"logical_observable L{circuit.num_observables - 1}")
    return stim.DetectorErrorModel("\n".join(lines))


def build_tasks(planned: list[PlannedTask]) -> list[sinter.Task]:
    """The tasks with their circuits. Those that differ only in leakage, drift, fit or decoder share one."""
    circuits: dict[str, stim.Circuit] = {}
    tasks = []
    with progress("Building tasks", len(planned)) as advance:
        for task in planned:
            device = task.device
            pauli = {key: value for key, value in device.settings["noise_parameters"].items() if key not in EFFECT_KEYS}
            key = json.dumps([id(device.base), device.seed, pauli], sort_keys=True)
            if key not in circuits:
                circuits[key] = replace(device).task_circuit  # On a copy, since a device keeps what it works out.
            tasks.append(
                sinter.Task(
                    circuit=circuits[key],
                    decoder=task.sampler,
                    detector_error_model=_bare_model(circuits[key]),
                    json_metadata=json.loads(json.dumps(task.metadata, sort_keys=True)),  # As a file gives it back.
                    collection_options=sinter.CollectionOptions(max_shots=task.goal),
                )
            )
            tasks[-1].strong_id()  # The task keeps it.
            advance(1)
    return tasks


MAX_TASKS = 100_000


def check_points(spec: Spec, path: Path, objects: Mapping[str, object] | None = None) -> list[PlannedTask]:
    """Refuses a spec with a point that can't run, and warns of settings without effect. Files are found beside it."""
    check_count(path, "tasks", spec.grid.size, MAX_TASKS, "Split the sweep.")
    try:
        return plan_tasks(spec.grid, spec.kind, spec.max_shots or spec.repeats or 1, path.parent, objects or {})
    except InputError as error:
        raise InputError(f"{path}: {error}") from (error if users_traceback(error) else None)


def make_tasks(spec: Spec, path: Path, objects: Mapping[str, object] | None = None) -> list[sinter.Task]:
    """The distinct tasks, in a fixed order."""
    return build_tasks(check_points(spec, path, objects))
