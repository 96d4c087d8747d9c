"""The estimator protocol: `f(template, detectors)` returns an error model or an `Estimate`.

`template` is a stim error model with a line for each signature, all with one probability. `detectors` has a row of
bools for each shot. Two things are optional:

    options    A parameter named `pool`, `signatures`, `drift_block` or `remove_drift` gets that option of the fit.
    streams    If this attribute is true, `template` is the circuit where there is one, with placeholders for its
               rates, and `detectors` gives packed chunks each time that it is iterated. Memory then stays flat.
"""

from __future__ import annotations

import inspect
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple, Protocol

import numpy as np
import stim

from demfit.circuits.channels import PLACEHOLDER_ONE_QUBIT
from demfit.circuits.template import Template, blinded
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.dem.table import ErrorTable, model_text
from demfit.inference.estimate import CLOSED_FORMS, DEFAULT_METHOD, POOLS, Estimate, details_of, with_values
from demfit.inference.fitted_model import Measured
from demfit.inference.logical_effects import Effects
from demfit.moments.plan import Family, SignatureChoice
from demfit.shots.layout import PackedShots
from demfit.support.arrays import Bools, Floats, unpack
from demfit.support.errors import InputError, Note, Severity, check_choice, option, suggest
from demfit.support.machine import check_room
from demfit.support.plugins import call, load, name_of, names_code

CALIBRATION = "calibration"
METHODS = {
    "formula": "demfit.inference.fitting:formula",
    "regularized": "demfit.inference.fitting:regularized",
    "likelihood": "demfit.likelihood.estimator:likelihood",
    CALIBRATION: "demfit.lab.calibration.validation:calibration",
}
"""demfit's own estimators, each with the `module:name` that it is short for."""

OPTIONS = ("pool", "signatures", "drift_block", "remove_drift")
_SMALLEST_DRIFT_BLOCK = 100  # Shots. In fewer, the logarithm of a moment is too biased to correct.


class EstimatorFunction(Protocol):
    """Estimates the probabilities of a template's signatures from detection events."""

    def __call__(
        self, template: stim.DetectorErrorModel, detectors: Bools, /
    ) -> stim.DetectorErrorModel | Estimate: ...


def signatures_alone(template: Template) -> stim.DetectorErrorModel:
    """An error model with each signature once, and no trace of any rate.

    >>> print(signatures_alone(Template.load(stim.DetectorErrorModel("error(0.3) D0 ^ D1 L0"))))
    error(0.002000000000000000042) D0 D1 L0
    detector D0
    detector D1
    logical_observable L0
    """
    errors = template.table.mechanisms
    errors = errors.take(np.unique(template.table.signature_of, return_index=True)[1])
    p = np.full(len(errors), PLACEHOLDER_ONE_QUBIT)
    return stim.DetectorErrorModel(model_text(p, errors.targets(), template.coordinates, template.num_observables))


def _unpacked(shots: PackedShots, num_detectors: int, name: str) -> Bools:
    packed = np.concatenate(list(shots))
    check_room(len(packed) * num_detectors, f"The array of shots for {name}", "use fewer shots")
    return unpack(packed, num_detectors)


@dataclass(frozen=True)
class Estimator:
    """An estimator function, with its name for messages and records."""

    name: str
    function: Any

    @staticmethod
    def of(method: str | EstimatorFunction | Estimator, folder: Path | None = None) -> Estimator:
        """From a function, a name of ours, or a `module:name`, which is looked for in `folder` first."""
        if isinstance(method, Estimator):
            return method
        function: Any = method
        if isinstance(method, str):
            if not (method in METHODS or names_code(method)):
                raise InputError(f"Unknown method {method!r}. {suggest(method, METHODS)} Or give yours as module:name.")
            function = resolve_name(METHODS[method]) if method in METHODS else load("estimator", method, folder)
        if not callable(function) or isinstance(function, type):
            raise InputError(f"The estimator {name_of(method)} is no function. It must take (template, detectors).")
        return Estimator(name_of(method), function)

    @property
    def is_closed_form(self) -> bool:
        """Whether it is the formula or the regularized fit, whose results bring their own moments."""
        return self.name in CLOSED_FORMS

    @cached_property
    def options(self) -> tuple[str, ...]:
        """The options that it has parameters for. One that `functools.partial` has set stays as it is."""
        try:
            parameters = inspect.signature(self.function).parameters
        except ValueError:  # A compiled function may not tell.
            return ()
        fixed = self.function.keywords if isinstance(self.function, partial) else {}
        return tuple(name for name in OPTIONS if name in parameters and name not in fixed)

    def __call__(self, template: Template, shots: PackedShots, settings: FitSettings) -> object:
        options = {name: getattr(settings, name) for name in self.options}
        if self.is_closed_form:  # They lean on the template that their caller gives, and it is loaded already.
            return self.function(template, shots, **options)
        if getattr(self.function, "streams", False):
            given = signatures_alone(template) if template.circuit is None else blinded(template).circuit
            arguments: tuple[object, object] = (given, shots)
        else:
            arguments = (signatures_alone(template), _unpacked(shots, template.num_detectors, self.name))
        if self.name in METHODS:
            return self.function(*arguments, **options)
        return call("estimator", self.name, self.function, *arguments, **options)


@dataclass(frozen=True)
class FitSettings:
    """How to fit, as the arguments of `fit` say. Commands, validations and sweeps all pass it down in this form."""

    method: str | EstimatorFunction | Estimator = DEFAULT_METHOD
    pool: str = "cycles"
    signatures: SignatureChoice = "template"
    drift_block: int | None = None
    remove_drift: bool = False

    @cached_property
    def estimator(self) -> Estimator:
        return Estimator.of(self.method)

    @property
    def family(self) -> str:
        return self.signatures if isinstance(self.signatures, str) else Family.GIVEN

    @property
    def drift_option(self) -> str | None:
        """The name of the option against drift that is given, if one is."""
        if self.drift_block is not None:
            return "drift_block"
        return "remove_drift" if self.remove_drift else None

    def check(self, *, default_pool: str = "cycles") -> None:
        """Refuses settings that are unknown, that contradict each other, or that the estimator does not take."""
        estimator = self.estimator
        check_choice("pooling", self.pool, POOLS)
        if self.drift_block is not None and self.remove_drift:
            raise InputError(
                f"{option('remove_drift', True)} takes out drift by itself, so drop "
                f"{option('drift_block', self.drift_block)}."
            )
        if self.drift_block is not None and self.drift_block < _SMALLEST_DRIFT_BLOCK:
            raise InputError(f"A drift block needs at least {_SMALLEST_DRIFT_BLOCK} shots, but has {self.drift_block}.")
        given = {"pool": self.pool not in (default_pool, "none"), "signatures": self.family != Family.TEMPLATE}
        for name in OPTIONS:
            if given.get(name, name == self.drift_option) and name not in estimator.options:
                raise InputError(
                    f"The estimator {estimator.name} has no parameter {name!r}. Drop {option(name)}, or give it one."
                )

    def record(self) -> dict[str, Any]:
        """The settings as plain data."""
        return asdict(replace(self, method=self.estimator.name))


class Returned(NamedTuple):
    """What an estimator has returned, as arrays with an entry for each of its signatures.

    Attributes:
        estimate: If it returned one. Then its error bars and its pools count.
        table: If it returned an error model.
    """

    rows: Rows
    p: Floats
    estimate: Estimate | None = None
    table: ErrorTable | None = None

    @staticmethod
    def of(result: object, source: str, num_detectors: int) -> Returned:
        """Checks a result. `source` names it in messages."""
        if isinstance(result, stim.DetectorErrorModel):
            table = ErrorTable.from_dem(result, source)
            returned = Returned(table.signatures, table.p, table=table)
        elif isinstance(result, Estimate):
            returned = Returned(details_of(result).plan.signatures, np.asarray(result.p_raw, float), result)
            if {np.shape(values) for values in (result.p_raw, result.stderr, result.p_fit)} != {(len(returned.rows),)}:
                raise InputError(f"{source}: p_raw, stderr and p_fit must each have one value for each signature.")
            if not np.all((result.stderr >= 0) & np.isfinite(result.stderr) | np.isnan(result.p_raw)):
                raise InputError(f"{source}: each value needs a stderr that is finite and not negative.")
        else:
            raise InputError(f"{source} is a {type(result).__name__}. Return a stim.DetectorErrorModel or an Estimate.")
        if (largest := int(returned.rows.max(initial=0))) >= num_detectors:
            raise InputError(f"{source} has the detector D{largest}, but the circuit has only {num_detectors}.")
        return returned

    def signature_choice(self, template: Template) -> SignatureChoice:
        """The signatures that it is judged on: the template's, and any more that it has."""
        if self.estimate is not None and details_of(self.estimate).plan.family == Family.PAIRS:
            return Family.PAIRS
        every = sig.union(template.table.signatures, self.rows)
        return Family.TEMPLATE if len(every) == len(template.table.signatures) else sig.to_tuples(every)

    def _stated_observables(self, rows: Rows, num_observables: int) -> Measured | None:
        """The observables that its model gives these signatures, if it names any at all."""
        errors = None if self.table is None else self.table.mechanisms
        if errors is None or not 0 <= errors.observables.max(initial=-1) < num_observables:
            return None
        likeliest = errors.take(np.argsort(-errors.p, kind="stable"))
        likeliest = likeliest.take(sig.group(likeliest.detector_keys).first)
        position = sig.find(likeliest.detector_keys, sig.keys(rows))
        flips = sig.incidence(likeliest.observables, num_observables).toarray()[position] > 0
        known = np.repeat(position[:, None] >= 0, num_observables, axis=1)
        return Measured(np.arange(len(rows)), Effects(flips & known, known, np.zeros_like(known)))

    def beside(self, formula: Estimate, name: str) -> Estimate:
        """These values as an estimate, on the signatures of the formula's fit to the same shots.

        A signature that is missing has the probability 0. Without error bars of its own, it gets the formula's.
        """
        plan = details_of(formula).plan
        position = sig.find(sig.keys(self.rows), sig.keys(plan.signatures))
        is_given = position >= 0

        def placed(values: Any, missing: Any) -> Any:
            return np.where(is_given, np.append(values, 0)[position], missing)

        notes = []
        if missing := np.count_nonzero(~is_given):
            notes.append(Note(f"{name} left out {missing:,} of {len(plan):,} signatures, so their probability is 0."))
        p = placed(self.p, 0.0)
        given = self.estimate
        if given is None:
            if len(self.p) and np.all(self.p == PLACEHOLDER_ONE_QUBIT):
                notes.append(Note(f"{name} returned its template, whose rates are placeholders.", Severity.WARNING))
            measured = self._stated_observables(plan.signatures, plan.template.num_observables)
            return with_values(formula, name, p, p, None, notes, measured=measured)
        theirs = details_of(given)
        pools = sig.group(sig.scramble(placed(theirs.pools, len(self.p) + np.arange(len(plan))))).number
        estimate = with_values(
            formula,
            name,
            p,
            placed(given.p_fit, 0.0),
            placed(given.stderr, formula.stderr) if theirs.has_error_bars else None,
            [*notes, *(note if isinstance(note, Note) else Note(note) for note in given.notes)],
            pools=pools,
            significant=placed(theirs.significant, False).astype(np.bool_),
            shrinks=theirs.shrinks,
            drift=theirs.drift or details_of(formula).drift,
        )
        return replace(estimate, pool=given.pool)
