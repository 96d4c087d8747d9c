"""The template, rescaled gate by gate and site by site to follow the data.

Many signatures share each gate, so a few dozen factors explain most of how a device differs from
its template, and each factor is measured far better than any one signature.
"""

import numpy as np
from scipy import sparse

from demfit.circuits.faults import Faults
from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.dem.signatures import Rows
from demfit.moments.plan import Plan
from demfit.noise.map import own_gate_noise
from demfit.support.arrays import Floats, Ints, sum_by

_MOST_FACTORS = 1500  # Of one family. Their normal equations are dense.
_STEPS = 6
_SCALE_VARIANCE = 9.0  # Of the logarithm of the overall factor: the template may be far off.


def _matrix(values: Floats, row: Ints, column: Ints, rows: int) -> sparse.csr_array:
    return sparse.csr_array((values, (row, column)), (rows, int(column.max(initial=-1)) + 1))


def _by_gate(faults: Faults, signatures: Rows, expected: Floats) -> sparse.csr_array:
    """The two-qubit noise of each pair of qubits, as if it were depolarizing, up to what is expected in all."""
    parts = own_gate_noise(faults, signatures)
    room = expected / np.maximum(parts.sum(axis=1), expected + 1e-300)
    return sparse.csr_array(parts.multiply(room[:, None]))


def _shared_out(total: Floats, signature: Ints, source: Ints) -> sparse.csr_array:
    """Divides each signature's total evenly among its entries."""
    return _matrix(total[signature] / np.bincount(signature)[signature], signature, source, len(total))


def _edge_shapes(plan: Plan, geometry: Geometry, expected: Floats) -> tuple[Ints, Ints] | None:
    """Each (signature, shape of one of its edges), if the signatures split into edges."""
    splitter, own = plan.template.splitter, np.flatnonzero(expected > 0)
    if not splitter.complete:
        return None
    parts = splitter.split(plan.signatures[own], None)
    row, column = np.nonzero(parts >= 0)
    shape = sig.group(geometry.shapes(splitter.edges.detectors))[0]
    return (own[row], shape[parts[row, column]]) if parts[:, 0].min() >= 0 and shape.max() < _MOST_FACTORS else None


def attribution(plan: Plan, expected: Floats, *, by_place: bool) -> tuple[sparse.csr_array, sparse.csr_array, Ints]:
    """Splits each signature's `expected` attenuation: (by two-qubit gate, the rest by place, its kind).

    A place is a qubit whose own faults give the signature, or failing that one of its sites.
    """
    size, template, weight = len(plan), plan.template, plan.weight[: len(plan)]
    gates, geometry = sparse.csr_array((size, 0)), template.geometry if by_place else None
    if geometry is None or geometry.num_sites > _MOST_FACTORS // 2:
        return gates, _shared_out(expected, np.arange(size), np.zeros(size, np.int64)), weight
    signature: Ints
    signature, member = np.nonzero((plan.signatures >= 0) & (expected > 0)[:, None])
    place = geometry.site[plan.signatures[signature, member]]
    sites = np.diff(_matrix(np.ones(len(place)), signature, place, size).indptr)
    faults = template.faults
    if faults is not None and plan.family != "pairs" and 0 < len(faults.names) <= _MOST_FACTORS:
        after = faults.gates.signatures(sig.keys(plan.signatures))
        gates = _by_gate(faults, plan.signatures, expected)
        alone = after[:, [0, 1, 2, 3, 7, 11]].ravel()  # X, Z and Y on the first qubit, then on the second.
        qubit = np.repeat(faults.gates.qubits, 3, axis=1).ravel()[alone >= 0]
        unplaced = ~np.isin(signature, alone)
        signature, place = (
            np.r_[alone[alone >= 0], signature[unplaced]],
            np.r_[qubit, len(faults.names) + place[unplaced]],
        )
    elif (parts := _edge_shapes(plan, geometry, expected)) is not None:
        signature, place = parts
    rest = np.maximum(expected - gates.sum(axis=1), 0)
    kind = sig.group(sig.combine(weight, sites, (rest > 0.01 * expected) * 1, (expected > 0) * 1))[0]
    return gates, _shared_out(rest, signature, sig.group(sig.scramble(place))[0]), kind


def rescaled(
    gates: sparse.csr_array,
    sites: sparse.csr_array,
    kind: Ints,
    response: sparse.csr_array,
    observed: Floats,
    variance: Floats,
    noise: Floats,
    level: Ints,
) -> tuple[Floats, Floats]:
    """The attenuations whose `response` best fits `observed`, and what `noise` in `observed` does to them.

    Each gate, place and kind gets a log-normal factor, and all share one more. The spread of each
    family is learnt by MacKay's updates, and the misfit of each `level` of observations by moments.
    """
    sources = sparse.hstack([gates, sites], format="csr")
    kinds = _matrix(np.ones(len(kind)), np.arange(len(kind)), kind, len(kind))
    family = np.repeat([0, 1, 2, 3], [gates.shape[1], sites.shape[1], kinds.shape[1], 1])
    spread, theta = np.array([0.25, 0.25, 0.25, _SCALE_VARIANCE]), np.zeros(len(family))
    base = response @ sources.sum(axis=1)
    theta[-1] = np.log(np.clip(observed @ (base / variance) / max(base @ (base / variance), 1e-300), 1e-3, 1e3))
    misfit = np.full(len(observed), 0.1)
    for step in range(_STEPS + 1):
        common = np.exp(theta[family == 2][kind] + theta[-1])
        parts = sparse.csr_array(sources.multiply(common[:, None]).multiply(np.exp(theta[family < 2])))
        mean: Floats = parts.sum(axis=1)
        if step == _STEPS:
            break
        predicted = response @ mean
        residual = observed - predicted
        if step:
            trust = predicted**2 / (variance + misfit * predicted**2) ** 2
            excess = sum_by(level, trust * (residual**2 - variance)) / (sum_by(level, trust * predicted**2) + 1e-300)
            misfit = np.clip(excess, 1e-5, 100)[level]
        slope = sparse.hstack(
            [response @ parts, response @ kinds.multiply(mean[:, None]), predicted[:, None]], format="csr"
        )
        weighted = sparse.csr_array(slope.multiply(1 / (variance + misfit * predicted**2)[:, None])).T
        covariance = np.linalg.inv((weighted @ slope).toarray() + np.diag(1 / spread[family]))
        theta += np.clip(covariance @ (weighted @ residual - theta / spread[family]), -1, 1)
        measured = sum_by(family, 1 - np.diag(covariance) / spread[family])
        spread[:3] = ((sum_by(family, theta**2) + 0.01) / (measured + 0.5))[:3]
    change = covariance @ (weighted @ noise)
    return mean, parts @ change[family < 2] + mean[:, None] * (change[family == 2][kind] + change[-1])
