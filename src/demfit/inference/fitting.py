"""The entry points of inference."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pkgutil import resolve_name

import numpy as np

from demfit.circuits.template import Template, TemplateLike
from demfit.dem import signatures as sig
from demfit.drift.record import moments_without_drift
from demfit.drift.removal import Replay
from demfit.inference import outcomes
from demfit.inference.estimate import DEFAULT_METHOD, Estimate, estimate, with_drift
from demfit.inference.estimators import EstimatorFunction, FitSettings, Returned
from demfit.inference.joint_fit import MOST_BITS
from demfit.moments import moments
from demfit.moments.counting import count, no_shots
from demfit.moments.plan import Family, Plan, SignatureChoice, Work, check_size
from demfit.shots.experiment import Experiment, HasExperiment, Shots, has_flips, template_of
from demfit.shots.folders import one_experiment
from demfit.shots.layout import PackedShots, spooled
from demfit.shots.order import mixed_if_unordered, needing_order
from demfit.shots.streams import can_be_read_again, detector_chunks, rechunk
from demfit.support.arrays import Floats, Packed
from demfit.support.errors import InputError, Note, NoteWarning, option

_TRIAL = "demfit.decoding.trials:tried"  # By name, since the decoders are built on this package.
_MOST_TRIED_DETECTORS = 1000  # Beyond that, setting up the decoders takes longer than the fit.


def _block_moments(plan: Plan, stream: Iterable[Packed], size: int) -> Iterator[moments.Moments]:
    """The moments of each block of `size` shots. A short last block joins the one before it."""
    held: list[Packed] = []
    for packed in rechunk(stream, size):
        if held and len(packed) == size:
            yield moments.from_tally(count(plan.subsets.rows, held))
            held = []
        held.append(packed)
    if held:
        yield moments.from_tally(count(plan.subsets.rows, held))


def _moments(plan: Plan, stream: Iterable[Packed], drift_block: int | None) -> moments.Moments:
    if drift_block is not None:
        found = moments.within_blocks(_block_moments(plan, stream, drift_block))
    else:
        tally = count(plan.subsets.rows, stream)
        found = moments.from_tally(tally) if tally.shots else None
    if found is None:
        raise no_shots()
    return found


def _num_detectors(shots: Shots, bit_packed: bool) -> int:
    """The number of detectors, where no template gives it."""
    if not isinstance(shots, np.ndarray) or shots.ndim != 2 or bit_packed:
        raise InputError(
            "Without a template, the shots must be an array of shape (shots, detectors). Or declare the last "
            'detector in a bare template, such as stim.DetectorErrorModel("detector D123").'
        )
    return int(shots.shape[1])


def _discovered(template: Template, read_events: Replay, work: Work) -> tuple[Plan, Note]:
    from demfit.inference.discovery import discover

    if next(read_events(), None) is None:
        raise no_shots()
    rows, note = discover(template, read_events)
    if not len(rows):
        raise InputError("The search found no significant signature. Take more shots, or give a template.")
    return Plan.of_rows(template, rows, Family.DISCOVER, work), note


def _closed_form(template: Template, shots: PackedShots, settings: FitSettings) -> Estimate:
    """Counts the shots, and turns their moments into probabilities."""
    method = str(settings.method)
    work = Work(regularized=method == "regularized", drift_option=settings.drift_option)
    notes = []
    with ExitStack() as stack:
        read: Replay = shots.__iter__
        if settings.family == Family.DISCOVER:
            check_size(template, template.table.signatures, work)  # The search can only add to these.
            read = stack.enter_context(spooled(shots))
            plan, note = _discovered(template, read, work)
            notes.append(note)
        else:
            plan = Plan.of(template, settings.signatures, work)
        if not settings.remove_drift:
            return estimate(
                plan, _moments(plan, read(), settings.drift_block), method=method, pool=settings.pool, notes=notes
            )
        found, record = moments_without_drift(plan, read)
        return with_drift(estimate(plan, found, method=method, pool=settings.pool, notes=notes), record)


@dataclass(frozen=True)
class _ClosedForm:
    """The formula or the regularized fit as an estimator function, which takes every option."""

    method: str
    streams = True

    def __call__(
        self,
        template: TemplateLike,
        detectors: Shots,
        *,
        pool: str = "none",
        signatures: SignatureChoice = "template",
        drift_block: int | None = None,
        remove_drift: bool = False,
    ) -> Estimate:
        loaded = Template.load(template)
        given = detectors
        shots = (
            given
            if isinstance(given, PackedShots)
            else PackedShots(lambda: detector_chunks(loaded, given, False, None))
        )
        return _closed_form(loaded, shots, FitSettings(self.method, pool, signatures, drift_block, remove_drift))


formula = _ClosedForm("formula")
regularized = _ClosedForm("regularized")


def fit_packed(template: Template, shots: PackedShots, settings: FitSettings) -> Estimate:
    """Runs any estimator. Beside one that is no closed form, the formula runs too, as the yardstick for its errors."""
    estimator = settings.estimator
    if not estimator.is_closed_form and next(iter(shots), None) is None:
        raise no_shots()
    result = estimator(template, shots, settings)
    if estimator.is_closed_form and isinstance(result, Estimate):
        return result
    returned = Returned.of(result, f"The result of the estimator {estimator.name}", template.num_detectors)
    as_formula = replace(settings, method="formula", pool="none", signatures=returned.signature_choice(template))
    with warnings.catch_warnings(action="ignore", category=NoteWarning):
        yardstick = _closed_form(template, shots, as_formula)
    return returned.beside(yardstick, estimator.name)


def _can_be_tried(template: Template, settings: FitSettings) -> bool:
    """Only the regularized fit is made for decoding. It is tried by matching, so that must suit the code."""
    if settings.method != DEFAULT_METHOD or not len(template.table.mechanisms):
        return False
    if template.num_detectors + template.num_observables <= MOST_BITS:
        return template.splitter.complete
    return template.num_detectors <= _MOST_TRIED_DETECTORS and template.splitter.by_type


def _uses_outcomes(template: Template, settings: FitSettings) -> bool:
    may_be_new = settings.family != Family.TEMPLATE or not settings.estimator.is_closed_form
    return may_be_new or _can_be_tried(template, settings)


def _fit_shots(
    template: Template,
    shots: Shots,
    settings: FitSettings,
    keep: Shots | None,
    observables: Shots | None,
    *,
    bit_packed: bool,
) -> Estimate:
    notes = []
    if observables is not None:
        outcomes.check_has_observables(template)
        if not _uses_outcomes(template, settings):
            notes.append(Note(f"The logical outcomes are of use only for new signatures: see {option('signatures')}."))
            observables = None

    def read() -> Iterator[Packed]:
        if observables is None:
            return mixed_if_unordered(detector_chunks(template, shots, bit_packed, keep))
        joint = outcomes.joint_chunks(template, shots, observables, bit_packed, keep)
        return mixed_if_unordered(joint)

    is_read_twice = settings.remove_drift or not settings.estimator.is_closed_form
    needs_copy = observables is not None or (is_read_twice and not all(map(can_be_read_again, (shots, keep))))
    with needing_order(settings.drift_option), spooled(read()) if needs_copy else nullcontext(read) as read_again:
        events = PackedShots(lambda: (packed[:, : outcomes.detector_bytes(template)] for packed in read_again()))
        result = fit_packed(template, events, settings)
        result = replace(result, notes=(*notes, *result.notes))
        if observables is None:
            return result
        result = outcomes.with_outcomes(result, read_again)
        if _can_be_tried(template, settings):
            template_alone = partial(fit_packed, template, events, replace(settings, signatures="template"))
            result = resolve_name(_TRIAL)(result, read_again, template_alone)
        return result


def fit_experiment(
    experiment: Experiment, settings: FitSettings, observables: Shots | None = None, *, bit_packed: bool = False
) -> Estimate:
    """It takes the experiment's own outcomes, unless others are given. If its own can't be read, it says so."""
    template = template_of(experiment)
    with_these = partial(_fit_shots, template, experiment.shots, settings, experiment.keep, bit_packed=bit_packed)
    is_of_use = template.num_observables and (settings.family != Family.TEMPLATE or _can_be_tried(template, settings))
    can_be_read = has_flips(experiment) and can_be_read_again(experiment)
    if observables is not None or not (is_of_use and can_be_read):
        return with_these(observables)
    try:
        return with_these(replace(experiment, circuit=template, keep=None))
    except InputError as error:
        result = with_these(None)  # If the outcomes were not to blame, this fails too.
        return replace(result, notes=(*result.notes, Note(f"The logical outcomes are not used. {error}")))


def fit(
    circuit_or_dem: TemplateLike | Experiment | HasExperiment | None,
    shots: Shots | None = None,
    *,
    method: str | EstimatorFunction = DEFAULT_METHOD,
    pool: str = "cycles",
    signatures: SignatureChoice = "template",
    bit_packed: bool = False,
    keep: Shots | None = None,
    drift_block: int | None = None,
    observables: Shots | None = None,
    remove_drift: bool = False,
) -> Estimate:
    """Estimates the probability of each error signature from detection events.

    Args:
        circuit_or_dem: The template: a stim circuit or error model, or the path of one. It may be
            None for "discover" and "pairs". Or an `Experiment`, its folder or a `Sample`, which bring
            the shots too. The template of a `Sample` is its circuit without noise.
        shots: An array of shape (shots, detectors), a path, a `ShotFile`, `Measurements`, or an
            iterable of these. It is read in chunks, and an iterator only once.
        method: "regularized" leans on the template as far as the data warrant. "formula" is the
            paper's, clipped. Either way `p_raw` is the formula's value. "likelihood" has the smallest errors
            without a prior, if the shots fit the template's signatures. Or an estimator of your own:
            `f(template, detectors)`, or its "module:name", as docs/own-code.md describes.
        pool: "cycles" averages signatures that differ by a shift in time; "none" does not. Nor does an estimator
            without a parameter `pool`.
        signatures: "template", "pairs", "correlated" (adds the C class), "discover" (adds
            what the data show), or a list of detector sets.
        bit_packed: Whether arrays are uint8 of shape (shots, ceil(detectors / 8)), as from stim.
        keep: A post-selection mask, with one bit per shot. Shots with a 1 are used.
        drift_block: Take moments within blocks of this many consecutive shots. That removes the
            false correlations of any drift that is slow on this scale.
        observables: The logical outcomes of the same shots: which observables were flipped, of shape
            (shots, observables), in any form that `shots` takes. They tell which observables a new signature
            flips. They also try the regularized fit: a rival that clearly decodes better becomes the model for
            decoding, and a note says so. By default they are those of the `Experiment`.
        remove_drift: Find drift from the correlation of neighbouring shots, and estimate the mean
            rates without its bias. The shots must be in time order. `Estimate.drift` says what was found.

    Returns:
        The probability of each signature with its standard error, and the model for decoding.

    >>> import stim
    >>> truth = stim.DetectorErrorModel("error(0.1) D0 D1 \\n error(0.2) D0")
    >>> events = truth.compile_sampler(seed=1).sample(400_000)[0]
    >>> result = fit(stim.DetectorErrorModel("error(0.01) D0 D1 \\n error(0.01) D0"), events)
    >>> result.signatures, result.p.round(2).tolist()
    ([(0, 1), (0,)], [0.1, 0.2])
    """
    settings = FitSettings(method, pool, signatures, drift_block, remove_drift)
    settings.check()
    if shots is None:
        if keep is not None or not isinstance(circuit_or_dem, Experiment | HasExperiment | str | os.PathLike):
            raise InputError("Pass the template and the shots, or an Experiment, a Sample or a folder alone.")
        return fit_experiment(one_experiment(circuit_or_dem), settings, observables, bit_packed=bit_packed)
    if isinstance(circuit_or_dem, Experiment | HasExperiment):
        raise InputError("An Experiment or a Sample brings its own shots. Pass it alone.")
    if circuit_or_dem is None:
        template = Template.blank(_num_detectors(shots, bit_packed))
    else:
        template = Template.load(circuit_or_dem)
    return _fit_shots(template, shots, settings, keep, observables, bit_packed=bit_packed)


def exact_moments(truth: TemplateLike | list[TemplateLike], subsets: Iterable[Sequence[int]]) -> Floats:
    """The mean of the product of 1 - 2 * detector over each subset, without sampling.

    Args:
        truth: A stim circuit or error model, or the path of one. A list is an even mixture, as when the
            rates change during an acquisition.
        subsets: Sets of detector indices.

    Returns:
        Shape (subsets,), between -1 and 1.

    >>> import stim
    >>> exact_moments(stim.DetectorErrorModel("error(0.1) D0 D1"), [[0], [0, 1]]).round(6).tolist()
    [0.8, 1.0]
    """
    from demfit.moments.moments import exact_means

    models = truth if isinstance(truth, list) else [truth]
    rows = sig.from_tuples(subsets)
    return np.asarray(np.mean([exact_means(Template.load(model), rows) for model in models], axis=0))


def fit_exact(
    circuit_or_dem: TemplateLike,
    truth: TemplateLike | list[TemplateLike],
    *,
    signatures: SignatureChoice = "template",
) -> Estimate:
    """What the formula gives for infinitely many shots of `truth`, which shows its bias alone.

    Args:
        circuit_or_dem: The template, as for `fit`.
        truth: The circuit or model that makes the shots, or a list for an even mixture.
        signatures: As for `fit`, except "discover".

    Returns:
        The formula's estimate, without pooling. Its standard errors are zero where all moments are usable.
    """
    plan = Plan.of(Template.load(circuit_or_dem), signatures)
    mean = exact_moments(truth, sig.to_tuples(plan.subsets.rows))
    return estimate(plan, moments.Moments.exact(mean), method="formula", pool="none")
