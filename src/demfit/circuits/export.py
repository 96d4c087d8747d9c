"""Writing errors back as a stim detector error model."""

import numpy as np

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem import text
from demfit.dem.signatures import Rows
from demfit.dem.table import Mechanisms


def dem_text(template: Template, errors: Mechanisms) -> str:
    """A model of these errors, with the template's undetectable errors and its declarations.

    The errors are split into the template's edges, if the whole template can be.
    """
    splitter = template.splitter
    parts: Rows = np.full((len(errors), 1), -1)
    if splitter.complete:
        parts = splitter.split(errors.detectors, errors.observables)
    targets = text.product_targets(splitter.edges, parts)
    unsplit = np.flatnonzero(parts[:, 0] < 0)
    for index, words in zip(unsplit, errors.take(unsplit).targets()):
        targets[index] = words

    # PyMatching gives an edge the observables of the first line that uses it. So single edges come
    # before products, and within a signature the likeliest error comes first.
    is_product = sig.weights(parts) > 1
    signature = sig.group(errors.detector_keys).number
    order = np.lexsort((-errors.p, signature, is_product))

    undetectable = template.table.undetectable
    p = np.concatenate([errors.p[order], undetectable.p])
    targets = [targets[index] for index in order.tolist()] + undetectable.targets()
    return text.model_text(p, targets, template.coordinates, template.num_observables)
