"""An estimate beside the truth."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from demfit.circuits.classes import CLASSES, causes_of
from demfit.circuits.template import Template, TemplateLike
from demfit.dem import signatures as sig
from demfit.evaluation.agreement import Tests
from demfit.inference.estimate import Estimate, details_of
from demfit.inference.formula import weighted_sums
from demfit.moments import families
from demfit.simulation.simulation import Simulation, device_of
from demfit.support.arrays import Floats, sum_by
from demfit.support.display import Shown
from demfit.support.errors import DemfitWarning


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
    errors = families.edge_marginals(model) if plan.family == "pairs" else model.table.mechanisms
    signature = sig.find(sig.keys(plan.signatures), errors.detector_keys)
    estimated = signature >= 0
    return Comparison(estimate, sig.merge_probabilities(signature[estimated], errors.p[estimated], len(plan)))
