"""Writing errors back as a stim detector error model."""

import numpy as np

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.table import Mechanisms


def declarations(template: Template) -> list[str]:
    """Lines that declare every detector, with its coordinates, and every observable."""
    lines = []
    for detector, point in template.coordinates.items():
        place = f"({', '.join(f'{value:.15g}' for value in point)})" if point else ""
        lines.append(f"detector{place} D{detector}")
    return lines + [f"logical_observable L{index}" for index in range(template.num_observables)]


def dem_text(template: Template, errors: Mechanisms) -> str:
    """The errors, split into the template's edges if the whole template can be.

    PyMatching gives an edge the observables of the first line that uses it, so single edges come
    first, and the likeliest of those first.
    """
    edges = template.splitter.edges.targets()
    parts = template.splitter.split(errors.detectors, errors.observables)
    parts = parts if template.splitter.complete else np.full_like(parts, -1)
    targets = [" ^ ".join([edges[part] for part in row if part >= 0]) for row in parts.tolist()]
    whole = np.flatnonzero(parts[:, 0] < 0)
    for index, text in zip(whole, errors.take(whole).targets()):
        targets[index] = text
    signature = sig.group(errors.detector_keys)[0]
    order = np.lexsort((-errors.p, signature, sig.weights(parts) > 1))
    p = errors.p.tolist()
    lines = [f"error({p[index]!r}) {targets[index]}" for index in order.tolist()]
    hidden = template.table.undetectable
    lines += [f"error({value!r}) {text}" for value, text in zip(hidden.p.tolist(), hidden.targets())]
    return "\n".join([*lines, *declarations(template)]) + "\n"
