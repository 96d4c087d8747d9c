"""An estimate beside the truth."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import stim

from demfit.circuits.classes import CLASSES, Groups, causes_of
from demfit.circuits.template import Template, TemplateLike
from demfit.decoding.error_rates import Z95
from demfit.dem import signatures as sig
from demfit.diagnostics.findings import subsample_threshold
from demfit.inference.estimate import Estimate, details_of, method_in_words, values_of
from demfit.inference.estimate import estimate as estimate_from
from demfit.inference.estimators import FitSettings, Returned
from demfit.inference.fitting import fit_packed
from demfit.inference.formula import weighted_sums
from demfit.moments.moments import Moments
from demfit.moments.plan import Family, Plan, edge_marginals
from demfit.report.shown import Shown
from demfit.report.style import COLOURS, diagonal, finish, new_axes, pull_histogram
from demfit.shots.layout import PackedShots
from demfit.simulation.device import check_shots, load_device
from demfit.simulation.sources import ShotSource, SimulatedShots, device_of
from demfit.support.arrays import Bools, Floats, Ints, sum_by
from demfit.support.errors import DemfitWarning, InputError, Note, option
from demfit.support.reading import PathLike
from demfit.validation.agreement import Tests

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# --- An estimate beside the truth.


_BARE_MODEL = "model"  # The method of an error model that came from elsewhere.
_ROUNDING = 1e-4  # Relative. Of a probability that was written with six digits, and summed.


def root_mean_squares(values: Floats, p_true: Floats) -> tuple[float | None, float | None]:
    """The RMS error of the defined values: on the true signatures, and on the true zeros. None where there are none.

    Many zeros, whose errors are small, would otherwise hide the errors of the rest.
    """
    squares = (values - p_true) ** 2
    groups = (squares[chosen & ~np.isnan(squares)] for chosen in (p_true > 0, p_true == 0))
    of_true, of_zeros = (float(np.sqrt(group.mean())) if len(group) else None for group in groups)
    return of_true, of_zeros


def negative_share(estimate: Estimate) -> float:
    """The share of the estimates that are further below zero than chance puts any of them, in 999 runs of 1,000."""
    return float(np.mean(_is_negative(estimate)))


def _is_negative(estimate: Estimate) -> Bools:
    sigmas = subsample_threshold(len(estimate.p_raw), estimate.num_shots)
    return np.asarray((estimate.p_raw < -sigmas * estimate.stderr) & (estimate.stderr > 0))


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """An estimate beside the truth, from `compare`.

    Attributes:
        estimate: The fit.
        p_true: Shape (signatures,), the true probability of each of `estimate.signatures`.
    """

    estimate: Estimate
    p_true: Floats

    def __repr__(self) -> str:
        return f"<Comparison of {len(self.p_true):,} signatures with the truth>"

    def _lines(self) -> Sequence[str]:
        figures = self.statistics()
        if "relative_bias" not in figures:
            return ["No estimate has an error bar, so none can be tested against the truth."]
        total = f"Their total is off by {figures['relative_bias']:+.1%}."
        if not figures["pulls"]:
            return [
                f"The model's probabilities have an RMS error of {figures['rms_error']:.2e}. {total}",
                f"It has no error bars. For a test, give the {option('shots')} that it was fitted to.",
            ]
        method = method_in_words(self.estimate, raw=True)
        bars = "their errors" if details_of(self.estimate).has_error_bars else "the formula's errors"
        return [
            f"{method[0].upper()}{method[1:]}'s values {'agree' if figures['passed'] else 'do not agree'} with the "
            f"truth within {bars}.",
            f"{total} The pulls have the mean {figures['pull_mean']:+.2f} "
            f"and the spread {figures['pull_spread']:.2f}, where 0 and 1 are ideal.",
        ]

    def _main_plot(self) -> Callable[[Axes], object] | None:
        return partial(recovered, self)

    @cached_property
    def _pulls_of_pools(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            pulls = (self.estimate.p_raw - self.p_true) / self.estimate.stderr
        return np.asarray(pulls[details_of(self.estimate).pool_heads])

    @cached_property
    def pulls(self) -> Floats:
        """(p_raw - p_true) / stderr, with one entry for each pool of signatures that has an estimate."""
        return self._pulls_of_pools[np.isfinite(self._pulls_of_pools)]

    def by_class(self) -> dict[str, dict[str, float]]:
        """The total probability of each class, over the whole experiment.

        Returns:
            For each class by name: `true`, `recovered` and `stderr`. Empty if the template gives no classes.
        """
        details = details_of(self.estimate)
        causes = causes_of(details.plan.template, details.plan.signatures)
        if causes is None:
            return {}
        number = np.array([CLASSES.index(name) for name in causes.classes.tolist()])
        stderr = weighted_sums(details.solution, np.ones(len(number)), number).stderr
        recovered = sum_by(number, np.nan_to_num(self.estimate.p_raw))
        true = sum_by(number, np.where(np.isnan(self.estimate.p_raw), 0.0, self.p_true))
        return {
            CLASSES[k]: {"true": true[k], "recovered": recovered[k], "stderr": stderr[k]}
            for k in np.unique(number).tolist()
        }

    def statistics(self) -> dict[str, Any]:
        """Whether the estimate agrees with the truth within its error bars, and by how much it is off.

        Returns:
            `passed`: whether it passes the tests of `validate` on the totals, on the spread of the pulls, which may
            exceed 1 by `tolerance`, and on outliers. `signatures` and `pulls`: their numbers. If there are pulls,
            also `pull_mean`, `pull_spread`, `largest_pull`, and `relative_bias`, which is sum(p_raw - p_true) /
            sum(p_true). `rms_error` of `p_raw` and `rms_error_of_fit` of `p_fit` are over the true signatures, and
            `rms_error_of_zeros` of `p_raw` is over the others, or None.
            A model without error bars has these errors but no pulls. Its `passed` is None unless it is the truth.
        """
        pulls = self.pulls
        defined = ~np.isnan(self.estimate.p_raw)
        figures: dict[str, Any] = {"passed": False, "signatures": len(defined), "pulls": len(pulls)}
        if len(pulls):
            tests = Tests(self.estimate, self.p_true > 0, defined)
            checks = tests.against(self.p_true)
            figures["passed"] = bool(checks) and all(check.passed for check in checks)
            figures |= {"pull_mean": float(pulls.mean()), "pull_spread": float(pulls.std())}
            figures |= {"largest_pull": float(np.abs(pulls).max()), "tolerance": tests.spread_tolerance}
        elif self.estimate.method == _BARE_MODEL:
            figures["passed"] = bool(np.allclose(self.estimate.p_raw, self.p_true, _ROUNDING, 0)) or None
        else:
            return figures
        of_true, of_zeros = root_mean_squares(self.estimate.p_raw, self.p_true)
        fit_of_true, fit_of_zeros = root_mean_squares(self.estimate.p_fit, self.p_true)
        error = (self.estimate.p_raw - self.p_true)[defined]
        return figures | {
            "rms_error": of_zeros if of_true is None else of_true,
            "rms_error_of_fit": fit_of_zeros if fit_of_true is None else fit_of_true,
            "rms_error_of_zeros": of_zeros,
            "relative_bias": float(error.sum() / max(self.p_true[defined].sum(), 1e-300)),
        }


def _as_estimate(model: stim.DetectorErrorModel, truth: Template, shots: int | None) -> Estimate:
    """A bare model on the true signatures and its own. Shots of the truth give it the formula's error bars."""
    returned = Returned.of(model, "The model", truth.num_detectors)
    signatures = returned.signature_choice(truth)
    if shots is None:
        plan = Plan.of(truth, signatures)
        yardstick = estimate_from(plan, Moments.exact(np.ones(len(plan.subsets.rows))), method="formula", pool="none")
    else:
        sampled = SimulatedShots(load_device(truth.circuit, noise=[]), shots, [0]) if truth.circuit else None
        events = sampled or PackedShots(lambda: [truth.dem.compile_sampler(seed=0).sample(shots, bit_packed=True)[0]])
        yardstick = fit_packed(truth, events, FitSettings("formula", "none", signatures))
    return returned.beside(yardstick, _BARE_MODEL)


def compare(
    estimate: Estimate | stim.DetectorErrorModel | PathLike,
    truth: TemplateLike | ShotSource,
    *,
    shots: int | None = None,
) -> Comparison:
    """Sets an estimate beside a true model.

    Args:
        estimate: The fit. Or an error model from any tool, or its file. A signature that such a model lacks counts as
            0.
        truth: The `Simulation` or other source, noisy circuit or error model that made the shots, or the path of a
            file.
        shots: For an error model, which has no error bars: how many shots it was fitted to. It is then tested with the
            error bars that the formula has at so many shots.

    Returns:
        The comparison. For pairwise signatures, the truth is the total of all errors on each edge.

    >>> truth = stim.DetectorErrorModel("error(0.1) D0 D1 \\n error(0.1) D0")
    >>> round(compare(stim.DetectorErrorModel("error(0.1) D0 D1"), truth).statistics()["relative_bias"], 6)
    -0.5
    """
    if hasattr(truth, "sample"):
        device = device_of(truth)  # type: ignore[arg-type]
        if device.model.leaks or device.model.drifts:
            message = "The truth is this simulation's Pauli noise alone. `validate` also allows for leakage and drift."
            warnings.warn(message, DemfitWarning, stacklevel=2)
        if not device.is_pauli:
            warnings.warn("The truth is the Pauli twirl of this simulation's noise.", DemfitWarning, stacklevel=2)
        truth = device.circuit
    model = Template.load(truth)
    if not isinstance(estimate, Estimate):
        if shots is not None:
            check_shots(shots)
        given = estimate if isinstance(estimate, stim.DetectorErrorModel) else Template.load(estimate).dem
        estimate = _as_estimate(given, model, shots)
    elif shots is not None:
        raise InputError(f"An Estimate has its own error bars. Drop {option('shots')}.")
    plan = details_of(estimate).plan
    if model.guessed:
        return Comparison(estimate, np.zeros(len(plan)))
    errors = edge_marginals(model) if plan.family == "pairs" else model.table.mechanisms
    signature = sig.find(sig.keys(plan.signatures), errors.detector_keys)
    estimated = signature >= 0
    return Comparison(estimate, sig.merge_probabilities(signature[estimated], errors.p[estimated], len(plan)))


# --- How well one fit recovers the true probabilities: in all, and by class.


ALL = "all"
"""The group of all signatures, beside the classes."""


def _figures(values: Floats, p_true: Floats, pulls: Floats, bound: Floats, members: Bools) -> dict[str, float]:
    defined = members & ~np.isnan(values)
    true = defined & (p_true > 0)
    zeros = defined & (p_true == 0)
    error = values - p_true
    pulls = pulls[true & np.isfinite(pulls)]
    figures = {"undefined": 1 - defined.sum() / members.sum()}
    if true.any():
        figures["square_error"] = np.mean(error[true] ** 2)
        figures["relative_bias"] = error[true].sum() / p_true[true].sum()
    if (over_bound := square_over_bound(error[true], bound[true])) is not None:
        figures["square_over_bound"] = over_bound
    if zeros.any():
        figures["square_error_of_zeros"] = np.mean(error[zeros] ** 2)
        figures["total_of_zeros"] = error[zeros].sum()
    if len(pulls):
        figures["square_pull"] = np.mean(pulls**2)
        figures["coverage"] = np.mean(np.abs(pulls) <= Z95)
        figures["error_bars"] = len(pulls)
    return {name: float(value) for name, value in figures.items()}


def square_over_bound(error: Floats, bound: Floats) -> float | None:
    """The mean squared error over the mean squared bound, where both are defined."""
    both = np.isfinite(error + bound)
    return float(np.sum(error[both] ** 2) / np.sum(bound[both] ** 2)) if both.any() else None


def recovery_figures(comparison: Comparison, classes: Groups, bound: Floats) -> dict[str, dict[str, float]]:
    """For `ALL` and for each class: the figures that are defined there. True zeros are kept apart."""
    estimate = comparison.estimate
    pulls = np.full(len(comparison.p_true), np.nan)
    if np.isfinite(estimate.num_shots):
        pulls[details_of(estimate).pool_heads] = comparison._pulls_of_pools
    groups = {ALL: np.ones(len(pulls), np.bool_)}
    groups |= {name: classes.number == number for number, name in enumerate(classes.names)}
    figures = {
        name: _figures(values_of(estimate), comparison.p_true, pulls, bound, one) for name, one in groups.items()
    }
    if np.isfinite(estimate.num_shots):
        for name, members in groups.items():
            figures[name]["negative"] = float(np.mean(_is_negative(estimate)[members]))
    return figures


def misses_total(comparison: Comparison) -> bool:
    """Whether the 95% interval of the total of the true signatures misses the truth."""
    estimate = comparison.estimate
    if np.isinf(estimate.num_shots):
        return False
    tests = Tests(estimate, comparison.p_true > 0, ~np.isnan(estimate.p_raw))
    error = tests.sums(estimate.p_raw - comparison.p_true, tests.true_or_zero)[0]
    return bool(abs(error) > Z95 * tests.stderr_of_sums(tests.true_or_zero)[0])


_MOST_ERROR_BARS = 4000
_HEAVIEST_APART = 5  # Heavier signatures share this weight's colour.
PULL_BINS = 48


def recovered(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Recovered against true probability, by weight. The axes are linear near zero.

    Args:
        comparison: From `compare`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    estimate = comparison.estimate
    weight = np.array([len(signature) for signature in estimate.signatures])
    draw_recovered(weight, comparison.p_true, estimate.p_raw, estimate.stderr, ax)
    return ax


def draw_recovered(weight: Ints, truth: Floats, found: Floats, stderr: Floats, ax: Axes) -> None:
    top = min(int(weight.max()), _HEAVIEST_APART)
    for size, colour in zip(range(1, top + 1), COLOURS):
        chosen = np.minimum(weight, top) == size
        if chosen.any():
            label = f"weight {size}+" if weight[chosen].max() > size else f"weight {size}"
            bars = stderr[chosen] if len(truth) <= _MOST_ERROR_BARS else None
            ax.errorbar(
                truth[chosen],
                found[chosen],
                bars,
                fmt=".",
                ms=3,
                elinewidth=0.3,
                color=colour,
                label=label,
                alpha=0.7,
            )
    linear = 10 ** np.floor(np.log10(np.min(truth[truth > 0], initial=0.01)))
    if np.all(truth > 0):
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=linear)
    ax.set_yscale("symlog", linthresh=linear, linscale=0.5)
    ax.autoscale_view()  # The margins were those of a linear axis.
    diagonal(ax)
    finish(ax, "True probability", "Recovered probability")


def pulls(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """The histogram of (estimate - truth) / stderr, over the standard normal that it should follow.

    Args:
        comparison: From `compare`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    pull_histogram(comparison.pulls, ax, bins=PULL_BINS)
    return ax


_DISCOVERED_APART = Note(
    "The signatures were discovered in other shots. A search picks those that chance has raised in its own."
)


def fit_simulated(template: Template, shots: SimulatedShots, settings: FitSettings) -> Estimate:
    """The fit of simulated shots. Discovery searches other shots than it estimates."""
    if settings.family != Family.DISCOVER:
        return fit_packed(template, shots, settings)
    found = fit_packed(template, shots.others(), FitSettings("formula", "none", Family.DISCOVER))
    estimate = fit_packed(template, shots, replace(settings, signatures=found.signatures))
    return replace(estimate, notes=(_DISCOVERED_APART, *estimate.notes))
