"""A detector error model as arrays."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import stim

from demfit.dem import limits
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.support.arrays import Floats, Ints, Keys

_LINE, _SEPARATOR, _OBSERVABLE = -1, -2, -3
_DECLARATION = re.compile(r"\n(?:detector|logical_observable)[^\n]*")


@dataclass(frozen=True)
class Mechanisms:
    """Independent errors: what each one flips, and how likely it is."""

    detectors: Rows
    observables: Rows
    p: Floats

    def __len__(self) -> int:
        return len(self.p)

    def take(self, index: Ints) -> Mechanisms:
        return Mechanisms(self.detectors[index], self.observables[index], self.p[index])

    def join(self, other: Mechanisms) -> Mechanisms:
        return Mechanisms(
            sig.stack(self.detectors, other.detectors),
            sig.stack(self.observables, other.observables),
            np.concatenate([self.p, other.p]),
        )

    @cached_property
    def detector_keys(self) -> Keys:
        return sig.keys(self.detectors)

    @property
    def effect_keys(self) -> Keys:
        return sig.combine(self.detector_keys, sig.keys(self.observables))

    def merged(self) -> Mechanisms:
        """One mechanism for each distinct effect."""
        ids, first = sig.group(self.effect_keys)
        return Mechanisms(self.detectors[first], self.observables[first], sig.merge_probabilities(ids, self.p))

    def targets(self) -> list[str]:
        """Each mechanism in stim's words, such as `D0 D3 L0`."""
        words = zip(sig.to_text(self.detectors, "D"), sig.to_text(self.observables, "L"))
        return [f"{detectors} {observables}".strip() for detectors, observables in words]


def parse_errors(text: str) -> tuple[Mechanisms, Mechanisms]:
    """Reads stim's own text of a flat, untagged model: (the errors, the parts that `^` marks).

    Going through text is over ten times faster than visiting stim's instruction objects.
    """
    numbers = _DECLARATION.sub("", "\n" + text).replace("error(", f"{_LINE} ").replace("^", str(_SEPARATOR))
    numbers = numbers.replace("L", f"{_OBSERVABLE} ").translate({ord("D"): None, ord(")"): None})
    tokens = np.fromstring(numbers, sep=" ") if numbers.strip() else np.zeros(0)
    before = np.concatenate([[0], tokens[:-1]])[: len(tokens)]
    is_observable = before == _OBSERVABLE
    is_detector = (tokens >= 0) & (before != _LINE) & ~is_observable

    def collect(owner: Ints, p: Floats) -> Mechanisms:
        detectors, observables = (
            sig.from_members(owner[mask], tokens[mask].astype(np.int64), len(p))
            for mask in (is_detector, is_observable)
        )
        return Mechanisms(detectors, observables, p)

    line = np.cumsum(tokens == _LINE) - 1
    errors = collect(line, tokens[before == _LINE])
    if "^" not in text:
        return errors, errors.take(np.zeros(0, np.int64))
    opens_part = (tokens == _LINE) | (tokens == _SEPARATOR)
    return errors, collect(np.cumsum(opens_part) - 1, errors.p[line[opens_part]])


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
        text = str(dem)
        if "repeat" in text:
            limits.check_repetition(source, dem)
        limits.check_count(source, "detectors", dem.num_detectors, limits.MAX_DETECTORS)
        limits.check_count(source, "observables", dem.num_observables, limits.MAX_OBSERVABLES)
        if "[" in text or "repeat" in text or "shift" in text:
            text = str(dem.without_tags().flattened())
        errors, hints = parse_errors(text)
        errors = errors.merged()
        seen = errors.detectors[:, 0] >= 0
        return ErrorTable(
            mechanisms=errors.take(np.flatnonzero(seen)),
            undetectable=errors.take(np.flatnonzero(~seen & (errors.observables[:, 0] >= 0))),
            hints=hints,
            num_detectors=dem.num_detectors,
            num_observables=dem.num_observables,
        )

    @cached_property
    def _grouping(self) -> tuple[Ints, Ints]:
        return sig.group(self.mechanisms.detector_keys)

    @property
    def signature_of(self) -> Ints:
        """Each mechanism's index in `signatures`."""
        return self._grouping[0]

    @cached_property
    def signatures(self) -> Rows:
        return self.mechanisms.detectors[self._grouping[1]]

    @cached_property
    def p(self) -> Floats:
        """The probability of each signature."""
        return sig.merge_probabilities(self.signature_of, self.mechanisms.p)

    def p_of(self, rows: Rows) -> Floats:
        """The probability of any signatures: zero for those that the model lacks."""
        return np.append(self.p, 0.0)[sig.find(sig.keys(self.signatures), sig.keys(rows))]
