"""T' by cycle, with and without the C class (Remm et al., fig:5 b)."""

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE, Geometry
from demfit.dem.signatures import Rows
from demfit.diagnostics.findings import NotApplicableError, Table
from demfit.diagnostics.subject import Subject
from demfit.inference.formula import solve, weighted_sums
from demfit.moments import families, moments
from demfit.moments.counting import Tally
from demfit.moments.plan import Plan
from demfit.support.machine import TooLargeError

_MOST_SUBSETS = 700_000  # Each takes some 300 bytes, in each of two plans.


def _t_prime(subject: Subject) -> Rows:
    """What a misread auxiliary qubit flips, where that is two detectors two cycles apart."""
    causes = subject.causes
    if causes is None:
        return np.zeros((0, 2), np.int32)
    rows = causes.faults.readouts.effects.detectors[::2]
    rows = sig.as_pairs(rows[sig.weights(rows) == 2])
    start, stop = causes.geometry.span(rows)
    return sig.union(rows[(stop - start == 2 * TICKS_PER_CYCLE) & causes.geometry.in_bulk(rows)])


def plans_for_t_prime(subject: Subject) -> list[Plan]:
    """The plans without and with the C class."""
    template = subject.plan.template
    rows = _t_prime(subject)
    if not len(rows):
        raise NotApplicableError("T' is left out: it needs a circuit of several cycles without auxiliary reset.")
    if np.sum(2.0 ** sig.weights(families.correlated_windows(template))) > _MOST_SUBSETS:
        raise NotApplicableError("T' is left out: the C class of this circuit is too large for a report.")
    if len(subject.plan.subsets.rows) > _MOST_SUBSETS:  # Both plans would count them all again.
        raise NotApplicableError("T' is left out: the signatures of this circuit have too many subsets for a report.")
    try:
        return [Plan.of_rows(template, sig.union(template.table.signatures, rows)), Plan.of(template, "correlated")]
    except TooLargeError:
        raise NotApplicableError("T' is left out: there is too little memory for the C class.") from None


def t_prime_table(subject: Subject, geometry: Geometry, plans: list[Plan], tallies: list[Tally]) -> Table:
    """The mean of T' over the auxiliary qubits in each cycle, by each of the two plans with its tally."""
    rows = _t_prime(subject)
    first_tick, _ = geometry.span(rows)
    cycles, cycle = np.unique(first_tick // TICKS_PER_CYCLE, return_inverse=True)
    table = {"cycle": cycles}
    for name, plan, tally in zip(("without_c", "with_c"), plans, tallies):
        solution = solve(plan, moments.from_tally(tally))
        index = sig.find(sig.keys(plan.signatures), sig.keys(rows))
        share = np.zeros(len(plan))
        share[index] = 1 / np.bincount(cycle)[cycle]
        group = np.zeros(len(plan), np.int64)
        group[index] = cycle
        mean, stderr = weighted_sums(solution, share, group)
        doubtful = np.bincount(cycle, (solution.undefined | solution.approximate)[index]) > 0
        table[name] = np.where(doubtful, np.nan, mean)
        table[f"stderr_{name}"] = np.where(doubtful, np.nan, stderr)
    return table
