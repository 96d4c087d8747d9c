"""Finding signatures in the data: grow them from correlated pairs, and prune from the heaviest down.

Every subset of a real signature has a positive g, the summed attenuation of its supersets. So a set
whose g is significant grows by each detector that shows some correlation with all of its members.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import special

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.inference.formula import solve, sum_of_squares
from demfit.moments import moments
from demfit.moments.counting import count
from demfit.moments.pair_tests import dependence_sigmas, pairs_to_test
from demfit.moments.plan import Plan
from demfit.shots.transposed import LANES, count_odd, pad_rows, transpose
from demfit.support.arrays import Bools, Floats, Packed, run_offsets

MAX_WEIGHT = 8
FALSE_DISCOVERY_RATE = 0.01
_MOST_TERMS = 3_000_000  # Candidates of one weight, times their subsets.
_GROWS, _LINKS = 2.5, 1.0  # Sigmas. Both are lenient, because a heavy set is clearer than its pairs.

Passes = Callable[[], Iterable[Packed]]


def _pair_sigmas(template: Template, passes: Passes) -> tuple[Rows, Floats, bool]:
    pairs, complete = pairs_to_test(template)
    size = template.num_detectors
    rows = pad_rows(sig.stack(np.arange(size)[:, None], pairs))
    odd, shots = np.zeros((len(rows), 1), np.int64), 0
    for packed in passes():
        count_odd(transpose(packed), rows, odd)
        shots += len(packed)
    first, second = odd[pairs, 0].T * 1.0
    return pairs, dependence_sigmas((first + second - odd[size:, 0]) / 2, first, second, shots), complete


def _measured(plan: Plan, passes: Passes) -> tuple[Floats, float]:
    """(Each signature's g and then its noise, zero if undefined; the number of shots)."""
    noise = np.empty((len(plan), LANES + 1))
    solution = solve(plan, moments.from_tally(count(plan.subsets.rows, passes())), noise)
    return np.where(solution.undefined[: len(plan), None], 0, np.c_[solution.g[: len(plan)], noise]), solution.shots


def _sigmas(rows: Floats, shots: float) -> Floats:
    return np.asarray(rows[:, 0] / np.sqrt(sum_of_squares(rows[:, 1:]) + 4 / shots**2))


def _extensions(sets: Rows, strong: Rows, links: Rows, limit: int) -> tuple[Rows, bool]:
    """(The sets with one more detector, in the order of `sets`; whether `limit` cut them short).

    The new detector is strongly linked to one member, and at least weakly to all.
    """
    start, end = np.concatenate([strong, strong[:, ::-1]]).T
    end, bounds = end[np.argsort(start, kind="stable")], np.searchsorted(np.sort(start), np.arange(start.max() + 2))
    linked, found = sig.keys(links), np.zeros((0, sets.shape[1] + 1), np.int32)
    sets = sets[(sets <= start.max()).all(axis=1)]
    step = max(1, 2_000_000 // (sets.shape[1] * int(np.diff(bounds).max())))
    for batch in (sets[first : first + step] for first in range(0, len(sets), step)):
        degree = np.diff(bounds)[batch].ravel()
        parent = np.repeat(np.arange(batch.size) // batch.shape[1], degree)
        added = end[np.repeat(bounds[batch].ravel(), degree) + run_offsets(degree)]
        for column in batch.T:
            fits = sig.find(linked, sig.scramble(column[parent]) ^ sig.scramble(added)) >= 0
            parent, added = parent[fits], added[fits]
        found = sig.union(found, np.sort(np.c_[batch[parent], added], axis=1))
        if len(found) > limit:
            return found[:limit], True
    return found, False


def _discoveries(sigma: Floats, tests: int, shots: float) -> Bools:
    """The procedure of Benjamini and Hochberg, among `tests` of which these are the best."""
    p = special.stdtr(moments.degrees_of_freedom(shots), -sigma)
    ranked = np.sort(p)
    return np.asarray(p <= ranked[ranked <= FALSE_DISCOVERY_RATE * np.arange(1, len(p) + 1) / tests].max(initial=-1))


def _pruned(plan: Plan, passes: Passes, tests: dict[int, int]) -> Rows:
    """Keeps the template, and the sets that the kept supersets leave a significant part of."""
    rows, shots = _measured(plan, passes)
    kept, weight = plan.in_template.copy(), plan.weight[: len(plan)]
    for level in range(int(weight.max()), 0, -1):
        new = np.flatnonzero((weight == level) & ~kept)
        kept[new] = _discoveries(_sigmas(rows[new], shots), max(tests.get(level, 0), len(new), 1), shots)
        rows -= plan.containment(kept & (weight == level)) @ rows
    return plan.signatures[kept]


def discover(template: Template, passes: Passes) -> tuple[Rows, list[str]]:
    """(The template's signatures and those found; notes). Each call of `passes` reads all the shots."""
    pairs, sigma, complete = _pair_sigmas(template, passes)
    own = sig.pairs_within(template.table.signatures)[1]
    strong = sig.union(pairs[sigma > _GROWS][np.argsort(-sigma[sigma > _GROWS], kind="stable")], own)
    links = sig.union(pairs[sigma > _LINKS], own)
    grown, tests = [np.arange(template.num_detectors)[:, None], strong], {2: len(pairs)}
    limits = [f"weights up to {MAX_WEIGHT}"] + ["pairs that are close in time"] * (not complete)
    for weight in range(3, MAX_WEIGHT + 1):
        if not len(grown[-1]):
            break
        candidates, cut = _extensions(grown[-1], strong, links, _MOST_TERMS >> weight)
        if not len(candidates):
            break
        limits += [f"the likeliest {len(candidates):,} candidates of weight {weight}"] * cut
        sigma = _sigmas(*_measured(Plan.of_rows(template, candidates), passes))
        tests[weight] = len(candidates)
        grown.append(candidates[np.argsort(-sigma, kind="stable")[: np.sum(sigma > _GROWS)]])
    rows = _pruned(Plan.of_rows(template, sig.union(template.table.signatures, *grown)), passes, tests)
    note = (
        f"The search found {len(rows) - len(template.table.signatures):,} new signatures, at a false discovery rate "
        f"of {FALSE_DISCOVERY_RATE:.0%}. It was limited to {', and '.join(limits)}."
    )
    return rows, [note]
