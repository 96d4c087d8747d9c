"""What is known of each estimated signature from the circuit alone."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from demfit.circuits.classes import Causes, causes_of
from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE
from demfit.inference.estimate import Estimate, details_of
from demfit.support.arrays import Bools, Floats, Ints
from demfit.support.display import Shown
from demfit.support.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Catalogue(Shown):
    """Arrays of shape (signatures,), in the order of an estimate's signatures.

    Attributes:
        classes: B, T, T', S, SY, STX, STY, HX, HY, MZZ, MXY, or C if no single fault causes it.
        nu: How many two-qubit Pauli faults cause it.
        shape: Equal numbers mark signatures that differ by a shift in time.
        cycle: The time of its first detector.
        bulk: Whether it avoids the first and last detector of every stabilizer.
    """

    classes: NDArray[np.str_]
    nu: Ints
    shape: Ints
    cycle: Floats
    bulk: Bools

    def __repr__(self) -> str:
        return f"<Catalogue of {len(self.classes):,} signatures>"


def catalogue_of(causes: Causes) -> Catalogue:
    """The catalogue of the signatures that `causes` was made for."""
    geometry = causes.geometry
    shape, _ = sig.group(geometry.shapes(causes.rows))
    first_tick, _ = geometry.span(causes.rows)
    return Catalogue(causes.classes, causes.nu, shape, first_tick / TICKS_PER_CYCLE, geometry.in_bulk(causes.rows))


def classify(estimate: Estimate) -> Catalogue:
    """The paper's class and the count nu of each signature.

    Args:
        estimate: A fit whose template is a circuit of CZ or CX gates, with detector coordinates.

    Returns:
        Arrays of shape (signatures,), in the order of `estimate.signatures`.
    """
    plan = details_of(estimate).plan
    causes = causes_of(plan.template, plan.signatures)
    if causes is None:
        raise InputError(
            "Classes need a circuit with detector coordinates and CZ or CX gates. Fit with that as the template."
        )
    return catalogue_of(causes)
