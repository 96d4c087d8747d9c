"""From the likeliest explanations of two logical outcomes to the probabilities of these outcomes.

An outcome's probability is a sum over all its explanations. Far from where the two differ, that sum is the same for
both. So the first explanation is held fixed there, and a pruned trellis sums over all errors in a *region* around the
difference. The region grows from the difference along the edges that some matching has used.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from demfit.dem import signatures as sig
from demfit.lab.decoding.pruned_trellis import Problem, outcome_weights
from demfit.lab.decoding.synthesis import ErrorArrays
from demfit.support.arrays import Bools, Floats, Ints

# A shot then takes about 5 ms. On simulated surface codes, three times the states gain nothing more.
_REGION_ERRORS = 700
_STATES = 1500


class Degeneracy:
    """The module's sum, for one model."""

    def __init__(self, errors: ErrorArrays, num_detectors: int) -> None:
        self._errors = errors
        self._num_detectors = num_detectors
        self._detectors = sig.tidy(errors.detectors)  # Two edges that meet cancel there.
        self._has_detectors = self._detectors[:, 0] >= 0

    def _neighbours(self, errors: Ints) -> sparse.csr_matrix:
        """Shape (detectors, detectors): the pairs that share one of these errors."""
        incidence = sig.incidence(self._detectors[errors], self._num_detectors)
        return (incidence.T @ incidence).tocsr()

    def _region(self, difference: Ints, used_edges: Bools, cost: Floats) -> Ints:
        """The errors that lie nearest to the `difference`, in an order that keeps few detectors open."""
        is_used = np.asarray(np.append(used_edges, True)[self._errors.edges].all(axis=1))
        seeds = self._detectors[difference]
        distance = csgraph.dijkstra(
            self._neighbours(np.flatnonzero(is_used)), indices=seeds[seeds >= 0], unweighted=True, min_only=True
        )
        farthest = np.append(distance, 0)[self._detectors].max(axis=1)
        reached = np.flatnonzero(np.isfinite(farthest) & self._has_detectors)
        nearest = reached[np.lexsort((cost[reached], farthest[reached] + ~is_used[reached]))]
        region = np.union1d(nearest[:_REGION_ERRORS], difference)

        position = np.full(self._num_detectors + 1, self._num_detectors)
        order = csgraph.reverse_cuthill_mckee(self._neighbours(region), symmetric_mode=True)
        position[order] = np.arange(self._num_detectors)
        return region[np.argsort(position[self._detectors[region]].min(axis=1), kind="stable")]

    def log_sums(self, first: Ints, second: Ints, used_edges: Bools, cost: Floats) -> Floats:
        """Shape (2,): ln of the total odds of each explanation's outcome, up to a common constant.

        `cost` is that of each error in this shot.
        """
        errors = self._errors
        region = self._region(np.setxor1d(first, second), used_edges, cost)
        rows = self._detectors[region]
        inside = [np.intersect1d(explanation, region) for explanation in (first, second)]
        flipped = self._detectors[inside[0]]
        problem = Problem(
            odds=np.exp(-cost[region]),
            outcome=errors.outcome[region],
            bounds=np.append(0, np.cumsum(sig.weights(rows))),
            detectors=rows[rows >= 0].astype(np.int64),
            events=np.bincount(flipped[flipped >= 0], minlength=self._num_detectors) % 2 == 1,
        )
        outcomes, weights = outcome_weights(problem, _STATES)
        alone = np.array([-cost[part].sum() for part in inside])
        totals = np.array([weights[outcomes == np.bitwise_xor.reduce(errors.outcome[part])].sum() for part in inside])
        # If the pruning has lost one of the explanations themselves, the sums say less than these two do.
        if np.any(totals < 0.999 * np.exp(alone)) or not totals.all():
            return alone
        return np.asarray(np.log(totals))
