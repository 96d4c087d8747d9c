"""A detector error model as arrays, and its text."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import stim

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.support.arrays import Bools, Floats, Ints, Keys
from demfit.support.machine import (
    MAX_DETECTORS,
    MAX_OBSERVABLES,
    MAX_UNROLLED_LINES,
    check_count,
)

# --- Independent errors, as arrays.


@dataclass(frozen=True)
class Mechanisms:
    """Independent errors: what each one flips, and how likely it is.

    Attributes:
        detectors: A row for each error.
        observables: A row for each error.
        p: Shape (errors,).
    """

    detectors: Rows
    observables: Rows
    p: Floats

    def __len__(self) -> int:
        return len(self.p)

    def take(self, index: Ints) -> Mechanisms:
        """The errors at these indices."""
        return Mechanisms(self.detectors[index], self.observables[index], self.p[index])

    def where(self, chosen: Bools) -> Mechanisms:
        """The chosen errors as they are, and the others without effect."""
        detectors, observables = (np.where(chosen[:, None], rows, -1) for rows in (self.detectors, self.observables))
        return Mechanisms(detectors, observables, self.p)

    def times(self, other: Mechanisms) -> Mechanisms:
        """What each error flips together with the one in the same row of `other`."""
        detectors = sig.tidy(np.hstack([self.detectors, other.detectors]))
        return Mechanisms(detectors, sig.tidy(np.hstack([self.observables, other.observables])), self.p)

    def join(self, other: Mechanisms) -> Mechanisms:
        """These errors, and then the others."""
        return Mechanisms(
            sig.stack(self.detectors, other.detectors),
            sig.stack(self.observables, other.observables),
            np.concatenate([self.p, other.p]),
        )

    @cached_property
    def detector_keys(self) -> Keys:
        """Equal for errors that flip the same detectors."""
        return sig.keys(self.detectors)

    @property
    def effect_keys(self) -> Keys:
        """Equal for errors that flip the same detectors and observables."""
        return sig.combine(self.detector_keys, sig.keys(self.observables))

    def merged(self) -> Mechanisms:
        """One mechanism for each distinct effect."""
        effect, first = sig.group(self.effect_keys)
        return Mechanisms(self.detectors[first], self.observables[first], sig.merge_probabilities(effect, self.p))

    def targets(self) -> list[str]:
        """Each mechanism in stim's words, such as `D0 D3 L0`."""
        words = zip(sig.to_text(self.detectors, "D"), sig.to_text(self.observables, "L"))
        return [f"{detectors} {observables}".strip() for detectors, observables in words]


# --- The one place that reads and writes the text of an error model.
#
# Going through text is over ten times faster than visiting or building stim's instruction objects.


# The parser turns each word into a number. No probability or index is negative, so these can mark the rest.
_ERROR = -1
_SEPARATOR = -2
_OBSERVABLE = -3
_DECLARATION = re.compile(r"\n(?:detector|logical_observable)[^\n]*")


class ParsedErrors(NamedTuple):
    """The errors of a model.

    Attributes:
        errors: One for each line, with its parts multiplied together.
        parts: Every part of every line, with the line's probability, if the model uses `^`. Else empty.
        line_of_part: Shape (parts,), each one's index in `errors`.
    """

    errors: Mechanisms
    parts: Mechanisms
    line_of_part: Ints


def read_errors(dem: stim.DetectorErrorModel, source: object) -> ParsedErrors:
    """The errors of any model, unless it is too large. `source` names it in messages."""
    text = str(dem)
    if "repeat" in text:
        check_repetition(source, dem)
    check_count(source, "detectors", dem.num_detectors, MAX_DETECTORS)
    check_count(source, "observables", dem.num_observables, MAX_OBSERVABLES)
    if "[" in text or "repeat" in text or "shift" in text:
        text = str(dem.without_tags().flattened())
    return parse_errors(text)


def parse_errors(text: str) -> ParsedErrors:
    """Reads stim's own text of a flat, untagged model, with one numeric parse.

    For that, `error(0.1) D3 ^ D4 L0` first becomes `-1 0.1 3 -2 4 -3 0`.
    """
    numbers = _DECLARATION.sub("", "\n" + text)
    numbers = numbers.replace("error(", f"{_ERROR} ")
    numbers = numbers.replace("^", str(_SEPARATOR))
    numbers = numbers.replace("L", f"{_OBSERVABLE} ")
    numbers = numbers.translate(str.maketrans("", "", "D)"))
    tokens = np.fromstring(numbers, sep=" ") if numbers.strip() else np.zeros(0)

    previous = np.append(0, tokens)[:-1]
    is_probability = previous == _ERROR
    is_observable = previous == _OBSERVABLE
    is_detector = (tokens >= 0) & ~is_probability & ~is_observable

    def collect(owner: Ints, p: Floats) -> Mechanisms:
        """`owner` says to which of the errors each token belongs."""
        detectors = sig.from_members(owner[is_detector], tokens[is_detector].astype(np.int64), len(p))
        observables = sig.from_members(owner[is_observable], tokens[is_observable].astype(np.int64), len(p))
        return Mechanisms(detectors, observables, p)

    line = np.cumsum(tokens == _ERROR) - 1
    errors = collect(line, tokens[is_probability])
    if "^" not in text:
        none = np.zeros(0, np.int64)
        return ParsedErrors(errors, errors.take(none), none)
    opens_part = (tokens == _ERROR) | (tokens == _SEPARATOR)
    part = np.cumsum(opens_part) - 1
    return ParsedErrors(errors, collect(part, errors.p[line[opens_part]]), line[opens_part])


def numbered_errors(dem: stim.DetectorErrorModel, probability: float, count: int) -> Mechanisms:
    """What each of `count` errors flips, from a flat model in which each has its number as its tag.

    All have the same `probability`, which must be exact in binary so that stim prints it as Python does.
    An error that the model lacks flips nothing.
    """
    # The number takes the place of the probability, to be read by the usual parser.
    text = str(dem).replace("error[", "error(").replace(f"]({probability})", ")")
    found = parse_errors(text).errors
    index = sig.find(sig.scramble(found.p.astype(np.int64)), sig.scramble(np.arange(count)))
    nothing = np.full((1, 1), -1, np.int32)
    return found.join(Mechanisms(nothing, nothing, np.zeros(1))).take(index)  # The index -1 finds `nothing`.


def product_targets(edges: Mechanisms, parts: Rows) -> list[str]:
    """Each row of indices in `edges` as the targets of one error, such as `D0 D1 ^ D5 L0`."""
    words = edges.targets()
    return [" ^ ".join([words[part] for part in row if part >= 0]) for row in parts.tolist()]


def model_text(
    p: Floats, targets: Sequence[str], coordinates: Mapping[int, Sequence[float]], num_observables: int
) -> str:
    """A whole model: its errors, with every digit of each probability, and then its declarations.

    Args:
        p: Shape (errors,).
        targets: What each error flips, from `Mechanisms.targets` or `product_targets`.
        coordinates: The detectors to declare, each with its coordinates, which may be empty.
        num_observables: The number of observables to declare.

    >>> model_text(np.array([0.1]), ["D0 L0"], {0: [1.0, 2.5]}, 1).splitlines()
    ['error(0.1) D0 L0', 'detector(1, 2.5) D0', 'logical_observable L0']
    """
    lines = [f"error({value!r}) {words}" for value, words in zip(p.tolist(), targets, strict=True)]
    for detector, point in coordinates.items():
        if point:
            place = ", ".join(f"{value:.15g}" for value in point)
            lines.append(f"detector({place}) D{detector}")
        else:
            lines.append(f"detector D{detector}")
    lines += [f"logical_observable L{index}" for index in range(num_observables)]
    return "\n".join(lines) + "\n"


# --- A detector error model as arrays.


__all__ = ["ErrorTable", "Mechanisms"]


@dataclass(frozen=True)
class ErrorTable:
    """An error model, with equal errors merged however `^` splits them.

    Attributes:
        mechanisms: The errors that flip a detector. Several may share a signature, and differ
            in their observables.
        undetectable: The errors that flip observables alone.
        hints: Every part of every error, if the model came split with `^`. Else empty.
    """

    mechanisms: Mechanisms
    undetectable: Mechanisms
    hints: Mechanisms
    num_detectors: int
    num_observables: int

    @staticmethod
    def from_dem(dem: stim.DetectorErrorModel, source: object = "the error model") -> ErrorTable:
        """Reads a model, unless it is too large. `source` names it in messages."""
        parsed = read_errors(dem, source)
        errors = parsed.errors.merged()
        flips_detector = errors.detectors[:, 0] >= 0
        flips_observable = errors.observables[:, 0] >= 0
        return ErrorTable(
            mechanisms=errors.take(np.flatnonzero(flips_detector)),
            undetectable=errors.take(np.flatnonzero(flips_observable & ~flips_detector)),
            hints=parsed.parts,
            num_detectors=dem.num_detectors,
            num_observables=dem.num_observables,
        )

    @cached_property
    def _grouping(self) -> sig.Grouping:
        return sig.group(self.mechanisms.detector_keys)

    @property
    def signature_of(self) -> Ints:
        """Each mechanism's index in `signatures`."""
        return self._grouping.number

    @cached_property
    def signatures(self) -> Rows:
        """The distinct sets of detectors that the mechanisms flip."""
        return self.mechanisms.detectors[self._grouping.first]

    @cached_property
    def p(self) -> Floats:
        """The probability of each signature."""
        return sig.merge_probabilities(self.signature_of, self.mechanisms.p)

    def p_of(self, rows: Rows) -> Floats:
        """The probability of any signatures: zero for those that the model lacks."""
        index = sig.find(sig.keys(self.signatures), sig.keys(rows))
        return np.append(self.p, 0.0)[index]  # The index -1 finds the appended zero.


def unrolled_lines(block: stim.Circuit | stim.DetectorErrorModel) -> int:
    loops = [item for item in block if isinstance(item, stim.CircuitRepeatBlock | stim.DemRepeatBlock)]
    return len(block) - len(loops) + sum(loop.repeat_count * unrolled_lines(loop.body_copy()) for loop in loops)


def check_repetition(source: object, block: stim.Circuit | stim.DetectorErrorModel) -> None:
    """Refuses a circuit or model whose loops unroll to too many lines."""
    check_count(source, "lines once its repeat blocks are unrolled", unrolled_lines(block), MAX_UNROLLED_LINES)
