"""An estimate beside the truth."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from demfit.circuits.classes import CLASSES, causes_of
from demfit.circuits.template import Template, TemplateLike
from demfit.dem import signatures as sig
from demfit.inference.estimate import Estimate, details_of
from demfit.inference.formula import weighted_sums
from demfit.moments import families
from demfit.support.arrays import Floats, sum_by

# The test of `statistics`. A right estimate has pulls of mean 0 and spread 1.
_SPREAD_TOLERANCE = 0.05  # Error bars from 64 lanes widen the pulls by 2%, and rare events by a little more.
_SAMPLING_TOLERANCE = 2.5  # Over sqrt(pulls): 3.5 standard errors of the spread of independent pulls.
_MEAN_TOLERANCE = 0.1  # On top of those two: an estimate and its error bar rise together, which skews the pulls.
_WILD_PULL = 6.0  # Chance gives it once in 10^7 pulls.


@dataclass(frozen=True, eq=False)
class Comparison:
    """An estimate beside the truth, from `compare`.

    Attributes:
        estimate: The fit.
        p_true: Shape (signatures,), the true probability of each of `estimate.signatures`.
    """

    estimate: Estimate
    p_true: Floats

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
            `passed`: whether the pulls have mean 0 and spread 1, within `tolerance`, and none is wild.
            `signatures` and `pulls`: their numbers. If there are pulls, also `pull_mean`, `pull_spread`,
            `largest_pull`, `rms_error` of `p_raw`, `rms_error_of_fit` of `p_fit`, and `relative_bias`,
            which is sum(p_raw - p_true) / sum(p_true).
        """
        pulls = self.pulls
        defined = ~np.isnan(self.estimate.p_raw)
        if not len(pulls):
            return {"passed": False, "signatures": len(defined), "pulls": 0}
        error = (self.estimate.p_raw - self.p_true)[defined]
        mean = float(pulls.mean())
        spread = float(pulls.std())
        tolerance = _SPREAD_TOLERANCE + _SAMPLING_TOLERANCE / len(pulls) ** 0.5
        # A rare event that happens to be missing has a small error bar, so allow for the count that was due.
        one_event = details_of(self.estimate).solution.one_event[: len(defined)][defined]
        variance = self.estimate.stderr[defined] ** 2 + np.abs(error) * one_event
        any_wild = np.any(error**2 > _WILD_PULL**2 * variance)
        return {
            "passed": bool(abs(mean) < _MEAN_TOLERANCE + tolerance and abs(spread - 1) < tolerance and not any_wild),
            "signatures": len(defined),
            "pulls": len(pulls),
            "pull_mean": mean,
            "pull_spread": spread,
            "largest_pull": float(np.abs(pulls).max()),
            "tolerance": tolerance,
            "rms_error": float(np.sqrt(np.mean(error**2))),
            "rms_error_of_fit": float(np.sqrt(np.mean((self.estimate.p_fit - self.p_true) ** 2))),
            "relative_bias": float(error.sum() / max(self.p_true[defined].sum(), 1e-300)),
        }


def compare(estimate: Estimate, truth: TemplateLike) -> Comparison:
    """Sets an estimate beside a true model.

    Args:
        estimate: The fit.
        truth: The noisy circuit or error model that made the shots, or its path.

    Returns:
        The comparison. For pairwise signatures, the truth is the total of all errors on each edge.
    """
    model = Template.load(truth)
    plan = details_of(estimate).plan
    if model.guessed:
        return Comparison(estimate, np.zeros(len(plan)))
    errors = families.edge_marginals(model) if plan.family == "pairs" else model.table.mechanisms
    signature = sig.find(sig.keys(plan.signatures), errors.detector_keys)
    estimated = signature >= 0
    return Comparison(estimate, sig.merge_probabilities(signature[estimated], errors.p[estimated], len(plan)))
