"""Where each signature's attenuation comes from: the template, split among sources that `rescaling` can scale.

A source is a two-qubit gate or a *place*. What a place is depends on how much the template tells:

    The template is                    A signature's places are
    ---------------                    ------------------------
    a circuit                          the qubits whose own faults give it, or else its sites
    a model that splits into edges     the shapes of its edges
    another model with coordinates     its sites
    no coordinates, or no pooling      one place for everything

A signature's sites are those of its detectors. A chip with more than 750 sites also gets one place for everything
(see `_MOST_PLACES`). `expected` is each signature's attenuation in the template, and zero if the template lacks it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from demfit.circuits.faults import TWO_QUBIT_PAULIS, Faults
from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.moments.plan import Family, Plan
from demfit.moments.uncertain import TINY
from demfit.noise.map import own_gate_noise
from demfit.support.arrays import Floats, Ints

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
