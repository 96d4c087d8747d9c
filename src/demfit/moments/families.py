"""Families of signatures to estimate, other than a template's own."""

import numpy as np

from demfit.circuits.template import Template
from demfit.dem import limits
from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE
from demfit.dem.signatures import Rows
from demfit.dem.table import Mechanisms
from demfit.support.errors import InputError

# The C class of Remm et al., fig:3 (c).
_CYCLES_ON_ONE_SITE = 9
_SPAN_AROUND_DATA_QUBIT = 2

_PROBE_CYCLES = 3  # One more than a misread auxiliary qubit spans without reset.


def edge_marginals(template: Template) -> Mechanisms:
    """The matching graph: each edge, with the probability that any error flips it."""
    splitter = template.splitter
    error, column = np.nonzero(splitter.parts >= 0)
    edges = splitter.edges.take(splitter.parts[error, column])
    return Mechanisms(edges.detectors, edges.observables, template.table.mechanisms.p[error]).merged()


def pair_signatures(template: Template) -> Rows:
    """The signatures of the pairwise formulas of Spitz et al.

    These are every single detector, every edge of the matching graph, and every pair inside an
    error that can't be split into edges. A template without errors gives all pairs.
    """
    size = template.num_detectors
    singles = np.arange(size)[:, None]
    if not len(template.table.mechanisms):
        cure = "Give a template, which says which pairs matter."
        limits.check_count(template.source, "pairs", size * (size - 1) // 2, limits.MAX_SUBSETS, cure)
        return sig.stack(singles, np.transpose(np.triu_indices(size, 1)))
    unsplit = template.table.mechanisms.detectors[template.splitter.parts[:, 0] < 0]
    _, pairs_in_unsplit = sig.pairs_within(unsplit)
    return sig.union(edge_marginals(template).detectors, singles, pairs_in_unsplit)


def correlated_windows(template: Template) -> Rows:
    """The windows whose subsets are the C class, cut short at the start and end of the experiment.

    A window is nine consecutive cycles on one site, or the sites around one data qubit over a
    span of two cycles.
    """
    geometry = template.geometry
    if geometry is None:
        raise InputError(
            f"{template.source}: the C class needs detector coordinates (x, y, t). Add them, or use other signatures."
        )
    groups = [([site], _CYCLES_ON_ONE_SITE - 1) for site in range(geometry.num_sites)]
    groups += [(sites, _SPAN_AROUND_DATA_QUBIT) for sites in geometry.neighbourhoods(template.table.signatures)]
    windows = []
    for sites, span in groups:
        detectors = np.concatenate([geometry.by_site[site] for site in sites])
        detectors = detectors[np.argsort(geometry.tick[detectors], kind="stable")]
        ticks = geometry.tick[detectors]
        stop_by_start = np.searchsorted(ticks, ticks + span * TICKS_PER_CYCLE, "right")
        stops, starts = np.unique(stop_by_start, return_index=True)  # The longest window with each end.
        windows += [detectors[start:stop].tolist() for start, stop in zip(starts, stops)]
    return sig.from_tuples(windows)


def probes(template: Template) -> Rows:
    """Pairs on one site, three cycles apart, that no error of the template joins.

    They are counted beside the signatures. Leakage and drift correlate them, and nothing else should.
    """
    geometry = template.geometry
    if geometry is None:
        return np.zeros((0, 2), np.int32)
    separation = _PROBE_CYCLES * TICKS_PER_CYCLE
    later = geometry.detector_at(geometry.site, geometry.tick + separation)
    earlier = np.flatnonzero(later >= 0)
    pairs = np.sort(np.column_stack([earlier, later[earlier]]), axis=1)

    start, stop = geometry.span(template.table.signatures)
    _, joined = sig.pairs_within(template.table.signatures[stop - start >= separation])
    return pairs[sig.find(sig.keys(joined), sig.keys(pairs)) < 0]
