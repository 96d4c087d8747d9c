"""The circuit or error model that says which signatures to look for."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import stim

from demfit.circuits.channels import (
    PLACEHOLDER_ONE_QUBIT,
    PLACEHOLDER_READOUT,
    PLACEHOLDER_TWO_QUBITS,
    ExclusiveErrors,
    exclusive_errors,
    with_placeholder_noise,
)
from demfit.circuits.faults import Faults
from demfit.circuits.operations import exact_lines, has_noise, qubit_names
from demfit.circuits.physics import with_twirls
from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.dem.signatures import Rows
from demfit.dem.splitting import GivenSplit, Splitter
from demfit.dem.table import ErrorTable, Mechanisms, check_repetition, model_text, product_targets, read_errors
from demfit.support.arrays import Floats, Ints, Keys
from demfit.support.errors import InputError, first_lines
from demfit.support.machine import MAX_DETECTORS, check_count
from demfit.support.reading import PathLike, extension, read_text

# --- The circuit or error model that says which signatures to look for.


_MODEL_WORDS = ("error", "logical_observable", "shift_detectors")
_SIX_DIGITS = 1e-5  # The relative precision of a number in stim's own text of a circuit.
_SAME_PROBABILITY = 1e-4  # Relative. An error's probability gathers the rounding of many such numbers.


def read_stim_file(path: PathLike) -> stim.Circuit | stim.DetectorErrorModel:
    """Reads a circuit or an error model, whichever stim finds the file to be."""
    text = read_text(path)
    problems = {}
    for kind, parse in (("circuit", stim.Circuit), ("detector error model", stim.DetectorErrorModel)):
        try:
            return parse(text)
        except (ValueError, IndexError) as error:
            is_binary = "\0" in text or isinstance(error, UnicodeError)
            problems[kind] = "it is not text" if is_binary else first_lines(error)
    # It is neither. The complaint is about what it was meant to be.
    has_errors = any(line.lstrip().lower().startswith(_MODEL_WORDS) for line in text.splitlines())
    kind = "detector error model" if has_errors or extension(path) == "dem" else "circuit"
    raise InputError(f"{path}: not a stim {kind} ({problems[kind]}). Check that it is the right file, and whole.")


def check_circuit_size(circuit: stim.Circuit, source: object) -> None:
    check_repetition(source, circuit)
    check_count(source, "detectors", circuit.num_detectors, MAX_DETECTORS)


def error_model(circuit: stim.Circuit, source: object) -> stim.DetectorErrorModel:
    try:
        return circuit.without_tags().detector_error_model(approximate_disjoint_errors=True)
    except (ValueError, IndexError) as error:
        raise InputError(
            f"{source}: stim finds no error model for this circuit ({first_lines(error, 1)}). "
            "Its detectors and observables must be deterministic without noise."
        ) from None


def _same_places(first: dict[int, list[float]], second: dict[int, list[float]]) -> bool:
    """Whether each detector has the same coordinates, as far as six digits of the largest can tell."""
    if any(len(point) != len(second[detector]) for detector, point in first.items()):
        return False
    ours = np.array([value for point in first.values() for value in point])
    theirs = np.array([value for detector in first for value in second[detector]])
    whole = (ours % 1 == 0) & (theirs % 1 == 0)  # stim writes whole numbers in full.
    tolerance = np.where(whole, 0, _SIX_DIGITS * np.abs(ours).max(initial=0))
    return bool(np.all(np.abs(ours - theirs) <= tolerance))


@dataclass(frozen=True)
class Template:
    """An error model with what is known about its origin.

    Attributes:
        circuit: The circuit behind `dem`, if there is one.
        guessed: Whether the circuit had no noise, so that the probabilities are placeholders.
    """

    dem: stim.DetectorErrorModel
    table: ErrorTable
    source: str
    circuit: stim.Circuit | None = None
    guessed: bool = False

    @staticmethod
    def load(given: TemplateLike, source: str | None = None) -> Template:
        """The template of a circuit, an error model, or a file of either. `source` names it in messages."""
        if isinstance(given, Template):
            return given
        if isinstance(given, str | os.PathLike):
            return Template._of(read_stim_file(given), source or str(given))
        if isinstance(given, stim.Circuit | stim.DetectorErrorModel):
            return Template._of(
                given, source or f"the {'circuit' if isinstance(given, stim.Circuit) else 'error model'}"
            )
        raise InputError(
            f"Expected a stim.Circuit, a stim.DetectorErrorModel or a path, but got {type(given).__name__}."
        )

    @staticmethod
    def _of(given: stim.Circuit | stim.DetectorErrorModel, source: str) -> Template:
        dem = given
        circuit = None
        guessed = False
        if isinstance(given, stim.Circuit):
            check_circuit_size(given, source)
            circuit = with_twirls(given)
            dem = error_model(circuit, source)
            guessed = dem.num_errors == 0 or (circuit is not given and not has_noise(given))
            if guessed:
                circuit = with_placeholder_noise(circuit)
                dem = error_model(circuit, source)
        template = Template(dem, ErrorTable.from_dem(dem, source), source, circuit, guessed)
        if not template.num_detectors:
            raise InputError(f"{source}: it has no detectors. Declare them with DETECTOR instructions.")
        return template

    @staticmethod
    def blank(num_detectors: int) -> Template:
        """A template that knows the number of detectors and nothing else."""
        text = f"detector D{num_detectors - 1}" if num_detectors > 0 else ""
        return Template.load(stim.DetectorErrorModel(text))

    def is_same(self, other: Template) -> bool:
        """Whether both have the same errors and coordinates, to the six digits of a .stim file."""
        if self.num_detectors != other.num_detectors or not _same_places(self.coordinates, other.coordinates):
            return False
        ours = self.table.mechanisms
        theirs = other.table.mechanisms
        index = sig.find(theirs.effect_keys, ours.effect_keys)
        if len(ours) != len(theirs) or np.any(index < 0):
            return False
        return np.allclose(ours.p, theirs.p[index], rtol=_SAME_PROBABILITY, atol=0)

    @property
    def num_detectors(self) -> int:
        return self.table.num_detectors

    @property
    def num_observables(self) -> int:
        return self.table.num_observables

    @cached_property
    def coordinates(self) -> dict[int, list[float]]:
        return dict(self.dem.get_detector_coordinates())

    @cached_property
    def geometry(self) -> Geometry | None:
        return Geometry.from_coordinates(self.coordinates)

    @cached_property
    def qubit_at_site(self) -> list[str | None]:
        """The name of the qubit at each site, where the circuit gives one."""
        circuit = self.circuit
        named = {}
        if circuit is not None:
            names = qubit_names(circuit)
            places = circuit.get_final_qubit_coordinates().items()
            named = {tuple(place[:2]): names[qubit] for qubit, place in places if names[qubit] != f"q{qubit}"}
        positions = self.geometry.position.tolist() if self.geometry else []
        return [named.get((x, y)) for x, y in positions]

    @cached_property
    def site_names(self) -> list[str]:
        """The name of the qubit at each site, or else its coordinates."""
        positions = self.geometry.position.tolist() if self.geometry else []
        return [name or f"({x:g}, {y:g})" for name, (x, y) in zip(self.qubit_at_site, positions)]

    @cached_property
    def exclusive_errors(self) -> ExclusiveErrors | None:
        """The circuit's errors that exclude each other. If there are any, `dem` is approximate."""
        return None if self.circuit is None else exclusive_errors(self.circuit)

    @cached_property
    def faults(self) -> Faults | None:
        return None if self.circuit is None else Faults(self.circuit)

    @cached_property
    def splitter(self) -> Splitter:
        return Splitter(self.table)

    @cached_property
    def given_split(self) -> GivenSplit | None:
        """The split that the model came with, or that stim finds for the circuit. None if there is none."""
        dem = self.dem
        if self.circuit is not None:
            try:
                dem = self.circuit.without_tags().detector_error_model(
                    decompose_errors=True, approximate_disjoint_errors=True
                )
            except ValueError:
                return None
        elif not len(self.table.hints):
            return None
        return GivenSplit.of(read_errors(dem, self.source))

    @property
    def splits(self) -> bool:
        """Whether every error splits into edges, one way or the other, so that matching can decode the model."""
        return self.splitter.complete or self.given_split is not None


TemplateLike: TypeAlias = stim.Circuit | stim.DetectorErrorModel | PathLike | Template


# --- Templates that know which errors a simulation has, and nothing of how likely they are.


def _blind_arguments(instruction: stim.CircuitInstruction) -> list[float]:
    """A typical total for this kind of channel, shared evenly among the errors that it can make."""
    given = instruction.gate_args_copy()
    gate = stim.gate_data(instruction.name)
    is_noise = gate.is_noisy_gate or gate.name == "MPAD"
    if not is_noise or max(given) in (0, 1):  # If nothing happens, or it is certain, that is no rate.
        return list(given)
    total = PLACEHOLDER_TWO_QUBITS if gate.is_two_qubit_gate else PLACEHOLDER_ONE_QUBIT
    if gate.produces_measurements:
        total = PLACEHOLDER_READOUT
    return [total / np.count_nonzero(given) if p else 0.0 for p in given]


def _blind_model(dem: stim.DetectorErrorModel) -> stim.DetectorErrorModel:
    blind = stim.DetectorErrorModel()
    for item in dem.flattened():
        if item.type == "error":
            blind.append("error", PLACEHOLDER_ONE_QUBIT, item.targets_copy())
        else:
            blind.append(item)
    return blind


def blinded(truth: Template) -> Template:
    """The same errors, with the same detectors and observables, and placeholders for their probabilities.

    >>> blinded(Template.load(stim.Circuit("X_ERROR(0.3) 0 \\n M 0 \\n DETECTOR rec[-1]"))).table.p.tolist()
    [0.002]
    """
    if truth.circuit is None:
        return Template.load(_blind_model(truth.dem))
    return Template.load(stim.Circuit("\n".join(exact_lines(truth.circuit, _blind_arguments))))


# --- Writing errors back as a stim detector error model.


class _Lines(NamedTuple):
    """Lines of a model's text. Each has its probability, its targets, its number of parts and its signature's key."""

    p: Floats
    targets: list[str]
    num_parts: Ints
    signature: Keys


def _own_lines(template: Template, errors: Mechanisms) -> _Lines:
    """A line for each error, split into the template's edges if the whole template can be."""
    splitter = template.splitter
    parts: Rows = np.full((len(errors), 1), -1)
    if splitter.complete:
        parts = splitter.split(errors.detectors, errors.observables)
    targets = product_targets(splitter.edges, parts)
    unsplit = np.flatnonzero(parts[:, 0] < 0)
    for index, words in zip(unsplit, errors.take(unsplit).targets()):
        targets[index] = words
    return _Lines(errors.p, targets, sig.weights(parts), errors.detector_keys)


def _given_lines(template: Template, given: GivenSplit, errors: Mechanisms) -> _Lines:
    """The lines of the given split, and then the errors that it does not know."""
    lines, p = given.lines_of(errors)
    parts = given.parts[lines]
    signature = errors.detector_keys[sig.find(errors.effect_keys, given.effect[lines])]
    others = errors.take(np.flatnonzero(sig.find(given.effect, errors.effect_keys) < 0))
    rest = _own_lines(template, others)
    return _Lines(
        np.concatenate([p, rest.p]),
        product_targets(given.edges, parts) + rest.targets,
        np.concatenate([sig.weights(parts), rest.num_parts]),
        np.concatenate([signature, rest.signature]),
    )


def dem_text(template: Template, errors: Mechanisms) -> str:
    """A model of these errors, with the template's undetectable errors and its declarations.

    The errors are split by stabilizer type where the template allows that. Else they keep stim's split if it has one.
    """
    if template.splitter.by_type or template.given_split is None or np.any(errors.p > 0.5):
        lines = _own_lines(template, errors)
    else:
        lines = _given_lines(template, template.given_split, errors)

    # PyMatching gives an edge the observables of the first line that uses it. So single edges come
    # before products, and within a signature the likeliest error comes first.
    order = np.lexsort((-lines.p, sig.group(lines.signature).number, lines.num_parts > 1))

    undetectable = template.table.undetectable
    p = np.concatenate([lines.p[order], undetectable.p])
    targets = [lines.targets[index] for index in order.tolist()] + undetectable.targets()
    return model_text(p, targets, template.coordinates, template.num_observables)
