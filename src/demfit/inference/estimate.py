"""The result of a fit."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import stim
from numpy.typing import NDArray

from demfit.dem import signatures as sig
from demfit.inference.details import FitDetails
from demfit.inference.formula import pooled_probabilities, solve
from demfit.inference.pooling import Pooling, pool_cycles
from demfit.moments.moments import Moments
from demfit.moments.plan import Plan
from demfit.support.arrays import Floats
from demfit.support.errors import InputError, check_choice
from demfit.support.notes import Note, NoteWarning, Severity

METHODS = ("formula", "regularized")
DEFAULT_METHOD = "regularized"
POOLS = ("cycles", "none")
_LARGEST_P = 0.499
_SMALLEST_P = 1e-15
_UNKNOWN_P = 1e-3
_SIGNIFICANT = 5.0


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The probability of each signature. Every array has one entry per signature.

    Attributes:
        p_raw: The formula's value, never clipped. NaN where it is undefined.
        stderr: The standard error of `p_raw`.
        p_fit: The method's estimate, between 0 and 1/2.
        num_shots: Infinite for `fit_exact`.
        notes: Caveats, as sentences.
    """

    p_raw: Floats
    stderr: Floats
    p_fit: Floats
    num_shots: float
    method: str
    pool: str
    notes: tuple[Note, ...]
    _details: FitDetails = field(kw_only=True)

    def __repr__(self) -> str:
        return f"<Estimate of {len(self.p_raw)} signatures from {self.num_shots} shots, by {self.method}>"

    @cached_property
    def signatures(self) -> list[tuple[int, ...]]:
        """The detectors of each signature, ascending."""
        return sig.to_tuples(self._details.plan.signatures)

    def index(self, detectors: Iterable[int]) -> int:
        """The position of a signature in the arrays."""
        wanted = tuple(sorted(detectors))
        if wanted not in self._positions:
            raise InputError(f"The signature {wanted} was not estimated.")
        return self._positions[wanted]

    @cached_property
    def _positions(self) -> dict[Sequence[int], int]:
        return {signature: position for position, signature in enumerate(self.signatures)}

    @property
    def p_template(self) -> Floats:
        """The template's probability, which is zero for a signature that it lacks."""
        return self._details.plan.p_template

    @cached_property
    def p(self) -> Floats:
        """The probability in `to_dem()`. It is `p_fit`, except where new signatures are left out."""
        model = self._details.model
        return sig.merge_probabilities(model.signature, model.errors.p, len(self.p_raw))

    @cached_property
    def status(self) -> NDArray[np.str_]:
        """`ok`, or else `undefined`, `negative`, `zero`, `above_half` or `approximate`, said of `p_raw`.

        A signature that the template lacks is `new` in place of `ok`: its logical effect is unknown.
        """
        p = self.p_raw
        causes = [np.isnan(p), p < 0, p == 0, p > _LARGEST_P, self._details.solution.approximate[: len(p)]]
        words = ["undefined", "negative", "zero", "above_half", "approximate"]
        return np.select(causes, words, np.where(self._details.plan.in_template, "ok", "new"))

    def to_dem(self) -> stim.DetectorErrorModel:
        """The fitted model, with the template's coordinates and observables, split for matching."""
        return stim.DetectorErrorModel(self._details.dem_text)

    def to_table(self) -> dict[str, Any]:
        """The columns of `signatures.csv`, ready for `pandas.DataFrame`.

        Errors that flip no detector come last, with the status `not_estimated`.
        """
        hidden = self._details.plan.template.table.undetectable.p
        blank = np.full(len(hidden), np.nan)
        return {
            "detectors": sig.to_text(self._details.plan.signatures) + [""] * len(hidden),
            "p_raw": np.append(self.p_raw, blank),
            "stderr": np.append(self.stderr, blank),
            "p": np.append(self.p, hidden),
            "status": self.status.tolist() + ["not_estimated"] * len(hidden),
            "p_fit": np.append(self.p_fit, blank),
            "p_template": np.append(self.p_template, hidden),
            "pool": self._details.pools.tolist() + [""] * len(hidden),
        }


def details_of(estimate: Estimate) -> FitDetails:
    """The insides of a fit, for the rest of the library."""
    return estimate._details


def check_settings(method: str, pool: str) -> None:
    check_choice("method", method, METHODS)
    check_choice("pooling", pool, POOLS)


def clipped(plan: Plan, p_raw: Floats, stderr: Floats) -> Floats:
    """The formula's values as probabilities that a decoder takes.

    PyMatching drops an edge with p = 0, so a template signature stays positive: a value that is not
    becomes half its standard error, or the template's value if that is lower.
    """
    expected = np.where(plan.p_template > 0, plan.p_template, _UNKNOWN_P)
    floor = np.where(plan.in_template, np.maximum(np.fmin(stderr / 2, expected), _SMALLEST_P), 0.0)
    return np.minimum(np.where(p_raw > 0, p_raw, floor), _LARGEST_P)


def estimate(plan: Plan, moments: Moments, *, method: str, pool: str, notes: Sequence[str] = ()) -> Estimate:
    check_settings(method, pool)
    template, notes = plan.template, list(notes)
    if plan.p_template.max() > 0.5:
        notes.append(
            "The template has errors above p = 1/2. Shots can't tell those from their complements on other "
            "signatures, and the fit takes the reading below 1/2. Don't decode with it."
        )
    if template.guessed:
        notes.append("The circuit has no noise, so the signatures come from noise put after every operation.")
    g_noise = np.empty((len(plan), moments.noise.shape[1])) if method == "regularized" else None
    solution = solve(plan, moments, g_noise)
    pooling = pool_cycles(plan, solution) if pool == "cycles" else Pooling.none(len(plan))
    pools = pooling.pools
    notes += pooling.notes
    if pooling.shapes is None:
        pool = "none"
    p_raw, stderr = pooled_probabilities(solution, pools)
    if undefined := int(np.isnan(p_raw).sum()):
        notes.append(
            Note(
                f"{undefined} of {len(plan)} estimates are undefined, because a moment is zero or negative at "
                f"{moments.shots:,.0f} shots. Take more shots, unless a detector fires half the time.",
                Severity.WARNING,
            )
        )
        warnings.warn(notes[-1], NoteWarning, stacklevel=3)
    if g_noise is None or not plan.in_template.any():
        p_fit = p_model = clipped(plan, p_raw, stderr)
        significant = (p_raw > _SIGNIFICANT * stderr) | (plan.family == "discover")
    else:
        from demfit.inference.regularized import regularize

        p_fit, p_model, significant = regularize(plan, solution, g_noise, pooling, stderr)
        if p_model is not p_fit and plan.family != "pairs":
            notes.append("The data show leakage or drift, so the model for decoding (p) leaves the new signatures out.")
        p_fit, p_model = (
            np.clip(p + solution.inverted[: len(plan)], _SMALLEST_P * plan.in_template, _LARGEST_P)
            for p in (p_fit, p_model)
        )
    return Estimate(
        p_raw,
        stderr,
        p_fit,
        moments.shots,
        method,
        pool,
        tuple(note if isinstance(note, Note) else Note(note) for note in notes),
        _details=FitDetails(plan, solution, pools, p_model, significant),
    )
