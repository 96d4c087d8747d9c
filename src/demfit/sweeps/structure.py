"""What depends on which errors a simulation has, and not on their rates: whether a decoder or a fit applies.

These checks need stim's error model, which is slow to make. So they run for the first point of each structure.
"""

from __future__ import annotations

import json
from dataclasses import replace
from functools import cached_property
from typing import Any

from demfit.circuits.template import Template
from demfit.decoding import registry
from demfit.decoding.choice import fast_decoder, missing_for_best
from demfit.decoding.folding import fold
from demfit.moments.footprint import Work
from demfit.moments.plan import Family, Plan
from demfit.simulation.device import SimulatedDevice
from demfit.support.errors import InputError
from demfit.sweeps import identity
from demfit.sweeps.grid import CALIBRATION, Settings
from demfit.sweeps.templates import generic_template
from demfit.sweeps.unused import UnusedSettings


class Structure:
    """One circuit with one set of possible errors.

    Args:
        device: Any device that has it.
        source: The circuit's name in messages.
        tried: The decoders and fits that were set up for this circuit already, perhaps at another size.
    """

    def __init__(self, device: SimulatedDevice, source: str, tried: set[str]) -> None:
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
        return fast_decoder(fold(template).template)[0]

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
            entry = registry.lookup(name)
            entry.build(fold(self._template).template, entry.resolve())
        return settings

    @cached_property
    def _missing_packages(self) -> list[str]:
        return missing_for_best(fold(self._template).template)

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
        if fit["method"] != CALIBRATION and fit["signatures"] != Family.DISCOVER:
            Plan.of(self._template, fit["signatures"], Work(regularized=fit["method"] == "regularized"))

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

    def __init__(self) -> None:
        self.unused = UnusedSettings()
        self._base: object = None
        self._known: dict[str, Structure] = {}
        self._tried: dict[tuple[str, str], set[str]] = {}

    def of(self, device: SimulatedDevice, source: str) -> Structure:
        if device.base is not self._base:  # The points of one circuit come together.
            self._base = device.base
            self._known = {}
        pattern = json.dumps([_pattern(device.settings["noise_parameters"]), device.asked], sort_keys=True)
        if pattern not in self._known:
            copy = replace(device)  # A device keeps what it works out, and a sweep keeps its devices.
            self.unused.add(source, copy)
            self._known[pattern] = Structure(copy, source, self._tried.setdefault((source, pattern), set()))
        return self._known[pattern]
