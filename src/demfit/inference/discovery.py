"""Finding signatures in the data: grow them from correlated pairs, and prune from the heaviest down.

Every subset of a real signature has a positive g, the summed attenuation of its supersets. So a set
whose g is significant grows by each detector that shows some correlation with all of its members.
A grown set is then kept if the kept sets around it leave a significant part of its g.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.inference.formula import Solution, solve
from demfit.moments import moments
from demfit.moments.counting import count
from demfit.moments.pair_tests import dependence_sigmas, pairs_to_test
from demfit.moments.plan import Plan
from demfit.support.arrays import Bools, Floats, Packed, run_offsets
from demfit.support.errors import Note

MAX_WEIGHT = 8
FALSE_DISCOVERY_RATE = 0.01
_MOST_TERMS = 3_000_000  # Candidates of one weight, times their subsets.
_EXTENSIONS_AT_ONCE = 2_000_000  # Bounds the memory while candidates are listed.
# Both are lenient, because a heavy set is clearer than its pairs.
_STRONG_SIGMAS = 2.5
_WEAK_SIGMAS = 1.0

ReadShots = Callable[[], Iterable[Packed]]
"""Each call reads all the shots again."""


class Discovery(NamedTuple):
    """The template's signatures followed by those found, and a note on the limits of the search."""

    signatures: Rows
    note: Note


class _Candidates(NamedTuple):
    """Detector sets, and whether a limit cut their list short."""

    rows: Rows
    cut_short: bool


def _pair_sigmas(pairs: Rows, num_detectors: int, read_shots: ReadShots) -> Floats:
    """How significantly the detectors of each pair fire together."""
    singles = np.arange(num_detectors)[:, None]
    tally = count(sig.stack(singles, pairs), read_shots(), by_subsample=False)
    odd = tally.totals.astype(np.float64)
    first = odd[pairs[:, 0]]
    second = odd[pairs[:, 1]]
    exactly_one = odd[num_detectors:]
    both = (first + second - exactly_one) / 2
    return dependence_sigmas(both, first, second, tally.shots)


def _solved(plan: Plan, read_shots: ReadShots) -> Solution:
    return solve(plan, moments.from_tally(count(plan.subsets.rows, read_shots())), keep_signature_g=True)


def _strongest_first(rows: Rows, sigmas: Floats) -> Rows:
    """The significant sets. They are sorted, so that a limit cuts off the least likely."""
    strong = sigmas > _STRONG_SIGMAS
    return rows[strong][np.argsort(-sigmas[strong], kind="stable")]


def _significant(plan: Plan, read_shots: ReadShots) -> Rows:
    """The plan's signatures whose g is significant."""
    solution = _solved(plan, read_shots)
    return _strongest_first(plan.signatures, solution.signature_g.sigmas(2 / solution.shots))


class _Links:
    """Which pairs of detectors are correlated: strongly, or at least weakly."""

    def __init__(self, strong: Rows, weak: Rows, num_detectors: int) -> None:
        detector, partner = np.concatenate([strong, strong[:, ::-1]]).T
        self._partners = partner[np.argsort(detector, kind="stable")]
        self._num_partners = np.bincount(detector, minlength=num_detectors)
        self._first_partner = np.cumsum(self._num_partners) - self._num_partners
        self._weak_keys = sig.keys(weak)

    def _extended(self, sets: Rows) -> Rows:
        """Each set with each detector that is strongly linked to one member, and at least weakly to all."""
        members = sets.ravel()
        num_partners = self._num_partners[members]
        set_of_member = np.repeat(np.arange(len(sets)), sets.shape[1])
        parent = np.repeat(set_of_member, num_partners)
        added = self._partners[np.repeat(self._first_partner[members], num_partners) + run_offsets(num_partners)]
        for member in sets.T:
            pair_keys = sig.scramble(member[parent]) ^ sig.scramble(added)
            linked = sig.find(self._weak_keys, pair_keys) >= 0
            parent = parent[linked]
            added = added[linked]
        return np.sort(np.column_stack([sets[parent], added]), axis=1)

    def extensions(self, sets: Rows, limit: int) -> _Candidates:
        """At most `limit` distinct sets with one more detector, in the order of `sets`, which have one weight."""
        weight = sets.shape[1]
        batch = max(1, _EXTENSIONS_AT_ONCE // (weight * int(self._num_partners.max())))
        found: Rows = np.zeros((0, weight + 1), np.int32)
        for first in range(0, len(sets), batch):
            found = sig.union(found, self._extended(sets[first : first + batch]))
            if len(found) > limit:
                return _Candidates(found[:limit], cut_short=True)
        return _Candidates(found, cut_short=False)


def discoveries(sigmas: Floats, tests: int, shots: float) -> Bools:
    """Which are significant by the procedure of Benjamini and Hochberg, if they are the best of `tests`."""
    p_values = special.stdtr(moments.degrees_of_freedom(shots), -sigmas)
    # An adjusted p-value is proportional to the number of tests, so the others need not be listed.
    adjusted = stats.false_discovery_control(p_values) * max(tests / len(p_values), 1)
    return np.asarray(adjusted <= FALSE_DISCOVERY_RATE)


def _pruned(plan: Plan, read_shots: ReadShots, tests_by_weight: dict[int, int]) -> Rows:
    """Keeps the template, and the sets that the kept supersets leave a significant part of."""
    solution = _solved(plan, read_shots)
    unexplained = solution.signature_g
    kept = plan.in_template.copy()
    for weight in range(int(plan.signature_weight.max()), 0, -1):
        due = plan.signature_weight == weight
        new = due & ~plan.in_template
        if new.any():
            sigmas = unexplained[new].sigmas(2 / solution.shots)
            kept[new] = discoveries(sigmas, tests_by_weight.get(weight, 0), solution.shots)
        unexplained -= unexplained.mapped(plan.containment(kept & due))
    return plan.signatures[kept]


def discover(template: Template, read_shots: ReadShots) -> Discovery:
    """Searches the shots for signatures that the template lacks."""
    limits = [f"weights up to {MAX_WEIGHT}"]
    pairs, complete = pairs_to_test(template)
    if not complete:
        limits.append("pairs that are close in time")
    sigmas = _pair_sigmas(pairs, template.num_detectors, read_shots)
    _, template_pairs = sig.pairs_within(template.table.signatures)
    strong_pairs = sig.union(_strongest_first(pairs, sigmas), template_pairs)
    weak_pairs = sig.union(pairs[sigmas > _WEAK_SIGMAS], template_pairs)
    links = _Links(strong_pairs, weak_pairs, template.num_detectors)

    grown = {1: np.arange(template.num_detectors)[:, None], 2: strong_pairs}
    tests_by_weight = {2: len(pairs)}
    for weight in range(3, MAX_WEIGHT + 1):
        if not len(grown[weight - 1]):
            break
        candidates = links.extensions(grown[weight - 1], _MOST_TERMS // 2**weight)
        if not len(candidates.rows):
            break
        if candidates.cut_short:
            limits.append(f"the likeliest {len(candidates.rows):,} candidates of weight {weight}")
        tests_by_weight[weight] = len(candidates.rows)
        grown[weight] = _significant(Plan.of_rows(template, candidates.rows), read_shots)

    plan = Plan.of_rows(template, sig.union(template.table.signatures, *grown.values()))
    signatures = _pruned(plan, read_shots, tests_by_weight)
    note = Note(
        f"The search found {len(signatures) - len(template.table.signatures):,} new signatures, at a false discovery "
        f"rate of {FALSE_DISCOVERY_RATE:.0%}. It was limited to {', and '.join(limits)}."
    )
    return Discovery(signatures, note)
