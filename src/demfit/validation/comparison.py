"""An estimate beside the truth."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from demfit.circuits.classes import CLASSES, causes_of
from demfit.circuits.template import Template, TemplateLike
from demfit.decoding.error_rates import Z95
from demfit.dem import signatures as sig
from demfit.inference.estimate import Estimate, details_of
from demfit.inference.fitting import fit
from demfit.inference.formula import weighted_sums
from demfit.moments.plan import Family, edge_marginals
from demfit.report.shown import Shown
from demfit.report.style import COLOURS, diagonal, finish, new_axes, pull_histogram
from demfit.simulation.device import SimulatedDevice
from demfit.simulation.limit import FactorTally, at_factor
from demfit.simulation.simulation import Simulation, device_of
from demfit.simulation.sources import Resampled
from demfit.support.arrays import Bools, Floats, sum_by
from demfit.support.errors import DemfitWarning, Note
from demfit.validation.agreement import Groups, Tests

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# --- An estimate beside the truth.


def root_mean_squares(values: Floats, p_true: Floats) -> tuple[float | None, float | None]:
    """The RMS error of the defined values: on the true signatures, and on the true zeros. None where there are none.

    Many zeros, whose errors are small, would otherwise hide the errors of the rest.
    """
    squares = (values - p_true) ** 2
    groups = (squares[chosen & ~np.isnan(squares)] for chosen in (p_true > 0, p_true == 0))
    of_true, of_zeros = (float(np.sqrt(group.mean())) if len(group) else None for group in groups)
    return of_true, of_zeros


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
        if not figures["pulls"]:
            return ["No estimate has an error bar, so none can be tested against the truth."]
        return [
            f"The formula's values {'agree' if figures['passed'] else 'do not agree'} with the truth within their "
            "errors.",
            f"Their total is off by {figures['relative_bias']:+.1%}. The pulls have the mean "
            f"{figures['pull_mean']:+.2f} and the spread {figures['pull_spread']:.2f}, where 0 and 1 are ideal.",
        ]

    def _main_plot(self) -> Callable[[Axes], object] | None:
        return partial(recovered, self)

    @cached_property
    def pulls(self) -> Floats:
        """(p_raw - p_true) / stderr, with one entry for each pool of signatures that has an estimate."""
        pulls = (self.estimate.p_raw - self.p_true) / self.estimate.stderr
        pulls = pulls[details_of(self.estimate).pool_heads]
        return pulls[np.isfinite(pulls)]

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
        recovered, stderr = weighted_sums(details.solution, np.ones(len(number)), number)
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
        """
        pulls = self.pulls
        defined = ~np.isnan(self.estimate.p_raw)
        if not len(pulls):
            return {"passed": False, "signatures": len(defined), "pulls": 0}
        tests = Tests(self.estimate, self.p_true > 0, defined)
        checks = tests.against(self.p_true)
        of_true, of_zeros = root_mean_squares(self.estimate.p_raw, self.p_true)
        fit_of_true, fit_of_zeros = root_mean_squares(self.estimate.p_fit, self.p_true)
        error = (self.estimate.p_raw - self.p_true)[defined]
        return {
            "passed": bool(checks) and all(check.passed for check in checks),
            "signatures": len(defined),
            "pulls": len(pulls),
            "pull_mean": float(pulls.mean()),
            "pull_spread": float(pulls.std()),
            "largest_pull": float(np.abs(pulls).max()),
            "tolerance": tests.spread_tolerance,
            "rms_error": of_zeros if of_true is None else of_true,
            "rms_error_of_fit": fit_of_zeros if fit_of_true is None else fit_of_true,
            "rms_error_of_zeros": of_zeros,
            "relative_bias": float(error.sum() / max(self.p_true[defined].sum(), 1e-300)),
        }


def compare(estimate: Estimate, truth: TemplateLike | Simulation) -> Comparison:
    """Sets an estimate beside a true model.

    Args:
        estimate: The fit.
        truth: The `Simulation`, noisy circuit or error model that made the shots, or the path of a file.

    Returns:
        The comparison. For pairwise signatures, the truth is the total of all errors on each edge.
    """
    if isinstance(truth, Simulation):
        noise = device_of(truth).model
        if noise.leaks or noise.drifts:
            message = "The truth is this simulation's Pauli noise alone. `validate` also allows for leakage and drift."
            warnings.warn(message, DemfitWarning, stacklevel=2)
        truth = truth.circuit
    model = Template.load(truth)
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


@dataclass(frozen=True)
class Recovered:
    """A method's values beside the truth. Each array has shape (signatures,), with NaN for an undefined value.

    Attributes:
        values: The method's estimates. Those of the formula are not clipped.
        pulls: (estimate - truth) / standard error, for the values that have error bars. A pool has only one.
        total_pull: The same for the sum of all true signatures.
    """

    values: Floats
    p_true: Floats
    pulls: Floats
    total_pull: float

    @staticmethod
    def of(estimate: Estimate, device: SimulatedDevice, factors: FactorTally) -> Recovered:
        """The truth is the Pauli noise at the mean rates of the shots. Only the formula's values have error bars."""
        details = details_of(estimate)
        p_true = compare(estimate, at_factor(device, factors.mean(device.model))).p_true
        values = estimate.p_raw if estimate.method == "formula" else estimate.p_fit
        pulls = np.full(len(p_true), np.nan)
        if np.isinf(estimate.num_shots):
            return Recovered(values, p_true, pulls, np.nan)
        heads = details.pool_heads
        pulls[heads] = ((estimate.p_raw - p_true) / estimate.stderr)[heads]
        counted = (p_true > 0) & ~np.isnan(estimate.p_raw)
        total = weighted_sums(details.solution, counted.astype(np.float64), np.zeros(len(p_true), np.int64))
        total_pull = (total.value[0] - p_true[counted].sum()) / total.stderr[0] if counted.any() else np.nan
        return Recovered(values, p_true, pulls, float(total_pull))

    def _figures(self, members: Bools) -> dict[str, float]:
        defined = members & ~np.isnan(self.values)
        true = defined & (self.p_true > 0)
        zeros = defined & (self.p_true == 0)
        error = self.values - self.p_true
        pulls = self.pulls[true & np.isfinite(self.pulls)]

        figures = {"undefined": 1 - defined.sum() / members.sum()}
        if true.any():
            figures["square_error"] = np.mean(error[true] ** 2)
            figures["relative_bias"] = error[true].sum() / self.p_true[true].sum()
        if zeros.any():
            figures["square_error_of_zeros"] = np.mean(error[zeros] ** 2)
            figures["total_of_zeros"] = error[zeros].sum()
        if len(pulls):
            figures["square_pull"] = np.mean(pulls**2)
            figures["coverage"] = np.mean(np.abs(pulls) <= Z95)
            figures["error_bars"] = len(pulls)
        return {name: float(value) for name, value in figures.items()}

    def figures(self, classes: Groups) -> dict[str, dict[str, float]]:
        """For `ALL` and for each class: the figures that are defined there. True zeros are kept apart."""
        groups = {ALL: np.ones(len(self.values), np.bool_)}
        groups |= {name: classes.number == number for number, name in enumerate(classes.names)}
        return {name: self._figures(members) for name, members in groups.items()}


_MOST_ERROR_BARS = 4000
_HEAVIEST_APART = 5  # Heavier signatures share this weight's colour.
_BINS = 48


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
    truth = comparison.p_true
    weight = np.array([len(signature) for signature in estimate.signatures])
    top = min(int(weight.max()), _HEAVIEST_APART)
    for size, colour in zip(range(1, top + 1), COLOURS):
        chosen = np.minimum(weight, top) == size
        if chosen.any():
            label = f"weight {size}+" if weight[chosen].max() > size else f"weight {size}"
            bars = estimate.stderr[chosen] if len(truth) <= _MOST_ERROR_BARS else None
            ax.errorbar(
                truth[chosen],
                estimate.p_raw[chosen],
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
    return ax


def pulls(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """The histogram of (estimate - truth) / stderr, over the standard normal that it should follow.

    Args:
        comparison: From `compare`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_axes()
    pull_histogram(comparison.pulls, ax, bins=_BINS)
    return ax


_DISCOVERED_APART = Note(
    "The signatures were discovered in other shots. A search picks those that chance has raised in its own."
)


def fit_simulated(template: Template, stream: Resampled, options: dict[str, Any]) -> Estimate:
    """`fit` with these options, except that discovery searches other shots than it estimates."""
    if options["signatures"] != Family.DISCOVER:
        return fit(template, stream, bit_packed=True, **options)
    found = fit(template, stream.others(), method="formula", pool="none", signatures="discover", bit_packed=True)
    options = options | {"signatures": found.signatures}
    estimate = fit(template, stream, bit_packed=True, **options)
    return replace(estimate, notes=(_DISCOVERED_APART, *estimate.notes))
