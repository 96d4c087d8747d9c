"""An estimate beside the truth."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from demfit.circuits.classes import CLASSES
from demfit.circuits.template import Template, TemplateLike
from demfit.dem import signatures as sig
from demfit.diagnostics.catalogue import causes_of
from demfit.inference.estimate import Estimate, details_of
from demfit.inference.formula import weighted_sums
from demfit.moments import families
from demfit.support.arrays import Floats, sum_by


@dataclass(frozen=True, eq=False)
class Comparison:
    """An estimate and the true probability of each of its signatures."""

    estimate: Estimate
    p_true: Floats

    @cached_property
    def pulls(self) -> Floats:
        """(p_raw - p_true) / stderr, once for each pool of signatures that has an estimate."""
        pulls = (self.estimate.p_raw - self.p_true) / self.estimate.stderr
        pulls = pulls[details_of(self.estimate).pool_heads]
        return pulls[np.isfinite(pulls)]

    def by_class(self) -> dict[str, dict[str, float]]:
        """The true and recovered total of each class, over the whole experiment. Empty without classes."""
        if (causes := causes_of(self.estimate)) is None:
            return {}
        number = np.array([CLASSES.index(name) for name in causes.classes.tolist()])
        found, stderr = weighted_sums(details_of(self.estimate).solution, np.ones(len(number)), number)
        true = sum_by(number, self.p_true * ~np.isnan(self.estimate.p_raw))
        return {
            CLASSES[k]: {"true": true[k], "recovered": found[k], "stderr": stderr[k]}
            for k in np.unique(number).tolist()
        }

    def statistics(self) -> dict[str, Any]:
        """The pulls' mean and spread, whether they pass, and the size and sign of the errors."""
        pulls, defined = self.pulls, ~np.isnan(self.estimate.p_raw)
        if not len(pulls):
            return {"passed": False, "signatures": len(defined), "pulls": 0}
        error = (self.estimate.p_raw - self.p_true)[defined]
        # A finite set of pulls can't show its spread better than this, and they are correlated.
        tolerance = 0.05 + 2.5 / len(pulls) ** 0.5
        # A rare event that happens to be missing has a small error bar, so allow for the count that was due.
        counting = np.abs(error) * details_of(self.estimate).solution.one_event[: len(defined)][defined]
        wild = np.any(error**2 > 36 * (self.estimate.stderr[defined] ** 2 + counting))
        mean, spread = float(pulls.mean()), float(pulls.std())
        return {
            "passed": bool(abs(mean) < 0.1 + tolerance and abs(spread - 1) < tolerance and not wild),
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
    """Sets an estimate beside a true model. For pairwise signatures, the truth is each edge's total."""
    model, plan = Template.load(truth), details_of(estimate).plan
    if model.guessed:
        return Comparison(estimate, np.zeros(len(plan)))
    errors = families.edge_marginals(model) if plan.family == "pairs" else model.table.mechanisms
    signature = sig.find(sig.keys(plan.signatures), errors.detector_keys)
    return Comparison(estimate, sig.merge_probabilities(signature + 1, errors.p, len(plan) + 1)[1:])
