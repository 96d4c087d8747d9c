"""The error model that training starts from: one probability for each shape of error, for any number of rounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.lab.training.lattice import Lattice
from demfit.support.arrays import Floats, Keys, sum_by

_PROBABILITIES = (1e-9, 0.499)  # Every error stays possible, and less likely than not.


def _names(lattice: Lattice) -> tuple[Keys, Keys]:
    """Each error's shape together with its period, and its shape alone."""
    errors = lattice.template.table.mechanisms
    shapes = lattice.shapes(errors)
    return sig.combine(shapes, lattice.periods(errors)), shapes


@dataclass(frozen=True)
class StartingModel:
    """Mean probabilities of errors, by name. Both arrays have shape (names,)."""

    names: Keys
    p: Floats

    @staticmethod
    def mean_of(lattices: Sequence[Lattice], models: Sequence[Template], shots: Sequence[int]) -> StartingModel:
        """The mean of each experiment's model, weighted by its shots."""
        names = []
        values = []
        weights = []
        for lattice, model, count in zip(lattices, models, shots):
            theirs = model.table.mechanisms
            index = sig.find(theirs.effect_keys, lattice.template.table.mechanisms.effect_keys)
            p = np.append(theirs.p, 0.0)[index]
            for name in _names(lattice):
                names.append(name)
                values.append(p)
                weights.append(np.full(len(p), count, np.float64))
        distinct, number = np.unique(np.concatenate(names), return_inverse=True)
        weight = np.concatenate(weights)
        return StartingModel(distinct, sum_by(number, weight * np.concatenate(values)) / sum_by(number, weight))

    def known_share(self, lattice: Lattice) -> float:
        """The share of the experiment's errors whose shape this model has."""
        return float(np.mean(np.isin(_names(lattice)[1], self.names)))

    def template_for(self, lattice: Lattice) -> Template:
        """The experiment's template with these probabilities. An error of unknown shape keeps its own."""
        template = lattice.template
        errors = template.table.mechanisms
        p = errors.p
        for name in reversed(_names(lattice)):
            index = sig.find(self.names, name)
            p = np.where(index >= 0, self.p[index], p)
        table = replace(template.table, mechanisms=replace(errors, p=np.clip(p, *_PROBABILITIES)))
        return replace(template, table=table)
