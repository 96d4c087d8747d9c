"""Where the errors are: by class, by nu, by detector and on the chip."""

import numpy as np

from demfit.circuits.classes import CLASSES
from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.diagnostics.catalogue import Catalogue
from demfit.diagnostics.findings import NotApplicableError, Table
from demfit.diagnostics.subject import Subject
from demfit.inference.formula import weighted_sums
from demfit.support.arrays import Floats, sum_by


def cycle_shares(subject: Subject, catalogue: Catalogue) -> Floats:
    """Shape (signatures,), the factors that average each shape over the bulk cycles.

    A shape that is peculiar to one of several cycles gets zero.
    """
    usable = catalogue.bulk & subject.trusted[: len(catalogue.bulk)]
    members = np.bincount(catalogue.shape, usable)[catalogue.shape]
    recurs = members >= min(2, members.max())
    shares = np.where(usable & recurs, 1 / np.maximum(members, 1), 0.0)
    if not shares.any():
        raise NotApplicableError("Totals per class are left out: there is no cycle between the first and the last.")
    return shares


def class_table(subject: Subject, catalogue: Catalogue, shares: Floats) -> Table:
    """The total probability per cycle of each class. `shares` is from `cycle_shares`."""
    names, number = np.unique(catalogue.classes, return_inverse=True)
    total, stderr = weighted_sums(subject.solution, shares, number)
    signatures = np.rint(sum_by(number, shares)).astype(int)
    order = [k for k in np.argsort([CLASSES.index(name) for name in names]) if signatures[k]]
    return {
        "class": names[order],
        "signatures": signatures[order],
        "p": total[order],
        "stderr": stderr[order],
        "p_template": sum_by(number, shares * subject.plan.p_template)[order],
        "placeholder": np.full(len(order), subject.plan.template.guessed),
        "p_fit": sum_by(number, shares * subject.estimate.p_fit)[order],
    }


def nu_table(subject: Subject, catalogue: Catalogue, shares: Floats) -> Table:
    """Each shape's mean probability beside its nu. The class T is left out, because readout errors swamp it."""
    mean, stderr = weighted_sums(subject.solution, shares, catalogue.shape)
    candidates = np.flatnonzero((shares > 0) & (catalogue.nu > 0) & (catalogue.classes != "T"))
    shapes, first = np.unique(catalogue.shape[candidates], return_index=True)
    chosen = candidates[first]
    return {
        "signature": [subject.shape(row) for row in subject.plan.signatures[chosen].tolist()],
        "class": catalogue.classes[chosen],
        "nu": catalogue.nu[chosen],
        "p": mean[shapes],
        "stderr": stderr[shapes],
        "p_template": sum_by(catalogue.shape, shares * subject.plan.p_template)[shapes],
        "placeholder": np.full(len(shapes), subject.plan.template.guessed),
        "p_fit": sum_by(catalogue.shape, shares * subject.estimate.p_fit)[shapes],
    }


def detection_table(subject: Subject, geometry: Geometry, rates: Floats) -> Table:
    """Each detector's rate. Stabilizers are in order of type, and then of name or position."""
    types = subject.plan.template.splitter.types

    def rank(site: int) -> tuple[int, int, str]:
        name = subject.plan.template.qubit_at_site[site] or ""
        return types[geometry.by_site[site][0]], len(name), name  # By length first, so X2 comes before X10.

    order = np.concatenate([geometry.by_site[site] for site in sorted(range(geometry.num_sites), key=rank)])
    return {
        "detector": order,
        "stabilizer": [subject.site_names[site] for site in geometry.site[order]],
        "cycle": geometry.cycle[order],
        "rate": rates[order],
    }


def chip_table(subject: Subject, geometry: Geometry) -> Table | None:
    """The matching graph folded over time: the probability per cycle of an edge between two stabilizers."""
    errors = subject.details.model.errors
    splitter = subject.plan.template.splitter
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
    names = np.array(subject.site_names)
    return {
        "first": names[start],
        "second": names[stop],
        "x0": geometry.position[start, 0],
        "y0": geometry.position[start, 1],
        "x1": geometry.position[stop, 0],
        "y1": geometry.position[stop, 1],
        "p": sum_by(edge, p[has_two_ends]) / np.maximum(cycles, 1),
    }
