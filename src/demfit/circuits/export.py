"""Writing errors back as a stim detector error model."""

from typing import NamedTuple

import numpy as np

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem import text
from demfit.dem.given_split import GivenSplit
from demfit.dem.signatures import Rows
from demfit.dem.table import Mechanisms
from demfit.support.arrays import Floats, Ints, Keys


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
    targets = text.product_targets(splitter.edges, parts)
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
        text.product_targets(given.edges, parts) + rest.targets,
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
    return text.model_text(p, targets, template.coordinates, template.num_observables)
