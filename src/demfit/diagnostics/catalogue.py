"""What is known of each estimated signature from the circuit alone."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from demfit.circuits.classes import Causes
from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE
from demfit.inference.estimate import Estimate, details_of
from demfit.support.arrays import Bools, Floats, Ints
from demfit.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Arrays in the order of an estimate's signatures.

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


def causes_of(estimate: Estimate) -> Causes | None:
    """None without a circuit of controlled gates and detector coordinates."""
    template = details_of(estimate).plan.template
    if template.geometry is None or template.faults is None:
        return None
    if not template.faults.all_controlled:
        return None
    return Causes(details_of(estimate).plan.signatures, template.faults, template.geometry, template.splitter.types)


def catalogue_of(causes: Causes) -> Catalogue:
    geometry, rows = causes.geometry, causes.rows
    shape = sig.group(geometry.shapes(rows))[0]
    return Catalogue(causes.classes, causes.nu, shape, geometry.span(rows)[0] / TICKS_PER_CYCLE, geometry.in_bulk(rows))


def classify(estimate: Estimate) -> Catalogue:
    """The class and the count nu of each signature, for an estimate whose template is a circuit."""
    if (causes := causes_of(estimate)) is None:
        raise InputError(
            "Classes need a circuit with detector coordinates and CZ or CX gates. Fit with that as the template."
        )
    return catalogue_of(causes)
