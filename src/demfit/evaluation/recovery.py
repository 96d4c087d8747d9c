"""How well one fit recovers the true probabilities: in all, and by class."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demfit.evaluation.agreement import Groups
from demfit.evaluation.comparison import compare
from demfit.evaluation.scores import Z95
from demfit.inference.estimate import Estimate, details_of
from demfit.inference.formula import weighted_sums
from demfit.simulation.device import SimulatedDevice
from demfit.simulation.limit import FactorTally, at_factor
from demfit.support.arrays import Bools, Floats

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
