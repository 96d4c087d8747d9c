"""T' by cycle, with and without the C class (Remm et al., fig:5 b)."""

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE
from demfit.dem.signatures import Rows
from demfit.diagnostics.findings import Results
from demfit.diagnostics.subject import Subject
from demfit.diagnostics.survey import Survey
from demfit.inference.formula import solve, weighted_sums
from demfit.moments import families, moments
from demfit.moments.plan import Plan

_MOST_SUBSETS = 700_000


def _t_prime(subject: Subject) -> Rows:
    """What a misread auxiliary qubit flips, where that is two detectors two cycles apart."""
    if (causes := subject.causes) is None:
        return np.zeros((0, 2), np.int32)
    rows = causes.faults.readouts.effects.detectors[::2]
    rows = sig.as_pairs(rows[sig.weights(rows) == 2])
    start, stop = causes.geometry.span(rows)
    return sig.union(rows[(stop - start == 2 * TICKS_PER_CYCLE) & causes.geometry.in_bulk(rows)])


def plans_for_t_prime(subject: Subject, results: Results) -> list[Plan]:
    """The plans without and with the C class, or none."""
    template = subject.plan.template
    if not len(rows := _t_prime(subject)):
        results.notes.append("T' is left out: it needs a circuit of several cycles without auxiliary reset.")
        return []
    if np.sum(2.0 ** sig.weights(families.correlated_windows(template))) > _MOST_SUBSETS:
        results.notes.append("T' is left out: the C class of this circuit is too large for a report.")
        return []
    return [Plan.of_rows(template, sig.union(template.table.signatures, rows)), Plan.of(template, "correlated")]


def t_prime_table(subject: Subject, survey: Survey, plans: list[Plan], results: Results) -> None:
    if not plans or subject.geometry is None:
        return
    rows = _t_prime(subject)
    cycles, cycle = np.unique(subject.geometry.span(rows)[0] // TICKS_PER_CYCLE, return_inverse=True)
    table = results.tables["t_prime"] = {"cycle": cycles}
    for name, plan, tally in zip(("without_c", "with_c"), plans, survey.extra):
        index = sig.find(sig.keys(plan.signatures), sig.keys(rows))
        solution = solve(plan, moments.from_counts(tally.odd, survey.shots))
        factor, group = np.zeros(len(plan)), np.zeros(len(plan), np.int64)
        factor[index], group[index] = 1 / np.bincount(cycle)[cycle], cycle
        mean, stderr = weighted_sums(solution, factor, group)
        doubtful = np.bincount(cycle, (solution.undefined | solution.approximate)[index]) > 0
        table[name], table[f"stderr_{name}"] = np.where(doubtful, np.nan, [mean, stderr])
