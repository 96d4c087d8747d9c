"""The result of a fit."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import stim
from numpy.typing import NDArray

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.drift.record import DriftRecord
from demfit.inference.fitted_model import UNKNOWN_P, Fitted, FittedModel, Measured, fitted_model, model_text
from demfit.inference.formula import Solution, pooled_probabilities, solve
from demfit.inference.pooling import Pooling, pool_cycles
from demfit.moments.moments import Moments
from demfit.moments.plan import Family, Plan
from demfit.report.shown import Shown
from demfit.report.style import BLUE, GREY, finish, power_of_ten
from demfit.support.arrays import Bools, Floats, Ints
from demfit.support.errors import InputError, Note, NoteWarning, Severity, check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# --- The insides of a fit, which the diagnosis and the commands need and a user does not.


@dataclass(frozen=True, eq=False)
class FitTrial:
    """How a fit did on logical outcomes. A `winner` has beaten it, and is the model for decoding."""

    note: Note
    winner: Template | None = None


@dataclass(frozen=True, eq=False)
class FitDetails:
    """What lies behind an `Estimate`. `estimate.details_of` gives it.

    Attributes:
        plan: The template, the signatures and their subsets.
        solution: The formula's result for each subset, before pooling.
        pools: Shape (signatures,). Signatures with equal numbers were averaged.
        p_model: Shape (signatures,), the probabilities from which the model for decoding is made.
        significant: Shape (signatures,), whether a signature that the template lacks may enter that model.
        measured: What the logical outcomes, if there were any, say of those signatures.
        keeps_hyperedges: Whether the model gets them even if matching can't use them.
        p_alone: If it does, the probabilities of the model that does not.
        drift: The drift that was found and taken out, if `remove_drift` was asked for.
        shrinks: Whether the method's own values are `p_fit`, as in the regularized fit, and not `p_raw`.
        formula: For another estimator, the formula's fit to the same shots. `solution` is of that fit.
        has_error_bars: Whether the method gave its own. If not, they are the formula's.
        trial: How it did on logical outcomes, if it was tried on any.
    """

    plan: Plan
    solution: Solution
    pools: Ints
    p_model: Floats
    significant: Bools
    measured: Measured | None = None
    keeps_hyperedges: bool = False
    p_alone: Floats | None = None
    drift: DriftRecord | None = None
    shrinks: bool = False
    formula: Estimate | None = None
    has_error_bars: bool = True
    trial: FitTrial | None = None

    @property
    def winner(self) -> Template | None:
        return self.trial.winner if self.trial else None

    @cached_property
    def pool_heads(self) -> Ints:
        """Shape (pools,), the first signature of each."""
        return np.unique(self.pools, return_index=True)[1]

    @cached_property
    def model(self) -> FittedModel:
        """The errors of the model for decoding."""
        return fitted_model(
            self.plan,
            self.p_model,
            self.significant,
            self.measured,
            keep_hyperedges=self.keeps_hyperedges,
            p_alone=self.p_alone,
        )

    @property
    def assumptions(self) -> tuple[Note, ...]:
        """What the model in `dem_text` assumes of its new signatures."""
        return () if self.winner else self.model.notes

    @cached_property
    def dem_text(self) -> str:
        """That model in stim's format, or the one that has beaten it."""
        if self.winner:
            return f"{self.winner.dem}\n"
        return model_text(self.plan.template, self.model.errors)


# --- Each method's values as probabilities that a decoder takes.


LARGEST_P = 0.499  # At 1/2 an edge weight is zero, and an attenuation infinite.
_SMALLEST_P = 1e-15  # Positive, so that a decoder keeps the edge, and too small to matter.
_SIGNIFICANT_SIGMAS = 5.0  # For a new signature to enter the formula's model.


def clipped_formula(plan: Plan, p_raw: Floats, stderr: Floats) -> Fitted:
    """The formula's values as probabilities that a decoder takes.

    PyMatching drops an edge with p = 0, so a template signature stays positive: a value that is not
    becomes half its standard error, or the template's value if that is lower.
    """
    expected = np.where(plan.p_template > 0, plan.p_template, UNKNOWN_P)
    positive = np.maximum(np.fmin(stderr / 2, expected), _SMALLEST_P)
    replacement = np.where(plan.in_template, positive, 0.0)
    p = np.minimum(np.where(p_raw > 0, p_raw, replacement), LARGEST_P)
    significant = p_raw > _SIGNIFICANT_SIGMAS * stderr
    if plan.family == Family.DISCOVER:
        significant[:] = True  # The search has its own test.
    return Fitted(p, p, significant)


def clipped_regularized(plan: Plan, solution: Solution, pooling: Pooling, stderr: Floats) -> Fitted:
    """The regularized values as probabilities that a decoder takes."""
    from demfit.inference.regularized import regularize

    lowest = np.where(plan.in_template, _SMALLEST_P, 0.0)
    above_half = solution.inverted[: len(plan)]

    def clipped(p: Floats) -> Floats:
        return np.where(above_half, LARGEST_P, np.clip(p, lowest, LARGEST_P))

    fitted = regularize(plan, solution, pooling, stderr)
    return replace(fitted, p_fit=clipped(fitted.p_fit), p_model=clipped(fitted.p_model))


# --- The result of a fit.


CLOSED_FORMS = ("formula", "regularized")
DEFAULT_METHOD = "regularized"
POOLS = ("cycles", "none")

_MOST_POINTS = 2000  # In a plot.
_FITTED_APART = Note("The data show leakage or drift, so the model for decoding (p) leaves the new signatures out.")


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Shown):
    """The probability of each signature. Every array has shape (signatures,), in the order of `signatures`.

    Attributes:
        p_raw: The formula's value, or that of another estimator, never clipped. NaN where it is undefined.
        stderr: The standard error of `p_raw`. For an estimator that gives none, it is the formula's.
        p_fit: The method's estimate, between 0 and 1/2.
        num_shots: The number of shots that were used. Infinite for `fit_exact`.
        method: "regularized", "formula", or the name of another estimator.
        pool: "cycles", or "none" if pooling was not asked for or not possible.
        notes: Caveats, as sentences.

    >>> import demfit
    >>> model = stim.DetectorErrorModel("error(0.1) D0 D1 \\n error(0.2) D0")
    >>> result = demfit.fit_exact(model, model)  # The truth is also the template.
    >>> round(float(result.p[result.index([1, 0])]), 6), result.status.tolist()
    (0.1, ['ok', 'ok'])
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
        return f"<Estimate of {len(self.p_raw):,} signatures from {self.num_shots:,} shots, by {self.method}>"

    def _lines(self) -> Sequence[str]:
        shots = f"{self.num_shots:,.0f}" if np.isfinite(self.num_shots) else "infinitely many"
        method = method_in_words(self)
        found = [f"The probabilities of {len(self.p_raw):,} signatures, by {method}, from {shots} shots."]
        doubtful = Counter(status for status in self.status.tolist() if status != "ok")
        if doubtful:
            counts = ", ".join(f"{count:,} {status.replace('_', ' ')}" for status, count in doubtful.most_common())
            found.append(f"The status of the values of {method_in_words(self, raw=True)}: {counts}.")
        return [*found, *self.notes]

    def _main_plot(self) -> Callable[[Axes], object] | None:
        return self._draw

    def _draw(self, ax: Axes) -> None:
        """The fitted probabilities from the largest, and the formula's values that are positive."""
        order = np.argsort(-self.p_fit)[: np.count_nonzero(self.p_fit > 0)]
        rank = np.arange(0, len(order), len(order) // _MOST_POINTS + 1)
        shown = order[rank]
        formula = np.where(self.p_raw[shown] > 0, self.p_raw[shown], np.nan)
        ax.plot(rank + 1, formula, ".", ms=2.5, color=GREY, label="unclipped, where positive")
        ax.plot(rank + 1, self.p_fit[shown], color=BLUE, label="fitted")
        if len(shown):
            ax.set_yscale("log")
            ax.yaxis.set_major_formatter(power_of_ten)
            ax.tick_params(axis="y", which="minor", labelleft=False)
        finish(ax, "Signatures, from the likeliest", "Probability")

    @cached_property
    def signatures(self) -> list[tuple[int, ...]]:
        """A list with the detectors of each signature, as an ascending tuple."""
        return sig.to_tuples(self._details.plan.signatures)

    def index(self, detectors: Iterable[int]) -> int:
        """Looks up a signature.

        Args:
            detectors: Its detectors, in any order.

        Returns:
            Its position in the arrays.

        Raises:
            InputError: If it was not estimated.
        """
        wanted = tuple(sorted(detectors))
        if wanted not in self._positions:
            raise InputError(f"The signature {wanted} was not estimated.")
        return self._positions[wanted]

    @cached_property
    def _positions(self) -> dict[Sequence[int], int]:
        return {signature: position for position, signature in enumerate(self.signatures)}

    @property
    def p_template(self) -> Floats:
        """Shape (signatures,): the template's probability, which is zero for a signature that it lacks."""
        return self._details.plan.p_template

    @cached_property
    def p(self) -> Floats:
        """Shape (signatures,): the probability in `to_dem()`. It is `p_fit`, or 0 for a new signature left out.

        Under leakage it comes from a second fit, without the new signatures. If another model did better on
        the logical outcomes, it is that model's.
        """
        if winner := self._details.winner:
            return winner.table.p_of(self._details.plan.signatures)
        model = self._details.model
        return sig.merge_probabilities(model.signature, model.errors.p, len(self.p_raw))

    @cached_property
    def status(self) -> NDArray[np.str_]:
        """Shape (signatures,): a word on each value of `p_raw`.

        It is `ok`, or else the first of `undefined`, `negative`, `zero`, `above_half` and `approximate`.
        A signature that the template lacks is `new` in place of `ok`: its logical effect is unknown.
        """
        p = self.p_raw
        causes = {
            "undefined": np.isnan(p),
            "negative": p < 0,
            "zero": p == 0,
            "above_half": p > LARGEST_P,
            "approximate": self._details.solution.approximate[: len(p)],
        }
        otherwise = np.where(self._details.plan.in_template, "ok", "new")
        return np.select(list(causes.values()), list(causes), otherwise)

    @property
    def drift(self) -> list[dict[str, Any]] | None:
        """What `remove_drift` found, or None without it. The list has an entry for each independent drift.

        `size` is the root mean square of the relative change in the whole chip's error rate, and `local_size` that
        at `place`, where it is clearest. `correlation_shots` is the time scale, and `period_shots` the period if it
        has a short one. `bursts` says that the rates differed in rare shots alone, which are then left out.
        `removed` is false for a drift too weak to matter.
        """
        record = self._details.drift
        return None if record is None else [asdict(found) for found in record.drifts]

    def to_dem(self, *, keep_hyperedges: bool = False) -> stim.DetectorErrorModel:
        """The fitted model, for a decoder.

        Args:
            keep_hyperedges: Also keep the significant new signatures that don't split into edges, with the
                probabilities `p_fit`, for a decoder of hypergraph models. A warning counts those whose observables
                `fit` did not learn from the logical outcomes: they are inferred from the template, or left out.

        Returns:
            An error model with the probabilities `p`, and the template's coordinates and observables. Its errors
            are split into edges for matching, if all of the template's can be.
        """
        details = self._with_hyperedges if keep_hyperedges else self._details
        for note in details.assumptions:
            warnings.warn(note, NoteWarning, stacklevel=2)
        return stim.DetectorErrorModel(details.dem_text)

    @cached_property
    def _with_hyperedges(self) -> FitDetails:
        details = self._details
        if details.keeps_hyperedges:
            return details
        return replace(details, p_model=self.p_fit, keeps_hyperedges=True, p_alone=details.p_model, trial=None)

    def to_table(self) -> dict[str, Any]:
        """The columns of `signatures.csv`, ready for `pandas.DataFrame`.

        Returns:
            The columns `detectors`, `p_raw`, `stderr`, `p`, `status`, `p_fit`, `p_template` and `pool`, with
            a row for each signature. Errors that flip no detector follow, with the status `not_estimated`.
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


def method_in_words(estimate: Estimate, *, raw: bool = False) -> str:
    """What made the estimate, or with `raw` what made its `p_raw`."""
    if estimate.method == "regularized":
        return "the formula" if raw else "the regularized fit"
    return f"the estimator {estimate.method}" if ":" in estimate.method else f"the {estimate.method}"


def values_of(estimate: Estimate) -> Floats:
    """What the method is judged by: its unclipped values, unless it shrinks them towards a prior."""
    return estimate.p_fit if estimate._details.shrinks else estimate.p_raw


def with_values(
    formula: Estimate,
    method: str,
    p_raw: Floats,
    p_fit: Floats,
    stderr: Floats | None,
    notes: Sequence[Note],
    **details: Any,
) -> Estimate:
    """Another method's values for the signatures of the formula's fit. `details` replace those of that fit."""
    lowest = np.where(formula._details.plan.in_template, _SMALLEST_P, 0.0)
    clipped = np.clip(np.nan_to_num(p_fit), lowest, LARGEST_P)
    own: dict[str, Any] = {
        "p_model": clipped,
        "significant": clipped > 0,
        "formula": formula,
        "has_error_bars": stderr is not None,
    }
    return replace(
        formula,
        p_raw=p_raw,
        stderr=formula.stderr if stderr is None else stderr,
        p_fit=clipped,
        method=method,
        notes=tuple(notes),
        _details=replace(formula._details, **(own | details)),
    )


def with_hyperedges(estimate: Estimate) -> Estimate:
    """The same fit, in which `p` and the notes are those of `to_dem(keep_hyperedges=True)`."""
    details = estimate._with_hyperedges
    trial = estimate._details.trial
    outdated = [_FITTED_APART, *([trial.note] if trial and trial.note.severity is Severity.NOTE else [])]
    notes = [note for note in estimate.notes if note not in outdated]
    return replace(estimate, notes=(*notes, *details.assumptions), _details=details)


def with_drift(estimate: Estimate, record: DriftRecord) -> Estimate:
    """The same fit, with the record of the drift that was taken out of its moments."""
    return replace(estimate, notes=(*record.notes, *estimate.notes), _details=replace(estimate._details, drift=record))


def check_settings(method: str, pool: str) -> None:
    """Refuses an unknown method or pooling."""
    check_choice("method", method, CLOSED_FORMS)
    check_choice("pooling", pool, POOLS)


def _template_notes(plan: Plan) -> list[Note]:
    notes = []
    if plan.p_template.max() > 0.5:
        text = (
            "The template has errors above p = 1/2. Shots can't tell those from their complements on other "
            "signatures, and the fit takes the reading below 1/2. Don't decode with it."
        )
        notes.append(Note(text))
    if plan.template.guessed:
        notes.append(Note("The circuit has no noise, so the signatures come from noise put after every operation."))
    return notes


def _undefined_note(p_raw: Floats, shots: float) -> Note:
    return Note(
        f"{np.isnan(p_raw).sum()} of {len(p_raw)} estimates are undefined, because a moment is zero or negative at "
        f"{shots:,.0f} shots. Take more shots, unless a detector fires half the time.",
        Severity.WARNING,
    )


def estimate(plan: Plan, moments: Moments, *, method: str, pool: str, notes: Sequence[Note] = ()) -> Estimate:
    """From moments to an estimate: the formula, then pooling, then the method. `notes` are those made so far."""
    check_settings(method, pool)
    notes = [*notes, *_template_notes(plan)]
    regularized = method == "regularized" and bool(plan.in_template.any())  # It needs a template to lean on.

    solution = solve(plan, moments, keep_signature_g=regularized, find_suspects=True)
    del moments  # They hold the counts, and the steps below need the room.

    pooling = pool_cycles(plan, solution) if pool == "cycles" else Pooling.none(len(plan))
    notes += pooling.notes
    p_raw, stderr = pooled_probabilities(solution, pooling.pools)
    if np.isnan(p_raw).any():
        notes.append(_undefined_note(p_raw, solution.shots))
        warnings.warn(notes[-1], NoteWarning, stacklevel=3)

    if regularized:
        fitted = clipped_regularized(plan, solution, pooling, stderr)
    else:
        fitted = clipped_formula(plan, p_raw, stderr)
    if fitted.fitted_apart and plan.family != Family.PAIRS:
        notes.append(_FITTED_APART)

    return Estimate(
        p_raw=p_raw,
        stderr=stderr,
        p_fit=fitted.p_fit,
        num_shots=solution.shots,
        method=method,
        pool="none" if pooling.shapes is None else pool,
        notes=tuple(notes),
        _details=FitDetails(
            plan,
            solution.without_signature_g(),
            pooling.pools,
            fitted.p_model,
            fitted.significant,
            shrinks=method == "regularized",
        ),
    )
