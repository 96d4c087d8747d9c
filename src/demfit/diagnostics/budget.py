"""Where the errors are: by class, by nu, by detector and on the chip."""

import numpy as np

from demfit.circuits.classes import CLASSES
from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE, Geometry
from demfit.dem.signatures import Rows
from demfit.diagnostics.findings import NotApplicableError, Table
from demfit.diagnostics.fitted_run import Catalogue, FittedRun
from demfit.inference.formula import solve, weighted_sums
from demfit.moments import moments
from demfit.moments.counting import Tally
from demfit.moments.plan import Plan, correlated_windows
from demfit.support.arrays import Floats, sum_by
from demfit.support.machine import TooLargeError

# --- Where the errors are: by class, by nu, by detector and on the chip.


def cycle_shares(run: FittedRun, catalogue: Catalogue) -> Floats:
    """Shape (signatures,), the factors that average each shape over the bulk cycles.

    A shape that is peculiar to one of several cycles gets zero.
    """
    usable = catalogue.bulk & run.trusted[: len(catalogue.bulk)]
    members = np.bincount(catalogue.shape, usable)[catalogue.shape]
    recurs = members >= min(2, members.max())
    shares = np.where(usable & recurs, 1 / np.maximum(members, 1), 0.0)
    if not shares.any():
        raise NotApplicableError("Totals per class are left out: there is no cycle between the first and the last.")
    return shares


def class_table(run: FittedRun, catalogue: Catalogue, shares: Floats) -> Table:
    """The total probability per cycle of each class. `shares` is from `cycle_shares`."""
    names, number = np.unique(catalogue.classes, return_inverse=True)
    total, stderr = weighted_sums(run.solution, shares, number)
    signatures = np.rint(sum_by(number, shares)).astype(int)
    order = [k for k in np.argsort([CLASSES.index(name) for name in names]) if signatures[k]]
    return {
        "class": names[order],
        "signatures": signatures[order],
        "p": total[order],
        "stderr": stderr[order],
        "p_template": sum_by(number, shares * run.plan.p_template)[order],
        "placeholder": np.full(len(order), run.plan.template.guessed),
        "p_fit": sum_by(number, shares * run.estimate.p_fit)[order],
    }


def nu_table(run: FittedRun, catalogue: Catalogue, shares: Floats) -> Table:
    """Each shape's mean probability beside its nu. The class T is left out, because readout errors swamp it."""
    mean, stderr = weighted_sums(run.solution, shares, catalogue.shape)
    candidates = np.flatnonzero((shares > 0) & (catalogue.nu > 0) & (catalogue.classes != "T"))
    shapes, first = np.unique(catalogue.shape[candidates], return_index=True)
    chosen = candidates[first]
    return {
        "signature": [run.shape(row) for row in run.plan.signatures[chosen].tolist()],
        "class": catalogue.classes[chosen],
        "nu": catalogue.nu[chosen],
        "p": mean[shapes],
        "stderr": stderr[shapes],
        "p_template": sum_by(catalogue.shape, shares * run.plan.p_template)[shapes],
        "placeholder": np.full(len(shapes), run.plan.template.guessed),
        "p_fit": sum_by(catalogue.shape, shares * run.estimate.p_fit)[shapes],
    }


def detection_table(run: FittedRun, geometry: Geometry, rates: Floats) -> Table:
    """Each detector's rate. Stabilizers are in order of type, and then of name or position."""
    types = run.plan.template.splitter.types

    def rank(site: int) -> tuple[int, int, str]:
        name = run.plan.template.qubit_at_site[site] or ""
        return types[geometry.by_site[site][0]], len(name), name  # By length first, so X2 comes before X10.

    order = np.concatenate([geometry.by_site[site] for site in sorted(range(geometry.num_sites), key=rank)])
    return {
        "detector": order,
        "stabilizer": [run.site_names[site] for site in geometry.site[order]],
        "cycle": geometry.cycle[order],
        "rate": rates[order],
    }


def chip_table(run: FittedRun, geometry: Geometry) -> Table | None:
    """The matching graph folded over time: the probability per cycle of an edge between two stabilizers."""
    errors = run.details.model.errors
    splitter = run.plan.template.splitter
    parts = splitter.split(errors.detectors, errors.observables)
    split_error, column = np.nonzero(parts >= 0)
    unsplit_pair = np.flatnonzero((parts[:, 0] < 0) & (sig.weights(errors.detectors) == 2))
    ends = sig.stack(splitter.edges.detectors[parts[split_error, column]], errors.detectors[unsplit_pair, :2])
    p = errors.p[np.concatenate([split_error, unsplit_pair])]

    has_two_ends = ends[:, 1] >= 0
    if not has_two_ends.any():
        return None
    sites = np.sort(geometry.site[ends[has_two_ends]], axis=1)
    edge, first = sig.group(sig.combine(*sites.T))
    start, stop = sites[first].T
    detectors = np.bincount(geometry.site)[start]
    cycles = np.where(start == stop, detectors - 1, detectors)  # n detectors have n - 1 edges in time.
    names = np.array(run.site_names)
    return {
        "first": names[start],
        "second": names[stop],
        "x0": geometry.position[start, 0],
        "y0": geometry.position[start, 1],
        "x1": geometry.position[stop, 0],
        "y1": geometry.position[stop, 1],
        "p": sum_by(edge, p[has_two_ends]) / np.maximum(cycles, 1),
    }


# --- T' by cycle, with and without the C class (Remm et al., fig:5 b).


_MOST_SUBSETS = 700_000  # Each takes some 300 bytes, in each of two plans.


def _t_prime(run: FittedRun) -> Rows:
    """What a misread auxiliary qubit flips, where that is two detectors two cycles apart."""
    causes = run.causes
    if causes is None:
        return np.zeros((0, 2), np.int32)
    rows = causes.faults.readouts.effects.detectors[::2]
    rows = sig.as_pairs(rows[sig.weights(rows) == 2])
    start, stop = causes.geometry.span(rows)
    return sig.union(rows[(stop - start == 2 * TICKS_PER_CYCLE) & causes.geometry.in_bulk(rows)])


def plans_for_t_prime(run: FittedRun) -> list[Plan]:
    """The plans without and with the C class."""
    template = run.plan.template
    rows = _t_prime(run)
    if not len(rows):
        raise NotApplicableError("T' is left out: it needs a circuit of several cycles without auxiliary reset.")
    if np.sum(2.0 ** sig.weights(correlated_windows(template))) > _MOST_SUBSETS:
        raise NotApplicableError("T' is left out: the C class of this circuit is too large for a report.")
    if len(run.plan.subsets.rows) > _MOST_SUBSETS:  # Both plans would count them all again.
        raise NotApplicableError("T' is left out: the signatures of this circuit have too many subsets for a report.")
    try:
        return [Plan.of_rows(template, sig.union(template.table.signatures, rows)), Plan.of(template, "correlated")]
    except TooLargeError:
        raise NotApplicableError("T' is left out: there is too little memory for the C class.") from None


def t_prime_table(run: FittedRun, geometry: Geometry, plans: list[Plan], tallies: list[Tally]) -> Table:
    """The mean of T' over the auxiliary qubits in each cycle, by each of the two plans with its tally."""
    rows = _t_prime(run)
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
