"""The template, rescaled gate by gate and place by place to follow the data.

Many signatures share each gate, so a few dozen factors explain most of how a device differs from its template,
and each factor is measured far better than any one signature. With theta the logarithms of the factors,

    a(S) = exp(theta_overall + theta_kind(S)) * sum over sources j of exp(theta_j) * part(S, j).

A *source* is a two-qubit gate or a *place*, such as a qubit, and part(S, j) is the attenuation that source j gives
signature S in the template. Signatures of a *kind* have the same weight and number of sites (see `sources`).

Each observation y_i is the measured g, summed over one pool. R_iS counts the members of that pool that are
subsets of S, so y = R a + noise. The fit minimizes

    sum over i of (y_i - (R a)_i)^2 / (v_i + misfit_i (R a)_i^2)  +  sum over j of theta_j^2 / spread_j,

where v is the variance of sampling. The *misfit* is the relative variance that no factor explains, one for each
weight of signature. The *spread* is the prior variance of theta (not its standard deviation), one each for
gates, places and kinds. Both are learnt between the Gauss-Newton steps, from the posterior covariance that a
step computes anyway. A library's least-squares solver would have to converge afresh after each such update.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from demfit.circuits.faults import TWO_QUBIT_PAULIS, Faults, Place
from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.dem.signatures import Rows
from demfit.moments.moments import TINY, Uncertain
from demfit.moments.plan import Family, Plan
from demfit.noise.map import own_gate_noise
from demfit.support.arrays import Floats, Ints, sum_by

# --- Where each signature's attenuation comes from: the template, split among sources that `rescaling` can scale.
#
# A source is a two-qubit gate or a *place*. What a place is depends on how much the template tells:
#
#     The template is                    A signature's places are
#     ---------------                    ------------------------
#     a circuit                          the qubits whose own faults give it, or else its sites
#     a model that splits into edges     the shapes of its edges
#     another model with coordinates     its sites
#     no coordinates, or no pooling      one place for everything
#
# A signature's sites are those of its detectors. A chip with more than 750 sites also gets one place for everything
# (see `_MOST_PLACES`). `expected` is each signature's attenuation in the template, and zero if the template lacks it.


_MOST_PLACES = 1500  # Each gets a factor, and their normal equations are dense.
_NEGLIGIBLE_SHARE = 0.01  # A signature with less than this from places counts as caused by gates alone.
_ON_ONE_QUBIT = [TWO_QUBIT_PAULIS.index(pauli) for pauli in ("XI", "ZI", "YI", "IX", "IZ", "IY")]

Improver = Callable[[Faults, sig.Rows, Floats, sparse.csr_array], tuple[Floats, sparse.csr_array]]


@dataclass(frozen=True)
class Sources:
    """The template's attenuations in parts. A signature's rows in the two matrices add up to its attenuation.

    Attributes:
        gates: Shape (signatures, pairs of qubits), the part from two-qubit gates.
        places: Shape (signatures, places), the rest.
        kind: Shape (signatures,). Signatures of a kind have the same weight and number of sites, and either
            all or none of them come from gates alone.
    """

    gates: sparse.csr_array
    places: sparse.csr_array
    kind: Ints


class _SourceLinks(NamedTuple):
    """Pairs of a signature and a place that it may come from, as two equally long arrays."""

    signature: Ints
    place: Ints


def _matrix(values: Floats, links: _SourceLinks, num_signatures: int) -> sparse.csr_array:
    """Shape (signatures, places). The values of equal links add."""
    num_places = int(links.place.max(initial=-1)) + 1
    return sparse.csr_array((values, (links.signature, links.place)), (num_signatures, num_places))


def _shared_evenly(total: Floats, links: _SourceLinks) -> sparse.csr_array:
    """Divides each signature's total among its links."""
    num_links = np.bincount(links.signature)
    return _matrix(total[links.signature] / num_links[links.signature], links, len(total))


def _gate_parts(plan: Plan, faults: Faults, expected: Floats) -> sparse.csr_array:
    """The two-qubit noise of each pair of qubits, as if it were depolarizing, up to what is expected in all."""
    parts = own_gate_noise(faults, plan.signatures)
    cap = expected / np.maximum(parts.sum(axis=1), expected + TINY)
    return sparse.csr_array(parts.multiply(cap[:, None]))


def _site_links(plan: Plan, geometry: Geometry, expected: Floats) -> _SourceLinks:
    """Links each expected signature to the site of each of its detectors."""
    signature, member = np.nonzero((plan.signatures >= 0) & (expected > 0)[:, None])
    return _SourceLinks(signature, geometry.site[plan.signatures[signature, member]])


def _qubit_links(plan: Plan, faults: Faults, sites: _SourceLinks) -> _SourceLinks:
    """Links a signature to each qubit on which one Pauli after a gate causes it. The others keep their sites."""
    signature = faults.gates.signatures(sig.keys(plan.signatures))[:, _ON_ONE_QUBIT].ravel()
    qubit = np.repeat(faults.gates.qubits, len("XZY"), axis=1).ravel()
    estimated = signature >= 0
    has_no_qubit = ~np.isin(sites.signature, signature)
    site_after_qubits = len(faults.names) + sites.place[has_no_qubit]
    return _SourceLinks(
        np.concatenate([signature[estimated], sites.signature[has_no_qubit]]),
        np.concatenate([qubit[estimated], site_after_qubits]),
    )


def _edge_links(plan: Plan, geometry: Geometry, expected: Floats) -> _SourceLinks | None:
    """Links each expected signature to the shapes of its edges. None if some don't split, or shapes are too many."""
    splitter = plan.template.splitter
    if not splitter.complete:
        return None
    signatures = np.flatnonzero(expected > 0)
    edges = splitter.split(plan.signatures[signatures], None)
    shape_of_edge, _ = sig.group(geometry.shapes(splitter.edges.detectors))
    if edges[:, 0].min() < 0 or shape_of_edge.max() >= _MOST_PLACES:
        return None
    row, column = np.nonzero(edges >= 0)
    return _SourceLinks(signatures[row], shape_of_edge[edges[row, column]])


def attribution(plan: Plan, expected: Floats, *, by_place: bool, improve: Improver | None = None) -> Sources:
    """Splits the attenuations `expected`, of shape (signatures,). Without `by_place`, only weights tell them apart.

    For a circuit, `improve` may first replace `expected` and its parts from gates.
    """
    size = len(plan)
    geometry = plan.template.geometry
    gates = sparse.csr_array((size, 0))
    if not by_place or geometry is None or geometry.num_sites > _MOST_PLACES // 2:
        one_place = _SourceLinks(np.arange(size), np.zeros(size, np.int64))
        return Sources(gates, _shared_evenly(expected, one_place), plan.signature_weight)

    sites = _site_links(plan, geometry, expected)
    faults = plan.template.faults
    if faults is not None and plan.family != Family.PAIRS and 0 < len(faults.names) <= _MOST_PLACES:
        gates = _gate_parts(plan, faults, expected)
        if improve is not None:
            expected, gates = improve(faults, plan.signatures, expected, gates)
        links = _qubit_links(plan, faults, sites)
    else:
        links = _edge_links(plan, geometry, expected) or sites
    rest = np.maximum(expected - gates.sum(axis=1), 0)
    place, _ = sig.group(sig.scramble(links.place))  # Numbers the places that occur, without gaps.
    places = _shared_evenly(rest, _SourceLinks(links.signature, place))

    num_sites = np.diff(_matrix(np.ones(len(sites.place)), sites, size).indptr)
    has_rest = (rest > _NEGLIGIBLE_SHARE * expected).astype(np.int64)
    is_expected = (expected > 0).astype(np.int64)
    kind, _ = sig.group(sig.combine(plan.signature_weight, num_sites, has_rest, is_expected))
    return Sources(gates, places, kind)


# --- The template, rescaled gate by gate and place by place to follow the data.


_STEPS = 6  # The shrinkage that follows takes up what these leave.
_STEPS_OF_SOURCES = 12  # Their factors are few, and may be far from 1.
_LARGEST_STEP = 1.0  # In theta. The linearization of exp(theta) holds no further.
_LARGEST_FIRST_SCALE = 1e3  # Bounds the first guess of the overall factor, both ways.
_OVERALL_SPREAD = 9.0  # A factor of e^3 = 20: the template may be far off.
_FIRST_SPREAD = 0.25  # A factor of e^0.5 = 1.6.
# A weak prior on each spread: half a factor's worth of data, which by itself gives a scatter of 14%.
_PSEUDO_FACTORS = 0.5
_PSEUDO_SQUARES = 0.01
_FIRST_MISFIT = 0.1  # A scatter of 30%.
_MISFIT_RANGE = (1e-5, 100)  # From 0.3% to ten times the prediction.


class _Scope(IntEnum):
    """What a factor applies to. Theta lists the factors in this order."""

    GATE = 0
    PLACE = 1
    KIND = 2
    OVERALL = 3


@dataclass(frozen=True)
class RescalingData:
    """Measured sums of attenuations.

    Attributes:
        response: Shape (observations, signatures), the matrix R.
        measured: y, with its noise.
        variance: Shape (observations,), v.
        weight: Shape (observations,), the weight of the signature measured. Those of one weight share a misfit.
        per_event: What one event adds to an observation: 2 / shots.
    """

    response: sparse.csr_array
    measured: Uncertain
    variance: Floats
    weight: Ints
    per_event: float = 0.0

    def variance_at(self, predicted: Floats) -> Floats:
        """v, as it would be if each observation had the `predicted` number of events.

        A count that is low by chance also shows a low variance. Weighted by that, the fit would come out too low.
        So Poisson's part, per_event * y, is exchanged for per_event * predicted. At least half of that remains.
        """
        exchanged = self.variance + self.per_event * (predicted - self.measured.value)
        return np.asarray(np.maximum(exchanged, self.per_event * (predicted / 2 + self.per_event)))


class RescaledValues(NamedTuple):
    """The attenuations `a` of shape (signatures,), and da/dtheta of shape (signatures, factors)."""

    a: Floats
    jacobian: sparse.csr_array


class FactorModel:
    """The map from theta to attenuations.

    Attributes:
        scope: Shape (factors,), what each factor applies to.
    """

    def __init__(self, sources: Sources) -> None:
        size = len(sources.kind)
        self._kind = sources.kind
        self._parts = sparse.hstack([sources.gates, sources.places], format="csr")
        self._is_of_kind = sparse.csr_array((np.ones(size), (np.arange(size), sources.kind)))
        counts = [sources.gates.shape[1], sources.places.shape[1], self._is_of_kind.shape[1], 1]
        self.scope = np.repeat(list(_Scope), counts)

    def predict(self, theta: Floats) -> RescaledValues:
        source_factor = np.exp(theta[self.scope <= _Scope.PLACE])
        signature_factor = np.exp(theta[self.scope == _Scope.KIND][self._kind] + theta[self.scope == _Scope.OVERALL])
        parts = sparse.csr_array(self._parts.multiply(signature_factor[:, None]).multiply(source_factor))
        a = parts.sum(axis=1)
        # The derivative by the logarithm of a factor is the part that the factor multiplies.
        by_kind = sparse.csr_array(self._is_of_kind.multiply(a[:, None]))
        return RescaledValues(a, sparse.hstack([parts, by_kind, sparse.csr_array(a[:, None])], format="csr"))


class RescalingStep(NamedTuple):
    """One Gauss-Newton step.

    Attributes:
        change: Shape (factors,), what to add to theta.
        covariance: Shape (factors, factors), the posterior covariance C of theta.
        weighted_slope: Shape (factors, observations), the slope of each prediction divided by its variance.
            A change dy in the observations moves theta by C @ weighted_slope @ dy.
    """

    change: Floats
    covariance: Floats
    weighted_slope: sparse.csr_array


def _symmetric_inverse(matrix: Floats) -> Floats:
    """By Cholesky's factor, in a third of the general inverse's time, unless rounding has spoilt positivity."""
    factor, failed = lapack.dpotrf(matrix)
    if failed:
        return np.asarray(np.linalg.inv(matrix), np.float64)
    upper, _ = lapack.dpotri(factor, overwrite_c=True)
    return np.asarray(upper + np.triu(upper, 1).T)


def gauss_newton_step(
    theta: Floats, slope: sparse.csr_array, residual: Floats, variance: Floats, spread: Floats
) -> RescalingStep:
    """With J the `slope` of the predictions, r their `residual` and P = 1 / `variance`,

    C = (J' P J + 1 / spread)^-1,    change = C (J' P r - theta / spread).
    """
    weighted_slope = sparse.csr_array(slope.multiply(1 / variance[:, None])).T
    covariance = _symmetric_inverse((weighted_slope @ slope).toarray() + np.diag(1 / spread))
    change = covariance @ (weighted_slope @ residual - theta / spread)
    return RescalingStep(np.clip(change, -_LARGEST_STEP, _LARGEST_STEP), covariance, weighted_slope)


def _first_theta(model: FactorModel, observations: RescalingData) -> Floats:
    """All factors are 1, except the overall one, which is fitted alone by linear least squares."""
    theta = np.zeros(len(model.scope))
    predicted = observations.response @ model.predict(theta).a
    weighted_slope = predicted / observations.variance
    scale = (weighted_slope @ observations.measured.value) / max(weighted_slope @ predicted, TINY)
    theta[model.scope == _Scope.OVERALL] = np.log(np.clip(scale, 1 / _LARGEST_FIRST_SCALE, _LARGEST_FIRST_SCALE))
    return theta


def _learnt_misfit(observations: RescalingData, predicted: Floats, misfit: Floats) -> Floats:
    """The method of moments: r^2 - v has the mean misfit * predicted^2. Each term counts by its precision."""
    residual = observations.measured.value - predicted
    precision = predicted**2 / (observations.variance + misfit * predicted**2) ** 2
    excess = sum_by(observations.weight, precision * (residual**2 - observations.variance))
    scale = sum_by(observations.weight, precision * predicted**2)
    return np.asarray(np.clip(excess / (scale + TINY), *_MISFIT_RANGE)[observations.weight])


def _learnt_spread(scope: Ints, theta: Floats, covariance: Floats, spread: Floats) -> Floats:
    """MacKay's update: the sum of theta^2, over the effective number of factors that the data determine."""
    determined = sum_by(scope, 1 - np.diag(covariance) / spread)
    by_scope = (sum_by(scope, theta**2) + _PSEUDO_SQUARES) / (determined + _PSEUDO_FACTORS)
    by_scope[_Scope.OVERALL] = _OVERALL_SPREAD
    return by_scope[scope]


def _fitted_theta(model: FactorModel, observations: RescalingData, steps: int) -> tuple[Floats, RescalingStep]:
    """(Theta, the last step)."""
    theta = _first_theta(model, observations)
    spread = np.where(model.scope == _Scope.OVERALL, _OVERALL_SPREAD, _FIRST_SPREAD)
    misfit: Floats = np.full(len(observations.variance), _FIRST_MISFIT)
    for number in range(steps):
        prediction = model.predict(theta)
        predicted = observations.response @ prediction.a
        if number > 0:  # Before the first step, the residuals hold what the factors are about to explain.
            misfit = _learnt_misfit(observations, predicted, misfit)
        step = gauss_newton_step(
            theta,
            slope=observations.response @ prediction.jacobian,
            residual=observations.measured.value - predicted,
            variance=observations.variance_at(predicted) + misfit * predicted**2,
            spread=spread,
        )
        theta = theta + step.change
        spread = _learnt_spread(model.scope, theta, step.covariance, spread)
    return theta, step


def source_factors(sources: Sources, observations: RescalingData) -> Floats:
    """The whole factor of each source, where all signatures are of one kind."""
    model = FactorModel(sources)
    theta, _ = _fitted_theta(model, observations, _STEPS_OF_SOURCES)
    return np.asarray(np.exp(theta[model.scope <= _Scope.PLACE] + theta[model.scope > _Scope.PLACE].sum()))


def rescaled(sources: Sources, observations: RescalingData) -> Uncertain:
    """Each signature's rescaled attenuation, with the noise that it takes from the observations."""
    model = FactorModel(sources)
    theta, step = _fitted_theta(model, observations, _STEPS)
    prediction = model.predict(theta)
    theta_noise = step.covariance @ (step.weighted_slope @ observations.measured.noise)
    return Uncertain(prediction.a, prediction.jacobian @ theta_noise)


# --- A first guess of the noise, for a circuit that has none: one rate for each kind of fault.
#
# Such a circuit's placeholder noise has the right signatures in the wrong proportions. On one device a one-qubit gate
# is ten times better than a two-qubit gate, and idling during readout is the worst of all. On another it is not so.
# A factor for each qubit can't mend that, because every qubit has all of these operations. So before `rescaling` looks
# at single gates and qubits, the same fit finds one factor for each *kind of fault* k, such as Z on an idle qubit:
#
#     a(S) = sum over k of exp(theta_k) * part(S, k),
#
# where part(S, k) is proportional to the number of such faults in the circuit that have the signature S.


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
