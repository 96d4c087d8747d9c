"""The one place that reads and writes the text of an error model.

Going through text is over ten times faster than visiting or building stim's instruction objects.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import stim

from demfit.dem import limits
from demfit.dem import signatures as sig
from demfit.dem.mechanisms import Mechanisms
from demfit.dem.signatures import Rows
from demfit.support.arrays import Floats, Ints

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
        limits.check_repetition(source, dem)
    limits.check_count(source, "detectors", dem.num_detectors, limits.MAX_DETECTORS)
    limits.check_count(source, "observables", dem.num_observables, limits.MAX_OBSERVABLES)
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
