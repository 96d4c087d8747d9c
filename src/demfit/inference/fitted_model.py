"""Which of the estimated signatures make up the model for decoding, and with which observables."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import stim

from demfit.circuits.template import Template, dem_text
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.dem.table import Mechanisms
from demfit.inference.logical_effects import Effects, across_the_code, from_template
from demfit.moments.plan import Plan
from demfit.support.arrays import Bools, Floats, Ints, sum_by
from demfit.support.errors import Note, Severity, option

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
    """Errors with their fitted probabilities, for each the index of its signature in the plan, and any caveats."""

    errors: Mechanisms
    signature: Ints
    notes: tuple[Note, ...] = ()


class Measured(NamedTuple):
    """The `effects` that the logical outcomes gave for some signatures, whose indices ascend."""

    signatures: Ints
    effects: Effects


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


def new_signatures(plan: Plan, p_fit: Floats, significant: Bools) -> Bools:
    """The signatures that the template lacks and a model may get. If the template has no errors, they need no test."""
    wanted: Bools = ~plan.in_template & (p_fit > 0)
    return wanted & significant if len(plan.template.table.mechanisms) else wanted


def _measured_effects(plan: Plan, signature: Ints, measured: Measured | None) -> Effects:
    if measured is None:
        return Effects.unknown(len(signature), plan.template.num_observables)
    position = np.searchsorted(measured.signatures, signature)
    return Effects(*(part[position] for part in measured.effects))


def _as_rows(flips: Bools) -> Rows:
    """From a mask of shape (errors, observables)."""
    error, observable = np.nonzero(flips)
    return sig.from_members(error, observable, len(flips))


def _new_errors(plan: Plan, p_fit: Floats, signature: Ints, measured: Effects) -> FittedModel:
    """Those of the new signatures that matching can use. Detection events don't show what they do to the observables.

    So one enters as a product of the template's edges, with their observables. That tells correlated matching of
    it, and adds no edge whose logical effect is a guess. If the template has no errors, all enter. If it has no
    observables, so does whatever leaves the model as fit for matching as it was.

    What is `measured` overrules the edges, and so does the rule for a pair `across_the_code`. The error must then be an
    edge itself, or a product with those observables.
    """
    template = plan.template
    splitter = template.splitter
    has_errors = len(template.table.mechanisms) > 0
    rows = plan.signatures[signature]
    edges = splitter.split(rows, None)
    crossing = across_the_code(template, rows)
    assumed = int(np.any(crossing.known & ~measured.known, axis=1).sum())
    measured = measured.or_else(crossing)

    is_product = edges[:, 0] >= 0
    is_edge = sig.weights(rows) <= 2
    if has_errors and template.num_observables:
        enters = is_product
    elif has_errors and splitter.complete:
        enters = is_product | is_edge
    else:
        enters = np.ones(len(rows), np.bool_)

    observables_by_edge = sig.stack(splitter.edges.observables, np.full((1, 1), -1))  # Edge -1 flips none.
    flips = observables_by_edge[edges]
    observables = sig.tidy(flips.reshape(len(rows), flips.shape[1] * flips.shape[2]))
    if measured.known.any():
        of_edges = sig.incidence(observables, template.num_observables).toarray() > 0
        observables = _as_rows(np.where(measured.known, measured.flips, of_edges))
        if has_errors:
            suits_matching = is_edge | (splitter.split(rows, observables)[:, 0] >= 0)
            enters = (enters | measured.known.all(axis=1)) & suits_matching
    errors = Mechanisms(rows, observables, p_fit[signature])
    text = (
        f"New pairs that join opposite boundaries ({assumed:,}) are assumed to act like the two errors of the bulk "
        f"between their detectors. The logical outcomes ({option('observables', flag='--obs')}) can settle that."
    )
    return FittedModel(errors.take(np.flatnonzero(enters)), signature[enters], (Note(text),) if assumed else ())


def _new_hyperedges(plan: Plan, p_fit: Floats, signature: Ints, measured: Effects) -> FittedModel:
    """All new signatures whose observables are known: from the outcomes, or else from the template."""
    rows = plan.signatures[signature]
    is_measured: Bools = np.asarray(measured.known.all(axis=1))
    inferred = from_template(plan.template, rows[~is_measured])
    flips = measured.flips.copy()
    flips[~is_measured] |= inferred.flips & ~measured.known[~is_measured]
    enters = is_measured.copy()
    enters[~is_measured] = (measured.known[~is_measured] | inferred.known).all(axis=1)

    cure = f"More shots, with their logical outcomes ({option('observables', flag='--obs')}), can settle them."
    notes = []
    if (enters & ~is_measured).any():
        text = (
            f"For {np.sum(enters & ~is_measured):,} of {len(rows):,} new signatures, the observables are assumed to be "
            f"those of the fewest errors of the template that flip the same detectors. {cure}"
        )
        notes.append(Note(text))
    if not enters.all():
        text = (
            f"The model leaves out {np.sum(~enters):,} of {len(rows):,} new signatures, whose observables are unknown."
        )
        notes.append(Note(f"{text} {cure}", Severity.WARNING))
    errors = Mechanisms(rows, _as_rows(flips), p_fit[signature])
    return FittedModel(errors.take(np.flatnonzero(enters)), signature[enters], tuple(notes))


def _given_back(plan: Plan, p_fit: Floats, p_alone: Floats, entered: Ints) -> Floats:
    """The fit has taken each new signature off its subsets. One that the model leaves out must give that back:

        p(S) = p_fit(S) + share(S) * (p_alone(S) - p_fit(S)),

    where share(S) is the part of the attenuation of the new signatures around S that has not entered.
    """
    is_new = ~plan.in_template
    around = plan.containment(is_new)
    a = np.where(is_new, sig.attenuation(p_fit), 0.0)
    left_out = a.copy()
    left_out[entered] = 0
    share = (around @ left_out) / np.maximum(around @ a, _SMALLEST_SHARE)
    return np.asarray(p_fit + share * (p_alone - p_fit))


def fitted_model(
    plan: Plan,
    p_fit: Floats,
    significant: Bools,
    measured: Measured | None = None,
    *,
    keep_hyperedges: bool = False,
    p_alone: Floats | None = None,
) -> FittedModel:
    """The model for decoding. The arrays have shape (signatures,). `p_alone` is a fit without the new signatures."""
    if plan.in_template.all():
        return _template_errors(plan, p_fit)
    signature = np.flatnonzero(new_signatures(plan, p_fit, significant))
    choose = _new_hyperedges if keep_hyperedges else _new_errors
    new = choose(plan, p_fit, signature, _measured_effects(plan, signature, measured))
    known = _template_errors(plan, p_fit if p_alone is None else _given_back(plan, p_fit, p_alone, new.signature))
    return FittedModel(known.errors.join(new.errors), np.concatenate([known.signature, new.signature]), new.notes)


def model_text(template: Template, errors: Mechanisms) -> str:
    """The errors in stim's format, split into the template's edges, or into their own if it has none."""
    text = dem_text(template, errors)
    if len(template.table.mechanisms):
        return text
    return dem_text(Template.load(stim.DetectorErrorModel(text)), errors)
