"""The insides of a fit, which the diagnosis and the commands need and a user does not."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demfit.inference.drift_record import DriftRecord
from demfit.inference.fitted_model import FittedModel, Measured, fitted_model, model_text
from demfit.inference.formula import Solution
from demfit.moments.plan import Plan
from demfit.support.arrays import Bools, Floats, Ints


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
        drift: The drift that was found and taken out, if `remove_drift` was asked for.
    """

    plan: Plan
    solution: Solution
    pools: Ints
    p_model: Floats
    significant: Bools
    measured: Measured | None = None
    keeps_hyperedges: bool = False
    drift: DriftRecord | None = None

    @cached_property
    def pool_heads(self) -> Ints:
        """Shape (pools,), the first signature of each."""
        return np.unique(self.pools, return_index=True)[1]

    @cached_property
    def model(self) -> FittedModel:
        """The errors of the model for decoding."""
        return fitted_model(
            self.plan, self.p_model, self.significant, self.measured, keep_hyperedges=self.keeps_hyperedges
        )

    @cached_property
    def dem_text(self) -> str:
        """That model in stim's format."""
        return model_text(self.plan.template, self.model.errors)
