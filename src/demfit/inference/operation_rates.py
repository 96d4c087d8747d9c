"""A first guess of the noise, for a circuit that has none: one rate for each kind of fault.

Such a circuit's placeholder noise has the right signatures in the wrong proportions. On one device a one-qubit gate
is ten times better than a two-qubit gate, and idling during readout is the worst of all. On another it is not so.
A factor for each qubit can't mend that, because every qubit has all of these operations. So before `rescaling` looks
at single gates and qubits, the same fit finds one factor for each *kind of fault* k, such as Z on an idle qubit:

    a(S) = sum over k of exp(theta_k) * part(S, k),

where part(S, k) is proportional to the number of such faults in the circuit that have the signature S.
"""

import numpy as np
from scipy import sparse

from demfit.circuits.faults import Faults
from demfit.circuits.locations import Place
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.inference.rescaling import RescalingData, source_factors
from demfit.inference.sources import Sources
from demfit.support.arrays import Floats

_FIRST_ATTENUATION = 1e-3  # Of each fault: the start of the fit, and the centre of its prior.
_PLACEHOLDER_SHARE = 0.3


def _fault_counts(faults: Faults, signatures: Rows) -> list[Floats]:
    """For each kind of fault but those of two-qubit gates, how many have each signature."""
    keys = sig.keys(signatures)
    counts: list[Floats] = []
    for place in Place:
        if place is not Place.GATE2 and faults.locations(place):
            for signature in faults.at(place).signatures(keys).T:
                counts.append(np.bincount(signature[signature >= 0], minlength=len(keys)).astype(np.float64))
    return counts


def by_kind_of_fault(
    faults: Faults, signatures: Rows, placeholder: Floats, gates: sparse.csr_array, observations: RescalingData
) -> tuple[Floats, sparse.csr_array]:
    """Better values for `placeholder`, each signature's attenuation, and for `gates`, its parts from two-qubit gates.

    What the placeholders have besides those gates is one more kind, so that every signature stays possible.
    """
    from_gates = gates.sum(axis=1)
    rest = _PLACEHOLDER_SHARE * np.maximum(placeholder - from_gates, 0)
    others = [_FIRST_ATTENUATION * count * (placeholder > 0) for count in _fault_counts(faults, signatures)]
    parts = sparse.csr_array(np.column_stack([from_gates, rest, *others]))
    size = len(placeholder)
    factors = source_factors(Sources(sparse.csr_array((size, 0)), parts, np.zeros(size, np.int64)), observations)
    return parts @ factors, gates * factors[0]
