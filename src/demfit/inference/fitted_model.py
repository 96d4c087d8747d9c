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

UNKNOWN_P = 1e-3  # Stands in for an error that the template lists with p = 0: a typical size for today's devices.
_BISECTIONS = 60  # Enough for the 53 bits of a float.
_SMALLEST_SHARE = 1e-100  # Errors that are all listed with p = 0 share evenly.


@dataclass(frozen=True)
class Fitted:
    """A method's probabilities. The arrays have shape (signatures,).

    Attributes:
        p_fit: The estimate of each signature.
        p_model: The probabilities for decoding.
        significant: Whether a signature that the template lacks may enter the model for decoding.
        fitted_apart: Whether `p_model` comes from a second fit, without the new signatures. If not, it is `p_fit`.
    """

    p_fit: Floats
    p_model: Floats
    significant: Bools
    fitted_apart: bool = False


@dataclass(frozen=True)
class FittedModel:
    """Errors with their fitted probabilities, and for each the index of its signature in the plan."""

    errors: Mechanisms
    signature: Ints


def _divided(p_merged: Floats, p_template: Floats, group: Ints) -> Floats:
    """Probabilities in the template's proportions, such that each group of errors merges to its `p_merged`.

    All arrays have an entry for each error. The sum of a group's probabilities is found by bisection.
    """
    share = np.maximum(p_template, _SMALLEST_SHARE)
    share /= sum_by(group, share)[group]
    target = sig.attenuation(p_merged)
    low = p_merged
    high = p_merged * np.bincount(group)[group]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        too_high = sum_by(group, sig.attenuation(middle * share))[group] > target
        low = np.where(too_high, low, middle)
        high = np.where(too_high, middle, high)
    return np.asarray(low * share)


def _template_errors(plan: Plan, p_fit: Floats) -> FittedModel:
    """The template's errors. Detection events can't tell apart those that differ only in observables, so they share."""
    estimated = np.flatnonzero(plan.signature_of_known >= 0)
    known = plan.known.take(estimated)
    signature = plan.signature_of_known[estimated]
    p = p_fit[signature]
    shared = np.bincount(signature)[signature] > 1
    if shared.any():
        group, _ = sig.group(sig.scramble(signature[shared]))
        p[shared] = _divided(p[shared], known.p[shared], group)
    return FittedModel(Mechanisms(known.detectors, known.observables, p), signature)


def _new_errors(plan: Plan, p_fit: Floats, significant: Bools) -> FittedModel:
    """The errors of signatures that the template lacks. Detection events don't show what they do to the observables.

    So a significant one enters as a product of the template's edges, with their observables. That
    tells correlated matching of it, and adds no edge whose logical effect is a guess. If the template has no
    errors, all enter. If it has no observables, so does whatever leaves the model as fit for matching as it was.
    """
    template = plan.template
    splitter = template.splitter
    has_errors = len(template.table.mechanisms) > 0
    wanted = ~plan.in_template & (p_fit > 0)
    if has_errors:
        wanted &= significant
    signature = np.flatnonzero(wanted)
    rows = plan.signatures[signature]
    edges = splitter.split(rows, None)

    is_product = edges[:, 0] >= 0
    if has_errors and template.num_observables:
        enters = is_product
    elif has_errors and splitter.complete:
        enters = is_product | (sig.weights(rows) <= 2)
    else:
        enters = np.ones(len(rows), np.bool_)

    observables_by_edge = sig.stack(splitter.edges.observables, np.full((1, 1), -1))  # Edge -1 flips none.
    flips = observables_by_edge[edges]
    observables = sig.tidy(flips.reshape(len(rows), flips.shape[1] * flips.shape[2]))
    errors = Mechanisms(rows, observables, p_fit[signature])
    return FittedModel(errors.take(np.flatnonzero(enters)), signature[enters])


def fitted_model(plan: Plan, p_fit: Floats, significant: Bools) -> FittedModel:
    """The model for decoding. Both arrays have shape (signatures,)."""
    known = _template_errors(plan, p_fit)
    if plan.in_template.all():
        return known
    new = _new_errors(plan, p_fit, significant)
    return FittedModel(known.errors.join(new.errors), np.concatenate([known.signature, new.signature]))


def model_text(template: Template, errors: Mechanisms) -> str:
    """The errors in stim's format, split into the template's edges, or into their own if it has none."""
    text = dem_text(template, errors)
    if len(template.table.mechanisms):
        return text
    return dem_text(Template.load(stim.DetectorErrorModel(text)), errors)
