"""Which of the estimated signatures make up the model for decoding, and with which observables."""

from dataclasses import dataclass

import numpy as np
import stim

from demfit.circuits.export import dem_text
from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.table import Mechanisms
from demfit.moments.plan import Plan
from demfit.support.arrays import Bools, Floats, Ints, sum_by


@dataclass(frozen=True)
class FittedModel:
    """Errors with their fitted probabilities, and for each the index of its signature in the plan."""

    errors: Mechanisms
    signature: Ints


def _template_errors(plan: Plan, p_fit: Floats) -> tuple[Mechanisms, Ints]:
    """Detection events can't tell apart errors that differ only in observables, so those share an estimate."""
    index = np.flatnonzero(plan.signature_of_known >= 0)
    known, signature = plan.known.take(index), plan.signature_of_known[index]
    p, shared = p_fit[signature], np.bincount(signature)[signature] > 1
    if shared.any():
        # Bisect for the common factor on the template's probabilities that merges to the estimate.
        group, weight = sig.group(sig.scramble(signature[shared]))[0], np.maximum(known.p[shared], 1e-100)
        weight /= sum_by(group, weight)[group]
        low, high = p[shared], p[shared] * np.bincount(group)[group]
        for _ in range(60):
            middle = (low + high) / 2
            over = sum_by(group, sig.attenuation(middle * weight))[group] > sig.attenuation(p[shared])
            low, high = np.where(over, low, middle), np.where(over, middle, high)
        p[shared] = low * weight
    return Mechanisms(known.detectors, known.observables, p), signature


def _new_errors(plan: Plan, p_fit: Floats, significant: Bools) -> tuple[Mechanisms, Ints]:
    """Nor do they show what a new signature does to the observables.

    So a significant one enters as a product of the template's edges, with their observables. That
    tells correlated matching of it, and adds no edge whose logical effect is a guess.
    """
    template, splitter = plan.template, plan.template.splitter
    empty = not len(template.table.mechanisms)
    signature = np.flatnonzero(~plan.in_template & (p_fit > 0) & (significant | empty))
    rows = plan.signatures[signature]
    parts = splitter.split(rows, None)
    enters = (parts[:, 0] >= 0) | empty
    if not template.num_observables:
        enters |= (sig.weights(rows) <= 2) | (not splitter.complete)
    flips = sig.stack(splitter.edges.observables, np.full((1, 1), -1))[parts]
    errors = Mechanisms(rows, sig.tidy(flips.reshape(len(rows), flips.shape[1] * flips.shape[2])), p_fit[signature])
    return errors.take(np.flatnonzero(enters)), signature[enters]


def fitted_model(plan: Plan, p_fit: Floats, significant: Bools) -> FittedModel:
    """(The errors of the model, the signature of each)."""
    errors, signature = _template_errors(plan, p_fit)
    if plan.in_template.all():
        return FittedModel(errors, signature)
    new_errors, new_signature = _new_errors(plan, p_fit, significant)
    return FittedModel(errors.join(new_errors), np.concatenate([signature, new_signature]))


def model_text(template: Template, errors: Mechanisms) -> str:
    text = dem_text(template, errors)
    if len(template.table.mechanisms):
        return text
    return dem_text(Template.load(stim.DetectorErrorModel(text)), errors)  # Split by the model's own edges.
