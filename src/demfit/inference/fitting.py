"""The entry points of inference."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from demfit.inference import moments
from demfit.inference.counts import count, detector_chunks, no_shots
from demfit.inference.estimate import Estimate, check_settings, estimate
from demfit.inference.plan import Plan, SignatureChoice
from demfit.model import signatures as sig
from demfit.model.template import Template, TemplateLike
from demfit.shots.streams import Shots, rechunk
from demfit.support.arrays import Floats, Packed
from demfit.support.errors import InputError

_SMALLEST_DRIFT_BLOCK = 100


def _block_moments(plan: Plan, stream: Iterable[Packed], size: int) -> Iterator[moments.Moments]:
    """A short last block joins the one before it."""
    held: list[Packed] = []
    for packed in rechunk(stream, size):
        if held and len(packed) == size:
            yield moments.from_counts(*count(plan, held))
            held = []
        held.append(packed)
    if held:
        yield moments.from_counts(*count(plan, held))


def fit(
    circuit_or_dem: TemplateLike,
    shots: Shots,
    *,
    method: str = "formula",
    pool: str = "cycles",
    signatures: SignatureChoice = "template",
    bit_packed: bool = False,
    keep: Shots | None = None,
    drift_block: int | None = None,
) -> Estimate:
    """Estimates the probability of each error signature from detection events.

    Args:
        circuit_or_dem: The template: a stim circuit or error model, or the path of one.
        shots: An array of shape (shots, detectors), a path, a `ShotFile`, `Measurements`, or an
            iterable of these. It is read once, in chunks.
        method: "formula".
        pool: "cycles" averages signatures that differ by a shift in time; "none" does not.
        signatures: "template", "pairs", "correlated" (adds the C class), or a list of detector sets.
        bit_packed: Whether arrays are uint8 of shape (shots, ceil(detectors / 8)), as from stim.
        keep: A post-selection mask, with one bit per shot. Shots with a 1 are used.
        drift_block: Take moments within blocks of this many consecutive shots. That removes the
            false correlations of any drift that is slow on this scale.

    >>> import stim
    >>> model = stim.DetectorErrorModel("error(0.1) D0 D1 \\n error(0.2) D0")
    >>> events = model.compile_sampler(seed=1).sample(400_000)[0]
    >>> result = fit(model, events)
    >>> result.signatures, result.p.round(2).tolist()
    ([(0, 1), (0,)], [0.1, 0.2])
    """
    check_settings(method, pool)
    plan = Plan.of(Template.load(circuit_or_dem), signatures)
    stream = detector_chunks(plan.template, shots, bit_packed, keep)
    if drift_block is not None:
        if drift_block < _SMALLEST_DRIFT_BLOCK:
            raise InputError(f"A drift block needs at least {_SMALLEST_DRIFT_BLOCK} shots, but has {drift_block}.")
        found = moments.within_blocks(_block_moments(plan, stream, drift_block))
    else:
        odd, num_shots = count(plan, stream)
        found = moments.from_counts(odd, num_shots) if num_shots else None
    if found is None:
        raise no_shots()
    return estimate(plan, found, method=method, pool=pool)


def exact_moments(truth: TemplateLike | list[TemplateLike], subsets: Iterable[Sequence[int]]) -> Floats:
    """The mean of the product of 1 - 2 * detector over each subset, without sampling.

    A list of models is an even mixture, as when the rates change during an acquisition.
    """
    models = truth if isinstance(truth, list) else [truth]
    return moments.exact_means([Template.load(model).table for model in models], sig.from_tuples(subsets))


def fit_exact(
    circuit_or_dem: TemplateLike,
    truth: TemplateLike | list[TemplateLike],
    *,
    signatures: SignatureChoice = "template",
) -> Estimate:
    """What the formula gives for infinitely many shots of `truth`, which shows its bias alone."""
    plan = Plan.of(Template.load(circuit_or_dem), signatures)
    mean = exact_moments(truth, sig.to_tuples(plan.subsets.rows))
    return estimate(plan, moments.Moments(mean, np.zeros((len(mean), 1)), math.inf), method="formula", pool="none")
